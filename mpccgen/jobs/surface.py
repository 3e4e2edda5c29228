"""One job's energy and derivatives, as its atoms move."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .compute import compute
from .documents import Document
from .extrapolation import extrapolated
from .job import Job
from .progress import Progress

SAME_PLACE = 1e-6  # Angstrom


class Surface:
    """Each geometry keeps the first one's orbital counts, and starts from the last one's SCF and amplitudes.

    `progress` is the latest geometry's, for each basis. Where a `history` is given, every gradient is recorded in it,
    and none is computed twice. Both may be a checkpoint's, which `save` then writes.
    """

    def __init__(
        self,
        job: Job,
        progress: list[Progress] | None = None,
        history: list[Document] | None = None,
        save: Callable[[], None] = lambda: None,
    ) -> None:
        self.job, self.history, self.save = job.with_settings(compare=None), history, save
        self.compare = job.settings.compare
        self.progress = progress or [Progress() for _ in job.in_each_basis()]
        self._first: list[list[Document]] = [[] for _ in self.progress]

    def at(self, coordinates: np.ndarray, derivatives: Sequence[str], name: str, *, compare: bool = False) -> Document:
        """A `run` document with those derivatives. The coordinates are in Angstrom."""
        asked = replace(self.job.moved(coordinates), name=name, derivatives=tuple(derivatives))
        asked = asked.with_settings(compare=self.compare if compare else None)
        recorded, runs, results = self._recorded(coordinates), [], []
        for index, job in enumerate(asked.in_each_basis()):
            job = job.with_counts_of(self._first[index])
            progress = Progress(results=recorded[index] if recorded else {})
            neighbour = self.progress[index]
            if not progress.is_finished(job):
                progress = self.progress[index] = Progress()
            try:
                runs.append(compute(job, progress, neighbour, self.save, follows=True))
            finally:
                if progress.pending(job):  # it is no start for the next geometry
                    self.progress[index] = neighbour
            results.append(progress.results)
        if all(run["converged"] for run in runs):
            self._first = [first or [run] for first, run in zip(self._first, runs)]
            if self.history is not None and "gradient" in derivatives and results != recorded:
                self.history.append({"coordinates": np.asarray(coordinates).tolist(), "results": results})
                self.save()
        return extrapolated(asked, runs) if asked.settings.basis_pair else runs[0]

    def _recorded(self, coordinates: np.ndarray) -> list[dict[str, Document]] | None:
        here = (point for point in self.history or () if abs(point["coordinates"] - coordinates).max() < SAME_PLACE)
        return next((point["results"] for point in reversed(list(here))), None)

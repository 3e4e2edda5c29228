"""A minimum or a transition state."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen import values
from mpccgen.chem.input.plaintext import angstroms_per
from mpccgen.chem.input.xyz import xyz_text
from mpccgen.chem.optimiser import Point, check_installed, hessian, saddle_doubts, search, way_down
from mpccgen.errors import InputError, Missed
from mpccgen.files import replace_file
from mpccgen.remarks import Doubt, Notice, Remark, Remedy, log

from ..batch import Batch
from ..documents import Document, published, write_output
from ..job import FAILURES, Job, Molecule, Output, read_job, read_settings
from ..result import Result
from ..surface import Surface
from .run import all_derivatives, gradient_document, gradient_dry_run

MAX_STEPS = 100
SAME_ENERGY = 3e-6  # Eh; what the iterations and geomeTRIC's criteria leave


@published
def optimize(
    path: Molecule,
    basis: str | dict | None = None,
    *,
    out: Output = None,
    trajectory: Output = None,
    transition_state: bool = False,
    max_steps: int | None = None,
    molden: Output = None,
    **options: Any,
) -> Document:
    """The document of `mpccgen optimize --json`: the best geometry's `gradient` document, with `geometry` and `steps`.

    `out` gets the best geometry so far, and `trajectory` every one. Other options are those of `gradient`.
    """
    settings, asked = (
        read_settings(basis=basis, **options),
        {"--out": out, "--trajectory": trajectory, "--molden": molden},
    )
    files = {option: values.output(path, option) for option, path in asked.items()}
    most = MAX_STEPS if max_steps is None else values.whole(max_steps, "--max-steps", 1)
    job, to_saddle = (
        read_job(path, settings, derivatives=("gradient",)),
        values.switch(transition_state, "transition_state"),
    )
    _check_atoms(job, to_saddle)
    check_installed()
    batch = Batch([job], settings, files, repeats=True)
    if settings.dry_run:
        return gradient_dry_run("optimize", batch)
    if angstroms_per(settings.unit) != 1:
        batch.remarks.append(Notice("The file was read in Bohr, but the geometries that come out are in Angstrom."))
    with batch.opened("saddle" if to_saddle else "minimum") as store:
        walk, resumed = Walk(Surface(job, np.inf, store), most, to_saddle, files), bool(store.history)
        converged = walk.run()
        result = walk.completed(all_derivatives(files["--molden"]))
    result = replace(result, job=replace(result.job, name=job.name), resumed=resumed)
    document = gradient_document("optimize", result.with_remarks(batch.remarks + walk.remarks), files["--molden"])
    for file, content in walk.outputs():
        write_output(document, file, content)
    return document | {
        "converged": converged and result.converged,
        "geometry": [[symbol, *place] for symbol, place in zip(job.geometry.symbols, walk.place.tolist())],
        "steps": len(walk.frames) - 1,
        "transition_state": to_saddle,
        "out": files["--out"],
    }


def _check_atoms(job: Job, to_saddle: bool) -> None:
    if job.geometry.ghosts:
        raise InputError("A ghost atom has no place that an optimisation could find. Leave the ghosts out.")
    if len(job.geometry.symbols) < (3 if to_saddle else 2):
        raise InputError(
            f"{job.name} has too few atoms for {'a transition state' if to_saddle else 'an optimisation'}. "
            "Use `mpccgen run`, or `mpccgen scan` for a curve."
        )


class Walk:
    """The geometries that the optimiser asks for. The `best` is the lowest, or on the way to a saddle the latest."""

    best: Result
    latest: Result

    def __init__(self, surface: Surface, most: int, to_saddle: bool, files: dict[str, str | None]) -> None:
        self.surface, self.job, self.most, self.to_saddle, self.files = surface, surface.job, most, to_saddle, files
        self.is_free = not self.job.hamiltonian.point_charges
        self.frames: list[str] = []
        self.remarks: list[Remark] = []

    @property
    def place(self) -> np.ndarray:
        return self.best.job.geometry.coordinates

    def run(self) -> bool:
        """Whether it converged. Only a failure at the first geometry is raised."""
        start = self._step(self.job.geometry.coordinates)
        try:
            while self._settled(start):
                if self.to_saddle:
                    self.remarks += saddle_doubts(hessian(self._gradient, self.place, is_free=self.is_free))
                    return True
                if not (lower := self._off_a_saddle()):
                    return True
                start = lower
            fact = f"The optimisation did not converge in {self.most} {'step' if self.most == 1 else 'steps'}."
            self.remarks.append(Doubt(fact, (Remedy("Raise --max-steps, or start again from the best geometry."),)))
        except FAILURES as error:
            self.remarks.append(Doubt(f"The optimisation stopped after step {len(self.frames) - 1}. {error}"))
        return False

    def completed(self, derivatives: tuple[str, ...]) -> Result:
        """With what no step needed: a comparison, natural orbitals, or a dipole by differences."""
        found = self.best.total.derivatives
        if not self.job.settings.compare and found and all(map(found.has, derivatives)):
            return self.best
        try:
            return self.surface.at(self.place, derivatives, "The best geometry", compare=True)
        except FAILURES as error:
            return self.best.with_remarks([Doubt(f"The best geometry's further results are missing. {error}")])

    def outputs(self) -> list[tuple[str, bytes]]:
        contents = {"--out": _frame(self.best), "--trajectory": "".join(self.frames)}
        return [(path, text.encode()) for option, text in contents.items() if (path := self.files[option])]

    def _settled(self, start: Point) -> bool:
        """Searches until the end is what `run` gives there, which may choose other counts or another SCF solution."""
        tried: list[float] = []
        while (left := self.most + 1 - len(self.frames)) > 0:
            geometry = self.latest.job.geometry
            curvature = hessian(self._gradient, geometry.coordinates, is_free=self.is_free) if self.to_saddle else None
            if not search(geometry, start, self._step, left, curvature, is_free=self.is_free):
                break
            tried.append(self.latest.total.energy)
            self.best = self.latest = self._evaluated(self.latest.job.geometry.coordinates, "The end", afresh=True)
            start = _point(self.best)
            if abs(start[0] - tried[-1]) < SAME_ENERGY or any(abs(tried[-1] - e) < SAME_ENERGY for e in tried[:-1]):
                return True  # in the second case, two sets of counts lead to each other's minimum
        return False

    def _off_a_saddle(self) -> Point | None:
        """A lower point nearby, if the stationary one is no minimum."""
        energy, slope = _point(self.best)
        if (way := way_down(self.best.job.geometry, slope, self._gradient, is_free=self.is_free)) is None:
            return None
        for place in [self.place + share * way for share in (1, 1 / 3, -1 / 3)]:
            if (point := self._step(place))[0] < energy - SAME_ENERGY:
                self.remarks.append(Notice("The search had stopped on a saddle point, and went on down from it."))
                return point
        return None

    def _step(self, place: np.ndarray) -> Point:
        self.latest = result = self._evaluated(place, name := f"Step {len(self.frames)}")
        energy, slope = _point(result)
        log.info("%s: E = %.9f  largest force %.1e", name, energy, np.linalg.norm(slope, axis=1).max())
        if self.to_saddle or not self.frames or energy < self.best.total.energy:
            self.best = result
        self.frames.append(_frame(result))
        for path, content in self.outputs():
            with suppress(OSError):  # it is reported at the end, if it lasts
                replace_file(path, content)
        return energy, slope

    def _gradient(self, place: np.ndarray, name: str) -> np.ndarray:
        return _point(self._evaluated(place, name))[1]

    def _evaluated(self, place: np.ndarray, name: str, *, afresh: bool = False) -> Result:
        if not (result := self.surface.at(place, ["gradient"], name, afresh=afresh)).converged:
            raise Missed(f"{name}: the amplitudes did not converge, so there is no gradient. Raise --max-cycle.")
        return result


def _point(result: Result) -> Point:
    assert result.total.derivatives
    return result.total.energy, result.total.derivatives.arrays["gradient"]


def _frame(result: Result) -> str:
    job = result.job
    return xyz_text(
        job.geometry, f"charge={job.charge} multiplicity={job.multiplicity} energy_hartree={result.total.energy:.10f}"
    )

"""Many molecules, each once. A failure costs only its row."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpccgen import values
from mpccgen.chem.input.equation import is_bare
from mpccgen.chem.input.folders import xyz_files
from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.input.table import read_reactions
from mpccgen.chem.input.xyz import MAX_FRAMES
from mpccgen.errors import InputError
from mpccgen.files import check_outputs
from mpccgen.methods.mean_field import method_of
from mpccgen.remarks import Doubt, Remark, announce, gathered, log
from mpccgen.settings import Settings

from ..batch import Batch, Runner, Series
from ..documents import Document, document, dry_run_document, method_entries, published, run_document
from ..job import Job, Molecule, Output, in_one_hamiltonian, read_frames, read_settings
from ..progress import Store
from ..result import Result
from .ranking import check_isomers, ranked, read_temperature
from .reaction_table import ReactionTable
from .scan import in_state_of

OF_ONE_ROW = (ValueError, ArithmeticError, RuntimeError, MemoryError)  # an InputError too, and PySCF's own


@published
def batch(
    paths: Molecule | Iterable[Molecule],
    basis: str | dict | None = None,
    *,
    reactions: Output = None,
    rank: bool = False,
    temperature: float | None = None,
    **options: Any,
) -> Document:
    """Every frame of every file, in folders too, or each PySCF molecule: the document of `mpccgen batch`.

    reactions: a table with the column `equation`, and optionally `name` and `reference`.
    rank: sort conformers from the lowest up, with Boltzmann weights at the `temperature`. Other options are `run`'s.
    """
    settings, table = read_settings(basis=basis, **options), values.output(reactions, "--reactions")
    kelvin = read_temperature(temperature, values.switch(rank, "--rank"))
    rows = Rows(settings, keeps_results=bool(table or kelvin))
    rows.read(list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths])
    check_outputs(settings.outputs, [table, *rows.files, settings.method, settings.point_charges])
    if kelvin:
        check_isomers(list(rows.jobs.values()))
    equations = ReactionTable(read_reactions(table), rows.remarks, rows.jobs, rows.bare) if table else None
    if settings.dry_run:
        return rows.dry_run()
    entries = method_entries(next(iter(rows.jobs.values())))
    rows.run()
    parts = {name: rows.parts[name] for name in rows.remarks}
    entries |= ranked(parts, rows.results, kelvin) if kelvin else {"parts": list(parts.values())}
    entries |= equations.entries(rows.results) if equations else {}
    entries["converged"] = all(row["converged"] for row in (*entries["parts"], *entries.get("reactions", ())))
    remarks = [*gathered(list(rows.remarks.items())), *rows.store.remarks, *(equations.remarks if equations else ())]
    return document("batch", entries, settings, remarks)


class Rows(Runner):
    """All is by the molecules' names. One is built only while it runs, and `remarks` has them all, in their order."""

    def __init__(self, settings: Settings, *, keeps_results: bool) -> None:
        super().__init__(settings, Store([]))
        self.keeps_results, self.method = keeps_results, method_of(settings)
        self.files: list[str] = []
        self.jobs: dict[str, Job] = {}
        self.bare: dict[str, Geometry] = {}  # protons, which have no energy
        self.remarks: dict[str, list[Remark]] = {}
        self.parts: dict[str, Document] = {}
        self.results: dict[str, Result] = {}
        self.failures: list[str] = []
        self.has_begun = False

    def read(self, given: list[Any]) -> None:
        for molecule in self._each_once(given):
            with self._costing_only(molecule if isinstance(molecule, str) else f"molecule {len(self.remarks) + 1}"):
                frames = read_frames(molecule, self.settings)
                for number, frame in enumerate(frames, 1):
                    name = f"{frame.source} frame {number}" if len(frames) > 1 else frame.source
                    name += f" ({len(self.remarks) + 1})" if name in self.remarks else ""
                    self._add(name, in_state_of(frames[0], frame) if frame.symbols == frames[0].symbols else frame)
            if len(self.remarks) > MAX_FRAMES:
                raise InputError(f"The batch has more than the limit of {MAX_FRAMES} molecules. Split it.")
        if not self.jobs:
            raise self._refusal()

    def run(self) -> None:
        """What does not fit on one worker comes last, and has them all."""
        from ..checkpoint.ledger import opened_ledger  # only now, so that other commands start sooner

        announce(gathered(list(self.remarks.items())))  # the files that could not be read
        with self.running(opened_ledger):
            if self.settings.scheduler:
                self.run_side_by_side(self._series(name, side_by_side=True) for name in self.jobs)
            for name in (name for name in self.jobs if name not in self.parts):
                self.run_here(self._series(name))
        if not self.has_begun:
            raise self._refusal()

    def dry_run(self) -> Document:
        possible: list[Job] = []
        for name, job in self.jobs.items():
            with self._costing_only(name):
                possible += Batch([replace(job)], self.settings).asked
        if not possible:
            raise self._refusal()
        whole = Batch(possible, self.settings)
        whole.remarks += gathered([(name, own) for name, own in self.remarks.items()])
        return dry_run_document("batch", whole)

    def _each_once(self, given: list[Any]) -> Iterator[Any]:
        seen = set[tuple[str, str]]()
        for molecule in given:
            if not isinstance(molecule, str | os.PathLike):
                yield molecule
                continue
            for path in xyz_files(values.path(molecule, "A molecule")):
                if (place := (os.path.realpath(Path(path).parent), Path(path).name)) not in seen:
                    seen.add(place)
                    self.files.append(path)
                    yield path

    def _add(self, name: str, geometry: Geometry) -> None:
        self.remarks[name] = []
        if is_bare(geometry):
            self.bare[name], self.parts[name] = geometry, _bare_part(name) | {"e_tot": 0.0, "converged": True}
            return
        with self._costing_only(name):
            (job,) = in_one_hamiltonian([Job(name, geometry, self.settings, self.method)])
            self.jobs[name] = replace(job)  # without the molecule that it has built

    def _series(self, name: str, *, side_by_side: bool = False) -> Series:
        with self._costing_only(name):
            own = Batch([replace(self.jobs[name])], self.settings.without_outputs())
            if side_by_side and not own.fit_side_by_side(len(self.jobs) * len(own.jobs)):
                return
            self.has_begun = True
            yield from own.series_in(self.store)
            result = own.combined()[0].with_remarks(own.remarks)
            self.parts[name], self.remarks[name] = run_document(result), result.remarks
            if self.keeps_results:
                self.results[name] = _unbuilt(result)
            log.info("%d of %d molecules are done", len(self.parts), len(self.remarks))

    @contextmanager
    def _costing_only(self, name: str) -> Iterator[None]:
        try:
            yield
        except OF_ONE_ROW as error:
            self.failures.append(failure := str(error) or type(error).__name__)
            self.remarks[name] = [Doubt(f"Failed. {failure}")]
            self.parts[name] = _bare_part(name) | {"failure": failure, "warnings": [f"Failed. {failure}"]}
            if self.has_begun:
                log.info("%s: failed. %s", name, failure)

    def _refusal(self) -> InputError:
        """An option is then the likely cause."""
        return InputError(self.failures[0] if self.failures else "The batch has no molecule. Give files or a folder.")


def _bare_part(name: str) -> Document:
    unknown = dict.fromkeys(("title", "e_hf", "e_mp2", "e_corr", "e_tot"))
    return {"name": name, **unknown, "converged": False, "resumed": False, "warnings": [], "notices": []}


def _unbuilt(result: Result) -> Result:
    return replace(result, job=replace(result.job), parts=tuple(map(_unbuilt, result.parts)))

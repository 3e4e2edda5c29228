"""A minimum or a transition state."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen import values
from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.input.plaintext import angstroms_per
from mpccgen.chem.input.xyz import xyz_text
from mpccgen.chem.optimiser import KICK, Point, check_installed, search, way_down
from mpccgen.chem.scf.functional import HARTREE_FOCK
from mpccgen.chem.vibrations import Vibrations, harmonic
from mpccgen.errors import InputError, Missed
from mpccgen.files import replace_file
from mpccgen.remarks import Doubt, Notice, Remark, Remedy, log
from mpccgen.settings import EMBEDDED

from ..batch import Batch
from ..documents import Document, published, write_output
from ..job import FAILURES, Job, Molecule, Output, read_job, read_settings
from ..result import Result
from ..surface import Surface
from .frequencies import mode_entries
from .run import all_derivatives, gradient_document, gradient_dry_run

MAX_STEPS = 100
MOST_MENDS = 3  # of a stationary point that has too many imaginary modes; a guess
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
        read_settings(EMBEDDED, basis=basis, **options),
        {"--out": out, "--trajectory": trajectory, "--molden": molden},
    )
    files = {option: values.output(path, option) for option, path in asked.items()}
    most = read_max_steps(max_steps)
    job, to_saddle = (
        read_job(path, settings, derivatives=("gradient",)),
        values.switch(transition_state, "transition_state"),
    )
    check_atoms(job, to_saddle)
    check_installed()
    batch = Batch([job], settings, files, repeats=True)
    if settings.dry_run:
        return gradient_dry_run("optimize", batch)
    if angstroms_per(settings.unit) != 1:
        batch.remarks.append(Notice("The file was read in Bohr, but the geometries that come out are in Angstrom."))
    with batch.opened("saddle" if to_saddle else "minimum") as store:
        walk, resumed = Walk(Surface(job, np.inf, batch), most, to_saddle, files), bool(store.history)
        converged = walk.run()
        result = walk.completed(all_derivatives(files["--molden"]))
    result = replace(result, job=replace(result.job, name=job.name), resumed=resumed)
    document = gradient_document("optimize", result.with_remarks(batch.remarks + walk.remarks), files["--molden"])
    for file, content in walk.outputs():
        write_output(document, file, content)
    document |= _saddle_entries(walk.vibrations) if to_saddle else {}
    return document | {
        "converged": converged and result.converged,
        "geometry": geometry_rows(walk.best.job.geometry),
        "steps": len(walk.frames) - 1,
        "transition_state": to_saddle,
        "out": files["--out"],
    }


def read_max_steps(value: Any) -> int:
    return MAX_STEPS if value is None else values.whole(value, "--max-steps", 1)


def geometry_rows(geometry: Geometry) -> list[list]:
    return [[symbol, *place] for symbol, place in zip(geometry.symbols, geometry.coordinates.tolist())]


def _saddle_entries(found: Vibrations | None) -> Document:
    entries: Document = mode_entries(found) if found else dict.fromkeys(("frequencies", "modes"))
    lowest = [entries[key][0] if found and found.imaginary else None for key in ("frequencies", "modes")]
    return entries | dict(zip(("imaginary_frequency", "imaginary_mode"), lowest))


def check_atoms(job: Job, to_saddle: bool) -> None:
    if job.geometry.ghosts:
        raise InputError("A ghost atom has no place that an optimisation could find. Leave the ghosts out.")
    if len(job.geometry.symbols) < (3 if to_saddle else 2):
        raise InputError(
            f"{job.name} has too few atoms for {'a transition state' if to_saddle else 'an optimisation'}. "
            "Use `mpccgen run`, or `mpccgen scan` for a curve."
        )


class Walk:
    """The geometries that the optimiser asks for. The `best` is the lowest, or on the way to a saddle the latest.

    One that `vibrates`, as a saddle's always does, is judged by its whole Hessian, and ends with its `vibrations`.
    """

    best: Result
    latest: Result

    def __init__(
        self, surface: Surface, most: int, to_saddle: bool, files: dict[str, str | None], *, vibrates: bool = False
    ) -> None:
        self.surface, self.job, self.most, self.to_saddle, self.files = surface, surface.job, most, to_saddle, files
        self.is_free = not self.job.hamiltonian.point_charges
        self.vibrates, self.mends = vibrates or to_saddle, 0
        self.curvature: np.ndarray | None = None  # at the last stationary point
        self.vibrations: Vibrations | None = None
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
                if not (lower := self._mended() if self.vibrates else self._off_a_saddle()):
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
        afresh = not (self.best.parts or [self.best])[-1].job.follows
        try:
            return self.surface.at(self.place, derivatives, "The best geometry", afresh=afresh, compare=True)
        except FAILURES as error:
            return self.best.with_remarks([Doubt(f"The best geometry's further results are missing. {error}")])

    def outputs(self) -> list[tuple[str, bytes]]:
        contents = {"--out": _frame(self.best), "--trajectory": "".join(self.frames)}
        return [(path, text.encode()) for option, text in contents.items() if (path := self.files.get(option))]

    def _settled(self, start: Point) -> bool:
        """Searches until the end is what `run` gives there, which may choose other counts or another SCF solution."""
        tried: list[float] = []
        while (left := self.most + 1 - len(self.frames)) > 0:
            geometry = self.latest.job.geometry
            curvature = self._first_hessian(geometry) if self.to_saddle else None
            if not search(geometry, start, self._step, left, curvature, is_free=self.is_free):
                break
            tried.append(self.latest.total.energy)
            self.best = self.latest = self._evaluated(self.latest.job.geometry.coordinates, "The end", afresh=True)
            start = _point(self.best)
            if abs(start[0] - tried[-1]) < SAME_ENERGY or any(abs(tried[-1] - e) < SAME_ENERGY for e in tried[:-1]):
                return True  # in the second case, two sets of counts lead to each other's minimum
        return False

    def _first_hessian(self, geometry: Geometry) -> np.ndarray:
        """Hartree-Fock's in the smallest basis, unless that shows no way over a barrier."""
        if self.curvature is not None:
            return self.curvature
        surface, place = self.surface, geometry.coordinates
        if self.job.method.name != HARTREE_FOCK:
            smallest = min(self.job.parts, key=lambda part: part.mol.nao)
            cheap = Surface(smallest.at_level(HARTREE_FOCK), np.inf, surface.batch, f"{surface.tag} HF")
            cheap.at(place, ["gradient"], "HF, for the first Hessian")
            if harmonic(geometry, curvature := cheap.hessian(place)).imaginary:
                return curvature
        return surface.hessian(place)

    def _mended(self) -> Point | None:
        """A point down the imaginary modes that are too many, further each time. A lack of one cannot be mended."""
        self.curvature, wanted = self.surface.hessian(self.place), int(self.to_saddle)
        self.vibrations = found = harmonic(self.best.job.geometry, self.curvature)
        if found.imaginary == wanted:
            return None
        has = f"{found.imaginary} imaginary mode{'s' * (found.imaginary != 1)}"
        if found.imaginary < wanted or self.mends == MOST_MENDS:
            sought = "a transition state has one" if wanted else "a minimum has none"
            raise Missed(f"It ended with {has}, where {sought}. Start from another guess.")
        self.remarks.append(Notice(f"The search had stopped on a point with {has}, and went on down from it."))
        self.mends, self.vibrations, way = self.mends + 1, None, found.modes[wanted : found.imaginary].sum(axis=0)
        return self._step(self.place + self.mends * KICK * way / abs(way).max())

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

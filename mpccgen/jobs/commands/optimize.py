"""A minimum or a transition state."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.input.plaintext import angstroms_per
from mpccgen.errors import InputError, Missed
from mpccgen.jobs.batch import FAILURES, Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, Molecule, log, read_job
from mpccgen.jobs.levels import compared
from mpccgen.jobs.optimiser import check_installed, hessian, saddle_doubts, search
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings, read_output, read_switch, read_whole
from mpccgen.jobs.surface import Surface
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

from .gradient import estimate, gradient_document
from .output import count_doubts, write_output

PathLike = str | os.PathLike
MAX_STEPS = 100


def optimize(
    path: Molecule,
    basis: str | dict | None = None,
    *,
    out: PathLike | None = None,
    trajectory: PathLike | None = None,
    transition_state: bool = False,
    max_steps: int | None = None,
    molden: PathLike | None = None,
    **options: Any,
) -> Document:
    """The document of `mpccgen optimize --json`: the last geometry's `gradient` document, with `geometry` and `steps`.

    `out` gets the latest geometry, and `trajectory` every one. Other options are those of `gradient`.
    """
    settings, orbitals = Settings.of(basis=basis, **options), read_output(molden, "--molden")
    files = {"--out": read_output(out, "--out"), "--trajectory": read_output(trajectory, "--trajectory")}
    most = MAX_STEPS if max_steps is None else read_whole(max_steps, "--max-steps", 1)
    job, to_saddle = read_job(path, settings), read_switch(transition_state, "transition_state")
    _check_atoms(job, to_saddle=to_saddle)
    check_installed()
    outputs = files | {"--molden": orbitals, "--checkpoint": settings.checkpoint}
    batch = Batch([replace(job, derivatives=("gradient",))], replace(settings, checkpoint=None), outputs, repeats=True)
    if settings.dry_run:
        return estimate(batch, "optimize")
    if angstroms_per(settings.unit) != 1:
        batch.remarks.append(Notice("The file was read in Bohr, but the geometries that come out are in Angstrom."))
    surface, saving = _surface(job, batch, "saddle" if to_saddle else "minimum")
    walk = _Walk(job, surface, files["--out"], files["--trajectory"])
    with settings.connected():
        converged = walk.run(most, to_saddle=to_saddle)
        result = gradient_document(job, walk.completed(orbitals=bool(orbitals)), orbitals)
    was_compared = all(key in result for key in compared(settings.compare))
    as_given = ["size", "occupation", *(["compare"] if was_compared else [])]
    result |= {
        "command": "optimize",
        "name": job.name,
        "converged": converged and result["converged"],
        "geometry": [[symbol, *place] for symbol, place in zip(job.geometry.symbols, walk.place.tolist())],
        "steps": len(walk.frames) - 1,
        "transition_state": to_saddle,
        "resumed": walk.resumed,
        "settings": result["settings"] | {name: settings.as_document()[name] for name in as_given},
    }
    result["remarks"] += [
        *batch.remarks,
        *saving,
        *walk.remarks,
        *count_doubts(settings, result["fragment"], "geometry"),
    ]
    walk.write(result)
    return published(result)


def _check_atoms(job: Job, *, to_saddle: bool) -> None:
    if job.geometry.ghosts:
        raise InputError("A ghost atom has no place that an optimisation could find. Leave the ghosts out.")
    if len(job.geometry.symbols) < (3 if to_saddle else 2):
        raise InputError(
            f"{job.name} has too few atoms for {'a transition state' if to_saddle else 'an optimisation'}. "
            "Use `mpccgen run`, or `mpccgen scan` for a curve."
        )


def _surface(job: Job, batch: Batch, sought: str) -> tuple[Surface, list[Remark]]:
    """With the list that gets the checkpoint's remarks."""
    if not job.settings.checkpoint:
        return Surface(job), []
    from mpccgen.jobs.checkpoint import Checkpoint

    checkpoint = Checkpoint(job.settings.checkpoint, batch.jobs, sought)
    return Surface(job, checkpoint.progress, checkpoint.history, checkpoint.save), checkpoint.remarks


class _Walk:
    """The geometries that the optimiser asks for. `place` and `last` are of the latest that has a gradient."""

    def __init__(self, job: Job, surface: Surface, out: str | None, trajectory: str | None) -> None:
        self.job, self.surface, self.out, self.trajectory = job, surface, out, trajectory
        self.place, self.last, self.resumed = job.geometry.coordinates, Document(), bool(surface.history)
        self.frames: list[str] = []
        self.remarks: list[Doubt] = []

    def run(self, most: int, *, to_saddle: bool) -> bool:
        """Whether it converged. Only a failure at the first geometry is raised."""
        is_free = not self.job.hamiltonian.point_charges
        try:
            start = self._step(self.place)
            curvature = hessian(self._displaced, self.place, is_free=is_free) if to_saddle else None
            if not search(self.job.geometry, start, self._step, most, curvature, is_free=is_free):
                remedy = Remedy("Raise --max-steps, or start again from the last geometry.")
                fact = f"The optimisation did not converge in {most} {'step' if most == 1 else 'steps'}."
                self.remarks.append(Doubt(fact, (remedy,)))
                return False
            if to_saddle:
                self.remarks += saddle_doubts(hessian(self._displaced, self.place, is_free=is_free))
        except FAILURES as error:
            if not self.frames:
                raise
            self.remarks.append(Doubt(f"The optimisation stopped after step {len(self.frames) - 1}. {error}"))
            return False
        return True

    def completed(self, *, orbitals: bool) -> Document:
        """The last document, with what no step needed: a comparison, natural orbitals, or a dipole by differences."""
        wanted = [] if "dipole" in self.last else ["dipole"]
        if orbitals:
            wanted.append("natural_orbitals")
        if not (wanted or self.job.settings.compare):
            return self.last
        try:
            more = self.surface.at(self.place, wanted, "The last geometry", compare=True)
        except FAILURES as error:
            self.remarks.append(Doubt(f"The last geometry's further results are missing. {error}"))
            return self.last
        return more | self.last | {"converged": more["converged"], "remarks": self.last["remarks"] + more["remarks"]}

    def write(self, result: Document) -> None:
        for path, frames in ((self.out, self.frames[-1:]), (self.trajectory, self.frames)):
            if path:
                write_output(result, path, "".join(frames).encode())

    def _step(self, place: np.ndarray) -> tuple[float, np.ndarray]:
        name = f"Step {len(self.frames)}"
        self.last, self.place = self._evaluated(place, name), place
        energy, slope = self.last["e_tot"], np.array(self.last["gradient"])
        log.info("%s: E = %.9f  largest force %.1e", name, energy, np.linalg.norm(slope, axis=1).max())
        self.frames.append(self._frame())
        self.write({"unwritten": [], "remarks": []})  # a failure is reported at the end, if it lasts
        return energy, slope

    def _displaced(self, place: np.ndarray, name: str) -> np.ndarray:
        return np.array(self._evaluated(place, name)["gradient"])

    def _evaluated(self, place: np.ndarray, name: str) -> Document:
        run = self.surface.at(place, ["gradient"], name)
        if not run["converged"]:
            raise Missed(f"{name}: the amplitudes did not converge, so there is no gradient. Raise --max-cycle.")
        return run

    def _frame(self) -> str:
        job = self.job
        title = f"charge={job.charge} multiplicity={job.multiplicity} energy={self.last['e_tot']:.10f}"
        rows = (
            f"{symbol:2} {x:16.10f} {y:16.10f} {z:16.10f}\n"
            for symbol, (x, y, z) in zip(job.geometry.symbols, self.place)
        )
        return f"{len(self.place)}\n{title}\n{''.join(rows)}"

"""A reaction's --thermal: each species optimised at a cheaper level, with its thermochemistry there."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mpccgen.chem import vibrations
from mpccgen.chem.input.geometry import Geometry, bonds
from mpccgen.chem.optimiser import check_installed
from mpccgen.chem.vibrations import Thermo
from mpccgen.errors import InputError, Missed
from mpccgen.methods.mean_field import is_mean_field
from mpccgen.remarks import Doubt, Notice, Remark, gathered, log
from mpccgen.settings import Settings
from mpccgen.units import KCAL_PER_HARTREE

from ..batch import Batch
from ..checkpoint.identity import traits
from ..documents import Document, label
from ..job import Job
from ..progress import Progress, Visit
from ..result import Result
from ..surface import Surface, is_at
from .optimize import Walk, check_atoms, geometry_rows


def thermal_settings(level: Any, settings: Settings) -> Settings:
    method, slash, basis = (part.strip() for part in level.rpartition("/")) if isinstance(level, str) else ("", "", "")
    if not (method and slash and basis):
        raise InputError(f"Cannot read --thermal {level!r:.40}. Give a method and a basis, as in b3lyp/def2-svp.")
    if settings.point_charges:
        raise InputError("--thermal is for free molecules, which --point-charges would hold in place. Give only one.")
    return settings.at_level(method, basis)


class Thermal:
    """`jobs` are the species at that level, and `saddles` the names of those that are transition states."""

    def __init__(
        self, jobs: Sequence[Job], saddles: Collection[str], conditions: tuple[float, float], most: int
    ) -> None:
        self.saddles, self.conditions, self.most = saddles, conditions, most
        for job in jobs:
            if job.name in saddles or job.geometry.ghosts:
                check_atoms(job, job.name in saddles)
        check_installed()
        self.batch, self.level = Batch(jobs, jobs[0].settings, repeats=True), label(jobs[0].method)
        self.entries: dict[str, Document] = {}  # by species

    def run(self, energies: Batch) -> list[Result]:
        """Moves the jobs of the `energies` to their optimised geometries, and runs them there."""
        jobs, said = self.batch.asked, dict[str, list[Remark]]()
        identity = [[traits(part) for part in self.batch.jobs], [job.name in self.saddles for job in jobs]]
        with energies.opened({"level (--thermal)": identity}) as store:
            self.batch.store = store
            for index in sorted(range(len(jobs)), key=lambda k: jobs[k].name not in self.saddles):  # they fail most
                geometry, said[jobs[index].name] = self._relaxed(jobs[index], f"species {index}")
                _move(energies, index, geometry.coordinates)
            results = energies.run_opened()
        known = {remark for result in results for part in result.parts or [result] for remark in part.remarks}
        news = gathered([(name, [remark for remark in own if remark not in known]) for name, own in said.items()])
        energies.remarks += [replace(remark, fact=f"With --thermal: {remark.fact}") for remark in news]
        return results

    def kcal_per_mol(self, numbers: Mapping[str, float], geometries: Mapping[str, Geometry]) -> dict[str, float]:
        """What a sum of species adds to its energy. A proton or an electron has had no job."""
        every = {
            name: self.entries[name]["thermo"] if name in self.entries else asdict(self._bare(geometries[name]))
            for name in numbers
        }
        sums = {key: sum(numbers[name] * every[name][key] for name in numbers) for key in ("enthalpy", "gibbs")}
        return {key: KCAL_PER_HARTREE * value for key, value in sums.items()}

    def summary(self) -> Document:
        job = self.batch.asked[0]
        level = {"method": job.method.name, "basis": job.settings.basis, "is_mean_field": is_mean_field(job.method)}
        return level | dict(zip(("temperature", "pressure"), self.conditions))

    def dry_run_notice(self) -> Notice:
        step = max(own.scf_seconds + own.seconds for own in self.batch.estimates.values())
        fact = "These figures leave out the optimisations and Hessians. A step of the largest takes about "
        return Notice(f"{fact}{step:.1f} s with {self.level}.")

    def _bare(self, geometry: Geometry) -> Thermo:
        if not geometry.symbols:
            return vibrations.electron_thermo(*self.conditions)
        return vibrations.thermo(geometry, vibrations.harmonic(geometry, np.zeros((3, 3))), 1, *self.conditions)

    def _relaxed(self, job: Job, tag: str) -> tuple[Geometry, list[Remark]]:
        geometry, is_saddle, remarks = job.geometry, job.name in self.saddles, list[Remark]()
        if len(geometry.symbols) == 1:
            modes = vibrations.harmonic(geometry, np.zeros((3, 3)))
        else:
            log.info("%s: seeking a %s with %s", job.name, "transition state" if is_saddle else "minimum", self.level)
            walk = Walk(Surface(job, np.inf, self.batch, tag), self.most, is_saddle, {}, vibrates=True)
            if not (walk.run() and walk.vibrations):
                raise Missed(f"{job.name}: {walk.remarks[-1].sentence()}")
            geometry, modes, remarks = walk.best.job.geometry, walk.vibrations, walk.best.remarks + walk.remarks
            if not is_saddle and (bonds(geometry) != bonds(job.geometry)).any():
                remarks.append(Doubt("Its bonds changed in the optimisation, so it may be another molecule now."))
        self.entries[job.name] = {
            "geometry": geometry_rows(geometry),
            "frequencies": modes.frequencies.tolist(),
            "thermo": asdict(vibrations.thermo(geometry, modes, job.multiplicity, *self.conditions)),
            "transition_state": is_saddle,
        }
        return geometry, remarks


def _move(batch: Batch, index: int, place: np.ndarray) -> None:
    """The history says where a stored energy was computed. One of another geometry is dropped."""
    store, tag, parts = batch.store, f"energy {index}", range(index, len(batch.jobs), len(batch.asked))
    last = next((visit.coordinates for visit in store.history[::-1] if visit.surface == tag), None)
    if last is None or not is_at(last, place):
        store.history.append(Visit(last := place, [], True, tag))
        for part in parts:
            store.progress[part].become(Progress())
    batch.asked = [job.moved(last) if k == index else job for k, job in enumerate(batch.asked)]
    for part in parts:
        batch.jobs[part] = batch.jobs[part].moved(last)

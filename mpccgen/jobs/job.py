"""One molecule with its options: checked before any SCF, then set up step by step."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import gto, scf

from mpccgen.calculation.mpcc import MPCC, check_settings
from mpccgen.calculation.natural import with_natural_virtuals
from mpccgen.calculation.planning import check_options
from mpccgen.chem.avas import avas, check_threshold
from mpccgen.chem.fragment import Fragment, whole_space
from mpccgen.chem.geometry import Geometry, geometry_warnings
from mpccgen.chem.meanfield import run_rhf
from mpccgen.chem.molecule import build_molecule, estimate_sizes, space_sizes
from mpccgen.chem.xyz import read_xyz
from mpccgen.errors import InputError
from mpccgen.kernels.choice import Choice, choose
from mpccgen.runtime import memory

from .estimate import Demand, check_demands, check_fit
from .settings import Settings, read_path

log = logging.getLogger("mpccgen")
FRAGMENT_OPTIONS = ("ao", "atoms", "minao", "threshold", "size", "natural")
SCF_GRADIENT = 1e-6


@dataclass(frozen=True)
class Job:
    """Small, and can be pickled."""

    name: str
    geometry: Geometry
    settings: Settings
    choice: Choice
    ghosts: tuple[int, ...] = ()

    @property
    def charge(self) -> int:
        return (self.geometry.charge or 0) if self.settings.charge is None else self.settings.charge

    @property
    def limit(self) -> float:
        """The bytes that the process may hold."""
        return memory.allowed() if self.settings.max_memory is None else self.settings.max_memory * 1e6

    @property
    def stages(self) -> dict[str, Choice]:
        """The methods that are run on one SCF, by their names in a result."""
        return {"total": self.choice} | ({"ccsd": choose("ccsd")} if self.settings.compare else {})

    def with_settings(self, **changes: Any) -> "Job":
        return replace(self, settings=replace(self.settings, **changes))

    def molecule(self) -> gto.Mole:
        return self._built()[0]

    def notices(self) -> list[str]:
        """What the user should know of the input."""
        notices = [*geometry_warnings(self.geometry), *self._built()[1]]
        if self.geometry.charge not in (None, self.charge) and not self.ghosts:
            notices.append(f"The file says charge={self.geometry.charge}, but the charge {self.charge} was asked for.")
        has_low_level = self.choice.own and self.choice.fragment == "empty"
        unused = self.settings.changed(*FRAGMENT_OPTIONS, "dca", *(() if has_low_level else ("low_level", "form")))
        if unused and self.choice.fragment != "chosen":
            notices.append(f"{self.choice.name} takes no fragment, so these have no effect: {', '.join(unused)}.")
        return notices

    def sizes(self) -> dict[str, int]:
        """o, v, I, A and Q with no SCF, which also checks the options against the molecule. I and A are estimates."""
        s, mol = self.settings, self.molecule()
        if self.choice.fragment != "chosen":
            sizes, whole = space_sizes(mol, s.auxbasis, s.frozen), self.choice.fragment == "whole"
            return sizes | {"I": whole * sizes["o"], "A": whole * sizes["v"]}
        sizes = estimate_sizes(mol, s.auxbasis, s.frozen, s.ao, s.atoms, s.minao, s.size)
        if s.natural > sizes["v"]:
            raise InputError(
                f"--natural is {s.natural}, but {self.name} has {sizes['v']} virtual orbitals. Give fewer."
            )
        return sizes | {"A": min(sizes["A"] + s.natural, sizes["v"])}

    def mean_field(self, guesses: Iterable[np.ndarray | None] = (None,)) -> scf.hf.RHF:
        """The RHF from the first of the densities that converges. None is PySCF's own guess."""
        mol, s = self.molecule(), self.settings
        tolerance = min(SCF_GRADIENT, (s.tol or 1) / 10)
        for guess in guesses:
            mf = run_rhf(mol, s.scf_auxbasis, tolerance, int(self.limit - memory.resident()), guess)
            if mf.converged:
                return mf
        raise InputError(
            f"The RHF of {self.name} did not converge. Check the geometry, its unit and the charge, "
            "or converge it in PySCF and pass that to mpccgen.MPCC."
        )

    def fragment(self, mf: scf.hf.RHF) -> Fragment:
        s = self.settings
        if self.choice.fragment != "chosen":
            return whole_space(mf, s.frozen)
        fragment = avas(mf, s.ao, s.atoms, s.minao, s.threshold, s.frozen, s.size)
        return with_natural_virtuals(mf, fragment, s.natural, s.auxbasis, self.limit) if s.natural else fragment

    def solver(self, mf: scf.hf.RHF, stage: str = "total") -> MPCC:
        """A stage's calculation, not yet run."""
        s = self.settings
        fragment = self.fragment(mf) if stage == "total" else whole_space(mf, s.frozen)
        options = {"form": s.form, "precision": s.precision, "scheduler": s.scheduler}
        cc = MPCC(mf, fragment, s.auxbasis, self.stages[stage], s.low_level, **options)
        cc.conv_tol, cc.max_cycle, cc.max_memory = s.tol, s.max_cycle, self.limit / 1e6
        check_fit(self, self.stages[stage], sizes_of(cc), len(mf.mo_coeff))
        return cc

    def _built(self) -> tuple[gto.Mole, list[str]]:
        return build_molecule(self.geometry, self.settings.basis, self.charge, self.ghosts)


def checked_choice(settings: Settings) -> Choice:
    """The method, once every option that needs no molecule has been checked."""
    check_threshold(settings.threshold)
    check_settings(settings.tol, settings.max_cycle)
    check_options(settings.low_level, settings.form, settings.precision)
    return choose(settings.method, dca=settings.dca, drop=settings.drop)


def read_geometry(path: str | os.PathLike, unit: str) -> Geometry:
    frames = read_xyz(read_path(path, "A molecule"), unit)
    if len(frames) > 1:
        raise InputError(f"{path} has {len(frames)} frames. Use `mpccgen scan` for all of them, or keep only one.")
    return frames[0]


def read_job(path: str | os.PathLike, settings: Settings) -> Job:
    geometry = read_geometry(path, settings.unit)
    return Job(geometry.source, geometry, settings, checked_choice(settings))


def prepare(path: str | os.PathLike, settings: Settings) -> MPCC:
    """A file's calculation with its SCF and fragment done, not yet run."""
    job = read_job(path, settings)
    check_demands([Demand.of(job)])
    for notice in job.notices():
        log.warning("%s", notice)
    return job.solver(job.mean_field())


def sizes_of(cc: MPCC) -> dict[str, int]:
    f = cc.fragment
    return {"o": f.n_occ, "v": f.n_vir, "I": f.n_frag_occ, "A": f.n_frag_vir, "Q": cc.n_aux}

"""A job whose Hamiltonian is an FCIDUMP file's. Its SCF takes little time, so that is solved when the file is read."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto

from mpccgen import values
from mpccgen.chem.input.fcidump import is_fcidump
from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.scf.functional import HARTREE_FOCK
from mpccgen.chem.scf.meanfield import MeanField
from mpccgen.chem.scf.model import solve_fcidump
from mpccgen.errors import InputError
from mpccgen.methods.mean_field import is_mean_field, method_of
from mpccgen.methods.results import Estimate
from mpccgen.settings import Settings

from .job import Job, Molecule, read_job

OF_ATOMS = ("basis", "mp2_basis", "unit", "auxbasis", "scf_auxbasis", "x2c", "solvent", "point_charges")


@dataclass(frozen=True, kw_only=True)
class ModelJob(Job):
    field: MeanField

    @property
    def mol(self) -> gto.Mole:  # type: ignore[override]
        return self.field.mf.mol

    @property
    def state(self) -> tuple[int, int | None]:  # type: ignore[override]
        return self.settings.charge or 0, self.mol.spin + 1

    def check_spin(self) -> None:
        """Its SCF has."""

    def _estimate(self, how: Mapping[str, Any]) -> Estimate:
        with self.reference_on(self.field.mf) as reference:
            return self.calculation(reference).estimate()

    def solve_scf(self, guesses: Iterable[np.ndarray | None] = (None,), stability: str = "") -> list[MeanField]:
        return [self.field]


def read_job_or_model(file: Molecule, settings: Settings) -> Job:
    """For a command that needs no atoms."""
    if not is_fcidump(file):
        return read_job(file, settings)
    path, s, method = values.path(file, "An FCIDUMP file"), settings, method_of(settings)
    if given := s.changed(*OF_ATOMS):
        raise InputError(f"{path} has a whole Hamiltonian, and no atoms. Leave out {given[0]}.")
    if method.name == HARTREE_FOCK:
        raise InputError(f"{path} needs a correlated method, which prints E(HF) too. Give --method mp2.")
    if is_mean_field(method) or method.fragment == "local":
        raise InputError(f"{method.name} needs atoms, and {path} has none. Give --method mpcc-t.")
    field = solve_fcidump(path, s.reference, s.charge, s.multiplicity, s.stability)
    with Path(path).open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    return ModelJob(path, Geometry((), np.empty((0, 3)), source=path), settings, method, model=digest, field=field)

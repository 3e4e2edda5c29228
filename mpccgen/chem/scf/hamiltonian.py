"""What is added to the Hamiltonian of a molecule in a vacuum: relativity, a solvent, or point charges."""

import importlib
import os
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, scf

from mpccgen.chem.input.point_charges import PointCharge, read_point_charges
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Remark, Remedy

ON_A_NUCLEUS = 0.05  # Angstrom
INSIDE_AN_ATOM = 0.4  # Angstrom; a link atom's neighbour is 0.45 from it


@dataclass(frozen=True)
class Hamiltonian:
    """Small, hashable, and can be pickled. `of` makes one from a user's options."""

    x2c: bool = False
    solvent: str | None = None
    point_charges: tuple[PointCharge, ...] = ()
    field: tuple[float, ...] = ()  # a uniform one on the electrons, in atomic units, for a dipole by finite differences

    @classmethod
    def of(
        cls,
        x2c: bool = False,
        solvent: str | None = None,
        point_charges: str | os.PathLike | ArrayLike | None = None,
        unit: str = "angstrom",
    ) -> "Hamiltonian":
        """`point_charges` is a file or an array, whose coordinates are in `unit`."""
        if not isinstance(x2c, bool | np.bool_):
            raise InputError(f"x2c must be True or False, not {x2c!r:.40}.")
        name = None if solvent is None else _solvents().solvent_name(solvent)
        return cls(bool(x2c), name, () if point_charges is None else read_point_charges(point_charges, unit))

    def __post_init__(self) -> None:
        if self.solvent and self.point_charges:
            raise InputError(
                "A solvent cannot be combined with point charges: the continuum would fill the space that they are "
                "in, and not screen them. Give --solvent or --point-charges."
            )

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with only what is added. So it is empty for a molecule in a vacuum."""
        fields = {"x2c": self.x2c, "solvent": self.solvent, "point_charges": [list(row) for row in self.point_charges]}
        return {name: value for name, value in fields.items() if value}

    def check(self, mol: gto.Mole) -> list[Remark]:
        """Refuse a molecule that this does not suit, with no SCF. Gives what the user should know."""
        remarks: list[Remark] = []
        if self.x2c and mol.has_ecp():
            raise InputError(
                "X2C needs every electron, but this basis has a core potential, which already holds the core's "
                "relativity. Leave out --x2c, or give every element an all-electron basis such as x2c-tzvpall."
            )
        if self.solvent:
            remarks += _solvents().solvent_remarks(mol, self.solvent)
        if self.point_charges:
            remarks += self._check_distances(mol)
        return remarks

    def applied_to(self, mf: scf.hf.SCF) -> scf.hf.SCF:
        """A mean field that has not been run, with this Hamiltonian."""
        if self.x2c:
            mf = mf.sfx2c1e()  # first, since it replaces the one-electron Hamiltonian
        if self.point_charges:
            table = np.array(self.point_charges)
            mf = importlib.import_module("pyscf.qmmm").mm_charge(mf, table[:, :3], table[:, 3], unit="angstrom")
        if self.solvent:
            mf = _solvents().solvated(mf, self.solvent)
        if self.field:
            with mf.mol.with_common_origin((0, 0, 0)):  # as for the nuclei's dipole, whatever origin a user has set
                positions = mf.mol.intor_symmetric("int1e_r", comp=3)
            core = mf.get_hcore() + np.tensordot(self.field, positions, 1)
            mf.get_hcore = lambda *_: core
        return mf

    def memory(self, mol: gto.Mole) -> int:
        """The bytes that this adds to an SCF."""
        total = 0
        if self.x2c:  # four-component matrices over the primitive functions
            total += 8 * 40 * int(mol.decontract_basis()[0].nao) ** 2
        if self.solvent:
            total += _solvents().solvent_bytes(mol)
        return total

    def _check_distances(self, mol: gto.Mole) -> list[Remark]:
        positions = np.array(self.point_charges)[:, :3]
        nearest = (
            (np.linalg.norm(positions - position, axis=1).min(), atom)
            for atom, position in enumerate(mol.atom_coords("angstrom"))
            if mol.atom_charge(atom)
        )
        distance, atom = min(nearest)
        fact = f"A point charge is {distance:.2f} Angstrom from atom {atom} ({mol.atom_pure_symbol(atom)})"
        remedy = "Leave the molecule's own atoms out of the point charges, and check their unit."
        if distance < ON_A_NUCLEUS:
            raise InputError(f"{fact}, on top of its nucleus. {remedy}")
        if distance < INSIDE_AN_ATOM:
            return [Doubt(f"{fact}, inside its electron cloud.", (Remedy(remedy),))]
        return []


def _solvents() -> ModuleType:
    """Imported only when needed, since PySCF's solvent models bring all of its DFT with them."""
    return importlib.import_module("mpccgen.chem.scf.solvent")

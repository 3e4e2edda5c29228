"""A job whose SCF is a user's mean field, or its like at another geometry."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.input.geometry import Geometry, has_turned
from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.chem.scf.given import check_movable, solve_like
from mpccgen.chem.scf.meanfield import MeanField
from mpccgen.chem.spin import reference_of
from mpccgen.jobs.job import Job
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.embedding.fragment import counts_of, rule_of
from mpccgen.methods.reference import Reference
from mpccgen.settings import Group, options_of


@dataclass(frozen=True, kw_only=True)
class OwnJob(Job):
    field: MeanField  # the user's, as it was examined
    fragment: Fragment | None = None  # the user's, which holds only at that geometry
    prepared: Embedding | None = None  # on that field, so that its orbitals are chosen once
    elsewhere: gto.Mole | None = None
    is_turned: bool = False  # so that the user's density is no guess there
    keeps_calculation: bool = True

    @property
    def mol(self) -> gto.Mole:  # type: ignore[override]
        return self.field.mf.mol if self.elsewhere is None else self.elsewhere

    @property
    def reference(self) -> str:
        return reference_of(self.field.mf)

    def at(self, mol: gto.Mole) -> Self:
        there = geometry_of(mol)
        return replace(
            self, geometry=there, elsewhere=mol, is_turned=has_turned(self.geometry.coordinates, there.coordinates)
        )

    def moved(self, coordinates: np.ndarray) -> Self:
        if np.array_equal(coordinates, self.geometry.coordinates):
            return self
        return self.at(self.mol.copy().set(verbose=0).set_geom_(coordinates, unit="angstrom", symmetry=False))

    def solve_scf(self, guesses: Iterable[np.ndarray | None] = (None,), stability: str = "") -> list[MeanField]:
        if self.elsewhere is None and not self.hamiltonian.field:
            return [self.field]
        densities = [guess for guess in guesses if guess is not None] or None
        how = self._scf_options([None] if self.is_turned else densities, stability)
        return solve_like(self.field.mf, self.elsewhere, field=self.hamiltonian.field, **how)

    def reference_on(self, mf: scf.hf.SCF) -> Reference:
        return self.prepared.reference if self.prepared and mf is self.prepared.mf else super().reference_on(mf)

    def calculation(self, reference: Reference) -> Embedding:
        if not (self.prepared and reference is self.prepared.reference):
            return Embedding(
                reference, self.method, self.settings, self.limit, fragment=self.fragment, counts=self.counts
            )
        calculation, names = copy(self.prepared), options_of(Group.LOW_LEVEL, Group.SOLVER)
        calculation.settings = calculation.settings.replace(**{name: getattr(self.settings, name) for name in names})
        calculation.limit = self.limit
        return calculation

    def holding(self, calculation: Embedding) -> Self:
        check_movable(calculation.mf)
        if not self.fragment:
            return super().holding(calculation)
        settings, _ = rule_of(calculation.mf, calculation.fragment, self.settings)
        held = calculation.counts.fragment and counts_of(calculation.fragment, settings)
        return replace(self, settings=settings, fragment=None, counts=calculation.counts._replace(fragment=held))


def geometry_of(mol: gto.Mole) -> Geometry:
    return Geometry(tuple(mol.elements), mol.atom_coords("angstrom").reshape(-1, 3))

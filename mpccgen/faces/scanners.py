"""Gradients and scanners of an `MPCC` object, in the shapes that PySCF's optimisers and dynamics expect."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.grad.rhf import GradientsBase

from mpccgen.chem.scf.given import check_movable, molecule_at
from mpccgen.chem.scf.meanfield import MeanField
from mpccgen.jobs.compute import energies_near
from mpccgen.jobs.derivatives import derivatives_of
from mpccgen.jobs.progress import Store
from mpccgen.jobs.surface import Surface

from .own_job import geometry_of


class Scanner(lib.SinglePointScanner):
    """Mixed into a calculation. Called with a molecule or a geometry, it moves there, and gives its energy."""

    __name_mixin__ = "_Scanner"

    def __call__(self: Any, where: Any) -> float:
        job = self._as_set_now()
        self._solve(job.at(molecule_at(job.mol, where)), self._surface)
        scf, self._orbitals = self._result.total.scf, self.mf.mo_coeff
        self._job = replace(
            job, geometry=geometry_of(self.mol), field=MeanField(self.mf, scf.stable, scf.remarks), prepared=None
        )
        return self.e_tot


def scanner_of(cc: Any) -> Any:
    """What depends on the molecule is done now, since an optimiser may move that in place."""
    if isinstance(cc, Scanner):
        return cc
    check_movable(cc.mf)
    job, scanner = cc._as_set_now(), lib.set_class(copy(cc), (Scanner, type(cc)))
    if job.fragment:
        with cc._calculation.reference:
            scanner._job = job.holding(cc._calculation)
    scanner._surface = copy(cc._surface) if cc.converged else Surface(job)
    scanner._surface.store = Store(list(scanner._surface.store.progress))
    return scanner


class Gradients(GradientsBase):
    """`kernel()` gives `de`, in Eh/Bohr, with a row for each atom. `analytic` is false after finite differences."""

    _keys = {"analytic"}  # noqa: RUF012

    def __init__(self, method: Any) -> None:
        super().__init__(method)
        self.analytic: bool | None = None
        self.atmlst: Sequence[int] | None = None

    def kernel(self, atmlst: Sequence[int] | None = None) -> np.ndarray:
        self.atmlst = self.atmlst if atmlst is None else atmlst
        self.mol = self.base.mf.mol
        atoms, cc = np.arange(self.mol.natm)[slice(None) if self.atmlst is None else list(self.atmlst)], self.base
        with (calculation := cc._converged()).reference:
            job, energies = (
                replace(cc._result.job, derivatives=("gradient",)),
                energies_near(cc._surface.store.progress[0]),
            )
            found = derivatives_of(job, calculation, energies, atoms.tolist())
        self.de, self.analytic = found.arrays["gradient"][atoms], found.analytic
        cc._tell(found.remarks)
        self._finalize()
        return self.de

    grad = kernel

    def as_scanner(self) -> "GradientScanner":
        return self if isinstance(self, GradientScanner) else GradientScanner(self)


class GradientScanner(lib.GradScanner, Gradients):
    """Called with a molecule or a geometry, it gives the energy and the gradient there."""

    def __call__(self, where: Any, **keywords: Any) -> tuple[float, np.ndarray]:
        return self.base(where), self.kernel(**keywords)

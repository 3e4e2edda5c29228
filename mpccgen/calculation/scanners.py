"""Gradients and scanners of an `MPCC` object, in the shapes that PySCF's optimisers and dynamics expect."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.grad.rhf import GradientsBase

from mpccgen.errors import Missed, NoAnalyticGradient

from .differences import Differences, unit_steps


class Scanner(lib.SinglePointScanner):
    """Mixed into a calculation. Called with a molecule or a geometry, it moves there, and gives its energy."""

    __name_mixin__ = "_Scanner"

    def __call__(self: Any, where: Any) -> float:
        vars(self).update(vars(self.moved_to(where).run()))
        return self.e_tot


def scanner_of(cc: Any) -> Any:
    if isinstance(cc, Scanner):
        return cc
    cc._calculation.check_movable()
    return lib.set_class(copy(cc), (Scanner, type(cc)))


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
        atoms = np.arange(self.mol.natm) if self.atmlst is None else np.asarray(self.atmlst, int)
        try:
            self.de, self.analytic = self.base.response().gradient[atoms], True
        except NoAnalyticGradient as error:
            self.de, self.analytic = self._by_differences(atoms, error.reason), False
        self._finalize()
        return self.de

    grad = kernel

    def as_scanner(self) -> "GradientScanner":
        return self if isinstance(self, GradientScanner) else GradientScanner(self)

    def _by_differences(self, atoms: np.ndarray, reason: str) -> np.ndarray:
        cc, mol = copy(scanner_of(self.base)), self.mol.copy().set(verbose=0)
        differences = Differences(self.base.conv_tol)
        cc.conv_tol, cc.precision, cc.verbose = differences.tolerance, "double", min(cc.verbose, lib.logger.WARN)
        self.base.add_remarks([differences.notice(reason, 3 * len(atoms)), *cc._calculation.check_movable()])

        def energy(displacement: np.ndarray) -> float:
            where = mol.set_geom_(mol.atom_coords() + displacement, unit="bohr", symmetry=False, inplace=False)
            if not (moved := cc.moved_to(where).run()).converged:
                raise Missed(f"An energy for the finite differences did not converge. {' '.join(moved.warnings)}")
            return moved.e_tot

        steps = unit_steps(mol.natm).reshape(mol.natm, 3, mol.natm, 3)[atoms]
        return differences.slopes(energy, np.concatenate(steps)).reshape(-1, 3)


class GradientScanner(lib.GradScanner, Gradients):
    """Called with a molecule or a geometry, it gives the energy and the gradient there."""

    def __call__(self, where: Any, **keywords: Any) -> tuple[float, np.ndarray]:
        return self.base(where), self.kernel(**keywords)

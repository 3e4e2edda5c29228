"""Micro-iterations: the fragment's CCSD in the screened interaction."""

import numpy as np

from mpccgen.kernels.roles import Role

from . import Arrays
from .diis import DIIS, norm
from .fock import Fock, FockInverse, folded
from .screened import F_OO, F_VV, excitations

REDUCTION = 0.03  # of the residual; the environment's answer to the step leaves more than this anyway


class Micro:
    """Turns the residuals into those for which a plain step lands on the solution of the fragment's equations."""

    def __init__(self, fock: Fock, cycles: int, space: tuple[int, int], *, follows_driver: bool) -> None:
        """`space` counts the fragment's orbitals, or for a method without an environment the leading ones.

        `follows_driver`: the doubles move with the singles by themselves, as a factorized T2 does.
        """
        self.fock, self.cycles, self.space, self.follows_driver = fock, cycles, space, follows_driver
        (eo, _), (ev, _), (I, A) = fock.whole.occupied, fock.whole.virtual, space
        # A step moves the environment's amplitudes too, which softens the fragment's denominators.
        reach = 3 * (ev[0] - eo[-1])
        self.F_II, self.F_AA = folded(fock.F_oo, I, eo[-1] + reach), folded(fock.F_vv, A, ev[0] - reach)
        self.softening = {F_OO.argument: self.F_II - fock.F_oo[:I, :I], F_VV.argument: self.F_AA - fock.F_vv[:A, :A]}
        self.inverse = FockInverse(fock.kernels, self.F_II, self.F_AA)

    def __call__(self, W: Arrays, r1: np.ndarray, r2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        I, A = self.space
        seen = self._fock(self.fock.whole.singles(r1)[:I, :A])  # the singles residual as it acts on the fragment
        model = W | {name: W[name] + change for name, change in self.softening.items()}
        change = self._solved(model, seen, r2[:I, :I, :A, :A])

        r1, r2 = r1.copy(), r2.copy()
        r1[:I, :A] -= self._fock(change["d1"]) + seen
        if not self.follows_driver:
            change["d1"] = np.zeros_like(change["d1"])
        softened = W | {F_OO.argument: self.F_II, F_VV.argument: self.F_AA}
        r2[:I, :I, :A, :A] = -self.fock.kernels(Role.LOW_LEVEL_CHANGE, **softened, **change)["dX"]
        return r1, r2

    def _solved(self, W: Arrays, r1: np.ndarray, r2: np.ndarray) -> Arrays:
        """The change d1, d2 of the fragment's amplitudes that takes away most of these residuals."""
        hamiltonian, enough, diis = W | excitations(r1, r2), REDUCTION * norm(r1, r2), DIIS()
        change = diis({"d1": np.zeros_like(r1), "d2": np.zeros_like(r2)}, self._step(r1, r2))
        for _ in range(self.cycles):
            left = self.fock.kernels(Role.MICRO_RESIDUAL, **hamiltonian, **change)
            change = diis(change, self._step(left["r1"], left["r2"]))
            if norm(*left.values()) < 3 * enough:  # the step just taken gains the rest
                break
        return change

    def _step(self, r1: np.ndarray, r2: np.ndarray) -> Arrays:
        return {"d1": -self.inverse.singles(r1), "d2": -self.inverse.doubles(r2)}

    def _fock(self, d1: np.ndarray) -> np.ndarray:
        return d1 @ self.F_AA - self.F_II @ d1

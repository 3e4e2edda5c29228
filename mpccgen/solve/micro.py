"""Micro-iterations: the fragment's CCSD in the screened interaction, to first order in the step."""

import numpy as np

from mpccgen.spin import Spun, blockwise, corner, zeros_like

from . import Arrays
from .diis import DIIS, norm
from .fock import Fock, FockInverse, folded
from .kernels.keys import Role
from .screened import F_OO, F_VV, excitations

REDUCTION = 0.03  # of the residual; the environment's answer to the step leaves more than this anyway
REACH = 6  # gaps beyond the frontier orbitals, where the environment is folded in. A guess, tried on polyacetylenes
FAR = 1e6  # Eh: where the levels of a spin lie that has none


class Micro:
    """Turns the residuals into those for which a plain step lands on the solution of the fragment's equations."""

    def __init__(self, fock: Fock, cycles: int, space: tuple[Spun, Spun], *, follows_driver: bool) -> None:
        """`space` counts the fragment's orbitals, or for a method without an environment the leading ones.

        `follows_driver`: the doubles move with the singles by themselves, as a factorized T2 does.
        """
        self.fock, self.cycles, self.space, self.follows_driver = fock, cycles, space, follows_driver
        (eo, ev), (I, A) = fock.whole.energies, space
        reach = blockwise(_reach, eo, ev)
        self.F_II = blockwise(lambda F, n, e, x: folded(F, n, e.max(initial=-FAR) + x), fock.F_oo, I, eo, reach)
        self.F_AA = blockwise(lambda F, n, e, x: folded(F, n, e.min(initial=FAR) - x), fock.F_vv, A, ev, reach)
        self.softening = {
            F_OO.argument: self.F_II - corner(fock.F_oo, I, I),
            F_VV.argument: self.F_AA - corner(fock.F_vv, A, A),
        }
        self.inverse = FockInverse(fock.kernels, self.F_II, self.F_AA)

    def __call__(self, W: Arrays, r1: Spun, r2: Spun) -> tuple[Spun, Spun]:
        I, A = self.space
        seen = self._fock(corner(self.fock.whole.singles(r1), I, A))  # the singles residual as it acts on the fragment
        model = W | {name: W[name] + change for name, change in self.softening.items()}
        change = self._solved(model, seen, corner(r2, I, A))

        r1, r2 = r1.copy(), r2.copy()
        blockwise(np.copyto, corner(r1, I, A), corner(r1, I, A) - (self._fock(change["d1"]) + seen))
        if not self.follows_driver:
            change["d1"] = zeros_like(change["d1"])
        softened = W | {F_OO.argument: self.F_II, F_VV.argument: self.F_AA}
        blockwise(np.copyto, corner(r2, I, A), -self.fock.kernels(Role.LOW_LEVEL_CHANGE, **softened, **change)["dX"])
        return r1, r2

    def _solved(self, W: Arrays, r1: Spun, r2: Spun) -> Arrays:
        """The change d1, d2 of the fragment's amplitudes that takes away most of these residuals."""
        hamiltonian, enough, diis = W | excitations(r1, r2), REDUCTION * norm(r1, r2), DIIS()
        change = diis({"d1": zeros_like(r1), "d2": zeros_like(r2)}, self._step(r1, r2))
        for _ in range(self.cycles):
            left = self.fock.kernels(Role.MICRO_LINEAR, **hamiltonian, **change)
            change = diis(change, self._step(left["r1F"], left["r2F"]))
            if norm(*left.values()) < 3 * enough:  # the step just taken gains the rest
                break
        return change

    def _step(self, r1: Spun, r2: Spun) -> Arrays:
        return {"d1": -self.inverse.singles(r1), "d2": -self.inverse.doubles(r2)}

    def _fock(self, d1: Spun) -> Spun:
        return d1 @ self.F_AA - self.F_II @ d1


def _reach(occupied: np.ndarray, virtual: np.ndarray) -> float:
    """A step moves the environment's amplitudes too, which softens the fragment's denominators."""
    return REACH * (virtual.min(initial=FAR) - occupied.max(initial=-FAR))

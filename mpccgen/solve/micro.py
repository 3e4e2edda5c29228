"""The screened interaction (f, w), and micro-iterations: the fragment's CCSD in it, to first order in the step."""

import numpy as np

from mpccgen.spin import Spun, blockwise, corner, zeros_like

from . import Arrays, Kernels
from .diis import DIIS, norm
from .fock import Fock
from .kernels.keys import Role

SCREENED = (  # the blocks but for the residuals, each named for its sizes
    *("f_II", "f_IA", "f_AA"),
    *("w_IIII", "w_IIIA", "w_IIAA", "w_IAII", "w_IAIA", "w_IAAI", "w_IAAA", "w_AAIA", "w_AAAA"),
)
REDUCTION = 0.03  # of the residual; the environment's answer to the step leaves more than this anyway
REACH = 6  # gaps beyond the frontier orbitals, where the environment is folded in. A guess, tried on polyacetylenes
FAR = 1e6  # Eh: where the levels of a spin lie that has none


class Micro:
    """Turns the residuals into those for which a plain step lands on the solution of the fragment's equations."""

    def __init__(self, kernels: Kernels, fock: Fock, I: Spun, A: Spun) -> None:
        """I and A count the fragment's orbitals, or for a method without an environment the leading ones."""
        self.kernels, self.fock, self.space = kernels, fock, (I, A)
        # A step moves the environment's amplitudes too, which softens the fragment's denominators.
        homo = blockwise(lambda energies: energies.max(initial=-FAR), fock.energies[0])
        lumo = blockwise(lambda energies: energies.min(initial=FAR), fock.energies[1])
        reach = REACH * (lumo - homo)
        self.soft = Fock(blockwise(_folded, fock.F_oo, I, homo + reach), blockwise(_folded, fock.F_vv, A, lumo - reach))

    def __call__(self, W: Arrays, r1: Spun, r2: Spun, cycles: int, *, follows_driver: bool) -> tuple[Spun, Spun]:
        """`follows_driver`: the doubles move with the singles by themselves, as a factorized T2 does."""
        (I, A), soft = self.space, {"f_II": self.soft.F_oo, "f_AA": self.soft.F_vv}
        bare = {"f_II": corner(self.fock.F_oo, I, I), "f_AA": corner(self.fock.F_vv, A, A)}
        seen = -self._fock(corner(self.fock.step(r1), I, A))  # the singles residual as it acts on the fragment
        model = W | {name: W[name] + soft[name] - bare[name] for name in soft}
        change = self._solved(model, seen, corner(r2, I, A), cycles)

        r1, r2 = r1.copy(), r2.copy()
        blockwise(np.copyto, corner(r1, I, A), corner(r1, I, A) - (self._fock(change["d1"]) + seen))
        if not follows_driver:
            change["d1"] = zeros_like(change["d1"])
        blockwise(np.copyto, corner(r2, I, A), -self.kernels(Role.LOW_LEVEL_CHANGE, **W | soft, **change)["dX"])
        return r1, r2

    def _solved(self, W: Arrays, r1: Spun, r2: Spun, cycles: int) -> Arrays:
        """The change d1, d2 of the fragment's amplitudes that takes away most of these residuals."""
        hamiltonian, enough, diis, step = W | excitations(r1, r2), REDUCTION * norm(r1, r2), DIIS(), self.soft.step
        change = diis({"d1": zeros_like(r1), "d2": zeros_like(r2)}, {"d1": step(r1), "d2": step(r2)})
        for _ in range(cycles):
            left = self.kernels(Role.MICRO_LINEAR, **hamiltonian, **change)
            change = diis(change, {"d1": step(left["r1F"]), "d2": step(left["r2F"])})
            if norm(*left.values()) < 3 * enough:  # the step just taken gains the rest
                break
        return change

    def _fock(self, d1: Spun) -> Spun:
        return d1 @ self.soft.F_vv - self.soft.F_oo @ d1


def excitations(r1: Spun, r2: Spun) -> Arrays:
    """The two blocks that complete the screened interaction to the fragment's Hamiltonian."""
    return {"f_AI": blockwise(np.transpose, r1), "w_AAII": blockwise(lambda block: block.transpose(2, 3, 0, 1), r2)}


def unscreened(kernels: Kernels, W: Arrays, r1: Spun, r2: Spun, t1: Spun, t2: Spun) -> Arrays:
    """The Hamiltonian for the fragment's amplitudes (t1, t2) themselves, from that for a change of them."""
    zero = excitations(zeros_like(r1), zeros_like(r2))
    for d1, d2 in ((0 * t1, -t2), (-t1, 0 * t2)):  # the doubles go first, and their terms of rank 6 with them
        results = kernels(Role.RESCREEN, **W, **zero, d1=d1, d2=d2)
        W = {name: results[name.replace("_", "s_")] for name in SCREENED}
    own = kernels(Role.MICRO_RESIDUAL, **W, **zero, d1=t1, d2=t2)
    return W | excitations(r1 - own["r1"], r2 - own["r2"])


def _folded(F: np.ndarray, size: int, energy: float) -> np.ndarray:
    """The fragment block of a Fock matrix with its environment folded in at an energy: the Schur complement."""
    coupling, environment = F[:size, size:], F[size:, size:]
    return F[:size, :size] - coupling @ np.linalg.solve(environment - energy * np.eye(len(environment)), coupling.T)

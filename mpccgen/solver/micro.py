"""Micro-iterations: the fragment's CCSD in the screened interaction."""

import numpy as np

from . import Arrays, Kernels
from .diis import DIIS, norm
from .fock import FockInverse, folded
from .levels import Dense, Level

REDUCTION = 0.03  # of the residual; the environment's answer to the step leaves more than this anyway


def blocks_of(results: Arrays) -> Arrays:
    return {name: array for name, array in results.items() if name.startswith(("f_", "w_"))}


def with_residuals(W: Arrays, r1: np.ndarray, r2: np.ndarray) -> Arrays:
    """The fragment's whole Hamiltonian: its excitation blocks are the residuals."""
    return W | {"f_AI": r1.T, "w_AAII": r2.transpose(2, 3, 0, 1)}


class Micro:
    """Turns the residuals into those for which a plain step lands on the solution of the fragment's equations."""

    def __init__(self, level: Level, cycles: int, space: tuple[int, int]) -> None:
        """`space` counts the fragment's orbitals, or for a method without an environment the leading ones."""
        self.level, self.cycles, self.space = level, cycles, space
        (eo, _), (ev, _), (I, A) = level.whole.occupied, level.whole.virtual, space
        # A step moves the environment's amplitudes too, which softens the fragment's denominators.
        reach = 3 * (ev[0] - eo[-1])
        self.F = {"f_II": folded(level.F_oo, I, eo[-1] + reach), "f_AA": folded(level.F_vv, A, ev[0] - reach)}
        self.softening = {"f_II": self.F["f_II"] - level.F_oo[:I, :I], "f_AA": self.F["f_AA"] - level.F_vv[:A, :A]}
        self.inverse = FockInverse(level.kernels, self.F["f_II"], self.F["f_AA"])

    def __call__(self, W: Arrays, r1: np.ndarray, r2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernels, (I, A) = self.level.kernels, self.space

        def fock(d1: np.ndarray) -> np.ndarray:
            return d1 @ self.F["f_AA"] - self.F["f_II"] @ d1

        seen = fock(self.level.whole.singles(r1)[:I, :A])  # the singles residual as it acts on the fragment
        model = W | {name: W[name] + change for name, change in self.softening.items()}
        d1, d2 = solve_fragment(kernels, with_residuals(model, seen, r2[:I, :I, :A, :A]), self.inverse, self.cycles)
        r1, r2 = r1.copy(), r2.copy()
        r1[:I, :A] -= fock(d1) + seen
        followed = d1 * (not isinstance(self.level, Dense))  # a factorized T2 follows the driver by itself
        r2[:I, :I, :A, :A] = -kernels("low_level_change", **W | self.F, d1=followed, d2=d2)["dX"]
        return r1, r2


def solve_fragment(kernels: Kernels, W: Arrays, inverse: FockInverse, cycles: int) -> list[np.ndarray]:
    r1, r2 = W["f_AI"].T, W["w_AAII"].transpose(2, 3, 0, 1)
    enough, diis = REDUCTION * norm(r1, r2), DIIS()
    amplitudes = diis([np.zeros_like(r1), np.zeros_like(r2)], [-inverse.singles(r1), -inverse.doubles(r2)])
    for _ in range(cycles):
        r1, r2 = kernels("micro_residual", **W, d1=amplitudes[0], d2=amplitudes[1]).values()
        amplitudes = diis(amplitudes, [-inverse.singles(r1), -inverse.doubles(r2)])
        if norm(r1, r2) < 3 * enough:  # the step just taken gains the rest
            break
    return amplitudes


def unscreened(kernels: Kernels, W: Arrays, r1: np.ndarray, r2: np.ndarray, t1: np.ndarray, t2: np.ndarray) -> Arrays:
    """The Hamiltonian for the fragment's amplitudes (t1, t2) themselves, from the one for a change in them."""
    zero = with_residuals({}, np.zeros_like(r1), np.zeros_like(r2))
    blocks = W
    for d1, d2 in ((0 * t1, -t2), (-t1, 0 * t2)):  # the doubles go first, and their terms of rank 6 with them
        results = kernels("rescreen", **blocks | zero, d1=d1, d2=d2)
        blocks = {name[0] + name[2:]: block for name, block in results.items()}
    own1, own2 = kernels("micro_residual", **blocks | zero, d1=t1, d2=t2).values()
    return with_residuals(blocks, r1 - own1, r2 - own2)

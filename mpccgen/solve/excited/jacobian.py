"""The Jacobian as an operator on stacks of vectors, and a model of it that guesses and preconditions."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ..equations import bound
from ..kernels.modules import call, taken_by
from ..solution import Solution
from .plan import StatesPlan
from .vectors import Pairs

NEAREST = 0.1  # Eh; the least denominator, which keeps the preconditioner positive, so that every step leads down
PROBED = 8  # a probe's weights halve over so many of the model's states


@contextmanager
def operands(solution: Solution, plan: StatesPlan) -> Iterator[dict[str, Any]]:
    """What the kernels read: the blocks of F and J, the amplitudes, the method's parameters and the executor."""
    with bound(plan, solution.problem) as kernels:
        yield kernels.constants | {"t1": solution.t1, "t2": solution.t2_fragment.astype(plan.dtype, copy=False)}


class Jacobian:
    def __init__(self, plan: StatesPlan, constants: dict[str, Any]) -> None:
        self.plan, self.layout, self.constants = plan, plan.layout, constants
        self.ladder = _PairIntegrals(plan, constants).matrices if plan.has_ladder else {}
        self._prepared: tuple[bool, dict[str, Any]] | None = None

    def __call__(self, vectors: np.ndarray, out: np.ndarray, *, transposed: bool = False) -> None:
        """Only one side's blocks are kept at a time."""
        module = self.plan.module("transposed" if transposed else self.plan.kind.name)
        if not self._prepared or self._prepared[0] != transposed:
            self._prepared = None
            self._prepared = transposed, module.prepare(**taken_by(module, "prepare", self.constants))
        given, results = (("y1_bar", "y2_bar"), ("x1_bar", "x2_bar")) if transposed else (("x1", "x2"), ("y1", "y2"))
        for vector, product in zip(vectors, out):
            arrays = dict(zip(given, self.layout.arrays(vector, dual=transposed)))
            found = call(module, **self.constants | self._prepared[1] | arrays)
            product[:] = self.layout.vector(*(found[name] for name in results), dual=transposed)
        for sector in self.layout.sectors if self.ladder else ():
            w, executor = self.ladder[sector.particles.sign], self.plan.executor
            found = call(
                self.plan.module("pair_ladder"), w=w.T if transposed else w, x=sector.of(vectors), executor=executor
            )
            sector.of(out)[...] += found["y"]

    def transposed(self, vectors: np.ndarray, out: np.ndarray) -> None:
        self(vectors, out, transposed=True)


class _PairIntegrals:
    """Takes the tiles of w[a,b,c,d] = (ac|bd), and keeps its two blocks between pairs of one parity."""

    def __init__(self, plan: StatesPlan, constants: dict[str, Any]) -> None:
        v = plan.sizes["v"]
        self.shape, self.pairs = (v,) * 4, [Pairs(v, sign) for sign in (1, -1)]
        self.matrices = {pairs.sign: np.empty((pairs.size,) * 2, plan.dtype) for pairs in self.pairs}
        call(plan.module("pair_integrals"), **constants, w_out=self)

    def __setitem__(self, cuts: tuple[slice, ...], tile: np.ndarray) -> None:
        first, second = (range(self.shape[0])[cut] for cut in cuts[:2])
        for pairs in self.pairs:
            for a, rows in zip(first, tile):
                if count := len(range(second.start, min(second.stop, a + (pairs.sign > 0)))):
                    start = a * (a + pairs.sign) // 2 + second.start
                    folded = pairs.folded(rows[:count].reshape(count, -1), 1)
                    # The row b, a would give the same again.
                    self.matrices[pairs.sign][start : start + count] = folded * (
                        2 * pairs.weights[start : start + count, None].astype(tile.dtype)
                    )


class Model:
    """Its states are the eigenvectors of the singles' block, as in CIS, and the doubles one by one."""

    def __init__(self, plan: StatesPlan, constants: dict[str, Any]) -> None:
        self.layout, self.dtype = plan.layout, plan.dtype
        found = call(plan.module(f"{plan.kind.name}_model"), **constants)
        F_oo, F_vv = constants["F_oo"], constants["F_vv"]
        if "singles" in found:
            block = found.pop("singles")
            for i, rows in enumerate(block):
                rows[:, i] += F_vv
            for a in range(len(F_vv)):
                block[:, a, :, a] -= F_oo
        else:
            block = F_vv if plan.kind.name == "ea" else -F_oo
        n = self.layout.n_singles
        values, self.singles = scipy.linalg.eigh(block.reshape(n, n).astype(self.dtype, copy=False), driver="evd")
        doubles = (_energies(sector[:2], F_oo.diagonal(), F_vv.diagonal(), **found) for sector in self.layout.sectors)
        self.energies = np.concatenate([values, *doubles], axis=None, dtype=self.dtype)

    def guesses(self, count: int) -> np.ndarray:
        """The lowest states."""
        vectors = np.zeros((count, self.layout.size), self.dtype)
        vectors[range(count), np.argsort(self.energies, kind="stable")[:count]] = 1
        return self._turned(vectors, self.singles.T)

    def probe(self, random: np.random.Generator) -> np.ndarray:
        """One vector with a share of every state, whatever its symmetry: most of the lowest singles and doubles."""
        shares = random.uniform(0.5, 1.5, self.layout.size) * random.choice([-1, 1], self.layout.size)
        return self._turned((shares / (self._ranks + PROBED))[None].astype(self.dtype), self.singles.T)

    def precondition(self, residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
        """In place."""
        for residual, value in zip(self._turned(residuals, self.singles), values.tolist()):
            residual /= np.maximum(self.energies - value, NEAREST)
        return self._turned(residuals, self.singles.T)

    @cached_property
    def _ranks(self) -> np.ndarray:
        parts = np.split(self.energies, [self.layout.n_singles])
        return np.concatenate([part.argsort(kind="stable").argsort() for part in parts], dtype=self.dtype)

    def _turned(self, vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        vectors[:, : len(matrix)] = vectors[:, : len(matrix)] @ matrix
        return vectors


def _energies(
    pairs: tuple[Pairs, ...],
    eo: np.ndarray,
    ev: np.ndarray,
    holes: np.ndarray,
    particles: np.ndarray,
    mixed: np.ndarray,
) -> np.ndarray:
    """Of one sector's doubles."""
    ij, ab = (own.members for own in pairs)
    rows = -sum(eo[i] for i in ij) + (holes[ij] if len(ij) == 2 else 0)
    columns = sum(ev[a] for a in ab) + (particles[ab] if len(ab) == 2 else 0)
    return np.add.outer(rows, columns) + sum(mixed[np.ix_(i, a)] for i in ij for a in ab)

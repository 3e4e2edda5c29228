"""Davidson's method for the lowest eigenvalues of a matrix that is nearly symmetric, with a search for missed ones.

It iterates Schur vectors, which stay real and orthonormal where eigenvalues coincide or are complex.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mpccgen.errors import Missed

log = logging.getLogger("mpccgen")

Operator = Callable[[np.ndarray, np.ndarray], None]  # writes the products of the first's rows to the second's

# A guard is done with once its residual is this share of its height above the last wanted root: a symmetric matrix's
# lower states then have at most that amplitude in it. benchmarks/excited.py tests that no root is missed.
CLEAR = 0.1
DEPENDENT = 1e-8  # the squared length under which the new part of a unit vector is dropped
COLUMNS = 1 << 15  # that are combined at a time, in place


class Preconditioner(Protocol):
    def guesses(self, count: int) -> np.ndarray: ...

    def probe(self, random: np.random.Generator) -> np.ndarray: ...

    def precondition(self, residuals: np.ndarray, values: np.ndarray) -> np.ndarray: ...


class Schur(NamedTuple):
    """A `vectors`' = `vectors`' `matrix`, which is triangular but for complex pairs. The `values` ascend."""

    values: np.ndarray
    vectors: np.ndarray
    matrix: np.ndarray


class Subspace:
    """Orthonormal rows, their products with an operator, and its matrix between them."""

    def __init__(self, operator: Operator, size: int, room: int, dtype: np.dtype) -> None:
        self.operator, self.room, self.matrix, self.products = operator, min(room, size), np.empty((0, 0)), 0
        self._rows, self._images = np.empty((2, self.room, size), dtype)

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: len(self)]

    def extend(self, vectors: np.ndarray) -> int:
        """By what is new in them, as far as there is room. They are overwritten."""
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        for _ in range(2):
            vectors -= (vectors @ self.rows.T) @ self.rows
            lengths, axes = np.linalg.eigh((vectors @ vectors.T).astype(float))
            kept = np.flatnonzero(lengths > DEPENDENT)[::-1][: self.room - len(self)]
            vectors = _combined(axes[:, kept] / np.sqrt(lengths[kept]), vectors)
        old, new = len(self), len(self) + len(vectors)
        if new > old:
            self._rows[old:new] = vectors
            del vectors
            self.operator(self._rows[old:new], self._images[old:new])
            self.matrix = np.pad(self.matrix, (0, new - old))
            self.matrix[:, old:] = self.rows @ self._images[old:new].T
            self.matrix[old:, :old] = self._rows[old:new] @ self._images[:old].T
            self.products += new - old
        return new - old

    def keep(self, columns: np.ndarray) -> None:
        """Only these orthonormal combinations."""
        for rows in (self._rows, self._images):
            _combined(columns, rows[: len(self)])
        self.matrix = columns.T @ self.matrix @ columns

    def residuals(self, columns: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The products of some combinations, less other combinations of the rows."""
        residuals = columns.T.astype(self._rows.dtype) @ self._images[: len(self)]
        residuals -= within.T.astype(self._rows.dtype) @ self.rows
        return residuals

    def schur(self, count: int) -> Schur:
        """Of the lowest Ritz values, with the vectors as columns over the rows. A complex pair stays whole."""
        values, vectors = np.linalg.eig(self.matrix)
        order = np.lexsort((values.imag, values.real))
        order = order[: count + (values[order[:count]][-1].imag < 0)]
        columns = np.linalg.qr(np.where(values.imag > 0, vectors.imag, vectors.real)[:, order])[0]
        return Schur(values[order], columns, columns.T @ self.matrix @ columns)


def _combined(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """columns' rows, written over the first rows."""
    weights = columns.T.astype(rows.dtype)
    for start in range(0, rows.shape[1], COLUMNS):
        rows[: len(weights), start : start + COLUMNS] = weights @ rows[:, start : start + COLUMNS]
    return rows[: len(weights)]


def followed(count: int) -> int:
    """The most vectors that are iterated at once: the roots, guards above them, a probe and a complex partner."""
    return count + max(2, count // 3) + 2


def lowest(space: Subspace, model: Preconditioner, count: int, tolerance: float, max_cycle: int) -> tuple[Schur, float]:
    """The lowest roots, with any that the last is a complex pair with; and the next, roughly. Raises Missed.

    Iterations never leave the symmetries of their guesses. So once the roots have converged, all else is forgotten, and
    a random vector goes down as far as it can beside them. That is repeated until it finds nothing below the last.
    """
    random, guarded = np.random.default_rng(0), min(followed(count) - 2, space.room)
    space.extend(model.guesses(guarded))
    found = _converged(space, model, count, guarded, tolerance, max_cycle)
    while True:  # each round but the last lowers a root, of which there are only so many
        before = found.values[:count].real
        space.keep(space.schur(guarded).vectors)
        if not space.extend(model.probe(random)):
            break
        log.info("  states: probing for missed ones")
        found = _converged(space, model, count, len(space), tolerance, max_cycle)
        if (before - found.values[:count].real).max() < tolerance / 10:  # about the error of a root
            break
    following, found = np.append(found.values.real, np.inf)[count], space.schur(count)
    return found._replace(vectors=found.vectors.T.astype(space.rows.dtype) @ space.rows), float(following)


def _converged(
    space: Subspace, model: Preconditioner, count: int, tracked: int, tolerance: float, max_cycle: int
) -> Schur:
    """The first `count` of the tracked vectors, with the others clear of them."""
    previous = np.empty((0, 0))
    for cycle in range(1, max_cycle + 1):
        found = space.schur(tracked)
        values, columns = found.values.real, found.vectors
        residuals = space.residuals(columns, columns @ found.matrix)
        norms = np.linalg.norm(residuals, axis=1)
        open_ = norms > np.maximum(tolerance, CLEAR * (values - values[count - 1]))
        log.info("  states: iteration %3d  residual %.1e  (%d to go)", cycle, norms[:count].max(), open_.sum())
        if not open_.any():
            return found
        previous = _with_room(space, columns, previous, open_)
        residuals = residuals[open_]
        if not space.extend(model.precondition(residuals, values[open_])):
            break
    raise Missed(
        f"The excited states have a residual of {norms[open_].max():.1e} after {cycle} iterations, where they need "
        f"{tolerance:.0e}. Raise --max-cycle, or --max-memory if that is short."
    )


def _with_room(space: Subspace, columns: np.ndarray, previous: np.ndarray, open_: np.ndarray) -> np.ndarray:
    """Makes room for a step. The last one's direction is kept, as in conjugate gradients. Gives the next `previous`."""
    if len(space) + open_.sum() > space.room and space.room < space.rows.shape[1]:
        earlier = np.pad(previous, ((0, len(space) - len(previous)), (0, 0)))
        kept, triangle = np.linalg.qr(np.hstack([columns, earlier]))
        kept *= np.where(triangle.diagonal() < 0, -1, 1)  # so that leading unit columns stay as they are
        space.keep(kept)
        columns = kept.T @ columns
    return columns[:, open_]


def solved(
    space: Subspace,
    model: Preconditioner,
    shifts: np.ndarray,
    held: np.ndarray,
    source: np.ndarray,
    tolerance: float,
    max_cycle: int,
) -> np.ndarray:
    """For each shift an x with (A - shift) x = 0, but for the last, where it is -`source`.

    The columns of `held` are the components of each x along the rows that the space has at first.
    """
    n, previous = len(space), np.empty((0, 0))
    for cycle in range(1, max_cycle + 1):
        sources = space.matrix[n:, :n] @ held
        sources[:, -1] += space.rows[n:] @ source
        block = space.matrix[n:, n:]
        free = [np.linalg.lstsq(block - shift * np.eye(len(block)), -s)[0] for shift, s in zip(shifts, sources.T)]
        columns = np.vstack([held, np.transpose(free)])
        residuals = space.residuals(columns, columns * shifts)
        residuals[-1] += source
        residuals -= (residuals @ space.rows[:n].T) @ space.rows[:n]
        norms = np.linalg.norm(residuals, axis=1)
        log.info("  left vectors: iteration %3d  residual %.1e", cycle, norms.max())
        if not (open_ := norms > tolerance).any():
            return columns.T.astype(source.dtype) @ space.rows
        first = np.eye(len(space), n)
        previous = _with_room(space, np.hstack([first, columns]), previous, np.r_[np.zeros(n, bool), open_])
        residuals = residuals[open_]
        if not space.extend(model.precondition(residuals, shifts[open_])):
            break
    raise Missed(
        f"The left vectors, which give the oscillator strengths, have a residual of {norms.max():.1e} after {cycle} "
        f"iterations, where they need {tolerance:.0e}. Raise --max-cycle."
    )

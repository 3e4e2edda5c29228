"""Whether a stationary determinant is a minimum, and the way down to one.

Nothing here depends on spin: a determinant gives its energy, slope, gaps and curvature, and can be rotated.
The Hessian is scaled on both sides by the inverse roots of the gaps. That keeps the signs of its eigenvalues, and
gathers them around 1, so that Lanczos's method needs few steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpccgen.chem.scf.determinant import Point
from mpccgen.errors import Missed

FLAT = 1e-4  # Eh. Turning a solution that breaks a cylindrical symmetry is free: its curvature is zero, plus noise
UNSEEN = 1e-3  # of a start vector's typical share of a frontier mode: how little a missed mode must have had
LANCZOS_STEPS = 150
STATIONARY = 1e-6  # the gradient at which a descent chooses its way, so that no tolerance changes where it ends

# These are guesses, which bear on the cost alone.
SMALLEST_SCALE = 0.1  # Eh; a smaller gap says little about the curvature
FRONTIER = 0.5  # Eh above the smallest gap, where downhill modes lie
MODES_TRIED = 3
SADDLE_POINTS = 10  # that a descent may leave before it gives up
NEWTON_STEPS = 100
LONGEST_STEP = 0.4  # scaled


class _Krylov(NamedTuple):
    """The scaled Hessian within a Krylov space: its Ritz values and vectors, and how it leads out of the space."""

    basis: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    start: np.ndarray  # the start vector's share of each Ritz vector
    leaks: np.ndarray  # each Ritz vector's residual, along the next Lanczos vector

    def unsolved(self, shift: float = 0.0) -> float:
        """The residual of the best solution here of (Hessian + shift) x = start."""
        return abs(float(self.leaks @ (self.start / (self.values + shift))))


def is_stable(point: Point) -> bool:
    """Whether no rotation has a curvature below -FLAT. Raises Missed if that cannot be decided.

    A negative Ritz value proves a saddle. While there is none, solving for a random vector cannot shrink that vector's
    share of any downhill mode, whatever its symmetry. So a tiny residual shows that there is no such mode.
    """
    if not point.gaps.size:
        return True
    for space in _lanczos(point, _random_start(point), FLAT):
        if space.values[0] <= 0:
            return False
        if space.unsolved() < UNSEEN:
            return True
    raise Missed(f"The test of the SCF's stability did not converge in {LANCZOS_STEPS} steps.")


def descend(point: Point, tolerance: float) -> Point | None:
    """A stable determinant below this one, with a gradient under `tolerance`; None if none is reached.

    A saddle is left both ways along each of its steepest modes, and the lowest end is kept. So the result does not hang
    on an eigenvector's sign, which changes with the molecule's orientation.
    """
    lowest = minimise(point, STATIONARY)
    for _ in range(SADDLE_POINTS):
        if lowest is None:
            break
        if is_stable(lowest):
            return minimise(lowest, tolerance)
        saddle = lowest
        starts = (_step_off(saddle, sign * mode) for mode in _downhill_modes(saddle) for sign in (1, -1))
        ends = (minimise(start, STATIONARY) for start in starts)
        lowest = min((end for end in ends if end is not None), key=lambda end: end.energy, default=None)
    return None


def slide(saddle: Point, tolerance: float) -> Point | None:
    """A stationary determinant below a saddle, by one way alone."""
    return minimise(_step_off(saddle, _downhill_modes(saddle)[0]), tolerance)


def _downhill_modes(saddle: Point) -> np.ndarray:
    """The steepest, one a row, of unit length. Even unconverged ones lead downhill."""
    for space in _lanczos(saddle, _random_start(saddle), FLAT):
        count = min(MODES_TRIED, int((space.values <= 0).sum()))
        if count and space.unsolved() < UNSEEN and abs(space.leaks[:count]).max() < UNSEEN:
            break
    modes = space.vectors[:, :count].T @ space.basis * _scale(saddle)
    return modes / np.linalg.norm(modes, axis=1, keepdims=True)


def _step_off(saddle: Point, mode: np.ndarray) -> Point:
    """Along a mode in growing steps, for as long as the energy falls."""
    best = saddle.rotated(0.01 * mode)
    for angle in (0.04, 0.15, 0.4, 0.8):
        trial = saddle.rotated(angle * mode)
        if trial.energy >= best.energy:
            break
        best = trial
    return best


def minimise(point: Point, tolerance: float) -> Point | None:
    """Newton's method in a trust region. It never goes uphill, but symmetry can hold it on a saddle."""
    radius = LONGEST_STEP
    for _ in range(NEWTON_STEPS):
        if point.gradient_norm < tolerance:
            return point
        step = _newton_step(point, radius)
        trial = point.rotated(step * _scale(point))
        ceiling = point.energy + 1e-11 + 1e-14 * abs(point.energy)  # with room for rounding
        for share in (0.2, 0.02):  # a straight step leaves a curved valley, and short ones lead back to its floor
            if trial.energy >= ceiling:
                trial = trial.rotated(_newton_step(trial, share * radius) * _scale(trial))
        if trial.energy < ceiling:
            point, radius = trial, min(2 * radius, LONGEST_STEP)
        else:
            radius = float(np.linalg.norm(step)) / 4
    return None


def _newton_step(point: Point, radius: float) -> np.ndarray:
    """Scaled, and no longer than `radius`."""
    downhill = -point.slope * _scale(point)
    size = float(np.linalg.norm(downhill))
    for space in _lanczos(point, downhill):
        shift = max(0.0, -space.values[0]) + size / 100  # never zero, since a mode may be flat
        while np.linalg.norm(space.start / (space.values + shift)) > radius:
            shift += max(size, space.values[0] + shift) / 4
        if space.unsolved(shift) < 0.01 * size:
            break
    return space.vectors @ (space.start / (space.values + shift)) @ space.basis


def _lanczos(point: Point, start: np.ndarray, shift: float = 0.0) -> Iterator[_Krylov]:
    """Ever larger Krylov spaces of the scaled (Hessian + shift). The one that exhausts it has no residuals."""
    scale, length = _scale(point), np.linalg.norm(start)
    basis = np.empty((min(LANCZOS_STEPS, start.size), start.size))
    diagonal: list[float] = []
    couplings: list[float] = []
    vector = start / length
    for step in range(len(basis)):
        basis[step] = vector
        known, rotation = basis[: step + 1], scale * vector
        image = scale * (point.curvature(rotation) + shift * rotation)
        diagonal.append(vector @ image)
        for _ in range(2):  # once is not enough where most of it cancels
            image -= (known @ image) @ known
        coupling = float(np.linalg.norm(image))
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(couplings, -1))  # it reads the lower triangle
        yield _Krylov(known, values, vectors, length * vectors[0], coupling * vectors[-1])
        couplings.append(coupling)
        vector = image / coupling


def _scale(point: Point) -> np.ndarray:
    return np.maximum(point.gaps, SMALLEST_SCALE) ** -0.5


def _random_start(point: Point) -> np.ndarray:
    """It has a share of every symmetry: of order 1 in each frontier rotation, and less in higher ones."""
    edge = max(point.gaps.min(), 0) + FRONTIER
    return np.random.default_rng(0).standard_normal(point.gaps.size) * (edge / np.maximum(point.gaps, edge)) ** 2

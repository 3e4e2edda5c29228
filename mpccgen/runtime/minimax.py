"""The best sums of exponentials for 1/x, by Remez's exchange.

The best sum of k terms is the one whose error has 2k + 1 equal peaks of alternating sign. Newton's method finds it only
from close by, so each sum starts from another: one on half the range, or with one term fewer.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

LEAST_RATIO = 4  # of the first sum's range
COARSE = 1e-3  # a sum with a smaller error can start one on twice its range
SAMPLES = 40  # of the range, for each term
LEVEL = 1.02  # the largest peak over the smallest, at which the exchange ends
LONGEST_STEP = 0.3  # in a point's logarithm
MOST_TERMS, MOST_EXCHANGES, MOST_STEPS = 64, 20, 30


@dataclass(frozen=True)
class Target:
    """1/x on [1, ratio]. The error that counts is absolute below the knee, and relative beyond it."""

    ratio: float
    knee: float

    def grid(self, count: int) -> np.ndarray:
        """Dense at both ends, as the error's peaks are."""
        return self.ratio ** ((1 - np.cos(np.linspace(0, np.pi, count))) / 2)

    def emphasis(self, x: np.ndarray) -> np.ndarray:
        return np.hypot(1, abs(x) / self.knee)

    def errors(self, x: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.emphasis(x) * (np.exp(-np.outer(x, points)) @ weights - 1 / x)


class Sum(NamedTuple):
    """sum(weights exp(-points x))."""

    points: np.ndarray
    weights: np.ndarray
    peaks: np.ndarray  # where its error has them
    error: float


def best_sums(target: Target) -> Iterator[Sum]:
    """With one term more each time, until rounding errors stop the exchange."""
    best, drift = _coarse(target), np.zeros(2)
    while best and len(best.points) <= MOST_TERMS:
        yield best
        guess = _one_more(np.log(best.points))
        # The last guess's own error, which changes slowly, corrects this one.
        best = _exchanged(target, guess + _resampled(drift, len(guess)), _two_more(best.peaks))
        if best:
            drift = np.log(best.points) - guess


def _coarse(target: Target) -> Sum | None:
    """A first sum on the whole range, grown from one of two terms on a short range."""
    reached = replace(target, ratio=LEAST_RATIO)
    best = _exchanged(reached, np.array([-1.2, 0.7]), reached.grid(5))
    while best and reached != target and len(best.points) <= MOST_TERMS:
        if best.error > COARSE:
            best = _exchanged(reached, _one_more(np.log(best.points)), _two_more(best.peaks))
            continue
        wider, peaks = replace(target, ratio=min(2 * reached.ratio, target.ratio)), best.peaks
        if peaks[-1] == reached.ratio:  # otherwise the sum is the best one on any wider range too
            peaks = peaks ** (np.log(wider.ratio) / np.log(reached.ratio))
        reached, best = wider, _exchanged(wider, np.log(best.points), peaks)
    return best if reached == target else None


def _resampled(values: np.ndarray, count: int) -> np.ndarray:
    return np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(values)), values)


def _two_more(peaks: np.ndarray) -> np.ndarray:
    """Peaks lie nearly as Chebyshev's do, so it is their angles that are interpolated."""
    angles = np.arccos(1 - 2 * np.log(peaks) / np.log(peaks[-1]))
    return peaks[-1] ** ((1 - np.cos(_resampled(angles, len(peaks) + 2))) / 2)


def _one_more(values: np.ndarray) -> np.ndarray:
    """Values at the middles of n equal cells, carried over to n + 1 cells."""
    n = len(values)
    places = (np.arange(n + 1) + 0.5) * n / (n + 1) - 0.5
    left = np.clip(places.astype(int), 0, n - 2)
    return values[left] + (places - left) * np.diff(values)[left]


def _exchanged(target: Target, logs: np.ndarray, peaks: np.ndarray) -> Sum | None:
    """The best sum, from guesses of its points' logarithms and of its peaks."""
    x = target.grid(SAMPLES * len(logs))
    for _ in range(MOST_EXCHANGES):
        logs, weights = _levelled(target, logs, peaks)
        errors = target.errors(x, np.exp(logs), weights)
        lobes = np.split(np.arange(len(x)), np.flatnonzero(np.diff(errors > 0)) + 1)
        if len(lobes) != len(peaks):
            return None
        tops = [lobe[abs(errors[lobe]).argmax()] for lobe in lobes]
        peaks, heights = x[tops], abs(errors[tops])
        if heights.max() < LEVEL * heights.min():
            return Sum(np.exp(logs), weights, peaks, heights.max())
    return None


def _levelled(target: Target, logs: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points' logarithms and the weights, with which the error has one height and alternates at the peaks.

    The weights and the height are linear, so Newton's method searches for the points only.
    """
    emphasis, signs = target.emphasis(peaks), (-1.0) ** np.arange(len(peaks))
    wanted = emphasis / peaks

    for _ in range(MOST_STEPS):
        exponents = np.outer(peaks, np.exp(logs))
        terms = emphasis[:, None] * np.exp(-exponents)
        columns = np.column_stack([terms, signs])
        q, r = np.linalg.qr(columns)
        coefficients = np.linalg.solve(r, q.T @ wanted)
        weights, height, misfit = coefficients[:-1], coefficients[-1], wanted - columns @ coefficients
        if np.linalg.norm(misfit) < 1e-3 * abs(height):
            break
        # No line search: the misfit's valley is so curved that a good step often raises it.
        step = np.linalg.solve(np.hstack([-exponents * terms * weights, columns]), misfit)[: len(logs)]
        logs = logs + step / max(1, abs(step).max() / LONGEST_STEP)
    return logs, weights

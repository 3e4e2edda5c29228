"""The operations that corrections call: ratios of a whole to the part of it that was kept. Each has its vjp."""

from collections.abc import Callable

import numpy as np

from .traced import on_any_arrays

LARGEST_FACTOR = 2
WIDTH = 0.05  # Eh: orbitals whose energies are much further apart have factors of their own. A guess
NOTHING = 1e-10  # Eh, of a pair energy

Pullback = Callable[..., np.ndarray]


def capped_ratio_vjp(whole: np.ndarray, part: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio = capped_ratio(whole, part)
    slope = np.divide(weight, part, out=np.zeros_like(whole), where=(whole != 0) & (ratio < LARGEST_FACTOR))
    return slope, -slope * ratio


@on_any_arrays(capped_ratio_vjp, n_results=1)
def capped_ratio(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """`whole / part`, at most 2; and 1 where the whole is zero."""
    ratio = np.divide(whole, part, out=np.full_like(whole, LARGEST_FACTOR), where=part != 0)
    return np.where(whole == 0, 1, np.where(ratio > 0, np.minimum(ratio, LARGEST_FACTOR), LARGEST_FACTOR))


def root_of_ratio_vjp(whole: np.ndarray, part: np.ndarray, energies: np.ndarray, *weights: np.ndarray) -> tuple:
    return _Ratio(whole, part, energies).pulled_back(*weights)


@on_any_arrays(root_of_ratio_vjp, n_results=2)
def root_of_ratio(whole: np.ndarray, part: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of `capped_ratio` for two matrices of pair energies over canonical orbitals, and its inverse.

    Canonical orbitals turn into each other ever faster as their energies meet. There the elements between them are
    kept, so that the result does not depend on how they are mixed. Between distant ones those elements fade out.
    """
    return _Ratio(whole, part, energies).roots


class _Ratio:
    def __init__(self, whole: np.ndarray, part: np.ndarray, energies: np.ndarray) -> None:
        self.gaps = np.subtract.outer(energies, energies).astype(float) / WIDTH
        self.window, floor = np.exp(-(self.gaps**2)), NOTHING * np.eye(len(energies))
        self.whole, self.part = (floor - self.window * (x + x.T) / 2 for x in (whole, part))
        self.unit, self.by_whole = _power(self.whole, -1 / 2, NOTHING / 2, np.inf)
        share = self.unit @ self.part @ self.unit
        both = [_power(share, power, 1 / LARGEST_FACTOR, LARGEST_FACTOR) for power in (-1 / 2, 1 / 2)]
        self.roots, self.by_share = zip(*both)

    def pulled_back(self, *weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        share = np.sum([pull(weight) for pull, weight in zip(self.by_share, weights)], axis=0)
        whole, part = self.by_whole(2 * share @ self.unit @ self.part), self.unit @ share @ self.unit
        energies = -4 / WIDTH * (self.gaps * (whole * self.whole + part * self.part)).sum(axis=1)
        return -self.window * whole, -self.window * part, energies


def _power(matrix: np.ndarray, power: float, least: float, most: float) -> tuple[np.ndarray, Pullback]:
    """Of a symmetric matrix whose eigenvalues are clipped first."""
    values, vectors = np.linalg.eigh(matrix)
    clipped = values.clip(least, most)
    powers, gaps = clipped**power, np.subtract.outer(values, values)
    slopes = np.tile((clipped == values) * power * powers / clipped, (len(values), 1))
    np.divide(np.subtract.outer(powers, powers), gaps, out=slopes, where=abs(gaps) > 1e-7 * clipped)

    def pulled_back(weight: np.ndarray) -> np.ndarray:
        return vectors @ (slopes * (vectors.T @ (weight + weight.T) @ vectors)) @ vectors.T / 2

    return (vectors * powers) @ vectors.T, pulled_back


OPERATIONS = {each.__name__: each for each in (capped_ratio, capped_ratio_vjp, root_of_ratio, root_of_ratio_vjp)}

"""The quadrature by which the triples feel the occupied Fock matrix beyond each orbital's mean energy."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .mp2 import MP2

TYPICAL = 4.0  # Hartree: the denominator around which the triples' energy lies
FLOOR = 1e-9  # of a decay: a product of three smaller ones is denormal in float32, and slow


class Points(NamedTuple):
    """1/D as a sum of w exp(-x D). A third of the weight goes to each slot."""

    x: np.ndarray
    w: np.ndarray
    level: float  # between the occupied and the virtual energies, so that no exponential grows

    @classmethod
    def of(cls, count: int, mp2: MP2) -> "Points":
        """Only a change of 1/D is wanted, so it is the slope -1/D^2 that is fitted, most closely where D is typical."""
        if not count:
            return cls(np.empty(0), np.empty(0), 0.0)
        D = np.geomspace(min(3 * mp2.gap, TYPICAL), 8 * TYPICAL, 100)[:, None]
        importance = 1 / np.cosh(2 * np.log(D[:, 0] / TYPICAL))

        def errors(logarithms: np.ndarray) -> np.ndarray:
            x, w = np.exp(logarithms).reshape(2, -1)
            return importance * ((D**2 * np.exp(-D * x)) @ (w * x) - 1)

        start = 2.5 ** (np.arange(count) - (count - 1) / 2) * 2 / TYPICAL
        x, w = np.exp(least_squares(errors, np.log([*start, *start])).x).reshape(2, -1)
        return cls(x, w, float(max(own.eps_o.max(initial=-np.inf) for own in mp2.canonical.values())))

    def decay(self, energies: np.ndarray) -> np.ndarray:
        values = np.cbrt(self.w)[:, None] * np.exp(-np.outer(self.x, energies))
        return np.where(values > FLOOR, values, 0)

    def mixings(self, F_oo: np.ndarray) -> list[np.ndarray]:
        energies, U = np.linalg.eigh(F_oo)
        return [U * np.exp(x * (energies - self.level)) @ U.T for x in self.x]

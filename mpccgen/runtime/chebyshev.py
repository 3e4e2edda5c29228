"""A matrix's exponential at many times, from one series of Chebyshev polynomials."""

import numpy as np

from mpccgen.errors import Missed

REACH = 8  # the most time * radius that the series is asked for; squaring does the rest
MOST_ORDERS = 80  # a symmetric matrix needs 30
NEGLIGIBLE = 1e-16
LARGEST_TERM = 1e4  # the sum is of order 1, so larger terms would cancel its digits


def exponentials(matrix: np.ndarray, spectrum: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(-s matrix) for each time s. The spectrum has positive real parts, and may be complex.

    The work grows only with the logarithm of the spectrum's width.
    """
    low = 0.9 * spectrum.real.min()
    radius = max(1.01 * (spectrum.real.max() - low) / 2, 4 * abs(spectrum.imag).max())
    squarings = np.ceil(np.log2(np.maximum(times * radius / REACH, 1))).astype(int)
    result = _series(matrix, low, radius, times / 2.0**squarings)
    for power, count in zip(result, squarings):
        for _ in range(count):
            power[:] = power @ power
            power[abs(power) < NEGLIGIBLE**1.25] = 0  # subnormal numbers would slow every later product
    return result


def _series(matrix: np.ndarray, low: float, radius: float, times: np.ndarray) -> np.ndarray:
    """It ends on the size of its actual terms: polynomials of a matrix that is not symmetric can exceed 1."""
    from scipy.special import ive

    orders = np.arange(MOST_ORDERS)[:, None]
    coefficients = np.where(orders, 2, 1) * (-1.0) ** orders * ive(orders, radius * times) * np.exp(-low * times)
    identity = np.eye(len(matrix))
    scaled = (matrix - (low + radius) * identity) / radius
    result = np.zeros((len(times), *matrix.shape), scaled.dtype)
    polynomial, following = identity, scaled
    for row in coefficients:
        terms = abs(row) * max(1, abs(polynomial).max(), abs(following).max())
        if terms.max() < NEGLIGIBLE:
            return result
        if not terms.max() < LARGEST_TERM:
            break
        for n in np.flatnonzero(terms >= NEGLIGIBLE):
            result[n] += row[n] * polynomial
        polynomial, following = following, 2 * scaled @ following - polynomial
    raise Missed(
        f"The propagators' Chebyshev series has a term of {terms.max():.0e}, since the dressed Fock matrix is far from "
        "symmetric. Use --low-level dense, which needs no propagators."
    )

"""When the energy is right to 1e-6 Eh, judged by the residuals. benchmarks/stopping.py fits and tests the rule."""

import numpy as np

from mpccgen.spin import Spun, blocks_of, outside

from .diis import norm

ACCURACY = 8e-7  # Eh, as `energy_error` has it
WEIGHTS = (0.2, 0.03, 33, 0.032, 850)  # of `error_terms`
MOST_AMPLITUDE = 0.6  # a larger one counts as this, or the rule would ask for a residual that rounding hides


def energy_error(
    r1: Spun, doubles: float, largest_amplitude: float, fragment: tuple[Spun, Spun], largest_single: float
) -> float:
    """A generous estimate of what the residuals leave in the corrected energy. `doubles` is the norm of theirs."""
    return float(np.dot(WEIGHTS, error_terms(r1, doubles, largest_amplitude, fragment, largest_single)))


def error_terms(
    r1: Spun, doubles: float, largest_amplitude: float, fragment: tuple[Spun, Spun], largest_single: float
) -> np.ndarray:
    """The correction takes the amplitudes for the multipliers, which they are less and less as they grow.

    It misses the environment's singles altogether, whose true multipliers are MP2's orbital response.
    """
    environment = outside(r1, *fragment)
    size, singles = np.sqrt(max(*map(len, blocks_of(r1)), 8) / 15), norm(r1)
    single, amplitude = min(largest_single, MOST_AMPLITUDE), min(largest_amplitude, MOST_AMPLITUDE)
    return size * np.array([norm(environment), singles, single**2 * singles, doubles, amplitude**6 * doubles])

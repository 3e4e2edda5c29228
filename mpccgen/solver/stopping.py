"""When the energy is right to 1e-6 Eh, judged by the residuals."""

import numpy as np

from .diis import norm

ACCURACY = 8e-7  # Eh, as `energy_error` has it


def energy_error(r1: np.ndarray, doubles: float, largest_amplitude: float, fragment: tuple[int, int]) -> float:
    """A generous estimate of what the residuals leave in the corrected energy; fitted to measured runs.

    The correction takes out most of the doubles' part, and the rest grows as a bond stretches. It misses the
    environment's singles, whose true multipliers are MP2's orbital response.
    """
    environment = r1.copy()
    environment[: fragment[0], : fragment[1]] = 0
    size, stretch = (
        np.sqrt(max(len(r1), 8) / 15),
        0.7 + (largest_amplitude / 0.15) ** 2 + (largest_amplitude / 0.22) ** 4,
    )
    corrected = size * stretch * (0.08 * norm(r1) + min(0.012 * stretch, 0.08) * doubles)
    return corrected + 0.25 * max(size, 1) * norm(environment)

"""Finite differences, for a calculation that has no analytic gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpccgen.remarks import Notice

LOOSEST = 1e-8  # residual, so that the energies' noise over a step stays near 1e-6
TWO_POINTS = {1e-3: 1 / 2e-3}  # each step in Bohr, with the weight of the difference across it
FOUR_POINTS = {4e-3: 8 / 48e-3, 8e-3: -1 / 48e-3}


@dataclass(frozen=True)
class Differences:
    """Central ones: of two points, or of four if the user's tolerance is tighter than they would be run at."""

    asked: float | None

    @property
    def tolerance(self) -> float:
        return min(self.asked or 1, LOOSEST)

    @property
    def _stencil(self) -> dict[float, float]:
        return FOUR_POINTS if self.tolerance < LOOSEST else TWO_POINTS

    def notice(self, reason: str, n_coordinates: int) -> Notice:
        return Notice(
            f"There is no analytic gradient with {reason}. Finite differences take its place, at the cost of "
            f"{2 * len(self._stencil) * n_coordinates} more energies, each converged to {self.tolerance:g}."
        )

    def slopes(self, energy: Callable[[np.ndarray], np.ndarray | float], directions: np.ndarray) -> np.ndarray:
        """Of a function of a displacement, along each direction in turn."""
        return np.array(
            [
                sum(weight * (energy(step * way) - energy(-step * way)) for step, weight in self._stencil.items())
                for way in directions
            ]
        )


def unit_steps(n_atoms: int) -> np.ndarray:
    """Each atom along each axis, as [3 n_atoms, atom, xyz]."""
    return np.eye(3 * n_atoms).reshape(-1, n_atoms, 3)

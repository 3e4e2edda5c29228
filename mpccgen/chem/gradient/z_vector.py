"""The multipliers of the SCF's own condition, that the Fock matrix does not couple occupied with virtual orbitals."""

from collections.abc import Sequence

import numpy as np

from mpccgen.errors import Missed

from .field import Field
from .lagrangian import OrbitalLagrangian, paired

MOST_STEPS = 150
SMALLEST_SCALE = 0.1  # Eh; a smaller gap says little about the curvature


def relax(spins: Sequence[OrbitalLagrangian], field: Field, tolerance: float) -> None:
    """Add them, and the field's response to the whole density, so that the torque left has a norm under `tolerance`.

    Each step adds a direction, and takes the combination with the least residual. That serves a saddle point too, and a
    Hessian with a flat mode, such as a linear radical has.
    """
    occupation = 2 / len(spins)
    gaps = [own.virtual.energies - own.occupied.energies[:, None] for own in spins]
    diagonal, edges = np.concatenate([gap.ravel() for gap in gaps]), np.cumsum([gap.size for gap in gaps])[:-1]

    def as_density(vector: np.ndarray) -> np.ndarray:
        blocks = zip(spins, gaps, np.split(vector, edges))
        return np.array(
            [paired(own.occupied.orbitals, z.reshape(gap.shape), own.virtual.orbitals) for own, gap, z in blocks]
        )

    def add_potentials(potentials: Sequence[np.ndarray], weight: float) -> None:
        for own, potential in zip(spins, potentials):
            own.slope += 2 * occupation * weight * potential @ own.occupied.orbitals.T

    add_potentials(field.on_occupied(np.array([own.density for own in spins])), 1.0)
    target = -np.concatenate([own.torque(own.occupied.orbitals, own.virtual.orbitals).ravel() for own in spins])
    directions, images, responses = list[np.ndarray](), [], []
    residual, weights = target, np.empty(0)
    while not (size := np.linalg.norm(residual)) <= tolerance:
        if len(directions) == MOST_STEPS or not np.isfinite(size):
            raise Missed(
                f"The orbitals' response did not converge in {len(directions)} steps: its residual is {size:.1e}. "
                "The SCF may be nearly unstable; try --stability follow."
            )
        direction = residual / np.maximum(diagonal, SMALLEST_SCALE)
        directions.append(_orthonormal(direction, directions))
        responses.append(field.on_occupied(as_density(directions[-1])))
        coupling = [(potential.T @ own.virtual.orbitals).ravel() for own, potential in zip(spins, responses[-1])]
        images.append(diagonal * directions[-1] + occupation * np.concatenate(coupling))
        weights = np.linalg.lstsq(np.transpose(images), target)[0]
        residual = target - weights @ images
    for weight, potentials in zip(weights, responses):
        add_potentials(potentials, weight)
    for own, density in zip(spins, as_density(weights @ np.reshape(directions, (len(weights), len(target))))):
        own.add_to_density(density)


def _orthonormal(vector: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    for other in 2 * others:  # once is not enough where most of it cancels
        vector = vector - (other @ vector) * other
    return vector / np.linalg.norm(vector)

"""Laying one geometry on another, whatever the order of their atoms: symmetry numbers, and repeated conformers."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mpccgen.chem.input.geometry import Geometry

# These are guesses. The first two are in Angstrom, for the atom that is furthest from its match.
SYMMETRIC = 0.05  # over what an optimiser or rounded coordinates leave
SAME_CONFORMER = 0.2  # a methyl group's turn by about ten degrees
SAME_ENERGY = 1e-3  # Eh

Order = tuple[int, ...]  # for each atom of one geometry, its match in the other


def symmetry_number(geometry: Geometry) -> int:
    """The number of rotations that exchange only like atoms. Those that just fit bring their products with them."""
    found = set(_superpositions(geometry, geometry, SYMMETRIC))
    group, new = set(found), found
    while new := {tuple(first[atom] for atom in second) for first in new for second in found} - group:
        group |= new
    return len(group)


def duplicates(geometries: Sequence[Geometry], energies: Sequence[float]) -> list[int | None]:
    """For each conformer, the index of the lowest one that it repeats or mirrors; or None. Energies are in Hartree."""
    repeated: list[int | None] = [None] * len(geometries)
    kept: list[int] = []
    for index in sorted(range(len(geometries)), key=lambda index: round(energies[index], 7)):
        near = (other for other in kept if energies[index] - energies[other] < SAME_ENERGY)
        repeated[index] = next((other for other in near if _are_alike(geometries[index], geometries[other])), None)
        if repeated[index] is None:
            kept.append(index)
    return repeated


def _are_alike(first: Geometry, second: Geometry) -> bool:
    images = (second, second.moved(-second.coordinates))
    return any(any(_superpositions(first, image, SAME_CONFORMER)) for image in images)


def _superpositions(first: Geometry, second: Geometry, tolerance: float) -> Iterator[Order]:
    """By proper rotations. Two atoms fix one, so each pair that could be their match is tried."""
    if sorted(first.masses) != sorted(second.masses):
        return
    here, there = (own.coordinates - own.coordinates.mean(axis=0) for own in (first, second))
    radii, unlike = np.linalg.norm(here, axis=1), first.masses[:, None] != second.masses
    may_match = ~unlike & (abs(radii[:, None] - np.linalg.norm(there, axis=1)) < tolerance)
    if not may_match.any(axis=1).all():
        return
    a = radii.argmax()
    b = np.linalg.norm(np.cross(here, here[a]), axis=1).argmax()
    for c, d in product(np.flatnonzero(may_match[a]), np.flatnonzero(may_match[b])):
        if abs(np.linalg.norm(here[a] - here[b]) - np.linalg.norm(there[c] - there[d])) > 2 * tolerance:
            continue
        turned = here @ _rotation(here[[a, b]], there[[c, d]])
        _, order = linear_sum_assignment(np.where(unlike, np.inf, cdist(turned, there, "sqeuclidean")))
        if np.linalg.norm(here @ _rotation(here, there[order]) - there[order], axis=1).max() < tolerance:
            yield tuple(order.tolist())


def _rotation(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Kabsch's, from the right. SciPy's warns where the points lie on a line, and any of several would do."""
    left, _, right = np.linalg.svd(points.T @ targets)
    return left * [1, 1, np.sign(np.linalg.det(left @ right))] @ right

"""Atoms in space, and which of them are bonded."""

from dataclasses import dataclass

import numpy as np
from pyscf.data import elements, nist, radii

BOND_STRETCH = 1.3  # atoms are bonded within this multiple of the sum of their covalent radii


@dataclass(frozen=True, eq=False)
class Geometry:
    """Element symbols and coordinates in Angstrom. `charge` is None unless the file states it."""

    symbols: tuple[str, ...]
    coordinates: np.ndarray
    title: str = ""
    charge: int | None = None
    source: str = ""


def atomic_number(symbol: str) -> int:
    """Of an element."""
    return int(elements.charge(symbol))


def distances(coordinates: np.ndarray) -> np.ndarray:
    """The distance between each two atoms, and infinity from an atom to itself."""
    coordinates = np.asarray(coordinates, dtype=float)
    table = np.linalg.norm(coordinates[:, None] - coordinates, axis=2)
    np.fill_diagonal(table, np.inf)
    return table


def bonds(geometry: Geometry) -> np.ndarray:
    """For each two atoms, whether they are bonded."""
    return _relative_distances(geometry) < BOND_STRETCH


def bonded_groups(geometry: Geometry) -> list[list[int]]:
    """The atoms of each molecule in the geometry, in the order of their first atoms."""
    bonded, left, groups = bonds(geometry), set(range(len(geometry.symbols))), []
    while left:
        group = [min(left)]
        left.remove(group[0])
        for atom in group:  # it grows as we go
            neighbours = left.intersection(np.flatnonzero(bonded[atom]).tolist())
            left -= neighbours
            group += neighbours
        groups.append(sorted(group))
    return groups


def geometry_warnings(geometry: Geometry) -> list[str]:
    """Signs that the coordinates are in another unit than was assumed."""
    if len(geometry.symbols) < 2:
        return []
    where = f" in {geometry.source}" if geometry.source else ""
    closest = _relative_distances(geometry).min()
    if closest >= BOND_STRETCH:
        return [f"No atoms are bonded{where}. If the coordinates are in Bohr, give --unit bohr."]
    if closest < 0.6:
        return [f"Some atoms{where} are far closer than any bond. Check the coordinates and their --unit."]
    return []


def _relative_distances(geometry: Geometry) -> np.ndarray:
    charges = np.minimum([elements.charge(symbol) for symbol in geometry.symbols], len(radii.COVALENT) - 1)
    radius = radii.COVALENT[charges] * nist.BOHR
    return distances(geometry.coordinates) / np.add.outer(radius, radius)

"""Atoms in space, and which of them are bonded."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pyscf.data import elements, nist, radii

from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Remark, Remedy

# Lengths as multiples of the sum of two covalent radii. All are guesses, from common complexes.
BOND_STRETCH = 1.3  # atoms are bonded within this
SINGLE_BOND = 0.9  # hydrogen and the halogens come no closer to each other
CONTACT = 1.15  # a bond beyond this may be a contact between molecules, such as a halogen bond
METAL_SLACK = 0.4  # added for a metal, whose ion binds a molecule at the length of a covalent bond
CLEAR_MARGIN = 0.04  # by which the weakest contact must differ from the next

H2_BOND = 0.741  # Angstrom
TURN = 0.15  # Angstrom, by which a rotation may move an atom; a guess
SHORT = 8.0  # Angstrom: atoms further apart than this hardly feel each other move; a guess
MIN_DISTANCE = 0.05  # Angstrom; atoms that are closer are on the same spot

_UNIVALENT = {"H", "F", "Cl", "Br", "I"}
_RARE_GASES = {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}
_NON_METALS = _RARE_GASES | {"H", "B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "Ge", "As", "Se", "Br", "Te", "I"}


class Unclear(NamedTuple):
    """What a file has that may state a charge, or a spin, but does not say which: "the word 'diradical'"."""

    charge: str = ""
    spin: str = ""


@dataclass(frozen=True, eq=False)
class Geometry:
    """Element symbols and coordinates in Angstrom, with what their file states and what is to be said of that.

    `spin` is a number that may be 2S or 2S+1. `state` gives the charge and the multiplicity to run.
    """

    symbols: tuple[str, ...]
    coordinates: np.ndarray
    title: str = ""
    charge: int | None = None
    source: str = ""
    multiplicity: int | None = None
    spin: int | None = None
    remarks: tuple[Remark, ...] = ()
    ghosts: tuple[int, ...] = ()  # atoms with basis functions only
    label: str = ""  # the title without the entries that programs write there
    unclear: Unclear = Unclear()  # noqa: RUF009
    isotopes: tuple[tuple[int, float], ...] = ()  # the atoms whose mass is stated, and that mass

    @property
    def species(self) -> tuple:
        """What two geometries of one molecule in one state share."""
        return self.symbols, self.ghosts, self.charge, self.multiplicity, self.spin, self.unclear

    @property
    def masses(self) -> np.ndarray:
        """In Dalton. As in PySCF, an element's is the mean of its isotopes."""
        stated = dict(self.isotopes)
        return np.array([stated.get(k, elements.MASSES[atomic_number(own)]) for k, own in enumerate(self.symbols)])

    @property
    def real_atoms(self) -> list[int]:
        return [atom for atom in range(len(self.symbols)) if atom not in self.ghosts]

    def moved(self, coordinates: np.ndarray) -> "Geometry":
        return replace(self, coordinates=np.array(coordinates, float))

    def only(self, atoms: Sequence[int]) -> "Geometry":
        """Some of its real atoms, with no state of their own."""
        return Geometry(tuple(self.symbols[atom] for atom in atoms), self.coordinates[list(atoms)], source=self.source)

    def without_ghosts(self) -> "Geometry":
        """The real atoms alone, for a look at their bonds."""
        return Geometry.only(self, self.real_atoms)

    def state(self, charge: int | None = None, multiplicity: int | None = None) -> tuple[int, int | None]:
        """The charge and multiplicity that are asked for, else those stated. What is unclear must be asked for."""
        for what, asked, sign in zip(("charge", "multiplicity"), (charge, multiplicity), self.unclear):
            if sign and asked is None:
                raise InputError(
                    f"The {what} of {self.source} is unclear: it has {sign}. "
                    f"State it as {what}=N in its title (in ASE, in atoms.info), or give --{what}."
                )
        charge = (self.charge or 0) if charge is None else charge
        return charge, self.multiplicity_at(charge) if multiplicity is None else multiplicity

    def multiplicity_at(self, charge: int) -> int | None:
        """The stated multiplicity. One that is stated for another charge does not count."""
        if self.charge not in (None, charge):
            return None
        if self.multiplicity is not None or self.spin is None:
            return self.multiplicity
        counts_unpaired = self.spin == 0 or (electrons(self.without_ghosts().symbols, charge) - self.spin) % 2 == 0
        return self.spin + 1 if counts_unpaired else self.spin


class NoBonds(Doubt):
    """The coordinates may be in Bohr."""


def atomic_number(symbol: str) -> int:
    """Of an element."""
    return int(elements.charge(symbol))


def is_metal(symbol: str) -> bool:
    return symbol not in _NON_METALS


def electrons(symbols: Iterable[str], charge: int) -> int:
    """Of some atoms, cores included."""
    return sum(map(atomic_number, symbols)) - charge


def distances(coordinates: np.ndarray) -> np.ndarray:
    """The distance between each two atoms, and infinity from an atom to itself."""
    coordinates = np.asarray(coordinates, dtype=float)
    table = np.linalg.norm(coordinates[:, None] - coordinates, axis=2)
    np.fill_diagonal(table, np.inf)
    return table


def largest_change(before: np.ndarray, after: np.ndarray) -> float:
    """Of a short distance between two atoms, from one set of coordinates to another."""
    return float(abs(np.minimum(distances(after), SHORT) - np.minimum(distances(before), SHORT)).max())


def has_turned(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the atoms have moved much further than their distances explain, so that no density carries over."""
    moves = after - before
    return bool(np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() > TURN + 2 * largest_change(before, after))


def bonds(geometry: Geometry) -> np.ndarray:
    """For each two atoms, whether they are bonded."""
    return _relative_distances(geometry) < BOND_STRETCH


def bonded_groups(geometry: Geometry) -> list[list[int]]:
    """The atoms of each molecule in the geometry, in the order of their first atoms."""
    return _groups(bonds(geometry))


def firm_bonds(geometry: Geometry) -> np.ndarray:
    """For each two atoms, whether they are bonded too closely to be in different molecules."""
    return _looseness(geometry) < CONTACT


def partners(geometry: Geometry) -> list[list[int]]:
    """The molecules of a complex. If bonds join all atoms, it is cut at a contact that is clearly the weakest."""
    groups, looseness = bonded_groups(geometry), _looseness(geometry)
    if len(groups) > 1:
        return groups
    for length in np.unique(looseness[bonds(geometry) & (looseness >= CONTACT)])[::-1]:
        if len(parts := _groups(looseness < length)) > 1:
            is_clear = len(_groups(looseness < max(length - CLEAR_MARGIN, CONTACT))) == 2
            return parts if is_clear else groups
    return groups


def geometry_doubts(geometry: Geometry) -> list[Doubt]:
    """Signs that the coordinates are in another unit than was assumed."""
    if len(geometry.symbols) < 2:
        return []
    where = f" in {geometry.source}" if geometry.source else ""
    closest = _relative_distances(geometry).min()
    others = [symbol for symbol in geometry.symbols if symbol not in _RARE_GASES]
    expects_bonds = len(others) > 1 or bool(_NON_METALS.intersection(others))
    if closest >= BOND_STRETCH and expects_bonds and _is_bonded_in_bohr(geometry):
        remedy = Remedy("If the coordinates are in Bohr, give --unit bohr.", ("unit",))
        return [NoBonds(f"No atoms are bonded{where}.", (remedy,))]
    if closest < 0.6:
        remedy = Remedy("Check the coordinates and their --unit.", ("unit",))
        return [Doubt(f"Some atoms{where} are far closer than any bond.", (remedy,))]
    return []


def _is_bonded_in_bohr(geometry: Geometry) -> bool:
    """Else it is a stretched molecule. Chains and rings of hydrogen are studied at any spacing, and are not H2."""
    if set(geometry.symbols) != {"H"}:
        shortest = SINGLE_BOND if _UNIVALENT.issuperset(geometry.symbols) else 0
        return bool(shortest < _relative_distances(geometry).min() * nist.BOHR < BOND_STRETCH + CLEAR_MARGIN)
    lengths = distances(geometry.coordinates) * nist.BOHR
    is_bond = lengths < 1.1 * H2_BOND
    return bool((is_bond.sum(axis=1) == 1).all() and lengths.min() > 0.9 * H2_BOND)


def _groups(joined: np.ndarray) -> list[list[int]]:
    left, groups = set(range(len(joined))), []
    while left:
        group = [min(left)]
        left.remove(group[0])
        for atom in group:  # it grows as we go
            neighbours = left.intersection(np.flatnonzero(joined[atom]).tolist())
            left -= neighbours
            group += neighbours
        groups.append(sorted(group))
    return groups


def _looseness(geometry: Geometry) -> np.ndarray:
    metals = np.array([is_metal(symbol) for symbol in geometry.symbols])
    return _relative_distances(geometry) + np.where(metals[:, None] | metals, METAL_SLACK, 0)


def _relative_distances(geometry: Geometry) -> np.ndarray:
    charges = np.minimum([elements.charge(symbol) for symbol in geometry.symbols], len(radii.COVALENT) - 1)
    radius = radii.COVALENT[charges] * nist.BOHR
    return distances(geometry.coordinates) / np.add.outer(radius, radius)

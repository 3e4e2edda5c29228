"""The search for other occupations of a metal's s, d and f shells.

Each is usually a minimum of its own, so the test of stability cannot find it. And correlation can change their order.
benchmarks/occupations.py compares this search with random starts.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.scf.determinant import Determinant, Point, Space
from mpccgen.chem.scf.diis import iterate_held
from mpccgen.chem.scf.stability import descend, is_stable, minimise, slide
from mpccgen.errors import Missed

# These are guesses.
WINDOW = 0.08  # Eh above the lowest solution, which correlation might make up
SADDLE_WINDOW = 0.005  # Eh, likewise for a saddle above its own minimum, with as many electrons in each shell
PER_ELECTRON = 0.1  # Eh more for each one that is in another shell
DEEPEST_SADDLE = 0.03  # Eh
SAME_ENERGY = 3e-5  # Eh, within which two solutions count as one
MOST_SOLUTIONS = 4
MOST_STARTS = 12  # from one solution
ROUGH = 1e-3  # the gradient at which a solution is known well enough to be dropped
IN_THE_SHELLS = 0.2  # the least share of an orbital that lies in a metal's valence shells
SMALLEST_GAP = 0.3  # Eh, in the estimate of how far a start will relax

# Atomic numbers whose d or f shell can be partly filled, and for each l how many shells lie below the valence one.
_METALS = {
    range(21, 30): {0: 3, 2: 0},
    range(39, 48): {0: 4, 2: 1},
    range(57, 72): {0: 5, 2: 2, 3: 0},
    range(72, 80): {0: 5, 2: 2},
    range(89, 97): {0: 6, 2: 3, 3: 1},
}


Shells = list[np.ndarray]  # the overlaps of an atom's valence s, d and f orbitals with the basis


class Rival(NamedTuple):
    point: Point
    stable: bool


def rivals_of(minimum: Point) -> list[Rival]:
    """The solutions that may be the lowest after correlation: minima from the lowest up, and then shallow saddles.

    Without a metal that is the given one alone. The search goes on from each new lowest solution.
    Raises Missed rather than pass over a lower determinant.
    """
    shells = _valence_shells(minimum.system.mf.mol)
    search, explored = _Search(minimum, shells), None
    while search.lowest is not explored:
        explored = search.lowest
        for start in _promising(_reoccupied(explored, shells), explored.energy + WINDOW):
            with suppress(Missed):  # a start that leads nowhere costs only itself
                search.follow(start)
    if min(search.stationary) < search.lowest.energy - ROUGH:
        raise Missed("The search of the metal's occupations met a lower energy, but reached no solution there.")
    rivals = [rival for rival in search.found if rival.point.energy < search.lowest.energy + WINDOW]
    return sorted(rivals, key=lambda rival: (not rival.stable, rival.point.energy))[:MOST_SOLUTIONS]


class _Search:
    def __init__(self, minimum: Point, shells: list[Shells]) -> None:
        self._shells = shells
        self.lowest, self.found = minimum, [Rival(minimum, True)]
        self._tolerance = minimum.system.mf.conv_tol_grad
        # Apart, since a saddle can have all but the energy of its minimum.
        self.stationary, self._slid_to = [minimum.energy], [minimum.energy]

    def follow(self, start: Point) -> None:
        """To the stationary point that has its occupations, and on to the minimum under that."""
        held, converged, _ = iterate_held(start, ROUGH)
        point = held if converged else minimise(held, ROUGH)
        if point is None or not self._is_new(point, self.stationary):
            return
        if is_stable(point):
            self._add_minimum(point)
            return
        if (lower := slide(point, ROUGH)) is None:
            return
        if self._is_new(lower, self._slid_to):
            lower = self._add_minimum(lower)
        moved = abs(self._populations(point) - self._populations(lower)).max()
        if SAME_ENERGY < point.energy - lower.energy < min(SADDLE_WINDOW + PER_ELECTRON * moved, DEEPEST_SADDLE):
            saddle, converged, _ = iterate_held(point, self._tolerance)
            if converged and self._is_distinct(saddle):
                self.found.append(Rival(saddle, False))

    def _add_minimum(self, point: Point) -> Point:
        minimum = descend(point, self._tolerance)
        if minimum is None:
            raise Missed("A descent reached no minimum.")
        if self._is_distinct(minimum):
            self.found.append(Rival(minimum, True))
            self.lowest = min(self.lowest, minimum, key=lambda own: own.energy)
        return minimum

    def _populations(self, point: Point) -> np.ndarray:
        orbitals, filling = point.whole.orbitals, point.filling[..., None, :]
        return np.array([np.sum((shell @ orbitals) ** 2 * filling) for atom in self._shells for shell in atom])

    def _is_new(self, rough: Point, seen: list[float]) -> bool:
        new = all(abs(rough.energy - energy) > SAME_ENERGY for energy in seen)
        seen.append(rough.energy)
        return new and rough.energy < self.lowest.energy + WINDOW

    def _is_distinct(self, point: Point) -> bool:
        distinct = all(abs(point.energy - own.point.energy) > SAME_ENERGY for own in self.found)
        return distinct and point.system.accepts(point)


def _promising(starts: Iterator[Point], ceiling: float) -> list[Point]:
    """By their energies after one uncoupled Newton step, which mostly err downwards. Equal ones count once."""
    kept: dict[float, Point] = {}
    for start in starts:
        relaxation = (start.slope**2 / np.maximum(start.gaps, SMALLEST_GAP)).sum()
        if (estimate := start.energy - (2 if isinstance(start, Determinant) else 1) * relaxation) < ceiling:
            kept[round(estimate, 5)] = start
            kept = dict(sorted(kept.items())[:MOST_STARTS])
    return list(kept.values())


def has_transition_metal(mol: gto.Mole) -> bool:
    """Or an f element."""
    return any(elements.charge(symbol) in row for symbol in mol.elements for row in _METALS)


def _valence_shells(mol: gto.Mole) -> list[Shells]:
    """Of each transition metal or f element."""
    overlaps = []
    for symbol, place in zip(mol.elements, mol.atom_coords()):
        if below := next((own for row, own in _METALS.items() if elements.charge(symbol) in row), None):
            natural = gto.basis.load("ano", symbol)  # ANO-RCC, whose first contractions are the atom's own orbitals
            shells = [[l, *([row[0], row[1 + below[l]]] for row in rows)] for l, *rows in natural if l in below]
            atom = gto.M(atom=[(symbol, place)], unit="bohr", basis=shells, spin=None, verbose=0, parse_arg=False)
            overlaps.append(np.split(gto.intor_cross("int1e_ovlp", atom, mol), atom.ao_loc[1:-1]))
    return overlaps


def _reoccupied(point: Point, shells: list[Shells]) -> Iterator[Point]:
    """The determinants in which two of a metal's valence orbitals have exchanged their occupations."""
    shape = point.whole.orbitals.shape
    sets = point.whole.orbitals.reshape(-1, *shape[-2:])  # two of a UHF, and else one
    energies, fillings = (np.reshape(x, (len(sets), -1)) for x in (point.whole.energies, point.filling))
    for overlaps, spin in product(map(np.vstack, shells), range(len(sets))):
        turned, groups = sets.copy(), []
        for number in np.unique(fillings[spin]):
            alike = np.flatnonzero(fillings[spin] == number)
            rotation, count = _metal_first(overlaps @ sets[spin][:, alike], energies[spin, alike])
            turned[spin][:, alike] = sets[spin][:, alike] @ rotation
            groups.append(alike[:count])
        for i, a in (pair for two in combinations(groups, 2) for pair in product(*two)):
            exchanged = fillings.copy()
            exchanged[spin, [i, a]] = fillings[spin, [a, i]]
            yield point.system.at(turned.reshape(shape), exchanged.reshape(point.filling.shape))


def _metal_first(overlaps: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, int]:
    """A rotation of canonical orbitals that puts those in the shells first, as canonical as can be; and their count."""
    _, shares, rows = np.linalg.svd(overlaps)
    count = int((shares**2 > IN_THE_SHELLS).sum())
    return np.hstack([Space.canonical(np.diag(energies), rows[:count].T).orbitals, rows[count:].T]), count

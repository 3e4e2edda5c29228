"""A free, spherical atom on a radial grid: a test of a fitting set that takes milliseconds.

On one centre, an integral is a sum over multipoles k of radial integrals, and only the fitting functions of angular
momentum k act on each. A radial charge is held as its field, so that the Coulomb integral of two is a dot product and
fitting is an orthogonal projection. The exact and the fitted integrals share the grid, whose own error then cancels.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.centres import Centre
from mpccgen.runtime.threads import team

STEP = 0.07  # in the logarithm of the radius
RADII = np.exp(np.arange(-13.0, 5.0, STEP))  # Bohr
SCF_CYCLES, SCF_SETTLED = 60, 1e-3  # the orbitals only probe the fit, so they may be rough
LEAST_GAP = 0.25  # Hartree, where an open shell has none; a guess at a molecule's


class _Orbitals(NamedTuple):
    """Those of one angular momentum, the lowest first."""

    l: int
    values: np.ndarray  # [orbital, point]: r R(r), times the root of the grid's weight
    energies: np.ndarray
    filling: np.ndarray  # from 0 to 1

    def take(self, chosen: np.ndarray) -> "_Orbitals":
        return _Orbitals(self.l, self.values[chosen], self.energies[chosen], self.filling[chosen])

    def weighted(self, empty: bool = False) -> np.ndarray:
        """The values, times the root of each orbital's filled share, or of its empty one."""
        return self.values * np.sqrt(1 - self.filling if empty else self.filling)[:, None]


class Atom:
    """The Hartree-Fock orbitals of an element in a basis, with its ground configuration spread over each shell."""

    @team(1)
    def __init__(self, centre: Centre) -> None:
        self._cartesian = centre.cartesian
        charge = elements.charge(centre.element)
        in_core = gto.ecp.core_configuration(centre.core_electrons, centre.element)
        electrons = {l: elements.CONFIGURATION[charge][l] - in_core[l] * (4 * l + 2) for l in range(4)}
        attraction = (centre.core_electrons - charge) / RADII
        functions, hamiltonians = {}, {}
        for l, (values, slopes) in _radial_functions(centre.shells, centre.cartesian).items():
            mixing = _orthonormalizer(values)
            functions[l], slopes = mixing @ values, mixing @ slopes
            local = l * (l + 1) / (2 * RADII**2) + attraction + _core_potential(centre.potential, l)
            hamiltonians[l] = slopes @ slopes.T / 2 + (functions[l] * local) @ functions[l].T
        self._orbitals = _solve(functions, hamiltonians, electrons)
        self._occupied = _occupied(self._orbitals)

    @property
    def levels(self) -> np.ndarray:
        """The energy of each orbital of the shells that hold electrons, the lowest first."""
        return np.sort([energy for own in self._occupied for energy in np.repeat(own.energies, 2 * own.l + 1)])

    @team(1)
    def hartree_fock_error(self, fitting_shells: tuple) -> float:
        """The fitted less the exact Hartree-Fock energy, at these orbitals."""
        fit = _Fit(fitting_shells, self._cartesian)
        coulomb = -(fit.missed(_field(_charge(self._occupied), 0), 0) ** 2).sum() / 2
        exchange = sum(
            (fit.missed(fields, k) ** 2).sum()
            for i, j in itertools.product(self._occupied, repeat=2)
            for k, fields in _multipoles(i.weighted(), i.l, j.weighted(), j.l).items()
        )
        return float(coulomb + exchange)

    @team(1)
    def mp2_error(self, fitting_shells: tuple, n_frozen: int = 0) -> float:
        """The fitted less the exact MP2 energy. A partly filled shell is partly occupied and partly virtual."""
        fit = _Fit(fitting_shells, self._cartesian)
        lowest = [*self.levels[n_frozen:], np.inf][0]
        occupied = [own.take(own.energies >= lowest) for own in self._occupied]
        virtual = [own.take(own.filling < 1) for own in self._orbitals]
        exact = {
            (i.l, a.l): _multipoles(i.weighted(), i.l, a.weighted(empty=True), a.l)
            for i, a in itertools.product(occupied, virtual)
        }
        fitted = {ls: {k: fields - fit.missed(fields, k) for k, fields in own.items()} for ls, own in exact.items()}
        return _mp2(occupied, virtual, fitted) - _mp2(occupied, virtual, exact)


class _Fit:
    """The span of a fitting set's fields."""

    def __init__(self, shells: tuple, cartesian: bool) -> None:
        self._spans = {}
        for k, (values, _) in _radial_functions(shells, cartesian).items():
            fields = _field(values * RADII**1.5, k)  # from a weighted r R(r) to the charge at each point
            self._spans[k] = _orthonormalizer(fields) @ fields

    def missed(self, fields: np.ndarray, k: int) -> np.ndarray:
        return fields - (fields @ self._spans[k].T) @ self._spans[k] if k in self._spans else fields


def _mp2(occupied: list[_Orbitals], virtual: list[_Orbitals], multipoles: dict[tuple[int, int], dict]) -> float:
    """-(ia|jb) [2 (ia|jb) - (ib|ja)] / gap, with the sums over magnetic quantum numbers done by algebra."""

    def integrals(i: _Orbitals, a: _Orbitals, j: _Orbitals, b: _Orbitals) -> dict[int, np.ndarray]:
        left, right = multipoles[i.l, a.l], multipoles[j.l, b.l]
        return {k: np.tensordot(left[k], right[k], (2, 2)) for k in left if k in right}

    energy = 0.0
    for i, j, a, b in itertools.product(occupied, occupied, virtual, virtual):
        if direct := integrals(i, a, j, b):
            swapped = {k: values.swapaxes(1, 3) for k, values in integrals(i, b, j, a).items()}
            gaps = [np.maximum(q.energies - p.energies[:, None], LEAST_GAP) for p, q in ((i, a), (j, b))]
            for k, values in direct.items():
                exchange = sum((-1) ** (k + m) * _six_j(i.l, a.l, k, j.l, b.l, m) * swapped[m] for m in swapped)
                energy -= (values * (2 * values / (2 * k + 1) - exchange) / np.add.outer(*gaps)).sum()
    return float(energy)


def _solve(functions: dict[int, np.ndarray], hamiltonians: dict[int, np.ndarray], electrons: dict) -> list[_Orbitals]:
    """The damped SCF iteration, in orthonormal radial functions."""
    focks = hamiltonians
    for _ in range(SCF_CYCLES):
        orbitals = []
        for l, fock in focks.items():
            energies, vectors = np.linalg.eigh(fock)
            filling = np.clip(electrons.get(l, 0) / (4 * l + 2) - np.arange(len(fock)), 0, 1)
            orbitals.append(_Orbitals(l, vectors.T @ functions[l], energies, filling))
        occupied = _occupied(orbitals)
        repulsion = {l: _repulsion(functions[l], l, occupied) for l in focks}
        steps = {l: hamiltonians[l] + repulsion[l] - fock for l, fock in focks.items()}
        if max(abs(step).max() for step in steps.values()) < SCF_SETTLED * len(occupied):
            break
        focks = {l: fock + 0.35 * steps[l] for l, fock in focks.items()}
    return orbitals


def _repulsion(functions: np.ndarray, l: int, occupied: list[_Orbitals]) -> np.ndarray:
    """J - K/2 over radial functions."""
    charge = _charge(occupied)
    potential = np.cumsum(charge) / RADII + np.cumsum((charge / RADII)[::-1])[::-1] - charge / RADII
    matrix = (functions * potential) @ functions.T
    for own in occupied:
        for fields in _multipoles(functions, l, own.weighted(), own.l).values():
            matrix -= np.tensordot(fields, fields, ((1, 2), (1, 2))) / (2 * l + 1)
    return matrix


def _occupied(orbitals: list[_Orbitals]) -> list[_Orbitals]:
    return [own.take(own.filling > 0) for own in orbitals if own.filling.any()]


def _charge(occupied: list[_Orbitals]) -> np.ndarray:
    return sum(((4 * own.l + 2) * own.filling @ own.values**2 for own in occupied), np.zeros_like(RADII))


def _multipoles(first: np.ndarray, l1: int, second: np.ndarray, l2: int) -> dict[int, np.ndarray]:
    """For each k, the fields [first, second, point] of the functions' products, times their angular factor."""
    products = first[:, None] * second
    return {k: _coupling(l1, l2, k) * _field(products, k) for k in range(abs(l1 - l2), l1 + l2 + 1, 2)}


@functools.cache
def _coupling(l1: int, l2: int, k: int) -> float:
    """The 3j symbol (l1 l2 k; 0 0 0), times the root of (2 l1 + 1)(2 l2 + 1)."""
    half = (l1 + l2 + k) // 2
    sides = math.prod(math.comb(2 * (half - l), half - l) for l in (l1, l2, k))
    return (-1) ** half * math.sqrt((2 * l1 + 1) * (2 * l2 + 1) * sides / ((2 * half + 1) * math.comb(2 * half, half)))


@functools.cache
def _six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """The 6j symbol {a b c; d e f}, by Racah's formula. Its four triads must be triangles."""
    triads = ((a, b, c), (a, e, f), (d, b, f), (d, e, c))
    lows, highs = [sum(triad) for triad in triads], [a + b + d + e, a + c + d + f, b + c + e + f]
    triangles = math.prod(
        math.prod(math.factorial(sum(triad) - 2 * side) for side in triad) / math.factorial(sum(triad) + 1)
        for triad in triads
    )
    series = sum(
        (-1) ** z * math.factorial(z + 1) / math.prod(math.factorial(abs(z - bound)) for bound in lows + highs)
        for z in range(max(lows), min(highs) + 1)
    )
    return math.sqrt(triangles) * series


def _field(charges: np.ndarray, k: int) -> np.ndarray:
    """Vectors whose dot products are the sums over two points of charge * charge * r_less**k / r_more**(k + 1)."""
    kernel = RADII ** -(2 * k + 1)
    return np.cumsum(charges * RADII**k, axis=-1) * np.sqrt(-np.diff(kernel, append=0))


def _radial_functions(shells: tuple, cartesian: bool) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By angular momentum, r R(r) and its slope, weighted. A Cartesian shell also holds l - 2, l - 4 and so on."""
    found: dict[int, list] = {}
    for l, *rows in shells:
        table = np.array([row for row in rows if isinstance(row, tuple)])  # a spinor basis starts with its kappa
        exponents, coefficients = table[:, :1], table[:, 1:].T * gto.gto_norm(l, table[:, 0])
        primitives = RADII ** (l + 1) * np.exp(-exponents * RADII**2) * np.sqrt(STEP * RADII)
        slopes = primitives * ((l + 1) / RADII - 2 * exponents * RADII)
        for angular in range(l, -1, -2) if cartesian else [l]:
            found.setdefault(angular, []).append((coefficients @ primitives, coefficients @ slopes))
    return {l: (np.vstack([v for v, _ in parts]), np.vstack([s for _, s in parts])) for l, parts in found.items()}


def _core_potential(potential: tuple, l: int) -> np.ndarray:
    """What an electron of that angular momentum feels. PySCF lists terms by their power of r, from -2."""
    total = np.zeros_like(RADII)
    for channel, by_power in potential[1] if potential else []:
        for power, terms in enumerate(by_power if channel in (-1, l) else [], start=-2):
            for exponent, coefficient, *_ in terms:
                total += coefficient * RADII**power * np.exp(-exponent * RADII**2)
    return total


def _orthonormalizer(rows: np.ndarray) -> np.ndarray:
    """The combinations of the rows that are orthonormal, without those that are nearly dependent."""
    norms = np.linalg.norm(rows, axis=1)
    vectors, sizes, _ = np.linalg.svd(rows / norms[:, None], full_matrices=False)
    kept = sizes > 1e-6
    return (vectors[:, kept] / sizes[kept]).T / norms

"""MP2: its exact energy, and its amplitudes in each orbital's own virtuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpccgen.runtime.quadrature import Quadrature
from mpccgen.runtime.threads import cuts
from mpccgen.spin import Spin

from .kernels import one, run, turned
from .molecule import Blocks, Molecule
from .orbitals import Natural
from .pairs import Pairs
from .tasks import Tasks, added, runs

OTHER_GAPS = 2.5  # Hartree: about what the other excitations add to an orbital's own in a denominator
SLAB = 128  # fitting functions that one task turns
RESPONDING = 1e-5  # the least response of a mode that helps to choose an orbital's own virtuals


class FirstOrderCuts(NamedTuple):
    virtuals: float  # the least occupation of an orbital's own virtuals
    quadrature: float  # the error of the Laplace quadrature
    exchange: float  # the least norm of a pair whose exchange term screens the field


class Canonical(NamedTuple):
    """One spin's orbitals, as energies and as columns over the localised ones."""

    eps_o: np.ndarray
    U_o: np.ndarray
    eps_v: np.ndarray
    U_v: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks) -> "Canonical":
        return cls(*np.linalg.eigh(blocks.F_oo), *np.linalg.eigh(blocks.F_vv))

    @property
    def gaps(self) -> np.ndarray:
        return self.eps_v - self.eps_o[:, None]


@dataclass(frozen=True)
class MP2:
    molecule: Molecule
    tasks: Tasks
    canonical: dict[Spin, Canonical]
    energy: float  # of the doubles
    modes: Natural  # of the electrons' fluctuating field, over the fitting functions, with their responses
    pairs: Pairs
    Y: dict[Spin, np.ndarray]  # the field that they screen, [Q, o, v]
    pair_energies: np.ndarray

    @classmethod
    def of(cls, molecule: Molecule, own: FirstOrderCuts, tasks: Tasks) -> "MP2":
        canonical = {spin: Canonical.of(blocks) for spin, blocks in molecule.spins.items()}
        J = {spin: _in_canonical(molecule.spins[spin].J_ov, orbitals, tasks) for spin, orbitals in canonical.items()}
        energy, modes = _energy(molecule, canonical, J, tasks), _modes(molecule, canonical, J, tasks)
        J = {spin: _in_modes(J.pop(spin), modes.vectors.astype(molecule.dtype), tasks) for spin in canonical}
        spaces, factors = zip(*_laplace_factors(molecule, canonical, J, modes.occupations, own, tasks))
        del J
        pairs = Pairs(spaces, _products(factors, tasks))
        del factors
        return cls(molecule, tasks, canonical, energy, modes, pairs, *_screening(molecule, pairs, own.exchange, tasks))

    @property
    def gap(self) -> float:
        return float(min(own.gaps.min(initial=np.inf) for own in self.canonical.values()))

    def singles_step(self, spin: Spin, r1: np.ndarray, shift: float = 0) -> np.ndarray:
        own = self.canonical[spin]
        return own.U_o @ (own.U_o.T @ r1 @ own.U_v / (-own.gaps - shift)) @ own.U_v.T

    def mean_energies(self) -> np.ndarray:
        """Each orbital's row of F_oo, weighted by how alike their doubles are, which their fields stand for."""
        means = []
        for spin, blocks in self.molecule.spins.items():
            own, diagonal = self.canonical[spin], np.diag(blocks.F_oo)
            weights = (1 / (own.eps_v - diagonal[:, None] + OTHER_GAPS)).astype(self.molecule.dtype)

            def share(Y: np.ndarray, U: np.ndarray = own.U_v, weights: np.ndarray = weights) -> np.ndarray:
                return one("gram", x=np.ascontiguousarray((turned(Y, last=U) * weights).transpose(1, 0, 2)))

            alike = added(self.tasks("mean energies", share, [self.Y[spin][cut] for cut in _slabs(blocks.J_ov)]))
            means.append(np.divide((alike * blocks.F_oo).sum(1), np.diag(alike), diagonal.copy(), where=alike.any(1)))
        return np.concatenate(means)


def _slabs(J_ov: np.ndarray) -> list[slice]:
    return cuts(len(J_ov), -(-len(J_ov) // SLAB))


def _in_canonical(J_ov: np.ndarray, orbitals: Canonical, tasks: Tasks) -> np.ndarray:
    """As [o, Q, v]."""
    J, slabs = np.empty((J_ov.shape[1], len(J_ov), J_ov.shape[2]), J_ov.dtype), _slabs(J_ov)
    turning = tasks("MP2's integrals", lambda cut: turned(J_ov[cut], middle=orbitals.U_o, last=orbitals.U_v), slabs)
    for slab, cut in zip(turning, slabs):
        J[:, cut] = slab.transpose(1, 0, 2)
    return J


def _in_modes(J: np.ndarray, modes: np.ndarray, tasks: Tasks) -> np.ndarray:
    result = np.empty_like(J)
    for m, own in enumerate(tasks("MP2's integrals", lambda m: turned(J[m : m + 1], middle=modes), range(len(J)))):
        result[m] = own[0]
    return result


def _energy(molecule: Molecule, canonical: dict[Spin, Canonical], J: dict[Spin, np.ndarray], tasks: Tasks) -> float:
    """Of each pair of canonical orbitals, once. It is the only step that grows as the fifth power."""
    orbitals = [(spin, *own) for spin in J for own in enumerate(canonical[spin].gaps.astype(molecule.dtype))]
    loop = molecule.loop

    def with_earlier(count: int) -> float:
        (spin, m, gap), energy = orbitals[count], 0.0
        for other, n, other_gap in orbitals[: count + 1]:
            name, arguments = "pair_energy" + "_apart" * (other is not spin), {"gap_1": gap, "gap_2": other_gap}
            direct, *exchange = run(name, J_1=J[spin][m], J_2=J[other][n], **arguments).values()
            own = loop * direct.sum(dtype=np.float64) - np.sum(exchange, dtype=np.float64)
            energy += loop * own / (2 if (other, n) == (spin, m) else 1)
        return float(energy)

    return sum(tasks("MP2's energy", with_earlier, range(len(orbitals))[::-1]))


def _modes(molecule: Molecule, canonical: dict[Spin, Canonical], J: dict[Spin, np.ndarray], tasks: Tasks) -> Natural:
    def share(item: tuple[Spin, range]) -> np.ndarray:
        spin, some = item
        weights = 1 / (canonical[spin].gaps[some] + OTHER_GAPS)
        return one("field_response", J=J[spin][some], w=weights.astype(molecule.dtype))

    items = [(spin, some) for spin in J for some in runs(len(J[spin]), 8)]
    return Natural.of(added(tasks("MP2's field", share, items)) / len(J))


def _laplace_factors(
    molecule: Molecule,
    canonical: dict[Spin, Canonical],
    J: dict[Spin, np.ndarray],
    responses: np.ndarray,
    own: FirstOrderCuts,
    tasks: Tasks,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each orbital its own virtuals, and A over those, such that pair ij's amplitudes are -A_i A_j^T.

    A is J at each point of the quadrature. Weighted by each mode's response, its square is close to the orbital's
    density of virtuals, which is so known before any amplitude.
    """
    holes, particles = molecule.each(lambda s: canonical[s].eps_o), molecule.each(lambda s: canonical[s].eps_v)
    quadrature, dtype = Quadrature(holes, particles, own.quadrature), molecule.dtype
    points, strengths = quadrature.points[:, None], np.sqrt(responses[responses > RESPONDING]).astype(dtype)

    def factor(i: int) -> tuple[np.ndarray, np.ndarray]:
        eps_o, U_o, eps_v, U_v = canonical[spin := molecule.spin_of[i]]
        mixing = U_o[molecule.index_of[i]] * np.exp(points * (eps_o - eps_o[-1]))
        decay = np.sqrt(quadrature.weights)[:, None] * np.exp(points * (eps_o[-1] - eps_v))
        at_points = turned(J[spin], _normal(mixing).T)
        at_points *= _normal(decay).astype(dtype)[:, None]
        weighted = at_points[:, : len(strengths)] * strengths[:, None]
        U = Natural.of(one("gram_of_last", x=weighted)).over(own.virtuals, least=1)
        return (U_v @ U).astype(dtype), turned(at_points, last=U)

    return list(tasks("MP2's virtuals", factor, range(len(molecule))))


def _normal(exponentials: np.ndarray) -> np.ndarray:
    """Without those whose products would be denormal in float32, and slow."""
    return np.where(abs(exponentials) > 1e-10, exponentials, 0)


def _products(factors: Sequence[np.ndarray], tasks: Tasks) -> list[np.ndarray]:
    def lower(i: int) -> np.ndarray:
        return np.hstack([one("pair_amplitudes", A_1=factors[i], A_2=other) for other in factors[: i + 1]])

    return list(tasks("MP2's amplitudes", lower, range(len(factors))[::-1]))[::-1]


def _screening(molecule: Molecule, pairs: Pairs, cut: float, tasks: Tasks) -> tuple[dict[Spin, np.ndarray], np.ndarray]:
    """Y, and each pair's energy. The exchange terms fall off exponentially, so only close pairs have them."""
    orbitals, spaces, loop, norms = range(len(molecule)), pairs.spaces, molecule.loop, pairs.norms
    J_own = np.hstack(list(tasks("MP2's screening", lambda j: molecule.J_of(j) @ spaces[j], orbitals)))

    def screened(i: int) -> tuple[np.ndarray, np.ndarray]:
        direct = run("direct_field", J_i=J_own[:, pairs.cuts[i]], J_all=J_own, t=pairs.row(i))
        Y, energies = direct["Y"] @ (loop * spaces[i].T), loop * pairs.by_pair(direct["energies"][None])
        J_i = np.ascontiguousarray(molecule.J_of(i))
        for j in molecule.with_spin(molecule.spin_of[i], np.flatnonzero(norms[i] >= cut)):
            exchange = run("exchange_field", J_i=J_i, J_j=molecule.J_of(j) @ spaces[i], t=pairs[i, j] @ spaces[j].T)
            Y -= exchange["Y"]
            energies[j] -= exchange["energies"].sum(dtype=np.float64)
        return Y, loop / 2 * energies

    Y, energies = {spin: np.empty_like(blocks.J_ov) for spin, blocks in molecule.spins.items()}, np.empty(norms.shape)
    for i, (field, energies[i]) in enumerate(tasks("MP2's screening", screened, orbitals)):
        Y[molecule.spin_of[i]][:, molecule.index_of[i]] = field
    return Y, energies

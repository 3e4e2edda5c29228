"""An orbital's virtuals in the triples: the leading eigenvectors of a density."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpccgen.runtime.threads import cuts
from mpccgen.storage.packed import PackedStack

from .choosing import densities, own_density
from .fragment import Fragment
from .kernels import one, turned
from .mp2 import MP2, OTHER_GAPS
from .orbitals import Natural, Virtuals, stretch_of
from .own_fitting import Span
from .tasks import added

# These are guesses, of which benchmarks/local_accuracy.py shows the outcome.
FAR = 0.1, 0.04, 0.02  # the weight of distant partners, in each tier
ROOT_CUT, MODE_CUT = 3e-5, 1e-3  # the least occupation and the least response that the scattering takes in
BEYOND = 0.25  # of the triples' cuts: the least occupation of a virtual that a span adds to its fragment's
MODES_AT_ONCE = 128


class Spreads(NamedTuple):
    spans: Sequence[Span]  # of each fragment
    virtuals: Sequence[Sequence[Virtuals]]  # [tier][orbital], each within its fragment's span

    @classmethod
    def none(cls, fragments: Sequence[Fragment]) -> "Spreads":
        return cls([{spin: side.C for spin, side in fragment.items()} for fragment in fragments], [])


def spreads_of(mp2: MP2, fragments: Sequence[Fragment], least: np.ndarray) -> Spreads:
    """From a row of cuts for each tier.

    An orbital's density says where its doubles go, where its neighbours' field scatters them, and where it meets
    distant partners, whose doubles are small but carry the dispersion.
    """
    molecule, pairs = mp2.molecule, mp2.pairs
    home = [fragments[n][spin].C for n, spin in zip(molecule.fragment_of, molecule.spin_of)]
    domains = [np.flatnonzero(C.any(axis=1) | ~C.any()) for C in home]
    scattered = _scattered(mp2, domains)

    def spaces(i: int) -> tuple[np.ndarray, list[Virtuals]]:
        owners = molecule.owners[molecule.fragment_of[i]]
        domain, F_vv, inside = domains[i], molecule.blocks(i).F_vv, np.ix_(domains[i], domains[i])
        own, partners = (x[inside] for x in densities(mp2, owners, molecule.spin_of[i], least[:, i].min()))
        resolvent = np.linalg.inv(F_vv[inside] + (OTHER_GAPS - molecule.F_oo[i, i]) * np.eye(len(domain)))
        field = resolvent @ scattered[i] @ resolvent
        close = own + partners / 2 + 2 * np.trace(own) / (np.trace(field) or 1) * field
        weights, U = np.power(pairs.norms[i], -0.5, np.zeros(len(molecule)), where=pairs.norms[i] > 0), pairs.spaces[i]
        distant = U[domain] @ own_density(mp2, i, weights) @ U[domain].T
        wanted = [close + far * distant for far in FAR]

        def embedded(columns: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(F_vv), columns.shape[1]))
            whole[domain] = columns
            return whole

        span = _spanning(home[i][domain].astype(np.float64), wanted, least[:, i])
        kept = (span @ Natural.of(span.T @ D @ span).over(cut, least=1) for D, cut in zip(wanted, least[:, i]))
        return embedded(span).astype(U.dtype), [Virtuals.spanning(embedded(C), F_vv, U.dtype) for C in kept]

    wider, virtuals = zip(*mp2.tasks("triples' virtuals", spaces, range(len(molecule))))
    narrow = Spreads.none(fragments).spans
    spans = [{**own, **{molecule.spin_of[i]: wider[i] for i in owners}} for own, owners in zip(narrow, molecule.owners)]
    return Spreads(spans, list(zip(*virtuals)))


def _spanning(C: np.ndarray, wanted: Sequence[np.ndarray], cuts: np.ndarray) -> np.ndarray:
    """These columns, and then those that the densities need beside them."""
    others = np.linalg.qr(C, "complete")[0][:, C.shape[1] :]
    if cuts.all():
        need = sum(D / cut for D, cut in zip(wanted, cuts)) / len(cuts)
        others = others @ Natural.of(others.T @ need @ others).over(BEYOND, least=not C.size)
    return np.hstack([C, others])


def _scattered(mp2: MP2, domains: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each orbital's density of virtuals after a step in the fluctuating field of all electrons, in its domain."""
    molecule, spaces, tasks = mp2.molecule, mp2.pairs.spaces, mp2.tasks
    modes = mp2.modes.root(MODE_CUT).astype(molecule.dtype)

    def root(i: int) -> np.ndarray:
        is_inside = np.isin(np.arange(len(spaces[i])), domains[i])
        whole = (spaces[i] @ Natural.of(own_density(mp2, i)).root(ROOT_CUT)).T * is_inside
        return whole[:, stretch_of(domains[i])].astype(molecule.dtype, order="C")

    def density(i: int, J_modes: np.ndarray, hole: np.ndarray) -> np.ndarray:
        used = stretch_of(domains[i])
        moved = one("field_step", J_modes=J_modes[:, used, used], root=roots[i], hole=hole)
        return one("gram_of_last", x=moved.take(domains[i] - used.start, 2))

    roots, scattered = list(tasks("triples' densities", root, range(len(molecule)))), list[np.ndarray]()
    for spin, blocks in molecule.spins.items():
        orbitals, J_ii = molecule.with_spin(spin).tolist(), blocks.J_oo.diagonal(0, 1, 2)
        holes = turned(J_ii[:, None], modes)[:, 0].T

        def share(cut: slice, J_vv: Any = blocks.J_vv, orbitals: list = orbitals, holes: np.ndarray = holes) -> list:
            J_modes = J_vv.unpack(added(_in_modes(J_vv, modes[:, cut])))
            return [density(i, J_modes, own[cut]) for i, own in zip(orbitals, holes)]

        count = 2 * -(-modes.shape[1] // (2 * MODES_AT_ONCE))
        scattered += added(tasks("triples' field", share, cuts(modes.shape[1], count)))
    return scattered


def _in_modes(J_vv: PackedStack, modes: np.ndarray) -> Iterator[np.ndarray]:
    """What each slab of its triangles adds."""
    for slab in cuts(len(J_vv), -(-len(J_vv) // (2 * MODES_AT_ONCE))):
        yield turned(J_vv.read(slab.start, slab.stop)[:, None], modes[slab])[:, 0]

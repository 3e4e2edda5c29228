"""The fitting functions that reach a group of neighbouring fragments.

Of a slab of distant functions only a few combinations do. So their number stops growing with the molecule, and J_vv
is cut down to them before its dear transformation.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from mpccgen.runtime.threads import cuts
from mpccgen.spin import Spin
from mpccgen.storage.packed import PackedStack

from .congruence import Congruence
from .kernels import one, turned
from .molecule import Molecule
from .orbitals import Natural
from .tasks import added

FUNCTIONS = 64  # in a slab; wider slabs cost more, and keep hardly fewer
FAINTEST = 1e-4  # a virtual's least weight, so that no product is denormal

Span = Mapping[Spin, np.ndarray]  # a fragment's virtuals, followed by those that its triples need as well
Blocks = Mapping[Spin, tuple[np.ndarray, np.ndarray]]  # its J_oo and J_ov
Stacks = tuple[np.ndarray, np.ndarray, PackedStack]  # those of one spin, and its J_vv over the span


def in_own_fitting(
    molecule: Molecule, blocks: Sequence[Blocks], spans: Sequence[Span], cut: float
) -> tuple[np.ndarray, list[dict[Spin, Stacks]]]:
    """The functions with a weight over the cut, as columns over the molecule's, and each fragment's integrals."""
    domains = {s: _Domain(own.J_vv, [span[s] for span in spans]) for s, own in molecule.spins.items()}
    kept, rows = [], [{s: list[tuple]() for s in domains} for _ in spans]
    for slab in cuts(molecule.n_aux, -(-molecule.n_aux // FUNCTIONS)):
        J_vv = {s: domain.weighted(slab) for s, domain in domains.items()}
        every = [*J_vv.values(), *(block[slab] for own in blocks for side in own.values() for block in side)]
        gram = added(one("gram", x=block) for block in every) * 2 / len(domains)
        kept.append(U := Natural.of(gram).over(cut).astype(molecule.dtype))
        for s, domain in domains.items():
            for own, stacked, triangles in zip(blocks, rows, domain.in_spans(turned(J_vv.pop(s), U)[:, 0])):
                stacked[s].append((*(turned(block[slab], U) for block in own[s]), triangles))

    def joined(slabs: list[tuple]) -> Stacks:
        J_oo, J_ov, triangles = map(np.concatenate, zip(*slabs))
        return J_oo, J_ov, PackedStack.of(triangles)

    return block_diag(*kept), [{s: joined(own.pop(s)) for s in domains} for own in rows]


class _Domain:
    """The virtuals on the fragments' atoms. Each is weighted by the most of it that one of their spans has."""

    def __init__(self, J_vv: PackedStack, spans: Sequence[np.ndarray]) -> None:
        used = np.flatnonzero(np.hstack(spans).any(axis=1))
        weights = np.max([np.linalg.norm(C[used], axis=1) for C in spans], 0).clip(FAINTEST)
        lower = np.tril_indices(len(used))
        self.J_vv, self.places = J_vv, J_vv.positions(used, used)[lower]
        self.weights = np.outer(weights, weights)[lower]
        self.in_spans = Congruence([C[used] / weights[:, None] for C in spans])

    def weighted(self, slab: slice) -> np.ndarray:
        """J_vv's triangles, as [Q, 1, pair]."""
        triangles = self.J_vv.read(slab.start, slab.stop).take(self.places, 1, mode="wrap")
        triangles *= self.weights
        return triangles[:, None]

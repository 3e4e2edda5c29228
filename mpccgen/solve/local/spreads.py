"""An orbital's virtuals in the triples: the leading eigenvectors of a density."""

import numpy as np

from mpccgen.runtime.threads import cuts

from .kernels import one
from .mp2 import MP2, added
from .orbitals import Natural, Virtuals

# These are guesses, of which benchmarks/local_accuracy.py shows the outcome.
FAR = 0.1, 0.02  # the weight of D_far, for the rough virtuals and the fine
OTHER_GAPS = 2.5  # Hartree: what a triple's other two excitations add to an orbital's denominators
ROOT_CUT, MODE_CUT = 3e-5, 1e-3  # the least occupation and the least response that D3 takes in
MODES_AT_ONCE = 64


def spaces_of(mp2: MP2, levels: np.ndarray) -> list[list[Virtuals]]:
    """Each orbital's rough virtuals, and its fine ones, from a row of cuts for each.

    Its density says where its doubles go, where its neighbours' field scatters them, and where it meets distant
    partners, whose doubles are small but carry the dispersion.
    """
    D3, D_far = _scattered(mp2), mp2.D_far

    def spaces(i: int) -> list[Virtuals]:
        close = mp2.D1[i] + mp2.D2[i] / 2 + 2 * np.trace(mp2.D1[i]) / (np.trace(D3[i]) or 1) * D3[i]
        return [_leading(close + far * D_far[i], cut, mp2.eps_v) for far, cut in zip(FAR, levels[:, i])]

    return list(map(list, zip(*mp2.tasks("triples' virtuals", spaces, range(len(D3))))))


def _leading(density: np.ndarray, cut: float, eps_v: np.ndarray) -> Virtuals:
    """At least one, so that no slot is empty."""
    natural = Natural.of(density)
    return natural.virtuals(min(cut, max(natural.occupations[0], 0) / 2), eps_v)


def _scattered(mp2: MP2) -> np.ndarray:
    """D3: each orbital's virtuals after a step in the fluctuating field of all electrons."""
    blocks, dtype, orbitals = mp2.blocks, mp2.blocks.J_ov.dtype, range(len(mp2.norms))
    weights = (1 / (mp2.eps_v - np.diag(blocks.F_oo)[:, None] + OTHER_GAPS)).astype(dtype)
    modes = _root(one("field_response", J_ov=blocks.J_ov, w=weights), MODE_CUT, dtype)
    roots = list(mp2.tasks("triples' densities", lambda i: _root(mp2.D1[i], ROOT_CUT, dtype), orbitals))
    holes = np.einsum("Qii->iQ", blocks.J_oo) @ modes.T

    def share(cut: slice) -> dict[int, np.ndarray]:
        J_modes = one("field_modes", J_vv=blocks.J_vv, modes=modes[cut].T)
        return {i: one("field_density", J_modes=J_modes, root=roots[i], hole=holes[i, cut]) for i in orbitals}

    D3 = added(mp2.tasks("triples' field", share, cuts(len(modes), -(-len(modes) // MODES_AT_ONCE))))
    return np.array([weights[i, :, None] * D3[i] * weights[i] for i in orbitals])


def _root(matrix: np.ndarray, cut: float, dtype: np.dtype) -> np.ndarray:
    """R, with R^T R the matrix but for its eigenvalues under the cut. It keeps the largest one in any case."""
    values, vectors = Natural.of(matrix)
    count = max(np.count_nonzero(values > cut), 1)
    return np.ascontiguousarray((vectors[:, :count] * np.sqrt(values[:count].clip(0))).T, dtype)

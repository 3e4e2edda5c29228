"""Figures by which to judge a result."""

from collections.abc import Iterator, Mapping

import numpy as np

from mpccgen.remarks import Doubt

from .binding import BoundKernels

FRONTIER = 12  # orbitals of each of the four blocks
LARGE_T1, LARGE_ENVIRONMENT, LARGE_FRAGMENT, SMALL_GAP = 0.02, 0.1, 0.3, 0.1


def diagnose(kernels: BoundKernels, t1: np.ndarray, t2_fragment: np.ndarray) -> dict[str, float]:
    I, A = t2_fragment.shape[1:3]
    occupied, virtual = (np.linalg.eigvalsh(kernels.constants[name]) for name in ("F_oo", "F_vv"))
    outside = t1.copy()
    outside[:I, :A] = 0
    return {
        "t1": float(np.linalg.norm(t1) / np.sqrt(max(2 * len(t1), 1))),
        "gap": float(virtual[0] - occupied[-1]) if t1.size else 0.0,
        "largest_fragment_amplitude": _largest(t1[:I, :A], t2_fragment),
        "largest_environment_amplitude": _largest(outside, _frontier_doubles(kernels, I, A)),
    }


def doubts(diagnostics: Mapping[str, float]) -> Iterator[Doubt]:
    if (t1 := diagnostics["t1"]) > LARGE_T1:
        yield Doubt(f"The T1 diagnostic is {t1:.3f}, over {LARGE_T1}: one determinant describes this molecule poorly.")
    if 0 < (gap := diagnostics["gap"]) < SMALL_GAP:
        yield Doubt(f"The HOMO-LUMO gap is only {gap:.3f} Eh: first-order amplitudes are unreliable.")
    if (largest := diagnostics["largest_fragment_amplitude"]) > LARGE_FRAGMENT:
        yield Doubt(
            f"The fragment has an amplitude of {largest:.2f}: a bond may be breaking, where CCSD itself is in doubt."
        )
    if (largest := diagnostics["largest_environment_amplitude"]) > LARGE_ENVIRONMENT:
        yield Doubt(
            f"The environment has an amplitude of {largest:.2f}, too large for first order: enlarge the fragment."
        )


def _frontier_doubles(kernels: BoundKernels, I: int, A: int) -> np.ndarray:
    """The environment's first-order doubles among the orbitals nearest the gap, where the largest are."""
    eo, ev = np.diag(kernels.constants["F_oo"]), np.diag(kernels.constants["F_vv"])
    i, a = (
        np.concatenate([np.argsort(e[:n])[:FRONTIER], n + np.argsort(e[n:])[:FRONTIER]]) for e, n in ((-eo, I), (ev, A))
    )
    S = kernels("fragment_driver", J_ov=kernels.constants["J_ov"][:, i[:, None], a], n_I=len(i), n_A=len(a))["S"]
    gaps = ev[a] - eo[i, None]
    doubles = S / np.maximum(gaps[:, None, :, None] + gaps[None, :, None, :], 1e-6)
    doubles[np.ix_(i < I, i < I, a < A, a < A)] = 0
    return doubles


def _largest(*arrays: np.ndarray) -> float:
    return max(float(abs(array).max(initial=0)) for array in arrays)

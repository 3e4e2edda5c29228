"""Figures by which to judge a result."""

from collections.abc import Iterator, Mapping

import numpy as np

from mpccgen.errors import InputError, Missed
from mpccgen.kernels.roles import Role
from mpccgen.remarks import Doubt, Remedy
from mpccgen.solver.macro import State

from .binding import BoundKernels

FRONTIER = 12  # orbitals of each of the four blocks
LARGE_ENVIRONMENT, LARGE_FRAGMENT, SMALL_GAP = 0.1, 0.3, 0.1
NO_GAP = 1e-4  # Eh
LARGE_T1 = 0.02  # the customary limit, which holds for CCSD's singles
LARGE_PARTIAL_T1 = 0.025  # a guess for an embedding's, which was seen up to a quarter above CCSD's, and far below


class LargeT1(Doubt):
    """One determinant may not describe the molecule."""


class SmallGap(Doubt):
    """First-order amplitudes are unreliable."""


class LargeFragmentAmplitude(Doubt):
    """A bond may be breaking."""


class LargeEnvironmentAmplitude(Doubt):
    """First order does not suit the environment."""


class NotConverged(Doubt):
    """The result is the best iteration's."""


def check_gap(fock: Mapping[str, np.ndarray]) -> None:
    """Refuse blocks of the Fock matrix whose denominators reach zero."""
    if fock["F_ov"].size and not (gap := _gap(fock)) > NO_GAP:
        raise InputError(
            f"The RHF has no gap (its LUMO lies {gap:.1e} Eh above its HOMO), so its first-order amplitudes mean "
            "nothing. Check the geometry, and that the SCF has found the lowest state."
        )


def diagnose(kernels: BoundKernels, t1: np.ndarray, t2_fragment: np.ndarray) -> dict[str, float]:
    I, A = t2_fragment.shape[1:3]
    outside = t1.copy()
    outside[:I, :A] = 0
    return {
        "t1": t1_diagnostic(t1),
        "gap": _gap(kernels.constants) if t1.size else 0.0,
        "largest_fragment_amplitude": _largest(t1[:I, :A], t2_fragment),
        "largest_environment_amplitude": _largest(outside, _frontier_doubles(kernels, I, A)),
    }


def doubts(diagnostics: Mapping[str, float], fragment: str) -> Iterator[Doubt]:
    """`fragment` is the kind that was solved on: "chosen", "whole" or "empty"."""
    yield from t1_doubts(diagnostics["t1"], complete=fragment == "whole")
    if 0 < (gap := diagnostics["gap"]) < SMALL_GAP:
        yield SmallGap(f"The HOMO-LUMO gap is only {gap:.3f} Eh: first-order amplitudes are unreliable.")
    if (largest := diagnostics["largest_fragment_amplitude"]) > LARGE_FRAGMENT:
        yield LargeFragmentAmplitude(
            f"The fragment has an amplitude of {largest:.2f}: a bond may be breaking, where CCSD itself is in doubt."
        )
    if (largest := diagnostics["largest_environment_amplitude"]) > LARGE_ENVIRONMENT:
        if fragment == "empty":
            owner, remedy = "This method", Remedy("Use one with a fragment, such as mpcc.", ("method",))
        else:
            owner, remedy = "The environment", Remedy("Enlarge the fragment.")
        yield LargeEnvironmentAmplitude(
            f"{owner} has an amplitude of {largest:.2f}, too large for first order.", (remedy,)
        )


def t1_diagnostic(t1: np.ndarray) -> float:
    return float(np.linalg.norm(t1) / np.sqrt(max(2 * len(t1), 1)))


def t1_doubts(t1: float, *, complete: bool) -> Iterator[Doubt]:
    """`complete`: the singles are CCSD's, or have been corrected towards them."""
    if complete and t1 > LARGE_T1:
        yield LargeT1(
            f"The T1 diagnostic is {t1:.3f}, over {LARGE_T1}: one determinant describes this molecule poorly."
        )
    elif t1 > LARGE_PARTIAL_T1:
        yield LargeT1(
            f"The T1 diagnostic of the singles that this method has is {t1:.3f}, over {LARGE_PARTIAL_T1}: "
            "one determinant may describe this molecule poorly."
        )


def not_converged(state: State, miss: Missed | None, *, cut_short: bool) -> Doubt:
    fact = f"Not converged after {state.iteration} iterations: the best residual was {state.residual:.1e}."
    remedies = [Remedy("Raise --max-cycle.", ("max_cycle",))] if cut_short else []
    remedies.append(Remedy("A scan from a shorter geometry may reach this one."))
    return NotConverged(f"{fact} {miss}" if miss else fact, tuple(remedies))


def _gap(fock: Mapping[str, np.ndarray]) -> float:
    return float(np.linalg.eigvalsh(fock["F_vv"])[0] - np.linalg.eigvalsh(fock["F_oo"])[-1])


def _frontier_doubles(kernels: BoundKernels, I: int, A: int) -> np.ndarray:
    """The environment's first-order doubles among the orbitals nearest the gap, where the largest are."""
    eo, ev = np.diag(kernels.constants["F_oo"]), np.diag(kernels.constants["F_vv"])
    i, a = (
        np.concatenate([np.argsort(e[:n])[:FRONTIER], n + np.argsort(e[n:])[:FRONTIER]]) for e, n in ((-eo, I), (ev, A))
    )
    S = kernels(Role.FRAGMENT_DRIVER, J_ov=kernels.constants["J_ov"][:, i[:, None], a], n_I=len(i), n_A=len(a))["S"]
    gaps = ev[a] - eo[i, None]
    doubles = S / np.maximum(gaps[:, None, :, None] + gaps[None, :, None, :], 1e-6)
    doubles[np.ix_(i < I, i < I, a < A, a < A)] = 0
    return doubles


def _largest(*arrays: np.ndarray) -> float:
    return max(float(abs(array).max(initial=0)) for array in arrays)

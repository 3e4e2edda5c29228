"""Figures by which to judge a result."""

from collections.abc import Iterator, Mapping

import numpy as np

from mpccgen.errors import InputError, Missed
from mpccgen.remarks import Doubt, Notice, Remedy
from mpccgen.spin import BySpin, Spun, blocks_of, blockwise, by_axis, corner, outside, total

from .diis import largest, norm
from .equations import BoundKernels
from .kernels.keys import Role
from .problem import Problem
from .snapshot import State

FRONTIER = 12  # orbitals of each of the four blocks
LARGE_ENVIRONMENT, LARGE_FRAGMENT, SMALL_GAP = 0.1, 0.3, 0.1
NO_GAP = 1e-4  # Eh
# Guesses. The customary 0.02 is passed by CO, NO, SiO and OH-, so it counts only beside a large amplitude, as in ozone.
LARGE_T1, CUSTOMARY_T1, NOTABLE_AMPLITUDE = 0.05, 0.02, 0.2
LEFT_OUT = Notice("The amplitudes did not converge, so the corrections were left out.")


class NotConverged(Doubt):
    """The result is the best iteration's, or the last sweep's."""


class LargeSingles(Doubt): ...


class SmallGap(Doubt): ...


class BreakingBond(Doubt): ...


class BeyondFirstOrder(Doubt): ...


def check_gap(problem: Problem) -> None:
    """Refuse a Fock matrix whose denominators reach zero."""
    if (gap := _gap(problem.F)) is not None and not gap > NO_GAP:
        subject = "One spin" if isinstance(problem.fock, BySpin) else "The RHF"
        raise InputError(
            f"{subject} has no gap (its LUMO lies {gap:.1e} Eh above its HOMO), so its first-order amplitudes mean "
            "nothing. Check the geometry, and that the SCF has found the lowest state."
        )


def diagnose(kernels: BoundKernels, t1: Spun, t2_fragment: Spun) -> dict[str, float]:
    """`t2_fragment` is as `physical_doubles` gives it."""
    I, A = kernels.plan.sizes["I"], kernels.plan.sizes["A"]
    return {
        "t1": t1_diagnostic(t1),
        "gap": _gap(kernels.constants) or 0.0,
        "largest_fragment_amplitude": largest({"t1": corner(t1, I, A), "t2": t2_fragment}),
        "largest_environment_amplitude": largest({"t1": outside(t1, I, A), "t2": _frontier_doubles(kernels, I, A)}),
    }


def physical_doubles(t2: Spun) -> Spun:
    """The same-spin amplitudes are t2[i,j,a,b] - t2[i,j,b,a] of the blocks that the kernels have."""
    if not isinstance(t2, BySpin):
        return t2
    return BySpin({spins: x - x.swapaxes(2, 3) if len(set(spins)) == 1 else x for spins, x in t2.blocks.items()})


def doubts(diagnostics: Mapping[str, float], fragment: str) -> Iterator[Doubt]:
    """`fragment` is the kind that was solved on: "chosen", "whole" or "empty"."""
    limit = CUSTOMARY_T1 if diagnostics["largest_fragment_amplitude"] > NOTABLE_AMPLITUDE else LARGE_T1
    if (t1 := diagnostics["t1"]) > limit:
        yield LargeSingles(
            f"The T1 diagnostic is {t1:.3f}, over {limit}: one determinant describes this molecule poorly."
        )
    if 0 < (gap := diagnostics["gap"]) < SMALL_GAP:
        yield SmallGap(f"The HOMO-LUMO gap is only {gap:.3f} Eh: first-order amplitudes are unreliable.")
    if (size := diagnostics["largest_fragment_amplitude"]) > LARGE_FRAGMENT:
        yield BreakingBond(f"An amplitude is {size:.2f}: a bond may be breaking, where CCSD itself is in doubt.")
    if (size := diagnostics["largest_environment_amplitude"]) > LARGE_ENVIRONMENT:
        if fragment == "empty":
            owner, remedy = "This method", Remedy("Use one with a fragment, such as mpcc.", ("method",))
        else:
            owner, remedy = "The environment", Remedy("Enlarge the fragment.")
        yield BeyondFirstOrder(f"{owner} has an amplitude of {size:.2f}, too large for first order.", (remedy,))


def t1_diagnostic(t1: Spun) -> float:
    """A singlet has the same through a UHF."""
    return float(norm(t1) / np.sqrt(max(2 * total(blockwise(len, t1)), 1)))


def not_converged(state: State, miss: Missed | None, *, cut_short: bool) -> Doubt:
    fact = f"Not converged after {state.iteration} iterations: the best residual was {state.residual:.1e}."
    remedies = [Remedy("Raise --max-cycle.", ("max_cycle",))] if cut_short else []
    remedies.append(Remedy("A scan from a shorter geometry may reach this one."))
    return NotConverged(f"{fact} {miss}" if miss else fact, tuple(remedies))


def _gap(fock: Mapping[str, Spun]) -> float | None:
    """The least of those spins that have an excitation."""
    spins = [(oo, vv) for oo, vv in zip(blocks_of(fock["F_oo"]), blocks_of(fock["F_vv"])) if oo.size * vv.size]
    return min((float(np.linalg.eigvalsh(vv)[0] - np.linalg.eigvalsh(oo)[-1]) for oo, vv in spins), default=None)


def _frontier_doubles(kernels: BoundKernels, I: Spun, A: Spun) -> Spun:
    """The environment's first-order doubles among the orbitals nearest the gap, where the largest are."""

    def lowest(energies: np.ndarray, n: int) -> np.ndarray:
        return np.concatenate([np.argsort(energies[:n])[:FRONTIER], n + np.argsort(energies[n:])[:FRONTIER]])

    def divided(S: np.ndarray, energies: list[np.ndarray]) -> np.ndarray:
        ei, ej, ea, eb = np.ix_(*energies)
        return S / np.maximum(ea + eb - ei - ej, 1e-6)

    eo, ev = (blockwise(np.diag, kernels.constants[name]) for name in ("F_oo", "F_vv"))
    i, a = blockwise(lowest, -eo, I), blockwise(lowest, ev, A)
    J_ov = blockwise(lambda J, rows, columns: J[:, rows[:, None], columns], kernels.constants["J_ov"], i, a)
    S = kernels(Role.FRAGMENT_DRIVER, J_ov=J_ov, n_I=blockwise(len, i), n_A=blockwise(len, a))["S"]
    doubles = by_axis(divided, physical_doubles(S), blockwise(np.take, eo, i), blockwise(np.take, ev, a))
    return outside(doubles, np.minimum(I, FRONTIER), np.minimum(A, FRONTIER))

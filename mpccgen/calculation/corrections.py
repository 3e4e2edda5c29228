"""Evaluates a method's corrections, one after another, from its converged amplitudes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf import scf

from mpccgen.chem.orbitals.fragment import BLOCKS, Fragment
from mpccgen.chem.orbitals.views import in_lowdin_basis
from mpccgen.errors import Missed
from mpccgen.kernels.choice import CorrectionKind
from mpccgen.runtime import memory
from mpccgen.runtime.resumable import LoopState, Resumable
from mpccgen.solver import Arrays
from mpccgen.spin import blockwise

from .binding import BoundKernels
from .plan import Plan
from .snapshot import Corrected, rotated
from .spins import rotation, sizes_of

LARGEST_FACTOR = 2
SAME_SPACE = 1e-6  # the most by which the cosines between two runs' blocks of orbitals may fall short of 1


@dataclass
class Corrector:
    """The amplitudes are `t1` and all of `t2`. They follow the corrections from one set of orbitals to the next."""

    mf: scf.hf.SCF
    plan: Plan
    bound: Callable[[Fragment], AbstractContextManager[BoundKernels]]
    fragment: Fragment  # of the amplitudes at the start, and of most corrections
    natural: Fragment  # of the corrections in natural orbitals
    amplitudes: Arrays
    report: Callable[[Corrected], None]
    earlier: Corrected = field(default_factory=Corrected)

    def energies(self) -> dict[str, float]:
        """Afterwards the amplitudes have every change."""
        self._turned_to, self.finished = self.fragment, dict[str, float]()
        for kind in self.plan.corrections:
            if kind.name in self.earlier.finished and not kind.changes:
                self.finished[kind.name] = self.earlier.finished[kind.name]
            else:
                self.finished[kind.name] = self._energy(kind)
            if kind.name not in self.earlier.finished:
                self.report(Corrected(dict(self.finished)))
        return self.finished

    def _energy(self, kind: CorrectionKind) -> float:
        fragment, loops = self.natural if kind.natural else self.fragment, tuple[LoopState, ...]()
        if self.earlier.running == kind.name and (same := _aligned(self.mf, fragment, self.earlier.orbitals)):
            fragment, loops = same, self.earlier.loops
        self._turn_to(fragment)
        orbitals = _orbitals(self.mf, fragment)

        def report(loops: Sequence[LoopState]) -> None:
            self.report(Corrected(dict(self.finished), kind.name, orbitals, tuple(loops)))

        with self.bound(fragment) as kernels:
            memory.return_freed()  # the last stage's arrays are of other sizes, so their memory would lie idle
            results = kernels.run(
                self.plan.correction_kernel(kind),
                **self.amplitudes,
                **correction_arguments(kernels, fragment),
                executor=Resumable(kernels.constants["executor"], loops, report),
            )
        if kind.changes:
            self.amplitudes = with_changes(self.amplitudes, results)
        if not np.isfinite(energy := float(results["energy"])):
            raise Missed(f"The correction {kind.name} is not finite. Check that none of its denominators can be zero.")
        return energy

    def _turn_to(self, fragment: Fragment) -> None:
        if fragment is not self._turned_to:
            Uo, Uv = rotation(self.mf, self._turned_to, fragment)
            self.amplitudes = {name: rotated(x, Uo, Uv) for name, x in self.amplitudes.items()}
            self._turned_to = fragment


def correction_arguments(kernels: BoundKernels, fragment: Fragment) -> dict[str, Any]:
    """What a correction's kernel takes beside the amplitudes and the integrals, which are in this fragment."""
    sizes = sizes_of(fragment)
    return {
        "n_A": sizes["A"],
        "n_I": sizes["I"],
        "eps_o": blockwise(np.diag, kernels.constants["F_oo"]),
        "eps_v": blockwise(np.diag, kernels.constants["F_vv"]),
        "ones_like": np.ones_like,  # for a Solve with a shift
        "ones_like_vjp": lambda vector, _: np.zeros_like(vector),
        "capped_ratio": capped_ratio,
        "capped_ratio_vjp": capped_ratio_vjp,
    }


def with_changes(amplitudes: Arrays, results: Arrays) -> Arrays:
    return {name: blockwise(_plus, x, results[f"{name}_change"]) for name, x in amplitudes.items()}


def capped_ratio(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """`whole / part`, at most 2; and 1 where the whole is zero."""
    ratio = np.divide(whole, part, out=np.full_like(whole, LARGEST_FACTOR), where=part != 0)
    return np.where(whole == 0, 1, np.where(ratio > 0, np.minimum(ratio, LARGEST_FACTOR), LARGEST_FACTOR))


def capped_ratio_vjp(whole: np.ndarray, part: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ratio = capped_ratio(whole, part)
    slope = np.divide(weight, part, out=np.zeros_like(whole), where=(whole != 0) & (ratio < LARGEST_FACTOR))
    return slope, -slope * ratio


def _plus(amplitudes: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A new array, since the old one may be the solver's."""
    total = amplitudes.copy()
    total[tuple(map(slice, change.shape))] += change
    return total


def _orbitals(mf: scf.hf.SCF, fragment: Fragment) -> np.ndarray:
    return in_lowdin_basis(mf.mol, np.hstack([getattr(own, name) for own in fragment.spins for name in BLOCKS]))


def _aligned(mf: scf.hf.SCF, fragment: Fragment, orbitals: np.ndarray | None) -> Fragment | None:
    """The fragment in the orbitals of an earlier run, whose sums hold only there. Degenerate ones vary by run."""
    now = _orbitals(mf, fragment)
    if orbitals is None or orbitals.shape != now.shape:
        return None
    overlap, start, spins = now.T @ orbitals, 0, []
    for spin in fragment.spins:
        blocks = {name: getattr(spin, name) for name in BLOCKS}
        for name, block in blocks.items():
            own = slice(start, start := start + block.shape[1])
            left, cosines, right = np.linalg.svd(overlap[own, own])
            if cosines.min(initial=1) < 1 - SAME_SPACE:
                return None
            blocks[name] = block @ left @ right
        spins.append(replace(spin, **blocks))
    return Fragment.of_spins(spins, fragment.remarks)

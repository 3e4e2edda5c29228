"""Evaluates a method's corrections, one after another, from its converged amplitudes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.cluster.scheduler import Cluster
from mpccgen.errors import Missed
from mpccgen.runtime import memory
from mpccgen.runtime.ratios import OPERATIONS
from mpccgen.runtime.resumable import LoopState, Resumable
from mpccgen.spin import blocks_of, blockwise, by_spin

from . import Arrays
from .equations import bound
from .fock import rotated
from .natural import to_correct
from .plan import Plan
from .problem import Problem, aligned
from .snapshot import Corrected


def correct(
    plan: Plan,
    problem: Problem,
    triples: Problem | None,
    amplitudes: Arrays,
    cluster: Cluster | None,
    earlier: Corrected,
    report: Callable[[Corrected], None],
) -> dict[str, float]:
    """The energies. The amplitudes, `t1` and all of `t2`, are replaced as they change, and go to other orbitals."""
    energies = dict[str, float]()
    problem = turned_to = to_correct(problem, plan.method)
    for correction in plan.method.corrections:
        name, own = correction.name, triples if triples and correction.natural else problem
        if name in earlier.finished and not correction.changes:
            energies[name] = earlier.finished[name]
            continue
        loops: Sequence[LoopState] = ()
        if earlier.running == name and (same := _aligned(own, earlier.orbitals)):
            own, loops = same, earlier.loops
        if own is not turned_to:
            amplitudes |= {block: rotated(x, *turned_to.rotation_to(own)) for block, x in amplitudes.items()}
            turned_to = own

        def progress(loops: Sequence[LoopState], name: str = name, own: Problem = own) -> None:
            report(Corrected(dict(energies), name, _orbitals(own), tuple(loops)))

        with bound(plan, own, cluster) as kernels:
            memory.return_freed()  # the last stage's arrays are of other sizes, so their memory would lie idle
            executor = Resumable(kernels.constants["executor"], loops, progress)
            results = kernels(correction, **amplitudes, **correction_arguments(own), executor=executor)
        if correction.changes:
            amplitudes |= with_changes(amplitudes, results)
        energies[name] = float(results["energy"])
        del results, kernels
        if not np.isfinite(energies[name]):
            raise Missed(f"The correction {name} is not finite. Check that none of its denominators can be zero.")
        if name not in earlier.finished:
            report(Corrected(dict(energies)))
    return energies


def correction_arguments(problem: Problem) -> dict[str, Any]:
    """What a correction's kernel takes beside the amplitudes and the integrals."""
    return {
        "n_A": problem.A,
        "n_I": problem.I,
        "eps_o": blockwise(np.diag, problem.F["F_oo"]),
        "eps_v": blockwise(np.diag, problem.F["F_vv"]),
        "ones_like": np.ones_like,  # for a Solve with a shift
        "ones_like_vjp": lambda vector, _: np.zeros_like(vector),
        **OPERATIONS,
    }


def with_changes(amplitudes: Arrays, results: Arrays) -> Arrays:
    return {name: blockwise(_plus, amplitudes[name], results[f"{name}_change"]) for name in ("t1", "t2")}


def _plus(amplitudes: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A new array, since the old one may be the solver's."""
    total = amplitudes.copy()
    total[tuple(map(slice, change.shape))] += change
    return total


def _orbitals(problem: Problem) -> np.ndarray:
    return np.hstack([space for spin in zip(*map(blocks_of, problem.lowdin_orbitals)) for space in spin])


def _aligned(problem: Problem, orbitals: np.ndarray | None) -> Problem | None:
    """In the orbitals of an earlier run, whose sums hold only there. Degenerate ones vary by run."""
    if orbitals is None or orbitals.shape != (now := _orbitals(problem)).shape:
        return None
    overlap, start, spaces = now.T @ orbitals, 0, []
    for spin, *counts in zip(problem.spins, blocks_of(problem.I), blocks_of(problem.A)):
        for space, count in zip(spin, counts):
            spaces.append(space.copy())
            for block in np.hsplit(spaces[-1], [count]):
                own = slice(start, start := start + block.shape[1])
                if (turned := aligned(block, overlap[own, own])) is None:
                    return None
                block[...] = turned
    return replace(problem, occupied=by_spin(spaces[::2]), virtual=by_spin(spaces[1::2]))

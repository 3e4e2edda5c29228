"""The reverse pass through a solution: its corrections, its amplitudes, and its cuts in natural orbitals."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpccgen.errors import Missed, NoAnalyticGradient
from mpccgen.remarks import Doubt
from mpccgen.runtime.eigen import NoEigenvectors
from mpccgen.settings import Settings
from mpccgen.spin import Spun, blocks_of, blockwise, corner, zeros_like
from mpccgen.storage.integrals import FLOAT64

from ..choice import has_triples, is_shipped
from ..diagnostics import physical_doubles
from ..equations import BoundKernels, Equations, bound
from ..kernels.keys import Reverse, Role
from ..planning import DEFAULTS, UNLIMITED, Budget
from ..solution import NeedsPrecision, Solution
from .corrections import ReverseCorrector
from .cotangents import Cotangents
from .multipliers import Lambda, as_amplitudes, converged, from_amplitudes, weights_of
from .orbitals import NaturalCut, check_invariance, has_close_levels, triples_cut
from .plan import ReversePlan, reverse_plan

TOLERANCE = 2e-5  # of both residual norms by default, for 1e-5 Eh/Bohr; benchmarks/gradients.py tests it


class Derivative(NamedTuple):
    densities: list[Any]  # dL by each spin's blocks of F and J
    l1: Spun  # the multipliers, on the scale of the amplitudes
    l2_fragment: Spun
    remarks: list[Doubt]


@contextmanager
def differentiate(
    solution: Solution,
    settings: Settings = DEFAULTS,
    budget: Budget = UNLIMITED,
    *,
    cut: Spun = None,
    relaxed: bool = True,
) -> Iterator[Derivative]:
    """Of the correlation energy, for use within the `with` block. Raises NoAnalyticGradient rather than omit a term.

    `cut` is each spin's `NaturalCut`, if the fragment has natural virtuals. Unless `relaxed`, all orbitals stay put.
    """
    plan, triples = solution.plan, solution.triples
    if not solution.state.converged:
        raise Missed("The amplitudes have not converged, so they have no derivative. Raise --max-cycle.")
    if not (plan.low_level or plan.brillouin):
        raise NoAnalyticGradient("MP2 on an ROHF reference")
    plan = replace(
        plan,
        sizes={**plan.sizes, "Q": solution.problem.integrals.n_independent},  # the cotangents' shapes are J's
        tolerance=plan.tolerance or TOLERANCE,
        brillouin=plan.brillouin and relaxed,  # only a response makes up for the terms in F_ov that (T) leaves out
    )
    has_cuts = relaxed and bool(cut is not None or (triples and any(blocks_of(plan.sizes["v"] > triples.A))))
    spaces = ((triples.F["F_oo"], triples.I), (triples.F["F_vv"], triples.A)) if triples else ()
    is_close = any(close for space in spaces for close in blocks_of(blockwise(has_close_levels, *space)))
    for dtype in (FLOAT64 if is_close else plan.dtype, FLOAT64):
        budget.check(reverse := reverse_plan(replace(plan, dtype=dtype), budget, has_cuts=has_cuts))
        with closing(Cotangents(reverse)) as cotangents:
            try:
                derivative = _reversed(solution, reverse, cotangents, settings.max_cycle, cut, relaxed=relaxed)
            except NeedsPrecision:
                continue
            except NoEigenvectors:
                raise NoAnalyticGradient("a dressed Fock matrix that has no real eigenvectors") from None
            yield derivative
            return


def _reversed(
    solution: Solution, plan: ReversePlan, cotangents: Cotangents, max_cycle: int, cut: Spun, *, relaxed: bool
) -> Derivative:
    problem, amplitudes, multipliers = solution.problem, solution.state.amplitudes, {}
    # An energy is of second order in what the iterations leave, but its derivatives are of first.
    if plan.low_level and solution.state.residual >= (plan.tolerance or 0):
        with bound(plan, problem) as kernels:
            amplitudes = converged(Equations(kernels), amplitudes, max_cycle, "amplitudes")
        del kernels
    corrector = ReverseCorrector(problem, solution.triples, plan, cotangents)
    source = corrector.source(amplitudes) if plan.method.corrections else {}
    with bound(plan, problem) as kernels:
        kernels = kernels.with_constants({"n_A": plan.sizes["A"]})
        if plan.low_level:
            t2 = physical_doubles(amplitudes["doubles"]) if plan.stores_doubles else solution.t2_fragment
            guess = amplitudes | from_amplitudes(amplitudes["t1"], t2.astype(plan.dtype))
            if plan.leeway > 1:  # that correction has the amplitudes as multipliers already
                guess = {name: zeros_like(block) for name, block in guess.items()}
            equations = Lambda(kernels, plan.lagrangian(Reverse.AMPLITUDES), amplitudes, source, guess)
            multipliers = converged(equations, guess, max_cycle, "Lambda equations")
            del equations, guess, t2
        key = plan.lagrangian(Reverse.INTEGRALS)
        cotangents.add(kernels, key, **plan.arguments(amplitudes), **weights_of(plan, multipliers))
        remarks = _hold_orbitals(kernels, corrector, cut) if relaxed else []
    l1, l2 = as_amplitudes(multipliers) if multipliers else (solution.t1, solution.t2_fragment)
    return Derivative(cotangents.spins, l1, corner(l2, plan.sizes["I"], plan.sizes["A"]), remarks)


def _hold_orbitals(kernels: BoundKernels, corrector: ReverseCorrector, cut: Spun) -> list[Doubt]:
    """Both cuts are made in one density. The triples' came last, and its multiplier adds to the other's torque."""
    plan, cotangents, triples, remarks = corrector.plan, corrector.cotangents, corrector.triples, list[Doubt]()

    def held(cut: NaturalCut, density: np.ndarray, slope: np.ndarray) -> np.ndarray:
        weights, doubts = cut.multipliers((density + density.T) / 2, slope)
        remarks.extend(doubt for doubt in doubts if doubt not in remarks)
        return weights

    density = weights = zeros_like(kernels.constants["F_vv"])
    if plan.has_cuts:
        density = kernels(Role.PAIR_DENSITY, n_I=triples.I)["density"]
    if plan.has_cuts and has_triples(plan.method):
        weights = blockwise(held, blockwise(triples_cut, corrector.Uv, triples.A), density, corrector.slope)
    is_own = not is_shipped(plan.method) and plan.storage.with_vv
    if cut is not None or is_own:
        occupied, virtual = cotangents.slopes(kernels)
        virtual += 2 * density @ weights
        for slope, count in ((occupied, plan.sizes["I"]), (virtual, plan.sizes["A"])) if is_own else ():
            blockwise(check_invariance, slope, count, plan.tolerance)
        if cut is not None:
            weights = weights + blockwise(held, cut, density, virtual)
    if plan.has_cuts:
        cotangents.add(kernels, plan.vjp(Role.PAIR_DENSITY), density_bar=weights, n_I=triples.I)
    return remarks

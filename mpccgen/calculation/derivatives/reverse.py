"""The reverse pass through a calculation: its corrections, its amplitudes, and its cuts in natural orbitals."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mpccgen.chem.gradient.densities import Densities
from mpccgen.chem.orbitals.fragment import check_fragment
from mpccgen.errors import Missed, NoAnalyticGradient
from mpccgen.kernels.keys import Reverse
from mpccgen.kernels.roles import Role
from mpccgen.remarks import Doubt
from mpccgen.runtime.eigen import NoEigenvectors
from mpccgen.solver import Arrays
from mpccgen.solver.macro import NeedsPrecision, State
from mpccgen.spin import Spun, blocks_of, blockwise, by_spin, corner, zeros_like

from ..binding import BoundKernels
from ..calculation import Calculation, Solution
from ..diagnostics import physical_doubles
from ..method_equations import MethodEquations
from ..spins import fock_in, sizes_of
from .corrections import ReverseCorrector
from .cotangents import Cotangents
from .multipliers import Lambda, arguments_of, as_amplitudes, converged, from_amplitudes, weights_of
from .orbitals import NaturalCut, check_invariance, fragment_cut, has_close_levels, natural_count, triples_cut
from .plan import reverse_plan

TOLERANCE = 2e-5  # of both residual norms by default, for 1e-5 Eh/Bohr; benchmarks/gradients.py tests it

log = logging.getLogger("mpccgen")


@dataclass(frozen=True)
class Derivative:
    densities: list[Densities]  # for each spin
    l1: Spun  # the multipliers, on the scale of the amplitudes
    l2_fragment: Spun
    remarks: tuple[Doubt, ...]


@contextmanager
def differentiate(calculation: Calculation, solution: Solution, *, with_cuts: bool = True) -> Iterator[Derivative]:
    """Of the correlation energy. Raises NoAnalyticGradient rather than leave out a term.

    Without `with_cuts` the natural orbitals stay as they are, as an unrelaxed density has them. The densities serve
    within the `with` block.
    """
    if not solution.converged:
        raise Missed("The amplitudes have not converged, so they have no derivative. Raise --max-cycle.")
    if not (solution.plan.low_level or solution.plan.brillouin):
        raise NoAnalyticGradient("MP2 on an ROHF reference")
    check_fragment(calculation.mf, calculation.fragment)  # the mean field may have been run anew since
    here = copy(calculation)
    here.cluster = None
    for double in (_has_close_levels(here), True):
        reverse = _Reverse(here, solution, with_cuts=with_cuts, double=double)
        with Cotangents(reverse.plan) as cotangents:
            try:
                derivative = reverse.run(cotangents)
            except NeedsPrecision:
                continue
            except NoEigenvectors:
                raise NoAnalyticGradient("a dressed Fock matrix that has no real eigenvectors") from None
            yield derivative
            return


def _has_close_levels(calculation: Calculation) -> bool:
    if not (natural := calculation.triples_fragment):
        return False
    fock, sizes = fock_in(calculation.mf, natural), sizes_of(natural)
    spaces = ((fock["F_oo"], sizes["I"]), (fock["F_vv"], sizes["A"]))
    return any(close for space in spaces for close in blocks_of(blockwise(has_close_levels, *space)))


class _Reverse:
    def __init__(self, calculation: Calculation, solution: Solution, *, with_cuts: bool, double: bool) -> None:
        self.calculation, self.solution, self.remarks = calculation, solution, list[Doubt]()
        self.with_cuts, natural = with_cuts, calculation.triples_fragment
        self.cuts_fragment = with_cuts and any(map(natural_count, calculation.fragment.spins))
        self.cuts_triples = with_cuts and any(own.n_frag_vir < own.n_vir for own in (natural.spins if natural else ()))
        plan = replace(
            solution.plan,
            sizes={**solution.plan.sizes, "Q": calculation.integrals.n_independent},  # the cotangents' shapes are J's
            tolerance=solution.plan.tolerance or TOLERANCE,
            # Only an orbital response makes up for the terms in F_ov that a correction leaves out.
            brillouin=solution.plan.brillouin and with_cuts,
        )
        has_cuts, limit = self.cuts_fragment or self.cuts_triples, calculation.limit
        self.plan = reverse_plan(plan, has_cuts=has_cuts, double=double, limit=limit, in_use=calculation.in_use)

    def run(self, cotangents: Cotangents) -> Derivative:
        calculation, plan = self.calculation, self.plan
        amplitudes, corrector = self.amplitudes(), ReverseCorrector(calculation, plan, cotangents)
        source = corrector.source(amplitudes) if plan.corrections else {}
        with calculation.bound(plan) as kernels:
            kernels = kernels.with_constants({"n_I": plan.sizes["I"], "n_A": plan.sizes["A"]})
            multipliers = self.multipliers(kernels, amplitudes, source) if plan.low_level else {}
            key = plan.lagrangian(Reverse.INTEGRALS)
            cotangents.add(kernels, key, **arguments_of(plan, amplitudes), **weights_of(multipliers))
            if self.with_cuts:
                self.hold_orbitals(kernels, cotangents, corrector)
        solution = self.solution
        l1, l2 = as_amplitudes(multipliers) if multipliers else (solution.t1, solution.t2_fragment)
        l2_fragment = corner(l2, plan.sizes["I"], plan.sizes["A"])
        return Derivative(cotangents.densities(calculation.fragment), l1, l2_fragment, tuple(self.remarks))

    def amplitudes(self) -> Arrays:
        """An energy is of second order in what the iterations leave, but its derivatives are of first."""
        solution, plan = self.solution, self.plan
        assert plan.tolerance
        if not plan.low_level or solution.residual < plan.tolerance:
            return solution.amplitudes
        with self.calculation.bound(plan) as kernels:
            return self.converged(MethodEquations(kernels), solution.amplitudes, "The amplitudes")

    def multipliers(self, kernels: BoundKernels, amplitudes: Arrays, source: Arrays) -> Arrays:
        plan = self.plan
        t2 = physical_doubles(amplitudes["doubles"]) if plan.stores_doubles else self.solution.t2_fragment
        guess = from_amplitudes(amplitudes["t1"], t2.astype(plan.dtype))
        if plan.leeway > 1:  # that correction has the amplitudes as multipliers already
            guess = {name: zeros_like(block) for name, block in guess.items()}
        return self.converged(Lambda(kernels, amplitudes, source, guess), guess, "The Lambda equations")

    def converged(self, equations: MethodEquations | Lambda, start: Arrays, subject: str) -> Arrays:
        def report(state: State) -> None:
            log.info("  %s: iteration %d, residual %.1e", subject.removeprefix("The "), state.iteration, state.residual)

        return converged(equations, start, self.plan, self.calculation.options.max_cycle, subject, report).amplitudes

    def hold_orbitals(self, kernels: BoundKernels, cotangents: Cotangents, corrector: ReverseCorrector) -> None:
        """Both cuts are made in one density. The triples' came last, and its multiplier adds to the other's torque."""
        plan, n_I = self.plan, sizes_of(corrector.natural)["I"]
        is_own = (plan.corrected or plan.choice).own and plan.storage.with_vv
        weights = zeros_like(kernels.constants["F_vv"])
        density = kernels(Role.PAIR_DENSITY, n_I=n_I)["density"] if plan.has_cuts else weights
        if self.cuts_triples:
            cuts = blockwise(triples_cut, corrector.Uv, sizes_of(corrector.natural)["A"])
            weights = blockwise(self.held, cuts, density, corrector.slope)
        if self.cuts_fragment or is_own:
            occupied, virtual = cotangents.slopes(kernels)
            virtual += 2 * density @ weights
            if is_own:
                assert plan.tolerance
                for slope, count in ((occupied, plan.sizes["I"]), (virtual, plan.sizes["A"])):
                    blockwise(check_invariance, slope, count, plan.tolerance)
            if self.cuts_fragment:
                cuts = by_spin([fragment_cut(self.calculation.mf.mol, own) for own in self.calculation.fragment.spins])
                weights = weights + blockwise(self.held, cuts, density, virtual)
        if plan.has_cuts:
            cotangents.add(kernels, plan.vjp(Role.PAIR_DENSITY), density_bar=weights, n_I=n_I)

    def held(self, cut: NaturalCut, density: np.ndarray, slope: np.ndarray) -> np.ndarray:
        weights, doubts = cut.multipliers((density + density.T) / 2, slope)
        self.remarks += [doubt for doubt in doubts if doubt not in self.remarks]
        return weights

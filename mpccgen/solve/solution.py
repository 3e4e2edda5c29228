"""Solves a problem: plan, iterate, and then correct."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from mpccgen.dsl import Method
from mpccgen.equations.embedding import has_own_denominator
from mpccgen.errors import Missed
from mpccgen.remarks import Notice, Remark
from mpccgen.runtime.eigen import NoEigenvectors
from mpccgen.settings import Settings
from mpccgen.spin import Spun, zeros

from .choice import is_shipped
from .corrections import correct
from .diagnostics import LEFT_OUT, check_gap, diagnose, doubts, not_converged, physical_doubles, t1_diagnostic
from .diis import DIIS, largest
from .equations import Equations, all_doubles, bound, first_order_singles, mp2_energy
from .natural import triples_problem
from .plan import Plan
from .planning import DEFAULTS, UNLIMITED, Budget, plan_for
from .problem import Problem
from .snapshot import Corrected, Snapshot, State

Observer = Callable[[Snapshot], None]

FLOAT32_FLOOR = 1e-6  # of the residual
DOUBTFUL = 0.6  # with an amplitude beyond this the plain step may be heading for a wrong root
DIVERGED = 30
PATIENCE = 10  # iterations without halving the residual
SHIFTS, DAMPED_STEPS = (0.5, 2, 8, 32), 30  # the first serves molecules, and the others a lattice with a large U


@dataclass(frozen=True)
class Solution:
    problem: Problem
    triples: Problem | None  # in which the corrections in natural orbitals are evaluated
    plan: Plan  # that it ended in
    state: State
    e_mp2: float
    t1: Spun
    t2_fragment: Spun  # antisymmetric in the blocks of one spin
    diagnostics: dict[str, float]
    remarks: list[Remark]
    corrections: dict[str, float] = field(default_factory=dict)  # none unless it converged

    @property
    def e_corr(self) -> float:
        assert self.state.energy is not None
        return self.state.energy + sum(self.corrections.values())


def solve(
    problem: Problem,
    method: Method,
    settings: Settings = DEFAULTS,
    budget: Budget = UNLIMITED,
    *,
    triples: Problem | None = None,
    start: Snapshot | None = None,
    observe: Observer = lambda _: None,
) -> Solution:
    """`observe` is told of each iteration, and of each step of the corrections. A later run can `start` from those.

    `triples` is from `triples_problem`, if the caller has it already. The integrals are the caller's to close.
    """
    check_gap(problem)
    problem = problem.on(method.fragment)
    run = _Run(problem, triples or triples_problem(problem, method, settings, budget), budget, start, observe)
    solution = run.iterated(method, settings)
    if method.corrections and solution.state.converged:
        solution = run.corrected(solution)
    elif method.corrections:
        solution.remarks.append(LEFT_OUT)
    return replace(
        solution, remarks=[*solution.remarks, *doubts(solution.diagnostics, solution.plan.iterated.fragment)]
    )


class _Run:
    """One solve. Its iterations may go through several plans, each from where the last stopped."""

    def __init__(
        self, problem: Problem, triples: Problem | None, budget: Budget, start: Snapshot | None, observe: Observer
    ) -> None:
        self.problem, self.triples, self.budget, self.latest, self.observe = problem, triples, budget, start, observe
        self.e_mp2 = start.e_mp2 if start else None
        self.begun = (start and start.corrections) or Corrected()
        self.iterations, self.remarks = 0, list[Remark]()

    def iterated(self, method: Method, settings: Settings) -> Solution:
        """In float64 where float32 cannot finish, and in the Laplace form where the spectral one fails, if they fit."""
        problem, budget = self.problem, self.budget
        sizes = problem.sizes | ({"T": self.triples.A} if self.triples else {})

        def planned(**changes: str) -> Plan:
            return plan_for(method, sizes, settings.replace(**changes), budget, brillouin=problem.brillouin)

        budget.check(plan := planned())
        form, can_widen = settings.form, plan.dtype == np.float32
        while True:
            try:
                solution, miss = self._solved(plan, max(settings.max_cycle - self.iterations, 1), can_widen)
            except NeedsPrecision:
                wider, can_widen = planned(form=form, precision="double"), False
                plan = wider if budget.fits(wider) else plan
                continue
            if not isinstance(miss, NoEigenvectors) or form != "auto" or has_own_denominator(method):
                return solution
            if not budget.fits(plan := planned(form=(form := "laplace"))):
                return solution
            can_widen = plan.dtype == np.float32
            self.remarks.append(
                Notice("The dressed Fock matrix had no real eigenvectors, so the Laplace form was used.")
            )

    def corrected(self, solution: Solution) -> Solution:
        plan, cluster = solution.plan, self.budget.cluster
        latest = self.latest or Snapshot(State({}), "none", *self.problem.lowdin_orbitals, self.e_mp2)

        def report(corrected: Corrected) -> None:
            self.observe(replace(latest, corrections=corrected))

        with bound(plan, self.problem, cluster) as kernels:
            amplitudes = {"t1": solution.t1, "t2": all_doubles(kernels, solution.state.amplitudes)}
        del kernels
        amplitudes |= plan.further(solution.state.amplitudes)
        energies = correct(plan, self.problem, self.triples, amplitudes, cluster, self.begun, report)
        if plan.leeway > 1:  # that correction has the residuals' term, which the energy has already
            energies[plan.method.corrections[0].name] -= solution.state.correction
        diagnostics = solution.diagnostics | {"t1": t1_diagnostic(amplitudes["t1"])}
        return replace(solution, corrections=energies, diagnostics=diagnostics)

    def _solved(self, plan: Plan, cycles: int, can_widen: bool) -> tuple[Solution, Missed | None]:
        """With the failure that has stopped it early, if any."""
        remarks, miss = list(self.remarks), None
        with bound(plan, self.problem, self.budget.cluster) as kernels:
            if plan.low_level:
                equations, start = Equations(kernels), self.latest.carried(self.problem, plan) if self.latest else None
                solver = Solver(equations, cycles, lambda state: self._record(state, equations, not start), can_widen)
                if not (state := solver.solve(start)).converged:
                    cut_short = state.iteration >= solver.last_iteration
                    remarks.append(not_converged(state, solver.miss, cut_short=cut_short))
                    miss = None if cut_short else solver.miss
                t1, t2 = state.physical["t1"], physical_doubles(state.physical["t2_fragment"].astype(float))
            else:
                self.e_mp2 = mp2_energy(kernels)
                state = State({}, energy=self.e_mp2, converged=True)
                t1, t2 = first_order_singles(kernels), zeros(plan.sizes["I"], plan.sizes["A"], 2)
            diagnostics = diagnose(kernels, t1, t2)
        assert self.e_mp2 is not None
        state = replace(state, physical={})
        return Solution(self.problem, self.triples, plan, state, self.e_mp2, t1, t2, diagnostics, remarks), miss

    def _record(self, state: State, equations: Equations, is_cold: bool) -> None:
        plan = equations.plan
        if self.e_mp2 is None:
            at_mp2 = is_cold and state.damped_steps is None and is_shipped(plan.iterated)
            known = state.energy - state.correction if at_mp2 and state.energy is not None else None
            self.e_mp2 = mp2_energy(equations.kernels, doubles=known)
        self.iterations += 1
        orbitals = self.problem.lowdin_orbitals
        self.latest = Snapshot(replace(state, physical={}), plan.low_level_name, *orbitals, self.e_mp2)
        if not state.converged:  # the amplitudes move on from those that an earlier run had begun to correct
            self.begun = Corrected()
        self.observe(
            replace(self.latest, corrections=self.begun if self.begun.finished or self.begun.running else None)
        )


class NeedsPrecision(Exception):
    """Float32 cannot reach the residual that the last state needs."""


@dataclass
class Solver:
    """Macro-iterations: the plain step where it works, and else a damped start."""

    equations: Equations
    max_cycle: int
    report: Callable[[State], None]
    can_widen: bool = False  # whether the caller would go on in float64

    def solve(self, guess: State | None = None) -> State:
        """The converged state, or else the best one; then `miss` is the last failure of an inner solver, if any."""
        self.iteration = guess.iteration if guess else 0
        self.last_iteration = self.iteration + self.max_cycle
        self.best: State | None = None
        self.miss: Missed | None = None
        with np.errstate(all="ignore"):
            state = self._iterate(guess or State(self.equations.start(0)), SHIFTS[0])
            for shift in SHIFTS:
                if not state and self.iteration < self.last_iteration:
                    state = self._iterate(State(self.equations.start(shift), trusted=True, damped_steps=0), shift)
        if not state:
            if not self.best:
                raise self.miss or Missed("The first-order amplitudes are far too large. Check the geometry.")
            state = replace(self.best, converged=False)  # its root may have been in doubt
        if state.energy is None:
            state = replace(state, energy=self.equations.energy(state.amplitudes) + state.correction)
        return replace(state, iteration=self.iteration)

    def _iterate(self, state: State, shift: float) -> State | None:
        """Run from a state to convergence, unless the run fails or its root is in doubt."""
        diis, history = DIIS(self.equations.plan.diis_space), list[float]()
        state = replace(state, amplitudes=self.equations.plan.narrowed(state.amplitudes))
        while self.iteration < self.last_iteration:
            try:
                state, residuals = self.equations.evaluate(state)
            except (Missed, FloatingPointError, np.linalg.LinAlgError) as error:  # as on amplitudes that run away
                # A copy, without the traceback, which holds the kernel's arrays.
                self.miss = copy(error) if isinstance(error, Missed) else Missed(f"The low level broke down: {error}.")
                return None
            self.iteration += 1
            state = replace(state, iteration=self.iteration, converged=bool(state.residual < state.goal))
            if not (np.isfinite(state.residual) and largest(state.physical) < DIVERGED):
                return None
            if not self.best or state.residual < self.best.residual:
                self.best = state
            self.report(state)

            history.append(state.residual)
            if not state.trusted and (_wanders(history) or largest(state.physical) > DOUBTFUL):
                return None
            if state.converged:
                return state
            if self.can_widen and state.residual < 1e-4 and (_stalled(history) or state.goal < FLOAT32_FLOOR):
                raise NeedsPrecision
            if (damped := state.damped_steps) is None and _stalled(history):
                return None

            steps = self.equations.step(residuals, 0 if damped is None else shift)
            del residuals  # they are as large as the amplitudes
            mix = DIIS() if damped is not None and damped < DAMPED_STEPS else diis  # a new one takes the plain step
            amplitudes = mix(state.amplitudes, steps)
            state = replace(state, amplitudes=amplitudes, damped_steps=None if damped is None else damped + 1)
        return None


def _stalled(residuals: list[float]) -> bool:
    return len(residuals) > PATIENCE and min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE]) / 2


def _wanders(residuals: list[float]) -> bool:
    return len(residuals) > 3 and residuals[-1] > max(residuals[0] / 2, 5e-3)

"""One method on one molecule: plan it, then solve it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpccgen.chem.fragment import Fragment, check_fragment, semicanonical
from mpccgen.chem.integrals import Integrals, fock_blocks
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.chem.orbitals import in_lowdin_basis
from mpccgen.cluster.scheduler import Cluster
from mpccgen.errors import InputError
from mpccgen.kernels.choice import Choice, choose
from mpccgen.kernels.roles import Role
from mpccgen.remarks import Notice, Remark
from mpccgen.runtime import memory
from mpccgen.runtime.eigen import NoEigenvectors
from mpccgen.solver import Arrays
from mpccgen.solver.macro import NeedsPrecision, Solver, State

from .binding import BoundKernels, bound
from .closed_shell import ClosedShell
from .corrections import Corrector
from .diagnostics import LargeT1, check_gap, diagnose, doubts, not_converged, t1_diagnostic, t1_doubts
from .natural import CutsDegenerateSet, NaturalOrbitals, natural_orbitals
from .options import Options
from .plan import Plan
from .planning import DEFAULTS, plan_job
from .snapshot import Corrected, Snapshot

Observer = Callable[[Snapshot], None]


@dataclass(frozen=True)
class Solution:
    plan: Plan  # that it ended in
    e_corr: float
    e_mp2: float
    converged: bool
    iterations: int
    t1: np.ndarray
    t2_fragment: np.ndarray
    amplitudes: Arrays  # as the solver has them
    diagnostics: dict[str, float]
    remarks: list[Remark]  # of the fragment too
    residual_term: float  # the part of e_corr that makes up for what the iterations left
    corrections: dict[str, float] = field(default_factory=dict)  # which e_corr includes; none unless it converged
    n_triples_vir: int | None = None


class Calculation:
    """`limit` is the bytes that the whole process may hold. The integrals are the caller's to close.

    `natural` spares it from finding the fragment's natural orbitals again.
    """

    def __init__(
        self,
        integrals: Integrals,
        fragment: Fragment,
        choice: Choice,
        options: Options = DEFAULTS,
        *,
        limit: float = np.inf,
        cluster: Cluster | None = None,
        natural: NaturalOrbitals | None = None,
    ) -> None:
        self.integrals, self.choice, self.options = integrals, choice, options
        self.limit, self.cluster, self.mf = limit, cluster, integrals.mf
        left_out = check_fragment(self.mf, fragment)
        self.fragment = _as_the_method_has_it(fragment, choice)
        self.remarks = [*left_out, *self.fragment.remarks]
        self.natural = natural

    @cached_property
    def triples_fragment(self) -> Fragment | None:
        """That of the corrections in natural orbitals, if the method has any."""
        if self.choice.triples_occupation is None:
            return None
        fragment, options, fock = self.fragment, self.options, fock_matrix(self.mf)
        if self.choice.fragment == "empty":  # there is nothing else to correct on
            fragment = _as_the_method_has_it(fragment, choose("ccsd"))
        occupation = (
            self.choice.triples_occupation if options.triples_occupation is None else options.triples_occupation
        )
        if (options.triples_count is None and not occupation) or (options.triples_count or 0) >= fragment.n_vir:
            virtual = semicanonical(fock, fragment.virtual)
            fragment = replace(fragment, vir_fragment=virtual, vir_environment=virtual[:, :0])
        else:
            if self.natural is None:
                self.natural = natural_orbitals(self.integrals, fragment, self.limit, self._plan(self.sizes).dtype)
            count = self.natural.count_over(occupation) if options.triples_count is None else options.triples_count
            fragment = self.natural.fragment(count)
        return replace(fragment, occ_fragment=semicanonical(fock, fragment.occ_fragment))

    @property
    def sizes(self) -> dict[str, int]:
        return self.fragment.sizes | {"Q": self.integrals.n_aux}

    @property
    def n_ao(self) -> int:
        return len(self.fragment.occupied)

    @property
    def in_use(self) -> int:
        """The bytes that the process holds. A plan counts the integrals itself, since it reuses or replaces them."""
        return memory.resident() - self.integrals.nbytes

    def plan(self, **changes: Any) -> Plan:
        """The fastest that fits beside what the process holds now, with any changes to the options."""
        natural = self.triples_fragment
        return self._plan(self.sizes | ({"T": natural.n_frag_vir} if natural else {}), **changes)

    def bound(self, plan: Plan, fragment: Fragment | None = None) -> AbstractContextManager[BoundKernels]:
        """The plan's kernels, with the integrals in the orbitals of this fragment, or of another."""
        spare = self.limit - self.in_use - plan.bytes
        return bound(plan, self.integrals, fragment or self.fragment, self.cluster, spare)

    def solve(self, guess: Snapshot | None = None, observe: Observer = lambda _: None) -> Solution:
        """Iterate, then correct. `observe` is told of each iteration, and of each step of the corrections."""
        check_gap(fock_blocks(self.mf, self.fragment))
        run = _Run(self, guess, observe)
        solution = self._iterated(run)
        if not self.choice.corrections:
            return solution
        if not solution.converged:
            return replace(solution, remarks=[*solution.remarks, Notice("The corrections were therefore left out.")])
        return self._corrected(solution, run)

    def screened_interaction(self, solution: Solution) -> Arrays:
        """The complete W^F at a solution, by its blocks' public names."""
        if not solution.t2_fragment.size:
            raise InputError("The fragment has no excitation, so there is no screened interaction.")
        check_fragment(self.mf, self.fragment)  # the mean field may have been run anew since
        with self.bound(replace(solution.plan, micro_cycles=0)) as kernels:
            blocks = ClosedShell(kernels).fragment_hamiltonian(solution.amplitudes)
        return {name: np.array(block, float, order="C") for name, block in blocks.items()}

    def _plan(self, sizes: dict[str, int], **changes: Any) -> Plan:
        options, shape = replace(self.options, **changes), self.cluster.shape if self.cluster else None
        return plan_job(self.choice, sizes, self.n_ao, options, limit=self.limit, in_use=self.in_use, cluster=shape)

    def _iterated(self, run: "_Run") -> Solution:
        """Where the spectral form fails, the Laplace form takes over."""
        if not (plan := self.plan()).low_level:
            return self._first_order(plan)
        solution = self._in_enough_precision(run, plan)
        if run.lacks_eigenvectors and self.options.form == "auto" and (laplace := self._plan_if_any(form="laplace")):
            notice = Notice("The dressed Fock matrix had no real eigenvectors, so the Laplace form was used.")
            run.remarks.append(notice)
            return self._in_enough_precision(run, laplace, form="laplace")
        return solution

    def _corrected(self, solution: Solution, run: "_Run") -> Solution:
        plan, natural = solution.plan, self.triples_fragment
        with self.bound(plan) as kernels:
            if plan.low_level:
                amplitudes = {"t1": solution.t1, "t2": ClosedShell(kernels).all_doubles(solution.amplitudes)}
            else:
                amplitudes = {"t1": solution.t1, "t2": kernels(Role.ALL_DOUBLES)["t2"]}
        fragments = {False: self.fragment, True: natural or self.fragment}
        corrector = Corrector(
            self.mf, plan, lambda fragment: self.bound(plan, fragment), fragments, amplitudes, run.report, run.corrected
        )
        del amplitudes, kernels  # the corrector replaces them
        corrections = dict(corrector.energies())
        if plan.leeway > 1:  # that correction has the residuals' term, which the energy has already
            corrections[plan.corrections[0].name] -= solution.residual_term
        remarks, diagnostics = list(solution.remarks), solution.diagnostics
        if any(kind.changes for kind in plan.corrections):
            diagnostics = diagnostics | {"t1": t1_diagnostic(corrector.amplitudes["t1"])}
            remarks = [remark for remark in remarks if not isinstance(remark, LargeT1)]
            remarks += t1_doubts(diagnostics["t1"], complete=True)
        if natural:
            remarks += [r for r in natural.remarks if isinstance(r, CutsDegenerateSet) and r not in remarks]
        return replace(
            solution,
            e_corr=solution.e_corr + sum(corrections.values()),
            diagnostics=diagnostics,
            remarks=remarks,
            corrections=corrections,
            n_triples_vir=natural.n_frag_vir if natural else None,
        )

    def _in_enough_precision(self, run: "_Run", plan: Plan, **changes: Any) -> Solution:
        """A run that float32 cannot finish goes on in float64, if that fits."""
        wider = self._plan_if_any(precision="double", **changes) if plan.dtype == np.float32 else None
        with suppress(NeedsPrecision):
            return run.solved(plan, can_widen=wider is not None)
        assert wider
        return run.solved(wider, can_widen=False)

    def _plan_if_any(self, **changes: Any) -> Plan | None:
        with suppress(InputError):
            return self.plan(**changes)
        return None

    def _first_order(self, plan: Plan) -> Solution:
        o, v, I, A = (plan.sizes[name] for name in "ovIA")
        with self.bound(plan) as kernels:
            energy = float(kernels(Role.MP2_ENERGY)["energy"])
            physical = {"t1": np.zeros((o, v)), "t2_fragment": np.zeros((I, I, A, A))}
            return _solution(kernels, State({}, energy=energy, converged=True, physical=physical), energy, self.remarks)


class _Run:
    """The iterations of one solve. They may go through several plans, each from where the last stopped."""

    def __init__(self, calculation: Calculation, guess: Snapshot | None, observe: Observer) -> None:
        self.calculation, self.latest, self.observe = calculation, guess, observe
        self.e_mp2 = guess.e_mp2 if guess else None
        self.corrected = (guess and guess.corrections) or Corrected()
        self.cycles_left = calculation.options.max_cycle
        self.remarks, self.lacks_eigenvectors = list(calculation.remarks), False
        fragment = calculation.fragment
        orbitals = in_lowdin_basis(calculation.mf.mol, np.hstack([fragment.occupied, fragment.virtual]))
        self.occupied, self.virtual = np.split(orbitals, [fragment.n_occ], axis=1)

    def solved(self, plan: Plan, *, can_widen: bool) -> Solution:
        with self.calculation.bound(plan) as kernels:
            equations = ClosedShell(kernels)
            start, cycles = self._start(equations), max(self.cycles_left, 1)

            def report(state: State) -> None:
                self._record(state, kernels, cold=start is None)

            solver = Solver(equations, plan.dtype, plan.tolerance, cycles, report, plan.diis_space, can_widen)
            state, remarks = solver.solve(start), list(self.remarks)
            if not state.converged:
                cut_short = state.iteration >= solver.last_iteration
                remarks.append(not_converged(state, solver.miss, cut_short=cut_short))
                self.lacks_eigenvectors = isinstance(solver.miss, NoEigenvectors) and not cut_short
            assert self.e_mp2 is not None
            return _solution(kernels, state, self.e_mp2, remarks)

    def report(self, corrected: Corrected) -> None:
        latest = self.latest or Snapshot(State({}), "none", self.occupied, self.virtual, self.e_mp2)
        self.observe(replace(latest, corrections=corrected))

    def _start(self, equations: ClosedShell) -> State | None:
        """The latest amplitudes in these orbitals, if they are of the same kind."""
        latest, plan = self.latest, equations.plan
        if not latest or latest.low_level != plan.low_level_name or len(latest.occupied) != len(self.occupied):
            return None
        return latest.carried(self.occupied, self.virtual, equations.axes, plan.sizes)

    def _record(self, state: State, kernels: BoundKernels, *, cold: bool) -> None:
        if self.e_mp2 is None:
            at_mp2 = cold and state.damped_steps is None and not kernels.plan.choice.own
            if at_mp2 and state.energy is not None:
                self.e_mp2 = state.energy - state.correction
            else:
                self.e_mp2 = float(kernels(Role.MP2_ENERGY)["energy"])
        self.cycles_left -= 1
        low_level = kernels.plan.low_level_name
        self.latest = Snapshot(replace(state, physical={}), low_level, self.occupied, self.virtual, self.e_mp2)
        if not state.converged:  # the amplitudes move on from those that an earlier run had begun to correct
            self.corrected = Corrected()
        begun = self.corrected.finished or self.corrected.running
        self.observe(replace(self.latest, corrections=self.corrected if begun else None))


def _as_the_method_has_it(fragment: Fragment, choice: Choice) -> Fragment:
    """A method without an environment, or without a fragment, takes only which orbitals are correlated."""
    if choice.fragment == "chosen":
        return fragment
    occupied, virtual, nothing = fragment.occupied, fragment.virtual, fragment.occupied[:, :0]
    remarks = () if fragment.minao else fragment.remarks  # those of AVAS are about a cut that is not made
    if choice.fragment == "whole":
        return Fragment(occupied, nothing, virtual, nothing, remarks=remarks)
    return Fragment(nothing, occupied, nothing, virtual, remarks=remarks)


def _solution(kernels: BoundKernels, state: State, e_mp2: float, remarks: list[Remark]) -> Solution:
    assert state.energy is not None
    t1, t2_fragment = state.physical["t1"], np.array(state.physical["t2_fragment"], float)
    diagnostics = diagnose(kernels, t1, t2_fragment)
    return Solution(
        plan=kernels.plan,
        e_corr=state.energy,
        e_mp2=e_mp2,
        converged=state.converged,
        iterations=state.iteration,
        t1=t1,
        t2_fragment=t2_fragment,
        amplitudes=state.amplitudes,
        diagnostics=diagnostics,
        remarks=[*remarks, *doubts(diagnostics, kernels.plan.choice.fragment)],
        residual_term=state.correction,
    )

"""One method on one molecule: plan it, then solve it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpccgen.chem.orbitals.fragment import Fragment, check_fragment, semicanonical, without_cut
from mpccgen.chem.orbitals.transformed import Integrals
from mpccgen.chem.spin import reference_of
from mpccgen.cluster.scheduler import Cluster
from mpccgen.errors import InputError
from mpccgen.kernels.choice import Choice
from mpccgen.remarks import Notice, Remark
from mpccgen.runtime import memory
from mpccgen.runtime.eigen import NoEigenvectors
from mpccgen.solver import Arrays
from mpccgen.solver.macro import NeedsPrecision, Solver, State
from mpccgen.spin import Spun, blocks_of, blockwise, total, zero_doubles

from .binding import BoundKernels, bound
from .corrections import Corrector
from .diagnostics import LargeT1, check_gap, diagnose, doubts, not_converged, physical_doubles, t1_diagnostic, t1_doubts
from .first_order import first_order_singles, mp2_energy
from .method_equations import MethodEquations, all_doubles
from .natural import CutsDegenerateSet, NaturalOrbitals, natural_orbitals
from .options import Options
from .plan import Plan
from .planning import DEFAULTS, plan_job
from .snapshot import Corrected, Snapshot
from .spins import changed, fock_in, fock_of, lowdin_orbitals, sizes_of

Observer = Callable[[Snapshot], None]


@dataclass(frozen=True)
class Solution:
    plan: Plan  # that it ended in
    e_corr: float
    e_mp2: float
    converged: bool
    iterations: int
    t1: Spun
    t2_fragment: Spun  # antisymmetric in the blocks of one spin
    amplitudes: Arrays  # as the solver has them
    diagnostics: dict[str, float]
    remarks: list[Remark]  # of the fragment too
    residual: float  # its norm
    residual_term: float  # the part of e_corr that makes up for what the iterations left
    corrections: dict[str, float] = field(default_factory=dict)  # which e_corr includes; none unless it converged
    n_triples_vir: Spun | None = None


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
        if choice.fragment != "chosen":  # the method takes only which orbitals are correlated
            fragment = without_cut(fragment, inside=choice.fragment == "whole")
        self.fragment = fragment
        self.remarks = [*left_out, *self.fragment.remarks]
        self.natural = natural

    @cached_property
    def corrected_fragment(self) -> Fragment:
        """That of the corrections. A method with an empty one has nothing to correct on but the whole space."""
        return without_cut(self.fragment, inside=True) if self.choice.fragment == "empty" else self.fragment

    @cached_property
    def triples_fragment(self) -> Fragment | None:
        """That of the corrections in natural orbitals, if the method has any."""
        if self.choice.triples_occupation is None:
            return None
        fragment, fock = self.corrected_fragment, fock_of(self.mf)
        occupation, count = self.options.triples_occupation, self.options.triples_count
        if occupation is None:
            occupation = self.choice.triples_occupation
        keeps_all = occupation == 0 if count is None else all(blocks_of(count >= sizes_of(fragment)["v"]))
        if keeps_all:
            fragment = changed(fragment, _with_every_virtual, fock)
        else:
            if self.natural is None:
                self.natural = natural_orbitals(self.integrals, fragment, self.limit, self._plan(self.sizes).dtype)
            fragment = self.natural.fragment(self.natural.count_over(occupation) if count is None else count)
        return changed(fragment, lambda own, F: replace(own, occ_fragment=semicanonical(F, own.occ_fragment)), fock)

    @property
    def sizes(self) -> dict[str, Spun]:
        return sizes_of(self.fragment) | {"Q": self.integrals.n_aux}

    @property
    def all_sizes(self) -> dict[str, Spun]:
        """With the triples' T, for which the natural orbitals are found."""
        natural = self.triples_fragment
        return self.sizes | ({"T": sizes_of(natural)["A"]} if natural else {})

    @property
    def n_ao(self) -> int:
        return len(self.fragment.occupied)

    @property
    def in_use(self) -> int:
        """The bytes that the process holds. A plan counts the integrals itself, since it reuses or replaces them."""
        return memory.resident() - self.integrals.nbytes

    def plan(self, **changes: Any) -> Plan:
        """The fastest that fits beside what the process holds now, with any changes to the options."""
        return self._plan(self.all_sizes, **changes)

    def bound(self, plan: Plan, fragment: Fragment | None = None) -> AbstractContextManager[BoundKernels]:
        """The plan's kernels, with the integrals in the orbitals of this fragment, or of another."""
        spare = self.limit - self.in_use - plan.bytes
        return bound(plan, self.integrals, fragment or self.fragment, self.cluster, spare)

    def solve(self, guess: Snapshot | None = None, observe: Observer = lambda _: None) -> Solution:
        """Iterate, then correct. `observe` is told of each iteration, and of each step of the corrections."""
        check_gap(fock_in(self.mf, self.fragment))
        run = _Run(self, guess, observe)
        solution = self._iterated(run)
        if not self.choice.corrections:
            return solution
        if not solution.converged:
            return replace(solution, remarks=[*solution.remarks, Notice("The corrections were therefore left out.")])
        return self._corrected(solution, run)

    def screened_interaction(self, solution: Solution) -> Arrays:
        """The complete W^F at a solution, by its blocks' public names."""
        if not total(self.sizes["I"] * self.sizes["A"]):
            raise InputError("The fragment has no excitation, so there is no screened interaction.")
        check_fragment(self.mf, self.fragment)  # the mean field may have been run anew since
        with self.bound(replace(solution.plan, micro_cycles=0)) as kernels:
            blocks = MethodEquations(kernels).fragment_hamiltonian(solution.amplitudes)
        return {name: blockwise(partial(np.array, dtype=float, order="C"), x) for name, x in blocks.items()}

    def _plan(self, sizes: dict[str, Spun], **changes: Any) -> Plan:
        return plan_job(
            self.choice,
            sizes,
            self.n_ao,
            replace(self.options, **changes),
            limit=self.limit,
            in_use=self.in_use,
            cluster=self.cluster.shape if self.cluster else None,
            brillouin=reference_of(self.mf) != "rohf",
        )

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
            amplitudes = {"t1": solution.t1, "t2": all_doubles(kernels, solution.amplitudes)}
        bind, fragment = partial(self.bound, plan), self.corrected_fragment
        corrector = Corrector(self.mf, plan, bind, fragment, natural or fragment, amplitudes, run.report, run.corrected)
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
            n_triples_vir=sizes_of(natural)["A"] if natural else None,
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
        with self.bound(plan) as kernels:
            energy, doubles = mp2_energy(kernels), zero_doubles(plan.sizes["I"], plan.sizes["A"])
            physical = {"t1": first_order_singles(kernels), "t2_fragment": doubles}
            return _solution(kernels, State({}, energy=energy, converged=True, physical=physical), energy, self.remarks)


class _Run:
    """The iterations of one solve. They may go through several plans, each from where the last stopped."""

    def __init__(self, calculation: Calculation, guess: Snapshot | None, observe: Observer) -> None:
        self.calculation, self.latest, self.observe = calculation, guess, observe
        self.e_mp2 = guess.e_mp2 if guess else None
        self.corrected = (guess and guess.corrections) or Corrected()
        self.cycles_left = calculation.options.max_cycle
        self.remarks, self.lacks_eigenvectors = list(calculation.remarks), False
        self.occupied, self.virtual = lowdin_orbitals(calculation.mf.mol, calculation.fragment)

    def solved(self, plan: Plan, *, can_widen: bool) -> Solution:
        with self.calculation.bound(plan) as kernels:
            equations = MethodEquations(kernels)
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

    def _start(self, equations: MethodEquations) -> State | None:
        """The latest amplitudes in these orbitals, if they are of the same kind."""
        latest, plan = self.latest, equations.plan
        if not latest or latest.low_level != plan.low_level_name or not latest.suits(self.occupied):
            return None
        return latest.carried(self.occupied, self.virtual, equations.axes, plan.sizes)

    def _record(self, state: State, kernels: BoundKernels, *, cold: bool) -> None:
        if self.e_mp2 is None:
            at_mp2 = cold and state.damped_steps is None and not kernels.plan.choice.own
            known = state.energy - state.correction if at_mp2 and state.energy is not None else None
            self.e_mp2 = mp2_energy(kernels, doubles=known)
        self.cycles_left -= 1
        low_level = kernels.plan.low_level_name
        self.latest = Snapshot(replace(state, physical={}), low_level, self.occupied, self.virtual, self.e_mp2)
        if not state.converged:  # the amplitudes move on from those that an earlier run had begun to correct
            self.corrected = Corrected()
        begun = self.corrected.finished or self.corrected.running
        self.observe(replace(self.latest, corrections=self.corrected if begun else None))


def _with_every_virtual(own: Fragment, fock: np.ndarray) -> Fragment:
    virtual = semicanonical(fock, own.virtual)
    return replace(own, vir_fragment=virtual, vir_environment=virtual[:, :0])


def _solution(kernels: BoundKernels, state: State, e_mp2: float, remarks: list[Remark]) -> Solution:
    assert state.energy is not None
    t1, t2_fragment = state.physical["t1"], physical_doubles(state.physical["t2_fragment"].astype(float))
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
        residual=state.residual,
        residual_term=state.correction,
    )

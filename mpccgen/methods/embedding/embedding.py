"""One method on one reference: its fragment, its energy, and then its densities and forces."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mpccgen.chem.gradient.cuts import Projector
from mpccgen.chem.gradient.densities import Densities
from mpccgen.chem.gradient.field import scf_density
from mpccgen.chem.gradient.lagrangian import fock_density
from mpccgen.chem.gradient.response import Response, respond
from mpccgen.chem.gradient.support import check_differentiable
from mpccgen.chem.orbitals.avas import by_weight
from mpccgen.chem.orbitals.fragment import Fragment, check_fragment, frozen_orbitals, whole_space, without_cut
from mpccgen.chem.spin import spaces_of
from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt
from mpccgen.runtime import memory
from mpccgen.settings import Settings
from mpccgen.solve import Arrays
from mpccgen.solve.derivatives.orbitals import NaturalCut
from mpccgen.solve.derivatives.reverse import Derivative, differentiate
from mpccgen.solve.equations import Equations, bound
from mpccgen.solve.natural import NaturalOrbitals, natural_orbitals, to_correct, triples_occupation, triples_problem
from mpccgen.solve.planning import plan_for
from mpccgen.solve.problem import Problem, transposed
from mpccgen.solve.snapshot import Snapshot
from mpccgen.solve.solution import Observer, Solution, solve
from mpccgen.spin import Spun, blocks_of, blockwise, by_spin, total

from ..reference import Reference
from ..results import JITTER, Correlation, Counts, Cut, Estimate, PlanSummary
from .fragment import choose_fragment, counts_of, occupation_of, rule_of

SAME_ORBITALS = 0.7  # the least overlap of two geometries' occupied spaces for a warm start; a guess
Z_VECTOR = 1e-6  # the most that its residual norm may be


class Unrelaxed(NamedTuple):
    l1: Spun
    l2_fragment: Spun
    density: np.ndarray  # as [spin, m, n] over atomic orbitals, with the SCF's; a closed shell's one holds both spins


class Embedding:
    """`limit` is the bytes that the whole process may hold. It and the solver's `settings` may be changed later.

    A given `fragment` takes AVAS's place. `counts` are another geometry's, which take the thresholds'.
    """

    solution: Solution

    def __init__(
        self,
        reference: Reference,
        method: Method,
        settings: Settings,
        limit: float = np.inf,
        *,
        fragment: Fragment | None = None,
        counts: Counts | None = None,
    ) -> None:
        self.reference, self.mf, self.method, self.limit = reference, reference.mf, method, limit
        self.settings = settings if fragment else settings.replace(occupation=occupation_of(method, settings))
        self._given, self._held = fragment, counts or Counts()
        left_out = [] if fragment is None else check_fragment(self.mf, fragment)
        self.natural: NaturalOrbitals | None = None
        if method.fragment == "chosen":
            fragment, self.natural = choose_fragment(reference, self.settings, limit, fragment, self._held.fragment)
        else:  # it takes only which orbitals are correlated
            fragment = fragment or whole_space(self.mf, settings.frozen)
            fragment = without_cut(fragment, inside=method.fragment == "whole")
        self.fragment, self.problem = fragment, reference.problem(fragment)
        self.remarks = [*reference.remarks, *left_out, *fragment.remarks]

    def solve(self, start: Snapshot | None = None, observe: Observer = lambda _: None) -> Correlation:
        """`observe` is told of each iteration, and of each step of the corrections."""
        triples, budget = self.triples, self.reference.budget(self.limit)
        found = solve(self.problem, self.method, self.settings, budget, triples=triples, start=start, observe=observe)
        self.solution = found
        return Correlation(
            e_corr=float(found.e_corr),
            e_mp2=float(found.e_mp2),
            corrections=found.corrections,
            converged=found.state.converged,
            iterations=found.state.iteration,
            sizes=self.sizes if found.corrections else self.problem.sizes,
            diagnostics=found.diagnostics,
            plan=PlanSummary.of(found.plan),
            remarks=(*self.remarks, *found.remarks),
            counts=self.counts,
            threshold_counts=self.threshold_counts,
            cut=self.cut,
        )

    def estimate(self) -> Estimate:
        """At its true sizes, for a Hamiltonian that has no molecule to estimate them from."""
        budget = self.reference.budget(self.limit)
        plan, leanest = (
            plan_for(self.method, self.sizes, self.settings, replace(budget, limit=limit), sketched=True)
            for limit in (self.limit, 0)
        )
        peak, least = budget.held + plan.bytes, budget.held + leanest.bytes + JITTER
        return Estimate(self.sizes, plan.flops, 0, plan.seconds, peak, least, PlanSummary.of(plan))

    @cached_property
    def triples(self) -> Problem | None:
        if not (natural := self._triples_orbitals):
            return triples_problem(self.problem, self.method, self.settings, self.reference.budget(self.limit))
        return natural.kept(natural.whole(by_spin(self._held.triples or self.threshold_counts.triples or ())))

    @cached_property
    def _triples_orbitals(self) -> NaturalOrbitals | None:
        """None unless they are cut."""
        if not triples_occupation(self.method, self.settings):
            return None
        if self.natural:
            return replace(self.natural, beyond=0)
        return natural_orbitals(to_correct(self.problem, self.method), self.settings, self.reference.budget(self.limit))

    @property
    def sizes(self) -> dict[str, Spun]:
        return self.problem.sizes | ({"T": self.triples.A} if self.triples else {})

    @property
    def counts(self) -> Counts:
        fragment = counts_of(self.fragment, self.settings) if self.method.fragment == "chosen" else None
        return Counts(fragment, tuple(map(int, blocks_of(self.triples.A))) if self.triples else None)

    @property
    def threshold_counts(self) -> Counts:
        fragment = [count for own in self.fragment.spins for count in own.threshold_counts or ()]
        if fragment and self.natural and self.settings.occupation is not None:
            fragment[1::2] = blocks_of(self.natural.count_over(self.settings.occupation))
        if not (natural := self._triples_orbitals):
            return Counts(tuple(fragment) or None, self.counts.triples)
        triples = natural.count_over(triples_occupation(self.method, self.settings) or 0)
        return Counts(tuple(fragment) or None, tuple(blocks_of(triples)))

    @property
    def cut(self) -> Cut | None:
        if not self.fragment.minao:
            return None
        added = self.fragment.n_frag_vir - counts_of(self.fragment, self.settings)[1]
        return Cut(self.fragment.minao, added, self.settings.occupation)

    def start_from(self, neighbour: Snapshot) -> Snapshot | None:
        """Another geometry's amplitudes, unless its determinant is another one."""
        if not neighbour.suits(self.problem.occupied):
            return None
        overlaps = blocks_of(transposed(neighbour.occupied) @ self.problem.lowdin_orbitals[0])
        alike = all(np.linalg.svdvals(overlap).min(initial=1) > SAME_ORBITALS for overlap in overlaps)
        return neighbour.as_start() if alike else None

    def check_movable(self) -> list[Doubt]:
        """Refuse a user's own orbitals, which mean nothing elsewhere. Call it before the molecule is moved in place."""
        return rule_of(self.mf, self.fragment, self.settings)[1]

    @contextmanager
    def derivative(self, *, relaxed: bool = True) -> Iterator[Derivative]:
        """Of the correlation energy by F and J, with its densities as chem/ takes them."""
        check_fragment(self.mf, self.fragment)  # the mean field may have been run anew since
        spins, budget = self.fragment.spins, self.reference.budget(self.limit)
        cuts = [self._natural_cut(own) for own in spins]
        cut = by_spin(cuts) if any(own.inside.size and own.outside.size for own in cuts) else None
        with differentiate(self.solution, self.settings, budget, cut=cut, relaxed=relaxed) as found:
            yield found._replace(densities=[Densities(own, **blocks) for own, blocks in zip(spins, found.densities)])

    def response(self, *, forces: bool = True) -> Response:
        """The relaxed density, the dipole and the gradient. Raises NoAnalyticGradient."""
        if self.reference.is_model:
            raise InputError("A Hamiltonian with its own integrals has no forces, dipole or relaxed density.")
        check_fragment(self.mf, self.fragment)
        check_differentiable(self.mf, self.fragment.spins)
        tolerance = min(self.solution.plan.tolerance or np.inf, Z_VECTOR)
        with self.derivative() as (densities, _, _, remarks):
            self.reference.integrals.close()  # the response needs the room
            room = self.limit - memory.resident()
            found = respond(self.mf, self.reference.fitting(), densities, tolerance=tolerance, room=room, forces=forces)
        return replace(found, remarks=(*remarks, *found.remarks))

    def _natural_cut(self, own: Fragment) -> NaturalCut:
        """Of one spin. Any of AVAS's own virtuals are on neither side."""
        inside, outside = np.hsplit(np.eye(own.n_vir), [own.n_frag_vir])
        projected = own.projection.size[1] if own.projection else own.n_frag_vir
        if own.projection and 0 < projected < own.n_frag_vir:
            inside = by_weight(Projector(self.mf.mol, own.projection).overlaps @ own.virtual, inside)[1]
        option = "natural" if projected else "occupation"
        return NaturalCut("The fragment's cut in the natural orbitals", option, inside[:, projected:], outside)

    def unrelaxed(self) -> Unrelaxed:
        """F holds the one-electron Hamiltonian once, and J not at all. So dL/dF is the density's correlation part."""
        density = scf_density([occupied for occupied, _ in spaces_of(self.mf)])
        with self.derivative(relaxed=False) as found:
            return Unrelaxed(found.l1, found.l2_fragment, density + np.array(list(map(fock_density, found.densities))))

    def in_orbitals(self, density: np.ndarray) -> list[np.ndarray]:
        """Each spin's density over atomic orbitals, in the frozen orbitals followed by the correlated ones."""
        overlap, spins = self.mf.get_ovlp(), []
        for own, atomic, (occupied, _) in zip(self.fragment.spins, density, spaces_of(self.mf)):
            duals = overlap @ np.hstack([frozen_orbitals(occupied, own, overlap), own.occupied, own.virtual])
            spins.append(duals.T @ atomic @ duals)
        return spins

    def screened_interaction(self) -> Arrays:
        """The complete W^F at the solution, by its blocks' public names."""
        if not total(self.problem.I * self.problem.A):
            raise InputError("The fragment has no excitation, so there is no screened interaction.")
        check_fragment(self.mf, self.fragment)
        with bound(replace(self.solution.plan, micro_cycles=0), self.problem, self.reference.cluster) as kernels:
            blocks = Equations(kernels).fragment_hamiltonian(self.solution.state.amplitudes)
        public = {name.translate(str.maketrans("IA", "ov")): block for name, block in blocks.items()}
        return {name: blockwise(partial(np.array, dtype=float, order="C"), public[name]) for name in sorted(public)}

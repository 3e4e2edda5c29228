"""The local method from top to bottom: MP2, the inner fragments, the outer ones, and the triples."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from mpccgen.cluster.shares import Spread
from mpccgen.runtime import memory
from mpccgen.runtime.threads import team
from mpccgen.spin import Spun

from ..choice import uncorrected
from ..problem import Problem
from .choosing import fragments
from .doubles import Doubles
from .fragment import Fragment
from .level import Level
from .molecule import Molecule
from .mp2 import MP2
from .plan import Plan
from .solution import Solution
from .spreads import Spreads, spreads_of
from .sweeps import Sweeps
from .tasks import Progress, Tasks, TasksOnCluster
from .triples import Triples, fill

State = Mapping[str, Any]  # arrays and plain scalars, which hold in the problem's orbitals
ORBITALS = "occupied", "virtual"  # how its keys for those begin


@dataclass(frozen=True)
class Observer:
    """`save` is handed all that a run needs to go on, after each sweep and each batch of triples."""

    progress: Progress = lambda stage, done, total: None
    save: Callable[[State], None] = lambda state: None


class Run:
    """A `start` of another accuracy gives its inner amplitudes, whose cuts all accuracies share."""

    def __init__(self, plan: Plan, start: State, observer: Observer) -> None:
        self.plan, self.accuracy, self.observer = plan, plan.accuracy, observer
        self.tasks, self.seconds = Tasks(progress=observer.progress), defaultdict[str, float](float)
        self.state = _usable(start, plan)
        self.level: Level | None = None  # the outer one, while it is needed
        self.current = "integrals"  # the stage

    def solve(self, problem: Problem, atoms: Spun) -> Solution:
        """Its orbitals are localised, and `atoms` says where each virtual one lies."""
        with ExitStack() as stack:
            with self.stage("integrals"):
                orbitals = dict(zip(ORBITALS, problem.lowdin_orbitals), atoms=atoms)
                molecule = Molecule.of(**problem.F, **self.integrals(problem, stack), **orbitals)
            with self.stage("mp2"):
                mp2 = MP2.of(molecule, self.accuracy.first_order, self.tasks)
            inner, outer = self.doubles(mp2)
            triples = self.triples(mp2, inner, outer) if self.plan.method.corrections and outer.converged else None
            return Solution(mp2, inner, outer, triples, dict(self.seconds))

    def integrals(self, problem: Problem, stack: ExitStack) -> dict[str, Any]:
        """On a cluster J_vv stays with the workers, which from then on run the tasks."""
        integrals, storage = problem.integrals, self.plan.storage
        if not (cluster := self.plan.budget.cluster):
            return integrals.blocks(problem.spins, storage)
        from mpccgen.cluster.integrals import constants_on
        from mpccgen.cluster.mapping import Mapper

        integrals.close()
        crew, spread = stack.enter_context(cluster.connected()), Spread(shape=cluster.shape)
        made = stack.enter_context(constants_on(crew, spread, integrals.factors(), problem.spins, storage))
        self.tasks = TasksOnCluster(progress=self.observer.progress, mapper=stack.enter_context(closing(Mapper(crew))))
        return {name: made[name] for name in ("J_oo", "J_ov", "J_vv")}

    def doubles(self, mp2: MP2) -> tuple[Doubles, Doubles]:
        """The inner and the outer ones. The outer integrals come first, since the inner are cut from them."""
        accuracy, molecule = self.accuracy, mp2.molecule
        inner, outer = (Doubles.of_state(self.state, name, molecule) for name in ("inner", "outer"))
        if not (inner and inner.converged):
            with self.stage("fragments"):
                small, large = fragments(mp2, *(len(molecule) * [cuts] for cuts in (accuracy.inner, accuracy.outer)))
                inner = inner or Doubles.zero(molecule, small)
                level = self.build(mp2, inner, large, np.zeros(len(molecule)))
            with self.stage("inner"):
                level = level.narrowed(mp2, inner.fragments, accuracy.inner.fitting)
                inner = self.iterate(mp2, level, "inner", inner, accuracy.inner_tolerance)
                del level
        if not inner.converged or (outer and outer.converged):
            self.level = None
            return inner, outer or inner
        singles = molecule.charge_singles(inner.t1)
        if not (self.level and accuracy.suits(singles)):
            with self.stage("fragments"):
                cuts = accuracy.outer_cuts(singles, mp2.pairs.norms)
                self.build(mp2, inner, outer.fragments if outer else fragments(mp2, cuts)[0], singles)
        with self.stage("outer"):
            assert self.level
            self.replan(molecule, inner, self.level.fragments, self.level.spreads)
            start = outer or inner.widened(self.level.fragments, self.tasks)
            outer = self.iterate(mp2, self.level, "outer", start, accuracy.outer_tolerance(inner))
        if not outer.sweeps:  # the first one diverged
            inner = outer = replace(inner, converged=False)
        return inner, outer

    def triples(self, mp2: MP2, inner: Doubles, outer: Doubles) -> Triples:
        triples = Triples.of_state(self.state) or Triples.to_come(mp2, self.accuracy.triples)
        if triples.is_done:
            return triples
        with self.stage("fragments"):
            level = self.level or self.build(mp2, inner, outer.fragments, mp2.molecule.charge_singles(inner.t1))
            self.level = None
        with self.stage("triples"):
            spaces = {n: level.slot_spaces(mp2, n, self.plan.layout(n).recent) for n in range(len(triples.virtuals))}
            del level
            for _ in fill(triples, mp2, outer, spaces, self.plan):
                self.save(triples.as_state())
        return triples

    def build(self, mp2: MP2, inner: Doubles, outer: Sequence[Fragment], singles: np.ndarray) -> Level:
        """The outer level, with room for the triples' virtuals. It takes the place of any earlier one."""
        self.level = None
        self.replan(mp2.molecule, inner, outer, spreads := Spreads.none(outer))
        if self.plan.method.corrections:
            spreads = spreads_of(mp2, outer, self.accuracy.triples.of_orbitals(singles))
            self.replan(mp2.molecule, inner, outer, spreads)
        self.level = Level.of(mp2, outer, spreads, self.accuracy.outer.fitting)
        return self.level

    def replan(self, molecule: Molecule, inner: Doubles, outer: Sequence[Fragment], spreads: Spreads) -> None:
        self.plan = self.plan.with_fragments(inner.fragments, outer, spreads, self.accuracy.outer_tolerance(inner))
        self.plan.check()
        for blocks in molecule.spins.values() if self.plan.spill else ():
            blocks.J_vv.spill()
        self.tasks.threads, self.tasks.spill = self.plan.threads_in(self.current), self.plan.shelves

    def iterate(self, mp2: MP2, level: Level, name: str, start: Doubles, tolerance: float) -> Doubles:
        doubles, sweeps = start, Sweeps(uncorrected(self.plan.method), mp2, level, name)
        for doubles in islice(sweeps.following(start, tolerance, is_first=name == "inner"), self.plan.most_sweeps):
            self.save(doubles.as_state(name))
        return doubles

    def save(self, news: State) -> None:
        self.state |= {**news, "accuracy": self.accuracy.name}
        self.observer.save(dict(self.state))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Timed, and with every library on the calling thread, so that no result depends on their number."""
        began, self.current, self.tasks.threads = time.perf_counter(), name, self.plan.threads_in(name)
        with team(1):
            yield
        memory.return_freed()
        self.seconds[name] += time.perf_counter() - began


def _usable(start: State, plan: Plan) -> dict[str, Any]:
    """Nothing that was computed in a lower precision."""
    if plan.dtype == np.float64 and any(np.asarray(own).dtype == np.float32 for own in start.values()):
        return {key: own for key, own in start.items() if key.startswith(ORBITALS)}
    is_same = start.get("accuracy") == plan.accuracy.name
    return {key: own for key, own in start.items() if is_same or key.startswith((*ORBITALS, "inner_"))}

"""The local method from top to bottom: MP2, the inner fragments, the outer ones, and the triples."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

from mpccgen.cluster.shares import Spread
from mpccgen.runtime import memory
from mpccgen.runtime.threads import team

from ..choice import uncorrected
from ..problem import Problem
from .accuracy import has_large_singles
from .blocks import Blocks
from .doubles import Doubles
from .fragment import Fragment
from .level import Level
from .mp2 import MP2
from .plan import Plan
from .solution import Solution
from .sweeps import Sweeps
from .tasks import Progress, Tasks, TasksOnCluster
from .triples import Triples, fill

State = Mapping[str, Any]  # arrays and plain scalars, which hold in the problem's orbitals
SHARED = ("occupied", "virtual", "inner_")  # how the keys begin that serve every accuracy


@dataclass(frozen=True)
class Observer:
    """`save` is handed all that a run needs to go on, after each sweep and each batch of triples."""

    progress: Progress = lambda stage, done, total: None
    save: Callable[[State], None] = lambda state: None


class Run:
    """A `start` of another accuracy gives its inner amplitudes, which all accuracies share."""

    def __init__(self, plan: Plan, start: State, observer: Observer) -> None:
        self.plan, self.accuracy, self.observer = plan, plan.accuracy, observer
        self.tasks, self.seconds = Tasks(plan.threads, observer.progress), defaultdict[str, float](float)
        is_same = start.get("accuracy") == self.accuracy.name
        self.state = {key: value for key, value in start.items() if is_same or key.startswith(SHARED)}

    def solve(self, problem: Problem) -> Solution:
        """Its occupied orbitals are localised, and its virtual ones canonical."""
        with ExitStack() as stack:
            with self.stage("integrals"):
                blocks = Blocks(**problem.F, **self.integrals(problem, stack))
            return self.correlate(blocks)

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

    def correlate(self, blocks: Blocks) -> Solution:
        with self.stage("mp2"):
            mp2 = MP2(blocks, self.plan.width, self.tasks, far=bool(self.plan.method.corrections))
        inner, outer = self.doubles(mp2)
        triples = self.triples(mp2, outer) if self.plan.method.corrections and outer.converged else None
        return Solution(mp2, inner, outer, triples, dict(self.seconds))

    def doubles(self, mp2: MP2) -> tuple[Doubles, Doubles]:
        """The inner and the outer ones. The outer integrals come first, since the inner are cut from them."""
        accuracy, o, level = self.accuracy, len(mp2.norms), None
        inner, outer = (Doubles.of_state(self.state, name, self.plan.dtype) for name in ("inner", "outer"))
        if not (inner and inner.converged):
            with self.stage("fragments"):
                small, large = mp2.fragments(o * [accuracy.inner], o * [accuracy.outer])
                inner = inner or Doubles.zero(small)
                level = self.outer_level(mp2, inner.fragments, large, accuracy.tolerance)
            with self.stage("inner"):
                narrow = level.narrowed(mp2, inner.fragments, accuracy.inner.fitting)
                inner = self.iterate(mp2, narrow, "inner", inner, accuracy.inner_tolerance)
                del narrow
        if not inner.converged or (outer and outer.converged):
            return inner, outer or inner
        tolerance = accuracy.outer_tolerance(inner)
        if level:
            self.replan(inner.fragments, level.fragments, tolerance)
        if not level or has_large_singles(inner.t1) or len(level.kept) > self.plan.keeps:
            del level
            with self.stage("fragments"):
                (wide,) = [outer.fragments] if outer else mp2.fragments(accuracy.outer_cuts(inner.t1, mp2.norms))
                level = self.outer_level(mp2, inner.fragments, wide, tolerance)
        with self.stage("outer"):
            return inner, self.iterate(mp2, level, "outer", outer or inner.widened(level.fragments), tolerance)

    def triples(self, mp2: MP2, doubles: Doubles) -> Triples:
        triples = Triples.of_state(self.state) or Triples.to_come(mp2.norms, self.accuracy.triples)
        with self.stage("triples"):
            for _ in fill(triples, mp2, doubles, self.plan):
                self.save(triples.as_state())
        return triples

    def outer_level(self, mp2: MP2, inner: Sequence[Fragment], outer: Sequence[Fragment], tolerance: float) -> Level:
        self.replan(inner, outer, tolerance)
        return Level.of(mp2, outer, self.accuracy.outer.fitting, self.plan.keeps)

    def replan(self, inner: Sequence[Fragment], outer: Sequence[Fragment], tolerance: float) -> None:
        self.plan = self.plan.with_fragments(inner, outer, tolerance)
        self.plan.check()
        self.tasks.threads = self.plan.threads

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
        began = time.perf_counter()
        with team(1):
            yield
        memory.return_freed()
        self.seconds[name] += time.perf_counter() - began

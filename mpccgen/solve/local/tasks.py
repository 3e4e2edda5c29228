"""The one way in which the local method's work runs side by side."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import iadd
from typing import TYPE_CHECKING, Any, TypeVar

from mpccgen.runtime.threads import cuts, in_order, team
from mpccgen.storage.scratch import Shelf

if TYPE_CHECKING:
    from mpccgen.cluster.mapping import Mapper

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # a stage's name, its tasks that are done, and their number


@dataclass
class Tasks:
    """Each task runs on one thread, and results come in the items' order, so that sums do not depend on `threads`."""

    threads: int = 1
    progress: Progress = lambda stage, done, total: None
    spill: bool = False  # what is kept lies on disk

    def __call__(self, stage: str, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        return self._shown(stage, self._results(work, items), len(items))

    def in_turn(self, work: Callable[[Item, "Tasks"], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Each item has all the threads of a process, and finds what the ones before it there have left in `work`."""
        return (work(item, Tasks(self.threads)) for item in items)

    def kept(
        self, stage: str, work: Callable[[Item], list[Result]], items: Mapping[range, Item], recent: int = 0
    ) -> Sequence[Result]:
        """A list that only tasks will read, from runs of it. A task may read its `recent` results again and again."""
        results = (result for run in self(stage, work, list(items.values())) for result in run)
        return Shelf(results, recent) if self.spill else list(results)

    def _shown(self, stage: str, results: Iterable[Result], count: int) -> Iterator[Result]:
        self.progress(stage, 0, count)
        for done, result in enumerate(results, 1):
            self.progress(stage, done, count)
            yield result

    def _results(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        def alone(item: Item) -> Result:
            with team(1):
                return work(item)

        return map(alone, items) if self.threads == 1 else in_order(alone, items, self.threads, 2 * self.threads)


@dataclass
class TasksOnCluster(Tasks):
    """A task cannot change the caller's arrays, since it runs in another process."""

    mapper: "Mapper" = field(kw_only=True)

    def __reduce__(self) -> tuple:
        return Tasks, ()

    def in_turn(self, work: Callable[[Item, Tasks], Result], items: Sequence[Item]) -> Iterator[Result]:
        return self.mapper.results(lambda item, threads: work(item, Tasks(threads)), items, whole=True)

    def kept(
        self, stage: str, work: Callable[[Item], list[Result]], items: Mapping[range, Item], recent: int = 0
    ) -> Any:
        kept = self.mapper.kept(work, items, recent)
        list(self._shown(stage, kept.fill(), len(items)))
        return kept

    def _results(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        return self.mapper.results(work, items)


def runs(length: int, most: int) -> list[range]:
    """Of about equal length."""
    return [range(length)[cut] for cut in cuts(length, -(-length // most))]


def added(shares: Iterator[Any]) -> Any:
    """The sum of some tasks' arrays, or of their lists of arrays, as they come."""
    total = next(shares)
    for share in shares:
        total = list(map(iadd, total, share)) if isinstance(total, list) else iadd(total, share)
    return total

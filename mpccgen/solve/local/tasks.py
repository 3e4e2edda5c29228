"""The one way in which the local method's work runs side by side."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from mpccgen.runtime.threads import team

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # a stage's name, its tasks that are done, and their number


@dataclass
class Tasks:
    """Each task runs on one thread, and results come in the items' order, so that sums do not depend on `threads`."""

    threads: int = 1
    progress: Progress = lambda stage, done, total: None

    def __call__(self, stage: str, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        self.progress(stage, 0, len(items))
        for done, result in enumerate(self._results(work, items), 1):
            self.progress(stage, done, len(items))
            yield result

    def _results(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """One task more than there are threads is in flight, or done and unread."""

        def alone(item: Item) -> Result:
            with team(1):
                return work(item)

        if self.threads == 1:
            yield from map(alone, items)
            return
        pool, waiting = ThreadPoolExecutor(self.threads), iter(items)
        try:
            running: deque[Future[Result]] = deque(pool.submit(alone, x) for x in islice(waiting, self.threads + 1))
            while running:
                yield running.popleft().result()
                running.extend(pool.submit(alone, item) for item in islice(waiting, 1))
        finally:
            pool.shutdown(cancel_futures=True)

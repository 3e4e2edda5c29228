"""Runs a kernel's tile loops on this machine's cores, and works out what a kernel costs with those tiles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import wraps
from itertools import chain, islice
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mpccgen.errors import InputError

from .arrays import SCRATCH
from .buffers import Buffers
from .device import chosen
from .domain import Tile
from .foreign import Held, Library, on_host, released
from .loops import TileLoop
from .threads import default_threads, each, team

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# These are guesses, tried on the jobs of benchmarks/suite.py.
CACHED = 2_000_000  # the elements that one tile's arrays may hold and stay in the last cache
FULL_SPEED = {1: 4, 2: 16, 4: 32}  # the shortest edges, by tiled axes, with which the matrix products run well; else 1
WORTH_THREADS = 30_000_000  # flops
PIECES = 12  # of a permuted axis, for each other one: tiles on a diagonal then waste about an eighth
PYTHON_BYTES = 100_000  # a thread's frames, views and ufunc buffers
TASK_BYTES = 2_500  # a tile's place in the team's queue
QUEUE = 4096  # the most tiles that wait in it


@dataclass
class Executor:
    """Chooses the tiles, and gives each thread a tile of its own.

    `edge` fixes the length of the tiles, unless a loop is thin. `budget` is the most elements that the tiles in
    flight may hold together: tiles shorten, then fewer run at once, and where none fits the loop is refused.
    """

    threads: int = field(default_factory=default_threads)
    edge: int | None = None
    budget: int | None = None
    # Like a budget, but given up where tiles would get too short to be worth running.
    soft_budget: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in (("threads", self.threads), ("edge", self.edge or 1), ("budget", self.budget)):
            if value is not None and not (isinstance(value, Real) and float(value) >= 1):
                raise InputError(f"An executor's {name} must be a number of at least 1, not {value!r:.40}.")

    @property
    def side_by_side(self) -> int:
        """The most tiles that can run at one time."""
        return self.threads

    def edge_of(self, loop: TileLoop) -> int:
        if loop.thin:
            return 1
        if self.edge:
            return self.edge
        longest, full_speed = max(*loop.domain.extents, 1), FULL_SPEED.get(len(loop.domain.extents), 1)
        worth_running = max(full_speed // 2, 1)

        def shortened(edge: int, elements: float, shortest: int) -> int:
            while edge > shortest and loop.tile_elements(edge) > elements:
                edge = edge * 7 // 8
            return edge

        # What every tile holds, whatever its edge, is also added up once for each: shorter ones would only lose time.
        hardly_less = loop.tile_elements(0) * 9 / 8
        edge = shortened(-(-longest // self.pieces(loop)), max(CACHED, hardly_less), worth_running)
        edge = max(edge, min(full_speed, longest))
        if self.soft_budget is not None:
            edge = shortened(edge, max(self.soft_budget / self.threads, hardly_less), worth_running)
        return edge if self.budget is None else shortened(edge, self.budget / self.threads, 1)

    def pieces(self, loop: TileLoop) -> int:
        """Of an axis: enough to keep the threads busy, and to waste little on the diagonals."""
        domain = loop.domain
        if loop.total_flops(max(*domain.extents, 1)) < WORTH_THREADS:
            return 1
        return max(PIECES * (domain.permuted_axes - 1), round((4 * self.threads) ** (1 / len(domain.extents))))

    def axes(self, loop: TileLoop) -> list[list[slice]]:
        return loop.domain.axes(self.edge_of(loop))

    def tiles(self, loop: TileLoop) -> list[Tile]:
        return loop.domain.tiles(self.edge_of(loop))

    def tile_count(self, loop: TileLoop) -> int:
        return loop.domain.census(self.edge_of(loop)).total()

    def at_once(self, loop: TileLoop) -> int:
        """The tiles that run side by side."""
        count, elements = min(self.threads, self.tile_count(loop)), loop.tile_elements(self.edge_of(loop))
        if self.budget is None or count * elements <= self.budget:
            return count
        if elements > self.budget:
            remedy = "shorten its edge" if self.edge_of(loop) > 1 else "stream the kernel's tensors over more indices"
            raise InputError(
                f"One tile holds {elements} elements, over the executor's budget of {self.budget}. "
                f"Raise the budget, or {remedy}."
            )
        return int(self.budget // elements)

    def in_flight(self, loop: TileLoop) -> int:
        """The elements that this process holds for a loop, beside its whole arrays."""
        return loop.tile_elements(self.edge_of(loop)) * self.at_once(loop)

    def run(
        self, body: Callable[..., None], loop: TileLoop, operands: Sequence[Any], sums: Sequence[np.ndarray]
    ) -> None:
        """Call the body for each tile, with the operands and the sums. It adds to the sums and changes nothing else."""
        tiles = loop.domain.each_tile(self.edge_of(loop))
        # A cluster shares out a single axis by the rows that its workers hold, so all at once.
        batches = _queued(tiles) if len(loop.domain.extents) > 1 else [list(tiles)]
        self.run_batches(body, loop, operands, sums, batches)

    def run_batches(
        self,
        body: Callable[..., None],
        loop: TileLoop,
        operands: Sequence[Any],
        sums: Sequence[np.ndarray],
        batches: Iterable[Sequence[Tile]],
    ) -> None:
        """As `run`, for these tiles. A batch is in the sums before the next is asked for."""
        at_once, buffers = self.at_once(loop), Buffers()
        if any(isinstance(total, Held) for total in sums):  # their library has threads of its own
            for tile in chain.from_iterable(batches):
                body(*tile.slices, tile.weights, *operands, *sums)
            return

        def work(tile: Tile) -> None:
            with buffers.in_use() if loop.thin else nullcontext():
                body(*tile.slices, tile.weights, *operands, *sums)

        with team(self.threads if at_once == self.tile_count(loop) else at_once):
            for tiles in batches:
                for queue in _queued(iter(tiles)):
                    each(work, queue)


def _queued(tiles: Iterator[Tile]) -> Iterator[list[Tile]]:
    return iter(lambda: list(islice(tiles, QUEUE)), [])


def threaded(kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs a kernel on its executor's team of threads, or else in its arguments' library or on the chosen device."""
    code = kernel.__code__
    names = code.co_varnames[: code.co_argcount]  # of the arrays

    @wraps(kernel)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        executor: Any = keywords.get("executor") or Executor()
        keywords["executor"] = executor
        if library := Library.of((*arguments, *keywords.values())):
            return _in_library(library, lambda array: array, kernel, names, arguments, keywords)
        if library := chosen():
            return _in_library(library, on_host, kernel, names, arguments, keywords)
        with team(executor.threads):
            return kernel(*arguments, **keywords)

    return run


def _in_library(
    library: Library, convert: Callable, kernel: Callable, names: Sequence[str], arguments: tuple, keywords: dict
) -> Any:
    """The caller and its operations get the library's arrays, converted."""

    def held(value: Any) -> Any:
        return library.hold(value) if hasattr(value, "shape") else value

    def operation(function: Any) -> Any:
        return (lambda *arrays: function(*released(arrays, convert))) if callable(function) else function

    named = {name: held(value) if name in names else operation(value) for name, value in keywords.items()}
    return released(kernel(*map(held, arguments), **named), convert)


@dataclass(frozen=True)
class Cost:
    """A kernel at given sizes."""

    plain_flops: int  # outside the loops
    held: int  # the most elements alive outside the loops, without the arguments and the matrices
    loops: Sequence[TileLoop]
    matrices: int = 0  # the most elements in arrays of up to two axes, which stay in double precision

    def flops(self, executor: Executor | None = None) -> int:
        executor = executor or Executor()
        return self.plain_flops + sum(loop.total_flops(executor.edge_of(loop)) for loop in self.loops)

    def elements(self, executor: Executor | None = None) -> int:
        """Without the matrices."""
        executor = executor or Executor()
        return max([self.held, *(loop.held + executor.in_flight(loop) for loop in self.loops)])

    def bytes(self, executor: Executor | None = None, itemsize: int = 8) -> int:
        """An upper bound: the arrays, the runtime's scratch space and Python's own objects."""
        executor = executor or Executor()
        elements, wide = self.elements(executor), max(itemsize, 8)
        scratch = min(SCRATCH, elements + self.matrices) * wide + PYTHON_BYTES
        queue = TASK_BYTES * min(max(map(executor.tile_count, self.loops), default=0), QUEUE)
        return elements * itemsize + self.matrices * wide + executor.threads * scratch + queue

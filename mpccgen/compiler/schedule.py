"""The second IR: the steps of a kernel in the order that they run. Code, costs and memory are all read from it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.terms import Factor, Term

from .program import Call


@dataclass(frozen=True)
class Update:
    """Adds a term of one or two factors to a block of `target`, or if it `defines` the target, makes it."""

    target: Tensor
    term: Term
    defines: bool = False
    doubled: bool = False  # in a triangular loop: it stands for its mirror image too

    @property
    def reads(self) -> tuple[Tensor, ...]:
        return tuple(factor.tensor for factor in self.term.factors)

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return (self.target,)


@dataclass(frozen=True)
class Copy(Update):
    """Makes a contiguous block in another layout. It is never changed, so it may share its source's memory."""


@dataclass(frozen=True)
class Zero:
    target: Tensor
    reads = ()

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return (self.target,)


@dataclass(frozen=True)
class Divide:
    """Divides a tensor by a weighted sum of vectors."""

    target: Factor
    vectors: tuple[tuple[int, Factor], ...]

    @property
    def reads(self) -> tuple[Tensor, ...]:
        return (self.target.tensor, *(vector.tensor for _, vector in self.vectors))

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return (self.target.tensor,)


@dataclass(frozen=True)
class Free:
    reads: tuple[Tensor, ...]
    writes = ()


@dataclass(frozen=True)
class Loop:
    """Steps that run once for each tile. A tile is a space within the one that it cuts up.

    A `triangular` loop visits one of each two mirrored pairs of tiles, and off the diagonal also runs `mirrored`.
    """

    tiles: tuple[Space, ...]
    triangular: bool
    steps: tuple[Step, ...]
    mirrored: tuple[Step, ...] = ()

    def is_local(self, tensor: Tensor) -> bool:
        return any(space in self.tiles for space in tensor.spaces)

    @property
    def body(self) -> tuple[Step, ...]:
        return self.steps + self.mirrored

    @property
    def reads(self) -> tuple[Tensor, ...]:
        return tuple(dict.fromkeys(t for step in self.body for t in step.reads if not self.is_local(t)))

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return tuple(dict.fromkeys(t for step in self.body for t in step.writes if not self.is_local(t)))


Step = Update | Zero | Divide | Free | Call | Loop


@dataclass(frozen=True)
class Schedule:
    name: str
    summary: str
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    steps: tuple[Step, ...]
    streams: frozenset[Tensor]  # the inputs that are only ever read tile by tile
    sizes: Mapping[str, int]


def walk(steps: Iterable[Step]) -> Iterator[Step]:
    """Every step, those inside loops too."""
    for step in steps:
        yield step
        if isinstance(step, Loop):
            yield from step.body

"""The second IR: the steps of a kernel in the order that they run. Code, costs and memory are all read from it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.blocks import within
from mpccgen.dsl.coefficients import scaled
from mpccgen.dsl.function import Function, divisor
from mpccgen.dsl.terms import Factor, Term

from .program import Call, names_of

Permutation = tuple[int, ...]
Images = tuple[int, ...]  # the numbers of some permutations in a loop's group


@dataclass(frozen=True, eq=False, repr=False)
class TileSpace(Space):
    """The piece of a space that one pass of a loop works on."""

    axis: int = 0  # of the loop


@cache
def tile_of(space: Space, axis: int) -> Space:
    letters = space.letters or space.name[0].lower()
    return TileSpace(f"{space.name}_tile{axis}", f"tile{axis + 1}", letters, within=space, axis=axis)


def is_tile(space: Space) -> bool:
    return isinstance(space, TileSpace)


def untiled(space: Space) -> Space:
    """The space that a tile is cut from; any other as it is."""
    return space.lineage[1] if is_tile(space) else space


def is_local(tensor: Tensor) -> bool:
    """Whether an array holds a tile, and so lives for one pass of its loop."""
    return any(map(is_tile, tensor.spaces))


def is_padded(factor: Factor) -> bool:
    """Whether an index runs beyond the array's axis, where the tensor is zero."""
    return not within(factor.spaces, factor.tensor.spaces)


@dataclass(frozen=True)
class Update:
    """Adds a term of one or two factors to a block of `target`, or if it `defines` the target, makes it.

    Where several `images` of a loop's tile would add the same, one update stands for them all, with their weight.
    A tile lies on the diagonal whose number is that of its first image with no weight; some steps heed that.
    """

    target: Tensor
    term: Term
    defines: bool = False
    images: Images = ()
    skipped_on: tuple[int, ...] = ()
    only_on: int | None = None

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
class Write(Update):
    """Hands a finished tile to a streamed result."""


@dataclass(frozen=True)
class Zero:
    target: Tensor
    reads = ()

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return (self.target,)


@dataclass(frozen=True)
class Divide:
    """Divides a tensor by a weighted sum of vectors, or by a function of that sum."""

    target: Factor
    vectors: tuple[tuple[Fraction | float, Factor], ...]
    function: Function | None = None

    @property
    def reads(self) -> tuple[Tensor, ...]:
        scalars = self.function.scalars if self.function else ()
        return (self.target.tensor, *(vector.tensor for _, vector in self.vectors), *scalars)

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return (self.target.tensor,)


@dataclass(frozen=True)
class Free:
    reads: tuple[Tensor, ...]
    writes = ()


@dataclass(frozen=True)
class Section:
    """Steps of a loop that run if any of these images of the tile has weight. The identity, number 0, always has."""

    images: Images
    steps: tuple[Step, ...]


@dataclass(frozen=True)
class Loop:
    """Runs once for each orbit of tiles under a group of permutations of its axes.

    The first section always runs. The others serve the tile's images, and may read the arrays that the first has made.
    A `thin` loop's tiles hold one index of each axis, and its layouts count on that.
    """

    tiles: tuple[Space, ...]
    group: tuple[Permutation, ...]
    sections: tuple[Section, ...]
    thin: bool = False

    @property
    def body(self) -> tuple[Step, ...]:
        return tuple(step for section in self.sections for step in section.steps)

    @property
    def reads(self) -> tuple[Tensor, ...]:
        return tuple(dict.fromkeys(t for step in self.body for t in step.reads if not is_local(t)))

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return tuple(dict.fromkeys(t for step in self.body for t in step.writes if not is_local(t)))


Step = Update | Zero | Divide | Free | Call | Loop


@dataclass(frozen=True)
class Schedule:
    name: str
    summary: str
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    steps: tuple[Step, ...]
    streams: frozenset[Tensor]  # the inputs and outputs that are only ever touched tile by tile
    sizes: Mapping[str, int]
    fixed: frozenset[Tensor] = frozenset()  # the inputs that stay the same from call to call
    is_exhaustive: bool = True  # whether the search for each product's path was

    def __str__(self) -> str:
        """One step a line. An index that runs over a tile carries the number of the loop's axis, as in a:1."""
        heading = f"{self.name}({names_of(self.inputs)}) -> {names_of(self.outputs)}"
        return "\n".join([heading, *_lines(self.steps, "    ")])


def walk(steps: Iterable[Step]) -> Iterator[Step]:
    """Every step, those inside loops too."""
    for step in steps:
        yield step
        if isinstance(step, Loop):
            yield from step.body


def _lines(steps: Iterable[Step], indent: str) -> Iterator[str]:
    for step in steps:
        if not isinstance(step, Loop):
            yield indent + _line(step)
            continue
        orbits = f", one of each orbit of {len(step.group)} permutations" if len(step.group) > 1 else ""
        yield f"{indent}for tiles of {' x '.join(untiled(tile).name for tile in step.tiles)}{orbits}:"
        yield from _lines(step.sections[0].steps, indent + "    ")
        for section in step.sections[1:]:
            yield f"{indent}    if {_weight(section.images)}:"
            yield from _lines(section.steps, indent + "        ")


def _line(step: Update | Zero | Divide | Free | Call) -> str:
    match step:
        case Update(target, term):
            sign = "=" if step.defines or isinstance(step, Copy | Write) else "+="
            weight = f"{_weight(step.images)} " if step.images else ""
            where = f"    off diagonal {', '.join(map(str, step.skipped_on))}" if step.skipped_on else ""
            where += f"    on diagonal {step.only_on}" if step.only_on else ""
            value = scaled(term.coefficient, weight + " ".join(map(_indexed, term.factors)))
            return f"{_indexed(Factor(target, term.out))} {sign} {value}{where}"
        case Zero(target):
            return f"{target.name} = 0"
        case Divide(target, vectors):
            summands = (scaled(weight, _indexed(vector)) for weight, vector in vectors)
            return f"{_indexed(target)} /= {divisor(' + '.join(summands), step.function)}"
        case Free():
            return f"free {names_of(step.reads)}"
    return str(step)


def _indexed(factor: Factor) -> str:
    names = (f"{i.name}:{i.space.axis + 1}" if isinstance(i.space, TileSpace) else i.name for i in factor.indices)
    return f"{factor.tensor.name}[{','.join(names)}]"


def _weight(images: Images) -> str:
    return f"weight({','.join(map(str, images))})"

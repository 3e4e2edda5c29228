"""Upper bounds on the elements that a schedule holds, as SymPy polynomials in the sizes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from sympy import Add, Expr

from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.blocks import Block, elements

from .cost import extent
from .distinct import Repack
from .liveness import alive
from .program import Call
from .schedule import Divide, Loop, Schedule, Step, Update, Write, is_padded

Footprint = Counter[Block]

TABLE_COPIES = 8  # of a packed axis at its full length, for what the runtime looks up
OPERATION_COPIES = 3  # of its arguments and results, allowed for an operation's own work; enough for `eig`


class Memory(NamedTuple):
    """The true figure is never above the largest polynomial of a list."""

    held: list[Expr]  # outside the loops, in arrays of three axes or more
    matrices: Expr  # in all smaller ones, which are kept in double precision
    beside_loops: list[Expr]  # for each loop, the whole arrays of three axes or more
    in_tiles: list[list[Expr]]  # for each loop, what one tile holds; a matrix counts twice for its precision


def memory(schedule: Schedule) -> Memory:
    moments = [
        (step, _footprint(step, arrays, schedule.sizes))
        for step, arrays in alive(schedule.steps, [*schedule.inputs, *schedule.streams])
    ]
    matrices: Footprint = Counter()
    for _, footprint in moments:
        matrices |= footprint - _large(footprint)
    loops = [(step, footprint) for step, footprint in moments if isinstance(step, Loop)]
    return Memory(
        _peaks(_large(footprint) for _, footprint in moments),
        _polynomial(matrices),
        [_polynomial(_large(footprint)) for _, footprint in loops],
        [_peaks(_tile_footprints(loop, schedule.sizes)) for loop, _ in loops],
    )


def _tile_footprints(loop: Loop, sizes: Mapping[str, int]) -> Iterable[Footprint]:
    for step, arrays in alive(loop.body, loop.writes):
        footprint = _footprint(step, arrays, {**sizes, **{tile.size: 1 for tile in loop.tiles}})
        yield footprint + (footprint - _large(footprint))


def _footprint(step: Step, arrays: Iterable[Tensor], sizes: Mapping[str, int]) -> Footprint:
    blocks = [*(array.spaces for array in arrays), *_temporaries(step, sizes)]
    return Counter(tuple(sorted(block, key=lambda space: space.name)) for block in blocks)


def _temporaries(step: Step, sizes: Mapping[str, int]) -> Sequence[Sequence[Space]]:
    """What the runtime makes for a step, beside its target."""
    if isinstance(step, Repack):  # each group's tables of offsets and signs, and the piece that is being gathered
        spaces = (step.reads if step.packs else step.writes)[0].spaces
        return TABLE_COPIES * [[spaces[axis] for axis in group] for group in step.groups]
    if isinstance(step, Call):
        return OPERATION_COPIES * [tensor.spaces for tensor in (*step.reads, *step.writes)]
    if isinstance(step, Divide):  # the denominators of the leading and of the other axes, in both precisions
        splits = [(step.target.spaces[:axis], step.target.spaces[axis:]) for axis in range(len(step.target.spaces))]
        return 3 * min(splits, key=lambda split: sum(elements(block, sizes) for block in split))
    if not isinstance(step, Update):
        return []
    return _copy_temporaries(step) if len(step.term.factors) == 1 else _product_temporaries(step, sizes)


def _copy_temporaries(step: Update) -> list[Block]:
    term, (factor,) = step.term, step.term.factors
    blocks = []
    if len(factor.indices) > len(term.out) or is_padded(factor):  # a trace or a padding is an array of its own
        blocks.append(term.block)
    is_unscaled = term.coefficient == 1 or (term.coefficient == -1 and not isinstance(step, Write))
    is_in_place = is_unscaled and not step.images and step.target not in step.reads
    if not step.defines and not is_in_place:
        blocks.append(term.block)
    return blocks


def _product_temporaries(step: Update, sizes: Mapping[str, int]) -> list[Block]:
    term, value = step.term, step.term.block
    blocks = [] if step.defines else [value]
    lower_rank, higher_rank = sorted((factor.spaces for factor in term.factors), key=len)
    if len(lower_rank) <= 2 < len(higher_rank):  # it takes the other's precision
        blocks.append(lower_rank)
    if term.coefficient != 1 or step.images:  # the runtime scales the value, or a copy of an operand if that is smaller
        blocks.append(min(lower_rank, higher_rank, value, key=lambda block: elements(block, sizes)))
    return blocks


def _large(footprint: Footprint) -> Footprint:
    return Counter({block: count for block, count in footprint.items() if len(block) > 2})


def _polynomial(footprint: Footprint) -> Expr:
    return Add(*(count * extent(block) for block, count in footprint.items()))


def _peaks(footprints: Iterable[Footprint]) -> list[Expr]:
    """All but those that another one exceeds at any sizes."""
    peaks: list[Footprint] = []
    for footprint in footprints:
        if not any(_covers(peak, footprint) for peak in peaks):
            peaks = [*(peak for peak in peaks if not _covers(footprint, peak)), footprint]
    return list(map(_polynomial, peaks)) or [Add()]


def _covers(high: Footprint, low: Footprint) -> bool:
    """Whether each block of `low` has a block of its own in `high` that is never smaller."""
    if high.total() < low.total():
        return False
    spare = list((high - low).elements())
    for block in (low - high).elements():
        wider = next((other for other in spare if _fits(block, other)), None)
        if wider is None:
            return False
        spare.remove(wider)
    return True


@lru_cache(maxsize=1 << 16)
def _fits(block: Block, other: Block) -> bool:
    sizes = [space.size for space in other]
    for space in sorted(block, key=lambda space: len(space.lineage)):  # the widest have the least choice
        size = next((outer.size for outer in space.lineage if outer.size in sizes), None)
        if size is None:
            return False
        sizes.remove(size)
    return not sizes

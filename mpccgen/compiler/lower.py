"""Choose layouts, so that each contraction is one matrix product and few operands are copied; then free what is dead.

From here on a tensor's axes are in memory order, and it has no symmetries.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.canonical import tidy
from mpccgen.dsl.terms import ONE, Factor, Term, fresh

from .program import Call, Names, elements, shape_code, within
from .schedule import Copy, Divide, Free, Loop, Schedule, Step, Update, Zero, walk

TYPICAL_TILE = 16
CALL = 2000  # what one more small matrix product costs, in copied elements
Order = tuple[Index, ...]


class Layout(NamedTuple):
    """An array that holds a block of a tensor, with the tensor's axes in the order `axes`."""

    array: Tensor
    axes: tuple[int, ...]

    def at(self, indices: Sequence[Index]) -> Factor:
        return Factor(self.array, tuple(indices[axis] for axis in self.axes))


class Operand(NamedTuple):
    """A way to give a factor to a matrix product."""

    cost: float
    factor: Factor  # the image of it that is read
    sign: int
    order: Order
    held: Layout | None  # None: it is to be copied
    stacked: Order = ()  # leading axes that the product loops over
    hoisted: bool = False  # one copy before the loop serves all its tiles


def lower(schedule: Schedule) -> Schedule:
    lowering = _Lowering(schedule)
    for step in schedule.steps:
        lowering.add(step)
    inputs, outputs = (
        [lowering.layouts[t][0].array for t in tensors] for tensors in (schedule.inputs, schedule.outputs)
    )
    return replace(
        schedule,
        inputs=tuple(inputs),
        outputs=tuple(outputs),
        steps=_with_frees(lowering.steps, {*inputs, *outputs}),
        streams=frozenset(lowering.layouts[tensor][0].array for tensor in schedule.streams),
    )


class _Lowering:
    def __init__(self, schedule: Schedule) -> None:
        self.sizes = {**schedule.sizes, "tile1": TYPICAL_TILE, "tile2": TYPICAL_TILE}
        self.names = Names(t.name for step in walk(schedule.steps) for t in (*step.reads, *step.writes))
        self.steps: list[Step] = []
        self.loop: Loop | None = None
        self.body: list[Step] = []
        self.layouts: dict[Tensor, list[Layout]] = defaultdict(list)  # its own array first, then copies
        self.fixed = {*schedule.outputs, *(t for step in schedule.steps if isinstance(step, Call) for t in step.reads)}
        for tensor in schedule.inputs:
            self.place(tensor)

    def size(self, indices: Sequence[Index]) -> int:
        return elements(indices, self.sizes)

    def is_tile(self, space: Space) -> bool:
        return self.loop is not None and space in self.loop.tiles

    def place(self, tensor: Tensor, axes: Sequence[int] | None = None) -> Tensor:
        axes = tuple(range(len(tensor.spaces)) if axes is None or tensor in self.fixed else axes)
        self.layouts[tensor].append(Layout(Tensor(tensor.name, [tensor.spaces[axis] for axis in axes]), axes))
        return self.layouts[tensor][0].array

    def run(self, step: Step) -> None:
        """Put a step in the current loop if it makes a tile, or else before it."""
        (self.body if any(map(self.is_tile, step.writes[0].spaces)) else self.steps).append(step)

    def add(self, step: Step) -> None:
        match step:
            case Loop():
                self.add_loop(step)
            case Call():
                reads = tuple(self.layouts[tensor][0].array for tensor in step.reads)
                self.steps.append(Call(step.name, reads, tuple(map(self.place, step.writes))))
            case Zero():
                self.run(Zero(self.place(step.target)))
            case Divide():
                vectors = tuple((weight, self.layouts[x.tensor][0].at(x.indices)) for weight, x in step.vectors)
                self.run(Divide(self.layouts[step.target.tensor][0].at(step.target.indices), vectors))
            case Update():
                self.add_update(step)

    def add_loop(self, loop: Loop) -> None:
        self.loop, sections = loop, []
        for section in (loop.steps, loop.mirrored):
            self.body = []
            sections.append(self.body)
            for step in section:
                self.add(step)
        for layouts in self.layouts.values():
            layouts[:] = [layout for layout in layouts if not loop.is_local(layout.array)]
        self.steps.append(replace(loop, steps=tuple(sections[0]), mirrored=tuple(sections[1])))
        self.loop = None

    def add_update(self, update: Update) -> None:
        target, term = update.target, update.term
        known = self.layouts[target][0].at(term.out).indices if self.layouts[target] else None
        wanted = known or (term.out if target in self.fixed else None)
        term, natural = self.product(term, wanted) if len(term.factors) == 2 else self.transposition(update, wanted)
        defines = False
        if known is None:
            array = self.place(target, [term.out.index(index) for index in natural])
            out = self.layouts[target][0].at(term.out)
            # Matrices are summed in the wider precision, and larger tensors keep the narrower one.
            same_precision = len(out.indices) > 2 and any(len(factor.indices) > 2 for factor in term.factors)
            as_computed = len(term.factors) == 1 or (out.indices == natural and same_precision)
            sums_tiles = self.loop is not None and not self.loop.is_local(target)
            if not (defines := as_computed and out.spaces == array.spaces and not sums_tiles):
                self.run(Zero(array))
        out = self.layouts[target][0].at(term.out)
        step = replace(update, target=out.tensor, term=tidy(term._replace(out=out.indices)), defines=defines)
        (self.body if self.loop else self.steps).append(step)

    def holders(self, factor: Factor) -> Iterator[tuple[Factor, int, Layout]]:
        for (image, sign), layout in product(factor.images(), self.layouts[factor.tensor]):
            if within(layout.at(image.indices).spaces, layout.array.spaces):
                yield image, sign, layout

    def transposition(self, update: Update, wanted: Order | None) -> tuple[Term, Order]:
        term, (factor,) = update.term, update.term.factors
        ways = [(layout.at(image.indices), sign) for image, sign, layout in self.holders(factor)]
        if factor.tensor is update.target or isinstance(update, Copy):
            ways = ways[:1]  # a tensor is not symmetric until its mirror image is added, and a stream has one way in
        source, sign = min(ways, key=lambda way: _disorder(way[0].indices, wanted))
        natural = tuple(dict.fromkeys(index for index in source.indices if index in term.out))
        return term._replace(factors=(source,)).times(sign), natural

    def product(self, term: Term, wanted: Order | None) -> tuple[Term, Order]:
        """The term on arrays that a matrix product can read, and the order in which its result comes."""
        shared = [index for index in term.factors[0].indices if index in term.factors[1].indices]
        batch, summed = ([index for index in shared if (index in term.out) == is_open] for is_open in (True, False))
        held = [layout.at(image.indices).indices for f in term.factors for image, _, layout in self.holders(f)]
        orders = [tuple(index for index in order if index in summed) for order in held]
        orders += [self.tiles_first(order) for order in orders]

        def plans() -> Iterator[tuple[float, Operand, Operand, Order]]:
            for inner in dict.fromkeys(orders):
                ways = [
                    list(self.operands(f, other, tuple(batch), inner, wanted))
                    for f, other in (term.factors, term.factors[::-1])
                ]
                for left, right in (*product(*ways), *product(*ways[::-1])):
                    if not left.stacked:
                        own = [i for i in (*right.stacked, *left.order, *right.order) if i not in shared]
                        natural = (*(i for i in left.order if i in batch), *dict.fromkeys(own))
                        yield (
                            left.cost + right.cost + _disorder(natural, wanted) * self.size(natural),
                            left,
                            right,
                            natural,
                        )

        _, left, right, natural = min(plans(), key=lambda plan: plan[0])
        factors = tuple(self.fetch(operand, term.sources) for operand in (left, right))
        return term._replace(factors=factors).times(left.sign * right.sign), natural

    def tiles_first(self, indices: Sequence[Index]) -> Order:
        return tuple(sorted(indices, key=lambda index: not self.is_tile(index.space)))

    def operands(
        self, factor: Factor, other: Factor, batch: Order, inner: Order, wanted: Order | None
    ) -> Iterator[Operand]:
        stored = self.loop is not None and not self.loop.is_local(factor.tensor)
        for image, sign, layout in self.holders(factor):
            source = layout.at(image.indices)
            order = source.indices
            free = [index for index in order if index not in (*batch, *inner)]
            if not inner or (_is_run(source, inner) and _is_run(source, free) and order[-1] not in batch):
                yield Operand(0, image, sign, order, layout)
                continue
            split = order.index(inner[0])
            if not batch and _is_run(source, inner) and free[split:] and _is_run(source, free[split:]):
                # Each of the stacked products packs the other operand anew.
                cost = self.size(order[:split]) * (CALL + 0.3 * self.size(other.indices))
                yield Operand(cost, image, sign, order, layout, order[:split])
            for rest in dict.fromkeys(
                [self.tiles_first(free), self.tiles_first([i for i in wanted or free if i in free])]
            ):
                for new in ((*batch, *rest, *inner), (*batch, *inner, *rest)):
                    hoisted = stored and not any(self.is_tile(index.space) for index in (*inner[1:], *rest[1:]))
                    cost = self.size(new) * (0.5 + _disorder(order, new)) * (0.05 if hoisted else 1)
                    yield Operand(cost, image, sign, new, None, hoisted=hoisted)

    def fetch(self, operand: Operand, sources: frozenset[str]) -> Factor:
        factor, order = operand.factor, operand.order
        if operand.held:
            return operand.held.at(factor.indices)
        axes = tuple(map(factor.indices.index, order))
        block = factor.indices
        if operand.hoisted:
            block = tuple(fresh(i.space.within) if self.is_tile(i.space) and i.space.within else i for i in block)
        spaces = [block[axis].space for axis in axes]
        for layout in self.layouts[factor.tensor]:
            if (layout.axes, list(layout.array.spaces)) == (axes, spaces):  # made for the other operand just now
                return layout.at(factor.indices)
        code = shape_code(space.lineage[self.is_tile(space)] for space in spaces)
        copy = Layout(Tensor(self.names.new(f"{factor.tensor.name}_as_{code}"), spaces), axes)
        out = copy.at(block).indices
        held = [(layout.at(image.indices), sign) for image, sign, layout in self.holders(Factor(factor.tensor, block))]
        source, sign = min(held, key=lambda way: _disorder(way[0].indices, out))
        self.run(Copy(copy.array, tidy(Term(ONE * sign, (source,), out, sources)), defines=True))
        self.layouts[factor.tensor].append(copy)
        return copy.at(factor.indices)


def _is_run(source: Factor, group: Sequence[Index]) -> bool:
    """Whether these axes, as sliced, merge into one without a copy."""
    start = source.indices.index(group[0]) if group else 0
    rest = slice(start + 1, start + max(len(group), 1))
    return source.indices[rest] == tuple(group[1:]) and source.spaces[rest] == tuple(source.tensor.spaces[rest])


def _disorder(order: Sequence[Index], wanted: Sequence[Index] | None) -> float:
    """The relative cost of moving an element between two layouts: least where they end alike."""
    if wanted is None or tuple(order) == tuple(wanted):
        return 0
    return 0.2 if order[-2:] == wanted[-2:] else 0.4 if order[-1:] == wanted[-1:] else 1


def _with_frees(steps: Sequence[Step], kept: set[Tensor]) -> tuple[Step, ...]:
    """The steps, with each array freed after its last use."""
    alive = set(kept)
    freed: list[Step] = []
    for step in reversed(steps):
        if dead := tuple(t for t in dict.fromkeys((*step.reads, *step.writes)) if t not in alive):
            freed.append(Free(dead))
            alive.update(dead)
        if isinstance(step, Loop):
            outer = {*step.reads, *step.writes}
            later = {tensor for inner in step.mirrored for tensor in inner.reads}
            step = replace(
                step, steps=_with_frees(step.steps, outer | later), mirrored=_with_frees(step.mirrored, outer)
            )
        freed.append(step)
    return tuple(reversed(freed))

"""Choose each array's order of axes, so that a contraction is one matrix product and few operands are copied.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.compiler.tile import tile
>>> from mpccgen.dsl import Definition, Kernel
>>> from mpccgen.equations import AUX, O, Q, V, a, b, i, j
>>> M, J, t = Tensor("M", (AUX, O, V)), Tensor("J", (AUX, O, V)), Tensor("t", (O, O, V, V))
>>> ring = Definition(M[Q, i, a], J[Q, j, b] * t[i, j, a, b])
>>> before = tile(restrict(Kernel("f", [M[Q, i, a]], [ring], {"o": 20, "v": 200, "Q": 500})))
>>> print(before)
f(J, t) -> M
    M[Q,i,a] += J[Q,j,b] t[i,j,a,b]
>>> print(lower(before))
f(J, t) -> M
    t_as_ovov[i,a,j,b] = t[i,j,a,b]
    M[Q,i,a] = J[Q,j,b] t_as_ovov[i,a,j,b]
    free t_as_ovov

From here on a tensor's axes are in memory order, and it has no symmetries. The steps are taken in running order: a
result takes the order in which its first term comes, and each later step finds the cheapest way (products.py) among the
arrays that exist by then (layouts.py). Where the first term's value can be the result's array, as for M above,
+= becomes =. Last, each array is freed after its last use.

A loop over three or more axes is made *thin*, with tiles of one index, if those are large enough. Such an axis may
stand anywhere in an order, so only the others, the *solid* ones, are compared. diagonals.py halves some of its tiles.
"""

from dataclasses import replace

from mpccgen.dsl import Tensor
from mpccgen.dsl.blocks import shape_code
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Factor, Term, fresh, tidy

from ..distinct import Repack
from ..liveness import with_frees
from ..program import Call
from ..schedule import Copy, Divide, Loop, Schedule, Step, Update, Zero, is_local, is_padded, is_tile, untiled, walk
from .diagonals import with_diagonals
from .layouts import Holder, Layout, Layouts, Order
from .products import Operand, cheapest_product


def lower(schedule: Schedule) -> Schedule:
    lowering = _Lowering(schedule)
    for step in schedule.steps:
        lowering.add(step)
    array = lowering.layouts.array
    inputs, outputs = tuple(map(array, schedule.inputs)), tuple(map(array, schedule.outputs))
    steps = with_frees(lowering.steps, [*inputs, *outputs])
    streams, fixed = frozenset(map(array, schedule.streams)), frozenset(map(array, schedule.fixed))
    return replace(schedule, inputs=inputs, outputs=outputs, steps=steps, streams=streams, fixed=fixed)


class _Lowering:
    def __init__(self, schedule: Schedule) -> None:
        self.layouts = Layouts(schedule.sizes)
        self.names = Names(t.name for step in walk(schedule.steps) for t in (*step.reads, *step.writes))
        self.steps: list[Step] = []
        self.section: list[Step] | None = None  # of the loop that is being lowered
        calls = [step for step in schedule.steps if isinstance(step, Call) and not isinstance(step, Repack)]
        self.as_declared = {*schedule.outputs, *(tensor for call in calls for tensor in call.reads)}
        for tensor in (*schedule.inputs, *(output for output in schedule.outputs if output in schedule.streams)):
            self.layouts.place(tensor)

    def add(self, step: Step) -> None:
        layouts = self.layouts
        match step:
            case Loop():
                self.add_loop(step)
            case Repack(reads=(source,), writes=(target,)):
                step, axes = step.following(layouts.of[source][0].axes)
                self.steps.append(replace(step, reads=(layouts.array(source),), writes=(layouts.place(target, axes),)))
            case Call():
                reads, writes = tuple(map(layouts.array, step.reads)), tuple(map(layouts.place, step.writes))
                self.steps.append(replace(step, reads=reads, writes=writes))
            case Zero():
                self.run(Zero(layouts.place(step.target)))
            case Divide():
                vectors = tuple((weight, layouts.own(vector)) for weight, vector in step.vectors)
                function = step.function and step.function.reading([*map(layouts.array, step.function.scalars)])
                self.run(Divide(layouts.own(step.target), vectors, function))
            case Update():
                self.add_update(step)

    def run(self, step: Step) -> None:
        """Put a step in the current loop if it makes a tile, or else before it."""
        (self.section if self.section is not None and is_local(step.writes[0]) else self.steps).append(step)

    def add_loop(self, loop: Loop) -> None:
        thin = self.layouts.enter(loop)
        sections, always_there = [], None
        for section in (with_diagonals(loop) if thin else loop).sections:
            self.section = []
            for step in section.steps:
                self.add(step)
            sections.append(replace(section, steps=tuple(self.section)))
            if always_there is None:
                always_there = self.layouts.tiles()
            self.layouts.keep_tiles(always_there)  # a later section may run without this one
        self.layouts.keep_tiles(set())
        self.section = None
        self.steps.append(replace(loop, sections=tuple(sections), thin=thin))

    def add_update(self, update: Update) -> None:
        """The update on arrays. The first one of a target also decides that target's order, unless it is declared."""
        target, block = update.target, Factor(update.target, update.term.out)
        exists = bool(self.layouts.of[target])
        wanted: Order | None = None
        if exists:
            wanted = self.layouts.own(block).indices
        elif target in self.as_declared:
            wanted = block.indices
        term, order = self.product(update.term, wanted) if len(update.term.factors) == 2 else self.moved(update, wanted)
        defines = False
        if not exists:
            thin_first = sorted(order, key=lambda index: not self.layouts.is_thin(index))
            array = self.layouts.place(target, list(map(block.indices.index, wanted or thin_first)))
            defines = self.becomes_target(term, order, self.layouts.own(block))
            if not defines:
                self.run(Zero(array))
        out = self.layouts.own(block)
        step = replace(update, target=out.tensor, term=tidy(term._replace(out=out.indices)), defines=defines)
        (self.steps if self.section is None else self.section).append(step)

    def becomes_target(self, term: Term, order: Order, out: Factor) -> bool:
        """Whether a first term's value can serve as its target's array."""
        sums_tiles = self.section is not None and not is_local(out.tensor)
        if sums_tiles or out.spaces != out.tensor.spaces:
            return False
        # Matrices are summed in the wider precision, and larger tensors keep the narrower one.
        same_precision = len(out.indices) > 2 and any(len(factor.indices) > 2 for factor in term.factors)
        return len(term.factors) == 1 or (same_precision and not self.layouts.disorder(order, out.indices))

    def moved(self, update: Update, wanted: Order | None) -> tuple[Term, Order]:
        """A term of one factor on the array nearest the wanted order, and the order in which its value comes."""
        term, (factor,) = update.term, update.term.factors
        holders = (
            [Holder(self.layouts.own(factor), 1, factor)] if is_padded(factor) else [*self.layouts.holders(factor)]
        )
        if factor.tensor is update.target or isinstance(update, Copy):
            holders = holders[:1]  # a tensor is not symmetric until its mirror image is added; a stream has one way in
        source, sign, _ = min(holders, key=lambda holder: self.layouts.disorder(holder.source.indices, wanted))
        order = tuple(dict.fromkeys(index for index in source.indices if index in term.out))
        return term._replace(factors=(source,)).times(sign), order

    def product(self, term: Term, wanted: Order | None) -> tuple[Term, Order]:
        """A term of two factors on arrays that a matrix product can read, and the order in which its value comes."""
        _, left, right, order = cheapest_product(term, wanted, self.layouts, in_loop=self.section is not None)
        factors = tuple(self.copy(x, term.sources) if x.copied else x.holder.source for x in (left, right))
        return term._replace(factors=factors).times(left.holder.sign * right.holder.sign), order

    def copy(self, operand: Operand, sources: frozenset[str]) -> Factor:
        """Make the array that an operand asks for, which later steps may read too."""
        tensor, indices = operand.holder.image
        axes = tuple(map(indices.index, operand.order))
        block = indices
        if operand.hoisted:
            block = tuple(fresh(untiled(index.space)) if is_tile(index.space) else index for index in indices)
        spaces = tuple(block[axis].space for axis in axes)
        for layout in self.layouts.of[tensor]:
            if (layout.axes, layout.array.spaces) == (axes, spaces):  # made for the other operand just now
                return layout.at(indices)
        copy = Layout(Tensor(self.names.new(f"{tensor.name}_as_{shape_code(map(untiled, spaces))}"), spaces), axes)
        out = copy.at(block).indices
        holders = self.layouts.holders(Factor(tensor, block))
        source, sign, _ = min(holders, key=lambda holder: self.layouts.disorder(holder.source.indices, out))
        self.run(Copy(copy.array, tidy(Term(ONE * sign, (source,), out, sources)), defines=True))
        self.layouts.of[tensor].append(copy)
        return copy.at(indices)

"""Produce streamed and oversized tensors tile by tile, with all their consumers fused into one loop.

Such a tensor is *virtual*: it is never stored. A *sink* is a term that reads a virtual tensor and adds to a stored one.
Each sink picks indices to tile, and its loop computes the tiles that it demands.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations

from sympy import Rational

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.canonical import Symmetry, collect, tidy
from mpccgen.dsl.terms import Factor, Term, fresh

from .halve import reflections
from .program import Assignment, Call, Names, Program, whole
from .schedule import Copy, Divide, Loop, Schedule, Step, Update, Zero


@dataclass(frozen=True)
class Sink:
    update: Update
    tiled: tuple[Index, ...]
    triangular: bool
    sources: frozenset[Tensor]  # the virtual tensors behind it
    reads: tuple[Tensor, ...]  # the stored ones

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return self.update.writes

    @property
    def tiles(self) -> tuple[Space, ...]:
        return tuple(tile_of(index.space, n) for n, index in enumerate(self.tiled))

    def at(self, tiles: Sequence[Space]) -> Term:
        return self.update.term.rename(dict(zip(self.tiled, map(fresh, tiles))))

    def stands_for_mirror(self, symmetry: Symmetry) -> bool:
        """Whether the mirrored tile adds the same values, to the target's image under a symmetry."""
        return not collect([self.at(self.tiles).permute(*symmetry), self.at(self.tiles[::-1]).times(-1)])


@cache
def tile_of(space: Space, number: int) -> Space:
    return Space(f"{space.name}_tile{number}", f"tile{number + 1}", space.letters or space.name[0].lower(), space)


def tile(program: Program) -> Schedule:
    tiler = _Tiler(program)
    units = [unit for statement in tiler.program.statements for unit in tiler.units(statement)]
    groups = _in_order(_fused(units), program.outputs)
    steps = [tiler.loop(group) if isinstance(group[0], Sink) else group[0] for group in groups]
    streams = frozenset(program.streams.keys() & set(program.inputs))
    return Schedule(
        program.name, program.summary, program.inputs, program.outputs, tuple(steps), streams, program.sizes
    )


class _Tiler:
    def __init__(self, program: Program) -> None:
        self.program, self.names = program, program.names()
        given_out = [tensor for call in program.statements if isinstance(call, Call) for tensor in call.reads]
        vectors = [vector for a in program.assignments.values() for _, vector, _ in a.denominator]
        oversized = {tensor for tensor in program.assignments if program.size(tensor.spaces) > program.largest}
        results = {tensor for call in program.statements if isinstance(call, Call) for tensor in call.writes}
        self.virtual = (oversized | set(program.streams)) - {
            *program.outputs,
            *program.kept,
            *given_out,
            *vectors,
            *results,
        }
        while stuck := next((term for term in self.sink_terms() if not self.tiling(term)), None):
            self.store(self.cheapest_remedy(stuck))

    def operands(self, term: Term) -> list[Factor]:
        return [factor for factor in term.factors if factor.tensor in self.virtual]

    def sink_terms(self) -> Iterator[Term]:
        stored = (a for a in self.program.assignments.values() if a.tensor not in self.virtual)
        return (term for assignment in stored for term in assignment.terms if self.operands(term))

    def behind(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The tensors, and all that the virtual ones among them read."""
        found = dict.fromkeys(tensors)
        for tensor in tensors:
            if tensor in self.virtual and tensor in self.program.assignments:
                found |= dict.fromkeys(self.behind(self.program.assignments[tensor].reads))
        return list(found)

    def fits(self, term: Term, tiled: Sequence[Index]) -> bool:
        """Whether each virtual operand can be made tile by tile, with nothing computed twice."""
        for tensor, indices in self.operands(term):
            if any(indices.count(index) != 1 for index in tiled):
                return False
            axes = [indices.index(index) for index in tiled]
            declared = self.program.streams.get(tensor)
            if declared and not any([turn[n] for n in declared] == axes for turn, _ in tensor.group):
                return False
            for inner in self.program.assignments[tensor].all_terms if tensor in self.program.assignments else ():
                own = [inner.out[axis] for axis in axes]
                if any(mine.space not in index.space.lineage for mine, index in zip(own, tiled)):
                    return False
                if not self.fits(inner, own):
                    return False
        return True

    def is_mirrored(self, term: Term, tiled: Sequence[Index]) -> bool:
        """Whether some virtual tensor's tile (b, a) is an image of its tile (a, b)."""
        if len(tiled) != 2 or tiled[0].space is not tiled[1].space:
            return False
        for tensor, indices in self.operands(term):
            first, second = map(indices.index, tiled)
            if any((turn[first], turn[second]) == (second, first) for turn, _ in tensor.group):
                return True
            terms = self.program.assignments[tensor].all_terms if tensor in self.program.assignments else ()
            if any(self.is_mirrored(inner, [inner.out[first], inner.out[second]]) for inner in terms):
                return True
        return False

    def tiling(self, term: Term) -> tuple[Index, ...]:
        """The best indices to tile a sink over, if any will do."""
        size, indices = self.program.size, dict.fromkeys(self.operands(term)[0].indices)
        largest = max(size(factor.indices) for factor in self.operands(term))

        def merit(tiled: tuple[Index, ...]) -> tuple:
            small_enough = 16 * largest <= size(tiled) * self.program.largest
            in_target = sum(index in term.out for index in tiled)
            return (
                self.is_mirrored(term, tiled),
                small_enough,
                len(tiled) * (-1 if small_enough else 1),
                size(tiled),
                in_target,
            )

        candidates = (tiled for count in (1, 2) for tiled in permutations(indices, count))
        return max((tiled for tiled in candidates if self.fits(term, tiled)), key=merit, default=())

    def cheapest_remedy(self, term: Term) -> Tensor:
        """The smallest virtual tensor that lets a sink run when it is stored."""
        behind = [tensor for tensor in self.behind([f.tensor for f in term.factors]) if tensor in self.virtual]
        for tensor in sorted(behind, key=lambda tensor: self.program.size(tensor.spaces)):
            self.virtual.remove(tensor)
            helps = not self.operands(term) or self.tiling(term)
            self.virtual.add(tensor)
            if helps:
                return tensor
        return self.operands(term)[0].tensor

    def store(self, tensor: Tensor) -> None:
        if tensor in self.program.assignments:
            self.virtual.remove(tensor)
            return
        held = replace(tensor, name=self.names.new(f"{tensor.name}_whole"))

        def redirected(term: Term) -> Term:
            return term._replace(
                factors=tuple(f._replace(tensor=held) if f.tensor is tensor else f for f in term.factors)
            )

        statements = [
            replace(s, terms=tuple(map(redirected, s.terms))) if isinstance(s, Assignment) else s
            for s in self.program.statements
        ]
        self.program = self.program.with_statements([*statements, Assignment(held, (whole(tensor),))])

    def sink(self, update: Update) -> Sink:
        tiled, behind = self.tiling(update.term), self.behind(update.reads)
        reads = tuple(tensor for tensor in behind if tensor not in self.virtual)
        return Sink(update, tiled, self.is_mirrored(update.term, tiled), frozenset(self.virtual & set(behind)), reads)

    def units(self, statement: Assignment | Call) -> list[Step | Sink]:
        if isinstance(statement, Call):
            return [statement]
        tensor, mirror = statement.tensor, statement.mirror
        if tensor in self.virtual:
            return []
        updates = [Update(tensor, term) for term in statement.terms]
        sinks = [self.sink(update) for update in updates if self.operands(update.term)]
        if not mirror:
            useful = (m for m in reflections(tensor) for s in sinks if s.triangular and s.stands_for_mirror(m))
            if mirror := next(useful, None):
                halves = tuple(term.times(Rational(1, 2)) for term in statement.terms)
                return self.units(replace(statement, terms=halves, mirror=mirror))
        same = [tensor.group[0], *filter(None, [mirror])]
        units: list[Step | Sink] = [
            replace(sink, update=replace(sink.update, doubled=True))
            if sink.triangular and any(map(sink.stands_for_mirror, same))
            else sink
            for sink in sinks
        ]
        units += [update for update in _widest_first(updates) if not self.operands(update.term)] or [Zero(tensor)] * (
            not sinks
        )
        if mirror:
            units.append(Update(tensor, whole(tensor).permute(*mirror)))
        return [*units, *_division(statement, whole(tensor).factors[0])]

    def loop(self, sinks: Sequence[Sink]) -> Loop:
        body = _Body(self.program, self.virtual, self.names, sinks[0].tiles)
        for sink in sinks:
            body.add(replace(sink.update, term=sink.at(sink.tiles)))
        always = len(body.steps)
        for sink in sinks:
            if sink.triangular and not sink.update.doubled:
                body.add(replace(sink.update, term=sink.at(sink.tiles[::-1])))
        return Loop(body.tiles, sinks[0].triangular, tuple(body.steps[:always]), tuple(body.steps[always:]))


class _Body:
    """The steps of one loop: each update, after the tiles that it demands."""

    def __init__(self, program: Program, virtual: set[Tensor], names: Names, tiles: tuple[Space, ...]) -> None:
        self.program, self.virtual, self.names, self.tiles = program, virtual, names, tiles
        self.steps: list[Step] = []
        self.made: dict[tuple[Tensor, tuple[Space, ...]], Tensor] = {}

    def add(self, update: Update) -> None:
        term = update.term
        for n, factor in enumerate(term.factors):
            if factor.tensor in self.virtual:
                local, sign = self.demand(factor)
                term = term._replace(factors=(*term.factors[:n], local, *term.factors[n + 1 :])).times(sign)
        self.steps.append(replace(update, term=tidy(term)))

    def demand(self, factor: Factor) -> tuple[Factor, int]:
        tensor = factor.tensor

        def block(image: Factor) -> tuple[Space, ...]:
            return tuple(space if space in self.tiles else slot for space, slot in zip(image.spaces, tensor.spaces))

        for image, sign in factor.images():
            if local := self.made.get((tensor, block(image))):
                return Factor(local, image.indices), sign
        local = self.made[tensor, block(factor)] = Tensor(self.names.new(f"{tensor.name}_tile"), block(factor))
        if assignment := self.program.assignments.get(tensor):
            updates = [
                Update(local, term.rename({i: fresh(s) for i, s in zip(term.out, local.spaces) if s in self.tiles}))
                for term in assignment.all_terms
            ]
            for update in _widest_first(updates):
                self.add(update)
            self.steps += [Zero(local)] * (not updates) + _division(assignment, whole(local).factors[0])
        else:
            read = whole(local)
            self.steps.append(Copy(local, read._replace(factors=(Factor(tensor, read.out),))))
        return Factor(local, factor.indices), 1


def _widest_first(updates: Sequence[Update]) -> list[Update]:
    """A product that fills its target comes first: its result becomes the target, with no pass over zeros."""
    return sorted(updates, key=lambda u: (tuple(i.space for i in u.term.out) != u.target.spaces, -len(u.term.factors)))


def _division(assignment: Assignment, target: Factor) -> list[Step]:
    vectors = tuple(
        (weight, Factor(vector, (target.indices[axis],))) for weight, vector, axis in assignment.denominator
    )
    return [Divide(target, vectors)] if vectors else []


def _needs(units: Sequence[Step | Sink]) -> list[list[int]]:
    """For each unit, the earlier ones that write what it reads."""
    return [[m for tensor in unit.reads for m in range(n) if tensor in units[m].writes] for n, unit in enumerate(units)]


def _fused(units: Sequence[Step | Sink]) -> list[tuple[list, list[int]]]:
    """Groups of units, each with the groups that it needs. Sinks share a loop unless one waits for the other."""
    needs = _needs(units)
    leader = list(range(len(units)))
    members = [[n] for n in leader]

    def before(group: int) -> list[int]:
        return list(dict.fromkeys(leader[m] for n in members[group] for m in needs[n]))

    def waits_for(group: int, other: int) -> bool:
        seen = before(group)
        for earlier in seen:
            seen += [n for n in before(earlier) if n not in seen]
        return other in seen

    sinks = {n: unit for n, unit in enumerate(units) if isinstance(unit, Sink)}
    for n, sink in sinks.items():
        for m, other in sinks.items():
            alike = m < n and (other.tiles, other.triangular) == (sink.tiles, sink.triangular)
            if alike and other.sources & sink.sources and not waits_for(n, leader[m]):
                leader[n], members[n] = leader[m], []
                members[leader[m]].append(n)
                break
    return [([units[n] for n in group], before(number)) for number, group in enumerate(members)]


def _in_order(groups: Sequence[tuple[list, list[int]]], outputs: Sequence[Tensor]) -> list[list]:
    """Depth first, so that a value is made just before it is needed."""
    ordered: dict[int, list] = {}

    def visit(number: int) -> None:
        if number not in ordered:
            for earlier in groups[number][1]:
                visit(earlier)
            ordered[number] = groups[number][0]

    for output in outputs:
        for number, (units, _) in enumerate(groups):
            if any(output in unit.writes for unit in units):
                visit(number)
    return list(ordered.values())

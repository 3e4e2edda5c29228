"""Builds one loop: each sink, for the tile and for its images, after the tiles that it needs.

A loop visits one tile of each orbit, so a pass must also add what the tile's images would. On a diagonal some images
are the tile itself. Their updates therefore stand in *sections*, which run only where the image is another tile.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from mpccgen.dsl import Tensor
from mpccgen.dsl.blocks import Block
from mpccgen.dsl.canonical import Symmetry, collect
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Factor, Term, fresh, tidy

from ..program import Assignment, inlined, whole
from ..schedule import Copy, Divide, Images, Loop, Section, Step, Update, Zero, is_local, is_tile, tile_of
from .cuts import Cut, Cutter, Tiling

ALWAYS = (0,)  # the images of the first section: the tile itself


@dataclass(frozen=True)
class Sink:
    """An update of a stored tensor from virtual ones. Its target is later added to its image under `mirror`."""

    update: Update
    tiling: Tiling
    mirror: Symmetry | None
    sources: frozenset[Tensor]  # the virtual tensors behind it
    reads: tuple[Tensor, ...]  # the stored ones

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return self.update.writes

    @property
    def tiles(self) -> Block:
        return tuple(tile_of(index.space, axis) for axis, index in enumerate(self.tiling.indices))

    def at(self, image: int) -> Term:
        """The term on one image of the loop's tile."""
        tiles = (self.tiles[axis] for axis in self.tiling.group[image])
        return self.update.term.rename(dict(zip(self.tiling.indices, map(fresh, tiles))))

    def classes(self) -> list[Images]:
        """The tile's images, with those together that add the same to the target."""

        def adds_the_same(first: Term, second: Term) -> bool:
            ways = [first, first.permute(*self.mirror)] if self.mirror else [first]
            return any(not collect([way, second.times(-1)]) for way in ways)

        classes: dict[int, Images] = {}
        for image in range(len(self.tiling.group)):
            leader = next((other for other in classes if adds_the_same(self.at(other), self.at(image))), image)
            classes[leader] = (*classes.get(leader, ()), image)
        return list(classes.values())


def loop_of(sinks: Sequence[Sink], cutter: Cutter, names: Names) -> Loop:
    """The sinks must have the same tiles and group."""
    updates: dict[Images, list[Update]] = defaultdict(list)
    for sink in sinks:
        for images in sink.classes():
            update = replace(sink.update, term=sink.at(images[0]), images=images if len(images) > 1 else ())
            updates[ALWAYS if 0 in images else images].append(update)

    first = _Steps(cutter, names, {}).add(updates.pop(ALWAYS))
    for shared in _shared_tiles(first, updates.values()):
        first.tile(shared)
    sections = [Section(ALWAYS, tuple(first.steps))]
    for images, each in updates.items():
        sections.append(Section(images, tuple(_Steps(cutter, names, dict(first.made)).add(each).steps)))

    readers = Counter(tensor for section in sections for step in section.steps for tensor in step.reads)
    sections = [replace(section, steps=_without_relays(section.steps, readers)) for section in sections]
    return Loop(sinks[0].tiles, sinks[0].tiling.group, tuple(sections))


def _shared_tiles(first: _Steps, later: Iterable[Sequence[Update]]) -> list[Factor]:
    """The tiles that several later sections need, found by building each on trial. The first section must make them."""
    trials = [_Steps(first.cutter, Names(), dict(first.made)).add(updates) for updates in later]
    needs = Counter(tile for trial in trials for tile in trial.made if tile not in first.made)
    return [
        Factor(tensor, tuple(map(fresh, block)))
        for tensor, block in needs
        if sum(needs[tensor, image] for image in _images(tensor, block)) > 1
    ]


def widest_first(updates: Iterable[Update]) -> list[Update]:
    """A product that fills its target comes first: its result becomes the target, with no pass over zeros."""

    def rank(update: Update) -> tuple[bool, int]:
        return update.term.block != update.target.spaces, -len(update.term.factors)

    return sorted(updates, key=rank)


def division(assignment: Assignment, array: Tensor) -> list[Step]:
    """The step, if any, that divides an array by the assignment's denominator."""
    (target,) = whole(array).factors
    vectors = tuple((weight, Factor(x, (target.indices[axis],))) for weight, x, axis in assignment.denominator)
    return [Divide(target, vectors, assignment.function)] if vectors else []


class _Steps:
    """One section. `made` holds the tiles that exist already, by their tensor and block."""

    def __init__(self, cutter: Cutter, names: Names, made: dict[tuple[Tensor, Block], Tensor]) -> None:
        self.cutter, self.names, self.made = cutter, names, made
        self.steps: list[Step] = []

    def add(self, updates: Iterable[Update]) -> _Steps:
        """Each update on tiles in place of its virtual tensors, after the steps that make those."""
        for update in updates:
            term = update.term
            for n, factor in enumerate(term.factors):
                if factor.tensor in self.cutter.virtual:
                    local, sign = self.tile(factor)
                    term = term._replace(factors=(*term.factors[:n], local, *term.factors[n + 1 :])).times(sign)
            self.steps.append(replace(update, term=tidy(term)))
        return self

    def tile(self, factor: Factor) -> tuple[Factor, int]:
        """The factor as it is read from a tile, with the sign. The tile is made unless a symmetry gives it."""
        tensor = factor.tensor
        for image, sign in factor.images():
            if local := self.made.get((tensor, _block(image))):
                return Factor(local, image.indices), sign
        image, sign = next(way for way in factor.images() if self.cutter.may_read(_cut(way[0])))
        local = with_symmetries(self.names.new(f"{tensor.name}_tile"), _block(image), tensor.group)
        self.made[tensor, _block(image)] = local
        if assignment := self.cutter.program.assignments.get(tensor):
            self._compute(local, assignment)
        else:
            read = whole(local)
            self.steps.append(Copy(local, read._replace(factors=(Factor(tensor, read.out),))))
        return Factor(local, image.indices), sign

    def _compute(self, local: Tensor, assignment: Assignment) -> None:
        terms = [
            term.rename({index: fresh(space) for index, space in zip(term.out, local.spaces) if is_tile(space)})
            for term in assignment.all_terms
        ]
        self.add(widest_first(Update(local, term) for term in terms))
        if not terms:
            self.steps.append(Zero(local))
        self.steps += division(assignment, local)


def _block(factor: Factor) -> Block:
    """The tile that holds a factor: whole along the axes that are not cut."""
    return tuple(space if is_tile(space) else slot for space, slot in zip(factor.spaces, factor.tensor.spaces))


def _cut(factor: Factor) -> Cut:
    return Cut(factor.tensor, tuple(0 if is_tile(space) else None for space in factor.spaces))


def _images(tensor: Tensor, block: Block) -> set[Block]:
    return {tuple(block[axis] for axis in turn) for turn, _ in tensor.group}


def _without_relays(steps: Sequence[Step], readers: Counter[Tensor]) -> tuple[Step, ...]:
    """A tile that is only added to another is not made: its terms add to that one themselves."""
    kept: list[Step] = []
    for step in steps:
        relay = _relayed(step, readers)
        makers = [other for other in kept if relay in other.writes]
        sums = [maker.term for maker in makers if type(maker) is Update]
        if isinstance(step, Update) and sums and len(sums) == len(makers):
            kept = [other for other in kept if relay not in other.writes]
            kept += [Update(step.target, tidy(term)) for term in inlined(step.term, 0, sums)]
        else:
            kept.append(step)
    return tuple(kept)


def _relayed(step: Step, readers: Counter[Tensor]) -> Tensor | None:
    """The tile, if the step adds one to another and is its only reader."""
    if type(step) is not Update or not is_local(step.target) or len(step.term.factors) > 1:
        return None
    tensor, indices = step.term.factors[0]
    return tensor if is_local(tensor) and readers[tensor] == 1 and len(indices) == len(step.term.out) else None

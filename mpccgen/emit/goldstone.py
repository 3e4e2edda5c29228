"""Lays out a term as a Goldstone diagram. Time runs upwards, and the unit is the length of an amplitude's bar.

A tensor over unions of spaces is an operator, with a vertex for each two successive indices. Any other is an
amplitude, whose n-th particle and n-th hole share a vertex. Factors that share an index of a third space, such as the
two halves of a fitted integral, are one operator.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, pairwise, permutations, product, starmap, zip_longest
from typing import NamedTuple

from mpccgen.dsl import Index, Space
from mpccgen.dsl.terms import Factor, Term

SHORT, LONG = 0.32 + 0.62j, 0.42 + 1j  # where an open line ends: to the side of its vertex, and above it
MOST_TRIES = 48  # of the orders of the amplitudes, or of the operators


@dataclass(frozen=True, eq=False)
class Vertex:
    """The line that leaves it, then the one that enters. The cross that ends a one-electron operator has none."""

    indices: tuple[Index, ...]


class Operator(NamedTuple):
    name: str
    vertices: tuple[Vertex, ...]
    is_amplitude: bool


class Line(NamedTuple):
    """In the direction of its arrow: a particle runs up, and a hole down."""

    label: Index
    start: complex
    end: complex
    is_open: bool


class Layout(NamedTuple):
    operators: list[Operator]
    places: dict[Vertex, complex]
    lines: list[Line]


def lay_out(term: Term, holes: Space, particles: Space) -> Layout:
    """Of the placements tried, the one with the fewest crossings and then the shortest lines."""
    operators = _operators(term, holes, particles)
    amplitudes = [operator for operator in operators if operator.is_amplitude]
    interactions = _in_time_order([operator for operator in operators if not operator.is_amplitude], particles)
    if not interactions and len(amplitudes) > 1 and min(term.uses.values(), default=0) > 1:
        interactions = [amplitudes.pop(0)]  # a closed product of amplitudes: the first de-excites, so it comes on top

    def completed(bottom: Sequence[Vertex], reach: complex) -> Layout:
        def layout(places: dict[Vertex, complex]) -> Layout:
            return Layout(operators, places, list(_lines(places, reach, particles)))

        places = {vertex: complex(x, 0) for x, vertex in enumerate(bottom)}
        levels = list(enumerate(interactions, start=1 if amplitudes else 0))
        for level, operator in levels + levels[:-1]:  # once more for those that were placed before the others
            options = (layout(places | row) for row in _rows(operator.vertices, len(bottom), level))
            places = min(options, key=_untidiness).places
        return layout(places)

    tries = product(islice(_bottoms(amplitudes), MOST_TRIES), (SHORT, LONG))
    return min(starmap(completed, tries), key=_untidiness)


def _operators(term: Term, holes: Space, particles: Space) -> list[Operator]:
    def others(factor: Factor) -> set[Index]:
        return {index for index in factor.indices if index.space.root not in (holes, particles)}

    def is_amplitude(factor: Factor) -> bool:
        return not any(space.parts for space in factor.tensor.spaces)

    def vertices(factor: Factor) -> list[Vertex]:
        orbitals = [index for index in factor.indices if index not in others(factor)]
        halves = [orbitals[::2], orbitals[1::2]]
        if is_amplitude(factor):
            halves = [[index for index in orbitals if index.space.root is space] for space in (particles, holes)]
        return [Vertex(tuple(filter(None, pair))) for pair in zip_longest(*halves)] or [Vertex(())]

    groups: list[list[Factor]] = []
    for factor in term.factors:
        joined = [group for group in groups if any(others(factor) & others(member) for member in group)]
        groups = [group for group in groups if group not in joined]
        groups.append([*(member for group in joined for member in group), factor])
    operators = []
    for group in groups:
        own = [vertex for factor in group for vertex in vertices(factor)]
        amplitude = len(group) == 1 and is_amplitude(group[0])
        cross = [Vertex(())] if len(own) == 1 and not amplitude else []
        operators.append(Operator(" ".join(factor.tensor.name for factor in group), (*own, *cross), amplitude))
    return operators


def _in_time_order(operators: list[Operator], particles: Space) -> Sequence[Operator]:
    def backwards(order: Sequence[Operator]) -> int:
        """The lines that would end before they begin."""
        return sum(
            (position == 0) != (index.space.root is particles)
            for early, late in combinations(order, 2)
            for vertex in early.vertices
            for position, index in enumerate(vertex.indices)
            if any(index in other.indices for other in late.vertices)
        )

    return min(islice(permutations(operators), MOST_TRIES), key=backwards)


def _bottoms(amplitudes: Sequence[Operator]) -> Iterator[list[Vertex]]:
    for order in permutations(amplitudes):
        for bars in product(*(islice(permutations(amplitude.vertices), 6) for amplitude in order)):
            yield [vertex for bar in bars for vertex in bar]


def _rows(vertices: Sequence[Vertex], width: int, level: int) -> Iterator[dict[Vertex, complex]]:
    for order, start, step in product(islice(permutations(vertices), 6), range(-2, 2 * width), (1, 1.5, 2)):
        yield {vertex: complex(start / 2 + n * step, level) for n, vertex in enumerate(order)}


def _lines(places: dict[Vertex, complex], reach: complex, particles: Space) -> Iterator[Line]:
    ends: dict[Index, list[Vertex]] = {}
    for vertex in places:
        for index in vertex.indices:
            ends.setdefault(index, []).append(vertex)
    middle = sum(place.real for place in places.values()) / len(places)

    def lean(index: Index, vertex: Vertex) -> int:
        """Away from the vertex's other line, or else outwards."""
        x = places[vertex].real
        partner = next((other for other in vertex.indices if other != index), None)
        if partner is None:
            return 0
        if len(ends[partner]) == 1:
            return 1 if vertex.indices.index(index) == (x <= middle) else -1
        away = sum(x - places[end].real for end in ends[partner]) or x - middle
        return 1 if away > 0 else -1

    for index, (first, *rest) in ends.items():
        start = places[first]
        end = places[rest[0]] if rest else start + complex(lean(index, first) * reach.real, reach.imag)
        if start.imag == end.imag:
            forwards = first.indices[0] == index
        else:
            forwards = (start.imag < end.imag) == (index.space.root is particles)
        yield Line(index, *((start, end) if forwards else (end, start)), not rest)


def _untidiness(layout: Layout) -> float:
    operators, places, lines = layout
    rows = [
        sorted((places[v] for v in operator.vertices if v in places), key=lambda z: z.real) for operator in operators
    ]
    segments = [(line.start, line.end) for line in lines] + [pair for row in rows for pair in pairwise(row)]
    tips = [max(line.start, line.end, key=lambda z: z.imag) for line in lines if line.is_open]
    crossings = sum(_cross(*first, *second) for first, second in combinations(segments, 2))
    grazes = sum(z not in ends and distance(z, *ends) < 0.24 for z in places.values() for ends in segments)
    crowded = sum(z not in ends and distance(z + 0.1j, *ends) < 0.27 for z in tips for ends in segments)
    return 3 * crossings + 10 * (grazes + crowded) + sum((start - end).real ** 2 for start, end in segments)


def _cross(a: complex, b: complex, c: complex, d: complex) -> bool:
    def side(start: complex, end: complex, z: complex) -> float:
        return ((z - start) * (end - start).conjugate()).imag

    return side(a, b, c) * side(a, b, d) < -1e-9 and side(c, d, a) * side(c, d, b) < -1e-9


def distance(z: complex, start: complex, end: complex) -> float:
    """From a point to a segment."""
    along = ((z - start) / (end - start)).real if start != end else 0
    return abs(z - start - min(max(along, 0), 1) * (end - start))

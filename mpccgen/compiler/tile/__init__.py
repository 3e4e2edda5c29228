"""Turn a program into steps, in which streamed and oversized tensors exist only tile by tile.

Here the stream S is never whole. Being symmetric, it is made for one of each two mirrored tiles. `weight(1)` is 1
where the mirror image is another tile, and 0 on the diagonal; `a:1` runs over the tile of the loop's first axis.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Intermediate, Kernel, Stream
>>> from mpccgen.equations import V, a, b, c
>>> S, x, y, z = Tensor("S", (V, V), [(1, 0)]), Tensor("x", (V, V)), Tensor("y", (V,)), Tensor("z", (V,))
>>> streamed = [Intermediate(S[a, b], x[a, c] * x[b, c]), Stream(S[a, b], over=[a, b])]
>>> before = restrict(Kernel("f", [z[a]], [*streamed, Definition(z[a], S[a, b] * y[b])], {"v": 50}))
>>> print(tile(before))
f(x, y) -> z
    for tiles of V x V, one of each orbit of 2 permutations:
        S_tile[a:1,b:2] += x[a:1,c] x[b:2,c]
        z[a:1] += S_tile[a:1,b:2] y[b:2]
        if weight(1):
            z[a:2] += S_tile[b:1,a:2] y[b:1]

A tensor that is never whole, as S, is *virtual*; the word has nothing to do with orbitals. A *sink* is a term that
reads one and adds to a stored tensor, as S y does. Only sinks make loops, and a loop makes the tiles that they need.

1. streams.py readies the declared streams.
2. cuts.py decides which tensors are virtual, and over which indices each sink is tiled.
3. This file splits each stored tensor's assignment into *units*: sinks, and steps that need no loop.
4. fusion.py lets the sinks of one virtual tensor share a loop, and puts the units in running order.
5. body.py fills each loop.
"""

from dataclasses import replace
from fractions import Fraction

from mpccgen.dsl import Tensor
from mpccgen.dsl.canonical import Symmetry

from ..halve import reflections
from ..program import Assignment, Call, Program, whole
from ..schedule import Schedule, Step, Update, Write, Zero
from .body import Sink, division, loop_of, widest_first
from .cuts import Cutter
from .fusion import Unit, fused
from .streams import with_stored_corners, with_virtual_results


def tile(program: Program) -> Schedule:
    program = with_stored_corners(with_virtual_results(program))
    cutter, names = Cutter(program), program.names()
    units: list[Unit] = []
    for statement in program.statements:
        if isinstance(statement, Call):
            units.append(statement)
        elif statement.tensor not in cutter.virtual:
            units += _units(statement, cutter)

    steps: list[Step] = []
    for group in fused(units, program.outputs, stage=lambda sink: sink.update.target in program.prepared):
        sinks = [unit for unit in group if isinstance(unit, Sink)]
        steps.append(loop_of(sinks, cutter, names) if isinstance(group[0], Sink) else group[0])
    streams = frozenset(program.streams.keys() & {*program.inputs, *program.outputs})
    return Schedule(
        program.name,
        program.summary,
        program.inputs,
        program.outputs,
        tuple(steps),
        streams,
        program.sizes,
        program.fixed,
        program.is_exhaustive,
    )


def _units(assignment: Assignment, cutter: Cutter) -> list[Unit]:
    """What makes a stored tensor: its sinks, its other terms, its mirror image and its division, in that order."""
    tensor = assignment.tensor
    if tensor in cutter.program.streams:
        return [_sink(Write(tensor, assignment.terms[0]), None, cutter)]
    if not assignment.mirror and (mirror := _mirror_that_saves(assignment, cutter)):
        halves = tuple(term.times(Fraction(1, 2)) for term in assignment.terms)
        assignment = replace(assignment, terms=halves, mirror=mirror)

    updates = [Update(tensor, term) for term in assignment.terms]
    units: list[Unit] = [_sink(u, assignment.mirror, cutter) for u in updates if cutter.operands(u.term)]
    units += widest_first(update for update in updates if not cutter.operands(update.term))
    if not units:
        units.append(Zero(tensor))
    if assignment.mirror:
        units.append(Update(tensor, whole(tensor).permute(*assignment.mirror)))
    return [*units, *division(assignment, tensor)]


def _mirror_that_saves(assignment: Assignment, cutter: Cutter) -> Symmetry | None:
    """A symmetry of the target by which a tile's image adds the transpose of what the tile adds."""
    sinks = [_sink(Update(assignment.tensor, term), None, cutter) for term in assignment.terms if cutter.operands(term)]
    for mirror in reflections(assignment.tensor):
        if any(len(replace(sink, mirror=mirror).classes()) < len(sink.classes()) for sink in sinks):
            return mirror
    return None


def _sink(update: Update, mirror: Symmetry | None, cutter: Cutter) -> Sink:
    """An update with its tiling, and with all that its loop will read."""
    behind = cutter.behind(update.reads)
    stored: tuple[Tensor, ...] = tuple(tensor for tensor in behind if tensor not in cutter.virtual)
    return Sink(update, cutter.tiling(update.term), mirror, frozenset(cutter.virtual.intersection(behind)), stored)

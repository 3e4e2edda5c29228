"""Rewrites that let a declared stream be made tile by tile."""

from dataclasses import replace

from mpccgen.dsl import Tensor
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.terms import Factor, Term, fresh

from ..program import Assignment, Program, whole


def with_virtual_results(program: Program) -> Program:
    """Each streamed result as the copy of a virtual tensor, so that a tile is finished before it is handed over."""
    names, streams, statements = program.names(), dict(program.streams), list(program.statements)
    for result in (output for output in program.outputs if output in program.streams):
        virtual = replace(result, name=names.new(result.name))
        streams[virtual] = streams[result]
        statements += [replace(program.assignments[result], tensor=virtual), Assignment(result, (whole(virtual),))]
    return replace(program, streams=streams).with_statements(statements)


def with_stored_corners(program: Program) -> Program:
    """A stream's term that fills only a leading block, which a tile may straddle, is stored and read as if padded."""
    names, corners, statements = program.names(), list[Assignment](), list(program.statements)

    def spanning(term: Term, stream: Tensor) -> Term:
        block, axes = term.block, program.streams[stream]
        if all(block[axis] is stream.spaces[axis] for axis in axes):
            return term
        corners.append(Assignment(Tensor(names.new(f"{stream.name}_corner"), block), (term,)))
        out = tuple(fresh(stream.spaces[axis] if axis in axes else space) for axis, space in enumerate(block))
        return Term(ONE, (Factor(corners[-1].tensor, out),), out, term.sources)

    for tensor, assignment in program.assignments.items():
        if tensor in program.streams:
            terms = tuple(spanning(term, tensor) for term in assignment.all_terms)
            statements.append(replace(assignment, terms=terms, mirror=None))
    kept = program.kept.union(corner.tensor for corner in corners)
    return replace(program, kept=kept).with_statements([*statements, *corners])

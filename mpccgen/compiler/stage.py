"""Set apart what depends only on a kernel's fixed arguments, so that it is prepared once and applied many times.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel
>>> from mpccgen.equations import V, a, b, c
>>> F, x, y = (Tensor(name, (V, V)) for name in "Fxy")
>>> step = Definition(y[a, b], F[a, c] * F[c, b] + F[a, c] * x[c, b])
>>> before = restrict(Kernel("f", [y[a, b]], [step], {"v": 50}, fixed=[F]))
>>> print(before)
f(F, x) -> y
    y[a,b] = F[a,c] F[c,b]
    y[a,b] += F[a,c] x[c,b]

`stage` gives the fixed part of each sum a tensor of its own:

>>> print(stage(before))
f(F, x) -> y
    y_fixed[a,b] = F[a,c] F[c,b]
    y[a,b] = F[a,c] x[c,b]
    y[a,b] += y_fixed[a,b]

The emitter calls `split` after the last pass, so that the copies of fixed tensors in other layouts are prepared too.
It deals the steps to two functions:

>>> from mpccgen.compiler.lower import lower
>>> from mpccgen.compiler.tile import tile
>>> print(*split(lower(tile(stage(before)))), sep="\\n")
prepare(F) -> F, y_fixed
    y_fixed = 0
    y_fixed[a,b] += F[a,c] F[c,b]
f(F, y_fixed, x) -> y
    y = 0
    y[a,b] += F[a,c] x[c,b]
    y[a,b] += y_fixed[a,b]
"""

from collections.abc import Sequence
from dataclasses import replace

from mpccgen.dsl import Tensor

from .liveness import with_frees
from .program import Assignment, Program, Statement, whole
from .schedule import Free, Schedule, Step


def stage(program: Program) -> Program:
    if not program.fixed:
        return program
    names = program.names()
    statements: list[Statement] = []
    for statement in program.statements:
        if isinstance(statement, Assignment) and _is_stored_by_each_call(statement.tensor, program):
            fixed = [term for term in statement.terms if all(f.tensor in program.prepared for f in term.factors)]
            if sum(len(term.factors) for term in fixed) > 1:  # more than a copy
                part = Tensor(names.new(f"{statement.tensor.name}_fixed"), statement.tensor.spaces)
                varying = [term for term in statement.terms if term not in fixed]
                statements.append(Assignment(part, tuple(fixed)))
                statement = replace(statement, terms=(*varying, whole(part)))
        statements.append(statement)
    return program.with_statements(statements)


def _is_stored_by_each_call(tensor: Tensor, program: Program) -> bool:
    """Of a tensor that is only ever tiled, no part can be kept between calls."""
    return program.is_whole(tensor) and tensor not in program.prepared


def split(schedule: Schedule) -> tuple[Schedule, Schedule]:
    """The steps that prepare and those that apply. The first one's outputs are the second one's leading inputs."""
    steps = [step for step in schedule.steps if not isinstance(step, Free)]
    varying = [tensor for tensor in schedule.inputs if tensor not in schedule.fixed]
    renewed = _renewed_by_each_call(steps, {*varying, *schedule.outputs})
    once = [step for step in steps if renewed.isdisjoint(step.writes)]
    each_time = [step for step in steps if not renewed.isdisjoint(step.writes)]

    fixed = tuple(tensor for tensor in schedule.inputs if tensor in schedule.fixed)
    prepared = tuple(dict.fromkeys(tensor for step in each_time for tensor in step.reads if tensor not in renewed))
    summary = f"What `{schedule.name}` needs of its fixed arguments, by name: pass it on with **."
    prepare = replace(schedule, name="prepare", summary=summary, inputs=fixed, outputs=prepared)
    apply = replace(schedule, inputs=(*prepared, *varying))
    return (
        replace(prepare, steps=with_frees(once, [*fixed, *prepared])),
        replace(apply, steps=with_frees(each_time, [*apply.inputs, *apply.outputs])),
    )


def _renewed_by_each_call(steps: Sequence[Step], renewed: set[Tensor]) -> set[Tensor]:
    """The given tensors, and all that a step writes if it reads or writes one of those."""
    while True:
        written = {tensor for step in steps if renewed & {*step.reads, *step.writes} for tensor in step.writes}
        if written <= renewed:
            return renewed
        renewed = renewed | written

"""Set apart what depends only on a kernel's fixed arguments, so that it is prepared once and applied many times.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel
>>> from mpccgen.equations import V, a, b, c
>>> F, x, y = (Tensor(name, (V, V)) for name in "Fxy")
>>> step = Definition(y[a, b], F[a, c] * F[c, b] + F[a, c] * x[c, b])
>>> before = restrict(Kernel("f", [y[a, b]], [step], {"v": 50}, fixed=[F]))

`stage` gives the fixed part of each sum a tensor of its own. Once the layouts are chosen, `split` deals the steps to
the two functions, so that the copies of fixed tensors in other layouts are prepared too.
"""

from dataclasses import replace

from mpccgen.dsl import Tensor

from .liveness import with_frees
from .program import Assignment, Call, Program, Statement, whole
from .schedule import Free, Schedule


def stage(program: Program) -> Program:
    if not program.fixed:
        return program
    known, names = prepared_tensors(program), program.names()
    statements: list[Statement] = []
    for statement in program.statements:
        if isinstance(statement, Call) or not _is_stored_by_each_call(statement.tensor, known, program):
            statements.append(statement)
            continue
        early = [term for term in statement.terms if all(factor.tensor in known for factor in term.factors)]
        if sum(len(term.factors) for term in early) > 1:  # more than a copy
            part = Tensor(names.new(f"{statement.tensor.name}_fixed"), statement.tensor.spaces)
            late = [term for term in statement.terms if term not in early]
            statements.append(Assignment(part, tuple(early)))
            statement = replace(statement, terms=(*late, whole(part)))
        statements.append(statement)
    return program.with_statements(statements)


def prepared_tensors(program: Program) -> set[Tensor]:
    """Those that the fixed arguments decide. A result is never one, since each call returns a new array."""
    known = set(program.fixed)
    for statement in program.statements:
        if known.issuperset(statement.reads):
            known.update(tensor for tensor in statement.writes if tensor not in program.outputs)
    return known


def _is_stored_by_each_call(tensor: Tensor, known: set[Tensor], program: Program) -> bool:
    small_enough = program.size(tensor.spaces) <= program.largest or tensor in program.kept
    return small_enough and tensor not in known and tensor not in program.streams


def split(schedule: Schedule) -> tuple[Schedule, Schedule]:
    """The steps that prepare and those that apply. The first one's outputs are the second one's leading inputs."""
    steps = [step for step in schedule.steps if not isinstance(step, Free)]
    varying = [tensor for tensor in schedule.inputs if tensor not in schedule.fixed]
    late = {*varying, *schedule.outputs}
    while more := {t for step in steps if late & {*step.reads, *step.writes} for t in step.writes} - late:
        late |= more
    once = [step for step in steps if late.isdisjoint(step.writes)]
    each_time = [step for step in steps if not late.isdisjoint(step.writes)]

    fixed = tuple(tensor for tensor in schedule.inputs if tensor in schedule.fixed)
    prepared = tuple(dict.fromkeys(tensor for step in each_time for tensor in step.reads if tensor not in late))
    summary = f"What `{schedule.name}` needs of its fixed arguments, by name: pass it on with **."
    prepare = replace(schedule, name="prepare", summary=summary, inputs=fixed, outputs=prepared)
    apply = replace(schedule, inputs=(*prepared, *varying))
    return (
        replace(prepare, steps=with_frees(once, [*fixed, *prepared])),
        replace(apply, steps=with_frees(each_time, [*apply.inputs, *apply.outputs])),
    )

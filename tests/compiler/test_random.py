"""Every pass, and the emitted code, against the interpreter."""

import inspect
import os

import numpy as np
import pytest
from random_kernels import OPERATIONS, random_arrays, random_kernel, random_sizes

from mpccgen import runtime
from mpccgen.compiler import interpret, plan
from mpccgen.compiler.driver import descent
from mpccgen.compiler.interpreter import interpret_program
from mpccgen.compiler.program import Program
from mpccgen.compiler.schedule import Loop, Schedule, Write, walk
from mpccgen.dsl import Definition, Solve
from mpccgen.emit.python import execute, write

SEEDS = range(int(os.environ.get("RANDOM_KERNELS", 150)))


def assert_same(found, expected, stage):
    for have, want in zip(found, expected, strict=True):
        assert have.shape == want.shape, stage
        np.testing.assert_allclose(have, want, atol=1e-9 * (1 + np.abs(want).max(initial=0)), err_msg=stage)


@pytest.mark.parametrize("seed", SEEDS)
def test_passes_and_code_agree_with_the_interpreter(seed):
    kernel, sizes = random_kernel(seed), random_sizes(seed)
    arrays = random_arrays(seed, sizes)
    expected = interpret(kernel, arrays, sizes)

    for name, form in descent(kernel):
        if not isinstance(form, Schedule):  # which is checked through its code
            evaluate = interpret_program if isinstance(form, Program) else interpret
            assert_same(evaluate(form, arrays | OPERATIONS, sizes), expected, name)

    module = execute(write(form), "kernel")
    executor = runtime.Executor(threads=1 + seed % 2, edge=1 + seed % 3)
    available = arrays | OPERATIONS | {f"n_{name}": size for name, size in sizes.items()} | {"executor": executor}
    for array in arrays.values():
        array.flags.writeable = False
    with runtime.record() as contractions:
        found = module.kernel(
            **{name: available[name] for name in inspect.signature(module.kernel).parameters if name in available}
        )
    assert_same(found if len(expected) > 1 else [found], expected, "code")
    assert sum(flops for _, flops, _ in contractions) == module.flops(sizes, executor)


def features(kernel):
    """Of the declarations that the outputs need."""
    needed = {output.factor.tensor for output in kernel.outputs}
    for definition in reversed(kernel.declarations):
        if isinstance(definition, Definition) and (tensor := definition.head.tensor) in needed:
            needed |= {factor.tensor for term in definition.right.terms for factor in term.factors}
            if isinstance(definition, Solve):
                yield f"Solve at rank {len(tensor.spaces)}"
                yield f"shift {definition.shift}"
            if any(term.out for term in definition.right.terms):
                yield "elementwise"
            if len(tensor.group) > 1:
                yield f"{'signed ' if tensor.antisymmetric else ''}P of {len(tensor.group)}"


def test_the_seeds_cover_the_primitives():
    kernels = [random_kernel(seed) for seed in range(150)]
    assert {feature for kernel in kernels for feature in features(kernel)} >= {
        *(f"Solve at rank {rank}" for rank in (2, 3, 4, 6)),
        *("shift 0", "shift 1/2", "shift shift[]"),
        *("elementwise", "P of 2", "signed P of 2", "P of 6", "signed P of 6"),
    }
    assert all({random_sizes(seed)[size] for seed in range(150)} >= {0, 1, 3} for size in "xst")

    steps = (step for kernel in kernels for step in walk(plan(kernel).steps))
    wanted = {"streamed result", (1, 1), (2, 1), (2, 2), (3, 6)}  # a loop's axes, and the size of its group
    for step in steps:
        wanted.discard((len(step.tiles), len(step.group)) if isinstance(step, Loop) else None)
        wanted.discard("streamed result" if isinstance(step, Write) else None)
        if not wanted:
            break
    assert not wanted

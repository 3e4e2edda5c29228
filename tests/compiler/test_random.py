"""Every pass, and the emitted code, against the interpreter."""

import inspect
import os

import numpy as np
import pytest
from random_kernels import OPERATIONS, random_arrays, random_kernel, random_sizes

from mpccgen import runtime
from mpccgen.compiler import interpret
from mpccgen.compiler.halve import halve
from mpccgen.compiler.interpreter import interpret_program
from mpccgen.compiler.lower import lower
from mpccgen.compiler.order import order
from mpccgen.compiler.restrict import restrict
from mpccgen.compiler.share import share
from mpccgen.compiler.tile import tile
from mpccgen.emit.python import execute, write


def assert_same(found, expected, stage):
    for have, want in zip(found, expected, strict=True):
        assert have.shape == want.shape, stage
        np.testing.assert_allclose(have, want, atol=1e-9 * (1 + np.abs(want).max(initial=0)), err_msg=stage)


@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_KERNELS", 150))))
def test_passes_and_code_agree_with_the_interpreter(seed):
    kernel, sizes = random_kernel(seed), random_sizes(seed)
    arrays = random_arrays(seed, sizes)
    expected = interpret(kernel, arrays, sizes)

    program = kernel
    for stage in (restrict, halve, order, share):
        program = stage(program)
        assert_same(interpret_program(program, arrays | OPERATIONS, sizes), expected, stage.__name__)

    module = execute(write(lower(tile(program))), "kernel")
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

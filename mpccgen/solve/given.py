"""The arrays that a method was given, in a problem's orbitals."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from mpccgen.dsl import Method, Space
from mpccgen.equations.embedding import given_tensors, parts_of
from mpccgen.equations.tensors import O, V
from mpccgen.errors import InputError
from mpccgen.spin import BySpin, Spin, Spun, block_of

from . import Arrays
from .problem import Problem


def given_arrays(method: Method, problem: Problem) -> Arrays:
    """By the kernels' names."""
    parts = ((*part, numbers) for tensor, numbers in given_tensors(method) for part in parts_of(tensor).items())
    found = {name: _in_orbitals(name, numbers, spaces, problem) for name, spaces, numbers in parts}
    return {f"{name}_": array for name, array in found.items()} | found


def _in_orbitals(name: str, numbers: np.ndarray, spaces: Sequence[Space], problem: Problem) -> Spun:
    """An axis over orbitals is given over the basis, as the Fock matrix is, since a run chooses its own orbitals."""
    sizes, orbitals = problem.sizes, {O: problem.occupied, V: problem.virtual}
    axes = [axis for axis, space in enumerate(spaces) if space.root in orbitals]
    if any(numbers.shape[axis] != sizes["N"] for axis in axes):
        raise InputError(
            f"{name} is given in the shape {numbers.shape}. Give each of its axes over orbitals in the {sizes['N']} "
            "functions of the basis, as PySCF gives the Fock matrix."
        )
    lines, blocks = (len(axes) + 1) // 2, {}
    for spins in product(Spin, repeat=lines if isinstance(problem.occupied, BySpin) else 0):
        block = numbers
        for place, axis in enumerate(axes):
            space, spin = spaces[axis], spins[place % lines :][:1]
            C = block_of(orbitals[space.root], spin)[:, : block_of(sizes[space.size], spin)]
            block = np.moveaxis(np.tensordot(block, C, (axis, 0)), -1, axis)
        blocks[spins] = block
    return blocks[()] if () in blocks else BySpin(blocks)

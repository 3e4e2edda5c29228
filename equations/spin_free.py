"""Closed-shell amplitudes beyond the doubles have a part that excites nothing, since there are only two spins.

No physical equation reads that part, and its own equations may have no stable solution. So it is kept at zero.
"""

from dataclasses import replace
from fractions import Fraction
from itertools import permutations

import numpy as np

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, Stream
from mpccgen.dsl.definitions import Declaration
from mpccgen.dsl.expressions import with_symmetries

from .embedding import total


def beyond_doubles(kernel: Kernel) -> list[Expression]:
    """Among its results."""
    return [output for output in kernel.outputs if len(output.factor.indices) > 4]


def purified(kernel: Kernel, *, by_holes: bool) -> Kernel:
    """With that part taken out of its results. `by_holes`: each is made once for each distinct set of holes."""
    declarations: list[Declaration] = list(kernel.declarations)
    for output in beyond_doubles(kernel):
        tensor, rank = output.factor.tensor, len(output.factor.indices) // 2
        (own,) = (d for d in declarations if isinstance(d, Definition) and d.head.tensor is tensor)
        raw, indices = with_symmetries(f"{tensor.name}_raw", tensor.spaces, tensor.group), own.head.indices
        images = (
            x * raw[*indices[:rank], *(indices[rank + n] for n in order)] for order, x in _projector(rank).items()
        )
        declarations.remove(own)
        declarations += [Intermediate(raw[indices], own.right), Definition(own.left, total(images))]
        indices = output.factor.indices
        declarations += [Stream(each[indices], over=indices[:rank]) for each in (raw, tensor) if by_holes]
    return replace(kernel, declarations=declarations)


def _projector(rank: int) -> dict[tuple[int, ...], Fraction]:
    """The weight of each order of the particles. It projects on what the antisymmetric states of two spins span."""
    orders = list(permutations(range(rank)))
    spins = np.eye(2**rank).reshape(-1, *[2] * rank)
    signs = [round(np.linalg.det(np.eye(rank)[list(order)])) for order in orders]
    states = np.array([sign * spins.transpose(0, *np.add(order, 1)).ravel() for sign, order in zip(signs, orders)])
    weights = (states @ np.linalg.pinv(states))[0]
    return {order: Fraction(x).limit_denominator(len(orders)) for order, x in zip(orders, weights) if abs(x) > 1e-9}

"""Lower a Solve to a sum over quadrature points, of one propagator for each axis applied to the source.

>>> from mpccgen.dsl import Definition, Solve, Space, Tensor
>>> V, AUX = Space("V", "v", "abcd"), Space("aux", "Q", "Q")
>>> (a, b, c), (Q,) = V.indices("a b c"), AUX.indices("Q")
>>> x, F, J = Tensor("x", (V, V)), Tensor("F", (V, V)), Tensor("J", (AUX, V))
>>> print(*laplace(Solve(x[a, b], J[Q, a] * J[Q, b], [F[a, c], F[b, c]])), sep="\\n")
Fv[a,b] := F[a,b]
Gv[z,a,b] = propagators(Fv[a,b])
Y[z,a,Q] = Gv[z,a,b] J[Q,b]
x[a,b] = Y[z,a,Q] Y[z,b,Q]
"""

from collections.abc import Sequence

from mpccgen.dsl import Definition, Intermediate, Operation, Solve, Space, Tensor
from mpccgen.dsl.algebra import unbind
from mpccgen.dsl.definitions import Declaration
from mpccgen.dsl.terms import Factor, fresh
from mpccgen.errors import DeclarationError

from .rotation import RotatedFactors, equation, standard_indices, turned, value_of

POINTS = Space("Laplace", "L", "z", pointwise=True)


def laplace(solve: Solve, plain: Sequence[Definition] = ()) -> list[Declaration]:
    """The declarations that replace a Solve. The `plain` definitions factorize its source.

    The kernel takes a function `propagators`. It gets each distinct matrix without its weight and with the open axis
    first, in the order of the axes. For each it returns a stack G[z], such that the product of the axes' stacks, summed
    over z, is the inverse of the operator. So it must know the weights, and the quadrature is its own.
    """
    if solve.is_shifted or solve.function or any(action.is_diagonal for action in solve.actions):
        raise DeclarationError(f"The Laplace form of {solve.head} takes matrices only, and no shift or function.")
    point, out = fresh(POINTS), list(solve.head.indices)
    matrices: list[Definition] = []
    stacks: dict[tuple, Tensor] = {}
    propagators = []
    for action in solve.actions:
        index, key = out[action.axis], (action.weight, value_of(action.term, plain))
        if key not in stacks:
            square = (index.space, index.space)
            matrices.append(Definition(*equation(Tensor(f"F{index.space.size}", square), [action.term])))
            stacks[key] = Tensor(f"G{index.space.size}", (POINTS, *square))
        out[action.axis] = fresh(index.space)
        propagators.append(Factor(stacks[key], (point, out[action.axis], index)))

    # Every use of the solution reads the propagated factors, so those of lower rank are kept whatever their size.
    factors = RotatedFactors("Y", stored_below_rank=len(out))
    terms = [factors.grouped(term, list(stacks.values())) for term in turned(solve, out, propagators, plain)]
    results = [stack[standard_indices(stack.spaces)] for stack in stacks.values()]
    return [
        *matrices,
        Operation("propagators", [matrix.left for matrix in matrices], results),
        *factors.definitions,
        Intermediate(solve.left, unbind(terms, solve.head.indices)),
    ]

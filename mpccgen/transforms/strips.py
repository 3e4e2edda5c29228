"""Keeps the derivative of a streamed Solve's matrix within its streams.

That derivative is multiplier[a,b] x[c,b]. If both are streamed over a, a tile of the multiplier meets every tile of x
along that axis. So it reads a second x, which is streamed in strips: over the other axes only.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpccgen.dsl import Solve, Tensor
from mpccgen.dsl.terms import Factor, Term

from .sums import Sums


class Strips:
    """`axes` are those over which the solution and its multiplier are streamed."""

    def __init__(self, solve: Solve, adjoint: Solve, axes: Sequence[int], sizes: Mapping[str, int], sums: Sums) -> None:
        self.solve, self.adjoint, self.axes, self.sizes, self.sums = solve, adjoint, tuple(axes), sizes, sums
        self.copies: dict[tuple[Tensor, frozenset[int]], Tensor] = {}

    def readable(self, product: Term) -> Term:
        """A product of the multiplier and a term of the equation, in which no tile needs all of a streamed axis."""
        factors = {factor.tensor: factor for factor in product.factors}
        if not (x := factors.get(self.solve.head.tensor)):
            return product
        multiplier = factors[self.adjoint.head.tensor]
        shared = [axis for axis, index in enumerate(x.indices) if index in multiplier.indices]
        if any(image <= set(shared) for image in self._images(self.axes)):
            return product
        if others := [axis for axis in self.axes if axis in shared]:
            return self._from_copy(product, self.solve, x, others)
        if not shared:
            return product
        # The one streamed axis is the matrix's, so both are made again, in a loop over another.
        axis = max(shared, key=lambda axis: self.sizes[x.spaces[axis].size])
        product = self._from_copy(product, self.solve, x, [axis])
        return self._from_copy(product, self.adjoint, multiplier, [multiplier.indices.index(x.indices[axis])])

    def _images(self, axes: Sequence[int]) -> list[frozenset[int]]:
        return [frozenset(turn[axis] for axis in axes) for turn, _ in self.solve.head.tensor.group]

    def _from_copy(self, product: Term, solve: Solve, factor: Factor, axes: Sequence[int]) -> Term:
        key = (factor.tensor, min(self._images(axes), key=sorted))
        if key not in self.copies:
            copy = self.copies[key] = replace(factor.tensor, name=f"{factor.tensor.name}_strip")
            self.sums.add(replace(solve, left=copy[solve.head.indices]))
            self.sums.stream(copy, axes)
        return product.splice([product.factors.index(factor)], Factor(self.copies[key], factor.indices))

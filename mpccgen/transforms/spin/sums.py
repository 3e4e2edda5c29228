"""Turns the terms of a spin block into the right side of its definition."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

from mpccgen.dsl import Definition, Expression, Intermediate, Tensor
from mpccgen.dsl.algebra import unbind
from mpccgen.dsl.blocks import Block
from mpccgen.dsl.canonical import Symmetry
from mpccgen.dsl.definitions import Declaration
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Term

from ..rotation import standard_indices
from ..sums import copy_of
from .antisymmetry import averaged, representatives

FEW_PRODUCTS = 2  # so many are antisymmetrised one by one, which leaves a stream or a Solve its factorized source


class SpinSums:
    """Gathers the declarations of the unrestricted kernel."""

    def __init__(self) -> None:
        self.declarations: list[Declaration] = []
        self._names: set[str] = set()

    def new_name(self, wish: str) -> str:
        name = next(name for n in count(1) if (name := wish if n == 1 else f"{wish}{n}") not in self._names)
        self._names.add(name)
        return name

    def sides(self, tensor: Tensor, terms: Sequence[Term]) -> tuple[Expression, Expression]:
        """Of the tensor's definition. An expression must fill its result, so the terms of a corner get a tensor."""
        corners: dict[Block, list[Term]] = defaultdict(list)
        for term in terms:
            corners[term.block].append(term)
        out = standard_indices(tensor.spaces)
        filling = corners.pop(tuple(tensor.spaces), [])
        while corners:
            block = next(iter(corners))
            corner = with_symmetries(self.new_name(f"{tensor.name}_part"), block, tensor.group)
            self.declarations.append(Definition(*self.sides(corner, corners[block])))
            for axes, sign in tensor.group:  # the other corners that are its images
                if corners.pop(tuple(block[axis] for axis in axes), None):
                    filling.append(copy_of(corner, tuple(tensor.spaces)).permute(axes, sign))
        return tensor[out], unbind(filling, out)

    def antisymmetrised(self, plain: Tensor, terms: Sequence[Term], exchanges: Sequence[Symmetry]) -> tuple[Term, ...]:
        """The antisymmetric part of a sum that has the symmetries of `plain`. A long one is added up first."""
        if sum(len(term.factors) > 1 for term in terms) <= FEW_PRODUCTS:
            return averaged(terms, exchanges)
        group = with_symmetries(plain.name, plain.spaces, [*plain.group, *exchanges]).group
        shorter = averaged(representatives(terms, group), plain.group)
        total = with_symmetries(self.new_name(f"{plain.name}_sum"), plain.spaces, plain.group)
        self.declarations.append(Intermediate(*self.sides(total, shorter)))
        return averaged([copy_of(total)], exchanges)

"""Turns terms that add to any blocks of a tensor into declarations."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

from mpccgen.dsl import Definition, Expression, Index, Stream, Tensor
from mpccgen.dsl.algebra import unbind
from mpccgen.dsl.blocks import Block, shape_code
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import Declaration
from mpccgen.dsl.terms import Factor, Term

from .rotation import equation, standard_indices


def copy_of(tensor: Tensor, spaces: Block | None = None) -> Term:
    """The term that reads a tensor, in its own spaces or in wider ones."""
    return Factor(tensor, standard_indices(tensor.spaces if spaces is None else spaces)).as_term()


def indexed(tensor: Tensor) -> Expression:
    return tensor[standard_indices(tensor.spaces)]


class Sums:
    """Gathers the declarations of a derived kernel."""

    def __init__(self) -> None:
        self.declarations: list[Declaration] = []

    def add(self, *declarations: Declaration) -> None:
        self.declarations += declarations

    def right_side(self, tensor: Tensor, terms: Iterable[Term], out: Sequence[Index] | None = None) -> Expression:
        """The sum, projected onto the tensor's symmetries. Its indices are `out`, or those of `indexed`."""
        spaces, by_block = tuple(tensor.spaces), defaultdict(list)
        for term in collect(terms):
            by_block[term.block].append(term)
        filling = by_block.pop(spaces, [])
        for block, narrow in by_block.items():  # an expression holds only terms that fill it
            corner = Tensor(f"{tensor.name}_{shape_code(block)}", block)
            self.add(Definition(*equation(corner, narrow)))
            filling.append(copy_of(corner, spaces))
        share = Fraction(1, len(tensor.group))
        images = (term.permute(axes, sign).times(share) for term in filling for axes, sign in tensor.group)
        return unbind(collect(images), standard_indices(spaces) if out is None else out)

    def define(self, tensor: Tensor, terms: Iterable[Term]) -> Expression:
        """As a plain definition. Gives its left side."""
        self.add(Definition(indexed(tensor), self.right_side(tensor, terms)))
        return indexed(tensor)

    def stream(self, tensor: Tensor, axes: Sequence[int]) -> None:
        """Unless there are no axes."""
        if axes:
            self.add(Stream(indexed(tensor), over=[standard_indices(tensor.spaces)[axis] for axis in axes]))

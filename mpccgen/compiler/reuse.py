"""The partial products that `order` has given a tensor, so that other terms can read them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.blocks import shape_code, within
from mpccgen.dsl.canonical import collect, symmetries
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term
from mpccgen.transforms.substitute import blockless

from .program import Assignment, Program


class Signed(NamedTuple):
    """A value that a tensor holds, up to its sign."""

    factor: Factor
    sign: int


class Products:
    """A product is found again under any names of its indices, and inside a wider block of itself."""

    def __init__(self, program: Program) -> None:
        self.program, self.names = program, program.names()
        self.assignments: dict[Tensor, Assignment] = {}
        self.blocks: dict[tuple, list[Tensor]] = defaultdict(list)  # of each product, with axes in canonical order
        self.contents: set[tuple[str, ...]] = set()  # a quick test that spares most products their canonical form

    def find(self, product: Term) -> Signed | None:
        if _contents(product) not in self.contents:
            return None
        key, orders = blockless(product)
        for tensor in self.blocks.get(key, ()):
            for out, sign in orders:
                if self.holds(tensor.spaces, [index.space for index in out]):
                    return Signed(Factor(tensor, out), sign)
        return None

    def add(self, product: Term, last_step: Term) -> Signed:
        """A new tensor for a product, which `last_step` computes."""
        key, orders = blockless(product)
        out, sign = min(orders, key=lambda way: [index.space.name for index in way[0]])
        spaces = [index.space for index in out]
        tensor = with_symmetries(self.name(product, spaces), spaces, symmetries([product._replace(out=out)]))
        step = last_step._replace(out=out, sources=frozenset()).times(sign)
        self.assignments[tensor] = Assignment(tensor, collect([step]))
        for smaller in [block for block in self.blocks[key] if self.holds(spaces, block.spaces)]:
            indices = tuple(space.nth(n) for n, space in enumerate(smaller.spaces))  # it becomes a slice of this one
            self.assignments[smaller] = Assignment(smaller, (Factor(tensor, indices).as_term(),))
            self.blocks[key].remove(smaller)
        self.blocks[key].append(tensor)
        self.contents.add(_contents(product))
        return Signed(Factor(tensor, out), sign)

    def holds(self, block: Sequence[Space], part: Sequence[Space]) -> bool:
        """Whether a part can be read from a block. Not from an oversized one, which would be computed again for it."""
        size, largest = self.program.size, self.program.largest
        return within(part, block) and (size(block) <= largest or size(part) > largest)

    def name(self, product: Term, spaces: Sequence[Space]) -> str:
        """For the reader of the code: the factors' first words and the sizes, as in J_t2_Qov."""
        words = sorted({factor.tensor.name.partition("_")[0] for factor in product.factors})[:4]
        return self.names.new("_".join([*words, shape_code(spaces)] if spaces else words))


def _contents(product: Term) -> tuple[str, ...]:
    return tuple(sorted(factor.tensor.name for factor in product.factors))

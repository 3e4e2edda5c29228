"""Finds the cheapest way to run a contraction of two tensors as a matrix product.

An operand must read as [batch, rows, summed] or [batch, summed, rows], where each group's axes lie together in memory
and the summed ones are in the same order on both sides. The right operand may also have leading axes that the product
loops over, as a stack of matrices. An operand that no array holds like that is copied.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from mpccgen.dsl import Index
from mpccgen.dsl.terms import Factor, Term

from ..schedule import is_local, is_tile
from .layouts import Holder, Layouts, Order

# Costs are in elements moved between unlike orders. These are guesses.
CALL = 2000  # one more small matrix product
REPACKING = 0.3  # of an element that each product of a stack packs anew
COPYING = 0.5  # of an element, even in the same order
HOISTED = 0.05  # the share that a tile pays of a copy made once before its loop


class Operand(NamedTuple):
    """A way to give a factor to a matrix product, with its axes in `order`."""

    cost: float
    holder: Holder
    order: Order
    stacked: Order = ()  # leading axes that the product loops over
    copied: bool = False
    hoisted: bool = False  # one copy before the loop serves all its tiles


class Product(NamedTuple):
    cost: float
    left: Operand
    right: Operand
    order: Order  # in which the result comes


def cheapest_product(term: Term, wanted: Order | None, layouts: Layouts, *, in_loop: bool) -> Product:
    """The cost includes moving the result to the `wanted` order."""
    return min(_Search(term, wanted, layouts, in_loop).products(), key=lambda product: product.cost)


def tiles_first(indices: Sequence[Index]) -> Order:
    """Then a tile of a whole array is still one run of memory."""
    return tuple(sorted(indices, key=lambda index: not is_tile(index.space)))


class _Search:
    def __init__(self, term: Term, wanted: Order | None, layouts: Layouts, in_loop: bool) -> None:
        self.factors, self.wanted, self.layouts, self.in_loop = term.factors, wanted, layouts, in_loop
        self.shared = [index for index in term.factors[0].indices if index in term.factors[1].indices]
        self.batch = tuple(index for index in self.shared if index in term.out and not layouts.is_thin(index))
        self.thin = tuple(index for index in term.out if layouts.is_thin(index))

    def products(self) -> Iterator[Product]:
        first, second = self.factors
        for summed in self.summed_orders():
            ways = list(self.operands(first, second, summed)), list(self.operands(second, first, summed))
            for left, right in (*product(*ways), *product(*ways[::-1])):
                if not left.stacked:
                    every = self.layouts.solid((*right.stacked, *left.order, *right.order))
                    own = dict.fromkeys(index for index in every if index not in self.shared)
                    order = (*self.thin, *(index for index in left.order if index in self.batch), *own)
                    moving = self.layouts.disorder(order, self.wanted) * self.layouts.size(order)
                    yield Product(left.cost + right.cost + moving, left, right, order)

    def summed_orders(self) -> list[Order]:
        """Those that some array has already, and the same with the tiles first."""
        summed = set(self.layouts.solid(self.shared)) - set(self.batch)
        arrays = [holder.source.indices for factor in self.factors for holder in self.layouts.holders(factor)]
        orders = [tuple(index for index in array if index in summed) for array in arrays]
        return list(dict.fromkeys([*orders, *map(tiles_first, orders)]))

    def operands(self, factor: Factor, other: Factor, summed: Order) -> Iterator[Operand]:
        def stack(holder: Holder, stacked: Order) -> Operand:
            each = CALL + REPACKING * self.layouts.size(other.indices)
            return Operand(self.layouts.size(stacked) * each, holder, holder.source.indices, stacked)

        for holder in self.layouts.holders(factor):
            source, order = holder.source, self.layouts.solid(holder.source.indices)
            free = tuple(index for index in order if index not in (*self.batch, *summed))
            readable = _is_run(source, summed) and order[-1:] == source.indices[-1:]
            if not summed or (readable and _is_run(source, free) and order[-1] not in self.batch):
                yield Operand(0, holder, source.indices)
                if summed and self.thin and self.wanted and not self.batch and free[1:] and order[-1] in summed:
                    yield stack(holder, free[:1])  # not for the operand's sake, but for the order of the result
                continue
            stacked = order[: order.index(summed[0])]
            columns = free[len(stacked) :]
            if readable and not self.batch and columns and _is_run(source, columns):
                yield stack(holder, stacked)
            yield from self.copies(holder, free, summed)

    def copies(self, holder: Holder, free: Sequence[Index], summed: Order) -> Iterator[Operand]:
        as_wanted = [index for index in self.wanted or free if index in free]
        thin = [index for index in holder.source.indices if self.layouts.is_thin(index)]
        for rows in dict.fromkeys([tiles_first(free), tiles_first(as_wanted)]):
            # A whole copy serves each tile as a slice, unless a tiled axis lies inside a group.
            sliceable = not any(is_tile(index.space) for index in (*summed[1:], *rows[1:]))
            hoisted = self.in_loop and not is_local(holder.image.tensor) and sliceable
            for order in ((*thin, *self.batch, *rows, *summed), (*thin, *self.batch, *summed, *rows)):
                cost = self.layouts.size(order) * (COPYING + self.layouts.disorder(holder.source.indices, order))
                yield Operand(cost * HOISTED if hoisted else cost, holder, order, copied=True, hoisted=hoisted)


def _is_run(source: Factor, group: Sequence[Index]) -> bool:
    """Whether these axes, as sliced, merge into one without a copy."""
    start = source.indices.index(group[0]) if group else 0
    rest = slice(start + 1, start + max(len(group), 1))
    return source.indices[rest] == tuple(group[1:]) and source.spaces[rest] == tuple(source.tensor.spaces[rest])

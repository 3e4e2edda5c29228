"""Order each product into contractions of two factors, and reuse what other terms have computed.

Afterwards each contraction is a statement of its own, and each term of a sum reads one tensor. Here the ring term
avoids the four-index integral, and the second term takes J t from the first. This file prices the steps;
paths.py searches for the cheapest, and reuse.py keeps the products that have been made.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel, Tensor
>>> from mpccgen.equations import AUX, O, Q, V, a, b, c, i, j, k
>>> r, t = Tensor("r", (O, O, V, V)), Tensor("t", (O, O, V, V))
>>> J, K = Tensor("J", (AUX, O, V)), Tensor("K", (AUX, O, V))
>>> rings = t[i, k, a, c] * J[Q, k, c] * (J[Q, j, b] - K[Q, j, b])
>>> before = restrict(Kernel("f", [r[i, j, a, b]], [Definition(r[i, j, a, b], rings)], {"o": 20, "v": 200, "Q": 500}))
>>> print(before)
f(J, K, t) -> r
    r[i,j,a,b] = J[Q,j,b] J[Q,k,c] t[i,k,a,c]
    r[i,j,a,b] += -K[Q,j,b] J[Q,k,c] t[i,k,a,c]
>>> print(order(before))
f(J, K, t) -> r
    J_t_Qov[Q,i,a] = J[Q,j,b] t[i,j,a,b]
    J_t_ovov[i,a,j,b] = J[Q,i,a] J_t_Qov[Q,j,b]
    J_K_t_ovov[i,a,j,b] = J_t_Qov[Q,j,b] K[Q,i,a]
    r[i,j,a,b] = J_t_ovov[j,b,i,a]
    r[i,j,a,b] += -J_K_t_ovov[j,b,i,a]

In a staged kernel a product of fixed arguments is made once for many calls, so it is nearly free. F G is dearer than
both of the steps through x, and yet it is made when F and G are fixed:

>>> F, G, x, y = Tensor("F", (V, V)), Tensor("G", (V, V)), Tensor("x", (O, V)), Tensor("y", (O, V))
>>> chain = Kernel("f", [y[i, a]], [Definition(y[i, a], F[a, b] * G[b, c] * x[i, c])], {"o": 20, "v": 200})
>>> print(order(restrict(chain)))
f(F, G, x) -> y
    G_x_vo[a,i] = G[a,b] x[i,b]
    F_G_x_vo[a,i] = F[a,b] G_x_vo[b,i]
    y[i,a] = F_G_x_vo[a,i]
>>> print(order(restrict(replace(chain, fixed=[F, G]))))
f(F, G, x) -> y
    F_G_vv[a,b] = F[a,c] G[c,b]
    F_G_x_vo[a,i] = F_G_vv[a,b] x[i,b]
    y[i,a] = F_G_x_vo[a,i]
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from mpccgen.dsl import Index
from mpccgen.dsl.canonical import symmetries
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.terms import MAX_OPERANDS, Term, tidy

from .paths import Path, Search, Subset, Tree, leaves, members
from .program import Assignment, Program
from .reuse import Products, Signed

# The weights of a step, in flops for each element. They are guesses, not fits: only their rough sizes matter.
READ, WRITE = 10, 40  # about what a matrix product does while an element moves through memory
OVERSIZED = 100  # more for an element that must be tiled
SECOND_PASS = 100_000  # for an element of a stream that would have to be computed again: all but forbidden
HELD_WHOLE = 100 * SECOND_PASS  # for an element of an oversized product that no loop can tile
CALLS = 100  # of a staged kernel, which share the cost of what is prepared

# Limits on the search, which keep a compilation to seconds. No shipped product reaches them.
MOST_SUBSETS = 2000  # of one product's factors
MOST_SUBSETS_OF_LONG_PRODUCTS = 4000  # of all those together that substitution has made longer than MAX_OPERANDS


def order(program: Program) -> Program:
    terms = list(dict.fromkeys(term for assignment in program.assignments.values() for term in assignment.terms))
    planner = _Planner(program, terms)
    # The dearest terms choose their paths first, and the cheaper ones take what those leave.
    ordered = {term: planner.ordered(term) for term in sorted(terms, key=planner.cost, reverse=True)}
    statements = [
        replace(s, terms=tuple(ordered[term] for term in s.terms)) if isinstance(s, Assignment) else s
        for s in program.statements
    ]
    program = program.with_statements([*statements, *planner.products.assignments.values()])
    return replace(program, is_exhaustive=planner.is_exhaustive)


class _Partial(NamedTuple):
    """What the price of a step depends on, for the product of some of a term's factors."""

    out: frozenset[Index]
    size: int
    free: bool  # another term has made it
    halved: bool  # it is tiled and symmetric, so half of its tiles are enough
    stream: int  # the elements of the streams in whose loop it lives
    tiled: frozenset[Index]  # that loop's indices
    late: bool  # it is, or depends on, a computed stream, so it is not whole until that stream's loop has ended
    prepared: bool  # the fixed arguments decide it, and it is small enough to keep between calls


class _Planner:
    """Prices the steps of each term for the search, and writes down the path that it finds."""

    def __init__(self, program: Program, terms: Sequence[Term]) -> None:
        self.program, self.products = program, Products(program)
        self.is_exhaustive = True
        self.n_long = sum(len(term.factors) > MAX_OPERANDS for term in terms)
        self.is_symmetric = cache(lambda product: bool(symmetries([product])))
        self.streams = {t: axes for t, axes in program.streams.items() if t in program.assignments}
        self.prepared, self.late = set(program.prepared), set(self.streams)
        for statement in program.statements:
            if self.late.intersection(statement.reads):
                self.late.update(statement.writes)

    def cost(self, term: Term) -> int:
        """Of a term by itself."""
        if len(term.factors) < 3:
            return 2 * self.program.size(term.uses) * (len(term.factors) - 1)
        return self.search(term).cost

    def ordered(self, term: Term) -> Term:
        """The term as one tensor, which new statements compute from its factors."""
        if len(term.factors) == 1:
            return term
        for n in reversed(range(len(term.factors))):
            alone = term.part([n])
            if len(alone.out) < len(term.factors[n].indices):  # a trace, a diagonal or a sum of its own comes first
                factor, sign = self.products.find(alone) or self.store(alone, alone)
                term = term.splice([n], factor).times(sign)
        factor, sign = self.build(term, self.search(term).tree if len(term.factors) > 2 else (0, 1))
        return tidy(term._replace(factors=(factor,)).times(sign))

    def build(self, term: Term, tree: Tree) -> Signed:
        """The tensor for one branch of a path."""
        if isinstance(tree, int):
            return Signed(term.factors[tree], 1)
        product = term.part(leaves(tree))
        if known := self.products.find(product):
            return known
        first, second = (self.build(term, branch) for branch in tree)
        return self.store(product, Term(ONE * first.sign * second.sign, (first.factor, second.factor), product.out))

    def store(self, product: Term, last_step: Term) -> Signed:
        """A new tensor for a product, which is late or prepared as its factors are."""
        stored, tensors = self.products.add(product, last_step), {factor.tensor for factor in product.factors}
        if tensors & self.late:
            self.late.add(stored.factor.tensor)
        if tensors <= self.prepared:
            self.prepared.add(stored.factor.tensor)
        return stored

    def search(self, term: Term) -> Path:
        """The cheapest path at this moment: each product that is stored makes some later steps free."""

        @cache
        def partial(subset: Subset) -> _Partial:
            return self.describe(term.part(members(subset)))

        search = Search(
            step_cost=lambda left, right: self.step_cost(partial(left), partial(right), partial(left | right)),
            is_free=lambda subset: partial(subset).free,
            size=lambda subset: partial(subset).size,
        )
        summed = (index for index in term.uses if index not in term.out)
        sums = [sum(1 << n for n, factor in enumerate(term.factors) if index in factor.indices) for index in summed]
        most_subsets = MOST_SUBSETS
        if len(term.factors) > MAX_OPERANDS:
            most_subsets = min(most_subsets, MOST_SUBSETS_OF_LONG_PRODUCTS // self.n_long)
        path = search.cheapest(len(term.factors), sums, most_subsets)
        self.is_exhaustive &= path.is_exhaustive
        return path

    def describe(self, product: Term) -> _Partial:
        out, size = frozenset(product.out), self.program.size(product.out)
        oversized = size > self.program.largest
        # It lives in a stream's loop as long as it has summed none of the indices that the loop tiles.
        stream, tiled = 0, frozenset[Index]()
        for tensor, indices in product.factors:
            own = frozenset(indices[axis] for axis in self.streams.get(tensor, ()))
            if own and own <= out:
                stream, tiled = stream + self.program.size(tensor.spaces), tiled | own
        # An oversized product is not kept, so it is free only in the one loop that its stream has.
        can_be_read = bool(stream) or not oversized
        # The symmetries of a long product take far longer to find than all else, and would only halve one price.
        is_short = len(product.factors) <= MAX_OPERANDS
        return _Partial(
            out,
            size,
            free=can_be_read and self.products.find(product) is not None,
            halved=oversized and is_short and self.is_symmetric(product),
            stream=stream,
            tiled=tiled,
            late=any(factor.tensor in self.late for factor in product.factors),
            prepared=not oversized and all(factor.tensor in self.prepared for factor in product.factors),
        )

    def step_cost(self, left: _Partial, right: _Partial, result: _Partial) -> int:
        """The flops and the memory traffic, and penalties for what the tiling will find hard."""
        cost = 2 * self.program.size(left.out | right.out) + READ * (left.size + right.size) + WRITE * result.size
        if result.halved:
            cost //= 2
        if result.prepared:
            cost //= CALLS
        if result.size > self.program.largest:
            leaves_loop = (left.stream or right.stream) and not result.stream  # so it cannot be made tile by tile
            cost += result.size * (HELD_WHOLE if leaves_loop else OVERSIZED)
        if left.tiled != right.tiled:  # or else they are made in the same loop
            for streamed, other in ((left, right), (right, left)):
                if other.late:  # the stream must run again, once the other is known
                    cost += SECOND_PASS * streamed.stream
        return cost

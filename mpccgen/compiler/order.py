"""Order each product into pairwise contractions by opt_einsum's search, reusing what other terms have computed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from opt_einsum.paths import DynamicProgramming

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.canonical import collect, symmetries, tidy
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import ONE, Factor, Term

from .program import Assignment, Program, shape_code, within
from .substitute import blockless

# What moving one element through memory costs, in the flops that a matrix product does meanwhile.
READ, WRITE = 10, 40
OVERSIZED = 100  # more for each element that must be tiled
SECOND_PASS = 100_000  # for each element of a stream that would have to be computed again


def order(program: Program) -> Program:
    planner = _Planner(program)
    terms = [term for assignment in program.assignments.values() for term in assignment.terms]
    # The dearest terms choose their paths first, and the cheaper ones take what those leave.
    ordered = {term: planner.unary(term) for term in sorted(dict.fromkeys(terms), key=planner.cost, reverse=True)}
    statements = [
        replace(s, terms=tuple(ordered[term] for term in s.terms)) if isinstance(s, Assignment) else s
        for s in program.statements
    ]
    return program.with_statements([*statements, *planner.products.values()])


def _contents(factors: Sequence[Factor]) -> tuple[str, ...]:
    return tuple(sorted(factor.tensor.name for factor in factors))


class _Subset(NamedTuple):
    """What the search needs to know of the product of some of a term's factors."""

    out: frozenset[Index]
    size: int
    free: bool  # another term has made it
    halved: bool  # it is tiled and symmetric, so half of its tiles are enough
    stream: int  # the elements of the streams in whose loop it lives
    tiled: frozenset[Index]  # that loop's indices
    late: bool  # it needs a stream


class _Planner:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.names = program.names()
        self.products: dict[Tensor, Assignment] = {}
        self.blocks: dict[tuple, list[Tensor]] = defaultdict(list)  # of each product, with axes in canonical order
        self.contents: set[tuple[str, ...]] = set()
        self.streams = {t: axes for t, axes in program.streams.items() if t in program.assignments}
        self.late = set(self.streams)  # what is not known until a stream has been run through
        for statement in program.statements:
            if self.late.intersection(statement.reads):
                self.late.update(statement.writes)

    def cost(self, term: Term) -> int:
        if len(term.factors) < 3:
            return 2 * self.program.size(term.uses) * (len(term.factors) - 1)
        return self.search(term)[0]

    def unary(self, term: Term) -> Term:
        """The term with its product computed beforehand."""
        if len(term.factors) == 1:
            return term
        for n in reversed(range(len(term.factors))):
            if len((alone := term.part([n])).out) < len(term.factors[n].indices):  # a trace, or a sum of its own
                factor, sign = self.known(alone) or self.store(alone, alone)
                term = term.splice([n], factor).times(sign)
        # The search sets scalars aside, which would shift the positions of factors behind them.
        term = term._replace(factors=tuple(sorted(term.factors, key=lambda factor: not factor.indices)))
        factor, sign = self.build(term, self.search(term)[1])
        return tidy(term._replace(factors=(factor,)).times(sign))

    def build(self, term: Term, tree: Any) -> tuple[Factor, int]:
        if isinstance(tree, int):
            return term.factors[tree], 1
        product = term.part(_leaves(tree))
        if known := self.known(product):
            return known
        (first, first_sign), (second, second_sign) = (self.build(term, branch) for branch in tree)
        return self.store(product, Term(ONE * first_sign * second_sign, (first, second), product.out))

    def holds(self, block: Sequence[Space], part: Sequence[Space]) -> bool:
        """Whether a part can be read from a block. Not from an oversized one, which would be computed again for it."""
        size, largest = self.program.size, self.program.largest
        return within(part, block) and (size(block) <= largest or size(part) > largest)

    def known(self, product: Term) -> tuple[Factor, int] | None:
        if _contents(product.factors) in self.contents:
            key, orders = blockless(product)
            for tensor in self.blocks.get(key, ()):
                for out, sign in orders:
                    if self.holds(tensor.spaces, [index.space for index in out]):
                        return Factor(tensor, out), sign
        return None

    def store(self, product: Term, step: Term) -> tuple[Factor, int]:
        key, orders = blockless(product)
        out, sign = min(orders, key=lambda way: [index.space.name for index in way[0]])
        spaces = [index.space for index in out]
        stems = dict.fromkeys(factor.tensor.name.split("_")[0] for factor in product.factors)
        name = self.names.new("_".join([*sorted(stems)[:4], *filter(None, [shape_code(spaces)])]))
        tensor = with_symmetries(name, spaces, symmetries([product._replace(out=out)]))
        self.products[tensor] = Assignment(tensor, collect([step._replace(out=out, sources=frozenset()).times(sign)]))
        for smaller in [block for block in self.blocks[key] if self.holds(spaces, block.spaces)]:
            indices = tuple(space.nth(n) for n, space in enumerate(smaller.spaces))
            self.products[smaller] = Assignment(smaller, (Term(ONE, (Factor(tensor, indices),), indices),))
            self.blocks[key].remove(smaller)
        self.blocks[key].append(tensor)
        self.contents.add(_contents(product.factors))
        if self.late.intersection(factor.tensor for factor in product.factors):
            self.late.add(tensor)
        return Factor(tensor, out), sign

    def subset(self, product: Term) -> _Subset:
        out, size = frozenset(product.out), self.program.size(product.out)
        streams = [
            (factor.tensor, tiled)
            for factor in product.factors
            if (tiled := frozenset(factor.indices[n] for n in self.streams.get(factor.tensor, ()))) and tiled <= out
        ]
        oversized = size > self.program.largest
        return _Subset(
            out,
            size,
            # An oversized product is not kept, so it is free only in the one loop that its stream has.
            free=bool((streams or not oversized) and self.known(product)),
            halved=oversized and bool(symmetries([product])),
            stream=sum(self.program.size(tensor.spaces) for tensor, _ in streams),
            tiled=frozenset().union(*(tiled for _, tiled in streams)),
            late=any(factor.tensor in self.late for factor in product.factors),
        )

    def step_cost(self, left: _Subset, right: _Subset, result: _Subset) -> int:
        cost = 2 * self.program.size(left.out | right.out) + READ * (left.size + right.size) + WRITE * result.size
        cost //= 2 if result.halved else 1
        if result.size > self.program.largest:
            leaves_loop = (left.stream or right.stream) and not result.stream
            cost += result.size * (SECOND_PASS if leaves_loop else OVERSIZED)
        if left.tiled != right.tiled:  # or else they are made in the same loop
            cost += SECOND_PASS * (left.stream * right.late + right.stream * left.late)
        return cost

    def search(self, term: Term) -> tuple[int, Any]:
        """The cost and the tree of the cheapest path."""
        size, everything = self.program.size, range(len(term.factors))
        if len(term.factors) == 2:
            return 0, (0, 1)

        @cache
        def part(mask: int) -> _Subset:
            return self.subset(term.part(n for n in everything if mask >> n & 1))

        def step(left: int, right: int) -> int:
            return self.step_cost(part(left), part(right), part(left | right))

        def compare(cost1: int, cost2: int, both: frozenset, *state: Any) -> None:
            """The search's hook for a cost function: offers a way to contract the union of two subsets."""
            _, _, left, right, best, _, _, inputs, shared, _, *trees = state
            mask = left | right
            cost = 0 if part(mask).free else cost1 + cost2 + step(left, right)
            if mask not in best or cost < best[mask][1]:
                summed = shared.difference(*(legs for n, legs in enumerate(inputs) if not mask >> n & 1))
                best[mask] = (both - summed, cost, tuple(trees))

        number = {index: chr(97 + n) for n, index in enumerate(term.uses)}
        path = DynamicProgramming(minimize=compare, cost_cap=False)(  # type: ignore[arg-type]
            [frozenset(number[index] for index in factor.indices) for factor in term.factors],
            frozenset(number[index] for index in term.out),
            {number[index]: size([index]) for index in term.uses},
        )
        total = 0
        nodes: list[tuple[int, Any]] = [(1 << n, n) for n in everything]
        for positions in path:
            taken = [nodes.pop(position) for position in sorted(positions, reverse=True)]
            if len(taken) == 2:
                (left, left_tree), (right, right_tree) = taken
                total += step(left, right)
                taken = [(left | right, (left_tree, right_tree))]
            nodes += taken
        return total, nodes[0][1]


def _leaves(tree: Any) -> list[int]:
    return [tree] if isinstance(tree, int) else [leaf for branch in tree for leaf in _leaves(branch)]

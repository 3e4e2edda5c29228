"""The cheapest way to multiply many factors two at a time, by dynamic programming over their subsets.

opt_einsum has the same search, but its public interface prices a step by sizes alone. Here a subset is free if another
term has made it, and dear if it must be tiled, so the price has to see which factors it holds.

With 2 x 50 and 50 x 2 matrices in turn, and a step's flops as its price, the small results are made first:

>>> from math import prod
>>> from operator import xor
>>> legs, length = ["ia", "aj", "jb", "bk"], {"i": 2, "j": 2, "k": 2, "a": 50, "b": 50}
>>> def open_legs(subset):
...     return reduce(xor, (set(legs[n]) for n in members(subset)))
>>> def flops(left, right):
...     return 2 * prod(length[leg] for leg in open_legs(left) | open_legs(right))
>>> search = Search(flops, is_free=lambda subset: False, size=lambda subset: len(open_legs(subset)))
>>> search.cheapest(4, sums=[0b0011, 0b0110, 0b1100], most_subsets=100)
Path(cost=816, tree=((0, 1), (2, 3)), is_exhaustive=True)
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations, product
from operator import or_
from typing import NamedTuple, TypeAlias

Subset: TypeAlias = int  # of the factors: bit n is set if it holds factor n
Tree: TypeAlias = "int | tuple[Tree, Tree]"  # a factor's position, or the product of two trees


class Path(NamedTuple):
    cost: int
    tree: Tree
    is_exhaustive: bool = True  # or else a cheaper one may exist


class _Node(NamedTuple):
    """The best way found so far to multiply a subset."""

    subset: Subset
    neighbours: Subset  # the factors that share a summed index with one of its own
    path: Path


def members(subset: Subset) -> list[int]:
    return [n for n in range(subset.bit_length()) if subset >> n & 1]


def leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else [leaf for branch in tree for leaf in leaves(branch)]


@dataclass(frozen=True)
class Search:
    step_cost: Callable[[Subset, Subset], int]  # of multiplying two subsets' products
    is_free: Callable[[Subset], bool]
    size: Callable[[Subset], int]  # of a subset's product

    def cheapest(self, count: int, sums: Sequence[Subset], most_subsets: int) -> Path:
        """The path for so many factors. For each summed index, `sums` has the factors that hold it.

        It is the best one whose outer products come last, unless that takes a look at over `most_subsets` subsets.
        """
        factors = [_Node(1 << n, reduce(or_, (x for x in sums if x >> n & 1), 0), Path(0, n)) for n in range(count)]
        results, is_exhaustive = [], True
        for network in _networks(factors):
            found = [self._best(self._coarsened(network, most_subsets))]
            if len(network) > 2 and _has_more_subsets(network, most_subsets):
                found.append(self._by_indices(network, sums, most_subsets))
                is_exhaustive = False
            results.append(min(found, key=lambda node: node.path.cost))
        whole = reduce(self._multiplied, sorted(results, key=lambda node: self.size(node.subset)))
        return whole.path._replace(is_exhaustive=is_exhaustive)

    def _multiplied(self, left: _Node, right: _Node) -> _Node:
        subset = left.subset | right.subset
        cost = (
            0 if self.is_free(subset) else left.path.cost + right.path.cost + self.step_cost(left.subset, right.subset)
        )
        return _Node(subset, left.neighbours | right.neighbours, Path(cost, (left.path.tree, right.path.tree)))

    def _best(self, network: Sequence[_Node]) -> _Node:
        """Each connected subset's best path is the best of its splits into two smaller ones."""
        by_count = {1: list(network)}
        for count in range(2, len(network) + 1):
            best: dict[Subset, _Node] = {}
            for smaller in range(1, count // 2 + 1):
                for left, right in _joinable(by_count[smaller], by_count[count - smaller]):
                    node = self._multiplied(left, right)
                    if node.subset not in best or node.path.cost < best[node.subset].path.cost:
                        best[node.subset] = node
            by_count[count] = list(best.values())
        return by_count[len(network)][0]

    def _by_indices(self, network: list[_Node], sums: Sequence[Subset], most_subsets: int) -> _Node:
        """Sums one index after another, and follows the cheapest few orders.

        The cheapest single step may leave many indices open, and so raise the power of all later ones. This sees that.
        """
        whole = reduce(or_, (node.subset for node in network))
        sums = sorted({holders for holders in sums if holders & whole and holders.bit_count() > 1})
        width = max(2 * most_subsets // len(sums) ** 2, 1)

        @cache
        def merged(nodes: tuple[_Node, ...]) -> _Node:
            return self._best(self._coarsened(list(nodes), most_subsets // len(sums)))

        def summed(nodes: Sequence[_Node], holders: Subset) -> list[_Node]:
            product = merged(tuple(node for node in nodes if node.subset & holders))
            return sorted([product, *(node for node in nodes if not node.subset & holders)])

        def cost(nodes: Sequence[_Node]) -> int:
            return sum(node.path.cost for node in nodes)

        beam: dict[frozenset[Subset], list[_Node]] = {frozenset(): network}  # by the sums that are done
        for _ in sums:
            steps = [(done | {x}, summed(nodes, x)) for done, nodes in beam.items() for x in sums if x not in done]
            beam = {}
            for done, nodes in sorted(steps, key=lambda step: cost(step[1])):
                if len(beam) < width:
                    beam.setdefault(done, nodes)
        ((result,),) = beam.values()
        return result

    def _coarsened(self, network: list[_Node], most_subsets: int) -> list[_Node]:
        """The subsets grow exponentially with the factors. While they are too many, the cheapest step is just taken."""
        while len(network) > 2 and _has_more_subsets(network, most_subsets):
            pairs = (pair for pair in combinations(network, 2) if pair[0].neighbours & pair[1].subset)
            pair = min(pairs, key=lambda pair: self._multiplied(*pair).path.cost)
            network = [*(node for node in network if node not in pair), self._multiplied(*pair)]
        return network


def _joinable(lefts: Sequence[_Node], rights: Sequence[_Node]) -> Iterator[tuple[_Node, _Node]]:
    """The pairs of disjoint subsets that share a summed index, each once."""
    for left, right in product(lefts, rights):
        is_joined = left.neighbours & right.subset and not left.subset & right.subset
        if is_joined and (lefts is not rights or left.subset < right.subset):
            yield left, right


def _networks(factors: Sequence[_Node]) -> Iterator[list[_Node]]:
    """The groups of factors that summed indices hold together."""
    left = list(factors)
    while left:
        reached = left[0].subset
        for _ in left:
            for factor in left:
                if factor.neighbours & reached:
                    reached |= factor.subset
        yield [factor for factor in left if factor.subset & reached]
        left = [factor for factor in left if not factor.subset & reached]


def _has_more_subsets(network: Sequence[_Node], limit: int) -> bool:
    """Whether over `limit` subsets of the nodes are connected."""
    if 2 ** len(network) <= limit:
        return False
    found = [node.subset for node in network]
    seen = set(found)
    for subset in found:
        grown = {subset | node.subset for node in network if node.neighbours & subset} - seen
        seen |= grown
        found += grown
        if len(seen) > limit:
            return True
    return False

"""On a diagonal of a thin loop, compute half of a symmetric tile and add its mirror image.

Where two of the loop's indices are equal, terms that differ only by their exchange are transposes of each other.

>>> from mpccgen.compiler.driver import plan
>>> from mpccgen.dsl import Definition, Intermediate, Kernel, P, Stream
>>> from mpccgen.equations import O, V, a, b, c, i, j, k
>>> W, x, E = Tensor("W", (O, O, O, V, V), [(1, 0, 2, 4, 3)]), Tensor("x", (O, O, V, V)), Tensor("E")
>>> y, tile = Tensor("y", (O, V, V)), W[i, j, k, a, b]
>>> made = [Intermediate(tile, P(x[i, k, a, c] * y[j, c, b], (i, j), (a, b))), Stream(tile, over=[i, j, k])]
>>> steps = str(plan(Kernel("f", [E[()]], [*made, Definition(E[()], tile * tile)], {"o": 20, "v": 800})))
>>> print(*(line.strip() for line in steps.splitlines() if line.lstrip().startswith("W_tile")), sep="\\n")
W_tile[i:1,j:2,k:3,a,b] = x[i:1,k:3,a,c] y[j:2,c,b]
W_tile[i:1,j:2,k:3,a,b] += y[i:1,c,a] x[j:2,k:3,b,c]    off diagonal 1
W_tile[i:1,j:2,k:3,a,b] += W_tile[i:1,j:2,k:3,b,a]    on diagonal 1
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

from mpccgen.dsl import Index, Tensor
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.terms import Term

from ..program import whole
from ..schedule import Loop, Step, TileSpace, Update, is_local, is_tile


def with_diagonals(loop: Loop) -> Loop:
    """Only the first section is changed: the others do little on a diagonal."""
    steps = list(loop.sections[0].steps)
    for tile in dict.fromkeys(step.target for step in steps if type(step) is Update and is_local(step.target)):
        places = [n for n, step in enumerate(steps) if type(step) is Update and step.target is tile]
        mirrors = []
        for diagonal, exchanged in _diagonals(loop):
            if found := _halved(tile, [steps[n] for n in places], exchanged):
                spared, mirror = found
                for n in (places[n] for n in spared):
                    steps[n] = _skipped_on(steps[n], diagonal)
                mirrors.append(Update(tile, mirror, only_on=diagonal))
        steps[places[-1] + 1 : places[-1] + 1] = mirrors
    return replace(loop, sections=(replace(loop.sections[0], steps=tuple(steps)), *loop.sections[1:]))


def _diagonals(loop: Loop) -> Iterator[tuple[int, list[int]]]:
    """The number of each diagonal that a running loop can tell, and the two axes that are equal on it.

    A tile is on diagonal n if its first image with no weight is the n-th, which then equals an earlier image. For n = 1
    that is the tile itself. For n = 2 it is sure to be so only in S3, the group of all orders of three axes.
    """
    is_s3 = len(loop.group) == 6 and len(loop.tiles) == 3
    for number, permutation in list(enumerate(loop.group))[1 : 3 if is_s3 else 2]:
        if len(moved := [axis for axis, image in enumerate(permutation) if axis != image]) == 2:
            yield number, moved


def _halved(tile: Tensor, updates: Sequence[Step], exchanged: list[int]) -> tuple[list[int], Term] | None:
    """The terms that are images of earlier ones where two loop axes meet, and the term that then adds them all."""
    terms = [update.term for update in updates if isinstance(update, Update)]
    cut = [n for n, space in enumerate(tile.spaces) if isinstance(space, TileSpace) and space.axis in exchanged]
    are_products = all(len(term.factors) == 2 and term.block == tile.spaces for term in terms)
    if len(cut) != 2 or not are_products:
        return None
    solid = [n for n, space in enumerate(tile.spaces) if not is_tile(space)]
    for (m, n), sign in product(combinations(solid, 2), (1, -1)):
        if tile.spaces[m] is tile.spaces[n]:
            images = [_exchanged(term, (cut[0], cut[1]), (m, n)).times(sign) for term in terms]
            partners = [[k for k, term in enumerate(terms) if not collect([image, term.times(-1)])] for image in images]
            if all(len(found) == 1 and found[0] != k for k, found in enumerate(partners)):
                spared = [k for k, (partner,) in enumerate(partners) if partner < k]
                return spared, _exchanged(whole(tile), (m, n)).times(sign)
    return None


def _exchanged(term: Term, *pairs: tuple[int, int]) -> Term:
    """With these axes of the result exchanged in its factors."""
    names: dict[Index, Index] = {term.out[m]: term.out[n] for pair in pairs for m, n in (pair, pair[::-1])}
    return term.rename(names)._replace(out=term.out)


def _skipped_on(step: Step, diagonal: int) -> Step:
    assert isinstance(step, Update)
    return replace(step, skipped_on=(*step.skipped_on, diagonal))

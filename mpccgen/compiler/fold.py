"""Compute one of the terms that an antisymmetry of their sum exchanges, and antisymmetrise once for all of them.

The result is antisymmetric in sets of axes, here ij and ab. A term by itself is so only in shorter *runs* of them, and
these runs are its *class*: F t has ij|a|b, and W t has i|j|a|b. Each class is a sum of its own. Its *shuffles*, the
signed ways to interleave two of its runs, add it to the class in which those two are one run. That goes on up to the
*top* class, ij|ab, which is the result. `halve` does the like for one symmetry of any kind.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel, P
>>> from mpccgen.equations import O, V, a, b, c, i, j, k
>>> r, t = (Tensor(name, (O, O, V, V), antisymmetric=[(1, 0, 2, 3), (0, 1, 3, 2)]) for name in "rt")
>>> F, W = Tensor("F", (V, V)), Tensor("W", (O, V, O, V))
>>> terms = P(F[a, c] * t[i, j, c, b] + P(W[i, a, k, c] * t[j, k, b, c], (i, j), sign=-1), (a, b), sign=-1)
>>> before = restrict(Kernel("f", [r[i, j, a, b]], [Definition(r[i, j, a, b], terms)], {"o": 20, "v": 200}))
>>> print(before)
f(F, W, t) -> r
    r[i,j,a,b] = -F[a,c] t[i,j,b,c]
    r[i,j,a,b] += F[b,c] t[i,j,a,c]
    r[i,j,a,b] += W[i,a,k,c] t[j,k,b,c]
    r[i,j,a,b] += -W[i,b,k,c] t[j,k,a,c]
    r[i,j,a,b] += -W[j,a,k,c] t[i,k,b,c]
    r[i,j,a,b] += W[j,b,k,c] t[i,k,a,c]
>>> print(fold(before))
f(F, W, t) -> r
    r_part[i,j,a,b] = W[i,a,k,c] t[j,k,b,c]
    r_part_2[i,j,a,b] = -F[a,c] t[i,j,b,c]
    r_part_2[i,j,a,b] += r_part[i,j,a,b]
    r_part_2[i,j,a,b] += -r_part[j,i,a,b]
    r[i,j,a,b] = r_part_2[i,j,a,b]
    r[i,j,a,b] += -r_part_2[i,j,b,a]
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, permutations, product

from mpccgen.dsl import Tensor
from mpccgen.dsl.antisymmetry import antisymmetric_sets, declared_sets, exchanges, parity
from mpccgen.dsl.canonical import Symmetry, collect, has_symmetry
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Axes, Term

from .program import Assignment, Program, Statement, whole

Class = tuple[tuple[Axes, ...], ...]  # for each antisymmetric set of the result, the runs in which a term is so too


def fold(program: Program) -> Program:
    """What is made tile by tile is left as it is: the image of a tile is another tile, which is not at hand."""
    names, statements = program.names(), list[Statement]()
    for statement in program.statements:
        if isinstance(statement, Assignment) and program.is_whole(statement.tensor):
            statements += _folded(statement, names)
        else:
            statements.append(statement)
    return program.with_statements(statements)


def spellings(term: Term, assignment: Assignment) -> list[Term]:
    """The term, and its images that add the same to the result once its class has been antisymmetrised.

    Later passes choose among these, to make two terms alike.
    """
    own = exchanges(declared_sets(assignment.tensor), len(term.out)) if assignment.freedom else []
    is_in_class = all(has_symmetry([term], (axes, -1)) for axes in own)
    return [term, *(term.permute(*symmetry) for symmetry in assignment.freedom if is_in_class)]


def _folded(assignment: Assignment, names: Names) -> list[Assignment]:
    """A sum for each class, the least antisymmetric first; or the assignment alone, if that spares no contraction."""
    tensor, sets = assignment.tensor, declared_sets(assignment.tensor)
    if not sets:
        return [assignment]
    top: Class = tuple((axes,) for axes in sets)
    classes = _classes(assignment, top)
    if not any(len(term.factors) > 1 for own, terms in classes.items() if own != top for term in terms):
        return [assignment]
    rank, parts = len(tensor.spaces), []
    while (own := _with_most_runs(classes)) != top:
        runs = [run for partition in own for run in partition]
        part = Tensor(names.new(f"{tensor.name}_part"), tensor.spaces, antisymmetric=exchanges(runs, rank))
        parts.append(Assignment(part, collect(classes.pop(own)), freedom=_freedom(own, rank)))
        parent, joined = _parent(own)
        classes[parent] += [whole(part).permute(*shuffle) for shuffle in _shuffles([joined], rank)]
    return [*parts, replace(assignment, terms=collect(classes[top]))]


def _with_most_runs(classes: Iterable[Class]) -> Class:
    """No other class adds to it, so its sum is complete."""
    return max(classes, key=lambda own: (sum(map(len, own)), own))


def _parent(own: Class) -> tuple[Class, tuple[Axes, Axes]]:
    """The class that joins the first two runs that can be joined, and those two."""
    number = next(n for n, partition in enumerate(own) if len(partition) > 1)
    first, second, *others = own[number]
    return (*own[:number], (first + second, *others), *own[number + 1 :]), (first, second)


def _classes(assignment: Assignment, top: Class) -> dict[Class, list[Term]]:
    """One term for each orbit, a term's shuffles, that the sum holds in full. Any other term stays in the top class."""
    classes: dict[Class, list[Term]] = defaultdict(list)
    left = {(term.factors, term.out): term for term in collect(assignment.terms)}
    while left:
        key, term = next(iter(left.items()))
        own, leader = _class_of(term, top)
        shuffles = list(_shuffles(own, len(term.out)))
        orbit = {(x.factors, x.out): x for x in collect(leader.permute(*shuffle) for shuffle in shuffles)}
        share = Fraction(len(orbit), len(shuffles))  # less than 1 where a symmetry of the term makes images alike
        fills = term.block == assignment.tensor.spaces
        is_held = all(k in left and left[k].coefficient == share * image.coefficient for k, image in orbit.items())
        if fills and key in orbit and is_held:
            sources = frozenset().union(*(left.pop(k).sources for k in orbit))
            classes[own].append(leader.times(share)._replace(sources=sources))
        else:
            classes[top].append(left.pop(key))
    return classes


def _class_of(term: Term, top: Class) -> tuple[Class, Term]:
    """A term's class, and the image of it whose longest runs come first."""
    own_sets, order, partitions = antisymmetric_sets([term]), list(range(len(term.out))), []
    for (axes,) in top:
        runs = [run for own in own_sets if (run := tuple(axis for axis in own if axis in axes))]
        runs += [(axis,) for axis in axes if not any(axis in run for run in runs)]
        runs.sort(key=len, reverse=True)
        for place, axis in zip(axes, (axis for run in runs for axis in run)):
            order[place] = axis
        places = iter(axes)
        partitions.append(tuple(tuple(next(places) for _ in run) for run in runs))
    return tuple(partitions), term.permute(order, parity(order))


def _shuffles(partitions: Sequence[Sequence[Axes]], rank: int) -> Iterator[Symmetry]:
    """Each way to deal the places of each partition to its runs, which keep their own order."""

    def deals(runs: Sequence[Axes], places: Sequence[int]) -> Iterator[dict[int, int]]:
        if not runs:
            yield {}
            return
        for chosen in combinations(places, len(runs[0])):
            for rest in deals(runs[1:], [place for place in places if place not in chosen]):
                yield dict(zip(chosen, runs[0])) | rest

    for chosen in product(*(deals(runs, sorted(sum(runs, ()))) for runs in partitions)):
        yield _symmetry(chosen, rank)


def _freedom(own: Class, rank: int) -> tuple[Symmetry, ...]:
    """The signed permutations among a set's runs of one axis. After the shuffles, such images add the same."""
    alone = [[run[0] for run in partition if len(run) == 1] for partition in own]
    ways = product(*([dict(zip(axes, order)) for order in permutations(axes)] for axes in alone))
    return tuple(_symmetry(moves, rank) for moves in ways)[1:]


def _symmetry(moves: Sequence[dict[int, int]], rank: int) -> Symmetry:
    """The permutation that puts these axes in these places, with its sign."""
    moved = {place: axis for each in moves for place, axis in each.items()}
    axes = tuple(moved.get(place, place) for place in range(rank))
    return axes, parity(axes)

"""CCSD from Wick's theorem, with no use of the declared diagrams.

Every operator is a sum over spins of normal-ordered vertices p+ q, and a vertex keeps its spin. SymPy contracts the
strings. The spin sum then gives 2 for each closed loop, and 0 for a line that joins the bra's alpha to its beta.
For an open shell the spins are not summed, but written on the indices.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from math import factorial, prod
from typing import NamedTuple

from sympy import Add, Mul, Rational, Symbol
from sympy.physics.secondquant import NO, F, Fd, wicks

from mpccgen.dsl import Expression, Index, Tensor, substitute
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.equations import tensors
from mpccgen.spin import Spin, Spins
from mpccgen.transforms.spin.lifting import with_spin

Vertex = tuple[Index, Index]  # the orbital that it fills, and the one that it empties


class Operator(NamedTuple):
    weight: Rational
    factor: Factor
    vertices: tuple[Vertex, ...]


class Contraction(NamedTuple):
    term: Term  # open in the bra's indices
    vertex_of: dict[Index, int]  # one of the two that each index joins; the bra's come first
    chain_of: list[int]  # for each vertex: those that lines join have one number


@cache
def projection(rank: int) -> Expression:
    """<rank-fold excitation| exp(-T) H exp(T) |0>: the energy, r1[i,a] or r2[i,j,a,b].

    H has the Fock matrix Fd and the integrals g, of which no Hermitian symmetry is assumed.
    """
    terms = (
        term._replace(out=()).times(2 ** (len(set(chains)) - rank))
        for term, _, chains in _contractions(rank)
        if len(set(chains[:rank])) == rank  # the bra's two electrons have opposite spins
    )
    return substitute(Expression(tuple(terms)))


def spin_projection(spins: Spins) -> Iterator[Term]:
    """The same for an open shell, whose excited electrons have these spins. Each index has a spin."""
    for term, vertex_of, chains in _contractions(len(spins)):
        for chosen in product(Spin, repeat=len(set(chains))):
            of_vertex = [dict(zip(sorted(set(chains)), chosen))[chain] for chain in chains]
            if tuple(of_vertex[: len(spins)]) == spins:
                yield term.rename({x: Index(x.name, with_spin(x.space, of_vertex[n])) for x, n in vertex_of.items()})


@cache
def _contractions(rank: int) -> list[Contraction]:
    bra = ((tensors.i, tensors.a), (tensors.j, tensors.b))[:rank]
    found: list[Contraction] = []
    for hamiltonian in _hamiltonian():
        excitation = sum((p.space is tensors.V) - (q.space is tensors.V) for p, q in hamiltonian.vertices)
        for left_rank in range(rank + 1):
            for (left_weight, left), (right_weight, right) in product(
                _exponential(left_rank, -1), _exponential(rank - excitation - left_rank, 1)
            ):
                found += _contracted(bra, [*left, hamiltonian, *right], left_weight * right_weight)
    return found


def _hamiltonian() -> Iterator[Operator]:
    """Block by block, so that each string holds only the amplitudes that can be contracted with it."""
    for tensor in (tensors.Fd, tensors.g):
        for spaces in product((tensors.O, tensors.V), repeat=len(tensor.spaces)):
            indices = tuple(map(fresh, spaces))
            vertices = tuple(zip(indices[::2], indices[1::2]))
            yield Operator(Rational(1, factorial(len(vertices))), Factor(tensor, indices), vertices)


def _exponential(rank: int, sign: int) -> Iterator[tuple[Rational, list[Operator]]]:
    """The products in exp(sign (T1 + T2)) that excite `rank` electrons."""
    for doubles in range(rank // 2 + 1):
        singles = rank - 2 * doubles
        weight = Rational(sign ** (singles + doubles), factorial(singles) * factorial(doubles))
        yield weight, [_cluster(tensor) for tensor in [tensors.t1] * singles + [tensors.t2] * doubles]


def _cluster(amplitudes: Tensor) -> Operator:
    indices, rank = tuple(map(fresh, amplitudes.spaces)), len(amplitudes.spaces) // 2
    vertices = tuple(zip(indices[rank:], indices[:rank]))
    return Operator(Rational(1, factorial(rank)), Factor(amplitudes, indices), vertices)


def _contracted(bra: Sequence[Vertex], operators: Sequence[Operator], weight: Rational) -> Iterator[Contraction]:
    """The fully contracted terms of the bra times the operators."""
    groups = [bra, *(operator.vertices for operator in operators)]
    vertices = [vertex for group in groups for vertex in group]
    indices = [index for vertex in vertices for index in vertex]
    symbols = {
        index: Symbol(f"x{n:02}", **{"below_fermi" if index.space is tensors.O else "above_fermi": True})
        for n, index in enumerate(indices)
    }
    places = {symbol: n for n, symbol in enumerate(symbols.values())}
    strings = [NO(Mul(*(Fd(symbols[p]) * F(symbols[q]) for p, q in group))) for group in groups if group]
    weight *= prod(operator.weight for operator in operators)
    whole = Term(weight, tuple(operator.factor for operator in operators), tuple(x for ends in zip(*bra) for x in ends))
    vertex_of = {index: n // 2 for n, index in enumerate(indices)}
    for contraction in Add.make_args(wicks(Mul(*strings), keep_only_fully_contracted=True)):
        sign, deltas = contraction.as_coeff_mul()
        lines = [sorted(places[symbol] for symbol in delta.args) for delta in deltas]
        if sign:
            term = whole.rename({indices[second]: indices[first] for first, second in lines}).times(sign)
            yield Contraction(term, vertex_of, _chains(len(vertices), [(one // 2, other // 2) for one, other in lines]))


def _chains(n_vertices: int, lines: Sequence[tuple[int, int]]) -> list[int]:
    labels = list(range(n_vertices))
    for first, second in lines:
        labels = [labels[first] if label == labels[second] else label for label in labels]
    return labels

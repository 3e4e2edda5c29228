"""A theory's equations from Wick's theorem, with no use of the declared diagrams.

Every operator is a sum over spins of vertices p+ q, and a vertex keeps its spin. The strings are contracted as if they
had no spin. The sum over spins then gives 2 for each closed loop, and 0 for a line from the bra's alpha to its beta.
For an open shell the spins are not summed, but written on the indices.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

from mpccgen.dsl import Expression, Index
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.terms import Term
from mpccgen.equations.tensors import Fd, a, b, c, g, i, j, k, p, q, r, s, t1, t2, t3
from mpccgen.spin import Spin, Spins
from mpccgen.transforms import project
from mpccgen.transforms.spin import with_spin

from .theories import CCSD, VACUUM, Theory

# As pairs of axes.
VERTICES = {Fd: [(0, 1)], g: [(0, 1), (2, 3)], t1: [(0, 1)], t2: [(0, 2), (1, 3)], t3: [(0, 3), (1, 4), (2, 5)]}


@cache
def projection(rank: int, theory: Theory = CCSD) -> Expression:
    """The energy or a residual, in the Fock matrix Fd and the integrals g, which need not be Hermitian."""
    terms = []
    for term in _spinless(rank, theory):
        loops = _loops(term)
        if sum(not loop.isdisjoint(term.out) for loop in loops) == rank:  # the bra's electrons lie on different lines
            terms.append(term._replace(out=()).times(2 ** (len(loops) - rank)))
    return Expression(tuple(terms))


def spin_projection(spins: Spins, theory: Theory) -> Iterator[Term]:
    """For an open shell, whose excited electrons have these spins. Each index has a spin."""
    for term in _spinless(len(spins), theory):
        loops = _loops(term)
        for chosen in product(Spin, repeat=len(loops)):
            spin_of = {index: spin for loop, spin in zip(loops, chosen) for index in loop}
            if tuple(spin_of[hole] for hole in term.out[: len(spins)]) == spins:
                yield term.rename({x: Index(x.name, with_spin(x.space, spin)) for x, spin in spin_of.items()})


@cache
def _spinless(rank: int, theory: Theory) -> tuple[Term, ...]:
    """Each is open in the bra's holes, then its particles."""
    string, holes, particles = VACUUM.string, [i, j, k][:rank], [a, b, c][:rank]
    F, W = string([p], [q], Fd[p, q]), string([p, r], [q, s], g[p, q, r, s]) / 2
    T1, T2 = string([a], [i], t1[i, a]), string([a, b], [i, j], t2[i, j, a, b]) / 2
    return bind(project(theory.operators(F, W, T1, T2)[rank], holes, particles), [*holes, *particles])


def _loops(term: Term) -> list[set[Index]]:
    """The sets of lines that meet in vertices, the bra's too, and so have one spin."""
    rank = len(term.out) // 2
    own = [(indices[first], indices[second]) for tensor, indices in term.factors for first, second in VERTICES[tensor]]
    loops: list[set[Index]] = []
    for vertex in (*zip(term.out[:rank], term.out[rank:]), *own):
        met = [loop for loop in loops if not loop.isdisjoint(vertex)]
        loops = [*(loop for loop in loops if loop not in met), set(vertex).union(*met)]
    return loops

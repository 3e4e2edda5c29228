"""Coupled-cluster theory in spin orbitals, derived once for the tests that need it."""

from functools import cache

from mpccgen.dsl import Space, substitute
from mpccgen.transforms import Vacuum, project, similarity

O, V = Space("O", "o", "ijklmn"), Space("V", "v", "abcdef")
HOLES, PARTICLES = O.indices("i j k l"), V.indices("a b c d")
vacuum = Vacuum(O, V)
f, v = vacuum.integrals("f", 1), vacuum.integrals("v", 2)
t1, t2, t3 = (vacuum.amplitudes(f"t{rank}", rank) for rank in (1, 2, 3))
H = vacuum.hamiltonian(f, v)


@cache
def ccsd(rank):
    return project(similarity(H, vacuum.excitation(t1, t2)), HOLES[:rank], PARTICLES[:rank])


def same(first, second):
    return first.open == second.open and not substitute(first - second).terms

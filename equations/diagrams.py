"""The diagrams of closed-shell CCSD, each declared once on the whole space, in dressed integrals."""

from mpccgen.dsl import Diagram, P

from .tensors import F_bare, Fd, a, b, c, d, g, i, j, k, l, t1, t2, u

driver = Diagram("driver", g[a, i, b, j], title="bare interaction", everywhere=True)
fock = Diagram("fock", P(Fd[b, c] * t2[i, j, a, c] - Fd[k, j] * t2[i, k, a, b]), title="Fock operator", everywhere=True)
PPL = Diagram("PPL", g[a, c, b, d] * t2[i, j, c, d], title="particle-particle ladder")
HHL = Diagram("HHL", g[k, i, l, j] * t2[k, l, a, b], title="hole-hole ladder")
PHL = Diagram("PHL", -P(g[k, j, b, c] * t2[i, k, a, c] + g[k, j, a, c] * t2[k, i, b, c]), title="particle-hole ladder")
ring = Diagram("ring", P(u[i, k, a, c] * g[k, c, b, j]), title="ring")
A = Diagram("A", 4 * t2[i, k, a, c] * g[k, c, l, d] * t2[j, l, b, d], title="quadratic direct ring")
B = Diagram("B", u[i, k, a, c] * g[k, c, l, d] * u[j, l, b, d] - A.expression, title="exchange partners of A")
EPV = Diagram(
    "EPV",
    -P(g[k, c, l, d] * u[k, l, b, d] * t2[i, j, a, c] + g[k, d, l, c] * u[j, l, d, c] * t2[i, k, a, b]),
    title="exclusion-principle violating",
)
C = Diagram("C", t2[k, i, b, c] * g[k, d, l, c] * t2[l, j, a, d], title="quadratic crossed ring")
D = Diagram("D", t2[k, l, a, b] * g[k, c, l, d] * t2[i, j, c, d], title="quadratic ladder")
E = Diagram("E", P(t2[j, k, b, c] * g[k, d, l, c] * t2[l, i, a, d]), title="quadratic mixed ring")
F = Diagram("F", -2 * t2[j, k, b, c] * g[k, d, l, c] * t2[i, l, a, d], title="quadratic exchange ring")

singles_mp1 = Diagram("singles-mp1", Fd[a, i] + u[i, k, a, c] * Fd[k, c], title="singles, first order", everywhere=True)
singles = Diagram("singles", g[a, c, k, d] * u[i, k, c, d] - g[k, i, l, c] * u[k, l, a, c], title="singles, the rest")

DIAGRAMS = (driver, fock, PPL, HHL, PHL, ring, A, B, EPV, C, D, E, F, singles_mp1, singles)

# The dressing leaves (ia|jb) as it is.
ENERGY = (
    2 * F_bare[i, a] * t1[i, a]
    + g[i, a, j, b] * u[i, j, a, b]
    + (2 * g[i, a, j, b] - g[i, b, j, a]) * t1[i, a] * t1[j, b]
)

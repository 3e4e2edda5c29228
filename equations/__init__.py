"""What the methods are. A method file imports all that it needs from here."""

from mpccgen.dsl import Definition, Diagram, Intermediate, P, Solve, Tensor, elementwise

from .methods import ccsd, dcsd, mp2, mpcc, mpcc_cc2
from .tensors import AUX, O_F, V_F, F_bare, Fd, J_bare, Jd, O, Q, R, V, a, b, c, d, e, f, g, i, j, k, l, m, n, t1, t2, u

__all__ = [
    "AUX",
    "O_F",
    "V_F",
    "Definition",
    "Diagram",
    "F_bare",
    "Fd",
    "Intermediate",
    "J_bare",
    "Jd",
    "O",
    "P",
    "Q",
    "R",
    "Solve",
    "Tensor",
    "V",
    "a",
    "b",
    "c",
    "ccsd",
    "d",
    "dcsd",
    "e",
    "elementwise",
    "f",
    "g",
    "i",
    "j",
    "k",
    "l",
    "m",
    "mp2",
    "mpcc",
    "mpcc_cc2",
    "n",
    "t1",
    "t2",
    "u",
]

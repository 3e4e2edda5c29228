"""The orbital spaces, their indices, and the tensors that diagrams are written in."""

from mpccgen.dsl import Space, Tensor

O = Space("O", "o", "ijklmn")
V = Space("V", "v", "abcdef")
O_F = Space("O_F", "I", "IJKLMN", within=O)
V_F = Space("V_F", "A", "ABCDEF", within=V)
AUX = Space("aux", "Q", "QRS")
FITTED = Space("fitted", "X", "XYZ")  # a local fragment's natural fitting functions
MO = O + V

i, j, k, l, m, n = O.indices("i j k l m n")
a, b, c, d, e, f = V.indices("a b c d e f")
I, J, K, L = O_F.indices("I J K L")
A, B, C, D = V_F.indices("A B C D")
p, q, r, s = MO.indices("p q r s")
Q, R = AUX.indices("Q R")

FRAGMENT_OF = {O: O_F, V: V_F}
PAIR = [(1, 0, 3, 2)]  # x[i,j,a,b] = x[j,i,b,a]
TRIPLE = [(1, 0, 2, 4, 3, 5), (0, 2, 1, 3, 5, 4)]  # the same for x[i,j,k,a,b,c], in any two of its pairs

t1 = Tensor("t1", (O, V))
t2 = Tensor("t2", (O, O, V, V), PAIR)
u = Tensor("u", (O, O, V, V), PAIR)  # 2 t2[i,j,a,b] - t2[i,j,b,a]
r1 = Tensor("r1", (O, V))
r2 = Tensor("r2", (O, O, V, V), PAIR)
t3, r3 = (Tensor(name, (O, O, O, V, V, V), TRIPLE) for name in ("t3", "r3"))

# The mean field's Fock matrix and the three-index factors of the integrals: the kernels' arguments.
F_bare = Tensor("F", (MO, MO), [(1, 0)])
J_bare = Tensor("J", (AUX, MO, MO), [(0, 2, 1)])

# For corrections: the undressed (pq|rs), and the Fock matrix's diagonal.
g_bare = Tensor("g_bare", (MO, MO, MO, MO), [(2, 3, 0, 1), (1, 0, 2, 3)])
eps = Tensor("eps", (MO,))

spin_sign = Tensor("spin_sign", (MO,))  # of an orbital: 1 for alpha, -1 for beta, and 0 on a closed shell

# The dressed F and J, and their (pq|rs), in exp(-T1) H exp(T1), where they are not symmetric.
Fd = Tensor("Fd", (MO, MO))
Jd = Tensor("Jd", (AUX, MO, MO))
g = Tensor("g", (MO, MO, MO, MO), [(2, 3, 0, 1)])  # (pq|rs)

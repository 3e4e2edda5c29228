"""Replace each Solve by a division in the eigenvectors of its matrices. `transforms/spectral.py` does the work.

The Solve below says that F[a,c] x[i,c] - e[i] x[i,a] = s[i,a]. With F = U diag(ev) W, where W is the inverse of U, each
element of W x has an equation of its own. So nothing is iterated, and any tile of it can be made alone.

>>> from mpccgen.dsl import Solve, Tensor
>>> from mpccgen.equations import O, V, a, c, i
>>> x, s, F, e = Tensor("x", (O, V)), Tensor("s", (O, V)), Tensor("F", (V, V)), Tensor("e", (O,))
>>> before = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [F[a, c], -e[i]])], {"o": 5, "v": 50})
>>> print(before)
f -> x[i,a]
    x[i,a] = s[i,a]    divided by the operator F[a,c] - e[i]
>>> print(without_solves(before))
f -> x[i,a]
    Fv[a,b] := F[a,b]
    ev[w], Uv[a,w], Wv[w,a] = eig(Fv[a,b])
    x_eigen[i,w] = Wv[w,a] s[i,a]    divided by -e[i] + ev[w]
    x[i,a] = Uv[a,w] x_eigen[i,w]
"""

from dataclasses import replace

from mpccgen.dsl import Kernel
from mpccgen.transforms.spectral import spectral


def without_solves(kernel: Kernel) -> Kernel:
    return replace(kernel, declarations=spectral(kernel.declarations, kernel.outputs))

"""Amplitudes in other orbitals, where each axis has a matrix of its own."""

from functools import reduce
from operator import mul

from mpccgen.dsl import Definition, Index, Kernel, Space, Tensor


def _axes(kind: str, size: str, letters: tuple[str, str], rank: int) -> tuple[tuple[Index, ...], dict[str, int]]:
    """Each has a size of its own, so that one kernel serves every block. Also returns typical ones."""
    names = enumerate(letters[0][:rank] + letters[1][:rank], 1)
    spaces = [Space(f"{kind}_{letter}", f"{size}{axis}", letter) for axis, letter in names]
    return tuple(s.nth(0) for s in spaces), {s.size: 15 if axis < rank else 70 for axis, s in enumerate(spaces)}


def rotate(rank: int = 2) -> Kernel:
    (old, before), (new, after) = (
        _axes("old", "m", ("ijmop", "abegh"), rank),
        _axes("new", "n", ("klnqr", "cdfst"), rank),
    )
    x, y = (Tensor(name, [index.space for index in axes])[axes] for name, axes in (("x", old), ("y", new)))
    matrices = [Tensor(f"U{axis}", (p.space, q.space))[p, q] for axis, (p, q) in enumerate(zip(old, new), 1)]
    rotated = Definition(y, reduce(mul, matrices, x))
    return Kernel("rotate", [y], [rotated], before | after, summary="An array in other orbitals.")


def axis_overlaps() -> Kernel:
    own, sizes = _axes("old", "m", ("ij", "ab"), 2)
    x, z = (Tensor(name, [index.space for index in own]) for name in "xz")
    declarations = []
    for axis, index in enumerate(own):
        other, overlap = index.space.nth(1), Tensor(f"S{axis + 1}", (index.space, index.space))
        declarations.append(Definition(overlap[index, other], x[own] * z[(*own[:axis], other, *own[axis + 1 :])]))
    summary = "Two arrays multiplied over all their axes but one, for each axis."
    return Kernel("axis_overlaps", [each.left for each in declarations], declarations, sizes, summary=summary)

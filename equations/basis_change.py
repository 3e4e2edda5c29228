"""Four-index arrays in other orbitals, where each axis has a matrix of its own."""

from mpccgen.dsl import Definition, Kernel, Space, Tensor

# Each axis has its own size before and after, so that one kernel serves every block.
OLD = [Space(f"old_{letter}", f"m{axis}", letter) for axis, letter in enumerate("ijab", 1)]
NEW = [Space(f"new_{letter}", f"n{axis}", letter) for axis, letter in enumerate("klcd", 1)]
SIZES = {"m1": 15, "m2": 15, "m3": 70, "m4": 70, "n1": 15, "n2": 15, "n3": 70, "n4": 70}

i, j, a, b = (space.nth(0) for space in OLD)
k, l, c, d = (space.nth(0) for space in NEW)

x, y, z = Tensor("x", OLD), Tensor("y", NEW), Tensor("z", OLD)
U1, U2, U3, U4 = (Tensor(f"U{axis}", spaces) for axis, spaces in enumerate(zip(OLD, NEW), 1))


def rotate() -> Kernel:
    rotated = Definition(y[k, l, c, d], x[i, j, a, b] * U1[i, k] * U2[j, l] * U3[a, c] * U4[b, d])
    return Kernel("rotate", [y[k, l, c, d]], [rotated], SIZES, summary="An array in other orbitals.")


def axis_overlaps() -> Kernel:
    own = (i, j, a, b)
    declarations = []
    for axis, (index, space) in enumerate(zip(own, OLD)):
        other, overlap = space.nth(1), Tensor(f"S{axis + 1}", (space, space))
        declarations.append(Definition(overlap[index, other], x[own] * z[(*own[:axis], other, *own[axis + 1 :])]))
    summary = "Two arrays multiplied over all their axes but one, for each axis."
    return Kernel("axis_overlaps", [each.left for each in declarations], declarations, SIZES, summary=summary)

"""Seeded random kernels that use every feature of the language."""

import random
from itertools import count

import numpy as np

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, P, Solve, Space, Stream, Tensor, elementwise
from mpccgen.runtime import eig

X = Space("X", "x", "ijklmn")
X_S = Space("X_S", "s", "IJKLMN", within=X)
Y = Space("Y", "y", "abcdef")
Y_T = Space("Y_T", "t", "ABCDEF", within=Y)
Z = Space("Z", "z", "pqrs")
NARROW = {X: X_S, Y: Y_T, Z: Z}
PAIR = [(1, 0, 3, 2)]
ODD = [(1, 0, 2, 3), (0, 1, 3, 2)]
TRIPLE = [(1, 0, 2, 4, 3, 5), (0, 2, 1, 3, 5, 4)]

GIVEN = [
    Tensor("scalar"),
    Tensor("vector", (Y,)),
    Tensor("xx", (X, X), [(1, 0)]),
    Tensor("xy", (X, Y)),
    Tensor("yy", (Y, Y)),
    Tensor("skew", (Y, Y), antisymmetric=[(1, 0)]),
    Tensor("zxy", (Z, X, Y)),
    Tensor("zyy", (Z, Y, Y), [(0, 2, 1)]),
    Tensor("pair", (X, X, Y, Y), PAIR),
    Tensor("small", (X_S, X_S, Y_T, Y_T), PAIR),
    Tensor("odd", (X, X, Y, Y), antisymmetric=ODD),
]
LEVEL_X, LEVEL_Y = Tensor("level_x", (X,)), Tensor("level_y", (Y,))
MATRIX_X, MATRIX_Y = Tensor("matrix_x", (X, X)), Tensor("matrix_y", (Y, Y))
SYMMETRIC_Y, SHIFT = Tensor("symmetric_y", (Y, Y), [(1, 0)]), Tensor("shift")
OPERATIONS = {"eig": eig, "ones_like": np.ones_like}  # what a Solve calls
TRIPLES = (X, X, X, Y, Y, Y)
SHAPES = [(), (X, Y), (Y, Y), (Z, Y, X), (X, X, Y, Y), (X, X, Y, Y), (X, Y, X, Y), (Y, Y, Y, Y)]


def random_term(rng, tensors, out):
    """A product with exactly the open indices `out`, or None if the tensors drawn do not allow one."""
    chosen = rng.choices(tensors, k=rng.randint(1, 4))
    slots = {}
    for root in (X, Y, Z):
        places = [(n, axis) for n, t in enumerate(chosen) for axis, space in enumerate(t.spaces) if space.root is root]
        indices = [index for index in out if index.space.root is root]
        spare = len(places) - len(indices)
        if spare < 0 or spare % 2:
            return None
        for n in range(spare // 2):
            indices += 2 * (NARROW[root] if rng.random() < 0.15 else root).indices(f"{root.size}{n}")
        rng.shuffle(indices)
        slots |= dict(zip(places, indices))
    term = rng.choice([1, -1, 2, "1/2", "-2/3"])
    for n, tensor in enumerate(chosen):
        term = tensor[tuple(slots[n, axis] for axis in range(len(tensor.spaces)))] * term
    return term


def random_sum(rng, tensors, out):
    terms, wanted = [], rng.randint(1, 3)
    while len(terms) < wanted:
        terms += filter(None, [random_term(rng, tensors, out)])
    return sum(terms)


def random_right_side(rng, tensors, out):
    """A sum, which may hold an elementwise product. That may sum one index, over three factors."""
    total = random_sum(rng, tensors, out)
    if out and rng.random() < 0.25:
        first = next(
            term for _ in count() if (term := random_term(rng, tensors, out)) and len(term.terms[0].factors) < 3
        )
        index = rng.choice(out)
        (other,) = index.space.indices("other")
        if index.space is Y and rng.random() < 0.5:
            total += elementwise(first.rename({index: other}), GIVEN[1][other]) * GIVEN[4][other, index]
        elif like := [tensor for tensor in tensors if tensor.spaces == tuple(x.space for x in out)]:
            total += elementwise(first, rng.choice(like)[out])
    return total


def random_solve(rng, left, right):
    """Every axis of a space has the same operator, as the symmetries require. No denominator comes near zero."""
    acts = {
        X: rng.choice([lambda p, q: MATRIX_X[p, q], lambda p, q: MATRIX_X[q, p], lambda p, q: LEVEL_X[p], None]),
        Y: rng.choice([lambda p, q: MATRIX_Y[q, p] / 2, lambda p, q: SYMMETRIC_Y[p, q], lambda p, q: 2 * LEVEL_Y[p]]),
        Z: None,
    }
    operator = [act(p, *p.space.indices("summed")) for p in left.factor.indices if (act := acts[p.space])]
    return Solve(left, right, operator, shift=rng.choice([0, 0, "1/2", SHIFT[()]]))


def random_block(rng, name, tensors):
    """A new tensor with its indices, and a right side that has its symmetries."""
    spaces = TRIPLES if rng.random() < 0.04 else rng.choice(SHAPES)
    out = indices_of(spaces)
    if spaces == TRIPLES:  # a single product, since P makes six of it
        right = next(
            term for _ in count() if (term := random_term(rng, tensors, out)) and len(term.terms[0].factors) < 3
        )
        if rng.random() < 0.5:
            return Tensor(name, spaces, TRIPLE)[out], P(right)
        return Tensor(name, spaces, antisymmetric=TRIPLE)[out], P(right, out[:3], out[3:], sign=-1)
    right = random_right_side(rng, tensors, out)
    if spaces == (X, X, Y, Y) and rng.random() < 0.7:
        return Tensor(name, spaces, PAIR)[out], P(right)
    if spaces[-2:] == (Y, Y) and rng.random() < 0.3:
        swap = (*range(len(out) - 2), len(out) - 1, len(out) - 2)
        few = Expression(right.terms[:2])  # P doubles them, and a later product may cube that
        return Tensor(name, spaces, antisymmetric=[swap])[out], P(few, out[-2:], sign=-1)
    return Tensor(name, spaces)[out], right


def indices_of(spaces):
    return tuple(space.nth(n) for n, space in enumerate(spaces))


def random_kernel(seed):
    rng = random.Random(seed)
    tensors, declarations, outputs = list(GIVEN), [], []
    if rng.random() < 0.5:
        declarations.append(Stream(GIVEN[7][Z.nth(0), Y.nth(0), Y.nth(1)], over=[Z.nth(0)]))
    for n in range(rng.randint(1, 4)):
        left, right = random_block(rng, f"m{n}", tensors)
        tensor, out = left.factor
        spaces, paired = tensor.spaces, tensor.symmetric == PAIR
        if out and rng.random() < 0.25:
            declarations.append(random_solve(rng, left, right))
            if paired and rng.random() < 0.7:
                declarations.append(Stream(left, over=out[2:]))
        elif spaces == TRIPLES:
            declarations += [Intermediate(left, right), Stream(left, over=rng.choice([out[:3], out[3:], out[:2]]))]
        elif paired and rng.random() < 0.5:
            levels = [(1, LEVEL_X[x]) for x in out[:2]] + [(2, LEVEL_Y[y]) for y in out[2:]]
            declarations += [Intermediate(left, right, denominator=levels), Stream(left, over=out[2:])]
        elif len(right.terms) == 1 and rng.random() < 0.5:
            declarations.append(Intermediate(left, right, recognised=True))
        else:
            declarations.append((Definition if n == 0 and rng.random() < 0.5 else Intermediate)(left, right))
        tensors += [tensor] * 2
        outputs = [*outputs[: rng.randint(0, 1)], tensor[indices_of([rng.choice([s, NARROW[s]]) for s in spaces])]]
    if out and rng.random() < 0.25:  # the last tensor is a streamed result
        outputs[-1] = left
        if not isinstance(declarations[-1], Stream):
            declarations.append(Stream(left, over=rng.sample(out, rng.randint(1, 2))))
    typical = {"x": 10, "s": rng.choice([2, 10]), "y": 50, "t": 8, "z": 120}
    return Kernel("kernel", outputs, declarations, typical, largest=rng.choice([None, 3000, 70_000]))


def random_sizes(seed):
    rng = random.Random(seed)
    x, y = rng.choice([0, 1, 2, 3, 3, 3]), rng.choice([1, 4, 5, 5])
    return {"x": x, "s": rng.randint(0, x), "y": y, "t": rng.randint(0, y), "z": rng.choice([1, 6, 7])}


def random_arrays(seed, sizes):
    from mpccgen.compiler.interpreter import random_arguments

    arrays = random_arguments(
        [*GIVEN, LEVEL_X, LEVEL_Y, MATRIX_X, MATRIX_Y, SYMMETRIC_Y, SHIFT], sizes, np.random.default_rng(seed)
    )
    for name in ("level_x", "level_y", "shift"):
        arrays[name] = np.asarray(1 + arrays[name] ** 2)
    for name in ("matrix_x", "matrix_y", "symmetric_y"):  # with real, positive eigenvalues
        arrays[name] = arrays[name] / 3 + np.diag(1.0 + np.arange(len(arrays[name])))
    return arrays

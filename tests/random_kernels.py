"""Seeded random kernels that use every feature of the language."""

import random

import numpy as np

from mpccgen.dsl import Definition, Intermediate, Kernel, P, Space, Stream, Tensor

X = Space("X", "x", "ijklmn")
X_S = Space("X_S", "s", "IJKLMN", within=X)
Y = Space("Y", "y", "abcdef")
Y_T = Space("Y_T", "t", "ABCDEF", within=Y)
Z = Space("Z", "z", "pqrs")
NARROW = {X: X_S, Y: Y_T, Z: Z}
PAIR = [(1, 0, 3, 2)]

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
    Tensor("odd", (X, X, Y, Y), antisymmetric=[(1, 0, 2, 3), (0, 1, 3, 2)]),
]
LEVEL_X, LEVEL_Y = Tensor("level_x", (X,)), Tensor("level_y", (Y,))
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


def indices_of(spaces):
    return tuple(space.nth(n) for n, space in enumerate(spaces))


def random_kernel(seed):
    rng = random.Random(seed)
    tensors, declarations, outputs = list(GIVEN), [], []
    if rng.random() < 0.5:
        declarations.append(Stream(GIVEN[7][Z.nth(0), Y.nth(0), Y.nth(1)], over=[Z.nth(0)]))
    for n in range(rng.randint(1, 4)):
        spaces = rng.choice(SHAPES)
        paired = spaces == (X, X, Y, Y) and rng.random() < 0.8
        tensor, out = Tensor(f"m{n}", spaces, PAIR * paired), indices_of(spaces)
        right = random_sum(rng, tensors, out)
        left, right = tensor[out], P(right) if paired else right
        if paired and rng.random() < 0.5:
            levels = [(1, LEVEL_X[x]) for x in out[:2]] + [(2, LEVEL_Y[y]) for y in out[2:]]
            declarations += [Intermediate(left, right, denominator=levels), Stream(left, over=out[2:])]
        elif len(right.terms) == 1 and rng.random() < 0.5:
            declarations.append(Intermediate(left, right, recognised=True))
        else:
            declarations.append((Definition if n == 0 and rng.random() < 0.5 else Intermediate)(left, right))
        tensors += [tensor] * 2
        outputs = [*outputs[: rng.randint(0, 1)], tensor[indices_of([rng.choice([s, NARROW[s]]) for s in spaces])]]
    typical = {"x": 10, "s": rng.choice([2, 10]), "y": 50, "t": 8, "z": 120}
    return Kernel("kernel", outputs, declarations, typical, largest=rng.choice([None, 3000, 70_000]))


def random_sizes(seed):
    rng = random.Random(seed)
    x, y = rng.choice([0, 1, 2, 3, 3, 3]), rng.choice([1, 4, 5, 5])
    return {"x": x, "s": rng.randint(0, x), "y": y, "t": rng.randint(0, y), "z": rng.choice([1, 6, 7])}


def random_arrays(seed, sizes):
    from mpccgen.compiler.interpreter import random_arguments

    arrays = random_arguments([*GIVEN, LEVEL_X, LEVEL_Y], sizes, np.random.default_rng(seed))
    return arrays | {name: 1 + arrays[name] ** 2 for name in ("level_x", "level_y")}

"""Excited states: the eigenvectors of the Jacobian of a method's residuals.

That of the closed shell has the singlets. The other kinds are the terms of it that survive when one electron line of
the vector is made special: it flips its spin, or one of its ends is an orbital that interacts with nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from mpccgen.dsl import (
    Definition,
    Expression,
    Index,
    Intermediate,
    Kernel,
    Method,
    P,
    Space,
    Stream,
    Tensor,
    coefficient,
    substitute,
    variation,
)
from mpccgen.dsl.algebra import unbind
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import Declaration, bind
from mpccgen.dsl.terms import Factor, Term
from mpccgen.errors import DeclarationError
from mpccgen.transforms import vjp
from mpccgen.transforms.spin.lines import in_halves, trace

from .diagrams import PPL
from .dressing import HAMILTONIAN, UNDRESSED, Operator, density_fitting, dress, mean_field, spin_sum
from .embedding import energy, total
from .methods import ccsd
from .regimes import REGIMES
from .tensors import (
    AUX,
    PAIR,
    F_bare,
    Fd,
    J_bare,
    Jd,
    O,
    Q,
    V,
    a,
    b,
    c,
    d,
    g,
    i,
    j,
    k,
    l,
    p,
    q,
    r1,
    r2,
    spin_sign,
    t1,
    t2,
)

SIZES = REGIMES["stored"] | {"n": 210, "P": 24310, "m": 8}
x1, x2 = Tensor("x1", t1.spaces), Tensor("x2", t2.spaces, PAIR)  # a change of the amplitudes
SINGLES, DOUBLES = (i, a), (i, j, a, b)


def _change_of_dressed(x: Operator) -> list[Definition]:
    """Dressing with T1 + X1 is dressing twice, so the change is the first order of `dress` on what is dressed."""
    linear, none = Definition(t1[i, a], x1[i, a]), Definition(t1[i, a], Expression())
    return [Definition(block.left, substitute(variation(block.right, linear), none)) for block in dress(x, x)]


def change(expression: Expression, method: Method) -> Expression:
    """To first order in x1 and x2, and written out, so that each term is one Goldstone diagram."""
    field = substitute(mean_field(lambda *indices: g[indices]), density_fitting, Definition(t1[i, a], x1[i, a]))
    no_spin = Definition(spin_sign[p], Expression())
    written = substitute(expression, *method.definitions, spin_sum, density_fitting, no_spin)
    amplitudes = Definition(t1[i, a], x1[i, a]), Definition(t2[i, j, a, b], x2[i, j, a, b])
    dressed = *_change_of_dressed(lambda x, y: Jd[Q, x, y]), *_change_of_dressed(lambda x, y: Fd[x, y])
    return substitute(variation(written, *amplitudes, *dressed) + variation(written, Definition(Fd[p, q], field)))


def _ends_on_first_line(term: Term, vector: Factor) -> bool:
    """A line that flips its spin gives nothing in a closed loop, so it must be an open one."""
    patterns = [in_halves([space.root in (O, V) for space in factor.spaces]) for factor in term.factors]
    lines = trace(term, patterns)
    if lines.pattern != in_halves([True] * len(term.out)):
        raise DeclarationError(f"The term {term} has no triplet form: its electron lines do not join i to a.")
    return lines.line_of[vector.indices[0]] == lines.line_of[term.out[0]]


def _is_spectator(end: Index) -> Callable[[Term, Factor], bool]:
    """That end of the first line stands on the vector, and on nothing else."""

    def test(term: Term, vector: Factor) -> bool:
        own, result = (indices[0 if end is i else len(indices) // 2] for indices in (vector.indices, term.out))
        return own == result and term.uses[own] == 1

    return test


@dataclass(frozen=True)
class Kind:
    """`norms` has the parts of the doubles that are states, by their signs under the exchange of the holes and under
    that of the particles (0 if there is only one). It gives the squared norm of the state that a unit array makes.
    """

    name: str
    norms: tuple[tuple[tuple[int, int], float], ...]
    survives: Callable[[Term, Factor], bool] | None = None  # whether a term does, if the vector's first line is special
    lacks: Index | None = None  # the end that interacts with nothing, and so needs no axis

    def indices(self, full: Sequence[Index]) -> tuple[Index, ...]:
        """Those of a single's or a double's indices that this kind has."""
        return tuple(index for index, role in zip(full, SINGLES if len(full) == 2 else DOUBLES) if role != self.lacks)

    def vector(self, letter: str) -> tuple[Expression, Expression]:
        singles, doubles = self.indices(SINGLES), self.indices(DOUBLES)
        if letter == "x" and not self.survives:
            return x1[singles], x2[doubles]
        first = Tensor(f"{letter}1", [index.space for index in singles])
        second = Tensor(f"{letter}2", [index.space for index in doubles], () if self.survives else PAIR)
        return first[singles], second[doubles]

    def select(self, singlet: Expression, vector: Sequence[Expression]) -> Expression:
        """A change of a residual, for this kind's `vector` in place of x1 and x2."""
        out, own = SINGLES if len(singlet.open) == 2 else DOUBLES, {x1: vector[0], x2: vector[1]}

        def surviving(term: Term) -> Iterator[Term]:
            position, factor = next((n, factor) for n, factor in enumerate(term.factors) if factor.tensor in own)
            for image, _ in factor.images() if self.survives else [(factor, 1)]:
                if not self.survives or self.survives(term, image):
                    new = Factor(own[factor.tensor].factor.tensor, self.indices(image.indices))
                    yield term.splice([position], new)._replace(out=self.indices(out))

        return unbind(collect(new for term in bind(singlet, out) for new in surviving(term)), self.indices(out))


SINGLET = Kind("singlet", (((1, 1), 1 / 2), ((-1, -1), 3 / 2)))
TRIPLET = Kind("triplet", (((1, -1), 2), ((-1, 1), 2), ((-1, -1), 4)), _ends_on_first_line)
IP = Kind("ip", (((1, 0), 1), ((-1, 0), 3)), _is_spectator(a), lacks=a)
EA = Kind("ea", (((0, 1), 1), ((0, -1), 3)), _is_spectator(i), lacks=i)
KINDS = {kind.name: kind for kind in (SINGLET, TRIPLET, IP, EA)}


def _residuals(method: Method) -> list[Expression]:
    return [total(diagram.traced for diagram in method.diagrams_of(x)) for x in (r1[i, a], r2[i, j, a, b])]


def names_spins(method: Method) -> bool:
    written = (substitute(residual, *method.definitions) for residual in _residuals(method))
    return any(factor.tensor is spin_sign for x in written for term in x.terms for factor in term.factors)


def has_ladder(method: Method) -> bool:
    return any(diagram.expression == PPL.expression for diagram in method.diagrams)


def jacobian(kind: Kind, method: Method, ladder_apart: bool) -> Kernel:
    """y = A x, with the blocks of exp(-T) H exp(T) prepared.

    `ladder_apart` is for a run with memory to spare. It leaves any particle ladder of x2 to `pair_ladder`, and
    prepares blocks of o v^3 too.
    """
    singles, doubles = (change(residual, method) for residual in _residuals(method))
    if ladder_apart and has_ladder(method):
        doubles -= substitute(PPL.traced, density_fitting, Definition(t2[i, j, a, b], x2[i, j, a, b]))
    x, y, o, v = kind.vector("x"), kind.vector("y"), SIZES["o"], SIZES["v"]
    fixed = [t1, t2, F_bare, J_bare, *_parameters(singles, doubles)]
    doubles, rings = _in_two_rings(doubles) if kind is SINGLET else (kind.select(doubles, x), [])
    return Kernel(
        "jacobian",
        y,
        [Definition(y[0], kind.select(singles, x)), Definition(y[1], doubles), *rings, *HAMILTONIAN],
        SIZES,
        summary=f"The Jacobian of {method.name} times a vector of the kind {kind.name}.",
        largest=o * v**3 if ladder_apart else 2 * (o * v) ** 2,
        fixed=fixed,
    )


def _in_two_rings(doubles: Expression) -> tuple[Expression, list[Definition]]:
    """The same, with all that joins one hole and one particle of x2 gathered into blocks.

    x2 can be joined in three ways. With 2 x2 - x2' in the first, two products serve all three, where the diagrams have
    their exchange partners. Where they do not, the `odd` block is what is left.
    """
    ways = x2[i, k, a, c], x2[i, k, c, a], x2[i, k, c, b]
    direct, exchange, crossed = (coefficient(doubles, way) for way in ways)
    crossed = crossed.rename({a: b}) if crossed.terms else crossed
    parts = {"direct": direct, "crossed": crossed, "odd": substitute(exchange + (direct - crossed) / 2)}
    blocks = [Tensor(name, (O, V, O, V))[k, c, j, b] for name in parts]
    summed = Tensor("x2_summed", x2.spaces, PAIR)[i, k, a, c]
    definitions = [(Intermediate if part.terms else Definition)(x, part) for x, part in zip(blocks, parts.values())]
    rings = blocks[0] * summed / 2 + (blocks[1] / 2 + blocks[2]) * ways[1] + blocks[1].rename({b: a}) * ways[2]
    definitions.append(Intermediate(summed, 2 * ways[0] - ways[1]))
    return substitute(doubles - P(rings), *definitions) + P(rings), definitions


def _parameters(*expressions: Expression) -> list[Tensor]:
    read = dict.fromkeys(factor.tensor for x in expressions for term in x.terms for factor in term.factors)
    return [tensor for tensor in read if tensor not in (x1, x2, t1, t2, F_bare, J_bare, Fd, Jd)]


def transposed_jacobian(method: Method, ladder_apart: bool) -> Kernel:
    """The singlets', for their left eigenvectors and the ground state's multipliers."""
    kernel = jacobian(SINGLET, method, ladder_apart)
    return vjp(kernel, [x1, x2], staged=True)


def model(kind: Kind, method: Method) -> Kernel:
    """The two-electron part of a Jacobian that is easy to diagonalise: that at T = 0, with no coupling of the ranks.

    Of the doubles it keeps only the Coulomb energy of each pair of their orbitals, as far as the method has that.
    """
    none = Definition(t1[i, a], Expression()), Definition(t2[i, j, a, b], Expression())
    singles, doubles = (substitute(change(residual, method), *none) for residual in _residuals(method))

    def diagonal(name: str, of: Expression, same: dict[Index, Index]) -> Definition:
        out = tuple(same.values())
        terms = (term.rename(same) for term in bind(coefficient(doubles, of), out))
        return Definition(Tensor(name, [index.space for index in out])[out], unbind(terms, out))

    blocks = [
        diagonal("holes", x2[k, l, a, b], {k: i, l: j}),
        diagonal("particles", x2[i, j, c, d], {c: a, d: b}),
        diagonal("mixed", x2[i, k, c, b], {k: j, c: a}),
    ]
    if not kind.lacks:
        x = kind.vector("x")
        coupling = coefficient(kind.select(singles, x), x[0].rename({i: k, a: c}))
        blocks.append(Definition(Tensor("singles", (O, V, O, V))[i, a, k, c], coupling))
    declarations: list[Declaration] = [*blocks, *UNDRESSED, Stream(J_bare[Q, a, b], over=[Q])]
    summary = f"The uncoupled Jacobian of {method.name} for the kind {kind.name}, without the Fock matrix."
    return Kernel("model", [block.left for block in blocks], declarations, SIZES, summary=summary)


def pair_integrals() -> Kernel:
    held, w = Tensor("held", (AUX, V, V)), Tensor("w", (V,) * 4, PAIR)
    declarations: list[Declaration] = [
        Intermediate(held[Q, a, c], Jd[Q, a, c], stored=True),
        Definition(w[a, b, c, d], held[Q, a, c] * held[Q, b, d]),
        Stream(w[a, b, c, d], over=[a, b]),
        *HAMILTONIAN,
    ]
    return Kernel("pair_integrals", [w[a, b, c, d]], declarations, SIZES, summary="The dressed (ac|bd).")


def pair_ladder() -> Kernel:
    vectors, holes, pairs = Space("vectors", "m", "m"), Space("holes", "n", "n"), Space("pairs", "P", "PR")
    (m,), (n,), (ab, cd) = vectors.indices("m"), holes.indices("n"), pairs.indices("P R")
    x, y, w = (*(Tensor(name, (vectors, holes, pairs)) for name in "xy"), Tensor("w", (pairs, pairs)))
    summary = "The particle ladder of several vectors, over the pairs of virtual orbitals that have one parity."
    return Kernel(
        "pair_ladder", [y[m, n, ab]], [Definition(y[m, n, ab], w[ab, cd] * x[m, n, cd])], SIZES, summary=summary
    )


def energy_slope(method: Method) -> Kernel:
    """dE/dt, which is the source of the multipliers' equations."""
    slope = Definition(energy[()], change(method.energy, method))
    return vjp(Kernel("energy", [energy[()]], [slope, *HAMILTONIAN], SIZES), [x1, x2])


def transitions() -> Kernel:
    """For a one-electron operator X, given as F, the vectors whose products with a state's are its moments.

    With X' = exp(-T) X exp(T), one moment, <0| L X' |0>, is linear in the left vector m. The other is
    <0| (1 + Lambda) X' (r0 + R) |0>, with the right vector x, and r0 = -Lambda x so that the two states are orthogonal.
    """
    (l1, l2), (m1, m2), (xi1, xi2) = (SINGLET.vector(name) for name in ("l", "m", "xi"))
    no_integrals = Definition(Jd[Q, p, q], Expression())
    sources = [substitute(residual, density_fitting, no_integrals, spin_sum) for residual in _residuals(ccsd)]
    commutator = change(2 * F_bare[i, a] * t1[i, a] + l1 * sources[0] + l2 * sources[1], ccsd)
    unlinked = l2 * P(x1[i, a] * xi1.rename({i: j, a: b}))
    in_ground_state = Tensor("in_ground_state")[()]
    declarations = [
        Intermediate(xi1, sources[0]),
        Intermediate(xi2, sources[1]),
        Intermediate(in_ground_state, l1 * xi1 + l2 * xi2),
        Definition(
            energy[()],
            m1 * xi1 + m2 * xi2 + commutator + unlinked - in_ground_state * (l1 * x1[i, a] + l2 * x2[i, j, a, b]),
        ),
        no_integrals,
        *dress(lambda x, y: Fd[x, y], lambda x, y: F_bare[x, y]),
    ]
    varied = [x1, x2, m1.factor.tensor, m2.factor.tensor]
    return vjp(Kernel("moments", [energy[()]], declarations, SIZES), varied)


# The kernels, by the names that keys give them.
COMMON = {kernel.__name__: kernel for kernel in (pair_integrals, pair_ladder, transitions)}
OF_A_METHOD: dict[str, Callable[[Method], Kernel]] = {
    "energy_slope": energy_slope,
    **{f"{name}_model": partial(model, kind) for name, kind in KINDS.items()},
}
JACOBIANS: dict[str, Callable[[Method, bool], Kernel]] = {
    "transposed": transposed_jacobian,
    **{name: partial(jacobian, kind) for name, kind in KINDS.items()},
}


def excited_kernel(part: str, method: Method | None, ladder_apart: bool) -> Kernel:
    if not method:
        return COMMON[part]()
    return JACOBIANS[part](method, ladder_apart) if part in JACOBIANS else OF_A_METHOD[part](method)

"""A method's local form: its diagrams, dealt to one kernel for the whole molecule and one for a fragment's row.

1. Each amplitude that a single J closes becomes the screened field Y, which is known for the whole molecule.
2. Singles and energy terms with no amplitude left belong to the whole molecule, and all else to the rows.
3. Of a term and its mirror image, row i takes the one whose amplitude carries i. The other comes from row j.
4. In a row's term, what can be multiplied without the amplitudes is a *piece*: the whole molecule's kernel makes it,
   and the row takes it, in the fragment's orbitals, under the same name. Every other sum runs over the fragment.

>>> from .methods import ccsd
>>> form = LocalForm(ccsd.remove("PPL", "HHL", "PHL", "C", "D", "E", "F"))
>>> print(form.unshared, form.shared, sep="\\n")
Z_Qov[Q,i,A] Z_Qov[Q,J,B]
shift_oo[I,J] t_row[i,I,A,B] + shift_vv[C,B] t_row[i,J,A,C]
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from mpccgen.dsl import (
    Definition,
    Diagram,
    Expression,
    Index,
    Intermediate,
    Kernel,
    Method,
    Space,
    Tensor,
    elementwise,
    substitute,
)
from mpccgen.dsl.algebra import expand, unbind
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import ONE, Factor, Term, fresh
from mpccgen.errors import DeclarationError

from .diagrams import fock
from .dressing import HAMILTONIAN, density_fitting, dressing, spin_sum
from .embedding import energy, total
from .regimes import LOCAL
from .tensors import (
    AUX,
    FITTED,
    O_F,
    PAIR,
    V_F,
    A,
    B,
    F_bare,
    Fd,
    J,
    J_bare,
    Jd,
    K,
    O,
    Q,
    V,
    a,
    b,
    c,
    g,
    i,
    j,
    k,
    p,
    q,
    r1,
    r2,
    t1,
    t2,
    u,
)

LED = Space("O_led", "P", "P", within=O_F)  # the partners whose pairs' ladders this row evaluates
OWN = Space("O_own", "i", "i", within=LED)  # the fragment's own orbital, its first partner
ROW = (OWN, O_F, V_F, V_F)
own, X = OWN.nth(0), FITTED.nth(0)

Y, Z = Tensor("Y", (AUX, O, V)), Tensor("Z", (AUX, O, V))  # u J, and the screened Jd_vo + Y
t_row, x_row, t_pairs = Tensor("t_row", ROW), Tensor("x_row", ROW), Tensor("t_pairs", (O_F, O_F, V_F, V_F), PAIR)
t_led = Tensor("t_led", (OWN, LED, V_F, V_F))  # t_row, with the pair ii halved: it is shared with itself
J_ov, J_vv = Tensor("J_ov", (FITTED, O_F, V_F)), Tensor("J_vv", (FITTED, V_F, V_F), [(0, 2, 1)])
Jd_vv, t1_F = Tensor("Jd_vv", (FITTED, V_F, V_F)), Tensor("singles", (O_F, V_F))

MIRROR = PAIR[0]
ORDERS = {F_bare: 1, Fd: 1, J_bare: 0.5, Jd: 0.5}  # in the Hamiltonian
WRITTEN_OUT = (density_fitting, spin_sum, Definition(Jd[Q, k, c], J_bare[Q, k, c]))


class LocalForm:
    """The terms of both kernels. MP2's own equation and energy are taken off, since MP2 is solved exactly."""

    def __init__(self, method: Method) -> None:
        _check(method)
        self.method, self.pieces = method, _Pieces()
        bare_fock = substitute(fock.traced, Definition(Fd[p, q], F_bare[p, q]))
        beyond_mp2 = Diagram("energy", method.energy - g[i, a, j, b] * u[i, j, a, b]).traced

        doubles, of_amplitudes = _split(self.residual_terms(r2[i, j, a, b], -bare_fock))
        unshared, shared, ladders = _halves(of_amplitudes)
        unshared += expand(doubles, [Definition(Y[Q, i, a], Z[Q, i, a] - Jd[Q, a, i])])
        self.unshared, self.shared = (self.in_row(terms, (own, J, A, B)) for terms in (unshared, shared))
        led = Definition(t_row[own, J, A, B], t_led[own, J, A, B])
        self.ladders = substitute(self.in_row(ladders, (own, J, A, B)).rename({J: LED.nth(0)}), led)

        singles, of_amplitudes = _split(self.residual_terms(r1[i, a]))
        self.singles, self.row_singles = unbind(singles, (i, a)), self.in_row(of_amplitudes, (own, A))

        energies, of_amplitudes = _split(collect(_screened(self.terms(beyond_mp2, ()))))
        self.energy, self.row_energy = unbind(energies, ()), self.in_row(of_amplitudes, ())

    def terms(self, expression: Expression, out: Sequence[Index]) -> tuple[Term, ...]:
        return expand(bind(expression, out), [*self.method.definitions, *WRITTEN_OUT])

    def residual_terms(self, residual: Expression, *more: Expression) -> tuple[Term, ...]:
        """A pruned diagram is not screened, so it sees the fragment's amplitudes alone."""
        diagrams, out = self.method.diagrams_of(residual), residual.factor.indices
        pruned = total(diagram.traced for diagram in diagrams if diagram.name in self.method.pruned)
        others = total(diagram.traced for diagram in diagrams if diagram.name not in self.method.pruned)
        return collect([*_screened(self.terms(total([others, *more]), out)), *self.terms(pruned, out)])

    def in_row(self, terms: Iterable[Term], out: Sequence[Index]) -> Expression:
        return unbind(collect(map(self.pieces.in_fragment, self.pieces.taken_from(terms))), out)

    def molecule(self) -> Kernel:
        declarations = [
            *HAMILTONIAN,
            Intermediate(Z[Q, i, a], Diagram("screening", Jd[Q, a, i] + Y[Q, i, a]).traced),
            Intermediate(r1[i, a], self.singles),
            Definition(energy[()], self.energy + 2 * t1[i, a] * r1[i, a]),
        ]
        pieces = self.pieces.definitions
        summary = f"What costs no more than MP2 in {self.method.name}: singles, energy, and the pieces for the rows."
        outputs = [energy[()], r1[i, a], *(piece.left for piece in pieces)]
        return Kernel("molecule", outputs, [*declarations, *pieces], LOCAL, summary=summary)

    def row(self) -> Kernel:
        """The bare Fock operator meets only x. Its diagonal is applied in both copies of a pair, like the unshared."""
        unshared, half, shared, residual, bare = (Tensor(x, ROW) for x in ("unshared", "half", "shared", "r2", "bare"))
        coupled, r1_row, F_off = Tensor("coupled", ROW), Tensor("r1", (OWN, V_F)), Tensor("F_off", (O_F, O_F))
        eps_o, eps_v, ladders = Tensor("eps_o", (O_F,)), Tensor("eps_v", (V_F,)), Tensor("ladders", t_led.spaces)
        at, x = (own, J, A, B), x_row[own, J, A, B]
        near, far = (elementwise(x, eps_v[v]) - elementwise(x, eps_o[o]) for o, v in ((own, A), (J, B)))
        u_row, u_x = (2 * t[own, J, A, B] - t[own, J, B, A] for t in (t_row, x_row))
        lagrangian = u_row * (unshared[at] + 2 * half[at]) + 2 * u_x * (coupled[at] + far)
        declarations = [
            Intermediate(Jd_vv[X, A, B], dressing(J_vv[X, A, B] - t1_F[K, A] * J_ov[X, K, B])),
            Intermediate(unshared[at], self.unshared - bare[at]),
            Intermediate(ladders[own, LED.nth(0), A, B], self.ladders),
            Intermediate(half[at], self.shared + ladders[at]),
            Intermediate(coupled[at], Diagram(fock.name, -F_off[K, J] * x_row[own, K, A, B]).traced),
            Intermediate(shared[at], half[at] + coupled[at]),
            Intermediate(r1_row[own, A], self.row_singles),
            Definition(residual[at], unshared[at] + shared[at] + near + far),
            Definition(energy[()], self.row_energy + 2 * t1_F[own, A] * r1_row[own, A] + lagrangian),
        ]
        summary = f"One orbital's row of {self.method.name}. Pair ij's residual is r2 plus row j's shared, transposed."
        return Kernel(
            "row", [energy[()], r1_row[own, A], residual[at], shared[at]], declarations, LOCAL, summary=summary
        )


def _check(method: Method) -> None:
    def refuse(cause: str) -> DeclarationError:
        return DeclarationError(f"{method.name} has no local form: {cause}.")

    if method.denominator:
        raise refuse("it changes the denominator, but the fragments lie in plain MP2")
    if len(method.residuals) > 2:
        raise refuse("it solves for more than singles and doubles")
    if implicit := next((each for each in method.definitions if not each.is_explicit), None):
        raise refuse(f"{implicit.head.tensor} is divided or solved for")
    for diagram in (*method.diagrams, *([Diagram("energy", method.energy)] if method.energy.terms else [])):
        for term in substitute(diagram.expression, *method.definitions, *WRITTEN_OUT).terms:
            if term.out or max(term.uses.values(), default=0) > 2:
                raise refuse(f"{diagram.name!r} has an elementwise product, which depends on the choice of orbitals")
            if index := next((index for index in term.uses if index.space not in (O, V, AUX)), None):
                raise refuse(f"{diagram.name!r} sums over {index.space}, and only O, V and AUX have a local meaning")
            if sum(ORDERS.get(tensor, 0) for tensor, _ in term.factors) > 1:
                raise refuse(f"{diagram.name!r} is not linear in the Hamiltonian")
            for tensor, indices in term.factors:
                if tensor not in (t1, t2, F_bare, Fd, J_bare, Jd) and (
                    indices or tensor.name not in dict(method.values)
                ):
                    raise refuse(f"{diagram.name!r} uses the tensor {tensor}, which nothing defines")


def _amplitudes(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.tensor is t2]


def _split(terms: Sequence[Term]) -> tuple[list[Term], list[Term]]:
    """Those without amplitudes, and those with."""
    return [term for term in terms if not _amplitudes(term)], [term for term in terms if _amplitudes(term)]


def _screened(terms: Iterable[Term]) -> list[Term]:
    """t[i,k,a,c] J[Q,k,c] is (Y[Q,i,a] + t[i,k,c,a] J[Q,k,c]) / 2. In a u, however it is spelt, the second cancels."""
    done, waiting = [], list(terms)
    while waiting:
        term = waiting.pop()
        closed = (
            (m, n, amplitude.indices, closing.indices[0])
            for m, first in enumerate(term.factors)
            for n, closing in enumerate(term.factors)
            if first.tensor is t2 and closing.tensor is J_bare
            for amplitude, _ in first.images()
            if set(amplitude.indices[1::2]) == set(closing.indices[1:])
        )
        if not (found := next(closed, None)):
            done.append(term)
            continue
        m, n, (i, k, a, c), aux = found
        half = term.times(ONE / 2)
        waiting += [half.splice([m, n], Factor(Y, (aux, i, a))), half.splice([m], Factor(t2, (i, k, c, a)))]
    return done


def _halves(terms: Sequence[Term]) -> tuple[list[Term], list[Term], list[Term]]:
    """The terms that are their own mirror images; of each other two the one that row i knows best; and the ladders."""

    def closeness(term: Term) -> tuple[int, int]:
        i, _, a, _ = term.out
        own_rows = [image for t in _amplitudes(term) for image, _ in t.images() if image.indices[0] == i]
        return len(own_rows), sum(image.indices[2] == a for image in own_rows)

    unshared: list[Term] = []
    shared: list[Term] = []
    ladders: list[Term] = []
    for term in terms:
        (mirror,) = collect([term.permute(MIRROR)])
        if mirror.factors == term.factors:
            is_ladder = [set(t.indices[:2]) for t in _amplitudes(term)] == [set(term.out[:2])]
            (ladders if is_ladder else unshared).append(term)
        elif (closeness(term), repr(term)) > (closeness(mirror), repr(mirror)):
            shared.append(term)
    return unshared, shared, ladders


class _Pieces:
    """The products that the whole molecule's kernel makes for the rows."""

    def __init__(self) -> None:
        self.definitions: list[Definition] = []
        self.names, self.known = Names(), dict[tuple, Tensor]()
        self.local = {t2: t_pairs}  # each tensor as the row has it

    def taken_from(self, terms: Iterable[Term]) -> list[Term]:
        """The terms in pieces. Where they differ in one matrix only, as Fock terms do, those matrices are added."""
        done, matrices = [], defaultdict(list)
        for term in terms:
            groups = _groups(term)
            match [group for group in groups if len(term.part(group).out) == 2]:
                case [group] if len(groups) == 1:
                    matrix = _ordered(term.part(group), last=term.out)
                    slot = self.slot(matrix.block)
                    (rest,) = collect([term.splice(group, Factor(slot, matrix.out))._replace(sources=frozenset())])
                    matrices[rest._replace(coefficient=ONE), slot].append(matrix.times(rest.coefficient))
                case _:
                    lone = (_ordered(term.part(group)) for group in groups)
                    fitted = _is_fitted(term)
                    factors = [self.piece([product], product.out, fitted) for product in lone]
                    done.append(term.splice([n for group in groups for n in group], *factors))
        for (rest, slot), products in matrices.items():
            (n,) = (n for n, factor in enumerate(rest.factors) if factor.tensor is slot)
            sources = frozenset().union(*(product.sources for product in products))
            done.append(rest.splice([n], self.piece(products, rest.factors[n].indices))._replace(sources=sources))
        return done

    def slot(self, block: tuple[Space, ...]) -> Tensor:
        """Stands for any matrix."""
        return self.known.setdefault(block, Tensor("slot", block))

    def piece(self, products: Sequence[Term], indices: tuple[Index, ...], fitted: bool = False) -> Factor:
        """The tensor for a sum of products. A scalar that is given needs none, and nor does what fragments hold."""
        (first, *_), *_ = (product.factors for product in products)
        if len(products) == len(products[0].factors) == 1 and products[0].coefficient == 1:
            if not first.indices:
                return first
            if fitted and (held := HELD.get((first.tensor, products[0].block))):
                return Factor(held, indices)
        terms, block = collect(products), products[0].block
        key = (tuple(term._replace(sources=frozenset()) for term in terms), fitted and AUX in block)
        if key not in self.known:
            plain = len(terms) == len(terms[0].factors) == 1
            stem = first.tensor.name if plain else "shift" if len(block) == 2 else "product"
            name = self.names.new(f"{stem}_{''.join(map(_letter(fitted), block))}")
            tensor = self.known[key] = Tensor(name, block)
            self.local[tensor] = Tensor(name, [_local_space(space, fitted) for space in block])
            self.definitions.append(Definition(tensor[terms[0].out], unbind(terms, terms[0].out)))
        return Factor(self.known[key], indices)

    def in_fragment(self, term: Term) -> Term:
        """With every index over the fragment. The row's own is i, or in an energy that of any amplitude."""
        fitted = any(FITTED in self.local.get(tensor, tensor).spaces for tensor, _ in term.factors)
        names = {index: fresh(_local_space(index.space, fitted)) for index in term.uses}
        row = names[term.out[0] if term.out else _amplitudes(term)[0].indices[0]] = fresh(OWN)

        def local(factor: Factor) -> Factor:
            if factor.tensor is t2 and row in factor.indices:
                return next(Factor(t_row, image.indices) for image, _ in factor.images() if image.indices[0] == row)
            return Factor(self.local.get(factor.tensor, factor.tensor), factor.indices)

        term = term.rename(names)
        return term._replace(factors=tuple(map(local, term.factors)))


HELD: dict[tuple, Tensor] = {(J_bare, (AUX, O, V)): J_ov, (J_bare, (AUX, V, V)): J_vv, (Jd, (AUX, V, V)): Jd_vv}


def _local_space(space: Space, fitted: bool) -> Space:
    return {O: O_F, V: V_F, AUX: FITTED if fitted else AUX}[space]


def _letter(fitted: bool) -> Callable[[Space], str]:
    return lambda space: (FITTED if fitted and space is AUX else space).size


def _is_fitted(term: Term) -> bool:
    """A term without amplitudes is of first order, so it keeps every fitting function, unless it needs J_vv."""
    lone = (term.part(group) for group in _groups(term))
    return bool(_amplitudes(term)) or any(product.block.count(V) == 2 and AUX in product.block for product in lone)


def _ordered(product: Term, last: Sequence[Index] = ()) -> Term:
    """With its open indices by spaces."""
    out = sorted(product.out, key=lambda index: ((AUX, O, V).index(index.space), index in last))
    return product._replace(out=tuple(out))


def _groups(term: Term) -> list[list[int]]:
    """The factors beside the amplitudes, joined into matrices, else into blocks like J_oo or J_ov, else left alone."""
    kept = set(term.out).union(*(amplitude.indices for amplitude in _amplitudes(term)))
    summed = set(term.uses) - kept
    groups = []
    for whole in _joined(term, [n for n, factor in enumerate(term.factors) if factor.tensor is not t2], summed):
        if len(term.part(whole).out) <= 2:
            groups.append(whole)
            continue
        for part in _joined(term, whole, {index for index in summed if index.space is not AUX}):
            is_small = _ordered(term.part(part)).block in ((AUX, O, O), (AUX, O, V))
            groups += [part] if is_small else [[n] for n in part]
    return groups


def _joined(term: Term, positions: Iterable[int], links: set[Index]) -> list[list[int]]:
    """The factors that these indices connect."""
    groups: list[list[int]] = []
    for n in positions:
        mine = links.intersection(term.factors[n].indices)
        touched = [group for group in groups if any(mine.intersection(term.factors[m].indices) for m in group)]
        groups = [group for group in groups if group not in touched] + [[*(m for x in touched for m in x), n]]
    return groups

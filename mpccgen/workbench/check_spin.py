"""Checks a method's open-shell equations, as the transformation gives them, against Wick's theorem with spins."""

from collections.abc import Iterable, Iterator
from itertools import combinations, combinations_with_replacement, permutations

from mpccgen.dsl import Definition, Expression, Kernel, Method, Tensor
from mpccgen.dsl.algebra import expand
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.equations import dressing, embedding
from mpccgen.equations.open_shell import with_spins
from mpccgen.equations.tensors import AUX, F_bare, Fd, J_bare, Jd, O, Q, V, a, c, g, i, k, t1
from mpccgen.spin import Spin, Spins
from mpccgen.transforms.spin import with_spin

from .check import PARTS, Comparison, compare_terms
from .theories import Theory
from .wick import spin_projection

DRESSED = (dressing.density_fitting, Definition(Jd[Q, k, c], J_bare[Q, k, c]), Definition(t1[i, a], Expression()))


def compare_open_shell(method: Method, theory: Theory) -> Iterator[Comparison]:
    """The singles and the energy have the dressing written out. The others, which would be many, are at T1 = 0."""
    assert theory.shipped
    for rank, (part, residual) in enumerate(zip(PARTS, theory.shipped.residuals), start=1):
        declared, shipped = (
            {d.name: _lifted(residual, d.expression, m) for d in m.diagrams_of(residual)}
            for m in (method, theory.shipped)
        )
        for spins in combinations_with_replacement(Spin, rank):
            ours, theirs = ({name: terms[spins] for name, terms in each.items()} for each in (declared, shipped))
            name = f"{part}, {'-'.join(spin.name.lower() for spin in spins)}"
            yield compare_terms(name, _derived(spins, theory), ours, theirs, lambda term: [term])
    energy = {"energy": _lifted(embedding.energy[()], method.energy, method)[()]}
    yield compare_terms("energy, with spins", _derived((), theory), energy, {}, lambda term: [term])


def _lifted(left: Expression, right: Expression, method: Method) -> dict[Spins, tuple[Term, ...]]:
    """Each spin block, in the closed shell's tensors with the spins on their indices."""
    integrals = DRESSED if len(left.open) > 2 else dressing.HAMILTONIAN
    result = Tensor("result", left.factor.spaces, left.factor.tensor.symmetric)[left.factor.indices]
    declarations = [Definition(result, right), *method.definitions, dressing.spin_sum, *integrals]
    kernel = with_spins(Kernel("diagram", [result], declarations, {}), antisymmetrised=False)
    explicit = [d for d in kernel.declarations if isinstance(d, Definition) and d.is_explicit]
    blocks = {}
    for output in kernel.outputs:
        spins = kernel.blocks[output.factor.tensor.name].spins
        terms = [
            term._replace(factors=tuple(Factor(kernel.origins.get(x, x), indices) for x, indices in term.factors))
            for term in expand(bind(output, output.factor.indices), explicit)
        ]
        blocks[spins] = collect(term.permute(*exchange) for exchange in _exchanges(spins) for term in terms)
    return blocks


def _exchanges(spins: Spins) -> Iterator[tuple[tuple[int, ...], int]]:
    """Of particles that have one spin, with their signs. The physical residual is the sum over these."""
    rank = len(spins)
    for order in permutations(range(rank)):
        if tuple(spins[n] for n in order) == spins:
            yield (*range(rank), *(rank + n for n in order)), (-1) ** sum(x > y for x, y in combinations(order, 2))


def _derived(spins: Spins, theory: Theory) -> tuple[Term, ...]:
    terms: Iterable[Term] = spin_projection(spins, theory)
    if dressed := len(spins) > 1:
        terms = (term for term in terms if all(factor.tensor is not t1 for factor in term.factors))
    return collect(_fitted(term, dressed=dressed) for term in terms)


def _fitted(term: Term, *, dressed: bool) -> Term:
    """In the tensors that `_lifted` has. No dressing changes J[Q,k,c]."""
    factors = []
    for tensor, indices in term.factors:
        if tensor is g:
            auxiliary = fresh(AUX)
            for p, q in (indices[:2], indices[2:]):
                de_excites = any((p.space, q.space) == (with_spin(O, spin), with_spin(V, spin)) for spin in Spin)
                factors.append(Factor(Jd if dressed and not de_excites else J_bare, (auxiliary, p, q)))
        else:
            factors.append(Factor(F_bare if tensor is Fd and not dressed else tensor, indices))
    return term._replace(factors=tuple(factors))

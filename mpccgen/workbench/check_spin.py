"""Checks a method's open-shell equations, as the transformation gives them, against Wick's theorem with spins."""

from collections.abc import Iterable, Iterator

from mpccgen.dsl import Definition, Expression, Kernel, Method, Tensor
from mpccgen.dsl.algebra import expand
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.equations import dressing, embedding, methods
from mpccgen.equations.open_shell import with_spins
from mpccgen.equations.tensors import AUX, F_bare, Fd, J_bare, Jd, O, Q, V, a, c, g, i, k, t1
from mpccgen.spin import PAIRS, Spin, Spins
from mpccgen.transforms.spin import with_spin

from .check import Comparison, compare_terms
from .wick import spin_projection

EXCHANGE = (0, 1, 3, 2)
DRESSED = (dressing.density_fitting, Definition(Jd[Q, k, c], J_bare[Q, k, c]), Definition(t1[i, a], Expression()))


def compare_open_shell(method: Method) -> Iterator[Comparison]:
    """The singles and the energy have the dressing written out. The doubles, which would be many, are at T1 = 0."""
    singles, doubles = methods.ccsd.residuals
    for part, residual, blocks in (("singles", singles, [(spin,) for spin in Spin]), ("doubles", doubles, PAIRS)):
        declared, shipped = (
            {d.name: _lifted(residual, d.expression, m) for d in m.diagrams_of(residual)}
            for m in (method, methods.ccsd)
        )
        for spins in blocks:
            ours, theirs = ({name: terms[spins] for name, terms in each.items()} for each in (declared, shipped))
            name = f"{part}, {'-'.join(spin.name.lower() for spin in spins)}"
            yield compare_terms(name, _derived(spins), ours, theirs, lambda term: [term])
    energy = {"energy": _lifted(embedding.energy[()], method.energy, method)[()]}
    yield compare_terms("energy, with spins", _derived(()), energy, {}, lambda term: [term])


def _lifted(left: Expression, right: Expression, method: Method) -> dict[Spins, tuple[Term, ...]]:
    """Each spin block, in the closed shell's tensors with the spins on their indices."""
    integrals = DRESSED if len(left.open) == 4 else dressing.HAMILTONIAN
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
        if len(spins) == 2 and len(set(spins)) == 1:  # the physical residual
            terms += [term.permute(EXCHANGE, -1) for term in terms]
        blocks[spins] = collect(terms)
    return blocks


def _derived(spins: Spins) -> tuple[Term, ...]:
    terms: Iterable[Term] = spin_projection(spins)
    if dressed := len(spins) == 2:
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

"""Checks a method: its equations against Wick's theorem, and its kernels against the interpreter."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from types import ModuleType

import numpy as np

from mpccgen.compiler.interpreter import interpret, random_arguments
from mpccgen.compiler.restrict import restrict
from mpccgen.compiler.solve import without_solves
from mpccgen.dsl import Definition, Expression, Kernel, Method, Operation, substitute
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.terms import Term
from mpccgen.equations import dressing, embedding, methods
from mpccgen.equations.tensors import F_bare, J_bare, Jd, Q, a, c, i, k, t1
from mpccgen.runtime import Executor
from mpccgen.runtime.eigen import diagonalised
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.modules import call, module_of

from .generate import package_keys
from .theories import CCSD, Theory
from .wick import projection

Terms = Iterable[Term]
PARTS = ("singles", "doubles", "triples")
SIZES = {"o": 4, "v": 7, "I": 2, "A": 3, "Q": 5, "L": 2, "P": 2}  # unequal, so that a mixed-up axis shows
TOLERANCE = 1e-9  # of a kernel's largest error, relative to its result


@dataclass(frozen=True)
class Difference:
    """A product whose declared weight is not the one that Wick's theorem gives."""

    diagrams: tuple[str, ...]
    product: Term
    declared: Fraction
    derived: Fraction

    @property
    def kind(self) -> str:
        return "missing" if not self.declared else "extra" if not self.derived else "misweighted"


@dataclass(frozen=True)
class Comparison:
    part: str
    n_terms: int  # that Wick's theorem gives
    differences: tuple[Difference, ...]


def compare_equations(method: Method, theory: Theory = CCSD) -> list[Comparison]:
    """Pruning plays no part: it changes the screened interaction, and not the diagrams."""
    if not (standard := theory.shipped):
        return _compare_undressed(method, theory)
    comparisons = []
    for rank, (part, residual) in enumerate(zip(PARTS, standard.residuals), start=1):
        declared, shipped = (
            {diagram.name: _written_out(diagram.expression, m) for diagram in m.diagrams_of(residual)}
            for m in (method, standard)
        )
        comparisons.append(_compare(part, _without_singles(projection(rank, theory)), declared, shipped))
    energy = _undressed(_written_out(method.energy, method))
    return [*comparisons, _compare("energy", _bare(projection(0)), {"energy": energy}, {}), _compare_dressing()]


def _compare_undressed(method: Method, theory: Theory) -> list[Comparison]:
    """Another theory's singles are not a dressing, so all is written out. Such theories assume that F_ov is zero."""
    zero = [Definition(F_bare[i, a], Expression())]
    if not projection(1, theory).terms:  # it has no singles
        zero.append(Definition(t1[i, a], Expression()))

    def plain(expression: Expression) -> Expression:
        return substitute(_undressed(_written_out(expression, method)), *zero)

    parts = {"energy": {"energy": plain(method.energy)}}
    for part, residual in zip(PARTS, methods.ccsd.residuals):
        parts[part] = {diagram.name: plain(diagram.expression) for diagram in method.diagrams_of(residual)}
    return [
        _compare(part, substitute(_bare(projection(rank, theory)), *zero), declared, declared)
        for rank, (part, declared) in enumerate(parts.items())
    ]


def _compare_dressing() -> Comparison:
    """The derived equations with T1 = 0, once dressed, must be the derived equations with T1."""
    parts = [
        _compare("dressing", _bare(full), {"dressing": _undressed(_without_singles(full))}, {})
        for full in map(projection, (1, 2))
    ]
    return Comparison("dressing", sum(p.n_terms for p in parts), tuple(d for p in parts for d in p.differences))


def _compare(
    part: str, derived: Expression, declared: Mapping[str, Expression], shipped: Mapping[str, Expression]
) -> Comparison:
    """By the products in three-index integrals, which are the same however a diagram spells them."""
    ours, theirs = ({name: x.terms for name, x in diagrams.items()} for diagrams in (declared, shipped))
    return compare_terms(part, derived.terms, ours, theirs, lambda term: _fitted(Expression((term,))).terms)


def compare_terms(
    part: str,
    derived: Terms,
    declared: Mapping[str, Terms],
    shipped: Mapping[str, Terms],
    spell: Callable[[Term], Terms],
) -> Comparison:
    """`spell` gives a term's canonical form."""
    products: dict[tuple, Term] = {}

    def weights(terms: Terms) -> dict[tuple, Fraction]:
        found: dict[tuple, Fraction] = defaultdict(lambda: 0 * ONE)
        for term in terms:
            for fitted in spell(term):
                products.setdefault(fitted.factors, term._replace(coefficient=ONE))
                found[fitted.factors] += fitted.coefficient
        return found

    wanted = weights(derived)
    n_terms = len(wanted)
    ours, theirs = ({name: weights(x) for name, x in diagrams.items()} for diagrams in (declared, shipped))
    differences = []
    for key, product in products.items():
        if (total := sum(found[key] for found in ours.values())) != wanted[key]:
            # The diagrams in which the product's weight is not the shipped one, or else all that hold it.
            changed = [n for n in ours | theirs if ours.get(n, {}).get(key, 0) != theirs.get(n, {}).get(key, 0)]
            holders = changed or [name for name, found in ours.items() if found[key] or len(ours) == 1]
            differences.append(Difference(tuple(holders), product, Fraction(total), wanted[key]))
    return Comparison(part, n_terms, tuple(differences))


def _written_out(expression: Expression, method: Method) -> Expression:
    return substitute(embedding.written_out(expression, method), dressing.spin_sum)


def _fitted(expression: Expression) -> Expression:
    unchanged = Definition(Jd[Q, k, c], J_bare[Q, k, c])
    return substitute(expression, dressing.density_fitting, unchanged)


def _without_singles(expression: Expression) -> Expression:
    return substitute(expression, Definition(t1[i, a], Expression()))


def _bare(expression: Expression) -> Expression:
    return substitute(expression, *dressing.UNDRESSED)


def _undressed(expression: Expression) -> Expression:
    """With the declared dressing written out, down to the bare integrals and T1."""
    return substitute(expression, *(d for d in dressing.HAMILTONIAN if isinstance(d, Definition)))


def compare_kernels(method: Method) -> Iterator[tuple[str, float]]:
    """The name of each kernel that the method runs on, and its error."""
    for key in package_keys(method):
        yield key.name, kernel_error(module_of(key), declaration(key))


def kernel_error(module: ModuleType, kernel: Kernel) -> float:
    """The largest relative difference from the interpreter, on random arrays cut into uneven tiles."""
    kernel = without_solves(kernel)  # random matrices have complex eigenvalues, which `eig` only approximates
    rng = np.random.default_rng(0)
    operations = {d.name: _stand_in(d) for d in kernel.declarations if isinstance(d, Operation)}
    small = {name: min(size, 2 + n % 3) for n, (name, size) in enumerate(kernel.sizes.items())} | SIZES
    arguments = random_arguments(restrict(kernel).inputs, small, rng) | operations
    sizes = {f"n_{name}": size for name, size in small.items()}
    found = call(module, **arguments, **sizes, executor=Executor(threads=1, edge=3)).values()
    errors = [
        np.linalg.norm(have - want) / (1 + np.linalg.norm(want)) if have.shape == want.shape else np.inf
        for have, want in zip(found, interpret(kernel, arguments, small), strict=True)
    ]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _stand_in(operation: Operation) -> Callable:
    """What runs for an opaque operation: the real `eig`, or else any smooth function of the right shapes."""
    if operation.name == "eig":
        return diagonalised  # unchecked, since a random matrix has complex pairs

    def function(*arguments: np.ndarray) -> np.ndarray | list[np.ndarray]:
        rng = np.random.default_rng(1)
        shift = np.tanh(sum(np.vdot(rng.standard_normal(x.shape), x) for x in arguments))
        arrays = random_arguments((result.factor.tensor for result in operation.results), SIZES, rng)
        results = [(2 + shift) * array for array in arrays.values()]
        return results if len(results) > 1 else results[0]

    return function

"""Algebra on expressions: permutation, substitution, variation."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from mpccgen.errors import DeclarationError

from .canonical import collect, tidy
from .definitions import Definition, bind, match
from .expressions import MAX_TERMS, Expression, listed
from .spaces import Index, Space
from .terms import Factor, Term, fresh


def P(expression: Expression, *pairs: tuple[Index, Index]) -> Expression:
    """X[i,j,a,b] + X[j,i,b,a]: add the expression with all `pairs` swapped, by default its open indices by space."""
    if not isinstance(expression, Expression):
        raise DeclarationError(f"P takes tensors with their indices, not {expression!r}.")
    if not pairs:
        by_space: dict[Space, list[Index]] = defaultdict(list)
        for index in expression.open:
            by_space[index.space].append(index)
        if not by_space or any(len(indices) != 2 for indices in by_space.values()):
            raise DeclarationError(f"P({expression}) needs two open indices a space, not {listed(expression.open)}.")
        pairs = tuple((first, second) for first, second in by_space.values())
    swap = dict(pairs) | {second: first for first, second in pairs}
    if not swap.keys() <= expression.open or any(first.space is not second.space for first, second in pairs):
        raise DeclarationError(f"P({expression}) swaps open indices of one space, not {pairs}.")
    return expression + Expression(tuple(term.rename(swap) for term in expression.terms))


def find(factor: Factor, definitions: Iterable[Definition]) -> tuple[Definition, Factor, int] | None:
    """The definition of a factor's block, and the factor as that definition writes it, with the sign."""
    for definition in definitions:
        if found := match(definition.head, factor):
            return definition, *found
    return None


def insert(term: Term, position: int, definitions: Iterable[Definition]) -> list[Term] | None:
    """The term with one factor replaced by its definition, if it has one."""
    if not (found := find(term.factors[position], definitions)):
        return None
    definition, image, sign = found
    return [
        term.splice([position], *inner.factors)
        .times(inner.coefficient * sign)
        ._replace(sources=term.sources | inner.sources)
        for inner in definition.at(image.indices)
    ]


def expand(terms: Iterable[Term], definitions: Sequence[Definition]) -> tuple[Term, ...]:
    """Terms with the definitions substituted until none is left, every index narrowed, and like terms added."""
    done: list[Term] = []
    waiting = list(terms)
    for _ in range(MAX_TERMS):
        if not waiting:
            return collect(done)
        term = waiting.pop().narrowed()
        if union := next((index for index in term.uses if index.space.parts and index not in term.out), None):
            waiting += [term.rename({union: fresh(part)}) for part in union.space.parts]
            continue
        insertions = (insert(term, n, definitions) for n in range(len(term.factors)))
        inserted = next((terms for terms in insertions if terms is not None), None)
        if inserted is None:
            done.append(term)
        elif any(len(longer.factors) > 50 for longer in inserted):
            break
        waiting += inserted or []
    names = ", ".join(sorted({f.tensor.name for f in term.factors if find(f, definitions)}))
    raise DeclarationError(f"Substituting {names} does not end, or gives over {MAX_TERMS} terms: is it circular?")


def substitute(expression: Expression, *definitions: Definition) -> Expression:
    """The expression with the definitions substituted and like terms added."""
    out = _ordered(expression)
    return _unbind(expand(bind(expression, out), definitions), out)


def variation(expression: Expression, *changes: Definition) -> Expression:
    """The first-order change of an expression when each left side changes by its right side."""
    out = _ordered(expression)
    terms = bind(expression, out)
    varied = (new for term in terms for n in range(len(term.factors)) for new in insert(term, n, changes) or ())
    return _unbind(expand(varied, ()), out)


def coefficient(expression: Expression, of: Expression) -> Expression:
    """What multiplies a tensor in the terms where its indices that are open in the expression stand exactly as given.

    Its other indices are summed in those terms, and are open in the result under the given names.
    """
    pattern = of.factor
    out = sorted(expression.open ^ set(pattern.indices), key=repr)

    def cofactors(term: Term) -> Iterator[Term]:
        for n, factor in enumerate(term.factors):
            for image, sign in factor.images() if factor.tensor is pattern.tensor else ():
                pairs = list(zip(image.indices, pattern.indices))
                if all(have == want or expression.open.isdisjoint((have, want)) for have, want in pairs):
                    names = {index: fresh(index.space) for index in term.uses if index not in expression.open}
                    yield term.splice([n]).rename(names | dict(pairs)).times(sign)._replace(out=tuple(out))
                    break

    return _unbind(collect(new for term in expression.terms for new in cofactors(term)), out)


def _ordered(expression: Expression) -> list[Index]:
    return sorted(expression.open, key=repr)


def _unbind(terms: Iterable[Term], out: Sequence[Index]) -> Expression:
    unbound = []
    for term in terms:
        if [index.space for index in term.out] != [index.space for index in out]:
            raise DeclarationError(f"{term} is zero for part of the range of {listed(out)}: restrict them first.")
        unbound.append(tidy(term, out)._replace(out=()))
    return Expression(tuple(unbound))

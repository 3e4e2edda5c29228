"""Algebra on expressions: substitution, variation, coefficients."""

from collections.abc import Iterable, Iterator, Sequence

from mpccgen.errors import DeclarationError

from .canonical import collect
from .definitions import Definition, bind, match
from .expressions import check_indexed
from .spaces import Index, listed
from .terms import MAX_TERMS, Expression, Factor, Term, fresh, tidy, unbound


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
    """The expression with the definitions substituted and like terms added. What is divided or solved for stays."""
    _check_arguments("substitute", expression, definitions)
    out, explicit = _ordered(expression), [d for d in definitions if d.is_explicit]
    terms = expand(bind(expression, out), explicit)
    if not all(_widened(term, out) for term in terms):  # a tensor over a subspace says that it is zero outside
        terms = expand(bind(expression, out), [d for d in explicit if not any(s.within for s in d.head.spaces)])
    return unbind(terms, out)


def variation(expression: Expression, *changes: Definition) -> Expression:
    """The first-order change of an expression when each left side changes by its right side."""
    _check_arguments("variation", expression, changes)
    for change in changes:
        if not change.is_explicit:
            raise DeclarationError(f"Give the change of {change.head} as a Definition, with no denominator or Solve.")
    out = _ordered(expression)
    terms = bind(expression, out)
    varied = (new for term in terms for n in range(len(term.factors)) for new in insert(term, n, changes) or ())
    return unbind(expand(varied, ()), out)


def coefficient(expression: Expression, of: Expression) -> Expression:
    """What multiplies a tensor in the terms where its indices that are open in the expression stand exactly as given.

    Its other indices are summed in those terms, and are open in the result under the given names. A term in which one
    of its open indices stands on another factor too, elementwise, does not count.
    """
    check_indexed("coefficient", expression, of)
    pattern = of.factor
    out = sorted(expression.open ^ set(pattern.indices), key=repr)

    def cofactors(term: Term) -> Iterator[Term]:
        if not set(term.out).isdisjoint(pattern.indices):
            return
        for n, factor in enumerate(term.factors):
            for image, sign in factor.images() if factor.tensor is pattern.tensor else ():
                pairs = list(zip(image.indices, pattern.indices))
                if all(have == want or expression.open.isdisjoint((have, want)) for have, want in pairs):
                    names = {index: fresh(index.space) for index in term.uses if index not in expression.open}
                    yield term.splice([n]).rename(names | dict(pairs)).times(sign)._replace(out=tuple(out))
                    break

    return unbind(collect(new for term in expression.terms for new in cofactors(term)), out)


def _check_arguments(function: str, expression: Expression, definitions: Sequence[Definition]) -> None:
    check_indexed(function, expression)
    for definition in definitions:
        if not isinstance(definition, Definition):
            raise DeclarationError(f"{function} takes each Definition as an argument, not {definition!r:.60}.")


def _ordered(expression: Expression) -> list[Index]:
    return sorted(expression.open, key=repr)


def unbind(terms: Iterable[Term], out: Sequence[Index]) -> Expression:
    """The inverse of `bind`: the terms as an expression, whose open indices get the names `out`."""
    named = []
    for term in terms:
        if not (wide := _widened(term, out)):
            raise DeclarationError(f"{term} is zero for part of the range of {listed(out)}: restrict them first.")
        named.append(unbound(tidy(wide, out)))
    return Expression(tuple(named))


def _widened(term: Term, out: Sequence[Index]) -> Term | None:
    """Over the whole range of `out`, if its own tensors make it zero where it has been narrowed."""
    wider = {own: fresh(index.space) for own, index in zip(term.out, out) if own.space is not index.space}
    wide = term.rename(wider)
    return wide if not wider or wide.narrowed().block == term.block else None

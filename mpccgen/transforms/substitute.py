"""Substitute definitions, add like terms, and replace sub-networks that equal a recognised intermediate.

The compiler runs this on each sum as it comes to it. Here g is written out, and t J is found to be M.

>>> from mpccgen.dsl import Tensor
>>> from mpccgen.equations import AUX, O, Q, V, a, b, c, i, j, k
>>> t, g = Tensor("t", (O, O, V, V)), Tensor("g", (O, O, V, V))
>>> J, M = Tensor("J", (AUX, O, V)), Tensor("M", (AUX, O, V))
>>> definitions = [
...     Definition(g[i, j, a, b], J[Q, i, a] * J[Q, j, b]),
...     Intermediate(M[Q, i, a], t[i, k, a, c] * J[Q, k, c], recognised=True),
... ]
>>> before = t[i, k, a, c] * (g[k, j, c, b] + g[j, k, b, c])
>>> substitute(bind(before, (i, j, a, b)), definitions)
(2 J[Q,j,b] M[Q,i,a],)
"""

from collections.abc import Iterable, Sequence
from itertools import combinations

from mpccgen.dsl import Definition, Intermediate
from mpccgen.dsl.algebra import expand
from mpccgen.dsl.canonical import Labelling, collect, labellings
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.terms import Factor, Term, fresh


def substitute(terms: Iterable[Term], definitions: Sequence[Definition], *, recognise: bool = True) -> tuple[Term, ...]:
    """The terms in nothing but intermediates and arguments."""
    plain = [definition for definition in definitions if definition.is_plain]
    expanded = expand(terms, plain)
    for known in definitions if recognise else ():
        if isinstance(known, Intermediate) and known.recognised:
            patterns = expand(bind(known.right, known.head.indices), plain)
            if len(patterns) == 1:
                expanded = collect(_recognised(term, known, patterns[0]) for term in expanded)
    return expanded


def blockless(term: Term) -> tuple[tuple, list[tuple[tuple, int]]]:
    """A key that all blocks of a product share, and each canonical order of its open indices, with the sign."""
    wide = {index: fresh(index.space.root) for index in term.out}
    key, found = labellings(term.rename(wide), ordered=False)

    def canonical(labelling: Labelling) -> tuple:
        return tuple(sorted(term.out, key=lambda index: labelling.numbers[wide[index]]))

    return key, [(canonical(labelling), labelling.sign) for labelling in found]


def _recognised(term: Term, known: Intermediate, pattern: Term) -> Term:
    """The term with `known` in place of each group of factors that is a block of `pattern`, its right side."""
    tensors = sorted(factor.tensor.name for factor in pattern.factors)
    key, ((pattern_out, pattern_sign), *_) = blockless(pattern)
    candidates = [n for n, factor in enumerate(term.factors) if factor.tensor.name in tensors]
    for positions in combinations(candidates, len(tensors)):
        if sorted(term.factors[n].tensor.name for n in positions) != tensors:
            continue
        part_key, orders = blockless(term.part(positions))
        if part_key != key:
            continue
        for out, sign in orders:
            if all(have.space in want.space.lineage for have, want in zip(pattern_out, out)):
                factor = Factor(known.head.tensor, pattern.out).rename(dict(zip(pattern_out, out)))
                shorter = term.splice(positions, factor).times(sign * pattern_sign / pattern.coefficient)
                return _recognised(shorter, known, pattern) if len(positions) > 1 else shorter
    return term

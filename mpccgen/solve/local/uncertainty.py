"""The error bar, against the same method with no cut. It comes from changes that a run computes anyway."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import hypot

from .doubles import Doubles
from .mp2 import MP2
from .triples import Triples

Terms = Mapping[str, float]  # signed likely errors of independent causes, in Hartree
LEFT_OVER = 0.05


def error_terms(mp2: MP2, inner: Doubles, outer: Doubles, triples: Triples | None) -> dict[str, float]:
    terms = {"fragments": 0.1 * (outer.energy - inner.energy), "outside": 0.2 * (mp2.energy - outer.mp2_inside)}
    if triples:
        strong = triples.is_strong
        terms["strong_triples"] = 0.3 * float(
            (triples.scales[1] * triples.fine - triples.scales[0] * triples.rough)[strong].sum()
        )
    return terms


def error_bar(parts: Iterable[tuple[float, Terms]]) -> float:
    """Of a sum of energies, each given by its coefficient and its terms. A cause cancels as far as its term does."""
    sums, each = defaultdict[str, float](float), []
    for coefficient, terms in parts:
        for cause, term in terms.items():
            sums[cause] += coefficient * term
            each.append(coefficient * term)
    return hypot(*sums.values(), LEFT_OVER * hypot(*each))

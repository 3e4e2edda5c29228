"""The error bar, against the same method with no cut. It comes from changes that a run computes anyway."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import hypot, sqrt

from .doubles import Doubles
from .triples import Triples

Terms = Mapping[str, float]  # signed likely errors of independent causes, in Hartree

# Round numbers, chosen so that the bars of benchmarks/local_accuracy.py cover its errors, but for its held-out set.
WEIGHTS = {"outside": 0.4, "step": 0.25, "strong": 0.4, "weak": 0.08, "scaled": 0.5, "coupling": 0.1}
GRAIN = 2e-5  # Hartree: an error is a sum of pieces of about this size, which cancel between molecules only by chance


def error_terms(e_mp2: float, doubles: Doubles, triples: Triples | None) -> dict[str, float]:
    """Each is a share of an energy that was found only roughly."""
    energies = {"outside": e_mp2 - doubles.mp2_inside, "step": doubles.gain}
    if triples:
        rough, refined = triples.scales * (triples.rough, triples.refined)
        unscaled = triples.refined.sum() + triples.coupling.sum() + triples.rough[~triples.is_strong].sum()
        energies |= {"strong": (refined - rough)[triples.is_strong].sum(), "weak": rough[~triples.is_strong].sum()}
        energies |= {"scaled": triples.energy - unscaled, "coupling": triples.coupling.sum()}
    return {cause: float(WEIGHTS[cause] * energy) for cause, energy in energies.items()}


def error_bar(parts: Iterable[tuple[float, Terms]]) -> float:
    """Of a sum of energies, each given by its coefficient and its terms. A cause cancels as far as its term does."""
    sums, scatter = defaultdict[str, float](float), 0.0
    for coefficient, terms in parts:
        scatter += coefficient**2 * GRAIN * hypot(*terms.values())
        for cause, term in terms.items():
            sums[cause] += coefficient * term
    return hypot(*sums.values(), sqrt(scatter))

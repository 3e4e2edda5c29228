"""The sizes that fragments are likely to have, before any MP2. benchmarks/local.py prints them beside the real ones."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .fragment import Cuts, Fragment

# Read off benchmarks/local.py's molecules in def2-TZVP, and smaller ones in cc-pVDZ.
VIRTUALS, PARTNERS = 120, 38  # of a large molecule's mean fragment at a cut of 1e-6, with 12 virtuals for each occupied
BY_CUT, BY_BASIS, BY_PARTNERS = 0.29, 0.3, 0.37  # the powers with which the virtuals grow
FITTING, BY_FITTING_CUT = 3.9, 0.33  # for each virtual at a cut of 1e-2
OWN_FITTING = 2  # those that a group of fragments keeps before the transformation, for each of those
SPREAD, LARGEST = (0.7, 1.4), 1.85  # the fragments' virtuals, and those of one pi orbital's, as shares of the mean
SATURATION = (0.3, 0.7), (1.03, 0.82)  # hydrogens for each occupied orbital, and what they scale those shares by
OWN, BY_OWN_CUT = 300, 0.2  # an orbital's own virtuals in MP2, at a cut of 5e-9
DOMAIN = 55  # a fragment's atoms have the virtuals of so many occupied orbitals
POINTS, MODES = 9, 0.27  # of MP2's quadrature, and the share of the fitting functions that scatter virtuals
# Guesses for the triples, at a cut of 1e-5.
SLOT, SLOT_BY_BASIS, NEAR = 90, 0.45, 22  # an orbital's virtuals, and the occupied orbitals that overlap it
SPAN = 1.15  # a fragment's virtuals with those of its triples, over those without
TRIPLES, BY_STRENGTH = 50, 0.27  # for each orbital, of those over a strength of 1e-7


class Shape(NamedTuple):
    """A fragment's sizes, by the kernels' names: its partners, those that it leads, its virtuals and its fitting."""

    I: int
    P: int
    A: int
    X: int

    @classmethod
    def of(cls, fragment: Fragment, cuts: Cuts, sizes: Mapping[str, int]) -> "Shape":
        """Of its larger spin."""
        I, P, A = map(max, zip(*((len(side.partners), side.led, len(side.energies)) for side in fragment.values())))
        return cls(I, P, A, _fitting(A, cuts, sizes))

    @property
    def row(self) -> int:
        """The elements of its amplitudes."""
        return self.I * self.A**2


def expected_shapes(cuts: Cuts, sizes: Mapping[str, int]) -> list[Shape]:
    """From the smallest up. A pair is led by its smaller fragment."""
    o, v = sizes["o"], sizes["v"]
    if not o * v:
        return []
    I = _within(o, PARTNERS * _growth(cuts.pairs, 1e-6, BY_CUT / 2))
    mean = VIRTUALS * _growth(cuts.virtuals, 1e-6, BY_CUT) * (v / o / 12) ** BY_BASIS
    mean *= (_within(o, PARTNERS) / PARTNERS) ** BY_PARTNERS
    counts = [_within(v, mean * share) for share in _shares(sizes)]
    return [Shape(I, 1 + (I - 1) * (o - n) // o, A, _fitting(A, cuts, sizes)) for n, A in enumerate(counts)]


def expected_own(cut: float, sizes: Mapping[str, int]) -> int:
    o, v = sizes["o"], sizes["v"]
    return _within(v, OWN * _growth(cut, 5e-9, BY_OWN_CUT) * (v / o / 12) ** SLOT_BY_BASIS) if o * v else 0


def expected_domain(sizes: Mapping[str, int]) -> float:
    """The virtuals on a fragment's atoms."""
    return sizes["v"] * min(1, DOMAIN / max(sizes["o"], 1))


def expected_slots(cut: float, near: float, sizes: Mapping[str, int]) -> tuple[list[int], int]:
    """Each orbital's number of virtuals in the triples, and of the occupied orbitals that overlap it."""
    o, v = sizes["o"], sizes["v"]
    mean = SLOT * _growth(cut, 1e-5, BY_CUT) * (v / o / 12) ** SLOT_BY_BASIS
    counts = [_within(v, mean * share) for share in _shares(sizes)]
    return counts, _within(o, NEAR * _growth(near, 3e-5, BY_CUT / 2))


def expected_triples(strength: float, o: int, spins: int) -> tuple[int, int]:
    """The number of those over a strength, and of the pairs in them."""
    triples = _within(o * (o + 1) * (o + 2) // 6, o * TRIPLES * _growth(strength, 1e-7, BY_STRENGTH))
    return spins**3 * triples, spins**2 * _within(o * (o + 1) // 2, 2 * np.sqrt(o * triples))


def _fitting(A: int, cuts: Cuts, sizes: Mapping[str, int]) -> int:
    return int(min(sizes["Q"], FITTING * max(A, 1) * _growth(cuts.fitting, 1e-2, BY_FITTING_CUT)))


def _shares(sizes: Mapping[str, int]) -> np.ndarray:
    """H counts the hydrogens. The more there are, the smaller are the fragments, and the more alike."""
    scale = np.interp(sizes.get("H", 0) / sizes["o"], *SATURATION)
    return scale * np.append(np.geomspace(*SPREAD, sizes["o"] - 1), scale * LARGEST)


def _growth(cut: float, known: float, power: float) -> float:
    return (known / max(cut, 1e-30)) ** power


def _within(most: int, unbounded: float) -> int:
    return max(1, round((most**-3 + unbounded**-3) ** (-1 / 3)))

"""What each accuracy keeps. benchmarks/local_accuracy.py tests the cuts."""

from typing import NamedTuple

import numpy as np

from .doubles import Doubles
from .fragment import Cuts
from .mp2 import FirstOrderCuts

LARGE_SINGLES = 0.12  # the norm of an orbital's singles, over which its triples need more virtuals
SLOW_SINGLES = 0.07  # and over which neither one sweep nor MP2's virtuals suffice, as in Ni(CO)4 with 0.1
TIGHTEST = 0.058  # of the outer cuts; enough for stretched ozone, whose singles are 0.3
HUGE_SINGLES = 0.5  # over which they tighten further, since charge has moved to orbitals that MP2 hardly sees; a guess
NEIGHBOURS = 3e-6  # the norm of a pair, over which one orbital's singles change the other's doubles; from Ni(CO)4
LARGE_DOUBLES = 0.22  # an amplitude, over which a bond is breaking and one step no longer finds the gain; a guess
CONVERGED = 1e-5  # the outer sweeps' tolerance at either of the two large amplitudes


class TripleCuts(NamedTuple):
    """The stronger a triple, the finer its tier. The first tier is the rough one, of the weak triples."""

    virtuals: tuple[float, float, float]  # the least occupation, in each tier
    strengths: tuple[float, float, float]  # the least strength
    near: float  # the least exchange integral of two occupied orbitals that count as overlapping
    points: int  # of the Laplace quadrature; in ozone two leave 0.06% of (T), three 0.04% and five 0.001%

    @classmethod
    def of(cls, cut: float) -> "TripleCuts":
        points = 2 if cut > 5e-6 else 3 if cut else 5
        return cls((10 * cut, 3 * cut, cut), (cut / 1e5, cut / 1e2, cut / 3), 3 * cut, points)

    def of_orbitals(self, singles: np.ndarray) -> np.ndarray:
        """[tier, orbital]"""
        return np.outer(self.virtuals, _tightening(singles, LARGE_SINGLES) ** 2)


class Accuracy(NamedTuple):
    """A tolerance is the share of the MP2 energy that the last step of a level's sweeps may gain."""

    name: str
    first_order: FirstOrderCuts
    outer: Cuts
    tolerance: float
    triples: TripleCuts
    inner: Cuts = Cuts(1e-5, 3e-5, 1e-1)
    inner_tolerance: float = 2e-5

    def for_metals(self) -> "Accuracy":
        """One outer sweep leaves 0.4 kcal/mol in CuF2, though its singles are small; a medium tier 0.2 in Ni(CO)4."""
        kept, strong, _ = self.triples.strengths
        triples = self.triples._replace(strengths=(kept, strong, strong))
        return self._replace(tolerance=min(self.tolerance, CONVERGED), triples=triples)

    def outer_cuts(self, singles: np.ndarray, norms: np.ndarray) -> list[Cuts]:
        """For each orbital. Its singles and its neighbours' tighten them, and so a distant molecule changes nothing."""
        own = (_tightening(singles, SLOW_SINGLES) ** 5).clip(TIGHTEST) * _tightening(singles, HUGE_SINGLES) ** 5
        shares = np.where((norms > NEIGHBOURS) | np.eye(len(norms), dtype=bool), own, 1).min(axis=1)
        return [self.outer._replace(pairs=self.outer.pairs * x, virtuals=self.outer.virtuals * x) for x in shares]

    def suits(self, singles: np.ndarray) -> bool:
        """Whether the cuts can stay as they are."""
        return bool(singles.max() <= SLOW_SINGLES)

    def outer_tolerance(self, inner: Doubles) -> float:
        """The larger the amplitudes, the less they serve as multipliers, and so the less a residual may be left."""
        single = inner.singles.max()
        excess = max(single / LARGE_SINGLES, inner.largest / LARGE_DOUBLES)
        is_hard = single > SLOW_SINGLES or excess > 1
        return min(self.tolerance, CONVERGED / min(excess, 4) ** 4) if is_hard else self.tolerance


def _tightening(singles: np.ndarray, large: float) -> np.ndarray:
    """For each orbital: 1, or less where its singles are large."""
    return large / singles.clip(large)


ONE_SWEEP = 2e-2  # ten times what the first outer sweep gains in benzene
ACCURACIES = {
    accuracy.name: accuracy
    for accuracy in (
        Accuracy("loose", FirstOrderCuts(2e-8, 1e-4, 1e-6), Cuts(3e-6, 3e-6, 1e-2), ONE_SWEEP, TripleCuts.of(3e-5)),
        Accuracy("normal", FirstOrderCuts(5e-9, 1e-5, 3e-7), Cuts(1e-6, 1e-6, 1e-2), ONE_SWEEP, TripleCuts.of(1e-5)),
        Accuracy("tight", FirstOrderCuts(1e-9, 1e-5, 1e-7), Cuts(3e-7, 3e-7, 1e-3), 1e-4, TripleCuts.of(3e-6)),
    )
}
# The method on the whole space.
EXACT = Accuracy("exact", FirstOrderCuts(0, 1e-9, 0), Cuts(0, 0, 0), 1e-13, TripleCuts.of(0))

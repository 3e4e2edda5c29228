"""What a local run has found."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagnostics import t1_diagnostic
from .doubles import Doubles
from .mp2 import MP2
from .triples import Triples
from .uncertainty import error_terms


@dataclass(frozen=True)
class Solution:
    mp2: MP2
    inner: Doubles
    outer: Doubles  # the inner ones again, if those did not converge
    triples: Triples | None  # None also if the doubles did not converge
    seconds: Mapping[str, float]  # by stage

    @property
    def e_corr(self) -> float:
        return self.mp2.energy + self.outer.energy + (self.triples.energy if self.triples else 0)

    @property
    def error_terms(self) -> dict[str, float]:
        return error_terms(self.mp2, self.outer, self.triples)

    @property
    def sweeps(self) -> int:
        return self.inner.sweeps + (self.outer is not self.inner) * self.outer.sweeps

    def by_orbitals(self) -> Iterator[tuple[tuple[int, ...], float]]:
        """The energy of each ordered pair, and each triple. What the Lagrangian adds is shared in proportion."""
        pairs = self.mp2.pair_energies + self.outer.pair_energies
        yield from np.ndenumerate(pairs * (self.mp2.energy + self.outer.energy) / (pairs.sum() or 1))
        if self.triples:
            yield from zip(map(tuple, self.triples.orbitals), self.triples.energies)

    def diagnostics(self) -> dict[str, float]:
        gap = self.mp2.eps_v.min() - np.linalg.eigvalsh(self.mp2.blocks.F_oo)[-1]
        amplitudes = {"largest_fragment_amplitude": self.outer.largest, "largest_environment_amplitude": 0.0}
        return {"t1": t1_diagnostic(self.outer.t1), "gap": float(gap), **amplitudes}

    def figures(self) -> dict[str, Any]:
        """As a document holds them."""
        figures = {"inner": _figures(self.inner), "outer": _figures(self.outer)}
        figures |= {"triples": self.triples.figures()} if self.triples else {}
        return figures | {"error_terms": self.error_terms, "seconds": dict(self.seconds)}


def _figures(doubles: Doubles) -> dict[str, Any]:
    partners, virtuals, _ = np.transpose([fragment.shape for fragment in doubles.fragments])
    sizes = {"partners": partners, "virtuals": virtuals, "fitting": doubles.fitting}
    figures = {name: {"mean": float(own.mean()), "largest": int(own.max())} for name, own in sizes.items()}
    return figures | {"pairs": int(partners.sum() + len(partners)) // 2, "sweeps": doubles.sweeps}

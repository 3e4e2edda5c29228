"""What a local run has found."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mpccgen.spin import by_spin

from ..diagnostics import t1_diagnostic
from .doubles import Doubles
from .frontier import largest_at_frontier
from .kernels import one, run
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
    def e_mp2(self) -> float:
        """With the singles that an ROHF has."""
        mp2 = self.mp2
        singles = sum(np.vdot(own.F_ov, mp2.singles_step(s, own.F_ov)) for s, own in mp2.molecule.spins.items())
        return mp2.energy + mp2.molecule.loop * float(singles)

    @property
    def error_terms(self) -> dict[str, float]:
        return error_terms(self.mp2.energy, self.outer, self.triples)

    @property
    def sweeps(self) -> int:
        return self.inner.sweeps + (self.outer is not self.inner) * self.outer.sweeps

    def by_orbitals(self) -> Iterator[tuple[tuple[int, ...], float]]:
        """The energy of each ordered pair, and each triple. What the Lagrangian adds is shared in proportion."""
        pairs = self.mp2.pair_energies + self.outer.pair_energies + self._singles_pairs()
        yield from np.ndenumerate(pairs * (self.mp2.energy + self.outer.energy) / (pairs.sum() or 1))
        if self.triples:
            yield from zip(map(tuple, self.triples.orbitals), self.triples.energies)

    def _singles_pairs(self) -> np.ndarray:
        molecule, t1 = self.mp2.molecule, self.outer.t1
        found = [run("singles_pairs", J_ov=own.J_ov, F_ov=own.F_ov, t1=t1[s]) for s, own in molecule.spins.items()]
        charges, alone = (np.concatenate([own[name] for own in found]) for name in ("charges", "alone"))
        both = molecule.loop * one("gram", x=charges[:, None]) - block_diag(*(own["exchange"] for own in found))
        return molecule.loop * (both / 2 + np.diag(alone))

    def diagnostics(self) -> dict[str, float]:
        largest = max(self.outer.largest, largest_at_frontier(self.mp2, self.outer))
        amplitudes = {"largest_fragment_amplitude": largest, "largest_environment_amplitude": 0.0}
        return {"t1": t1_diagnostic(by_spin(list(self.outer.t1.values()))), "gap": self.mp2.gap, **amplitudes}

    def figures(self) -> dict[str, Any]:
        """As a document holds them."""
        figures = {"inner": _figures(self.inner), "outer": _figures(self.outer)}
        figures |= {"triples": self.triples.figures()} if self.triples else {}
        return figures | {"error_terms": self.error_terms, "seconds": dict(self.seconds)}


def _figures(doubles: Doubles) -> dict[str, Any]:
    """Partners and virtuals are those of one spin."""
    sides = [side for fragment in doubles.fragments for side in fragment.values()]
    sizes = {"partners": [len(x.partners) for x in sides], "virtuals": [len(x.energies) for x in sides]}
    named = (sizes | {"fitting": doubles.fitting.tolist()}).items()
    pairs = (sum(map(len, doubles.rows.values())) + len(doubles.pair_energies)) // 2
    figures = {name: {"mean": float(np.mean(own)), "largest": max(own)} for name, own in named}
    return figures | {"pairs": pairs, "sweeps": doubles.sweeps}

"""Sweeps over a level's fragments, each with one step of the amplitudes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpccgen.dsl import Method
from mpccgen.spin import Spin

from ..diis import DIIS
from ..solution import DAMPED_STEPS, DOUBTFUL, SHIFTS
from .doubles import Doubles
from .fragment import Row, Rows
from .kernels import one
from .level import Level
from .mp2 import MP2
from .residuals import residuals

DIIS_SPACE = 6
DIVERGED = 1e6  # Hartree, as a step's gain
SETTLED = 3e-5  # a gain under which a run is not taken to wander


@dataclass(frozen=True)
class Sweeps:
    method: Method
    mp2: MP2
    level: Level
    name: str

    def following(self, doubles: Doubles, tolerance: float, *, is_first: bool) -> Iterator[Doubles]:
        """The amplitudes after each further sweep, until one gains under that share of the MP2 energy, or diverges.

        From MP2 the plain steps may head for a wrong root. The first level then starts again, with damped ones.
        """
        diis, gains = DIIS(DIIS_SPACE), list[float]()
        while not doubles.converged:
            following = self.sweep(doubles, diis, tolerance)
            gains.append(abs(following.gain) if following else np.inf)
            wanders = len(gains) > 3 and gains[-1] > max(gains[0] / 4, SETTLED)
            if is_first and not doubles.shift and (not following or wanders or following.largest > DOUBTFUL):
                doubles, diis = self.damped_start(doubles), DIIS(DIIS_SPACE)
            elif following:
                yield (doubles := following)
            else:
                return

    def damped_start(self, doubles: Doubles) -> Doubles:
        """First order, with the denominators raised."""
        shift, t1 = SHIFTS[0], {spin: 0 * own for spin, own in doubles.t1.items()}
        rows = {key: shift * step for key, step in self.steps(self.level.first_order, shift).items()}
        return replace(doubles, t1=t1, rows=rows, shift=shift, unmixed=DAMPED_STEPS)

    def sweep(self, doubles: Doubles, diis: DIIS, tolerance: float) -> Doubles | None:
        mp2, first, number = self.mp2, self.level.first_order, doubles.sweeps + 1

        def steps_with(shift: float) -> tuple[dict[Spin, np.ndarray], Rows]:
            return {s: mp2.singles_step(s, r1, shift / 2) for s, r1 in found.r1.items()}, self.steps(found.r2, shift)

        with np.errstate(over="ignore", invalid="ignore"):
            found = residuals(self.method, mp2, self.level, doubles, f"{self.name} sweep {number}")
            s1, steps = steps_with(0)
            gain = (
                mp2.molecule.loop * sum(np.vdot(s1[s], found.r1[s]) for s in s1) + self.overlaps(steps, found.r2).sum()
            )
        if not abs(gain) < DIVERGED:
            return None
        if doubles.shift:
            s1, steps = steps_with(doubles.shift)
        mixing = DIIS() if doubles.unmixed else diis  # a new one takes the plain step
        mixed = mixing(_named(doubles.t1, doubles.rows), _named(s1, steps))
        t1, x = {spin: mixed[str(spin)] for spin in s1}, {key: mixed[str(key)] for key in steps}
        return Doubles(
            doubles.fragments,
            t1,
            x,
            self.overlaps(x, found.bare),
            fitting=np.array(found.fitting),
            sweeps=number,
            energy=float(found.energy + gain),
            gain=float(gain),
            mp2_inside=doubles.mp2_inside or float(self.overlaps(first, found.bare).sum()),
            largest=max(float(abs(own).max(initial=0)) for own in (*t1.values(), *self.physical(x))),
            shift=doubles.shift,
            unmixed=max(doubles.unmixed - 1, 0),
            converged=bool(abs(gain) <= max(tolerance * abs(mp2.energy), np.finfo(float).eps)),
        )

    def steps(self, r2: Rows, shift: float) -> Rows:
        energies, dtype = np.diag(self.mp2.molecule.F_oo), self.mp2.molecule.dtype

        def step(row: Row) -> np.ndarray:
            own = (energies[row.own] - row.left.energies - shift).astype(dtype)
            partners = (energies[row.right.partners, None] - row.right.energies).astype(dtype)
            return r2[row.key] / (own[:, None] + partners[:, None])

        return {key: step(row) for key, row in self.level.rows.items()}

    def overlaps(self, x: Rows, y: Rows) -> np.ndarray:
        """Of each ordered pair, summed over spins."""
        loop, overlaps = self.mp2.molecule.loop, np.zeros_like(self.mp2.molecule.F_oo)
        for key, row in self.level.rows.items():
            overlaps[row.own, row.right.partners] = one("row_overlaps", x=row.spin_summed(x[key], loop), y=y[key])
        return loop / 2 * overlaps

    def physical(self, x: Rows) -> Iterator[np.ndarray]:
        """With MP2's."""
        for key, row in self.level.rows.items():
            yield row.physical(self.level.first_order[key] + x[key], len(self.mp2.molecule.spins))


def _named(t1: Mapping[Spin, np.ndarray], rows: Rows) -> dict[str, Any]:
    return {str(key): own for key, own in (*t1.items(), *rows.items())}

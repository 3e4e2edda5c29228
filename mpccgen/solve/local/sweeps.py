"""Sweeps over a level's fragments: the whole molecule's kernel, then each fragment's row, then a step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mpccgen.dsl import Method

from ..diis import DIIS
from ..solution import DAMPED_STEPS, DOUBTFUL, SHIFTS
from .doubles import Doubles
from .fragment import Fragment
from .integrals import FragmentIntegrals
from .kernels import module, one, run, turned
from .level import Level
from .mp2 import MP2

DIIS_SPACE = 6
DIVERGED = 1e6  # Hartree, as a step's gain
SETTLED = 3e-5  # a gain under which a run is not taken to wander


class Row(NamedTuple):
    """What one fragment's turn gives."""

    energy: float
    r1: np.ndarray
    r2: np.ndarray  # but for what its partners share
    shared: np.ndarray
    bare: np.ndarray
    fitting: int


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
        shift, pairs = SHIFTS[0], zip(doubles.fragments, self.level.first_order)
        rows = [-shift * first / (self.gaps(fragment) + shift) for fragment, first in pairs]
        return replace(doubles, t1=0 * doubles.t1, rows=rows, shift=shift, unmixed=DAMPED_STEPS)

    def sweep(self, doubles: Doubles, diis: DIIS, tolerance: float) -> Doubles | None:
        fragments, number = doubles.fragments, doubles.sweeps + 1

        def steps_with(shift: float) -> tuple[np.ndarray, list[np.ndarray]]:
            return self.singles_step(r1, shift / 2), [-x.r2 / (self.gaps(f) + shift) for f, x in zip(fragments, rows)]

        with np.errstate(over="ignore", invalid="ignore"):
            energy, r1, rows = self.residuals(doubles, f"{self.name} sweep {number}")
            s1, steps = steps_with(0)
            gain = 2 * np.vdot(s1, r1) + sum(_overlaps(step, row.r2).sum() for step, row in zip(steps, rows))
        if not abs(gain) < DIVERGED:
            return None
        if doubles.shift:
            s1, steps = steps_with(doubles.shift)
        mixing = DIIS() if doubles.unmixed else diis  # a new one takes the plain step
        t1, *x = mixing(_named(doubles.t1, doubles.rows), _named(s1, steps)).values()

        pair_energies = one("singles_pairs", J_ov=self.mp2.blocks.J_ov, t1=t1)
        for fragment, own, row in zip(fragments, x, rows):
            pair_energies[fragment.own, fragment.partners] += _overlaps(own, row.bare)
        return Doubles(
            fragments,
            t1,
            x,
            pair_energies,
            fitting=np.array([row.fitting for row in rows]),
            sweeps=number,
            energy=float(energy + gain),
            gain=float(gain),
            mp2_inside=float(sum(_overlaps(own, row.bare).sum() for own, row in zip(self.level.first_order, rows))),
            largest=max(float(abs(own).max(initial=0)) for own in (t1, *map(np.add, self.level.first_order, x))),
            shift=doubles.shift,
            unmixed=max(doubles.unmixed - 1, 0),
            converged=bool(abs(gain) <= tolerance * abs(self.mp2.energy)),
        )

    def residuals(self, doubles: Doubles, stage: str) -> tuple[float, np.ndarray, list[Row]]:
        """The Lagrangian beyond MP2, r1, and the rows with their whole residuals."""
        fragments, tasks = doubles.fragments, self.mp2.tasks
        whole = self.molecule(doubles.t1, self.field(doubles, stage))
        energy, r1 = float(whole.pop("energy")), whole.pop("r1")

        totals = [first + x for first, x in zip(self.level.first_order, doubles.rows)]
        rows = list(tasks(stage, lambda f: self.turn(f, doubles, totals, whole), fragments))
        for fragment, row in zip(fragments, rows):
            r1[fragment.own] += fragment.C @ row.r1
            for j, r2 in zip(fragment.partners, row.r2):
                overlap = fragments[j].C.T @ fragment.C
                r2 += overlap.T @ rows[j].shared[fragments[j].place(fragment.own)].T @ overlap
        return energy + sum(row.energy for row in rows), r1, rows

    def molecule(self, t1: np.ndarray, Y: np.ndarray) -> dict[str, np.ndarray]:
        """As a task, since it reads J_vv."""
        method, blocks = self.method, self.mp2.blocks._asdict()
        (whole,) = self.mp2.tasks.in_turn(lambda own, _: run("molecule", method, **blocks, **own), [{"t1": t1, "Y": Y}])
        return whole

    def field(self, doubles: Doubles, stage: str) -> np.ndarray:
        """Y of MP2 and the rows."""
        if not any(row.any() for row in doubles.rows):
            return self.mp2.Y

        def share(fragment: Fragment) -> np.ndarray:
            J_row = fragment.block(self.mp2.blocks.J_ov)
            return one("row_field", J_row=J_row, x=doubles.rows[fragment.own]) @ fragment.C.T

        Y = self.mp2.Y.copy()
        for i, own in enumerate(self.mp2.tasks(f"{stage}, screening", share, doubles.fragments)):
            Y[:, i] += own
        return Y

    def turn(
        self, fragment: Fragment, doubles: Doubles, totals: Sequence[np.ndarray], whole: Mapping[str, np.ndarray]
    ) -> Row:
        i, integrals = fragment.own, self.level.integrals(fragment.own)
        F = self.mp2.blocks.F_oo[np.ix_(fragment.partners, fragment.partners)]
        axes = module("row", self.method).SIGNATURE.arguments
        pieces = {name: _projected(piece, axes[name], fragment, integrals) for name, piece in whole.items()}
        results = run(
            "row",
            self.method,
            **pieces,
            J_ov=integrals.J_ov,
            J_vv=integrals.J_vv,
            bare=integrals.bare[None],
            eps_o=np.diag(F),
            F_off=F - np.diag(np.diag(F)),
            eps_v=fragment.energies,
            singles=doubles.t1[fragment.order(len(doubles.t1))] @ fragment.C,
            x_row=doubles.rows[i][None],
            t_row=totals[i][None],
            t_led=np.concatenate([totals[i][:1] / 2, totals[i][1 : fragment.led]])[None],
            t_pairs=_all_pairs(fragment, doubles.fragments, totals),
        )
        r1, r2, shared = (results[name][0] for name in ("r1", "r2", "shared"))
        return Row(float(results["energy"]), r1, r2, shared, integrals.bare, integrals.N.shape[1])

    def singles_step(self, r1: np.ndarray, shift: float) -> np.ndarray:
        eps_o, U = np.linalg.eigh(self.mp2.blocks.F_oo)
        return U @ (U.T @ r1 / (eps_o[:, None] - self.mp2.eps_v - shift))

    def gaps(self, fragment: Fragment) -> np.ndarray:
        gap = fragment.energies - np.diag(self.mp2.blocks.F_oo)[fragment.partners, None]
        gap = gap.astype(fragment.C.dtype)
        return gap[0][:, None] + gap[:, None]


def _projected(piece: np.ndarray, axes: Sequence[str], fragment: Fragment, integrals: FragmentIntegrals) -> np.ndarray:
    """A whole molecule's piece, over the partners I, the virtuals A and the fitting functions X in `axes`."""
    if piece.ndim == 3:
        partners = fragment.partners
        piece = fragment.block(piece) if axes[2] == "A" else piece.take(partners, 1).take(partners, 2)
        return turned(piece, integrals.N) if axes[0] == "X" else piece
    for axis, name in enumerate(axes):
        if name == "I":
            piece = piece.take(fragment.partners, axis)
        elif name != "Q":
            piece = (piece.swapaxes(axis, -1) @ (fragment.C if name == "A" else integrals.N)).swapaxes(axis, -1)
    return piece


def _all_pairs(fragment: Fragment, fragments: Sequence[Fragment], totals: Sequence[np.ndarray]) -> np.ndarray:
    """The amplitudes of every pair of partners: its own row as it is, and else the mean of a pair's copies."""
    own = totals[fragment.own]
    t = np.zeros((len(own), *own.shape), own.dtype)
    for place, k in enumerate(fragment.partners[1:], 1):
        here, there = fragment.shared_with(fragments[k])
        copies = fragment.taken(totals[k][there], fragments[k])
        copies /= 2
        t[place, here] += copies
        t[here, place] += copies.transpose(0, 2, 1)
    t[0], t[1:, 0] = own, own[1:].transpose(0, 2, 1)
    return t


def _overlaps(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return one("row_overlaps", x=x, y=y).astype(np.float64)


def _named(t1: np.ndarray, rows: Sequence[np.ndarray]) -> dict[str, Any]:
    return {"t1": t1} | {f"row {i}": row for i, row in enumerate(rows)}

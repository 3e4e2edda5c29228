"""The residuals of a level's amplitudes: the whole molecule's kernel, and then each fragment's row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpccgen.dsl import Method
from mpccgen.runtime.threads import cuts
from mpccgen.spin import BySpin, Spin, Spun, block_of, blockwise
from mpccgen.storage.packed import PackedStack

from .doubles import Doubles
from .fragment import Fragment, Row, Rows, Side, mirrored, rows_in
from .kernels import module, one, run, turned
from .level import Level
from .molecule import Molecule
from .mp2 import MP2

SLAB, LEAST_ROWS = 16_000_000, 32  # the elements of J_vv that a task of the whole molecule's kernel reads


class Residuals(NamedTuple):
    energy: float  # the Lagrangian beyond MP2
    r1: dict[Spin, np.ndarray]
    r2: Rows
    bare: Rows
    fitting: list[int]


class Turn(NamedTuple):
    """What one fragment gives."""

    energy: float
    r1: dict[int, np.ndarray]
    r2: Rows  # but for what the partners' rows share
    shared: Rows
    bare: Rows
    fitting: int


def residuals(method: Method, mp2: MP2, level: Level, doubles: Doubles, stage: str) -> Residuals:
    molecule, tasks, rows = mp2.molecule, mp2.tasks, level.rows
    pieces = _whole(method, mp2, doubles.t1, _field(mp2, level, doubles.rows, stage), stage)
    energy, r1 = float(pieces.pop("energy")), pieces.pop("r1")
    totals = {key: first + doubles.rows[key] for key, first in level.first_order.items()}
    turning = _Turning(method, molecule, level, doubles, totals, pieces)
    turns = list(tasks(stage, turning.turn, range(len(level.fragments))))
    del turning, totals, pieces
    singles, r2, shared, bare = (
        {key: x for turn in turns for key, x in getattr(turn, name).items()} for name in ("r1", "r2", "shared", "bare")
    )
    for i, own in singles.items():
        block_of(r1, (molecule.spin_of[i],))[molecule.index_of[i]] += own
    for key, own in zip(rows, tasks(f"{stage}, sharing", lambda key: mirrored(rows[key], rows, shared), list(rows))):
        r2[key] = r2[key] + own
    by_spin = {spin: block_of(r1, (spin,)) for spin in molecule.spins}
    return Residuals(energy + sum(turn.energy for turn in turns), by_spin, r2, bare, [turn.fitting for turn in turns])


def _field(mp2: MP2, level: Level, x: Rows, stage: str) -> dict[Spin, np.ndarray]:
    """Y of MP2 and the rows."""
    molecule, fragments, integrals = mp2.molecule, level.fragments, level.integrals
    if not any(row.any() for row in x.values()):
        return mp2.Y

    def share(n: int) -> list[tuple[int, np.ndarray]]:
        own, fields = integrals[n], dict[int, Any]()
        for row in rows_in(fragments[n]):
            u = row.spin_summed(x[row.key], molecule.loop)
            fields[row.own] = fields.get(row.own, 0) + one("row_field", J_row=own.sides[row.spins[1]].J_ov, u=u)
        return [(i, own.N @ Y @ fragments[n][molecule.spin_of[i]].C.T) for i, Y in fields.items()]

    Y = {spin: own.copy() for spin, own in mp2.Y.items()}
    for fields in mp2.tasks(f"{stage}, screening", share, range(len(fragments))):
        for i, own in fields:
            Y[molecule.spin_of[i]][:, molecule.index_of[i]] += own
    return Y


def _whole(
    method: Method, mp2: MP2, t1: Mapping[Spin, np.ndarray], Y: Mapping[Spin, np.ndarray], stage: str
) -> dict[str, Spun]:
    """The whole molecule's kernel, slab by slab. No term sums twice over the fitting functions, so slabs add up."""
    molecule, Q = mp2.molecule, mp2.molecule.n_aux
    axes, spins = module("row", method).SIGNATURE.arguments, molecule.spins

    def in_slab(item: tuple[slice, Spun]) -> dict[str, Spun]:
        cut, screened = item
        F = {name: molecule.each(lambda s, name=name: getattr(spins[s], name)) for name in ("F_oo", "F_ov", "F_vv")}
        J = {name: molecule.each(lambda s, name=name: getattr(spins[s], name)[cut]) for name in ("J_oo", "J_ov")}
        J["J_vv"] = molecule.each(lambda s: PackedStack.of(spins[s].J_vv.read(cut.start, cut.stop)))
        return run("molecule", method, **F, **J, Y=screened, t1=molecule.each(t1.get))

    v = max(len(blocks.F_vv) for blocks in spins.values())
    slabs = [slice(0, 0), *cuts(Q, -(-Q // max(SLAB // v**2, LEAST_ROWS)))]
    found = mp2.tasks(
        f"{stage}, molecule", in_slab, [(cut, molecule.each(lambda s, cut=cut: Y[s][cut])) for cut in slabs]
    )
    without = next(found)
    stacked = {name for name in without if axes.get(name, "?")[:1] in (("Q",), ("X",))}
    whole = {name: blockwise(lambda x: np.empty((Q, *x.shape[1:]), x.dtype), without[name]) for name in stacked}
    whole |= {name: own for name, own in without.items() if name not in stacked}
    for shares, cut in zip(found, slabs[1:]):
        for name, share in shares.items():
            if name in stacked:
                blockwise(lambda into, x, cut=cut: np.copyto(into[cut], x), whole[name], share)
            else:
                whole[name] = whole[name] + (share - without[name])
    return whole


@dataclass(frozen=True)
class _Turning:
    """All that the fragments' turns read."""

    method: Method
    molecule: Molecule
    level: Level
    doubles: Doubles
    totals: Rows  # the amplitudes with MP2's
    pieces: Mapping[str, Spun]

    def turn(self, n: int) -> Turn:
        molecule, fragment, integrals = self.molecule, self.level.fragments[n], self.level.integrals[n]
        each, axes = molecule.each, module("row", self.method).SIGNATURE.arguments
        F = each(lambda s: molecule.F_oo[np.ix_(fragment[s].partners, fragment[s].partners)])
        t_row = self._stacked(fragment, self.totals)
        results = run(
            "row",
            self.method,
            **{name: self._projected(piece, axes[name], fragment, integrals.N) for name, piece in self.pieces.items()},
            J_ov=each(lambda s: integrals.sides[s].J_ov),
            J_vv=each(lambda s: integrals.sides[s].square),
            bare=self._stacked(fragment, integrals.bare),
            eps_o=blockwise(np.diag, F),
            F_off=blockwise(lambda own: own - np.diag(np.diag(own)), F),
            eps_v=each(lambda s: fragment[s].energies),
            singles=each(lambda s: self.doubles.t1[s][molecule.index_of[fragment[s].partners]] @ fragment[s].C),
            x_row=self._stacked(fragment, self.doubles.rows),
            t_row=t_row,
            t_led=each(lambda s, t: _led(block_of(t_row, (s, t)), fragment[t]), lines=2),
            t_pairs=self._all_pairs(fragment),
        )
        rows = list(rows_in(fragment))
        r1 = {row.own: row.left.C @ block_of(results["r1"], row.spins[:1])[0] for row in rows}
        r2, shared = ({row.key: block_of(results[name], row.spins)[0] for row in rows} for name in ("r2", "shared"))
        return Turn(float(results["energy"]), r1, r2, shared, integrals.bare, integrals.N.shape[1])

    def _stacked(self, fragment: Fragment, x: Rows) -> Spun:
        """As x[i,J,A,B], over the fragment's own orbitals."""

        def block(s: Spin, t: Spin) -> np.ndarray:
            row = Row(0, (s, t), fragment[s], fragment[t])
            return x[int(row.left.partners[0]), t][None] if row.left.owned else np.empty((0, *row.shape), self.dtype)

        return self.molecule.each(block, lines=2)

    @property
    def dtype(self) -> np.dtype:
        return self.molecule.dtype

    def _projected(self, piece: Spun, axes: Sequence[str], fragment: Fragment, N: np.ndarray) -> Spun:
        """A whole molecule's piece, over the partners I, the virtuals A and the fitting functions X in `axes`."""
        index_of = self.molecule.index_of

        def block(x: np.ndarray, side: Side) -> np.ndarray:
            partners = index_of[side.partners]
            if x.ndim == 3:
                x = side.block(x, index_of) if axes[2] == "A" else x.take(partners, 1).take(partners, 2)
                return turned(x, N) if axes[0] == "X" else x
            for axis, name in enumerate(axes):
                if name == "I":
                    x = x.take(partners, axis)
                elif name != "Q":
                    x = (x.swapaxes(axis, -1) @ (side.C if name == "A" else N)).swapaxes(axis, -1)
            return x

        sides = self.molecule.each(fragment.get) if isinstance(piece, BySpin) else fragment[Spin.ALPHA]
        return blockwise(block, piece, sides)

    def _all_pairs(self, fragment: Fragment) -> Spun:
        """The amplitudes of every pair of partners: its own rows as they are, and else the mean of a pair's copies."""
        rows, totals = self.level.rows, self.totals

        def add_copies(t: np.ndarray, s: Spin, other: Spin) -> None:
            left, right = fragment[s], fragment[other]
            for place, k in list(enumerate(left.partners.tolist()))[left.owned :]:
                here, there = right.shared_with(rows[k, other].right)
                t[place, here] += rows[k, other].moved(totals[k, other][there], left, right._replace(C=right.C / 2))

        def block(s: Spin, other: Spin) -> np.ndarray | None:
            if s > other:
                return None  # which the kernel reads as the transpose
            left, right = fragment[s], fragment[other]
            t = np.zeros((len(left.partners), *Row(0, (s, other), left, right).shape), self.dtype)
            add_copies(t, s, other)
            if s is other:
                for k in range(len(t)):
                    t[k, : k + 1] += t[: k + 1, k].transpose(0, 2, 1)
                    t[:k, k] = t[k, :k].transpose(0, 2, 1)
            else:
                add_copies(t.transpose(1, 0, 3, 2), other, s)
            if right.owned:
                t[:, 0] = totals[int(right.partners[0]), s].transpose(0, 2, 1)
            if left.owned:
                t[0] = totals[int(left.partners[0]), other]
            return t

        return self.molecule.each(block, lines=2)


def _led(t_row: np.ndarray, side: Side) -> np.ndarray:
    """A fragment shares the pairs of its own orbitals with itself, so they are halved."""
    return np.concatenate([t_row[:, : side.owned] / 2, t_row[:, side.owned : side.led]], 1)

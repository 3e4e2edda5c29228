"""The slots of the triples: each orbital in its own virtuals, and the factors that belong to two of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mpccgen.dsl import Method
from mpccgen.storage.packed import PackedStack

from .doubles import Doubles
from .integrals import TOGETHER, triangles_in
from .kernels import run, turned
from .laplace import Points
from .mp2 import MP2
from .orbitals import Virtuals
from .tasks import runs
from .triples_cost import Layout

Arrays = dict[str, np.ndarray]
Pairs = Mapping[tuple[int, int], Arrays]


class Slot(NamedTuple):
    """The leading axis s is the orbital as it is, and then mixed with the others at each Laplace point."""

    C: np.ndarray  # [x, v]
    gap: np.ndarray  # [x], from the orbital's mean energy
    t1: np.ndarray  # [x]
    decay: np.ndarray  # [point, x], of the gap
    damping: np.ndarray  # [point, x], the virtuals' share of the decay of a mixed orbital
    near: np.ndarray  # the occupied orbitals l that overlap this one
    mixing: np.ndarray  # [s, l]
    J_hole: np.ndarray  # [s, Q, l]
    J_ov: np.ndarray  # [s, x, Q]
    t2: np.ndarray  # [s, o, v, x]


@dataclass(frozen=True)
class Slots:
    method: Method | None  # None for the shipped correction
    slots: Sequence[Slot]
    J_vv: Sequence[PackedStack]  # [Q, x, x] of each, which only tasks may read
    norms: np.ndarray  # of each pair's doubles
    layout: Layout

    @classmethod
    def of(
        cls,
        method: Method | None,
        mp2: MP2,
        doubles: Doubles,
        spaces: Sequence[Virtuals],
        is_near: np.ndarray,
        points: Points,
        layout: Layout,
    ) -> "Slots":
        blocks, dtype, o = mp2.blocks, mp2.blocks.J_ov.dtype, len(spaces)
        columns, t1 = [C.astype(dtype) for _, C in spaces], doubles.t1
        mixings = np.array([np.eye(o), *points.mixings(blocks.F_oo)], dtype)
        t2, norms = _amplitudes(mp2, doubles, columns, mixings)

        def but_t2(i: int) -> Arrays:
            energies, C, close, mixing = spaces[i].energies, columns[i], np.flatnonzero(is_near[i]), mixings[:, i]
            J_hole = turned(blocks.J_oo.take(close, 2), middle=mixing.T)
            J_ov = turned(turned(blocks.J_ov, middle=mixing.T), last=C)
            gap = energies - mp2.mean_energy[i]
            arrays = {"C": C.T, "gap": gap, "t1": t1[i] @ C, "mixing": mixing[:, close]}
            arrays |= {"decay": points.decay(gap), "damping": points.decay(energies - points.level)}
            arrays |= {"J_hole": J_hole.transpose(1, 0, 2), "J_ov": J_ov.transpose(1, 2, 0)}
            return {name: np.ascontiguousarray(array, dtype) for name, array in arrays.items()} | {"near": close}

        def stacks(group: Sequence[np.ndarray]) -> list[PackedStack]:
            made = [PackedStack(len(blocks.J_ov), C.shape[1], dtype, layout.spill) for C in group]
            for stack, triangles in zip(made, triangles_in(blocks.J_vv, group)):
                stack.write(0, 0, triangles[:, 0])
            return made

        slots = [Slot(**own, t2=row) for own, row in zip(mp2.tasks("triples' slots", but_t2, range(o)), t2)]
        groups = {run: [columns[i] for i in run] for run in runs(o, TOGETHER)}
        return cls(method, slots, mp2.tasks.kept("triples' integrals", stacks, groups, layout.recent), norms, layout)

    def held_norms(self) -> np.ndarray:
        """Of each pair's doubles within its two orbitals' virtuals."""
        return np.array([[np.square(j.C @ t).sum() for j, t in zip(self.slots, i.t2[0])] for i in self.slots])

    def pair_bytes(self, *, coupled: bool) -> np.ndarray:
        counts, near = np.transpose([(len(slot.gap), len(slot.near)) for slot in self.slots])
        points = len(self.slots[0].mixing) if coupled else 1
        one_way = np.outer(counts, (counts + 2) * (counts + near))
        return self.slots[0].C.itemsize * points * (one_way + one_way.T)

    def pair(self, i: int, j: int, *, coupled: bool) -> Arrays:
        """By the kernels' names, with {0} and {1} for the places of i and j in a triple."""
        first, second = self.slots[i], self.slots[j]
        arrays = {"S_{0}{1}": first.C @ second.C.T, "g_{0}{1}": first.J_ov[0] @ second.J_ov[0].T}
        for places, own, other, axes in (("{0}{1}", i, j, (0, 1, 2)), ("{1}{0}", j, i, (1, 0, 2))):
            for prefix, (wide, narrow) in zip(("", "mixed_"), self._factors(own, other, coupled=coupled)):
                arrays[f"{prefix}wide_{places}"] = np.ascontiguousarray(wide.transpose(axes))
                arrays[f"{prefix}narrow_{places}"] = narrow
        return arrays

    def energies(self, triple: Sequence[int], pairs: Pairs, *, coupled: bool) -> list[float]:
        """Of a triple in all its orders: with mean energies, and if `coupled` what the rest of F_oo adds."""
        arguments: Arrays = {}
        for place, slot in enumerate((self.slots[i] for i in triple), 1):
            arguments |= {f"gap_{place}": slot.gap, f"t1_{place}": slot.t1, f"decay_{place}": slot.decay}
        for (m, i), (n, j) in combinations(enumerate(triple, 1), 2):
            arguments |= {name.format(m, n): array for name, array in pairs[i, j].items()}
        results = run("triple_coupling" if coupled else "triple_energy", self.method, **arguments)
        orders = 6 if len(set(triple)) == 3 else 3
        return [orders * float(by_virtual.sum(dtype=np.float64)) for by_virtual in results.values()]

    def _factors(self, first: int, second: int, *, coupled: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """The wide and the narrow factor, with the particle and the hole term side by side on their last axis."""
        i, j, J_vv, s = self.slots[first], self.slots[second], self.J_vv[second], slice(None if coupled else 1)
        own = {"C": j.C, "mixing": j.mixing[s], "J_hole": j.J_hole[s], "triangles": J_vv.read(0, len(J_vv))}
        found = run("slot_pair", self.method, J_i=i.J_ov[s], t_i=i.t2[s].take(j.near, 1), **own)
        particle = J_vv.unpack(found["wide_particle"].reshape(-1, found["wide_particle"].shape[2]))
        wide = np.concatenate([particle.reshape(*found["narrow_particle"].shape, -1), found["wide_hole"]], 3)
        narrow = np.concatenate([found["narrow_particle"], found["narrow_hole"]], 2)
        if not coupled:
            return [(wide[0], narrow[0])]
        mixed_wide = np.concatenate(wide[1:] * (i.damping[:, :, None] * j.damping[:, None])[..., None], 2)
        return [(wide[0].copy(), narrow[0]), (mixed_wide, np.concatenate(narrow[1:] * i.damping[..., None], 1))]


def _amplitudes(
    mp2: MP2, doubles: Doubles, columns: Sequence[np.ndarray], mixings: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """For each orbital its row of all the doubles, with the first virtual among its own; and the pairs' norms."""
    (o, v), dtype = doubles.t1.shape, mixings.dtype
    rows = [np.empty((len(mixings), o, v, C.shape[1]), dtype) for C in columns]

    def strips(cut: slice, t: np.ndarray) -> tuple[list[list[np.ndarray]], np.ndarray]:
        doubles.add_to(t, cut)
        mixed = (turned(t.reshape(o, -1, v), mixing).reshape(t.shape) if s else t for s, mixing in enumerate(mixings))
        flat = t.reshape(o, o, -1)
        return [[turned(own, last=C) for own, C in zip(each, columns)] for each in mixed], np.vecdot(flat, flat)

    norms = np.zeros((o, o))
    for (found, share), cut in zip(mp2.each_strip("triples' amplitudes", strips), mp2.strips):
        norms += share
        for row, *own in zip(rows, *found):
            row[:, :, cut] = own
    return rows, norms

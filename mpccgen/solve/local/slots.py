"""The slots of the triples: each orbital in its own virtuals, and the factors that belong to two of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mpccgen.dsl import Method
from mpccgen.spin import Spin

from .integrals import SlotIntegrals
from .kernels import one, run, turned
from .laplace import Points
from .molecule import Molecule
from .orbitals import Virtuals
from .pairs import Pairs

Arrays = dict[str, np.ndarray]


class Slot(NamedTuple):
    """The leading axis s is the orbital as it is, and then mixed with the others at each Laplace point."""

    C: np.ndarray  # [x, v]
    gap: np.ndarray  # [x], from the orbital's mean energy
    t1: np.ndarray  # [x]
    F: np.ndarray  # [x], its row of F_ov
    decay: np.ndarray  # [point, x], of the gap
    damping: np.ndarray  # [point, x], the virtuals' share of the decay of a mixed orbital
    mixing: np.ndarray  # [s, l], over the occupied orbitals l that overlap this one
    J_hole: np.ndarray  # [s, Q, l]
    J_ov: np.ndarray  # [s, x, Q]
    t2: np.ndarray  # [s, x, a row of the pairs]
    near: dict[int, np.ndarray]  # for each l, the overlaps [l's own virtuals, x]


class Ingredients(NamedTuple):
    """What the slots are made of, in any virtuals."""

    molecule: Molecule
    t1: Mapping[Spin, np.ndarray]
    pairs: Pairs
    mean_energies: np.ndarray
    is_near: np.ndarray

    def slot(self, i: int, virtuals: Virtuals, points: Points) -> Slot:
        molecule, pairs, (energies, C) = self.molecule, self.pairs, virtuals
        blocks, index, near = molecule.blocks(i), molecule.index_of[i], np.flatnonzero(self.is_near[i]).tolist()
        mixing = np.array([own[index] for own in (np.eye(len(blocks.F_oo)), *points.mixings(blocks.F_oo))], C.dtype)
        close, overlaps = molecule.index_of[near], {l: pairs.spaces[l].T @ C for l in near}
        t2 = np.zeros((len(mixing), len(energies), pairs.cuts[-1].stop), C.dtype)
        for l, weights in zip(near, mixing.T[close]):
            if weights.any():
                t2 += weights[:, None, None] * (overlaps[l].T @ pairs.row(l))
        gap = energies - self.mean_energies[i]
        arrays = {"C": C.T, "gap": gap, "t1": self.t1[molecule.spin_of[i]][index] @ C, "F": blocks.F_ov[index] @ C}
        arrays |= {"decay": points.decay(gap), "damping": points.decay(energies - points.level)}
        arrays |= {"mixing": mixing[:, close], "t2": t2}
        arrays["J_hole"] = turned(blocks.J_oo.take(close, 2), middle=mixing.T).transpose(1, 0, 2)
        arrays["J_ov"] = turned(turned(blocks.J_ov, middle=mixing.T), last=C).transpose(1, 2, 0)
        return Slot(**{name: np.ascontiguousarray(array, C.dtype) for name, array in arrays.items()}, near=overlaps)


@dataclass(frozen=True)
class Slots:
    method: Method | None  # None for the shipped correction
    spins: Sequence[Spin] | None  # of an open shell's orbitals
    slots: Sequence[Slot]
    integrals: Sequence[SlotIntegrals]
    cuts: Sequence[slice]  # of a row of the pairs

    def held_norms(self, i: int) -> list[float]:
        """Of an orbital's pairs' doubles, within their two orbitals' virtuals."""
        t2 = self.slots[i].t2[0]
        return [np.square(t2[:, self.cuts[j]] @ other.near[j]).sum() for j, other in enumerate(self.slots)]

    def pair_bytes(self, *, coupled: bool) -> np.ndarray:
        counts, near = np.transpose([(len(slot.gap), len(slot.near)) for slot in self.slots])
        points = len(self.slots[0].mixing) if coupled else 1
        one_way = np.outer(counts, (counts + 2) * (counts + near))
        return self.slots[0].C.itemsize * points * (one_way + one_way.T - np.diag(np.diag(one_way)))

    def pair(self, i: int, j: int, *, coupled: bool) -> Arrays:
        """By the kernels' names, with {0} and {1} for the two orbitals' places in a triple."""
        i, j = self._ordered((i, j))
        first, second = self.slots[i], self.slots[j]
        ways = [self._blocks(*way, coupled=coupled) for way in dict.fromkeys([(i, j), (j, i)])]
        arrays = {
            "g_{0}{1}": one("pair_integrals", J_1=first.J_ov[0], J_2=second.J_ov[0]),
            "t_{0}{1}": ways[0]["doubles"][0],
        }
        if not self.spins or self.spins[i] is self.spins[j]:
            arrays["S_{0}{1}"] = first.C @ second.C.T
        wide = [[own["wide_particle"], own["wide_hole"]] for own in ways]
        wide[1:] = [[own.transpose(0, 2, 1, 3) for own in back] for back in wide[1:]]
        narrow = [np.concatenate([own["narrow_particle"], own["narrow_hole"]], 2) for own in (ways[0], ways[-1])]
        arrays |= {"wide_{0}{1}": np.concatenate([own[0] for way in wide for own in way], 2)}
        arrays |= {"narrow_{0}{1}": narrow[0][0], "narrow_{1}{0}": narrow[1][0]}
        if coupled:
            mixed = np.concatenate([own[s] for way in wide for s in range(1, len(first.mixing)) for own in way], 2)
            damping = first.damping.T[:, None] * second.damping.T
            widths = np.repeat([own.shape[2] for own in narrow[: len(ways)]], len(first.damping))
            mixed *= np.repeat(np.tile(damping, len(ways)), widths, 2)
            arrays["mixed_wide_{0}{1}"] = mixed
            arrays["mixed_narrow_{0}{1}"] = np.hstack(narrow[0][1:] * first.damping[..., None])
            arrays["mixed_narrow_{1}{0}"] = np.hstack(narrow[1][1:] * second.damping[..., None])
        return arrays

    def energies(self, triple: Sequence[int], pairs: Mapping[tuple[int, int], Arrays], *, coupled: bool) -> list[float]:
        """Of a triple in all its orders: with mean energies, and if `coupled` what the rest of F_oo adds."""
        arguments, triple = Arrays(), self._ordered(triple)
        for place, slot in enumerate((self.slots[i] for i in triple), 1):
            arguments |= {f"{name}_{place}": getattr(slot, name) for name in ("gap", "t1", "F", "decay")}
        for (m, i), (n, j) in combinations(enumerate(triple, 1), 2):
            arguments |= {name.format(m, n): array for name, array in pairs[max(i, j), min(i, j)].items()}
        for name in ("narrow", "mixed_narrow")[: 1 + coupled]:
            for third, m, n in ((1, 2, 3), (2, 1, 3), (3, 1, 2)):
                others = (n,) if triple[m - 1] == triple[n - 1] else (n, m)
                arguments[f"{name}_{third}"] = np.hstack([arguments[f"{name}_{third}{x}"] for x in others])
        name = "_".join(filter(None, ("triple", "coupling" if coupled else "energy", self._kind(*triple))))
        orders = 6 if len(set(triple)) == 3 else 3
        return [orders * float(own.sum(dtype=np.float64)) for own in run(name, self.method, **arguments).values()]

    def _ordered(self, orbitals: Sequence[int]) -> list[int]:
        """By spin, and then with the fewest virtuals first, since the exchange terms pass through the first slot."""
        return sorted(orbitals, key=lambda i: (self.spins[i] if self.spins else 0, len(self.slots[i].gap), i))

    def _kind(self, i: int, j: int, k: int) -> str:
        if self.spins:
            return "".join("a" if self.spins[own] is self.spins[i] else "b" for own in (i, j, k))
        return "iij" if i == j else "ijj" if j == k else ""

    def _blocks(self, first: int, second: int, *, coupled: bool) -> Arrays:
        """The particle and the hole term's factors, whose summed indices belong to the second orbital."""
        i, j, (N, J_vv), s = (
            self.slots[first],
            self.slots[second],
            self.integrals[second],
            slice(None if coupled else 1),
        )
        t = np.stack([i.t2[s, :, self.cuts[l]] @ overlap for l, overlap in j.near.items()], 1)
        own = {"mixing": j.mixing[s], "J_hole": j.J_hole[s], "N": N, "triangles": J_vv.read(0, len(J_vv))}
        found = run("slot_pair", self.method, J_i=i.J_ov[s], t=t, **own)
        particle = J_vv.unpack(found["wide_particle"].reshape(-1, found["wide_particle"].shape[2]))
        return found | {"wide_particle": particle.reshape(*found["doubles"].shape, -1)}

"""The unknowns: t1 of the whole molecule, and each fragment's row of amplitudes beyond MP2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .fragment import Fragment
from .kernels import turned


@dataclass(frozen=True)
class Doubles:
    """Amplitudes, and what the sweep that made them found. A pair has a copy in each of its orbitals' rows."""

    fragments: Sequence[Fragment]
    t1: np.ndarray
    rows: Sequence[np.ndarray]
    pair_energies: np.ndarray  # of t1 and the rows
    fitting: np.ndarray  # each fragment's number of fitting functions
    sweeps: int = 0
    energy: float = 0.0  # beyond MP2: the Lagrangian, and the gain
    gain: float = 0.0  # of the last step
    mp2_inside: float = 0.0  # the MP2 energy that the fragments hold
    largest: float = 0.0  # amplitude, with MP2's
    shift: float = 0.0  # of the steps' denominators, once the plain ones have failed
    unmixed: int = 0  # the steps that are still to be taken without DIIS
    converged: bool = False

    @classmethod
    def zero(cls, fragments: Sequence[Fragment]) -> "Doubles":
        o, (v, _) = len(fragments), fragments[0].C.shape
        rows = [np.zeros(fragment.shape, fragment.C.dtype) for fragment in fragments]
        return cls(fragments, np.zeros((o, v)), rows, np.zeros((o, o)), np.zeros(o, int))

    def widened(self, fragments: Sequence[Fragment]) -> "Doubles":
        """A start in fragments around these: the mean of each pair's copies."""
        start = Doubles.zero(fragments)
        for old, row, new in zip(self.fragments, self.rows, fragments):
            start.rows[new.own][[new.place(j) for j in old.partners]] += new.taken(row, old) / 2
            for j, pair in zip(old.partners, row):
                overlap = old.C.T @ fragments[j].C
                start.rows[j][fragments[j].place(old.own)] += overlap.T @ pair.T @ overlap / 2
        return replace(start, t1=self.t1, shift=self.shift)

    def add_to(self, t: np.ndarray, cut: slice) -> None:
        """Add the mean of each pair's copies to a strip of t2[i,j,a,c], which has the axes i, j, c, a."""
        for fragment, row in zip(self.fragments, self.rows):
            i, partners, C = fragment.own, fragment.partners, fragment.C
            half = C[cut].T / 2
            t[i, partners] += turned(turned(row, last=half).transpose(0, 2, 1), last=C.T)
            t[partners, i] += turned(turned(row, middle=half), last=C.T)

    def as_state(self, name: str) -> dict[str, Any]:
        """Arrays and plain numbers, under keys that begin with the name."""
        state = {key: value for key, value in vars(self).items() if key not in ("fragments", "rows")}
        for fragment, row in zip(self.fragments, self.rows):
            state |= {f"{key}_{fragment.own}": value for key, value in (fragment._asdict() | {"row": row}).items()}
        return {f"{name}_{key}": value for key, value in state.items()}

    @classmethod
    def of_state(cls, state: Mapping[str, Any], name: str, dtype: np.dtype) -> "Doubles | None":
        if f"{name}_t1" not in state:
            return None
        fragments, rows = [], []
        for i in range(len(state[f"{name}_t1"])):
            partners, led, energies, C, row = (state[f"{name}_{key}_{i}"] for key in (*Fragment._fields, "row"))
            fragments.append(Fragment(partners, led, energies, C.astype(dtype, copy=False)))
            rows.append(row.astype(dtype, copy=False))
        others = {key: state[f"{name}_{key}"] for key in cls.__annotations__ if key not in ("fragments", "rows")}
        return cls(fragments=fragments, rows=rows, **others)

"""The unknowns: t1 of the whole molecule, and each orbital's rows of amplitudes beyond MP2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpccgen.spin import Spin

from .fragment import Fragment, Row, Rows, Side, mirrored, rows_of
from .molecule import Molecule
from .pairs import Pairs
from .tasks import Tasks

APART = ("fragments", "t1", "rows")  # the fields that a state holds piece by piece


@dataclass(frozen=True)
class Doubles:
    """Amplitudes, and what the sweep that made them found. A pair has a copy in each of its orbitals' rows."""

    fragments: Sequence[Fragment]
    t1: Mapping[Spin, np.ndarray]
    rows: Rows
    pair_energies: np.ndarray  # of the rows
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
    def zero(cls, molecule: Molecule, fragments: Sequence[Fragment]) -> "Doubles":
        t1 = {spin: np.zeros(blocks.F_ov.shape) for spin, blocks in molecule.spins.items()}
        rows = {key: np.zeros(row.shape, molecule.dtype) for key, row in rows_of(fragments).items()}
        return cls(fragments, t1, rows, np.zeros_like(molecule.F_oo), np.zeros(len(fragments), int))

    @property
    def singles(self) -> np.ndarray:
        """The norm of each orbital's."""
        return np.concatenate([np.linalg.norm(own, axis=1) for own in self.t1.values()])

    def widened(self, fragments: Sequence[Fragment], tasks: Tasks) -> "Doubles":
        """A start in fragments around these: the mean of each pair's copies."""
        narrow, wide, x = rows_of(self.fragments), rows_of(fragments), self.rows

        def mean(row: Row) -> np.ndarray:
            both, old = mirrored(row, narrow, x), narrow[row.key]
            here, there = row.right.shared_with(old.right)
            both[here] += old.moved(x[row.key][there], row.left, row.right)
            return both / 2

        rows = dict(zip(wide, tasks("outer start", mean, list(wide.values()))))
        return Doubles(fragments, self.t1, rows, self.pair_energies, self.fitting, shift=self.shift)

    def added_to(self, pairs: Pairs, molecule: Molecule, tasks: Tasks) -> Pairs:
        """With the mean of each pair's copies."""
        rows, x, spaces, spin_of = rows_of(self.fragments), self.rows, pairs.spaces, molecule.spin_of

        def copy(i: int, j: int) -> np.ndarray:
            row = rows[i, spin_of[j]]
            return (spaces[i].T @ row.left.C) @ x[row.key][row.right.places(j)] @ (row.right.C.T @ spaces[j])

        def lower(i: int) -> np.ndarray:
            blocks = pairs.lower[i].copy()
            for j in (j for spin in molecule.spins for j in rows[i, spin].right.partners.tolist() if j <= i):
                blocks[:, pairs.cuts[j]] += (copy(i, j) + copy(j, i).T) / 2
            return blocks

        return replace(pairs, lower=list(tasks("triples' amplitudes", lower, range(len(spaces)))))

    def as_state(self, name: str) -> dict[str, Any]:
        """Arrays and plain numbers, under keys that begin with the name."""
        state = {key: value for key, value in vars(self).items() if key not in APART}
        state |= {f"t1_{spin}": own for spin, own in self.t1.items()}
        state |= {f"row_{i}{spin}": own for (i, spin), own in self.rows.items()}
        for n, fragment in enumerate(self.fragments):
            state |= {f"{key}_{n}{s}": value for s, side in fragment.items() for key, value in side._asdict().items()}
        return {f"{name}_{key}": value for key, value in state.items()}

    @classmethod
    def of_state(cls, state: Mapping[str, Any], name: str, molecule: Molecule) -> "Doubles | None":
        if f"{name}_t1_{Spin.ALPHA}" not in state:
            return None

        def side(n: int, spin: Spin) -> Side:
            stored = Side(*(state[f"{name}_{key}_{n}{spin}"] for key in Side._fields))
            return stored._replace(C=stored.C.astype(molecule.dtype, copy=False))

        fragments = [{spin: side(n, spin) for spin in molecule.spins} for n in range(len(state[f"{name}_fitting"]))]
        t1 = {spin: state[f"{name}_t1_{spin}"] for spin in molecule.spins}
        rows = {(i, s): state[f"{name}_row_{i}{s}"].astype(molecule.dtype, copy=False) for i, s in rows_of(fragments)}
        return cls(fragments, t1, rows, **{key: state[f"{name}_{key}"] for key in cls.__annotations__.keys() - APART})

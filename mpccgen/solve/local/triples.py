"""(T): every triple in rough virtuals, and the strong ones again in the finer virtuals of their tier."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields
from functools import partial
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mpccgen.runtime import memory

from ..choice import owner_of_triples
from .accuracy import TripleCuts
from .batches import Batch, Pair, batches
from .doubles import Doubles
from .integrals import SlotIntegrals
from .kernels import one
from .laplace import Points
from .molecule import Molecule
from .mp2 import MP2
from .orbitals import Virtuals
from .plan import Plan
from .slots import Arrays, Ingredients, Slots
from .tasks import Tasks
from .triples_cost import Layout

Spaces = dict[int, tuple[Sequence[Virtuals], Sequence[SlotIntegrals]]]  # by tier, which is dropped once it is used

ROUGH, REFINED = 0, 1
STAGES = {1: "strong triples", 2: "strongest triples"}  # of the finer tiers
TOUCHING = 3e-3  # Hartree: the exchange integral over which two orbitals touch; a guess
LARGEST_SCALE = 3  # by which a triple's energy makes up for its cut virtuals; a guess


@dataclass(frozen=True)
class Triples:
    """A row for each triple i >= j >= k that is kept. An energy that is still to come is NaN."""

    orbitals: np.ndarray
    tiers: np.ndarray
    rough: np.ndarray
    coupling: np.ndarray  # what F_oo adds to the mean energies; only the strong ones have it
    refined: np.ndarray  # only they have that too
    scales: np.ndarray  # [rough and refined, triple]: its strength, over that of the doubles that its virtuals hold
    virtuals: np.ndarray  # [tier, orbital]: how many
    count: int  # with those that are dropped

    @classmethod
    def to_come(cls, mp2: MP2, cuts: TripleCuts) -> "Triples":
        """An orbital holds two electrons in a closed shell, and one in an open one."""
        o, norms, electrons = len(mp2.molecule), mp2.pairs.norms, mp2.molecule.loop
        every = np.fromiter(chain.from_iterable(combinations_with_replacement(range(o), 3)), np.int32)
        every = every.reshape(-1, 3)[:, ::-1]
        every = every[(every[:, 1:] == every[:, :-1]).sum(1) < electrons]
        can_be_excited = (np.diag(norms)[every] > 0).all(1)
        kept = every[can_be_excited & (strengths(norms, every) >= cuts.strengths[ROUGH])]
        tiers = np.digitize(strengths(norms, kept), cuts.strengths[1:])
        virtuals = np.zeros((len(cuts.virtuals), o), int)
        rough, coupling, refined = np.full(len(kept), np.nan), *np.where(tiers, np.nan, np.zeros((2, 1)))
        return cls(kept, tiers, rough, coupling, refined, np.ones((2, len(kept))), virtuals, len(every))

    @property
    def is_strong(self) -> np.ndarray:
        return self.tiers > ROUGH

    @property
    def is_done(self) -> bool:
        return not np.isnan(self.energies).any()

    @property
    def energies(self) -> np.ndarray:
        rough, refined = self.scales * (self.rough, self.refined)
        return np.where(self.is_strong, refined + self.coupling, rough)

    @property
    def energy(self) -> float:
        return float(self.energies.sum())

    def figures(self) -> dict[str, Any]:
        """As a document holds them."""
        strong, kept = int(self.is_strong.sum()), len(self.orbitals)
        counts = {"strong": strong, "weak": kept - strong, "dropped": int(self.count) - kept}
        named = zip(("weak_virtuals", "virtuals"), self.virtuals[[ROUGH, -1]])
        return counts | {name: {"mean": float(own.mean()), "largest": int(own.max())} for name, own in named}

    def as_state(self) -> dict[str, np.ndarray]:
        return {f"triples_{name}": np.array(value) for name, value in vars(self).items()}

    @classmethod
    def of_state(cls, state: Mapping[str, Any]) -> "Triples | None":
        if "triples_count" not in state:
            return None
        return cls(*(copy(state[f"triples_{field.name}"]) for field in fields(cls)))


def strengths(norms: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """The connected triples join two pairs that share an orbital, so this goes as their squared norm."""
    (i, j, k), n = triples.T, norms.astype(np.float64)
    return n[i, j] * n[i, k] + n[i, j] * n[j, k] + n[i, k] * n[j, k]


def fill(triples: Triples, mp2: MP2, doubles: Doubles, spaces: Spaces, plan: Plan) -> Iterator[None]:
    """Computes the energies that are still to come, and yields after each stretch of them."""
    molecule, tasks = mp2.molecule, mp2.tasks
    exchange, pairs = exchange_integrals(molecule), doubles.added_to(mp2.pairs, molecule, tasks)
    is_near = overlapping(molecule, exchange, plan.accuracy.triples)
    given = Ingredients(molecule, doubles.t1, pairs, mp2.mean_energies(), is_near)
    spins = molecule.spin_of if len(molecule.spins) > 1 else None

    def slots_in(tier: int) -> tuple[Slots, np.ndarray]:
        """With every triple's scale."""
        points, (virtuals, integrals) = Points.of(plan.slot_sizes[tier].points, mp2), spaces.pop(tier)
        made = tasks("triples' slots", lambda i: given.slot(i, virtuals[i], points), range(len(molecule)))
        slots = Slots(owner_of_triples(plan.method), spins, list(made), integrals, pairs.cuts)
        held = np.array(list(tasks("triples' norms", slots.held_norms, range(len(molecule)))))
        return slots, _scales(pairs.norms, held, exchange, triples.orbitals)

    def rough() -> Iterator[None]:
        slots, triples.scales[ROUGH] = slots_in(ROUGH)
        compute = partial(_stretches, tasks, slots, plan.layout(ROUGH), triples.orbitals)
        yield from compute("triples' coupling", np.isnan(triples.coupling), triples.rough, triples.coupling)
        yield from compute("weak triples", np.isnan(triples.rough), triples.rough)

    def refined(tier: int, wanted: np.ndarray) -> Iterator[None]:
        slots, scales = slots_in(tier)
        triples.scales[REFINED, wanted] = scales[wanted]
        yield from _stretches(tasks, slots, plan.layout(tier), triples.orbitals, STAGES[tier], wanted, triples.refined)

    triples.virtuals[:] = [[len(own.energies) for own in virtuals] for virtuals, _ in spaces.values()]
    is_whole = all(len(C) == len(energies) for energies, C in spaces[ROUGH][0])
    if np.isnan(triples.rough).any():
        yield from rough()
    if is_whole:
        triples.refined[:], triples.scales[REFINED] = triples.is_strong * triples.rough, triples.scales[ROUGH]
        yield
    for tier in STAGES:
        memory.return_freed()
        if (wanted := np.isnan(triples.refined) & (triples.tiers == tier)).any():
            yield from refined(tier, wanted)
        spaces.pop(tier, None)


def exchange_integrals(molecule: Molecule) -> np.ndarray:
    """(ij|ij). For unlike spins it is that of j with the orbitals of its own spin that make up i."""
    alike = block_diag(*(one("pair_exchange", J_oo=own.J_oo) for own in molecule.spins.values()))
    every = molecule.overlap**2 @ alike
    return np.maximum(every, every.T)


def overlapping(molecule: Molecule, exchange: np.ndarray, cuts: TripleCuts) -> np.ndarray:
    """Whether each two orbitals do, and have one spin."""
    is_close = (exchange >= cuts.near) | np.eye(len(molecule), dtype=bool)
    return is_close & np.equal.outer(molecule.spin_of, molecule.spin_of)


def _stretches(
    tasks: Tasks,
    slots: Slots,
    layout: Layout,
    triples: np.ndarray,
    stage: str,
    wanted: np.ndarray,
    *columns: np.ndarray,
) -> Iterator[None]:
    """Fills the columns where wanted. Each triple is one task, so no result depends on the batches."""
    coupled, held = len(columns) == 2, dict[Pair, Arrays]()
    rows, orbitals = np.flatnonzero(wanted), triples[wanted]

    def energies(batch: Batch, threads: Tasks) -> list[list[float]]:
        for pair in held.keys() - batch.held:
            del held[pair]
        new = [pair for pair in batch.needed if pair not in held]
        held.update(zip(new, threads(stage, lambda pair: slots.pair(*pair, coupled=coupled), new)))
        own = orbitals[batch.rows].tolist()
        return list(threads(stage, lambda triple: slots.energies(triple, held, coupled=coupled), own))

    every, done, saved = batches(orbitals, slots.pair_bytes(coupled=coupled), layout.held), 0, 0
    for batch, found in zip(every, tasks.in_turn(energies, every)):
        for column, values in zip(columns, np.transpose(found)):
            column[rows[batch.rows]] = values
        tasks.progress(stage, done := done + len(found), len(rows))
        if done - saved >= layout.stretch or done == len(rows):
            saved = done
            yield


def _scales(norms: np.ndarray, held: np.ndarray, exchange: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """A triple loses the same share of its energy to the cut virtuals as of its strength, if its orbitals are apart.

    Between touching orbitals the cut also takes exchange terms, of the other sign, which make up for that.
    """
    lost = (norms - held) / (1 + exchange / TOUCHING)
    whole, kept = strengths(norms, triples), strengths(norms - lost, triples)
    return np.divide(whole, kept, out=np.ones_like(whole), where=kept > 0).clip(1, LARGEST_SCALE)

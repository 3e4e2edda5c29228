"""(T): every triple in rough virtuals, and the strong ones again in fine virtuals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np

from mpccgen.runtime import memory

from ..choice import owner_of_triples
from .accuracy import TripleCuts
from .batches import Batch, Pair, batches
from .doubles import Doubles
from .laplace import Points
from .mp2 import MP2
from .plan import Plan
from .slots import Arrays, Slots
from .spreads import spaces_of
from .tasks import Tasks

ROUGH, FINE = 0, 1
TOUCHING = 3e-3  # Hartree: the exchange integral over which two orbitals touch; a guess
LARGEST_SCALE = 3  # by which a triple's energy makes up for its cut virtuals; a guess


@dataclass(frozen=True)
class Triples:
    """A row for each triple i >= j >= k that is kept. An energy that is still to come is NaN."""

    orbitals: np.ndarray
    is_strong: np.ndarray
    rough: np.ndarray
    coupling: np.ndarray  # what F_oo adds to the mean energies; only the strong ones have it
    fine: np.ndarray  # only they have that too
    scales: np.ndarray  # [rough and fine, triple]: its strength, over that of the doubles that its virtuals hold
    virtuals: np.ndarray  # [rough and fine, orbital]: how many

    @classmethod
    def to_come(cls, norms: np.ndarray, cuts: TripleCuts) -> "Triples":
        o = len(norms)
        every = np.fromiter(chain.from_iterable(combinations_with_replacement(range(o), 3)), np.int32)
        every = every.reshape(-1, 3)[:, ::-1]
        kept = every[(every[:, 0] > every[:, 2]) & (strengths(norms, every) >= cuts.kept)]
        is_strong = strengths(norms, kept) >= cuts.strong
        rough, coupling, fine = np.full(len(kept), np.nan), *np.where(is_strong, np.nan, np.zeros((2, 1)))
        return cls(kept, is_strong, rough, coupling, fine, np.ones((2, len(kept))), np.zeros((2, o), int))

    @property
    def energies(self) -> np.ndarray:
        return np.where(self.is_strong, self.scales[FINE] * self.fine + self.coupling, self.scales[ROUGH] * self.rough)

    @property
    def energy(self) -> float:
        return float(self.energies.sum())

    def figures(self) -> dict[str, Any]:
        """As a document holds them."""
        o, strong = self.virtuals.shape[1], int(self.is_strong.sum())
        counts = {"strong": strong, "weak": len(self.orbitals) - strong}
        counts["dropped"] = o * (o + 1) * (o + 2) // 6 - o - len(self.orbitals)
        named = zip(("weak_virtuals", "virtuals"), self.virtuals)
        return counts | {name: {"mean": float(own.mean()), "largest": int(own.max())} for name, own in named}

    def as_state(self) -> dict[str, np.ndarray]:
        return {f"triples_{name}": value.copy() for name, value in vars(self).items()}

    @classmethod
    def of_state(cls, state: Mapping[str, Any]) -> "Triples | None":
        names = [f"triples_{field.name}" for field in fields(cls)]
        return cls(*(np.array(state[name]) for name in names)) if names[0] in state else None


def strengths(norms: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """The connected triples join two pairs that share an orbital, so this goes as their squared norm."""
    (i, j, k), n = triples.T, norms.astype(np.float64)
    return n[i, j] * n[i, k] + n[i, j] * n[j, k] + n[i, k] * n[j, k]


def fill(triples: Triples, mp2: MP2, doubles: Doubles, plan: Plan) -> Iterator[None]:
    """Computes the energies that are still to come, and yields after each stretch of them."""
    if not np.isnan(triples.energies).any():
        return
    blocks, cuts, is_strong = mp2.blocks, plan.accuracy.triples, triples.is_strong
    spaces = spaces_of(mp2, cuts.of_orbitals(doubles.t1))
    triples.virtuals[:] = [[len(own.energies) for own in level] for level in spaces]
    exchange = np.einsum("Qjl,Qjl->jl", blocks.J_oo, blocks.J_oo)
    is_near = (exchange >= cuts.near) | np.eye(len(exchange), dtype=bool)
    plan = replace(plan, slots=[(counts, int(is_near.sum(1).max())) for counts in triples.virtuals.tolist()])
    plan.check()
    mp2.tasks.threads = plan.threads

    def slots_at(level: int) -> Slots:
        points = Points.of(plan.slot_sizes[level].points, np.linalg.eigvalsh(blocks.F_oo), mp2.eps_v)
        slots = Slots.of(
            owner_of_triples(plan.method), mp2, doubles, spaces[level], is_near, points, plan.layout(level)
        )
        triples.scales[level] = _scales(slots, exchange, triples.orbitals)
        return slots

    if np.isnan(triples.rough).any():
        slots = slots_at(ROUGH)
        yield from _stretches("triples' coupling", mp2.tasks, slots, triples, triples.rough, triples.coupling)
        yield from _stretches("weak triples", mp2.tasks, slots, triples, triples.rough)
        del slots
        memory.return_freed()
    if (triples.virtuals[ROUGH] == len(mp2.eps_v)).all():
        triples.fine[is_strong], triples.scales[FINE] = triples.rough[is_strong], triples.scales[ROUGH]
        yield
    elif np.isnan(triples.fine).any():
        yield from _stretches("strong triples", mp2.tasks, slots_at(FINE), triples, triples.fine)


def _stretches(stage: str, tasks: Tasks, slots: Slots, triples: Triples, *columns: np.ndarray) -> Iterator[None]:
    """Where the last column is still to come. Each triple is one task, so no result depends on the batches."""
    coupled, held = len(columns) == 2, dict[Pair, Arrays]()
    rows = np.flatnonzero(np.isnan(columns[-1]))
    orbitals = triples.orbitals[rows]

    def energies(batch: Batch, threads: Tasks) -> list[list[float]]:
        for pair in held.keys() - batch.held:
            del held[pair]
        new = [pair for pair in batch.needed if pair not in held]
        held.update(zip(new, threads(stage, lambda pair: slots.pair(*pair, coupled=coupled), new)))
        own = orbitals[batch.rows].tolist()
        return list(threads(stage, lambda triple: slots.energies(triple, held, coupled=coupled), own))

    every, done, saved = batches(orbitals, slots.pair_bytes(coupled=coupled), slots.layout.held), 0, 0
    for batch, found in zip(every, tasks.in_turn(energies, every)):
        for column, values in zip(columns, np.transpose(found)):
            column[rows[batch.rows]] = values
        tasks.progress(stage, done := done + len(found), len(rows))
        if done - saved >= slots.layout.stretch or done == len(rows):
            saved = done
            yield


def _scales(slots: Slots, exchange: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """A triple loses the same share of its energy to the cut virtuals as of its strength, if its orbitals are apart.

    Between touching orbitals the cut also takes exchange terms, of the other sign, which make up for that.
    """
    lost = (slots.norms - slots.held_norms()) / (1 + exchange / TOUCHING)
    whole, held = strengths(slots.norms, triples), strengths(slots.norms - lost, triples)
    return np.divide(whole, held, out=np.ones_like(whole), where=held > 0).clip(1, LARGEST_SCALE)

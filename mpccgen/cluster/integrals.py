"""Builds the integrals on a cluster's workers, where J_vv stays, each worker with a run of its rows Q.

A row needs the bare integrals of nearly all fitting functions. So each worker computes every row for some pairs of
atomic orbitals, and the workers exchange the blocks: no integral is computed twice.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpccgen.cluster.crew import Crew, Parcel
from mpccgen.cluster.executor import ClusterExecutor, Sharded, Shards
from mpccgen.runtime.threads import cuts, each, team
from mpccgen.spin import by_name, by_spin
from mpccgen.storage.integrals import Factors, Orbitals, Storage, to_orbitals
from mpccgen.storage.packed import PackedStack
from mpccgen.storage.work import threads_within

from .shares import ROUNDS, Spread


@dataclass(frozen=True, eq=False)
class _Recipe:
    factors: Factors
    spins: Sequence[Orbitals]
    storage: Storage


@contextmanager
def constants_on(
    crew: Crew, spread: Spread, factors: Factors, orbitals: Sequence[Orbitals], storage: Storage
) -> Iterator[dict[str, Any]]:
    """What every kernel takes: the blocks of J, with J_vv a handle, and the executor."""
    recipe, spins = _Recipe(factors, orbitals, storage), [dict[str, np.ndarray]() for _ in orbitals]

    def first_build() -> list[Shards]:
        shards, results = _build(crew, recipe)
        parcels = crew.gather([crew.submit(worker, _occupied_blocks, made) for worker, made in zip(shards[0], results)])
        for n, arrays in enumerate(spins):
            arrays["J_oo"], arrays["J_ov"] = map(np.concatenate, zip(*(parcel.content[n] for parcel in parcels)))
        return shards

    def handle(own: Orbitals, shards: Shards) -> Sharded:
        v, alone = own.virtual.shape[1] if storage.with_vv else 0, replace(recipe, spins=(own,))
        return Sharded((factors.n_aux, v, v), storage.dtype, shards, lambda: _build(crew, alone)[0][0])

    crew.threads = {}  # workers that have joined since the last job take part
    J_vv = list(map(handle, orbitals, crew.persist(first_build)))
    try:
        yield by_name(spins) | {"J_vv": by_spin(J_vv), "executor": ClusterExecutor(**vars(spread), crew=crew)}
    finally:
        for own in J_vv:
            own.shards = {}  # Dask frees what no future refers to


def _build(crew: Crew, recipe: _Recipe) -> tuple[list[Shards], list[Any]]:
    """Each spin's J_vv, and all that each worker has made."""
    workers = crew.workers
    rows, copies = cuts(recipe.factors.n_aux, len(workers)), crew.broadcast(Parcel(recipe), workers)
    hands, filled = recipe.factors.dealt(len(workers)), list[list[Any]]()
    stacks = [crew.submit(worker, _empty, copy, cut) for worker, copy, cut in zip(workers, copies, rows)]
    # In rounds, of which two are under way at a time, so that the blocks in transit take little memory.
    rounds = min(ROUNDS, -(-max(map(len, hands)) // max(crew.threads.values())))
    for turn in range(rounds):
        after = filled[turn - 2] if turn >= 2 else stacks
        made = {
            worker: crew.submit(worker, _columns, copy, Parcel(hand[turn::rounds]), crew.threads[worker], stack)
            for worker, copy, hand, stack in zip(workers, copies, hands, after)
            if hand[turn::rounds]
        }
        for n, (worker, cut) in enumerate(zip(workers, rows)):
            blocks = [crew.submit(maker, _rows, columns, cut) for maker, columns in made.items()]
            stacks[n] = crew.submit(worker, _filled, stacks[n], *blocks)
        filled.append(list(stacks))
    results = [crew.submit(w, _transformed, c, stack, crew.threads[w]) for w, c, stack in zip(workers, copies, stacks)]
    shards = [
        {w: (cut, crew.submit(w, _virtual_block, made, spin)) for w, cut, made in zip(workers, rows, results)}
        for spin in range(len(recipe.spins))
    ]
    return shards, results


def _empty(recipe: Parcel, rows: slice) -> PackedStack:
    return PackedStack(rows.stop - rows.start, recipe.content.factors.n_ao, recipe.content.storage.dtype)


def _columns(recipe: Parcel, hand: Parcel, threads: int, _after: PackedStack) -> Parcel:
    with team(threads):
        return Parcel(each(lambda run: recipe.content.factors.columns(run, recipe.content.storage.dtype), hand.content))


def _rows(columns: Parcel, rows: slice) -> Parcel:
    return Parcel([(first, block[rows]) for first, block in columns.content])


def _filled(stack: PackedStack, *parcels: Parcel) -> PackedStack:
    for parcel in parcels:
        for first, block in parcel.content:
            stack.write(0, first, block)
    return stack


def _transformed(parcel: Parcel, stack: PackedStack, threads: int) -> Parcel:
    recipe = parcel.content
    with threadpool_limits(threads):  # Dask starts its workers with one
        size = threads_within(recipe.storage.work_bytes, recipe.factors.n_ao, recipe.factors.n_aux)
    with team(size):
        made = to_orbitals(stack, recipe.spins, recipe.storage.with_vv)
    if not recipe.storage.with_vv:
        stack.close()
    return Parcel(made)


def _occupied_blocks(results: Parcel) -> Parcel:
    return Parcel([own[:2] for own in results.content])


def _virtual_block(results: Parcel, spin: int) -> PackedStack:
    return results.content[spin][2]

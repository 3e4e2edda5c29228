"""Builds the integrals on a cluster's workers, where J_vv stays, each worker with a run of its rows Q.

A row needs the bare integrals of nearly all fitting functions. So each worker computes every row for some pairs of
atomic orbitals, and the workers exchange the blocks: no integral is computed twice.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto, scf
from threadpoolctl import threadpool_limits

from mpccgen.chem.basis import fitting_basis
from mpccgen.chem.fitting import METRIC_ROWS, Fitting, _trimmed
from mpccgen.chem.fragment import Fragment
from mpccgen.chem.integrals import _transform
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.chem.packed import PackedStack, triangle
from mpccgen.chem.threads import serial_libraries, team_of
from mpccgen.runtime.cluster import ClusterExecutor, Sharded, Shards
from mpccgen.runtime.cluster_crew import Crew, Parcel
from mpccgen.runtime.threads import cuts

from .cluster_estimate import ROUNDS
from .planning import Plan

Shells = tuple[int, int]


class _FittingByColumns(Fitting):
    def columns(self, shells: Shells, dtype: np.dtype) -> tuple[int, np.ndarray]:
        """J[Q,mn] for the pairs whose m is in a run of shells, and the number of the first such pair."""
        ranges = (*shells, 0, shells[1], self._shells, len(self._offsets) - 1)
        bare = gto.moleintor.getints3c(self._integral, *self._tables, ranges, 1, "s2ij", self._offsets).T
        block = np.empty((self.n_aux, bare.shape[1]), dtype)
        for start in range(0, self.n_aux, METRIC_ROWS):
            band = _trimmed(self._weights[start : start + METRIC_ROWS])
            block[start : start + METRIC_ROWS] = band @ bare[: band.shape[1]]
        return triangle(int(self._offsets[shells[0]])), block

    def dealt(self, hands: int) -> list[list[Shells]]:
        """The runs of shells, dealt so that each hand has about as many pairs."""
        pairs = triangle(self._offsets.astype(np.int64))  # type: ignore[arg-type]
        sizes = {shells: np.ptp(np.take(pairs, shells)) for shells in self._shell_blocks()}
        dealt: list[list[Shells]] = [[] for _ in range(hands)]
        for shells in sorted(sizes, key=lambda shells: -sizes[shells]):
            min(dealt, key=lambda hand: sum(sizes[held] for held in hand)).append(shells)
        return dealt


@dataclass(frozen=True, eq=False)
class _Recipe:
    fitting: _FittingByColumns
    occupied: np.ndarray
    virtual: np.ndarray
    dtype: np.dtype
    work_bytes: int | None
    with_vv: bool


@contextmanager
def constants_on(crew: Crew, plan: Plan, mf: scf.hf.RHF, fragment: Fragment, auxbasis: Any) -> Iterator[dict[str, Any]]:
    """What every kernel takes: the blocks of F and J, with J_vv a handle, and the executor."""
    fitting = _FittingByColumns(mf.mol, fitting_basis(mf.mol, auxbasis, correlation=True))
    C, fock = {"o": fragment.occupied, "v": fragment.virtual}, fock_matrix(mf)
    with serial_libraries():
        arrays: dict[str, Any] = {f"F_{p}{q}": C[p].T @ fock @ C[q] for p, q in ("oo", "ov", "vv")}
    recipe = _Recipe(fitting, C["o"], C["v"], plan.dtype, plan.work_bytes, plan.low_level != "none")

    def first_build() -> Shards:
        shards, results = _build(crew, recipe)
        blocks = crew.gather([crew.submit(worker, _occupied_blocks, made) for worker, made in zip(shards, results)])
        arrays["J_oo"], arrays["J_ov"] = map(np.concatenate, zip(*(parcel.content for parcel in blocks)))
        return shards

    shape = (fitting.n_aux, *[fragment.n_vir * recipe.with_vv] * 2)
    crew.threads = {}  # workers that have joined since the last job take part
    J_vv = Sharded(shape, plan.dtype, crew.persist(first_build), lambda: _build(crew, recipe)[0])
    try:
        yield arrays | {"J_vv": J_vv, "executor": ClusterExecutor(**vars(plan.executor), crew=crew)}
    finally:
        J_vv.shards = {}  # Dask frees what no future refers to


def _build(crew: Crew, recipe: _Recipe) -> tuple[Shards, list[Any]]:
    workers = crew.workers
    rows, copies = cuts(recipe.fitting.n_aux, len(workers)), crew.broadcast(Parcel(recipe), workers)
    hands, filled = recipe.fitting.dealt(len(workers)), list[list[Any]]()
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
    return {w: (cut, crew.submit(w, _virtual_block, made)) for w, cut, made in zip(workers, rows, results)}, results


def _empty(recipe: Parcel, rows: slice) -> PackedStack:
    return PackedStack(rows.stop - rows.start, recipe.content.fitting.n_ao, recipe.content.dtype)


def _columns(recipe: Parcel, hand: Parcel, threads: int, _after: PackedStack) -> Parcel:
    with team_of(threads) as team:
        return Parcel(team.map(lambda run: recipe.content.fitting.columns(run, recipe.content.dtype), hand.content))


def _rows(columns: Parcel, rows: slice) -> Parcel:
    return Parcel([(first, block[rows]) for first, block in columns.content])


def _filled(stack: PackedStack, *parcels: Parcel) -> PackedStack:
    for parcel in parcels:
        for first, block in parcel.content:
            stack.write(0, first, block)
    return stack


@dataclass(frozen=True)
class _Fitted:
    """Stands for a Fitting whose integrals are there already."""

    stack: PackedStack
    n_aux: int

    def integrals(self, *_: Any) -> PackedStack:
        return self.stack


def _transformed(parcel: Parcel, stack: PackedStack, threads: int) -> Parcel:
    recipe = parcel.content
    fitted: Any = _Fitted(stack, recipe.fitting.n_aux)
    with threadpool_limits(threads):  # Dask starts its workers with one
        return Parcel(
            _transform(fitted, recipe.occupied, recipe.virtual, recipe.dtype, recipe.work_bytes, False, recipe.with_vv)
        )


def _occupied_blocks(results: Parcel) -> Parcel:
    return Parcel(results.content[:2])


def _virtual_block(results: Parcel) -> PackedStack:
    return results.content[2]

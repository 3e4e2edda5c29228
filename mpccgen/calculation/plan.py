"""A plan: a run's kernels, precision, tiles and storage, and what they cost by the generated cost functions."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from types import ModuleType

import numpy as np

from mpccgen.chem.integrals.packed import triangle
from mpccgen.chem.orbitals.transformed import Storage, transform_memory
from mpccgen.cluster.shares import Spread
from mpccgen.kernels.choice import Choice, CorrectionKind
from mpccgen.kernels.keys import Form, Key, Lift, Regime
from mpccgen.kernels.modules import module_of
from mpccgen.kernels.roles import Role
from mpccgen.runtime import Executor
from mpccgen.runtime.threads import default_threads
from mpccgen.solver.diis import SPACE
from mpccgen.spin import Spun, blocks_of, paired, total

from .cluster_estimate import OnCluster
from .ladder import LadderPlan
from .low_levels import LowLevel

UNPACKED = 250_000_000  # bytes of one spin's J_vv, beyond which unpacking it is a small part of an iteration
EFFICIENCY = 0.65  # the share of the matrix product's rate that a whole run reaches
SLACK = 10_000_000  # bytes a thread: the BLAS's buffers
HELD_BACK = 0.25  # of a kernel's arrays, by the allocator
LEEWAY = 15  # for 2e-5 Eh after a Lagrangian correction; benchmarks/stopping.py tests it
LEAN_DIIS = 5  # vectors, where memory is short
FLOPS_A_THREAD = 3e7  # in one pass, below which a further thread only adds its buffers; a guess


@dataclass(frozen=True)
class Plan:
    choice: Choice  # that is iterated
    sizes: Mapping[str, Spun]
    n_ao: int
    low_level: LowLevel | None  # None if there is nothing to iterate, as in MP2
    form: Form | None
    regime: Regime | None
    dtype: np.dtype
    executor: Executor
    tolerance: float | None = None  # of the residual; None gives 1e-6 Eh
    micro_cycles: int = 0
    unpacked: bool = False  # J_vv is held as square matrices
    spill: bool = False  # J_vv lies on disk
    diis_space: int = SPACE
    work_bytes: int | None = None  # for the integrals' transformation
    corrected: Choice | None = None  # whose corrections follow; the size T counts their natural virtuals
    spin: Lift | None = None  # None for a closed shell
    brillouin: bool = True  # F_ov is zero, as it is not in an ROHF
    ladder: LadderPlan | None = None  # if the particle ladder is taken apart from its dressing

    @property
    def corrections(self) -> tuple[CorrectionKind, ...]:
        return self.corrected.correction_kinds if self.corrected else ()

    @property
    def leeway(self) -> float:
        """The multiple of the usual error that the iterations may leave, for a correction to take out."""
        return LEEWAY if self.corrections and self.corrections[0].lagrangian else 1

    @property
    def low_level_name(self) -> str:
        return self.low_level.name if self.low_level else "none"

    @property
    def micro_space(self) -> tuple[Spun, Spun]:
        """The fragment. A method without an environment has its slow amplitudes among the lowest virtual orbitals."""
        I, A = self.sizes["I"], self.sizes["A"]
        return (I, -(-2 * A // 5)) if self.choice.fragment == "whole" and self.micro_cycles else (I, A)

    @property
    def kernel_sizes(self) -> dict[str, Spun]:
        return {**self.sizes, **dict(zip("IA", self.micro_space))}

    @property
    def storage(self) -> Storage:
        with_vv = self.low_level is not None or bool(self.corrections)
        return Storage(self.dtype, self.spill, self.unpacked, with_vv, self.work_bytes, self.executor.threads)

    @property
    def cluster(self) -> OnCluster | None:
        if not isinstance(self.executor, Spread):
            return None
        iterations = max(self.iterations, 1)
        costs = [
            (calls / iterations, self.kernel(role).cost_at(self.kernel_sizes)) for role, calls in self.calls.items()
        ]
        costs += [(1 / iterations, module.cost_at(sizes)) for module, sizes in self._after_iterations]
        return OnCluster(self.executor, self.sizes, self.n_ao, self.storage, costs)

    def key(self, role: Role) -> Key:
        key = Key.of(role, self.choice, self.low_level, self.form, self.regime, self.spin)
        return replace(key, ladder_apart=self.ladder is not None and role in (Role.RESIDUAL, Role.SCREEN))

    def kernel(self, role: Role) -> ModuleType:
        return module_of(self.key(role))

    def correction_key(self, kind: CorrectionKind) -> Key:
        assert self.corrected
        return Key.of_correction(self.corrected, kind.name, self.spin, brillouin=self.brillouin)

    def correction_kernel(self, kind: CorrectionKind) -> ModuleType:
        return module_of(self.correction_key(kind))

    def correction_sizes(self, kind: CorrectionKind) -> Mapping[str, Spun]:
        sizes = dict(self.sizes)
        if self.choice.fragment == "empty":  # its corrections are on the whole space
            sizes |= {"I": sizes["o"], "A": sizes["v"]}
        return sizes | {"A": sizes.get("T", sizes["v"])} if kind.natural else sizes

    @property
    def stores_doubles(self) -> bool:
        return self.low_level is not None and not self.low_level.forms

    @property
    def _after_iterations(self) -> list[tuple[ModuleType, Mapping[str, Spun]]]:
        """The kernels that the corrections take, each with its sizes."""
        if not self.corrections:
            return []
        kernels = [(self.correction_kernel(kind), self.correction_sizes(kind)) for kind in self.corrections]
        return kernels if self.stores_doubles else [(self.kernel(Role.ALL_DOUBLES), self.sizes), *kernels]

    @property
    def correction_flops(self) -> int:
        return sum(module.flops(sizes, self.executor) for module, sizes in self._after_iterations)

    def cost(self, role: Role) -> int:
        """The flops of one call."""
        return self.kernel(role).flops(self.kernel_sizes, self.executor)

    @property
    def iterations(self) -> int:
        """What a molecule near equilibrium takes."""
        if not self.low_level:
            return 0
        return 5 if self.micro_cycles else 8

    @property
    def calls(self) -> dict[Role, int]:
        """In a whole run."""
        if not self.low_level:
            return {Role.MP2_ENERGY: 1}
        steps = self.iterations - 1
        calls = {Role.RESIDUAL: steps, Role.SCREEN: 1} if self.micro_cycles else {Role.RESIDUAL: self.iterations}
        if self.regime is Regime.LOCAL:  # its residuals come without the energy
            calls |= {Role.ENERGY: 1, Role.MP2_ENERGY: 1}
        if self.micro_cycles:
            calls[Role.MICRO_LINEAR] = steps * self.micro_cycles
        return calls | {Role.SINGLES_RESPONSE: steps}

    @property
    def flops(self) -> int:
        """Of a whole run's contractions."""
        ladder = self.ladder.flops(self.iterations) if self.ladder else 0
        return sum(count * self.cost(role) for role, count in self.calls.items()) + ladder + self.correction_flops

    @property
    def thread_rate(self) -> float:
        """The flops a second that one of this machine's threads reaches in a run."""
        return EFFICIENCY * matmul_rate(self.dtype) / default_threads()

    @property
    def seconds(self) -> float:
        """An estimate, from this machine's matrix product."""
        n, v, Q = self.n_ao, total(self.sizes["v"]), self.sizes["Q"]
        setup = n * n * Q * Q / matmul_rate(np.dtype(float)) + 4 * Q * n * n * v / matmul_rate(self.dtype)
        setup *= default_threads() / EFFICIENCY  # on one thread
        if cluster := self.cluster:
            return cluster.seconds(setup, self.thread_rate, max(self.iterations, 1))
        return (setup + self.flops / self.thread_rate) / self.executor.threads

    @property
    def bytes(self) -> int:
        """The most that the run adds to the process, and to any workers that it starts."""
        o, v, Q = (self.sizes[name] for name in "ovQ")
        integrals = self.dtype.itemsize * Q * total(o * (o + v))
        if cluster := self.cluster:
            return max(cluster.client_setup_bytes, integrals + self.working_bytes) + cluster.local_bytes
        setup = setup_bytes(self.sizes, self.n_ao, self.storage)
        packed = self.dtype.itemsize * Q * total(triangle(v))
        if self.unpacked:
            integrals += self.dtype.itemsize * Q * total(v * v)
            setup = max(setup, integrals + packed + SLACK)
        elif self.storage.with_vv and not self.spill:
            integrals += packed
        return max(setup, integrals + self.working_bytes)

    @property
    def working_bytes(self) -> int:
        """Beside the integrals."""
        return max(self._solving_bytes, self._correcting_bytes) + SLACK * self.executor.threads

    @property
    def _correcting_bytes(self) -> int:
        """The solver's amplitudes stay, in float64 too, and all of T2 has three copies while it is rotated."""
        if not self.corrections:
            return 0
        (o, v, I, A), itemsize = (self.sizes[name] for name in "ovIA"), self.dtype.itemsize
        doubles, kept = itemsize * paired(o * v), (8 + itemsize) * paired(I * A)
        kernels = max(module.memory(sizes, self.executor, itemsize) for module, sizes in self._after_iterations)
        return kept + doubles + max(int(kernels * (1 + HELD_BACK)), 3 * doubles)

    @property
    def _solving_bytes(self) -> int:
        doubles = self.low_level.elements(self.sizes) if self.low_level else 0
        work = self.low_level.work_bytes(self.sizes) if self.low_level else 0
        vectors = doubles * (2 * self.diis_space + 1)
        screened = paired(sum(self.micro_space) ** 2) * 5 // 8 if self.micro_cycles else 0
        itemsize = self.dtype.itemsize
        kernels = max(self.kernel(role).memory(self.kernel_sizes, self.executor, itemsize) for role in self.calls)
        if self.ladder:
            kernels, work = self.ladder.bytes_with(kernels, itemsize), work + self.ladder.held_bytes(itemsize)
        passing = max(int(kernels * (1 + HELD_BACK)), 4 * doubles * itemsize)  # in a kernel, or in a step
        return itemsize * (vectors + screened) + passing + work

    def leaner(self) -> Iterator[Plan]:
        """The fastest storage and tiles, then ever leaner ones, roughly in the order of the time that they lose."""
        plan, here = replace(self, unpacked=False), not isinstance(self.executor, Spread)
        square = self.sizes["Q"] * total(self.sizes["v"] ** 2) * self.dtype.itemsize
        if self.low_level and square < UNPACKED * len(blocks_of(self.sizes["v"])) and here:
            yield replace(plan, unpacked=True)
        yield plan
        if self.stores_doubles:  # their history is most of the memory, and an easy case needs no more of it
            yield replace(plan, diis_space=LEAN_DIIS)
        if self.ladder:
            yield from replace(self, ladder=None).leaner()
            return
        if here:
            yield (plan := replace(plan, spill=True))
        for budget in (8_000_000, 2_000_000, 500_000):
            executor = replace(plan.executor, soft_budget=budget)
            yield (plan := replace(plan, executor=executor, work_bytes=8 * budget))
        yield (plan := replace(plan, micro_cycles=0))
        yield (plan := replace(plan, diis_space=LEAN_DIIS))
        while here and (threads := plan.executor.threads // 2):
            yield (plan := replace(plan, executor=replace(plan.executor, threads=threads)))


def setup_bytes(sizes: Mapping[str, Spun], n_ao: int, storage: Storage) -> int:
    """The most that making the integrals adds to the process."""
    alpha, *beta = ({"o": o, "v": v, "Q": sizes["Q"]} for o, v in zip(blocks_of(sizes["o"]), blocks_of(sizes["v"])))
    return int(transform_memory(alpha, n_ao, storage, *beta))


def busy_threads(flops: float) -> int:
    """Those of the allowed threads that a pass of so many flops keeps busy."""
    return int(max(1, min(default_threads(), flops / FLOPS_A_THREAD)))


@cache
def matmul_rate(dtype: np.dtype) -> float:
    """Flops a second."""
    a, fastest = np.ones((700, 700), dtype), np.inf
    for _ in range(3):
        start = time.perf_counter()
        a @ a
        fastest = min(fastest, time.perf_counter() - start)
    return 2 * len(a) ** 3 / fastest

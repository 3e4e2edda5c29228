"""A plan: a run's kernels, precision, tiles and storage, and what they cost by the generated cost functions."""

from __future__ import annotations

import timeit
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import comb
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from mpccgen.cluster.estimate import OnCluster
from mpccgen.cluster.shares import Spread
from mpccgen.dsl import Correction, Method
from mpccgen.equations.embedding import further_unknowns, has_own_denominator
from mpccgen.runtime import Executor
from mpccgen.runtime.threads import default_threads
from mpccgen.spin import BySpin, Spun, blocks_of, paired, total
from mpccgen.storage.integrals import FLOAT64, Storage, transform_memory
from mpccgen.storage.packed import triangle

from . import Arrays
from .choice import is_mp2, on_whole_space, uncorrected
from .diis import SPACE
from .kernels.keys import OF_A_METHOD, OF_ANY_BLOCK, Form, Key, Lift, Regime, Role
from .kernels.modules import Sketch, module_of
from .ladder import Ladder
from .low_levels import BOUNDARY, LowLevel

UNPACKED = 250_000_000  # bytes of one spin's J_vv, beyond which unpacking it is a small part of an iteration
EFFICIENCY = 0.65  # the share of the matrix product's rate that a whole run reaches; a guess
SLACK = 10_000_000  # bytes a thread: the BLAS's buffers
HELD_BACK = 0.25  # of a kernel's arrays, by the allocator; a guess
LEEWAY = 15  # for 2e-5 Eh after a Lagrangian correction; benchmarks/stopping.py tests it
LEAN_DIIS = 5  # vectors, where memory is short


class Unknown(NamedTuple):
    """A block of what the solver iterates."""

    argument: str  # its name in the kernels
    residual: str
    axes: str  # the names of its sizes


@dataclass(frozen=True)
class Plan:
    method: Method
    sizes: Mapping[str, Spun]
    low_level: LowLevel | None = None  # None if there is nothing to iterate, as in MP2
    form: Form | None = None
    regime: Regime | None = None
    dtype: np.dtype = FLOAT64
    executor: Executor = field(default_factory=Executor)
    tolerance: float | None = None  # of the residual; None gives 1e-6 Eh
    micro_cycles: int = 0
    diis_space: int = SPACE
    J_vv: Literal["square", "packed", "on disk"] = "packed"
    ladder: Ladder | None = None  # if the particle ladder is taken apart from its dressing
    brillouin: bool = True
    sketched: bool = False  # it serves an estimate, so no open-shell or reverse kernel is compiled to price it

    @cached_property
    def iterated(self) -> Method:
        o, v, I, A = (self.sizes[name] for name in "ovIA")
        is_whole = 0 < total(o * v) == total(I * A) and not is_mp2(uncorrected(self.method))
        return on_whole_space(uncorrected(self.method)) if is_whole else uncorrected(self.method)

    @property
    def spin(self) -> Lift | None:
        """The corrections read the amplitudes as the iterations leave them, so both must agree to antisymmetrise."""
        if not isinstance(self.sizes["o"], BySpin):
            return None
        return Lift.of(self.iterated) if Lift.of(self.method) is Lift.ANTISYMMETRIC else Lift.GENERAL

    @property
    def leeway(self) -> float:
        """The multiple of the usual error that the iterations may leave, for a correction to take out."""
        return LEEWAY if self.method.corrections and self.method.corrections[0].lagrangian else 1

    @property
    def low_level_name(self) -> str:
        return self.low_level.name if self.low_level else "none"

    @property
    def stores_doubles(self) -> bool:
        return self.low_level is not None and not self.low_level.forms

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        """By the names that states have."""
        if not (low_level := self.low_level):
            return {}
        found = {"t1": Unknown("t1", "r1", "ov"), "doubles": Unknown(low_level.unknown, "r2", low_level.axes)}
        for declared, (own, residual) in zip(self.iterated.unknowns, further_unknowns(self.iterated)):
            names, axes = (x.factor.tensor.name for x in (own, residual)), "".join(s.size for s in own.factor.spaces)
            found[f"further_{declared.factor.tensor.name}"] = Unknown(next(names), next(names), axes)
        return found

    @property
    def extents(self) -> dict[str, tuple[Spun, Spun, int]]:
        """The holes, the particles and the rank of each."""
        return {b: (self.sizes[x[0]], self.sizes[x[-1]], len(x) // 2) for b, (_, _, x) in self.unknowns.items()}

    def arguments(self, amplitudes: Arrays) -> Arrays:
        return {own.argument: amplitudes[block] for block, own in self.unknowns.items()}

    def further(self, amplitudes: Arrays) -> Arrays:
        """Those beyond the singles and doubles, by the kernels' names."""
        return dict(list(self.arguments(amplitudes).items())[2:])

    def narrowed(self, arrays: Arrays) -> Arrays:
        """With the large ones in its precision."""
        return {name: x.astype(self.dtype, copy=False) if np.ndim(x) > 2 else x for name, x in arrays.items()}

    @property
    def amplitude_bytes(self) -> int:
        """Of one copy of the unknowns."""
        return self.dtype.itemsize * sum(paired(o * v, rank) for o, v, rank in self.extents.values())

    @property
    def kernel_sizes(self) -> dict[str, Spun]:
        """A method without an environment has its slow amplitudes among the lowest virtual orbitals."""
        is_part = self.micro_cycles and self.iterated.fragment == "whole"
        return {**self.sizes, "A": -(-2 * self.sizes["A"] // 5) if is_part else self.sizes["A"]}

    def correction_sizes(self, correction: Correction) -> Mapping[str, Spun]:
        sizes = dict(self.sizes)
        if self.method.fragment == "empty":  # its corrections are on the whole space
            sizes |= {"I": sizes["o"], "A": sizes["v"]}
        return sizes | {"A": sizes.get("T", sizes["v"])} if correction.natural else sizes

    @property
    def storage(self) -> Storage:
        with_vv, tile = bool(self.low_level or self.method.corrections), self.executor.soft_budget
        spill, unpacked = self.J_vv == "on disk", self.J_vv == "square"
        return Storage(self.dtype, spill, unpacked, with_vv, tile and 8 * tile, self.executor.threads)

    def key(self, role: Role | Correction) -> Key:
        """Without the parts that the kernel does not depend on."""
        method, spin = self.iterated, self.spin
        if isinstance(role, Correction):
            return Key.of_correction(self.method, role, spin, brillouin=self.brillouin)
        if role is Role.ALL_DOUBLES:
            form = self.form if self.low_level else None
            return Key(role, method if has_own_denominator(method) else None, self.low_level, form, spin=spin)
        if role not in OF_A_METHOD:
            return Key(role, spin=None if role in OF_ANY_BLOCK else spin)
        if role is Role.ENERGY:  # it runs once, so one form serves
            return Key(role, method, self.low_level, spin=spin)
        apart = self.ladder is not None and role in (Role.RESIDUAL, Role.SCREEN)
        return Key(role, method, self.low_level, self.form, self.regime, spin=spin, ladder_apart=apart)

    def priced(self, key: Key) -> Any:
        """What has the cost functions of a kernel."""
        return Sketch(key) if self.sketched else module_of(key)

    def cost(self, role: Role) -> int:
        """The flops of one call."""
        return self.priced(self.key(role)).flops(self.kernel_sizes, self.executor)

    @property
    def iterations(self) -> int:
        """What a molecule near equilibrium takes."""
        return (5 if self.micro_cycles else 11 if self.method.unknowns else 8) if self.low_level else 0

    @property
    def calls(self) -> dict[Role, int]:
        """Until the amplitudes have converged."""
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
    def _after_iterations(self) -> list[tuple[Any, Mapping[str, Spun]]]:
        """The kernels that the corrections take, each with its sizes."""
        kernels = [(self.priced(self.key(each)), self.correction_sizes(each)) for each in self.method.corrections]
        if kernels and not self.stores_doubles:
            kernels.append((self.priced(self.key(Role.ALL_DOUBLES)), self.sizes))
        return kernels

    @property
    def solving_flops(self) -> int:
        ladder = self.ladder.flops(self.iterations) if self.ladder else 0
        return sum(count * self.cost(role) for role, count in self.calls.items()) + ladder

    @property
    def correction_flops(self) -> int:
        return sum(module.flops(sizes, self.executor) for module, sizes in self._after_iterations)

    @property
    def flops(self) -> int:
        return self.solving_flops + self.correction_flops

    @cached_property
    def cluster(self) -> OnCluster | None:
        if not isinstance(self.executor, Spread):
            return None
        n, sizes = max(self.iterations, 1), self.kernel_sizes
        costs = [(calls / n, self.priced(self.key(role)).cost_at(sizes)) for role, calls in self.calls.items()]
        costs += [(1 / n, module.cost_at(own)) for module, own in self._after_iterations]
        return OnCluster(self.executor, self.sizes, self.storage, costs)

    @property
    def thread_rate(self) -> float:
        """The flops a second that one of this machine's threads reaches in a run."""
        return EFFICIENCY * matmul_rate(self.dtype) / default_threads()

    @property
    def seconds(self) -> float:
        """An estimate, from this machine's matrix product."""
        n, v, Q = (total(self.sizes[name]) for name in "NvQ")
        setup = n * n * Q * Q / matmul_rate(FLOAT64) + 4 * Q * n * n * v / matmul_rate(self.dtype)
        setup *= default_threads() / EFFICIENCY  # on one thread
        if cluster := self.cluster:
            return cluster.seconds(setup, self.thread_rate, max(self.iterations, 1))
        return (setup + self.flops / self.thread_rate) / self.executor.threads

    @cached_property
    def bytes(self) -> int:
        """The most that the run adds to the process, and to any workers that it starts."""
        o, v, Q = (self.sizes[name] for name in "ovQ")
        integrals = self.dtype.itemsize * Q * total(o * (o + v))
        if cluster := self.cluster:
            return max(cluster.client_setup_bytes, integrals + self.working_bytes) + cluster.local_bytes
        setup, packed = transform_memory(self.sizes, self.storage), self.dtype.itemsize * Q * total(triangle(v))
        if self.J_vv == "square":
            integrals += self.dtype.itemsize * Q * total(v * v)
            setup = max(setup, integrals + packed + SLACK)
        elif self.J_vv == "packed" and self.storage.with_vv:
            integrals += packed
        return int(max(setup, integrals + self.working_bytes))

    @property
    def working_bytes(self) -> int:
        """Beside the integrals."""
        return max(self._solving_bytes, self._correcting_bytes) + SLACK * self.executor.threads

    @property
    def _correcting_bytes(self) -> int:
        """The solver's amplitudes stay, in float64 too, and all of T2 has three copies while it is rotated."""
        if not self.method.corrections:
            return 0
        (o, v, I, A), itemsize = (self.sizes[name] for name in "ovIA"), self.dtype.itemsize
        doubles, kept = itemsize * paired(o * v), (8 + itemsize) * paired(I * A)
        kernels = max(module.memory(sizes, self.executor, itemsize) for module, sizes in self._after_iterations)
        return kept + doubles + max(int(kernels * (1 + HELD_BACK)), 3 * doubles)

    @property
    def _solving_bytes(self) -> int:
        sizes, itemsize = self.kernel_sizes, self.dtype.itemsize
        o, v, I, A = (sizes[name] for name in "ovIA")
        history = sum(self._history_share(*own) * paired(own[0] * own[1], own[2]) for own in self.extents.values())
        held = self.amplitude_bytes + int(2 * self.diis_space * itemsize * history)
        if self.low_level == BOUNDARY:  # GMRES's 20 vectors, and about 10 more around them
            held += 30 * 8 * I * A * (o * A + I * v)
        if self.micro_cycles:
            held += itemsize * paired((I + A) ** 2) * 5 // 8
        kernels = max(self.priced(self.key(role)).memory(sizes, self.executor, itemsize) for role in self.calls)
        if self.ladder:
            kernels, held = self.ladder.bytes_with(kernels, itemsize), held + self.ladder.held_bytes(itemsize)
        return held + max(int(kernels * (1 + HELD_BACK)), 4 * self.amplitude_bytes)  # in a kernel, or in a step

    def _history_share(self, holes: Spun, _: Spun, rank: int) -> float:
        """Of a block, that DIIS keeps."""
        return 1 if rank < 3 or self.spin or not holes else comb(holes + rank - 1, rank) / holes**rank

    def leaner(self) -> Iterator[Self]:
        """The fastest storage and tiles, then ever leaner ones, roughly in the order of the time that they lose."""
        plan, here = replace(self, J_vv="packed"), not isinstance(self.executor, Spread)
        square = self.sizes["Q"] * total(self.sizes["v"] ** 2) * self.dtype.itemsize
        if self.low_level and square < UNPACKED * len(blocks_of(self.sizes["v"])) and here:
            yield replace(plan, J_vv="square")
        yield plan
        if self.stores_doubles:  # their history is most of the memory, and an easy case needs no more of it
            yield replace(plan, diis_space=LEAN_DIIS)
        if self.ladder:
            yield from replace(self, ladder=None).leaner()
            return
        if here:
            yield (plan := replace(plan, J_vv="on disk"))
        for budget in (8_000_000, 2_000_000, 500_000):
            yield (plan := replace(plan, executor=replace(plan.executor, soft_budget=budget)))
        yield (plan := replace(plan, micro_cycles=0))
        yield (plan := replace(plan, diis_space=LEAN_DIIS))
        while here and (threads := plan.executor.threads // 2):
            yield (plan := replace(plan, executor=replace(plan.executor, threads=threads)))


@cache
def matmul_rate(dtype: np.dtype) -> float:
    """Flops a second."""
    a = np.ones((700, 700), dtype)
    return 2 * len(a) ** 3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=3))

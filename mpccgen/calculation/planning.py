"""Chooses the kernels, the precision and the tiles for a job, from the generated cost functions alone."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from types import ModuleType

import numpy as np

from mpccgen.calculation.cluster_estimate import OnCluster
from mpccgen.chem.integrals import transform_memory
from mpccgen.chem.packed import triangle
from mpccgen.cluster.shares import Shape, Spread
from mpccgen.errors import InputError, unknown
from mpccgen.kernels.choice import Choice, choose, common_kernel, equations
from mpccgen.runtime import Executor
from mpccgen.runtime.memory import in_words
from mpccgen.runtime.threads import default_threads
from mpccgen.solver.diis import SPACE

LOW_LEVELS, FORMS, PRECISIONS = ("exact", "boundary", "dense"), ("auto", "spectral", "laplace"), ("mixed", "double")
TYPICAL_POINTS = 9  # of the Laplace quadrature
SMALL = 1e9  # flops an iteration, below which neither float32 nor micro-iterations save time
TIGHT = 5e-6  # a residual that float32 may not reach
MICRO_CYCLES = 3  # the most in one macro-iteration
UNPACKED = 250_000_000  # bytes of J_vv, beyond which unpacking it is a small part of an iteration
EFFICIENCY = 0.65  # the share of the matrix product's rate that a whole run reaches
SLACK = 10_000_000  # bytes a thread: the BLAS's buffers
HELD_BACK = 0.25  # of a kernel's arrays, by the allocator


@dataclass(frozen=True)
class Plan:
    choice: Choice
    sizes: Mapping[str, int]
    n_ao: int
    low_level: str  # "none" for MP2
    form: str
    regime: str
    dtype: np.dtype
    executor: Executor
    micro_cycles: int = 0
    unpacked: bool = False  # J_vv is held as square matrices
    spill: bool = False  # J_vv lies on disk
    diis_space: int = SPACE
    work_bytes: int | None = None  # for the integrals' transformation

    @property
    def micro_space(self) -> tuple[int, int]:
        """The fragment. A method without an environment has its slow amplitudes among the lowest virtual orbitals."""
        I, A = self.sizes["I"], self.sizes["A"]
        return (I, -(-2 * A // 5)) if self.choice.fragment == "whole" and self.micro_cycles else (I, A)

    @property
    def cluster(self) -> OnCluster | None:
        return OnCluster(self, self.executor) if isinstance(self.executor, Spread) else None

    @property
    def thread_rate(self) -> float:
        """The flops a second that one of this machine's threads reaches in a run."""
        return EFFICIENCY * matmul_rate(self.dtype) / default_threads()

    @property
    def kernel_sizes(self) -> dict[str, int]:
        return {**self.sizes, **dict(zip("IA", self.micro_space))}

    def name(self, function: str) -> str:
        if function == "energy" or self.low_level == "dense":
            return f"{function}_{self.low_level}"
        return f"{function}_{self.low_level}_{self.form}_{self.regime}"

    def kernel(self, function: str) -> ModuleType:
        of_method = function in ("residual", "screen", "interaction", "energy")
        return self.choice.kernel(self.name(function)) if of_method else common_kernel(function)

    def cost(self, function: str) -> int:
        return self.kernel(function).flops(self.kernel_sizes, self.executor)

    @property
    def iterations(self) -> int:
        """What a molecule near equilibrium takes."""
        return 0 if self.low_level == "none" else 5 if self.micro_cycles else 8

    @property
    def calls(self) -> dict[str, int]:
        if self.low_level == "none":
            return {"mp2_energy": 1}
        screens = int(self.micro_cycles > 0)
        calls = {"residual": self.iterations - screens, "screen": screens}
        calls |= dict.fromkeys(["energy", "mp2_energy"], int(self.regime == "local"))
        calls["micro_residual"] = (self.iterations - 1) * self.micro_cycles
        calls["singles_response"] = self.iterations - 1
        return {function: count for function, count in calls.items() if count}

    @property
    def flops(self) -> int:
        """Of a whole run's contractions."""
        return sum(count * self.cost(function) for function, count in self.calls.items())

    @property
    def seconds(self) -> float:
        """An estimate, from this machine's matrix product."""
        n, v, Q = self.n_ao, self.sizes["v"], self.sizes["Q"]
        setup = n * n * Q * Q / matmul_rate(np.dtype(float)) + 4 * Q * n * n * v / matmul_rate(self.dtype)
        if cluster := self.cluster:
            return cluster.seconds(setup * default_threads() / EFFICIENCY, self.thread_rate)
        return (setup + self.flops / matmul_rate(self.dtype)) / EFFICIENCY

    @property
    def bytes(self) -> int:
        """The most that the run adds to the process, and to any workers that it starts."""
        o, v, I, A, Q = (self.sizes[name] for name in "ovIAQ")
        itemsize, with_vv = self.dtype.itemsize, self.low_level != "none" and not (self.spill or self.cluster)
        integrals = Q * (o * o + o * v + with_vv * (v * v if self.unpacked else triangle(v)))
        doubles = (o * v if self.low_level == "dense" else I * A) ** 2 * (self.low_level != "none")
        vectors = doubles * (2 * self.diis_space + 1)
        screened = sum(self.micro_space) ** 4 * 5 // 8 * bool(self.micro_cycles)
        boundary = 30 * (o * I * A * A + I * I * v * A) * 8 // itemsize * (self.low_level == "boundary")
        kernels = (
            max(self.kernel(function).memory(self.kernel_sizes, self.executor, itemsize) for function in self.calls)
            // itemsize
        )
        solving = itemsize * (
            integrals + vectors + screened + boundary + max(int(kernels * (1 + HELD_BACK)), 4 * doubles)
        )
        if cluster := self.cluster:
            return max(cluster.client_setup_bytes, solving + SLACK * self.executor.threads) + cluster.local_bytes
        setup = transform_memory(self.sizes, self.n_ao, self.dtype, self.work_bytes, self.spill)
        if self.unpacked:
            setup = max(setup, itemsize * (integrals + Q * triangle(v)) + SLACK)
        return max(setup, solving + SLACK * self.executor.threads)

    def leaner(self) -> Iterator["Plan"]:
        """This plan, then ever leaner ones, roughly in the order of the time that they lose."""
        square = self.sizes["Q"] * self.sizes["v"] ** 2 * self.dtype.itemsize
        if self.low_level != "none" and square < UNPACKED and not self.cluster:
            yield replace(self, unpacked=True)
        yield (plan := self)
        if not self.cluster:
            yield (plan := replace(plan, spill=True))
        for budget in (8_000_000, 2_000_000, 500_000):
            executor = replace(plan.executor, soft_budget=budget)
            yield (plan := replace(plan, executor=executor, work_bytes=8 * budget))
        yield (plan := replace(plan, micro_cycles=0))
        yield replace(plan, diis_space=5)


def check_options(low_level: str, form: str, precision: str) -> None:
    for kind, name, known in (
        ("low level", low_level, LOW_LEVELS),
        ("form", form, FORMS),
        ("precision", precision, PRECISIONS),
    ):
        if name not in known:
            raise unknown(kind, str(name), known)
    if low_level == "dense" and form != "auto":
        raise InputError(f"The dense low level stores T2, so it has no {form} form. Leave out --form.")


def plan_job(
    choice: Choice,
    sizes: Mapping[str, int],
    n_ao: int,
    *,
    low_level: str = "exact",
    form: str = "auto",
    precision: str = "mixed",
    tolerance: float | None = None,
    micro_cycles: int | None = None,
    limit: float = np.inf,
    in_use: int = 0,
    cluster: Shape | None = None,
) -> Plan:
    """The fastest plan that keeps the process, which has `in_use` bytes, within `limit`. Sizes are o, v, I, A and Q."""
    check_options(low_level, form, precision)
    sizes = {**sizes, "L": TYPICAL_POINTS}
    if choice.fragment != "chosen":
        sizes |= {inner: sizes[outer] * (choice.fragment == "whole") for inner, outer in ("Io", "Av")}
    if (choice.fragment == "empty" and not choice.own) or not sizes["o"] * sizes["v"]:
        low_level = "none"
    elif (sizes["I"], sizes["A"]) == (sizes["o"], sizes["v"]):
        choice, low_level = choice.on_whole_space(), "dense"
    elif choice.own and low_level != "dense" and not equations("embedding").has_first_order_environment(choice.own):
        raise InputError(
            f"{choice.name} changes the doubles that hold in the environment, which only driver + fock may be in a "
            "factorized low level. Run it with --low-level dense."
        )

    if choice.own and not equations("embedding").has_singles(choice.own):
        micro_cycles = 0

    routes = {"none": [("spectral", "local")], "dense": [("", "stored")]}.get(low_level) or [
        (name, regime)
        for name, regime in product(("spectral", "laplace"), ("valence", "local"))
        if form == name or (form == "auto" and (low_level == "exact" or name == "laplace"))
    ]
    executor = Spread(shape=cluster) if cluster else Executor()
    plans = [Plan(choice, sizes, n_ao, low_level, *route, np.dtype(float), executor) for route in routes]
    if len(plans) > 1:  # ranked as the shipped method, so that only the winner is compiled
        plans.sort(key=lambda plan: replace(plan, choice=choose("mpcc")).flops)

    least = least_on_a_worker = np.inf
    room = cluster.memory if cluster else np.inf
    for plan in plans:
        iteration = plan.flops / max(plan.iterations, 1)
        if precision == "mixed" and iteration > SMALL and (tolerance or TIGHT) >= TIGHT:
            plan = replace(plan, dtype=np.dtype(np.float32))
        if sizes["I"] * sizes["A"] and low_level != "none":
            plan = replace(plan, micro_cycles=_micro_cycles(plan, iteration) if micro_cycles is None else micro_cycles)
        for lean in plan.leaner():
            needed, on_a_worker = in_use + lean.bytes, lean.cluster.worker_bytes if lean.cluster else 0
            if needed <= limit and on_a_worker <= room:
                return lean
            least, least_on_a_worker = min(least, needed), min(least_on_a_worker, on_a_worker)
    if least_on_a_worker > room:
        raise InputError(
            f"This job needs about {in_words(least_on_a_worker)} on each worker, but may use "
            f"{in_words(room)} of a worker's memory limit. Start more workers, or larger ones."
        )
    raise InputError(
        f"This job needs about {in_words(least)} of memory, but may use {in_words(limit)}. "
        "Raise --max-memory, or choose a smaller fragment or basis."
    )


def _micro_cycles(plan: Plan, iteration: float) -> int:
    """As many as a quarter of an iteration's flops buys, and two at least, if they save more than they cost."""
    if iteration < SMALL:
        return 0
    cycles = np.clip(iteration / 4 // replace(plan, micro_cycles=1).cost("micro_residual"), 2, MICRO_CYCLES)
    return int(cycles) if replace(plan, micro_cycles=int(cycles)).flops < plan.flops else 0


@cache
def matmul_rate(dtype: np.dtype) -> float:
    """Flops a second."""
    a, fastest = np.ones((700, 700), dtype), np.inf
    for _ in range(3):
        start = time.perf_counter()
        a @ a
        fastest = min(fastest, time.perf_counter() - start)
    return 2 * len(a) ** 3 / fastest

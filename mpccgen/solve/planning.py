"""Chooses the fastest plan that fits in a budget. Nothing is run, and the process's memory is not read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product, tee
from typing import TypeVar

import numpy as np

from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Spread
from mpccgen.dsl import Method
from mpccgen.equations.diagrams import ENERGY
from mpccgen.equations.embedding import has_first_order_environment, has_own_denominator, own_sizes, steps_like_ccsd
from mpccgen.equations.methods import mpcc
from mpccgen.errors import InputError
from mpccgen.runtime import Executor
from mpccgen.runtime.memory import in_words
from mpccgen.runtime.threads import default_threads
from mpccgen.settings import Settings
from mpccgen.spin import BySpin, Spun, total

from .choice import is_mp2, uncorrected
from .kernels.keys import Form, Regime, Role
from .kernels.modules import closed_shell
from .ladder import Ladder
from .low_levels import DENSE, EXACT, LOW_LEVELS, LowLevel
from .plan import Plan

AnyPlan = TypeVar("AnyPlan", bound=Plan)

# The thresholds here are guesses, tried on the jobs of benchmarks/suite.py.
TYPICAL_POINTS = 9  # of the Laplace quadrature
SMALL = 1e9  # flops an iteration, below which neither float32 nor micro-iterations save time
TIGHT = 5e-6  # a residual that float32 may not reach
FLOPS_A_THREAD = 3e7  # in one pass, below which a further thread only adds its buffers
SPIN_BLOCKS = 4  # the steps of an open shell's kernels, as a multiple of a closed shell's
MICRO_CYCLES = 3  # the most in one macro-iteration
LADDER_FROM = 120  # virtual orbitals; with the 108 of ethene in cc-pVTZ, an undressed ladder hardly saves time
LADDER_PAYS = 0.75  # the share of the flops under which it makes up for its further copies


@dataclass(frozen=True)
class Budget:
    """The bytes that the process may hold, those that it holds for other things, and any cluster to work on."""

    limit: float = np.inf
    held: int = 0
    cluster: Cluster | None = None

    def fits(self, plan: Plan) -> bool:
        return self.held + plan.bytes <= self.limit and (not plan.cluster or plan.cluster.fits)

    def best(self, plans: Iterable[AnyPlan]) -> AnyPlan:
        """The first that fits, or else the leanest."""
        plans, again = tee(plans)
        first = next(filter(self.fits, plans), None)
        return first or min(again, key=lambda plan: (plan.cluster and not plan.cluster.fits, plan.bytes))

    def check(self, plan: Plan) -> None:
        if plan.cluster:
            plan.cluster.check()
        if not self.fits(plan):
            raise too_little(self.held + plan.bytes, self.limit)


DEFAULTS, UNLIMITED = Settings(), Budget()


def too_little(needed: float, limit: float) -> InputError:
    return InputError(
        f"This job needs about {in_words(needed)} of memory, but may use {in_words(limit)}. "
        "Raise --max-memory, or choose a smaller basis or a cheaper method."
    )


def plan_for(
    method: Method,
    sizes: Mapping[str, Spun],
    settings: Settings = DEFAULTS,
    budget: Budget = UNLIMITED,
    *,
    brillouin: bool = True,
    sketched: bool = False,
) -> Plan:
    """The fastest plan that fits, or else the leanest.

    Sizes are o, v, I, A and Q; N for the basis, by default o + v; and T, the virtuals of a correction in natural
    orbitals, by default all. An open shell gives all but Q and N as `BySpin`.
    """
    o, v, I, A = sizes["o"], sizes["v"], sizes.get("I", 0), sizes.get("A", 0)
    if method.fragment == "empty":
        I, A = 0 * o, 0 * v
    elif method.fragment == "whole" or 0 < total(I * A) == total(o * v):  # a spin with no excitation may leave some out
        I, A = o, v
    sizes = {"N": closed_shell({"N": o + v})["N"], **sizes, "I": I, "A": A, "L": TYPICAL_POINTS}
    if own := own_sizes(method):
        if isinstance(o, BySpin) or own.keys() & {*sizes, "T"}:
            raise InputError(
                f"A space of {method.name}'s own needs a closed shell, and a size that is none of ovIAQNLT."
            )
        sizes |= own
    # The default stopping rule leans on a correction that suits the coupled-cluster energy only.
    tolerance = settings.tol or (None if method.energy == ENERGY and not method.denominator else 1e-6)
    executor = Spread(shape=budget.cluster.shape) if budget.cluster else Executor()
    bare = Plan(method, sizes, executor=executor, tolerance=tolerance, brillouin=brillouin, sketched=sketched)
    return budget.best(plan for route in _routes(bare, settings) for plan in _tuned(route, settings).leaner())


def precision_for(flops: float, settings: Settings, tolerance: float | None) -> np.dtype:
    """Of the large arrays, where an iteration takes so many flops."""
    is_narrow = settings.precision == "mixed" and flops > SMALL and (tolerance or TIGHT) >= TIGHT
    return np.dtype(np.float32 if is_narrow else float)


def busy_threads(flops: float) -> int:
    """Those of the allowed threads that a pass of so many flops keeps busy."""
    return int(max(1, min(default_threads(), flops / FLOPS_A_THREAD)))


def _routes(plan: Plan, settings: Settings) -> Iterator[Plan]:
    """A plan for each set of kernels that could serve, the one with the fewest flops first."""
    sizes, is_open = plan.sizes, isinstance(plan.sizes["o"], BySpin)
    if is_mp2(uncorrected(plan.method)) or not total(sizes["o"] * sizes["v"]):
        yield replace(plan, form=Form.SPECTRAL)
        return
    plan = replace(plan, low_level=DENSE if plan.iterated.fragment == "whole" else LOW_LEVELS[settings.low_level])
    assert plan.low_level
    if plan.iterated.fragment == "whole" or not (forms := _forms(plan.method, plan.low_level, settings.form, is_open)):
        yield plan
        return

    def twin(route: Plan) -> Plan:
        """The shipped method on a closed shell ranks the routes, so that only the winner is compiled."""
        return replace(route, method=mpcc, sizes=closed_shell(sizes))

    routes = [replace(plan, form=form, regime=regime) for form, regime in product(forms, Regime)]
    routes.sort(key=lambda route: twin(route).flops)
    yield routes[0]
    if is_open or plan.iterated != mpcc:  # each takes seconds to compile, so only the leanest is fallen back on
        yield min(routes, key=lambda route: min(lean.bytes for lean in twin(route).leaner()))
    else:
        yield from routes[1:]


def _forms(method: Method, low_level: LowLevel, asked: str, is_open: bool) -> Sequence[Form]:
    """Those in which the low level can run the method; none if it stores T2. Raises if it cannot run it at all."""
    forms = low_level.forms if asked == "auto" else (Form(asked),)
    if method.denominator or (forms and has_own_denominator(method)):
        forms = (Form.SPECTRAL,) if low_level == EXACT and Form.SPECTRAL in forms else ()
        if not (forms and has_first_order_environment(method)):
            raise InputError(
                f"{method.name} changes the denominator, which takes the exact low level in spectral form, and only "
                "driver + fock in the environment's doubles. Leave out --low-level and --form."
            )
    if is_open and low_level.is_opaque:
        raise InputError(
            f"The {low_level.name} low level has no open-shell form: its inner solver is written for one spin. "
            "Use --low-level exact, which it only approximates."
        )
    if forms and not has_first_order_environment(method):
        raise InputError(
            f"{method.name} changes the doubles that hold in the environment, which only driver + fock, dressed or "
            "bare, may be in a factorized low level. Run it with --low-level dense."
        )
    return forms


def _tuned(plan: Plan, settings: Settings) -> Plan:
    """With the precision, the threads, the micro-iterations and the ladder that suit its size."""
    o, v, Q, N = (total(plan.sizes[name]) for name in "ovQN")
    iteration, here = plan.solving_flops / max(plan.iterations, 1), not isinstance(plan.executor, Spread)
    largest = max(iteration, plan.correction_flops / 5)  # which run once, for five iterations
    plan = replace(plan, dtype=precision_for(largest, settings, plan.tolerance))
    if here:
        plan = replace(plan, executor=Executor(busy_threads(max(largest, (N * Q) ** 2))))
    if plan.low_level and total(plan.sizes["I"] * plan.sizes["A"]) and steps_like_ccsd(plan.iterated):
        cycles = _micro_cycles(plan, iteration) if settings.micro_cycles is None else settings.micro_cycles
        plan = replace(plan, micro_cycles=cycles)
    if plan.iterated.fragment == "whole" and plan.low_level and here and not plan.spin and v >= LADDER_FROM:
        apart = replace(plan, ladder=Ladder(o, v, Q, plan.executor.threads))
        return apart if apart.solving_flops < LADDER_PAYS * plan.solving_flops else plan
    return plan


def _micro_cycles(plan: Plan, iteration: float) -> int:
    """As many as a quarter of an iteration's flops buys, and two at least, if they save more than they cost."""
    if iteration < SMALL * (SPIN_BLOCKS if plan.spin else 1):
        return 0
    cycles = int(np.clip(iteration / 4 // replace(plan, micro_cycles=1).cost(Role.MICRO_LINEAR), 2, MICRO_CYCLES))
    return cycles if replace(plan, micro_cycles=cycles).solving_flops < plan.solving_flops else 0

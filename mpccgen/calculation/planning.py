"""Chooses the fastest plan that fits in memory. Nothing is run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from mpccgen.cluster.shares import Shape, Spread
from mpccgen.errors import InputError
from mpccgen.kernels.choice import Choice, choose
from mpccgen.kernels.keys import Form, Lift, Regime
from mpccgen.kernels.roles import Role
from mpccgen.runtime import Executor
from mpccgen.runtime.memory import in_words
from mpccgen.spin import BySpin, Spun, blocks_of, total

from .ladder import LadderPlan
from .low_levels import DENSE, LOW_LEVELS, LowLevel
from .options import Options
from .plan import Plan, busy_threads

TYPICAL_POINTS = 9  # of the Laplace quadrature
SMALL = 1e9  # flops an iteration, below which neither float32 nor micro-iterations save time
TIGHT = 5e-6  # a residual that float32 may not reach
SPIN_BLOCKS = 4  # the steps of an open shell's kernels, as a multiple of a closed shell's
MICRO_CYCLES = 3  # the most in one macro-iteration
LADDER_FROM = 120  # virtual orbitals; with the 108 of ethene in cc-pVTZ, an undressed ladder hardly saves time
LADDER_PAYS = 0.75  # the share of the flops under which it makes up for its further copies
DEFAULTS = Options()


def plan_job(
    choice: Choice,
    sizes: Mapping[str, Spun],
    n_ao: int,
    options: Options = DEFAULTS,
    *,
    limit: float = np.inf,
    in_use: int = 0,
    cluster: Shape | None = None,
    brillouin: bool = True,
) -> Plan:
    """The fastest plan that keeps the process, which has `in_use` bytes, within `limit`.

    Sizes are o, v, I, A and Q; and T, the virtuals of a correction in natural orbitals, which are by default all.
    An open shell gives all but Q as `BySpin`, and an ROHF lacks `brillouin`: its F_ov is not zero.
    """
    least = least_on_a_worker = np.inf
    room = cluster.memory if cluster else np.inf
    corrected = choice if choice.corrections else None
    is_open = isinstance(sizes["o"], BySpin)
    for route in _routes(choice.uncorrected, sizes, n_ao, options, Spread(shape=cluster) if cluster else Executor()):
        spin = _lift(choice, route.choice) if is_open else None
        tuned = _tuned(replace(route, corrected=corrected, spin=spin, brillouin=brillouin), options)
        for plan in _with_ladder_apart(tuned).leaner():
            needed, on_a_worker = in_use + plan.bytes, workers.worker_bytes if (workers := plan.cluster) else 0
            if needed <= limit and on_a_worker <= room:
                return plan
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


def _routes(choice: Choice, sizes: Mapping[str, Spun], n_ao: int, options: Options, executor: Executor) -> list[Plan]:
    """A plan for each set of kernels that could serve, the one with the fewest flops first."""
    sizes = {**sizes, "L": TYPICAL_POINTS}
    if choice.fragment == "whole":
        sizes |= {"I": sizes["o"], "A": sizes["v"]}
    elif choice.fragment == "empty":
        sizes |= {"I": 0 * sizes["o"], "A": 0 * sizes["v"]}
    # The default stopping rule leans on a correction that suits the coupled-cluster energy only.
    tolerance = options.tolerance or (None if choice.has_usual_energy and not choice.changes_denominator else 1e-6)

    def plan(choice: Choice, low_level: LowLevel | None, form: Form | None, regime: Regime | None) -> Plan:
        return Plan(choice, sizes, n_ao, low_level, form, regime, np.dtype(float), executor, tolerance)

    if choice.is_mp2 or not total(sizes["o"] * sizes["v"]):
        return [plan(choice, None, Form.SPECTRAL, None)]
    if total(sizes["I"] * sizes["A"]) == total(sizes["o"] * sizes["v"]):
        sizes |= {"I": sizes["o"], "A": sizes["v"]}  # a spin that has no excitation may have left some out
        return [plan(choice.on_whole_space(), DENSE, None, None)]
    low_level = LOW_LEVELS[options.low_level]
    if not (forms := _forms(choice, low_level, options.form, is_open=isinstance(sizes["o"], BySpin))):
        return [plan(choice, low_level, None, None)]
    return _ranked([plan(choice, low_level, form, regime) for form, regime in product(forms, Regime)], sizes)


def _forms(choice: Choice, low_level: LowLevel, asked: str, *, is_open: bool) -> Sequence[Form]:
    """Those in which the low level can run the method; none if it stores T2. Raises if it cannot run it at all."""
    forms = low_level.forms if asked == "auto" else (Form(asked),)
    if choice.changes_denominator:
        forms = tuple(form for form in forms if form in low_level.forms_for_a_denominator)
        if not (forms and choice.has_first_order_environment):
            raise InputError(
                f"{choice.name} changes the denominator, which takes the exact low level in spectral form, and only "
                "driver + fock in the environment's doubles. Leave out --low-level and --form."
            )
    if is_open and not low_level.has_spin_form:
        raise InputError(
            f"The {low_level.name} low level has no open-shell form: its inner solver is written for one spin. "
            "Use --low-level exact, which it only approximates."
        )
    if forms and not choice.has_first_order_environment:
        raise InputError(
            f"{choice.name} changes the doubles that hold in the environment, which only driver + fock may be in a "
            "factorized low level. Run it with --low-level dense."
        )
    return forms


def _ranked(plans: list[Plan], sizes: Mapping[str, Spun]) -> list[Plan]:
    """By the flops of the shipped method on a closed shell, so that only the winner is compiled."""
    closed = {name: int(max(blocks_of(size))) for name, size in sizes.items()}
    twins = [(plan, replace(plan, choice=choose("mpcc"), sizes=closed)) for plan in plans]
    fastest, *others = (plan for plan, _ in sorted(twins, key=lambda pair: pair[1].flops))
    if isinstance(sizes["o"], BySpin):  # each takes seconds to compile, so only the leanest is fallen back on
        leanest, _ = min(twins, key=lambda pair: min(lean.bytes for lean in pair[1].leaner()))
        others = [plan for plan in others if plan is leanest]
    return [fastest, *others]


def _lift(choice: Choice, iterated: Choice) -> Lift:
    """The corrections read the amplitudes as the iterations leave them, so both must agree to antisymmetrise."""
    return Lift.of(iterated) if choice.is_antisymmetric else Lift.GENERAL


def _tuned(plan: Plan, options: Options) -> Plan:
    """With the precision, the threads and the micro-iterations that suit its size."""
    iteration = (plan.flops - plan.correction_flops) / max(plan.iterations, 1)
    largest = max(iteration, plan.correction_flops / 5)  # which run once, for five iterations
    if options.precision == "mixed" and largest > SMALL and (plan.tolerance or TIGHT) >= TIGHT:
        plan = replace(plan, dtype=np.dtype(np.float32))
    if not isinstance(plan.executor, Spread):
        fitting = (plan.n_ao * plan.sizes["Q"]) ** 2
        plan = replace(plan, executor=Executor(busy_threads(max(largest, fitting))))
    if plan.low_level and total(plan.sizes["I"] * plan.sizes["A"]) and plan.choice.has_singles:
        cycles = _micro_cycles(plan, iteration) if options.micro_cycles is None else options.micro_cycles
        plan = replace(plan, micro_cycles=cycles)
    return plan


def _with_ladder_apart(plan: Plan) -> Plan:
    """Where that saves flops. It serves a closed shell without an environment, on one machine."""
    o, v, Q = (total(plan.sizes[name]) for name in "ovQ")
    if not plan.low_level or plan.choice.fragment != "whole" or plan.spin or plan.cluster or v < LADDER_FROM:
        return plan
    apart = replace(plan, ladder=LadderPlan(o, v, Q, plan.executor.threads))
    return apart if apart.flops - plan.correction_flops < LADDER_PAYS * (plan.flops - plan.correction_flops) else plan


def _micro_cycles(plan: Plan, iteration: float) -> int:
    """As many as a quarter of an iteration's flops buys, and two at least, if they save more than they cost."""
    if iteration < SMALL * (SPIN_BLOCKS if plan.spin else 1):
        return 0
    cycles = int(np.clip(iteration / 4 // replace(plan, micro_cycles=1).cost(Role.MICRO_LINEAR), 2, MICRO_CYCLES))
    return cycles if replace(plan, micro_cycles=cycles).flops < plan.flops else 0

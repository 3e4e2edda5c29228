"""Runs a plan's main kernel on a molecule, and sets what each contraction took beside what was predicted."""

import ast
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpccgen.calculation.binding import bound
from mpccgen.calculation.mpcc import MPCC
from mpccgen.calculation.planning import matmul_rate
from mpccgen.emit.costs import scaling
from mpccgen.kernels.choice import Choice
from mpccgen.runtime import record

from .cost import LAYERS, Costs


def profile(costs: Costs, calculation: MPCC) -> dict[str, Any]:
    """As JSON values. A loop's seconds are shared among the threads that run its tiles."""
    plan = costs.plan
    file, seconds, recorded = _second_call(costs, calculation)
    counted, spent = Counter[int](), dict[int, float]()
    for (where, line), flops, took in recorded:
        if where == file:
            counted[line] += flops
            spent[line] = spent.get(line, 0) + took

    calls = (node for node in ast.walk(ast.parse(costs.text)) if isinstance(node, ast.Call))
    lines = sorted(call.lineno for call in calls if ast.unparse(call.func) == "contract")
    in_text_order = sorted(costs.contractions, key=lambda c: -1 if c.loop is None else c.loop)
    threads = [max(1, min(plan.executor.threads, len(plan.executor.tiles(loop)))) for loop in costs.loops]
    rate = matmul_rate(plan.dtype)
    steps: list[dict[str, Any]] = [
        {
            "layer": c.layer,
            "serves": sorted(c.step.term.sources),
            "scaling": scaling(c.polynomial),
            "flops": c.flops,
            "counted_flops": counted[line],
            "predicted_seconds": c.flops / rate,
            "seconds": spent.get(line, 0) / (1 if c.loop is None else threads[c.loop]),
        }
        for line, c in zip(lines, in_text_order, strict=True)
    ]
    keys = ("flops", "counted_flops", "predicted_seconds", "seconds")
    return {
        "seconds": seconds,
        "other_seconds": max(0, seconds - sum(step["seconds"] for step in steps)),
        "flops_per_second": rate,
        "layers": [{"name": x} | {k: sum(s[k] for s in steps if s["layer"] == x) for k in keys} for x in LAYERS],
        "contractions": steps,
    }


def _second_call(costs: Costs, cc: MPCC) -> tuple[str, float, list]:
    """The kernel's file, its seconds and its contractions. A first call pays for the quadrature and for warming up."""
    plan, method = costs.plan, costs.method
    if costs.function == "residual":  # the very module whose schedule was priced
        plan = replace(plan, choice=Choice(method.name, method.fragment, method, {plan.name("residual"): costs.module}))
    with bound(plan, cc.mf, cc.fragment, cc.auxbasis) as kernels:
        if costs.function == "residual":
            level = kernels.level(1e-6)
            run = partial(level.evaluate, "residual", np.zeros((plan.sizes["o"], plan.sizes["v"])), level.start(0))
        else:
            run = partial(kernels, costs.function)
        run()
        with record() as contractions:
            start = time.perf_counter()
            run()
            return str(plan.kernel(costs.function).__file__), time.perf_counter() - start, contractions

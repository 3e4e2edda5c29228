"""Runs a plan's main kernel on a molecule, and sets what each contraction took beside what was predicted."""

import time
from collections import Counter
from typing import Any

from mpccgen.methods.embedding import Embedding
from mpccgen.runtime import record
from mpccgen.solve.equations import Equations, bound
from mpccgen.solve.kernels.modules import call
from mpccgen.solve.plan import matmul_rate

from .cost import LAYERS, Costs, scaling


def profile(costs: Costs, embedding: Embedding) -> dict[str, Any]:
    """As JSON values. A loop's seconds are shared among the threads that run its tiles."""
    plan = costs.plan
    seconds, recorded = _second_call(costs, embedding)
    counted, spent = Counter[int](), dict[int, float]()
    for (where, line), flops, took in recorded:
        if where == costs.module.__file__ and flops:
            counted[line] += flops
            spent[line] = spent.get(line, 0) + took

    # Each contraction has a line of its own. The main function's come first, and then each loop's.
    in_text_order = sorted((c for c in costs.contractions if c.flops), key=lambda c: -1 if c.loop is None else c.loop)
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
            "seconds": spent[line] / (1 if c.loop is None else threads[c.loop]),
        }
        for line, c in zip(sorted(counted), in_text_order, strict=True)
    ]
    keys = ("flops", "counted_flops", "predicted_seconds", "seconds")
    return {
        "seconds": seconds,
        "other_seconds": max(0, seconds - sum(step["seconds"] for step in steps)),
        "flops_per_second": rate,
        "layers": [{"name": x} | {k: sum(s[k] for s in steps if s["layer"] == x) for k in keys} for x in LAYERS],
        "contractions": steps,
    }


def _second_call(costs: Costs, embedding: Embedding) -> tuple[float, list]:
    """The seconds and contractions of the very module that was priced. A first call pays for warming up."""
    with embedding.reference, bound(costs.plan, embedding.problem) as kernels:
        arguments = dict(kernels.constants)
        if costs.plan.low_level:
            equations = Equations(kernels)
            start = equations.start(0)
            arguments |= equations.arguments(start | {"doubles": start["doubles"].astype(costs.plan.dtype)})
        call(costs.module, **arguments)
        with record() as contractions:
            began = time.perf_counter()
            call(costs.module, **arguments)
            return time.perf_counter() - began, contractions

"""What a method's Lambda equations and densities cost. Nothing is run."""

from typing import Any

from mpccgen.errors import NoAnalyticGradient
from mpccgen.solve.derivatives.plan import ITERATIONS, reverse_plan
from mpccgen.solve.kernels.keys import Reverse
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.plan import Plan


def derivative_costs(forward: Plan) -> dict[str, Any]:
    """As JSON values. `refused` says why there are none."""
    try:
        plan = reverse_plan(forward)
    except NoAnalyticGradient as error:
        return {"refused": str(error)}
    calls = [(key.name, 1, module_of(key).flops, module_of(key).memory, sizes) for key, sizes in plan.passes]
    if plan.low_level:
        key = plan.lagrangian(Reverse.AMPLITUDES)
        module = module_of(key)
        calls[:0] = [
            (f"{key.name}: prepare", 1, module.prepare_flops, module.prepare_memory, plan.sizes),
            (key.name, ITERATIONS, module.flops, module.memory, plan.sizes),
        ]
    executor, itemsize = plan.executor, plan.dtype.itemsize
    kernels = [
        {"name": name, "calls": count, "flops": flops(sizes, executor), "bytes": memory(sizes, executor, itemsize)}
        for name, count, flops, memory, sizes in calls
    ]
    run_flops = sum(kernel["calls"] * kernel["flops"] for kernel in kernels)
    return {"refused": None, "run_flops": run_flops, "peak_memory_bytes": int(plan.bytes), "kernels": kernels}

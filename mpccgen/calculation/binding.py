"""Binds a plan's kernels to a molecule's integrals, for the solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np
from pyscf import scf

from mpccgen.chem.fragment import Fragment
from mpccgen.chem.integrals import transform
from mpccgen.chem.packed import PackedStack
from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Spread
from mpccgen.runtime import eig
from mpccgen.runtime.threads import cuts, each, team
from mpccgen.solver import Arrays
from mpccgen.solver.levels import LEVELS, Level

from .planning import Plan


@cache
def _parameters(module: ModuleType) -> tuple[str, ...]:
    return tuple(signature(getattr(module, module.SIGNATURE.function)).parameters)


def call(module: ModuleType, **available: Any) -> Arrays:
    """Run a kernel on those of the named values that it takes, and name its results."""
    results = getattr(module, module.SIGNATURE.function)(
        **{n: available[n] for n in _parameters(module) if n in available}
    )
    names = module.SIGNATURE.results
    return dict(zip(names, results if len(names) > 1 else [results]))


class BoundKernels:
    def __init__(self, plan: Plan, constants: dict[str, Any]) -> None:
        self.plan = plan
        self.constants: dict[str, Any] = (
            {f"n_{name}": plan.kernel_sizes[name] for name in "ovIA"} | {"eig": eig} | constants
        )

    def __call__(self, function: str, **arguments: Any) -> Arrays:
        large = {name: x.astype(self.plan.dtype, copy=False) for name, x in arguments.items() if np.ndim(x) > 2}
        # GMRES needs a linear operator to more digits than float32 has.
        precise = function in ("boundary_residual", "precondition") and self.plan.low_level == "boundary"
        return call(self.plan.kernel(function), **self.constants | arguments | ({} if precise else large))

    def level(self, accuracy: float) -> Level:
        plan, F_oo, F_vv = self.plan, self.constants["F_oo"], self.constants["F_vv"]
        return LEVELS[plan.low_level](
            self, F_oo, F_vv, plan.sizes["I"], plan.sizes["A"], plan.form == "laplace", accuracy
        )


def _unpacked(stack: PackedStack) -> np.ndarray:
    whole = np.empty(stack.shape, stack.dtype)
    each(lambda cut: stack.unpack(stack.read(cut.start, cut.stop), whole[cut]), cuts(len(stack), 16))
    stack.close()
    return whole


@contextmanager
def bound(
    plan: Plan, mf: scf.hf.RHF, fragment: Fragment, auxbasis: Any, cluster: Cluster | None = None
) -> Iterator[BoundKernels]:
    if cluster:
        from mpccgen.cluster.integrals import constants_on

        assert isinstance(plan.executor, Spread)
        with (
            cluster.connected() as crew,
            constants_on(
                crew, plan.executor, mf, fragment, auxbasis, plan.dtype, plan.work_bytes, plan.low_level != "none"
            ) as constants,
            team(plan.executor.threads),
        ):
            yield BoundKernels(plan, constants)
        return
    integrals = transform(mf, fragment, auxbasis, plan.dtype, plan.work_bytes, plan.spill, plan.low_level != "none")
    arrays = {name: getattr(integrals, name) for name in ("F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv")}
    try:
        with team(plan.executor.threads):
            if plan.unpacked:
                arrays["J_vv"] = _unpacked(integrals.J_vv)
            yield BoundKernels(plan, arrays | {"executor": plan.executor})
    finally:
        integrals.close()

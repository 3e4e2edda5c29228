"""Binds a plan's kernels to a molecule's integrals, for the solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.chem.orbitals.transformed import Integrals
from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Spread
from mpccgen.kernels.modules import call
from mpccgen.kernels.roles import Role
from mpccgen.runtime import eig
from mpccgen.runtime.threads import team
from mpccgen.solver import Arrays
from mpccgen.spin import by_name

from .plan import Plan


class BoundKernels:
    """Calls a plan's kernels in its precision. `constants` are the blocks of F and J, and the executor."""

    def __init__(self, plan: Plan, constants: dict[str, Any]) -> None:
        sizes = {f"n_{name}": plan.kernel_sizes[name] for name in "ovIA"}
        self.plan = plan
        self.constants: dict[str, Any] = {**(plan.corrected or plan.choice).arguments, **sizes, "eig": eig, **constants}

    def __call__(self, role: Role, /, **arguments: Any) -> Arrays:
        if self.plan.low_level and role in self.plan.low_level.in_float64:
            return call(self.plan.kernel(role), **self.constants | arguments)
        return self.run(self.plan.kernel(role), **arguments)

    def with_constants(self, constants: dict[str, Any]) -> "BoundKernels":
        """With further ones, which are passed on as they are."""
        return BoundKernels(self.plan, self.constants | constants)

    def run(self, module: ModuleType, /, **arguments: Any) -> Arrays:
        large = {name: x.astype(self.plan.dtype, copy=False) for name, x in arguments.items() if np.ndim(x) > 2}
        return call(module, **self.constants | arguments | large)


@contextmanager
def bound(
    plan: Plan, integrals: Integrals, fragment: Fragment, cluster: Cluster | None = None, spare: float = 0
) -> Iterator[BoundKernels]:
    """`spare` is the bytes beyond the plan's in which the integrals may keep something for a later stage."""
    if cluster:
        from mpccgen.cluster.integrals import constants_on

        assert isinstance(plan.executor, Spread)
        integrals.close()  # the workers make their own
        with (
            cluster.connected() as crew,
            constants_on(crew, plan.executor, integrals, fragment, plan.storage) as constants,
            team(plan.executor.threads),
        ):
            yield BoundKernels(plan, constants)
    else:
        blocks = by_name([own._asdict() for own in integrals.spin_blocks(fragment, plan.storage, spare)])
        with team(plan.executor.threads):
            yield BoundKernels(plan, blocks | {"executor": plan.executor})

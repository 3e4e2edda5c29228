"""The local method's kernels, each on the thread that calls it."""

from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.dsl import Method
from mpccgen.runtime import Executor
from mpccgen.spin import BySpin

from ..kernels.keys import Key, Lift, Role
from ..kernels.modules import call, module_of, parameters_of

ALONE = Executor(threads=1)


def module(name: str, method: Method | None = None, *, is_open: bool = False) -> ModuleType:
    """By its name in equations/local.py.

    Same-spin amplitudes are not antisymmetrised, so a closed shell has the same ones, and cuts, as an RHF and a UHF.
    """
    return module_of(Key(Role.LOCAL, method, part=name, spin=Lift.GENERAL if is_open else None))


def run(name: str, method: Method | None = None, /, **arguments: Any) -> dict[str, Any]:
    kernel = module(name, method, is_open=any(isinstance(value, BySpin) for value in arguments.values()))
    return call(kernel, **(parameters_of(method) if method else {}) | arguments, executor=ALONE)


def one(name: str, /, **arguments: Any) -> np.ndarray:
    """The only result of a kernel."""
    (result,) = run(name, **arguments).values()
    return result


def turned(
    x: np.ndarray, first: np.ndarray | None = None, middle: np.ndarray | None = None, last: np.ndarray | None = None
) -> np.ndarray:
    """An array of three axes, with some of them times a matrix [old, new]. The last axis is turned first."""
    for name, C in (("turn_last", last), ("turn_middle", middle), ("turn_first", first)):
        if C is not None:
            x = one(name, x=x, C=C)
    return x

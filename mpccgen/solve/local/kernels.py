"""The local method's kernels, each on the thread that calls it."""

from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.dsl import Method
from mpccgen.runtime import Executor

from ..kernels.keys import Key, Role
from ..kernels.modules import call, module_of, parameters_of

ALONE = Executor(threads=1)


def module(name: str, method: Method | None = None) -> ModuleType:
    """By its name in equations/local.py."""
    return module_of(Key(Role.LOCAL, method, part=name))


def run(name: str, method: Method | None = None, /, **arguments: Any) -> dict[str, Any]:
    return call(module(name, method), **(parameters_of(method) if method else {}) | arguments, executor=ALONE)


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

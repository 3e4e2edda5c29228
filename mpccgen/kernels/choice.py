"""Finds a method by name, file or value, and its kernels: shipped in generated/, or else compiled in memory."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mpccgen.errors import InputError, unknown

if TYPE_CHECKING:
    from mpccgen.dsl import Kernel, Method

# Where each shipped method's diagrams hold. Known here, so that running one needs no SymPy.
SHIPPED = {"mpcc": "chosen", "mpcc-cc2": "chosen", "ccsd": "whole", "dcsd": "whole", "mp2": "empty"}
SUPPLIED = {"F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv", "t1", "t2", "X", "Delta"}  # to kernels, by a run


def equations(module: str) -> Any:
    return import_module(f"mpccgen.equations.{module}")


def package_name(method: str) -> str:
    return method.replace("-", "_")


@cache
def common_kernel(name: str) -> ModuleType:
    return import_module(f"mpccgen.generated.common.{name}")


@dataclass(frozen=True)
class Choice:
    """A method to run. `own` is its value, unless it is a shipped one unchanged."""

    name: str
    fragment: str  # "chosen", "whole" or "empty"
    own: Method | None = None
    compiled: dict[str, ModuleType] = field(default_factory=dict, compare=False, repr=False)

    def __reduce__(self) -> tuple:
        return Choice, (self.name, self.fragment, self.own)

    @property
    def method(self) -> Method:
        return self.own or equations("methods").METHODS[self.name]

    @cached_property
    def digest(self) -> str:
        """Equal for two choices only if they solve the same equations. A shipped method's name says which those are."""
        if not self.own:
            return self.name
        from mpccgen.dsl.digest import digest

        return digest(self.own)

    @property
    def fingerprint(self) -> str:
        """What stands for the digest in checkpoints of version 1."""
        if not self.own:
            return self.name
        from .fingerprint import fingerprint

        return fingerprint(self.own)

    def on_whole_space(self) -> Choice:
        """What the method is when nothing is left for an environment."""
        if self.own:
            return _choice(self.own.on("whole"))
        return Choice("ccsd", "whole") if self.fragment == "chosen" else self

    def declaration(self, kernel: str) -> Kernel:
        return equations("kernels").method_kernel(self.method, kernel)

    def kernel(self, name: str) -> ModuleType:
        if not self.own:
            try:
                return import_module(f"mpccgen.generated.{package_name(self.name)}.{name}")
            except ModuleNotFoundError:
                pass
        if name not in self.compiled:
            from mpccgen.emit import load

            module = load(self.declaration(name))
            if undefined := sorted(set(module.SIGNATURE.arguments) - SUPPLIED):
                raise InputError(
                    f"{self.name} uses the tensor {undefined[0]}, which nothing defines. "
                    "Give the method a Definition or an Intermediate of it, "
                    "with `.define(...)`, in the tensors of mpccgen.equations."
                )
            self.compiled[name] = module
        return self.compiled[name]


def choose(method: Any = "mpcc", *, dca: bool = True, drop: Any = ()) -> Choice:
    """A shipped method's name, a method file or a method value, with the pruning options applied."""
    if isinstance(method, Choice):
        choice = method
    elif isinstance(method, str) and method.lower() in SHIPPED:
        choice = _shipped(method.lower())
    elif isinstance(method, os.PathLike) or (isinstance(method, str) and (method.endswith(".py") or os.sep in method)):
        from .method_file import read_method

        choice = _choice(read_method(Path(method)))
    elif isinstance(method, str):
        raise unknown("method", method, [*SHIPPED, "FILE.py"])
    elif isinstance(method, import_module("mpccgen.dsl").Method):
        choice = _choice(method)
    else:
        raise InputError(f"A method is a name, a .py file or a Method value, not {type(method).__name__}.")

    if dca not in (True, False):
        raise InputError(f"dca must be True or False, not {dca!r}.")
    names = list(drop) if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop] * (drop is not None)
    if names or (not dca and choice.fragment == "chosen"):
        value = choice.method
        kept = () if dca else value.pruned.intersection(equations("methods").DCA)
        choice = _choice(value.restore(*kept).prune(*map(str, names)))
    return choice


@cache
def _shipped(name: str) -> Choice:
    return Choice(name, SHIPPED[name])


def _choice(method: Method) -> Choice:
    if method.name in SHIPPED and method == _shipped(method.name).method:
        return _shipped(method.name)
    return Choice(method.name, method.fragment, method)

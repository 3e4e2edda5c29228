"""The module of a key: shipped in generated/, or else from the cache, or else compiled now. And how to call one."""

import logging
from collections import defaultdict
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.errors import InputError
from mpccgen.spin import BySpin, SpinBlock, Spins, Spun, block_of

from . import cache as disk
from .keys import Key

log = logging.getLogger("mpccgen")


@cache
def module_of(key: Key) -> ModuleType:
    if not (key.method and key.method.own):
        package = f"mpccgen.generated.{key.package}"
        if find_spec(package) and find_spec(f"{package}.{key.name}"):
            return import_module(f"{package}.{key.name}")
    return _compiled(key)


def call(module: ModuleType, **available: Any) -> dict[str, Spun]:
    """Run a kernel on those of the named values that it takes, and name its results.

    An unrestricted kernel goes by the closed shell's names too, with a `BySpin` for each value that has spins.
    """
    function, names, blocks = getattr(module, module.SIGNATURE.function), module.SIGNATURE.results, _blocks(module)
    taken = ((parameter, *blocks[parameter]) for parameter in _parameters(module))
    results = function(**{own: block_of(available[name], spins) for own, name, spins in taken if name in available})
    named: dict[str, dict[Spins, np.ndarray]] = defaultdict(dict)
    for own, result in zip(names, results if len(names) > 1 else [results]):
        named[blocks[own].name][blocks[own].spins] = result
    return {name: found[()] if () in found else BySpin(found) for name, found in named.items()}


def arguments_of(module: ModuleType) -> set[str]:
    """The arrays that `call` must be given."""
    return {_blocks(module)[name].name for name in module.SIGNATURE.arguments}


@cache
def _parameters(module: ModuleType) -> tuple[str, ...]:
    return tuple(signature(getattr(module, module.SIGNATURE.function)).parameters)


@cache
def _blocks(module: ModuleType) -> dict[str, SpinBlock]:
    """Of every parameter and result."""
    blocks = module.SIGNATURE.blocks
    sizes = {f"n_{own}": SpinBlock(f"n_{name}", spins) for own, (name, spins) in blocks.items()}
    names = (*_parameters(module), *module.SIGNATURE.results)
    return {name: blocks.get(name) or sizes.get(name) or SpinBlock(name, ()) for name in names}


def _compiled(key: Key) -> ModuleType:
    from mpccgen.emit.python import execute, source

    from .declarations import declaration

    entry = f"{key.method.code_digest if key.method else ''} {key.name}"
    if (text := disk.read(entry)) is None:
        log.info("Compiling the kernel %s%s", key.name, f" of {key.method.name}" if key.method else "")
        text = source(declaration(key))
        disk.write(entry, text)
    module = execute(text, key.name)
    if key.method:
        supplied = {"F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv", "t1"}
        supplied |= {key.low_level.unknown} if key.low_level else {"t2", "eps_o", "eps_v"}
        if taken := sorted(key.method.values.keys() & {*supplied, "eig", "executor"}):
            raise InputError(f"The kernels of {key.method.name} need the name {taken[0]}: rename that parameter.")
        if undefined := sorted(arguments_of(module) - supplied - set(key.method.arguments)):
            raise InputError(
                f"{key.method.name} uses the tensor {undefined[0]}, which nothing defines. "
                "Give the method a Definition or an Intermediate of it, "
                "with `.define(...)` or among a correction's declarations, in the tensors of mpccgen.equations. "
                "Give a parameter its value with `.given(...)`."
            )
    return module

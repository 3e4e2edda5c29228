"""The module of a key: shipped in generated/, or else from the cache, or else compiled now. And how to call one."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.dsl import Method
from mpccgen.errors import InputError
from mpccgen.solve.choice import digest_of, is_shipped
from mpccgen.spin import BySpin, SpinBlock, Spins, Spun, block_of

from . import cache as disk
from .keys import Key

log = logging.getLogger("mpccgen")


@cache
def module_of(key: Key) -> ModuleType:
    if not key.method or is_shipped(key.method):
        package = f"mpccgen.generated.{key.package}"
        if find_spec(package) and find_spec(f"{package}.{key.name}"):
            return import_module(f"{package}.{key.name}")
    return _compiled(key)


def call(module: ModuleType, **available: Any) -> dict[str, Spun]:
    """Run a kernel on those of the named values that it takes, and name its results."""
    function = module.SIGNATURE.function
    return by_names(module, getattr(module, function)(**taken_by(module, function, available)))


def taken_by(module: ModuleType, function: str, available: Mapping[str, Any]) -> dict[str, Any]:
    """An unrestricted kernel goes by the closed shell's names too, with a `BySpin` for each value that has spins."""
    blocks = _blocks(module, function).items()
    return {own: block_of(available[name], spins) for own, (name, spins) in blocks if name in available}


def by_names(module: ModuleType, results: Any) -> dict[str, Spun]:
    names, blocks = module.SIGNATURE.results, module.SIGNATURE.blocks
    named: dict[str, dict[Spins, np.ndarray]] = defaultdict(dict)
    for own, result in zip(names, results if len(names) > 1 else [results]):
        name, spins = blocks.get(own, (own, ()))
        named[name][spins] = result
    return {name: found[()] if () in found else BySpin(found) for name, found in named.items()}


def parameters_of(method: Method) -> dict[str, float]:
    """As kernels take them: in code, a name such as `weight` or `max` has a trailing underscore."""
    return {f"{name}_": value for name, value in method.values} | dict(method.values)


def arguments_of(module: ModuleType) -> set[str]:
    """The arrays that `call` must be given."""
    return {_blocks(module, module.SIGNATURE.function)[name].name for name in module.SIGNATURE.arguments}


def argument_shape(module: ModuleType, name: str, sizes: Mapping[str, Spun]) -> Spun:
    own, blocks = module.SIGNATURE, _blocks(module, module.SIGNATURE.function)
    lengths = dict(zip(own.sizes, own.sizes_in(sizes)))
    shapes = {
        blocks[x].spins: [lengths[axis] for axis in axes] for x, axes in own.arguments.items() if blocks[x].name == name
    }
    return shapes[()] if () in shapes else BySpin(shapes)


@cache
def _blocks(module: ModuleType, function: str) -> dict[str, SpinBlock]:
    """Of every parameter, with the sizes and the destinations of streamed results."""
    own_signature = module.SIGNATURE if function == module.SIGNATURE.function else module.PREPARE_SIGNATURE
    blocks = dict(own_signature.blocks)
    for own, (name, spins) in own_signature.blocks.items():
        blocks |= {f"n_{own}": SpinBlock(f"n_{name}", spins), f"{own}_out": SpinBlock(f"{name}_out", spins)}
    names = signature(getattr(module, function)).parameters
    return {name: blocks.get(name) or SpinBlock(name, ()) for name in names}


def cache_entry(key: Key) -> str:
    """The values of a method's parameters change no code."""
    equations = key.method and key.method.given(**dict.fromkeys(dict(key.method.values), 0))
    return f"{digest_of(equations) if equations else ''} {key.name}"


def _compiled(key: Key) -> ModuleType:
    from mpccgen.emit.python import execute, source

    from .declarations import declaration

    if (text := disk.read(entry := cache_entry(key))) is None:
        log.info("Compiling the kernel %s%s", key.name, f" of {key.method.name}" if key.method else "")
        text = source(declaration(key))
        disk.write(entry, text)
    module = execute(text, key.name)
    if key.method and not (key.reverse or key.part):
        supplied = {"F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv", "t1"}
        supplied |= {key.low_level.unknown} if key.low_level else {"t2", "eps_o", "eps_v"}
        supplied |= {"ladder_vv", "ladder_ov"} if key.ladder_apart else set()
        if taken := sorted(dict(key.method.values).keys() & {*supplied, "eig", "executor"}):
            raise InputError(f"The kernels of {key.method.name} need the name {taken[0]}: rename that parameter.")
        if undefined := sorted(arguments_of(module) - supplied - set(parameters_of(key.method))):
            raise InputError(
                f"{key.method.name} uses the tensor {undefined[0]}, which nothing defines. "
                "Give the method a Definition or an Intermediate of it, "
                "with `.define(...)` or among a correction's declarations, in the tensors of mpccgen.equations. "
                "Give a parameter its value with `.given(...)`."
            )
    return module

"""The module of a key: shipped in generated/, or else from the cache, or else compiled now. And how to call one."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.dsl import Method
from mpccgen.equations.embedding import further_unknowns, given_tensors, own_sizes, parts_of
from mpccgen.errors import InputError
from mpccgen.solve.choice import digest_of, is_shipped
from mpccgen.spin import BySpin, SpinBlock, Spins, Spun, block_of, blocks_of

from . import cache as disk
from .keys import Key, Reverse, Role

log = logging.getLogger("mpccgen")

# Multiples of the flops and of the memory: guesses, which a test holds against the compiled kernels.
OPEN_SHELL = (3.0, 2.0)
REVERSE = {None: (1, 1), Reverse.AMPLITUDES: (1.3, 3.0), Reverse.INTEGRALS: (3.0, 3.0), Reverse.BOTH: (3.0, 2.0)}
FORWARD = {Role.LAGRANGIAN: Role.RESIDUAL, Role.MP2_LAGRANGIAN: Role.MP2_ENERGY}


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
    if not (method := key.method):
        return f" {key.name}"
    equations = replace(method.given(**dict.fromkeys(dict(method.values), 0)), arrays=())
    return f"{digest_of(equations)} {own_sizes(method) or ''} {key.name}"


def _compiled(key: Key) -> ModuleType:
    from mpccgen.emit.python import execute, source

    from .declarations import declaration

    if (text := disk.read(entry := cache_entry(key))) is None:
        log.info("Compiling the kernel %s%s", key.name, f" of {key.method.name}" if key.method else "")
        text = source(declaration(key), strict=False)
        disk.write(entry, text)
    module = execute(text, key.name)
    if key.method and not (key.reverse or key.part):
        _check_names(key, key.method, module)
    return module


def _check_names(key: Key, method: Method, module: ModuleType) -> None:
    supplied = {"F_oo", "F_ov", "F_vv", "J_oo", "J_ov", "J_vv", "t1", "ladder_vv", "ladder_ov", "eig", "executor"}
    supplied |= {key.low_level.unknown} if key.low_level else {"t2", "eps_o", "eps_v"}
    own = [*dict(method.values), *(block.factor.tensor.name for block, _ in further_unknowns(method))]
    own += [name for tensor, _ in given_tensors(method) for name in parts_of(tensor)]
    if taken := sorted(supplied.intersection(own)):
        raise InputError(f"The kernels of {method.name} need the name {taken[0]}: rename that parameter or tensor.")
    read = {_blocks(module, module.SIGNATURE.function)[name].name for name in module.SIGNATURE.arguments}
    if undefined := sorted(read - supplied - {*own, *(f"{name}_" for name in own)}):
        raise InputError(
            f"{method.name} uses the tensor {undefined[0]}, which nothing defines. "
            "Give the method a Definition or an Intermediate of it, "
            "with `.define(...)` or among a correction's declarations, in the tensors of mpccgen.equations. "
            "Give a parameter its value with `.given(...)`, and declare amplitudes with `.solve_for(...)`."
        )


class Sketch:
    """Prices a kernel without compiling it, from the closed shell's forward kernel that it would be derived from."""

    def __init__(self, key: Key) -> None:
        role = FORWARD.get(key.role, key.role)
        self.module = module_of(replace(key, role=role, spin=None, brillouin=True, strips=False, reverse=None))
        spin, reverse = OPEN_SHELL if key.spin else (1, 1), REVERSE[key.reverse]
        self.more_flops, self.more_memory = spin[0] * reverse[0], spin[1] * reverse[1]

    def flops(self, sizes: Mapping[str, Spun], *executor: Any) -> int:
        return int(self.more_flops * self.module.flops(closed_shell(sizes), *executor))

    def memory(self, sizes: Mapping[str, Spun], *executor_and_itemsize: Any) -> int:
        return int(self.more_memory * self.module.memory(closed_shell(sizes), *executor_and_itemsize))

    def cost_at(self, sizes: Mapping[str, Spun]) -> Any:
        return self.module.cost_at(closed_shell(sizes))

    def prepare_flops(self, *_: Any) -> int:
        return 0  # `flops` and `memory` are of both stages

    prepare_memory = prepare_flops


def closed_shell(sizes: Mapping[str, Spun]) -> dict[str, int]:
    return {name: int(max(blocks_of(size))) for name, size in sizes.items()}

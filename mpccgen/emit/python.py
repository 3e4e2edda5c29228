"""Writes a schedule as a Python module, and loads one."""

import json
import linecache
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import count
from types import ModuleType
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from sympy import Add, Expr, Symbol, binomial, sstr

from mpccgen.compiler import plan
from mpccgen.compiler.cost import extent, spared_flops, step_flops
from mpccgen.compiler.distinct import plain
from mpccgen.compiler.memory import memory
from mpccgen.compiler.program import Call
from mpccgen.compiler.schedule import Loop, Schedule, Update, untiled, walk
from mpccgen.compiler.stage import split
from mpccgen.dsl import Kernel, Space, Tensor
from mpccgen.spin import SpinBlock
from mpccgen.transforms.spin import Unrestricted

from .statements import IMPORTED, Writer, as_tuple, plain_text

_loaded = count(1)


def source(kernel: Kernel, *, strict: bool = True) -> str:
    """The text of a module with the kernel's function, `flops` and `memory`. It needs only NumPy and the runtime.

    Unless it is `strict`, a Solve may take the nearby matrix that `eig` diagonalises, as suits a dressed Fock matrix.
    """
    return write(plan(kernel), kernel.blocks if isinstance(kernel, Unrestricted) else None, strict=strict)


def load(kernel: Kernel) -> ModuleType:
    """That module, in memory."""
    return execute(source(kernel), kernel.name)


def execute(text: str, name: str) -> ModuleType:
    module = ModuleType(f"{name}_{next(_loaded)}")
    module.__file__ = f"<{module.__name__}>"
    linecache.cache[module.__file__] = (len(text), None, text.splitlines(keepends=True), module.__file__)
    exec(compile(text, module.__file__, "exec"), module.__dict__)
    return module


def write(schedule: Schedule, blocks: Mapping[str, SpinBlock] | None = None, *, strict: bool = False) -> str:
    writer, blocks = Writer(schedule, strict=strict), blocks or {}
    if schedule.fixed:
        prepare, apply = split(schedule)
        functions = [
            _Function(apply, writer, blocks, writer.function),
            _Function(prepare, writer, blocks, "prepare", "prepare_"),
        ]
    else:
        functions = [_Function(schedule, writer, blocks, writer.function)]
    imports = {"Cost", "Executor", "Signature", "threaded"}.union(*(f.used & IMPORTED for f in functions))
    if any(function.loops for function in functions):
        imports |= {"Domain", "TileLoop"}
    return _template().render(functions=functions, imports=sorted(imports))


class _Function:
    """What the template needs to know of one function. `prefix` starts the names of its signature and its costs."""

    def __init__(
        self, schedule: Schedule, writer: Writer, blocks: Mapping[str, SpinBlock], name: str, prefix: str = ""
    ) -> None:
        self._schedule, self._writer = schedule, writer
        self.name, self.prefix, self.signature = name, prefix, f"{prefix.upper()}SIGNATURE"
        self.summary = plain_text(schedule.summary or f"Computes {writer.listed(schedule.outputs)}.")
        self.body, self.used = writer.function_body(schedule, self.signature)

        spaces = _spaces(schedule)
        self.sizes = sorted({space.size for space in spaces})
        self.size_variables = [f"n_{size}" if f"n_{size}" in self.used else "_" for size in self.sizes]
        measured = {space.size for tensor in schedule.inputs for space in tensor.spaces}
        self.explicit_sizes = [size for size in self.sizes if size not in measured]
        outer = {space: next((s for s in space.lineage[1:] if s.size in self.sizes), None) for space in spaces}
        self.nested = dict(sorted((space.size, wider.size) for space, wider in outer.items() if wider))

        self.inputs = list(map(self._array, schedule.inputs))
        self.bound = [*(array["name"] for array in self.inputs), *(f"{size}=n_{size}" for size in self.explicit_sizes)]
        self.outputs = list(map(self._array, schedule.outputs))
        self.blocks = self._spin_blocks(blocks)
        self.destinations = {
            writer.variables[t]: out for t, out in writer.destinations.items() if t in schedule.outputs
        }
        calls = {step.name: step for step in schedule.steps if type(step) is Call}
        self.operations = list(map(self._operation, calls.values()))

        held = memory(schedule)
        self.plain_flops = self._code(Add(*map(step_flops, schedule.steps)))
        self.held, self.matrices = list(map(self._code, held.held)), self._code(held.matrices)
        loops = [step for step in schedule.steps if isinstance(step, Loop)]
        self.loops = list(map(self._loop, loops, held.beside_loops, held.in_tiles))

    def _spin_blocks(self, blocks: Mapping[str, SpinBlock]) -> dict[str, str]:
        """As code, the spin blocks that are among this function's arrays and sizes."""
        names = [*(array["name"] for array in (*self.inputs, *self.outputs)), *self.sizes]
        return {
            name: f'SpinBlock("{block.name}", {as_tuple(f"Spin.{spin.name}" for spin in block.spins)})'
            for name in names
            if (block := blocks.get(name))
        }

    def _array(self, tensor: Tensor) -> dict[str, Any]:
        name, axes = self._writer.variables[tensor], [space.size for space in tensor.spaces]
        return {
            "name": name,
            "axes": axes,
            "indexed": f"{name}[{', '.join(axes)}]",
            "streamed": tensor in self._schedule.streams,
        }

    def _operation(self, call: Call) -> dict[str, str]:
        reads, writes = (", ".join(self._array(t)["indexed"] for t in tensors) for tensors in (call.reads, call.writes))
        return {"name": self._writer.operations[call.name], "reads": reads, "writes": writes}

    def _loop(self, loop: Loop, held: Expr, live: Sequence[Expr]) -> dict[str, Any]:
        body, streams, code = self._writer.bodies[id(loop)], self._schedule.streams, self._code
        return {
            "body": body,
            "over": " x ".join(untiled(tile).name for tile in loop.tiles),
            "tiles": [tile.size for tile in loop.tiles],
            "extents": [f"n_{untiled(tile).size}" for tile in loop.tiles],
            "group": loop.group,
            "thin": loop.thin,
            "flops": {section.images: code(Add(*map(step_flops, section.steps))) for section in loop.sections},
            "spared": {diagonal: code(flops) for diagonal, flops in spared_flops(loop).items()},
            "held": code(held),
            "live": list(map(code, live)),
            "read": code(Add(*(extent(tensor.spaces) for tensor in loop.reads if tensor not in streams))),
            "sums": [code(extent(tensor.spaces)) for tensor in loop.writes],
            "by_rows": tuple(n for n, tensor in enumerate(loop.writes) if _by_rows(loop, tensor)),
            "streams": not streams.isdisjoint(loop.reads),
        }

    def _code(self, polynomial: Expr) -> str:
        if polynomial.has(binomial):
            self.used.add("binomial")
        names = {Symbol(size): Symbol(f"n_{size}") for size in self.sizes}
        return sstr(polynomial.xreplace(names)).replace("*", " * ").replace(" *  * ", "**")


def _by_rows(loop: Loop, tensor: Tensor) -> bool:
    """Whether the loop's one tiled axis is the tensor's first, wherever it is added to."""
    terms = [step.term for step in loop.body if isinstance(step, Update) and step.target == tensor]
    return all(term.block[:1] == loop.tiles for term in terms)


def _spaces(schedule: Schedule) -> list[Space]:
    steps = list(walk(schedule.steps))
    tensors = [*schedule.inputs, *(tensor for step in steps for tensor in step.writes)]
    spaces = [space for tensor in tensors for space in tensor.spaces]
    spaces += [index.space for step in steps if isinstance(step, Update) for index in step.term.uses]
    return list(dict.fromkeys(plain(untiled(space)) for space in spaces))


def _quoted(names: Iterable[str]) -> str:
    return as_tuple(f'"{name}"' for name in names)


def _largest(values: Sequence[str], indent: int) -> str:
    lines = "".join(f"{' ' * (indent + 4)}{value},\n" for value in values)
    return values[0] if len(values) == 1 else f"max(\n{lines}{' ' * indent})"


def _target(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed) if len(listed) > 1 else as_tuple(listed)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("mpccgen.emit"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "largest": _largest,
        "tuple_target": _target,
        "quoted": _quoted,
        "as_tuple": as_tuple,
        "json": json.dumps,
    }
    return environment.get_template("kernel.py.jinja")

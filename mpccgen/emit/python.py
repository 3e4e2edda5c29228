"""Writes a schedule as a Python module, and loads one."""

import json
import linecache
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import count
from types import ModuleType
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from sympy import Add, Expr, Symbol, sstr

from mpccgen.compiler import plan
from mpccgen.compiler.cost import extent, footprints, held, peaks, step_flops
from mpccgen.compiler.program import Call
from mpccgen.compiler.schedule import Loop, Schedule, Update, walk
from mpccgen.dsl import Kernel, Space, Tensor

from .statements import IMPORTED, TILES, Writer, as_tuple, plain_text

_loaded = count(1)


def source(kernel: Kernel) -> str:
    """The text of a module with the kernel's function, `flops` and `memory`. It needs only NumPy and the runtime."""
    return write(plan(kernel))


def load(kernel: Kernel) -> ModuleType:
    """That module, in memory."""
    return execute(source(kernel), kernel.name)


def execute(text: str, name: str) -> ModuleType:
    module = ModuleType(f"{name}_{next(_loaded)}")
    module.__file__ = f"<{module.__name__}>"
    linecache.cache[module.__file__] = (len(text), None, text.splitlines(keepends=True), module.__file__)
    exec(compile(text, module.__file__, "exec"), module.__dict__)
    return module


def write(schedule: Schedule) -> str:
    writer = Writer(schedule)
    body = list(writer.lines(schedule.steps))
    while body[-1].startswith("del "):
        body.pop()
    spaces = _spaces(schedule)
    sizes = sorted({space.size for space in spaces})
    measured = {space.size for tensor in schedule.inputs for space in tensor.spaces}
    explicit = [size for size in sizes if size not in measured]
    outer = {space: next((s for s in space.lineage[1:] if s.size in sizes), None) for space in spaces}
    nested = dict(sorted((space.size, wider.size) for space, wider in outer.items() if wider))

    def array(tensor: Tensor) -> dict[str, str]:
        axes = [space.size for space in tensor.spaces]
        name, note = (
            writer.variables[tensor],
            "; read in slices, so it may be packed or on disk" * (tensor in schedule.streams),
        )
        return {
            "name": name,
            "variable": name,
            "axes": _quoted(axes),
            "description": f"{name}[{', '.join(axes)}]{note}",
        }

    def operation(call: Call) -> dict[str, str]:
        reads, writes = (", ".join(array(t)["description"] for t in tensors) for tensors in (call.reads, call.writes))
        return {
            "name": writer.operations[call.name],
            "description": f"{writer.operations[call.name]}: {reads} -> {writes}",
        }

    moments = list(footprints(schedule.steps, schedule.inputs))
    loops = [(step, blocks) for step, blocks in moments if isinstance(step, Loop)]
    summary = plain_text(schedule.summary or f"Computes {writer.listed(schedule.outputs)}.")
    return _template().render(
        name=writer.function,
        headline=summary,
        summary=summary,
        imports=sorted({"Cost", "Executor", "Signature", "threaded", *["Loop"] * bool(loops), *writer.used & IMPORTED}),
        inputs=list(map(array, schedule.inputs)),
        outputs=list(map(array, schedule.outputs)),
        operations=list({step.name: operation(step) for step in schedule.steps if isinstance(step, Call)}.values()),
        returns="np.ndarray" if len(schedule.outputs) == 1 else "tuple[np.ndarray, ...]",
        sizes=[f"n_{size}" for size in sizes],
        results=_quoted(writer.variables[tensor] for tensor in schedule.outputs),
        used_sizes=[f"n_{size}" if f"n_{size}" in writer.used else "_" for size in sizes],
        size_names=_quoted(sizes),
        size_names_in_words=", ".join(sizes),
        explicit_sizes=explicit,
        nested=json.dumps(nested),
        nesting="".join(f" {inner} counts the first of {wider}." for inner, wider in nested.items()),
        streams=_quoted(writer.variables[tensor] for tensor in schedule.inputs if tensor in schedule.streams),
        dtypes=", ".join(name if name in writer.used else "_" for name in ("dtype", "wide")),
        bound=[*(writer.variables[tensor] for tensor in schedule.inputs), *(f"{size}=n_{size}" for size in explicit)],
        body=body,
        plain_flops=_code(Add(*map(step_flops, schedule.steps))),
        held=[_code(peak) for peak in peaks((blocks for _, blocks in moments), schedule.sizes)],
        loops=[_loop(n, loop, held(blocks), writer, schedule) for n, (loop, blocks) in enumerate(loops)],
    )


def _loop(number: int, loop: Loop, whole: Expr, writer: Writer, schedule: Schedule) -> dict[str, Any]:
    parameters, body = writer.bodies[number]
    cut = [tile.lineage[1] for tile in loop.tiles]
    live = peaks((blocks for _, blocks in footprints(loop.body, loop.writes)), schedule.sizes)
    kind = "a pair of tiles, and off the diagonal its mirror image," if loop.triangular else "a tile"
    return {
        "name": f"_loop_{number + 1}",
        "description": f"Adds what {kind} of {' x '.join(space.name for space in cut)} gives.",
        "parameters": [*(f"{tile.size}: slice" for tile in loop.tiles), *(f"{name}: Any" for name in parameters)],
        "body": body,
        "extents": as_tuple(f"n_{space.size}" for space in cut),
        "edges": ", ".join(tile.size for tile in loop.tiles),
        "triangular": loop.triangular,
        "flops": _code(Add(*(step_flops(step, loop) for step in loop.steps))),
        "mirrored_flops": _code(Add(*(step_flops(step, loop) for step in loop.mirrored))),
        "held": _code(whole),
        "live": list(map(_code, live)),
        "read": _code(Add(*(extent(tensor.spaces) for tensor in loop.reads if tensor not in schedule.streams))),
        "sums": as_tuple(_code(extent(tensor.spaces)) for tensor in loop.writes),
        "by_rows": as_tuple(str(n) for n, tensor in enumerate(loop.writes) if _by_rows(loop, tensor)),
        "streams": not schedule.streams.isdisjoint(loop.reads),
    }


def _by_rows(loop: Loop, tensor: Tensor) -> bool:
    """Whether the loop's one tiled axis is the tensor's first, wherever it is added to."""
    terms = [step.term for step in loop.body if isinstance(step, Update) and step.target == tensor]
    return all(tuple(index.space for index in term.out[:1]) == loop.tiles for term in terms)


def _spaces(schedule: Schedule) -> list[Space]:
    steps = list(walk(schedule.steps))
    tensors = [*schedule.inputs, *(tensor for step in steps for tensor in step.writes)]
    spaces = [space for tensor in tensors for space in tensor.spaces]
    spaces += [index.space for step in steps if isinstance(step, Update) for index in step.term.uses]
    return list(dict.fromkeys(space.lineage[space.size in TILES] for space in spaces))


def _code(expression: Expr) -> str:
    names = {x: Symbol(f"n_{x.name}") for x in expression.free_symbols if x.name not in TILES}
    return sstr(expression.xreplace(names)).replace("*", " * ").replace(" *  * ", "**")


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
    environment.filters |= {"largest": _largest, "tuple_target": _target}
    return environment.get_template("kernel.py.jinja")

"""The cost and the views of a kernel that belongs to no method."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpccgen.compiler import plan
from mpccgen.compiler.cost import extent
from mpccgen.compiler.schedule import Schedule
from mpccgen.compiler.stage import split
from mpccgen.dsl import Definition, Expression, Kernel
from mpccgen.emit import costs, latex
from mpccgen.emit.notation import HTML, as_markup, folded
from mpccgen.emit.python import execute, write
from mpccgen.errors import InputError
from mpccgen.report.document import Numbers, Scalings, Section, markup
from mpccgen.runtime import Cost, Executor, memory

from . import cost_report, show
from .cost import SCHEMA_VERSION, Tiled, figures
from .cost_subject import named_sizes

LARGEST_SIZE = 1_000_000
MOST_POINTS = 50  # a guess: a pointwise space no longer than this is a quadrature, which does not grow with N
NOTATION = (
    "Repeated indices are summed, unless they stand on the left. "
    "P adds the terms in which each space's open indices are permuted in step."
)


def document(kernel: Kernel, text: str | None, limit: float | None = None) -> dict[str, Any]:
    """The cost report as JSON values, at the kernel's typical sizes unless the text gives others.

    The tiles are the fastest that fit in `limit` bytes beside the arguments; by default, in this machine's memory.
    """
    example = ",".join(f"{name}={size}" for name, size in kernel.sizes.items())
    limits = dict.fromkeys(kernel.sizes, range(LARGEST_SIZE + 1))
    sizes = {**kernel.sizes, **named_sizes(text or "", limits, example)}
    schedule = plan(kernel)
    module, spaces = execute(write(schedule), kernel.name), costs.spaces_of(schedule)
    nested = [space for space in spaces if space.within]
    for space in nested:
        if space.within and sizes[space.size] > sizes.get(space.within.size, LARGEST_SIZE):
            raise InputError(f"{space.size} counts a part of {space.within.size}, so it cannot be larger: lower it.")
    stages = list(zip(split(schedule), (module.prepare_cost_at, module.cost_at))) if kernel.fixed else []
    stages = stages or [(schedule, module.cost_at)]

    def peak(executor: Executor) -> int:
        return max(_argument_bytes(stage, sizes) + cost_at(sizes).bytes(executor) for stage, cost_at in stages)

    def flops(sizes: costs.Sizes) -> int:
        return sum(cost_at(sizes).flops() for _, cost_at in stages)

    def function(stage: Schedule, cost: Cost) -> dict[str, Any]:
        tiled = Tiled(cost.loops, executor)
        return {"name": stage.name} | figures(stage, sizes, nested, tiled=tiled) | {"bytes": cost.bytes(executor)}

    tried, room = list(_executors([cost_at(sizes) for _, cost_at in stages])), limit or memory.allowed()
    executor = next((each for each in tried if peak(each) <= room), tried[-1 if limit else 0])
    most_points = min(MOST_POINTS, max(kernel.sizes.values(), default=0) - 1)
    fixed = sorted({space.size for space in spaces if space.pointwise and kernel.sizes[space.size] <= most_points})
    inner = [space.size for space in nested]
    return {
        "schema_version": SCHEMA_VERSION,
        "kernel": kernel.name,
        "sizes": sizes,
        "power": costs.power_of_n(flops, sizes, fixed),
        "power_at_fixed_fragment": costs.power_of_n(flops, sizes, fixed + inner) if inner else None,
        "fixed_sizes": fixed,
        "executor": {"threads": executor.threads, "budget": executor.budget},
        "peak_memory_bytes": peak(executor),
        "least_memory_bytes": least if (least := peak(tried[-1])) > room else None,
        "memory_limit_bytes": int(room),
        "functions": [function(stage, cost_at(sizes)) for stage, cost_at in stages],
    }


def _argument_bytes(stage: Schedule, sizes: costs.Sizes) -> int:
    """A stream may lie on disk."""
    return 8 * sum(costs.value(extent(x.spaces), sizes) for x in stage.inputs if x not in stage.streams)


def _executors(stages: Sequence[Cost]) -> Iterator[Executor]:
    """The default one, then ever leaner ones."""
    yield (executor := Executor())
    loops = [loop for cost in stages for loop in cost.loops]
    budget = max(map(executor.in_flight, loops), default=0)
    least = max([1, *(loop.tile_elements(1) for loop in loops)])
    while budget > least:
        yield Executor(budget=(budget := max(budget * 3 // 4, least)))
    yield Executor(1, budget=least)


def sections(report: Mapping[str, Any], *, brief: bool = False) -> list[Section]:
    functions, sizes = report["functions"], ", ".join(f"{name}={size}" for name, size in report["sizes"].items())
    columns = ["Function", Scalings("Scaling"), Numbers("Flops"), Scalings("Largest intermediate")]
    amount = cost_report.amount
    rows = [
        [f["name"], f["scaling"], amount(f["flops"]), cost_report.largest(f), amount(f["bytes"], "B")]
        for f in functions
    ]
    polynomials = [[f["name"], costs.readable(f["polynomial"])] for f in functions]
    executor = ", ".join(f"{name}={value}" for name, value in report["executor"].items() if value)
    notes = [
        cost_report.growth(report),
        f"With Executor({executor}) and the arguments, the peak memory is {amount(report['peak_memory_bytes'], 'B')}.",
        *cost_report.memory_notes(report),
        *cost_report.search_notes(functions),
    ]
    return [
        Section(f"The cost of {report['kernel']}", [f"Sizes: {sizes}. Arrays are in float64."]),
        *(() if brief else map(cost_report.path, functions)),
        *cost_report.loops({f["name"]: f["loops"] for f in functions}),
        Section("Flops as a polynomial", [], ["Function", Scalings("Flops")], polynomials),
        Section("Totals", notes, [*columns, Numbers("Work space")], rows),
    ]


def _entries(kernel: Kernel) -> Iterator[tuple[str, str, Expression]]:
    return ((f"{d.head} =", d.remark, d.right) for d in kernel.declarations if isinstance(d, Definition))


def _notes(kernel: Kernel) -> list[str]:
    """With the declarations that are no formula."""
    others = [f"{d}." for d in kernel.declarations if not isinstance(d, Definition)]
    return [*filter(None, [kernel.summary]), NOTATION, *others]


def as_latex(kernel: Kernel) -> str:
    equations = (latex.equation_of(each) for each in kernel.declarations if isinstance(each, Definition))
    return latex.document(f"The kernel {kernel.name}", list(map(latex.escape, _notes(kernel))), equations, show.SYMBOLS)


def as_html(kernel: Kernel, report: Mapping[str, Any]) -> str:
    cards: list[dict[str, Any]] = [
        {"name": name, "remark": remark, "formula": as_markup(HTML, folded(x)), "drawings": [], "costs": None}
        for name, remark, x in _entries(kernel)
    ]
    lead, *tables = sections(report)
    title = Section(f"The kernel {kernel.name}", [*_notes(kernel), *lead.notes])
    return markup("diagrams.html.jinja", sections=[title, *tables[::-1]], cards=cards)

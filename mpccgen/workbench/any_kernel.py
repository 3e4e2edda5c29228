"""The cost and the views of a kernel that belongs to no method."""

from collections.abc import Iterator, Mapping
from typing import Any

from mpccgen.compiler import plan
from mpccgen.compiler.schedule import Schedule
from mpccgen.compiler.stage import split
from mpccgen.dsl import Definition, Expression, Kernel
from mpccgen.emit import costs, latex
from mpccgen.emit.document import Numbers, Section, markup
from mpccgen.emit.notation import HTML, as_markup, folded
from mpccgen.emit.python import execute, write
from mpccgen.errors import InputError

from . import cost_report
from .cost import SCHEMA_VERSION, figures
from .cost_subject import named_sizes

LARGEST_SIZE = 1_000_000
NOTATION = "Repeated indices are summed, and P adds the terms in which each space's open indices are permuted in step."


def document(kernel: Kernel, text: str | None) -> dict[str, Any]:
    """The cost report as JSON values, at the kernel's typical sizes unless the text gives others."""
    example = ",".join(f"{name}={size}" for name, size in kernel.sizes.items())
    limits = dict.fromkeys(kernel.sizes, range(LARGEST_SIZE + 1))
    sizes = {**kernel.sizes, **named_sizes(text or "", limits, example)}
    schedule = plan(kernel)
    module = execute(write(schedule), kernel.name)
    nested = costs.nested_spaces(schedule)
    for space in nested:
        if space.within and sizes[space.size] > sizes.get(space.within.size, LARGEST_SIZE):
            raise InputError(f"{space.size} counts a part of {space.within.size}, so it cannot be larger: lower it.")

    def function(stage: Schedule, flops: Any, memory: Any) -> dict[str, Any]:
        exact = {"flops": flops(sizes), "bytes": memory(sizes)}
        return {"name": stage.name} | figures(stage, sizes, nested) | exact

    if kernel.fixed:
        prepare, apply = split(schedule)
        functions = [function(prepare, module.prepare_flops, module.prepare_memory)]
    else:
        functions, apply = [], schedule
    functions.append(function(apply, module.flops, module.memory))
    return {"schema_version": SCHEMA_VERSION, "kernel": kernel.name, "sizes": sizes, "functions": functions}


def sections(report: Mapping[str, Any], *, brief: bool = False) -> list[Section]:
    functions, sizes = report["functions"], ", ".join(f"{name}={size}" for name, size in report["sizes"].items())
    columns = ["Function", "Scaling", Numbers("Flops"), "Largest intermediate", Numbers("Work space")]
    amount = cost_report.amount
    rows = [
        [f["name"], f["scaling"], amount(f["flops"]), cost_report.largest(f), amount(f["bytes"], "B")]
        for f in functions
    ]
    return [
        Section(f"The cost of {report['kernel']}", [f"Sizes: {sizes}. Arrays are in float64."]),
        *(() if brief else map(cost_report.path, functions)),
        Section("Flops as a polynomial", [f"{f['name']}: {f['polynomial']}" for f in functions]),
        Section("Totals", cost_report.search_notes(functions), columns, rows),
    ]


def _entries(kernel: Kernel) -> Iterator[tuple[str, str, Expression]]:
    return ((f"{d.head} =", d.remark, d.right) for d in kernel.declarations if isinstance(d, Definition))


def _notes(kernel: Kernel) -> list[str]:
    """With the declarations that are no formula."""
    others = [f"{d}." for d in kernel.declarations if not isinstance(d, Definition)]
    return [*filter(None, [kernel.summary]), NOTATION, *others]


def as_latex(kernel: Kernel) -> str:
    return latex.document(f"The kernel {kernel.name}", _notes(kernel), _entries(kernel))


def as_html(kernel: Kernel, report: Mapping[str, Any]) -> str:
    cards: list[dict[str, Any]] = [
        {"name": name, "remark": remark, "formula": as_markup(HTML, folded(x)), "drawings": [], "costs": None}
        for name, remark, x in _entries(kernel)
    ]
    lead, *tables = sections(report)
    title = Section(f"The kernel {kernel.name}", [*_notes(kernel), *lead.notes])
    return markup("diagrams.html.jinja", sections=[title, *tables[::-1]], cards=cards)

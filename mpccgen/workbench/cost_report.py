"""Lays out a cost document as tables."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from humanize import metric

from mpccgen.emit.costs import raised
from mpccgen.report.document import Numbers, Scalings, Section
from mpccgen.runtime.memory import in_words

Document = Mapping[str, Any]
NOTHING = "-"


def amount(number: float | None, unit: str = "") -> str:
    """To three digits, such as 1.24 G."""
    return NOTHING if number is None else metric(number, unit) if number else f"0 {unit}".strip()


def sections(report: Document, *, brief: bool = False) -> list[Section]:
    """The totals come last, where a terminal leaves them in sight."""
    paths = [] if brief else map(path, parts(report))
    tiled = {"main": report["loops"]} | {each["name"]: each["loops"] for each in report["corrections"]}
    found = [summary(report), *paths, *(() if brief else loops(tiled)), _diagrams(report, brief), layers(report)]
    found += [_kernels(report), _optimisation(report)]
    if "derivatives" in report:
        found.append(_derivatives(report["derivatives"], report))
    if "against" in report:
        found.append(_comparison(report, report["against"]))
    if "profile" in report:
        found += _profile(report["profile"])
    return found


def parts(report: Document) -> list[Document]:
    """All that has a row and a path."""
    return [*report["diagrams"], report["energy"], *report["corrections"]]


def summary(report: Document) -> Section:
    sizes = ", ".join(f"{name}={size}" for name, size in report["sizes"].items())
    if beta := report.get("beta_sizes"):
        sizes += " for alpha, and " + ", ".join(f"{name}={size}" for name, size in beta.items()) + " for beta"
    return Section(
        f"The cost of {report['method']}",
        [
            f"Sizes: {sizes}{'; ' + report['sizes_from'] if 'sizes_from' in report else ''}.",
            f"{_route(report)}, in {report['dtype']}: {amount(report['iteration_flops'], 'Flop')} an iteration, "
            f"{amount(report['run_flops'], 'Flop')} a typical run, {amount(report['peak_memory_bytes'], 'B')} "
            "of peak memory.",
            growth(report),
            *memory_notes(report),
            *search_notes([report, *parts(report)]),
        ],
    )


def growth(report: Document) -> str:
    fixed, fragment = report.get("fixed_sizes"), report["power_at_fixed_fragment"]
    where = f", at fixed {', '.join(fixed)}" if fixed else ""
    beside = "" if fragment is None else f"; with a fragment that stays as it is, as {raised('N', fragment)}"
    return f"Overall the flops grow as {raised('N', report['power'])}{where}{beside}."


def memory_notes(report: Document) -> list[str]:
    if not (least := report.get("least_memory_bytes")):
        return []
    return [f"It does not fit in {amount(report['memory_limit_bytes'], 'B')}: it needs at least {in_words(least)}."]


def loops(by_kernel: Mapping[str, Iterable[Document]]) -> list[Section]:
    rows = [
        [name, " x ".join(x["over"]), str(x["edge"]), str(x["tiles"]), amount(x["flops"]), amount(x["bytes"], "B")]
        for name, found in by_kernel.items()
        for x in found
    ]
    columns = ["Kernel", "Over", *map(Numbers, ("Edge", "Tiles", "Flops", "In flight"))]
    return [Section("Tile loops", [], columns, rows)] if rows else []


def search_notes(compiled: Iterable[Document]) -> list[str]:
    note = (
        "The search for paths was not exhaustive, since a product has too many factors: these costs are those of the "
        "best path found, and a cheaper one may exist."
    )
    return [] if all(each["exhaustive"] for each in compiled) else [note]


def _route(report: Document) -> str:
    if not report["iterations"]:
        return "One pass"
    if not report["form"]:
        return "All of T2 stored"
    return f"The {report['low_level']} low level in {report['form']} form"


def largest(diagram: Document) -> str:
    array = diagram["largest_intermediate"]
    return f"{array['shape']}: {'in tiles' if array['tiled'] else amount(array['bytes'], 'B')}" if array else NOTHING


def saving(diagram: Document, report: Document) -> str:
    saved = diagram.get("pruning_saves")
    return NOTHING if saved is None else f"{amount(saved, 'Flop')} ({saved / max(report['kernel_flops'], 1):z.0%})"


def verb(report: Document) -> str:
    return "Pruning" if report["fragment"] == "chosen" else "Removing"


def _label(diagram: Document) -> str:
    return f"{diagram['name']} (pruned)" if diagram.get("pruned") else diagram["name"]


def _diagrams(report: Document, brief: bool) -> Section:
    note = "Each diagram, and the energy, is costed alone, from stored amplitudes and dressed integrals."
    if any(diagram["pruned"] for diagram in report["diagrams"]):
        note += " A pruned one shows what is left of it."
    if not brief:
        note += " Its saving is measured by compiling the whole kernel with and without it."
    if any((diagram["pruning_saves"] or 0) < 0 for diagram in report["diagrams"]):
        note += " It is negative where the parts that stay cost more than the whole, which shared its steps."
    if report["corrections"]:
        note += " A correction is costed as its whole kernel."
    if "T" in report["sizes"]:
        note += " In natural orbitals, A stands for the T virtual ones that are kept."
    columns = [
        "Diagram",
        Scalings("Scaling"),
        Numbers("Flops"),
        Scalings("Largest intermediate"),
        Numbers(f"{verb(report)} saves"),
    ]
    rows = [[_label(d), d["scaling"], amount(d["flops"]), largest(d), saving(d, report)] for d in parts(report)]
    shown = len(columns) - 1 if brief else len(columns)
    return Section("Diagrams", [note], columns[:shown], [row[:shown] for row in rows])


def layers(report: Document) -> Section:
    total: Document = {**report, "name": "total", "dearest_step": None}
    rows = [
        [x["name"], x["dearest_step"] or "", amount(x["iteration_flops"]), amount(x["run_flops"])]
        for x in (*report["layers"], total)
    ]
    return Section(
        "Layers",
        [],
        ["Layer", Scalings("Main kernel's dearest step"), Numbers("Flops an iteration"), Numbers("Flops a run")],
        rows,
    )


def _kernels(report: Document) -> Section:
    rows = [[k["name"], str(k["calls"]), amount(k["flops"]), amount(k["bytes"], "B")] for k in report["kernels"]]
    return Section(
        "Kernels", [], ["Kernel", Numbers("Calls a run"), Numbers("Flops a call"), Numbers("Work space")], rows
    )


def _derivatives(derivatives: Document, report: Document) -> Section:
    title = "Lambda and densities"
    if derivatives["refused"]:
        return Section(title, [derivatives["refused"]])
    note = (
        f"They add {amount(derivatives['run_flops'], 'Flop')} to a typical run, which is "
        f"{derivatives['run_flops'] / max(report['run_flops'], 1):.1f} times the energy's. "
        f"Their peak memory is {amount(derivatives['peak_memory_bytes'], 'B')}."
    )
    return replace(_kernels(derivatives), heading=title, notes=[note])


def _optimisation(report: Document) -> Section:
    naive, alone = (sum(diagram[key] for diagram in report["diagrams"]) for key in ("naive_flops", "flops"))
    rows = [
        ["Every term as one loop, from stored amplitudes", amount(naive)],
        ["Every diagram alone on its best path, from stored amplitudes", amount(alone)],
        ["The compiled kernel, which also does the dressing and any low level", amount(report["kernel_flops"])],
    ]
    return Section("Naive against optimised", [], ["", Numbers("Flops")], rows)


def path(diagram: Document) -> Section:
    rows = [[x["step"], *((x["scaling"], amount(x["flops"])) if x["flops"] else ("", ""))] for x in diagram["path"]]
    return Section(f"The path of {_label(diagram)}", [], ["Step", Scalings("Scaling"), Numbers("Flops")], rows)


def _comparison(ours: Document, theirs: Document) -> Section:
    def quantities(report: Document) -> Iterator[tuple[tuple[str, str], int]]:
        yield from (((f"{x['name']}, an iteration", "Flop"), x["iteration_flops"]) for x in report["layers"])
        yield ("an iteration", "Flop"), report["iteration_flops"]
        yield ("a run", "Flop"), report["run_flops"]
        yield ("peak memory", "B"), report["peak_memory_bytes"]

    def diagrams(report: Document) -> dict[tuple[str, str], int]:
        return {(f"diagram {d['name']} alone", "Flop"): d["flops"] for d in report["diagrams"]}

    totals = dict(quantities(ours))
    first, second = totals | diagrams(ours), dict(quantities(theirs)) | diagrams(theirs)
    rows = []
    for key in first | second:
        (name, unit), a, b = key, first.get(key), second.get(key)
        if a != b or key in totals:
            rows.append([name, amount(a, unit), amount(b, unit), f"{a / b:.3g}" if a and b else NOTHING])
    columns = ["", Numbers(ours["method"]), Numbers(f"against {theirs['method']}"), Numbers("Ratio")]
    return Section(f"Against {theirs['method']}", [], columns, rows)


def _profile(profile: Document) -> list[Section]:
    def cells(part: Document) -> list[str]:
        return [amount(part["counted_flops"]), f"{part['predicted_seconds']:.3g}", f"{part['seconds']:.3g}"]

    columns = [Numbers("Flops counted"), Numbers("Predicted s"), Numbers("Measured s")]
    note = (
        f"One call of the main kernel on the molecule's integrals took {profile['seconds']:.3g} s. Predictions are at "
        f"the {amount(profile['flops_per_second'], 'Flop')}/s of this machine's matrix product."
    )
    rows = [[layer["name"], *cells(layer)] for layer in profile["layers"]]
    rows.append(["between contractions", "", "", f"{profile['other_seconds']:.3g}"])
    slowest = sorted(profile["contractions"], key=lambda step: -step["seconds"])[:10]
    return [
        Section("Profile", [note], ["Layer", *columns], rows),
        Section(
            "The slowest contractions",
            [],
            ["Serves", Scalings("Scaling"), *columns],
            [[", ".join(step["serves"]), step["scaling"], *cells(step)] for step in slowest],
        ),
    ]

"""What a local method costs, by stage and by diagram, and the form that is derived from its diagrams."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from mpccgen.compiler import cost as polynomials
from mpccgen.compiler import plan as schedule_of
from mpccgen.dsl import Kernel, Method
from mpccgen.emit import costs
from mpccgen.equations.local_form import LocalForm
from mpccgen.errors import InputError, unknown
from mpccgen.methods.local import check_options
from mpccgen.report.document import Numbers, Scalings, Section
from mpccgen.settings import Settings
from mpccgen.solve.choice import uncorrected
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.modules import closed_shell
from mpccgen.solve.local.accuracy import ACCURACIES
from mpccgen.solve.local.plan import plan_for

from . import cost_report
from .cost import SCHEMA_VERSION, figures
from .cost_report import amount
from .cost_subject import Subject
from .generate import known_keys

Document = Mapping[str, Any]
OTHER = "the step and the Lagrangian"  # what a contraction serves if it serves no diagram


def kernel_named(method: Method, name: str) -> Kernel:
    """One of those that are derived from the method."""
    keys = {key.part or "": key for key in known_keys(method).values()}
    if (part := name.strip().lower().removeprefix("local_")) not in keys:
        raise unknown("kernel", name[:40], keys)
    return declaration(keys[part])


def report(
    methods: Sequence[Method], subject: Subject, accuracy: str | None, *, brief: bool
) -> tuple[dict[str, Any], list[Section]]:
    """Of a method, and against any second one. At least one of them is local."""

    def document(method: Method) -> dict[str, Any]:
        if method.fragment != "local":
            return subject.costs(method).document(savings=False)
        settings = Settings(accuracy=accuracy or "normal", **subject.options)
        if len(methods) == 1:
            check_options(method, settings)
        return _document(method, subject, settings)

    ours, *others = map(document, methods)
    ours["sizes_from"] = subject.described(methods[0])
    shown = _sections(ours, brief) if ours["fragment"] == "local" else cost_report.sections(ours, brief=True)
    return ours | dict(zip(["against"], others)), [*shown, *(_comparison(ours, theirs) for theirs in others)]


def _document(method: Method, subject: Subject, settings: Settings) -> dict[str, Any]:
    """The cost report as JSON values. The kernels are a closed shell's, for an outer fragment of middle size."""
    given = {name: subject.sizes[name] for name in "ovQ"}
    sizes = dict(closed_shell(given))
    with_basis = given | {"N": subject.sizes.get("N", sizes["o"] + sizes["v"])}
    plan, limits = subject.planned(partial(plan_for, method, ACCURACIES[settings.accuracy], with_basis, settings))
    if not plan.outer:
        raise InputError("There is no occupied orbital to correlate, or no virtual one, so there is nothing to cost.")
    sizes |= plan.outer[len(plan.outer) // 2]._asdict()
    kernels, served, own = [], {}, sizes | {"i": 1}
    for name in ("molecule", "row"):
        schedule, shares = schedule_of(kernel_named(method, name)), Counter[str]()
        kernels.append({"name": name} | figures(schedule, own, costs.spaces_of(schedule), plan.dtype.itemsize))
        for step, *_, polynomial in polynomials.contractions(schedule):
            for source in (sources := step.term.sources or {OTHER}):
                shares[source] += costs.value(polynomial, own) // len(sources)
        served[name] = shares
    names = dict.fromkeys([*(diagram.name for diagram in method.diagrams), *sorted(served["molecule"] + served["row"])])
    return {
        "schema_version": SCHEMA_VERSION,
        "method": method.name,
        "fragment": method.fragment,
        "accuracy": plan.accuracy.name,
        "sizes": sizes,
        "dtype": plan.dtype.name,
        "run_flops": plan.flops,
        "peak_memory_bytes": plan.bytes,
        **limits,
        "diagrams": [{"name": name} | {f"{kernel}_flops": x[name] for kernel, x in served.items()} for name in names],
        "kernels": kernels,
        "stages": [{"name": name, "flops": int(stage.flops)} for name, stage in plan.stages.items()],
    }


def _sections(report: Document, brief: bool) -> list[Section]:
    sizes = ", ".join(f"{name}={size}" for name, size in report["sizes"].items())
    notes = [
        f"Sizes: {sizes}; {report['sizes_from']}. An outer fragment is expected to have I partners, of which it leads "
        "P, A virtuals and X fitting functions.",
        f"At {report['accuracy']} accuracy, in {report['dtype']}: {amount(report['run_flops'], 'Flop')} a typical run, "
        f"{amount(report['peak_memory_bytes'], 'B')} of peak memory.",
        *cost_report.memory_notes(report),
        *cost_report.search_notes(report["kernels"]),
    ]
    note = "A step's flops are split among all that it serves. What is screened costs nothing in a row but Z Z."
    diagrams = [[d["name"], amount(d["molecule_flops"]), amount(d["row_flops"])] for d in report["diagrams"]]
    kernels = [[k["name"], k["scaling"], amount(k["flops"]), cost_report.largest(k)] for k in report["kernels"]]
    columns = ["Kernel", Scalings("Scaling"), Numbers("Flops a call"), Scalings("Largest intermediate")]
    stages = [[x["name"], amount(x["flops"])] for x in report["stages"]] + [["total", amount(report["run_flops"])]]
    return [
        Section(f"The cost of {report['method']}", notes),
        *(() if brief else map(cost_report.path, report["kernels"])),
        Section("Diagrams", [note], ["Serves", Numbers("Flops a sweep, molecule"), Numbers("Flops a row")], diagrams),
        Section("Kernels", [], columns, kernels),
        Section("Stages", [], ["Stage", Numbers("Flops a run")], stages),
    ]


def _comparison(ours: Document, theirs: Document) -> Section:
    """Of what any two methods' documents have."""
    totals = (("a run", "run_flops", "Flop"), ("peak memory", "peak_memory_bytes", "B"))
    rows = [
        [name, amount(ours[key], unit), amount(theirs[key], unit), f"{ours[key] / max(theirs[key], 1):.3g}"]
        for name, key, unit in totals
    ]
    columns = ["", Numbers(ours["method"]), Numbers(f"against {theirs['method']}"), Numbers("Ratio")]
    return Section(f"Against {theirs['method']}", [], columns, rows)


def derived_form(method: Method) -> Iterator[str]:
    """As the lines of a comment. Capitals are a fragment's indices."""
    form = LocalForm(uncorrected(method))
    parts = {
        "The whole molecule's r1": form.singles,
        "Its energy beyond MP2": form.energy,
        "Row i's share of r1": form.row_singles,
        "Its share of the energy": form.row_energy,
        "Its terms of r2 that both rows of a pair evaluate": form.unshared,
        "Those that it shares with row J": form.shared,
        "Those that only the row which leads the pair evaluates": form.ladders,
    }
    yield "The local form. Y is u J, and Z is Jd + Y. `--kernel molecule` and `--kernel row` show all of it."
    for title, expression in parts.items():
        if expression.terms:
            yield from (f"{title}:", *(f"    {term}" for term in expression.terms))

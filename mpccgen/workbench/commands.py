"""What `generate`, `cost`, `show` and `check` do. `options` are those of `Settings` that were given, by their names."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import typer

from mpccgen import values
from mpccgen.dsl import Kernel, Method
from mpccgen.emit import latex
from mpccgen.emit.script import kernel_script
from mpccgen.errors import InputError, unknown
from mpccgen.files import check_outputs, replace_file
from mpccgen.report.document import Section, as_html, as_markdown, as_text
from mpccgen.report.plot import check_plot
from mpccgen.settings import Settings, flag
from mpccgen.solve.choice import choose, is_file
from mpccgen.solve.method_file import read_method_or_kernel

from . import any_kernel, cost_report, local, passes
from . import generate as kernels
from . import show as views
from .check_report import checked
from .cost_derivatives import derivative_costs
from .cost_plot import plot_bytes
from .cost_profile import profile as profiled
from .cost_subject import memory_limit, subject_of
from .method_script import method_script
from .theories import theory_for, theory_named

Text = str | None
Options = Mapping[str, Any]
CHOICE = ("method", "dca", "drop", "given")
ENDINGS = {".md": "markdown", ".json": "json", ".html": "html", ".htm": "html", ".tex": "latex", ".svg": "svg"}
REPORTS: dict[str, Callable[[Sequence[Section]], str]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": latex.report,
    "html": as_html,
}


class Request(NamedTuple):
    """What `cost` and `show` both take."""

    name: Text
    molecule: Text
    sizes: Text
    format: Text
    out: Text
    options: Options


def generate(name: Text, out: Text, names: Sequence[str], options: Options, *, check: bool) -> bool:
    """False if it only checks, and a module is stale."""
    shipped = name is None and not names and not options
    if out is None and not shipped:
        raise InputError("Say where the method's kernels go: add --out DIR.")
    folder = kernels.shipped_folder() if out is None else Path(values.path(out, "--out"))
    reference = values.word(options.get("reference", "rhf"))
    files = kernels.shipped_files() if shipped else kernels.method_files(_method(name, options), names, reference)
    stale = kernels.stale(files, folder)
    if check and stale:
        print(f"Stale in {folder}:", *(f"  {file}" for file in stale), "Run this without --check.", sep="\n")
        return False
    if not check:
        kernels.write(files, folder)
    print(f"Wrote {len(stale)} of the {len(files)} modules in {folder}." if stale else f"{folder} is up to date.")
    return True


def cost(request: Request, *, against: Text, profile: bool, plot: Text, brief: bool) -> None:
    name, molecule, sizes, format, out, options = request
    format, (name, molecule) = _format(format, out, (*REPORTS, "json")), _in_order(name, molecule)
    if profile and molecule is None:
        raise InputError("--profile runs a molecule. Give one, as in: mpccgen cost mpcc water.xyz --basis cc-pvdz")
    out, plot = _outputs({"--out": out, "--plot": plot}, [name, options.get("method"), against, molecule])
    if plot:
        check_plot(plot)
    if isinstance(choice := _method_or_kernel(name, options), Kernel):
        _only_sizes(molecule, {"against": against, "plot": plot, **options})
        report = any_kernel.document(choice, sizes, memory_limit(options))
        sections = any_kernel.sections(report, brief=brief)
    else:
        methods = [choice, *([] if against is None else [_method(against, {})])]
        report, sections = _method_costs(methods, molecule, sizes, _sizing(options), profile, plot, brief)
    _deliver(json.dumps(report, indent=2) + "\n" if format == "json" else REPORTS[format](sections), out)


def _method_costs(
    methods: Sequence[Method], molecule: Text, sizes: Text, options: Options, profile: bool, plot: Text, brief: bool
) -> tuple[dict[str, Any], list[Section]]:
    accuracy = (options := dict(options)).pop("accuracy", None)
    if not (is_local := any(each.fragment == "local" for each in methods)) and accuracy:
        raise InputError(f"--accuracy is for a local method, and {methods[0].name} is none. Leave it out.")
    if is_local and (profile or plot):
        raise InputError("A local method has no --profile or --plot. `run --json` gives the seconds of its stages.")
    subject = subject_of(methods, molecule, sizes, options, exact=profile)
    if is_local:
        return local.report(methods, subject, accuracy, brief=brief)
    ours, *others = map(subject.costs, methods)
    report = ours.document(savings=not brief) | {"sizes_from": subject.described(methods[0])}
    if not brief:
        report["derivatives"] = derivative_costs(ours.plan)
    if others:
        report["against"] = others[0].document(savings=False)
    if subject.embedding:
        report["profile"] = profiled(ours, subject.embedding)
    if plot:
        _save(plot, plot_bytes([ours, *others], plot))
    return report, cost_report.sections(report, brief=brief)


def show(request: Request, *, after: Text, diagram: Text, part: Text, multipliers: bool) -> None:
    name, molecule, sizes, format, out, options = request
    format, (name, molecule) = _format(format, out, ("text", "latex", "svg", "html")), _in_order(name, molecule)
    (out,) = _outputs({"--out": out}, [name, options.get("method"), molecule])
    if after is not None and format != "text":
        raise InputError(f"--after shows a pass as text, not as {format}. Leave out --format, or write a .txt file.")
    if multipliers and (diagram is not None or format not in ("text", "latex")):
        raise InputError("--lambda shows all the Lambda equations, as text or LaTeX. Leave out --diagram or --format.")
    choice = _method_or_kernel(name, options)
    if isinstance(choice, Method) and choice.fragment == "local":
        if multipliers or diagram or molecule or _sizing(options):
            raise InputError(f"{choice.name} is shown with no --lambda, --diagram, molecule or plan. Try `cost`.")
        if part or after or format == "html":
            choice, options = local.kernel_named(choice, part or "row"), {}
    elif part:
        raise InputError(f"--kernel picks one of a local method's kernels, and {choice.name} is none. Leave it out.")
    if isinstance(choice, Kernel):
        _only_sizes(molecule, {"diagram": diagram, "lambda": multipliers, **options})
        text = _kernel_view(choice, format, sizes, after, memory_limit(options))
    elif after is not None:
        costs = subject_of([choice], molecule, sizes, _sizing(options)).costs(choice)
        kernel = passes.lambda_kernel(costs) if multipliers else passes.kernel_of(costs, diagram)
        text = passes.after(kernel, values.word(after))
    elif diagram is not None:
        raise InputError("--diagram follows one diagram through the compiler. Add --after PASS, or --after all.")
    elif format == "html":
        subject = subject_of([choice], molecule, sizes, _sizing(options))
        text = views.as_html(choice, subject.costs(choice).document() | {"sizes_from": subject.described(choice)})
    elif molecule or sizes or _sizing(options):
        raise InputError(f"The {format} view has no costs, so it takes no sizes, molecule or plan. Use --format html.")
    elif multipliers:
        text = views.lambda_as(format, choice)
    else:
        text = {"text": method_script, "latex": views.as_latex, "svg": views.as_svg}[format](choice)
    _deliver(text, out)


def _kernel_view(kernel: Kernel, format: str, sizes: Text, after: Text, limit: float | None) -> str:
    if format == "svg":
        raise InputError("Drawings need a method's holes and particles. Show a kernel as text, latex or html.")
    if format == "html":
        return any_kernel.as_html(kernel, any_kernel.document(kernel, sizes, limit))
    if sizes or limit:
        raise InputError(f"The {format} view has no costs, so it takes no sizes or memory. Use --format html.")
    if after is not None:
        return passes.after(kernel, values.word(after))
    return kernel_script(kernel) if format == "text" else any_kernel.as_latex(kernel)


def check(name: Text, expected: Sequence[str], theory: Text, options: Options) -> bool:
    """Whether nothing else differs."""
    method = _method(name, options)
    with redirect_stdout(sys.stderr):  # a theory's file may print too
        passed, sections = checked(
            method, expected, theory_for(method) if theory is None else theory_named(theory.strip())
        )
    _deliver(as_text(sections), None)
    return passed


def _method_or_kernel(name: Text, options: Options) -> Method | Kernel:
    named = _one_name(name, options)
    with redirect_stdout(sys.stderr):  # what a file prints is no part of the answer
        found = read_method_or_kernel(Path(named)) if is_file(named) else named
    return found if isinstance(found, Kernel) else _chosen(found, options)


def _method(name: Text, options: Options) -> Method:
    with redirect_stdout(sys.stderr):
        return _chosen(_one_name(name, options), options)


def _one_name(name: Text, options: Options) -> str:
    given = [text for text in (name, options.get("method")) if text is not None]
    if len(set(given)) > 1:
        raise InputError(f"{given[0]} and --method {given[1]} are two methods. Give one.")
    return given[0] if given else "mpcc"


def _chosen(method: Method | str, options: Options) -> Method:
    settings = Settings(**{name: options[name] for name in CHOICE if name in options})
    return choose(method, dca=settings.dca, drop=settings.drop, given=settings.given)


def _sizing(options: Options) -> Options:
    """Those that describe the molecule and the plan."""
    return {name: value for name, value in options.items() if name not in CHOICE}


def _only_sizes(molecule: Text, options: Options) -> None:
    """Refuse what only a method takes."""
    given = [flag(name) for name, x in options.items() if (x or name == "dca") and name not in ("method", "max_memory")]
    if unused := molecule or next(iter(given), None):
        raise InputError(f"{unused} is for a method, but the file sets a kernel. Leave it out; --sizes gives sizes.")


def _in_order(name: Text, molecule: Text) -> tuple[Text, Text]:
    """A molecule may stand alone, or first."""
    return (molecule, name) if name and name.lower().endswith(".xyz") else (name, molecule)


def _format(format: Text, out: Text, known: tuple[str, ...]) -> str:
    format = ENDINGS.get(Path(out or "").suffix.lower(), "text") if format is None else format.lower()
    if (format := ENDINGS.get(f".{format}", format)) not in known:
        raise unknown("format", format, known)
    return format


def _outputs(outputs: Mapping[str, Text], inputs: list[Text]) -> list[Text]:
    paths = {option: values.output(path, option) for option, path in outputs.items()}
    check_outputs(paths, inputs)
    return list(paths.values())


def _deliver(text: str, out: Text) -> None:
    """In UTF-8, which the HTML and SVG declare, whatever the locale."""
    if out:
        _save(out, text.encode())
    else:
        typer.echo(text.encode(), nl=False)


def _save(path: str, content: bytes) -> None:
    try:
        replace_file(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another path.") from None

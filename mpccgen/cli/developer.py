"""The method developer's commands. Each imports what it needs, so that `--help` stays quick."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from mpccgen import values
from mpccgen.errors import InputError, unknown
from mpccgen.settings import Group, flag, options_of

from .options import ONE_BASIS, Json, Text, as_keywords, takes

DIFFERENT = 1
METHODS = "mpcc, mpcc-2, mpcc-t, mpcc-cc2, ccsd, ccsd-t, dcsd, mp2, lmpcc, lmpcc-t or FILE.py."
Named = Annotated[Text, typer.Argument(metavar="METHOD", help=f"{METHODS} Default: mpcc.")]
Molecule = Annotated[Text, typer.Argument(metavar="MOL.xyz", help="Take the sizes from a molecule, with --basis.")]
Sizes = Annotated[
    Text,
    typer.Option(
        metavar="o=57,v=675,I=57,A=41,Q=1836",
        help="The occupied and virtual orbitals, those of the fragment, and the fitting functions. "
        "Default: those shown. T=N gives the virtuals of (T).",
    ),
]
Out = Annotated[Text, typer.Option(metavar="FILE", help="Write to a file. Its ending is the default format.")]

CHOICE = ["method", *options_of(Group.DIAGRAMS)]
SIZED = [*CHOICE, *options_of(Group.LOW_LEVEL), "precision", *options_of(Group.MOLECULE, Group.FRAGMENT, Group.TRIPLES)]
HELPS = {"method": "Another way to give METHOD.", "basis": ONE_BASIS}
PASSES = "solve, restrict, fold, absorb, halve, order, share, pack, stage, tile, lower or all"
ENDINGS = {".md": "markdown", ".json": "json", ".html": "html", ".htm": "html", ".tex": "latex", ".svg": "svg"}


@takes(CHOICE, **HELPS)
def generate(
    name: Annotated[Text, typer.Argument(metavar="METHOD", help=f"{METHODS} Default: all that ship.")] = None,
    out: Annotated[
        Text,
        typer.Option(
            metavar="DIR", help="The folder for the modules. Needed unless all that ship are rewritten in place."
        ),
    ] = None,
    kernel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Write only this module. Can be repeated.")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Write nothing; exit 1 if the modules are stale.")] = False,
    reference: Annotated[
        Text, typer.Option(metavar="rhf|uhf|rohf", help="The SCF that they are for. Default: rhf.")
    ] = None,
    **options: Any,
) -> None:
    """Write a method's kernels as Python modules."""
    from mpccgen.workbench import generate as kernels

    shipped = name is None and not kernel and reference is None and not any(options.values())
    if out is None and not shipped:
        raise InputError("Say where the method's kernels go: add --out DIR.")
    folder = kernels.shipped_folder() if out is None else Path(values.path(out, "--out"))
    if shipped:
        files = kernels.shipped_files()
    else:
        files = kernels.method_files(_chosen(name, options), kernel or (), (reference or "rhf").strip().lower())
    stale = kernels.stale(files, folder)
    if check and stale:
        print(f"Stale in {folder}:", *(f"  {file}" for file in stale), "Run this without --check.", sep="\n")
        raise typer.Exit(DIFFERENT)
    if not check:
        kernels.write(files, folder)
    print(f"Wrote {len(stale)} of the {len(files)} modules in {folder}." if stale else f"{folder} is up to date.")


@takes(SIZED, **HELPS)
def cost(
    name: Named = None,
    molecule: Molecule = None,
    sizes: Sizes = None,
    against: Annotated[Text, typer.Option(metavar="METHOD", help="Compare with another method.")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Time one iteration on the molecule.")] = False,
    plot: Annotated[Text, typer.Option(metavar="FILE", help="Draw cost against size: .png, .svg or .pdf.")] = None,
    accuracy: Annotated[Text, typer.Option(metavar="normal|loose|tight", help="Of a local method.")] = None,
    brief: Annotated[bool, typer.Option("--brief", help="Leave out the paths, savings and derivatives.")] = False,
    format: Annotated[Text, typer.Option(metavar="text|markdown|latex|json|html", help="Default: text.")] = None,
    as_json: Json = False,
    out: Out = None,
    **options: Any,
) -> None:
    """What a method costs, by diagram, layer and kernel.

    A file may set any kernel in place of a method.
    """
    from mpccgen.dsl import Kernel
    from mpccgen.jobs.commands.curve import check_plot
    from mpccgen.workbench import any_kernel, cost_report, local
    from mpccgen.workbench.cost_derivatives import derivative_costs
    from mpccgen.workbench.cost_plot import plot_bytes
    from mpccgen.workbench.cost_profile import profile as profiled
    from mpccgen.workbench.cost_subject import subject_of

    if as_json and format not in (None, "json"):
        raise InputError(f"--json and --format {format} ask for two formats. Give one.")
    format = _format("json" if as_json else format, out, ("text", "markdown", "latex", "json", "html"))
    name, molecule = _arguments(name, molecule)
    if profile and molecule is None:
        raise InputError("--profile runs a molecule. Give one, as in: mpccgen cost mpcc water.xyz --basis cc-pvdz")
    out, plot = _checked({"--out": out, "--plot": plot}, [name, options["method"], against, molecule])
    if plot:
        check_plot(plot)
    choice = _chosen(name, options, or_kernel=True)
    if isinstance(choice, Kernel):
        _only_sizes(molecule, {"against": against, "plot": plot, "accuracy": accuracy, **options})
        report = any_kernel.document(choice, sizes)
        _report(report, any_kernel.sections(report, brief=brief), format, out)
        return
    choices = [choice, *([] if against is None else [_chosen(against, {})])]
    if not (is_local := any(each.fragment == "local" for each in choices)) and accuracy:
        raise InputError(f"--accuracy is for a local method, and {choice.name} is none. Leave it out.")
    if is_local and (profile or plot):
        raise InputError("A local method has no --profile or --plot. `run --json` gives the seconds of its stages.")
    subject = subject_of(choices, molecule, sizes, _without_choice(options), exact=profile)
    if is_local:
        _report(*local.report(choices, subject, accuracy, brief=brief), format, out)
        return
    ours, *others = map(subject.costs, choices)
    report = ours.document(savings=not brief) | {"sizes_from": subject.described(choices[0])}
    if not brief:
        report["derivatives"] = derivative_costs(ours.plan)
    if others:
        report["against"] = others[0].document(savings=False)
    if subject.embedding:
        report["profile"] = profiled(ours, subject.embedding)
    if plot:
        _save(plot, plot_bytes([ours, *others], plot))
    _report(report, cost_report.sections(report, brief=brief), format, out)


@takes(SIZED, **HELPS)
def show(
    name: Named = None,
    molecule: Molecule = None,
    format: Annotated[Text, typer.Option(metavar="text|latex|svg|html", help="Default: text.")] = None,
    sizes: Sizes = None,
    out: Out = None,
    after: Annotated[
        Text, typer.Option(metavar="PASS", help=f"What a pass of the compiler makes of it: {PASSES}.")
    ] = None,
    diagram: Annotated[Text, typer.Option(metavar="NAME", help="With --after: only this diagram.")] = None,
    part: Annotated[
        Text, typer.Option("--kernel", metavar="NAME", help="A local method's kernel, such as molecule or row.")
    ] = None,
    multipliers: Annotated[bool, typer.Option("--lambda", help="The Lambda equations, as text or LaTeX.")] = False,
    **options: Any,
) -> None:
    """A method as Python, formulas or drawings.

    The HTML page has the costs too. A file may set any kernel in place of a method.
    """
    from mpccgen.dsl import Kernel
    from mpccgen.workbench import local, passes
    from mpccgen.workbench import show as views
    from mpccgen.workbench.cost_subject import subject_of
    from mpccgen.workbench.method_script import method_script

    format = _format(format, out, ("text", "latex", "svg", "html"))
    name, molecule = _arguments(name, molecule)
    (out,) = _checked({"--out": out}, [name, options["method"], molecule])
    if after is not None and format != "text":
        raise InputError(f"--after shows a pass as text, not as {format}. Leave out --format, or write a .txt file.")
    if multipliers and (diagram is not None or format not in ("text", "latex")):
        raise InputError("--lambda shows all the Lambda equations, as text or LaTeX. Leave out --diagram or --format.")
    choice = _chosen(name, options, or_kernel=True)
    if not isinstance(choice, Kernel) and choice.fragment == "local":
        if multipliers or diagram or molecule or any(_without_choice(options).values()):
            raise InputError(f"{choice.name} is shown with no --lambda, --diagram, molecule or plan. Try `cost`.")
        if part or after or format == "html":
            _deliver(_kernel_view(local.kernel_named(choice, part or "row"), format, sizes, after), out)
            return
    elif part:
        raise InputError(f"--kernel picks one of a local method's kernels, and {choice.name} is none. Leave it out.")
    if isinstance(choice, Kernel):
        _only_sizes(molecule, {"diagram": diagram, "lambda": multipliers, **options})
        _deliver(_kernel_view(choice, format, sizes, after), out)
    elif after is not None:
        costs = subject_of([choice], molecule, sizes, _without_choice(options)).costs(choice)
        kernel = passes.lambda_kernel(costs) if multipliers else passes.kernel_of(costs, diagram)
        _deliver(passes.after(kernel, after.strip().lower()), out)
    elif diagram is not None:
        raise InputError("--diagram follows one diagram through the compiler. Add --after PASS, or --after all.")
    elif format == "html":
        subject = subject_of([choice], molecule, sizes, _without_choice(options))
        report = subject.costs(choice).document() | {"sizes_from": subject.described(choice)}
        _deliver(views.as_html(choice, report), out)
    elif molecule or sizes or any(_without_choice(options).values()):
        raise InputError(f"The {format} view has no costs, so it takes no sizes, molecule or plan. Use --format html.")
    elif multipliers:
        _deliver(views.lambda_as(format, choice), out)
    else:
        _deliver({"text": method_script, "latex": views.as_latex, "svg": views.as_svg}[format](choice), out)


@takes(CHOICE, **HELPS)
def check(
    name: Named = None,
    expect: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A diagram that differs on purpose. Can be repeated.")
    ] = None,
    theory: Annotated[
        Text,
        typer.Option(metavar="NAME", help="The standard: ccsd (default), qcisd, cc2, ccd, lccsd, lccd or FILE.py."),
    ] = None,
    **options: Any,
) -> None:
    """Test a method's equations and kernels.

    Compares its diagrams with Wick's theorem, and its kernels with the interpreter. Exits 1 if they differ.
    """
    from mpccgen.emit.document import as_text
    from mpccgen.workbench.check_report import checked
    from mpccgen.workbench.theories import theory_named

    choice = _chosen(name, options)
    with redirect_stdout(sys.stderr):  # a theory's file may print too
        passed, sections = checked(choice, expect or (), theory_named("ccsd" if theory is None else theory.strip()))
    _deliver(as_text(sections), None)
    if not passed:
        raise typer.Exit(DIFFERENT)


def _chosen(name: str | None, options: dict[str, Any], *, or_kernel: bool = False) -> Any:
    from mpccgen.dsl import Kernel
    from mpccgen.solve.choice import choose, is_file
    from mpccgen.solve.method_file import read_method_or_kernel

    given = [text for text in (name, options.get("method")) if text is not None]
    if len(set(given)) > 1:
        raise InputError(f"{given[0]} and --method {given[1]} are two methods. Give one.")
    named = given[0] if given else "mpcc"
    with redirect_stdout(sys.stderr):  # what a method file prints is no part of the answer
        found = read_method_or_kernel(Path(named)) if or_kernel and is_file(named) else named
        if isinstance(found, Kernel):
            return found
        return choose(found, dca=not options.get("dca"), drop=options.get("drop") or ())


def _only_sizes(molecule: str | None, options: dict[str, Any]) -> None:
    """Refuse what only a method takes."""
    given = [flag(name) for name, value in options.items() if value and name != "method"]
    if unused := molecule or next(iter(given), None):
        raise InputError(f"{unused} is for a method, but the file sets a kernel. Leave it out; --sizes gives sizes.")


def _kernel_view(kernel: Any, format: str, sizes: str | None, after: str | None) -> str:
    from mpccgen.emit.script import kernel_script
    from mpccgen.workbench import any_kernel, passes

    if format == "svg":
        raise InputError("Drawings need a method's holes and particles. Show a kernel as text, latex or html.")
    if format == "html":
        return any_kernel.as_html(kernel, any_kernel.document(kernel, sizes))
    if sizes:
        raise InputError(f"The {format} view has no costs, so it takes no sizes. Use --format html.")
    if after is not None:
        return passes.after(kernel, after.strip().lower())
    return kernel_script(kernel) if format == "text" else any_kernel.as_latex(kernel)


def _report(document: dict[str, Any], sections: list[Any], format: str, out: str | None) -> None:
    from mpccgen.emit.document import as_html, as_markdown, as_text
    from mpccgen.emit.latex import report

    if format == "json":
        _deliver(json.dumps(document, indent=2) + "\n", out)
    else:
        _deliver({"text": as_text, "markdown": as_markdown, "latex": report, "html": as_html}[format](sections), out)


def _arguments(name: str | None, molecule: str | None) -> tuple[str | None, str | None]:
    """A molecule may stand alone, or first."""
    return (molecule, name) if name and name.lower().endswith(".xyz") else (name, molecule)


def _without_choice(options: dict[str, Any]) -> dict[str, Any]:
    return as_keywords({name: value for name, value in options.items() if name not in CHOICE})


def _format(format: str | None, out: str | None, known: tuple[str, ...]) -> str:
    format = ENDINGS.get(Path(out or "").suffix.lower(), "text") if format is None else format.lower()
    if (format := ENDINGS.get(f".{format}", format)) not in known:
        raise unknown("format", format, known)
    return format


def _checked(outputs: dict[str, str | None], inputs: list[str | None]) -> list[str | None]:
    from mpccgen.files import check_outputs

    paths = {option: values.output(path, option) for option, path in outputs.items()}
    check_outputs(paths, inputs)
    return list(paths.values())


def _deliver(text: str, out: str | None) -> None:
    """In UTF-8, which the HTML and SVG declare, whatever the locale."""
    if out:
        _save(out, text.encode())
    else:
        typer.echo(text.encode(), nl=False)


def _save(path: str, content: bytes) -> None:
    from mpccgen.files import replace_file

    try:
        replace_file(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another path.") from None

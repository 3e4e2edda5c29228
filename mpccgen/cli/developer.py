"""The method developer's commands. Each imports the workbench only when it runs, so that `--help` stays quick."""

from typing import Annotated, Any

import typer

from mpccgen.errors import InputError
from mpccgen.settings import Group, options_of

from .options import ONE_BASIS, Json, Text, argument, as_keywords, option, takes

DIFFERENT = 1
METHODS = "mpcc, mpcc-2, mpcc-t, mpcc-cc2, mpccsdt, ccsd, ccsd-t, ccsdt, dcsd, mp2, lmpcc, lmpcc-t or FILE.py."
PASSES = "solve, restrict, fold, absorb, halve, order, share, pack, stage, tile, lower or all"
Named = Annotated[Text, argument("METHOD", f"{METHODS} Default: mpcc.")]
Molecule = Annotated[Text, argument("MOL.xyz", "Take the sizes from a molecule, with --basis.")]
Sizes = Annotated[
    Text,
    option(
        "o=57,v=675,I=57,A=41,Q=1836",
        "The occupied and virtual orbitals, those of the fragment, and the fitting functions. "
        "Default: those shown. T=N gives the virtuals of (T).",
    ),
]
Out = Annotated[Text, option("FILE", "Write to a file. Its ending is the default format.")]
Repeated = list[str] | None

CHOICE = ["method", *options_of(Group.DIAGRAMS), "given"]
PLAN = [*options_of(Group.LOW_LEVEL), "precision", "max_memory", "reference"]
SIZED = [*CHOICE, *PLAN, *options_of(Group.MOLECULE, Group.FRAGMENT, Group.TRIPLES)]
HELPS = {"method": "Another way to give METHOD.", "basis": ONE_BASIS}


@takes([*CHOICE, "reference"], **HELPS, reference="The SCF that they are for. Default: rhf.")
def generate(
    name: Annotated[Text, argument("METHOD", f"{METHODS} Default: all that ship.")] = None,
    out: Annotated[Text, option("DIR", "The modules' folder. Needed unless all that ship are rewritten.")] = None,
    kernel: Annotated[Repeated, option("NAME", "Write only this module. Can be repeated.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Write nothing; exit 1 if the modules are stale.")] = False,
    **options: Any,
) -> None:
    """Write a method's kernels as Python modules."""
    from mpccgen.workbench import commands

    if not commands.generate(name, out, kernel or (), as_keywords(options), check=check):
        raise typer.Exit(DIFFERENT)


@takes([*SIZED, "accuracy"], **HELPS)
def cost(
    name: Named = None,
    molecule: Molecule = None,
    sizes: Sizes = None,
    against: Annotated[Text, option("METHOD", "Compare with another method.")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Time one iteration on the molecule.")] = False,
    plot: Annotated[Text, option("FILE", "Draw cost against size: .png, .svg or .pdf.")] = None,
    brief: Annotated[bool, typer.Option("--brief", help="Leave out the paths, savings and derivatives.")] = False,
    format: Annotated[Text, option("text|markdown|latex|json|html", "Default: text.")] = None,
    as_json: Json = False,
    out: Out = None,
    **options: Any,
) -> None:
    """What a method costs, by diagram, layer and kernel.

    A file may set any kernel in place of a method.
    """
    from mpccgen.workbench import commands

    if as_json and format not in (None, "json"):
        raise InputError(f"--json and --format {format} ask for two formats. Give one.")
    request = commands.Request(name, molecule, sizes, "json" if as_json else format, out, as_keywords(options))
    commands.cost(request, against=against, profile=profile, plot=plot, brief=brief)


@takes(SIZED, **HELPS)
def show(
    name: Named = None,
    molecule: Molecule = None,
    format: Annotated[Text, option("text|latex|svg|html", "Default: text.")] = None,
    sizes: Sizes = None,
    out: Out = None,
    after: Annotated[Text, option("PASS", f"What a pass of the compiler makes of it: {PASSES}.")] = None,
    diagram: Annotated[Text, option("NAME", "With --after: only this diagram.")] = None,
    part: Annotated[Text, option("NAME", "A local method's kernel, such as molecule or row.", "--kernel")] = None,
    multipliers: Annotated[bool, typer.Option("--lambda", help="The Lambda equations, as text or LaTeX.")] = False,
    **options: Any,
) -> None:
    """A method as Python, formulas or drawings.

    The HTML page has the costs too. A file may set any kernel in place of a method.
    """
    from mpccgen.workbench import commands

    request = commands.Request(name, molecule, sizes, format, out, as_keywords(options))
    commands.show(request, after=after, diagram=diagram, part=part, multipliers=multipliers)


@takes(CHOICE, **HELPS)
def check(
    name: Named = None,
    expect: Annotated[Repeated, option("NAME", "A diagram that differs on purpose. Can be repeated.")] = None,
    theory: Annotated[
        Text,
        option(
            "NAME", "The standard: ccsd (default), ccsdt (default with t3), qcisd, cc2, ccd, lccsd, lccd or FILE.py."
        ),
    ] = None,
    **options: Any,
) -> None:
    """Test a method's equations and kernels.

    Compares its diagrams with Wick's theorem, and its kernels with the interpreter. Exits 1 if they differ.
    """
    from mpccgen.workbench import commands

    if not commands.check(name, expect or (), theory, as_keywords(options)):
        raise typer.Exit(DIFFERENT)

"""The method developer's commands. Each imports what it needs, so that `--help` stays quick."""

from pathlib import Path
from typing import Annotated

import typer

from mpccgen.errors import InputError


def generate(
    method: Annotated[
        str | None, typer.Argument(help="A shipped method's name, or a method file. Default: every shipped method.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the modules.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Write nothing; exit 1 if the modules are stale.")] = False,
) -> None:
    """Write a method's kernels as Python modules."""
    from mpccgen.workflows import generate as kernels
    from mpccgen.workflows.methods import choose

    if method is not None and out is None:
        raise InputError(f"Say where the kernels of {method} go: add --out DIR.")
    files = kernels.shipped_files() if method is None else kernels.method_files(choose(method))
    folder = out or kernels.shipped_folder()
    stale = kernels.stale(files, folder)
    if check and stale:
        typer.echo(f"Stale in {folder}:\n  " + "\n  ".join(stale) + "\nRun the same command without --check.")
        raise typer.Exit(1)
    if not check:
        kernels.write(files, folder)
    typer.echo(f"{len(files)} modules in {folder} are up to date" + (f"; {len(stale)} changed." if stale else "."))

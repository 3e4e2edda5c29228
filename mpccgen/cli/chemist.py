"""The commands that give energies."""

import json
import logging
import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

import mpccgen
from mpccgen.errors import InputError
from mpccgen.remarks import NOTICE_LEVEL

from . import text
from .options import (
    EVERY,
    FRAGMENT,
    MOLECULE,
    OCCUPATIONS,
    RESOURCES,
    SCF,
    EmbeddedMethod,
    Json,
    Text,
    as_keywords,
    takes,
)
from .streams import StdoutFailed

NOT_CONVERGED = 3
Molecule = Annotated[str, typer.Argument(metavar="MOL.xyz", help="The geometry.", show_default=False)]


@takes(EVERY)
def run(molecule: Molecule, as_json: Json = False, **options: Any) -> None:
    """One energy."""
    answer("run", molecule, options, as_json)


@takes(MOLECULE | SCF | FRAGMENT | OCCUPATIONS | {"method": EmbeddedMethod, "max_memory": RESOURCES["max_memory"]})
def fragment(
    molecule: Molecule,
    molden: Annotated[Text, typer.Option(metavar="FILE", help="Write the orbitals in Molden format.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """The fragment that some options choose.

    Gives its sizes, and its orbitals on both sides of the cut, without solving for the amplitudes.
    """
    answer("fragment", molecule, options | {"molden": molden}, as_json)


@takes(EVERY)
def interaction(
    dimer: Annotated[str, typer.Argument(metavar="DIMER.xyz", help="Both monomers.", show_default=False)],
    split: Annotated[
        Text, typer.Option(metavar="N", help="The first N atoms are one monomer. Default: by bonding.")
    ] = None,
    charges: Annotated[
        Text, typer.Option(metavar="0,0", help="The monomers' charges. Needed if the dimer is an ion.")
    ] = None,
    multiplicities: Annotated[
        Text, typer.Option(metavar="1,1", help="The monomers' 2S+1. Default: as the dimer's implies.")
    ] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """A counterpoise-corrected interaction energy."""
    monomers = {"split": split, "charges": charges, "multiplicities": multiplicities}
    answer("interaction", dimer, options | monomers, as_json)


@takes(EVERY)
def scan(
    files: Annotated[list[str], typer.Argument(metavar="FILE.xyz", help="One file or more.", show_default=False)],
    csv: Annotated[Text, typer.Option(metavar="FILE", help="Write the energies as a table.")] = None,
    plot: Annotated[Text, typer.Option(metavar="FILE", help="Draw the curve: .png, .svg or .pdf.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """The energy of every frame of every file."""
    answer("scan", files, options | {"csv": csv, "plot": plot}, as_json)


@takes(EVERY)
def reaction(
    equation: Annotated[
        str, typer.Argument(metavar="EQUATION", help='In quotes: "n2.xyz + 3 h2.xyz -> 2 nh3.xyz"', show_default=False)
    ],
    as_json: Json = False,
    **options: Any,
) -> None:
    """A reaction energy.

    An ion has charge=-1 on its file's second line, and a radical mult=2.
    """
    answer("reaction", equation, options, as_json)


def answer(command: str, subject: Any, options: dict[str, Any], as_json: bool) -> None:
    keywords = as_keywords(options)
    with redirect_stdout(sys.stderr):  # a method file or a library may print
        document = getattr(mpccgen, command)(subject, **keywords)
    for level, key in ((NOTICE_LEVEL, "notices"), (logging.WARNING, "warnings")):
        for sentence in document[key]:
            logging.getLogger("mpccgen").log(level, "%s", sentence)
    shown = json.dumps(document, indent=2) if as_json else text.describe(document)
    try:
        print(shown, flush=True)
    except StdoutFailed as error:
        if error.is_closed_pipe:
            raise
        raise InputError(f"Cannot write the result to stdout: {error}. Here it is:\n{shown}") from None
    if document.get("unwritten"):
        raise InputError(f"The energies are printed, but {' and '.join(document['unwritten'])} could not be written.")
    if not document.get("converged", True):
        raise typer.Exit(NOT_CONVERGED)

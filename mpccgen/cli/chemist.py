"""The chemist's commands. Each hands its options to the Python function of its name, and prints the document."""

import json
import logging
import os
import sys
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

import mpccgen
from mpccgen.errors import InputError
from mpccgen.remarks import NOTICE_LEVEL, log, quietly
from mpccgen.settings import HELP, Group, options_of

from .options import ONE_BASIS, Json, Text, argument, as_keywords, option, takes
from .streams import StdoutFailed

NOT_CONVERGED = 3
EVERY = [name for name in HELP if name != "micro_cycles"]
WITH_ATOMS = [name for name in EVERY if name != "orbitals"]  # which names an FCIDUMP file's sites
WITH_FORCES = [name for name in WITH_ATOMS if name not in options_of(Group.LOCAL)]
METHODS_WITH_FORCES = (
    "Any of `run`'s but the local ones. "
    "Default: mpcc-t, or mpcc if an option of its fragment, diagrams or low level is given."
)
OF_A_FRAGMENT = [*options_of(Group.MOLECULE, Group.SCF, Group.FRAGMENT, Group.TRIPLES), "method", "max_memory"]
OF_A_FRAGMENT = [name for name in OF_A_FRAGMENT if name in WITH_ATOMS] + ["csv", "html", "quiet"]
OF_STATES = [*options_of(Group.MOLECULE, Group.SCF), "method", "given", "tol", "max_cycle", "precision"]
Molecule = Annotated[str, argument("MOL.xyz", "The geometry. `run` and `excite` also take an FCIDUMP file.")]
Molden = Annotated[Text, option("FILE", "Write the relaxed natural orbitals in Molden format.")]
Temperature = Annotated[Text, option("K", "Default: 298.15.")]
Pressure = Annotated[Text, option("P", "In Pa, or as in 1bar, 1atm (default) or 1M.")]
MaxSteps = Annotated[Text, option("N", "The most steps of an optimisation. Default: 100.")]


@takes(EVERY)
def run(molecule: Molecule, as_json: Json = False, **options: Any) -> None:
    """One energy."""
    answer("run", molecule, as_json, options)


@takes(OF_A_FRAGMENT, basis=ONE_BASIS, method="mpcc (default), mpcc-2, mpcc-t, mpcc-cc2, or your own with a fragment.")
def fragment(
    molecule: Molecule,
    molden: Annotated[Text, option("FILE", "Write the orbitals in Molden format.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """The fragment that some options choose.

    Gives its sizes, and its orbitals on both sides of the cut, without solving for the amplitudes.
    """
    answer("fragment", molecule, as_json, options, molden=molden)


@takes(WITH_ATOMS)
def interaction(
    dimer: Annotated[str, argument("DIMER.xyz", "Both monomers.")],
    split: Annotated[Text, option("N", "The first N atoms are one monomer. Default: by bonding.")] = None,
    charges: Annotated[Text, option("0,0", "The monomers' charges. Needed if the dimer is an ion.")] = None,
    multiplicities: Annotated[Text, option("1,1", "The monomers' 2S+1. Default: as the dimer's implies.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """A counterpoise-corrected interaction energy."""
    answer("interaction", dimer, as_json, options, split=split, charges=charges, multiplicities=multiplicities)


@takes(WITH_ATOMS)
def scan(
    files: Annotated[list[str], argument("FILE.xyz", "One file or more.")],
    plot: Annotated[Text, option("FILE", "Draw the curve: .png, .svg or .pdf.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """The energy of every frame of every file."""
    answer("scan", files, as_json, options, plot=plot)


@takes(WITH_ATOMS)
def reaction(
    equation: Annotated[str, argument("EQUATION", 'In quotes: "n2.xyz + 3 h2.xyz -> 2 nh3.xyz"')],
    thermal: Annotated[
        Text, option("LEVEL/BASIS", "Optimise each species first, as by b3lyp/def2-svp, and add H and G from there.")
    ] = None,
    temperature: Temperature = None,
    pressure: Pressure = None,
    max_steps: MaxSteps = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """A reaction energy, or a profile: "a.xyz -> ts.xyz -> b.xyz".

    An ion has charge=-1 on its file's second line, and a radical mult=2. An electron is e-.
    """
    heat = {"thermal": thermal, "temperature": temperature, "pressure": pressure, "max_steps": max_steps}
    answer("reaction", equation, as_json, options, **heat)


@takes(WITH_ATOMS)
def batch(
    files: Annotated[list[str], argument("FILES_OR_FOLDER", "XYZ files, or folders that hold them at any depth.")],
    reactions: Annotated[
        Text, option("TABLE.csv", "With the columns equation, and optionally name and reference.")
    ] = None,
    rank: Annotated[bool, typer.Option("--rank", help="Sort conformers, and give Boltzmann weights.")] = False,
    temperature: Annotated[Text, option("K", "Of those weights. Default: 298.15.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Many molecules, with their reactions or a ranking.

    Each is run once, and a failure costs only its row.
    """
    answer("batch", files, as_json, options, reactions=reactions, rank=rank, temperature=temperature)


@takes(WITH_FORCES, method=METHODS_WITH_FORCES)
def gradient(molecule: Molecule, molden: Molden = None, as_json: Json = False, **options: Any) -> None:
    """One energy, with its gradient and the dipole."""
    answer("gradient", molecule, as_json, options, molden=molden)


@takes(WITH_FORCES, method=METHODS_WITH_FORCES)
def optimize(
    molecule: Molecule,
    out: Annotated[
        Text, option("FILE.xyz", "Gets the best geometry after each step. Default: MOL_opt.xyz, here.")
    ] = None,
    trajectory: Annotated[Text, option("FILE.xyz", "Write every step's geometry.")] = None,
    transition_state: Annotated[bool, typer.Option("--transition-state", help="Seek a first-order saddle.")] = False,
    max_steps: MaxSteps = None,
    molden: Molden = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """A minimum or a transition state, by geomeTRIC.

    Needs the extra mpccgen[optimize]. Geometries come out in Angstrom.
    """
    names = (f"{Path(molecule).stem}_opt{number if number > 1 else ''}.xyz" for number in count(1))
    out = next(name for name in names if not os.path.lexists(name)) if out is None else out
    files = {"out": out, "trajectory": trajectory, "molden": molden}
    answer("optimize", molecule, as_json, options, **files, transition_state=transition_state, max_steps=max_steps)


@takes(WITH_FORCES, method=METHODS_WITH_FORCES)
def frequencies(
    molecule: Molecule,
    temperature: Temperature = None,
    pressure: Pressure = None,
    molden: Annotated[Text, option("FILE", "Write the modes in Molden format.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Harmonic frequencies, and thermal corrections."""
    answer("frequencies", molecule, as_json, options, temperature=temperature, pressure=pressure, molden=molden)


@takes(
    [*OF_STATES, *options_of(Group.RESOURCES, Group.OUTPUT)],
    basis=ONE_BASIS,
    method="ccsd (default), dcsd, or your own, such as CC2.",
    tol="The ground state's residual norm, and a tenth of the states'. Default: 5e-6.",
)
def excite(
    molecule: Molecule,
    kind: Annotated[
        Text, option("singlet|triplet|ip|ea", "ip removes an electron, and ea adds one. Default: singlet.")
    ] = None,
    states: Annotated[Text, option("N", "How many of the lowest. Default: 3.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Excited states of a closed shell, by EOM."""
    answer("excite", molecule, as_json, options, kind=kind, states=states)


def answer(command: str, subject: Any, as_json: bool, options: dict[str, Any], **own: Any) -> None:
    with redirect_stdout(sys.stderr):  # a method file or a library may print
        document = getattr(mpccgen, command)(subject, **own, **as_keywords(options))
    from mpccgen.report.views import describe  # --help needs no NumPy

    with quietly(options["quiet"]):
        for level, key in ((NOTICE_LEVEL, "notices"), (logging.WARNING, "warnings")):
            for sentence in document[key]:
                log.log(level, "%s", sentence)
    shown = json.dumps(document, indent=2) if as_json else describe(document)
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

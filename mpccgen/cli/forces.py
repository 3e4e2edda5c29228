"""The commands that give forces and geometries."""

from typing import Annotated, Any

import typer

from .chemist import Molecule, answer
from .options import EVERY, Json, Text, takes

Molden = Annotated[Text, typer.Option(metavar="FILE", help="Write the relaxed natural orbitals in Molden format.")]


@takes(EVERY)
def gradient(molecule: Molecule, molden: Molden = None, as_json: Json = False, **options: Any) -> None:
    """One energy, with its gradient and the dipole."""
    answer("gradient", molecule, options | {"molden": molden}, as_json)


@takes(EVERY)
def optimize(
    molecule: Molecule,
    out: Annotated[Text, typer.Option(metavar="FILE.xyz", help="Write the latest geometry, after each step.")] = None,
    trajectory: Annotated[Text, typer.Option(metavar="FILE.xyz", help="Write every step's geometry.")] = None,
    transition_state: Annotated[bool, typer.Option("--transition-state", help="Seek a first-order saddle.")] = False,
    max_steps: Annotated[Text, typer.Option(metavar="N", help="The most steps. Default: 100.")] = None,
    molden: Molden = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """A minimum or a transition state, by geomeTRIC.

    Needs the extra mpccgen[optimize]. Geometries come out in Angstrom.
    """
    files = {"out": out, "trajectory": trajectory, "molden": molden}
    search = {"transition_state": transition_state, "max_steps": max_steps}
    answer("optimize", molecule, options | files | search, as_json)

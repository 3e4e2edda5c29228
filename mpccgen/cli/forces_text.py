"""A gradient and an optimised geometry as text for a terminal."""

import math
from collections.abc import Iterator

from mpccgen.jobs.levels import Document, compared

from .cells import counted, duration, table


def forces(result: Document) -> Iterator[str]:
    """What follows the lines of the energy."""
    yield ""
    if result["gradient"] is None:
        yield "There is no gradient, since the amplitudes did not converge."
        return
    yield from _by_atom("Eh/Bohr", result["symbols"], result["gradient"], "dE/d")
    way = "analytic" if result["analytic"] else "by finite differences"
    yield f"The gradient is {way}, and took {duration(result['seconds']['gradient'])}"
    if dipole := result["dipole"]:
        yield f"Dipole {math.hypot(*dipole):.5f} Debye: {' '.join(format(part, 'z.5f') for part in dipole)}"
    if "geometry" in result:
        yield ""
        yield from _by_atom("Angstrom", result["symbols"], [row[1:] for row in result["geometry"]], "")
        sought, steps = "transition state" if result["transition_state"] else "minimum", result["steps"]
        ending = "converged" if result["converged"] else "has NOT CONVERGED"
        if not all(result[key]["converged"] for key in compared(result["settings"]["compare"])):
            ending = "ended"  # the flag is the comparison's; a warning tells of a search that failed too
        yield f"The search for a {sought} {ending} in {counted(steps, 'step')}"


def _by_atom(unit: str, symbols: list[str], rows: list[list[float]], prefix: str) -> Iterator[str]:
    cells = [[f"{atom} {symbols[atom]}", *(f"{value:z.8f}" for value in row)] for atom, row in enumerate(rows)]
    return table([unit, *(prefix + axis for axis in "xyz")], cells, "<>>>")

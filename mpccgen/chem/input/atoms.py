"""ASE's Atoms as a geometry. They are read as the extended XYZ file that ASE would write of them."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from mpccgen.chem.input.geometry import MIN_DISTANCE, Geometry, atomic_number, distances
from mpccgen.chem.input.plaintext import MAX_LINE_LENGTH, to_ascii
from mpccgen.chem.input.title import CHARGE_COLUMNS, MOMENT_COLUMNS, TitleError, as_titled
from mpccgen.errors import InputError


def geometry_of(atoms: Any) -> Geometry:
    """With the charge and spin that their `info` states, or that their charges and magnetic moments add up to."""
    symbols, places = tuple(atoms.get_chemical_symbols()), atoms.get_positions()
    if atoms.pbc.any():
        raise InputError("The atoms are periodic, but mpccgen treats molecules only. Set atoms.pbc = False.")
    if not (symbols and all(map(atomic_number, symbols)) and np.isfinite(places).all()):
        raise InputError("The atoms must be elements, at least one, with finite positions.")
    if distances(places).min() < MIN_DISTANCE:
        raise InputError("Two atoms are on the same spot. Remove or move one.")
    isotopes = tuple(enumerate(map(float, atoms.arrays.get("masses", ()))))
    geometry = Geometry(symbols, places, source=atoms.get_chemical_formula(), isotopes=isotopes)
    columns = {name: atoms.arrays[name] for name in CHARGE_COLUMNS + MOMENT_COLUMNS if name in atoms.arrays}
    try:
        return as_titled(geometry, to_ascii(" ".join(_title_parts(atoms.info))), columns)
    except TitleError as error:
        raise InputError(f"In the info of {geometry.source}, {error}") from None


def _title_parts(info: dict) -> Iterator[str]:
    """ASE reads each bare word of a title as a key whose value is True."""
    for key, value in info.items():
        if value is True or (key == "comment" and isinstance(value, str)):
            yield str(key if value is True else value)[:MAX_LINE_LENGTH]
        elif isinstance(value, str):
            yield '{}="{}"'.format(key, value[:MAX_LINE_LENGTH].replace('"', " "))
        elif isinstance(value, Real | np.ndarray) and (array := np.asarray(value)).size == 1:
            yield f"{key}={array.flat[0]}"

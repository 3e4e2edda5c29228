"""The files .CHRG and .UHF in a geometry's folder, as xtb reads them and GMTKN55 has them."""

import re
from pathlib import Path
from typing import NamedTuple

from mpccgen.chem.input.plaintext import to_ascii
from mpccgen.errors import InputError
from mpccgen.files import read_text

MAX_BYTES = 1_000_000


class Beside(NamedTuple):
    charge: int | None = None
    multiplicity: int | None = None


def state_beside(path: str | Path) -> Beside:
    folder = Path(path).parent
    charge = _first_number(folder / ".CHRG", r"[+-]?", "the charge, such as -1")
    unpaired = _first_number(folder / ".UHF", r"\+?", "the number of unpaired electrons, such as 2 for a triplet")
    return Beside(charge, None if unpaired is None else unpaired + 1)


def _first_number(path: Path, sign: str, meaning: str) -> int | None:
    """None if the file is missing or empty."""
    words = to_ascii(read_text(path, "a text file", MAX_BYTES)).split(maxsplit=1) if path.is_file() else []
    if not words:
        return None
    if not (match := re.fullmatch(rf"({sign}[0-9]{{1,4}})(?:\.0*)?", words[0])):
        raise InputError(f"{path} starts with {words[0]!r:.40}. It must hold {meaning}.")
    return int(match[1])

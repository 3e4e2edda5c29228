"""Tables of numbers in text files, as people and programs save them. No text from a file is ever evaluated."""

import csv
import re

from pyscf.data import nist

from mpccgen.errors import InputError, unknown

MAX_LINE_LENGTH = 10_000

_UNITS = {"angstrom": 1.0, "bohr": nist.BOHR}
_UNIT_SPELLINGS = {"a": "angstrom", "ang": "angstrom", "\u00e5": "angstrom", "au": "bohr", "a.u.": "bohr", "b": "bohr"}
# Not Unicode's own normalisation, which would turn a superscript into a digit, and so into another number.
_TO_ASCII = {
    **{code: chr(code) for code in range(128)},
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys([*range(0x2010, 0x2016), 0x2212, 0xFE63], "-"),
    **dict.fromkeys([*range(0x2000, 0x200B), 0xA0, 0x202F, 0x3000], " "),
    **dict.fromkeys([*range(0x200B, 0x2010), 0x2060, 0xFEFF], ""),  # invisible
}
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+))?", re.ASCII | re.IGNORECASE)
_SEPARATOR = re.compile(r"[^\s,;|]*\s*([,;|])")


def split_lines(text: str, source: str, max_lines: int) -> list[str]:
    text = text.rstrip("\0\x1a")  # padding, and DOS's end-of-file mark
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Unpack it, or save it as plain text.")
    # splitlines would also break a title at a form feed or a Unicode separator.
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n", max_lines + 1)
    if len(lines) > max_lines + 1:
        raise InputError(f"{source} has more than the limit of {max_lines} lines. Give a smaller file.")
    for index, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"{source}, line {index}: it is longer than the limit of {MAX_LINE_LENGTH} characters. Shorten it."
            )
    return lines


def to_ascii(line: str) -> str:
    """With a word processor's dashes, spaces and wide digits made plain."""
    return line if line.isascii() else line.translate(_TO_ASCII)


def is_filler(line: str) -> bool:
    """Whether a line is blank, a spreadsheet's empty row, or a comment."""
    return line.lstrip(" \t\f\v,;|\"'")[:1] in ("", "#", "!")


def fields_of(line: str) -> list[str]:
    """The columns of a line. Where commas do not separate them, a comma is a decimal point."""
    line = line.partition("#")[0].partition("!")[0].strip().strip("|")
    separator = separator_of(line)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    return [cell.strip().strip("\"',").replace(",", ".") for cell in cells]


def separator_of(line: str) -> str | None:
    """What ends the first column; None for white space."""
    match = _SEPARATOR.match(line)
    return match[1] if match else None


def number(field: str) -> float | None:
    """A decimal number, also with Fortran's or Mathematica's exponent; None for anything else."""
    match = _NUMBER.fullmatch(field)
    return float(f"{match[1]}e{match[2] or 0}") if match else None


def angstroms_per(unit: str) -> float:
    name = str(unit).strip().lower()
    name = _UNIT_SPELLINGS.get(name, name.removesuffix("s"))
    if name not in _UNITS:
        raise unknown("unit", str(unit)[:40], _UNITS)
    return _UNITS[name]

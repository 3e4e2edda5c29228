"""A table of reactions, as a spreadsheet saves or exports it."""

import re
from collections.abc import Iterator
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from mpccgen.chem.input.plaintext import number, split_lines, to_ascii
from mpccgen.errors import InputError
from mpccgen.files import read_text
from mpccgen.units import EV_PER_KCAL, KCAL_PER_HARTREE, KJ_PER_KCAL

MAX_BYTES, MAX_ROWS = 2_000_000, 20_000
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
HEADINGS = {"equation": "equations?", "name": "names?", "reference": "ref(?:erence)?s?"}  # how each starts
KCAL_PER_UNIT = {
    "kcal": 1.0,
    "kj": 1 / KJ_PER_KCAL,
    "ev": 1 / EV_PER_KCAL,
    "hartree": KCAL_PER_HARTREE,
    "eh": KCAL_PER_HARTREE,
}
MISSING = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
FILLERS = {
    "reference",
    "references",
    "ref",
    "refs",
    "value",
    "values",
    "energy",
    "energies",
    "in",
    "per",
    "mol",
    "mole",
}


class Row(NamedTuple):
    name: str
    equation: str
    reference: float | None  # kcal/mol


def read_reactions(path: str) -> list[Row]:
    """Rows above the heading, and those that are empty, are passed over."""
    rows = [[" ".join(cell.split()) for cell in row] for row in _cells(path)]
    start = next((k for k, row in enumerate(rows) if _columns(row, "equation", alone=True)), None)
    if start is None:
        raise InputError(
            f"{path} has no column 'equation'. Head its columns equation and, if you like, name and reference."
        )
    places = {key: _columns(rows[start], key, alone=True) or _columns(rows[start], key) for key in HEADINGS}
    for key in (key for key in places if len(places[key]) > 1):
        raise InputError(f"{path} has more than one column '{key}'. Rename all but one.")
    scale = _scale(path, "".join(rows[start][k] for k in places["reference"]))
    body = {
        line: ["".join(row[k] for k in own if k < len(row)) for own in places.values()]
        for line, row in enumerate(rows[start + 1 :], start + 2)
        if row != rows[start]
    }
    last = max(k for k, cell in enumerate(rows[start]) if cell)
    for line in (line for line in body if any(rows[line - 1][len(rows[start]) :]) and places["reference"] == [last]):
        raise InputError(
            f"{path}, row {line}: it has more cells than the heading. Write decimal points, or use quotes."
        )
    has_commas = any(re.fullmatch(r"[^.,]*,(\d\d?|\d{4,})|\W?0,\d+", cells[-1]) for cells in body.values())
    found = [
        Row(name or equation, equation, _reference(f"{path}, row {line}", reference, scale, has_commas))
        for line, (equation, name, reference) in body.items()
        if equation and not equation.startswith("#")
    ]
    if not found:
        raise InputError(f"{path} has no reaction under its heading. Write one a row, as in 'n2 + 3 h2 -> 2 nh3'.")
    return found


def _cells(path: str) -> Iterator[list[str]]:
    import clevercsv
    import python_calamine

    try:
        if Path(path).suffix.lower() in WORKBOOKS:
            if Path(path).stat().st_size > MAX_BYTES:
                raise InputError(f"{path} is over the limit of {MAX_BYTES // 10**6} MB. Give a smaller file.")
            with python_calamine.load_workbook(path) as book:
                rows = book.get_sheet_by_index(0).to_python(skip_empty_area=False, nrows=MAX_ROWS + 1)
            if len(rows) > MAX_ROWS:
                raise InputError(f"{path} has more than the limit of {MAX_ROWS} rows. Give a smaller file.")
            yield from ([str(cell).removesuffix(".0") for cell in row] for row in rows)
            return
        lines = split_lines(read_text(path, "a table", MAX_BYTES), path, MAX_ROWS)
        heading = next((line for line in lines if re.search(r"(?i)(^|[,;|\t])\W*equations?\W*([,;|\t]|$)", line)), "")
        dialect = clevercsv.Sniffer().sniff(heading, delimiters=",;|\t")  # equations and decimal commas would mislead
        delimiter = dialect.delimiter if dialect and dialect.delimiter else "\t"
        yield from clevercsv.reader(StringIO("\n".join(lines)), delimiter=delimiter, quotechar='"')
    except (OSError, clevercsv.Error, python_calamine.CalamineError) as error:
        raise InputError(f"Cannot read {path}: {error}. Give a CSV file or a workbook.") from None


def _columns(row: list[str], key: str, *, alone: bool = False) -> list[int]:
    pattern = rf"\W*{HEADINGS[key]}" + (r"\W*" if alone else r"(?![a-z]).*")
    return [k for k, cell in enumerate(row) if re.fullmatch(pattern, to_ascii(cell).lower())]


def _scale(path: str, heading: str) -> float:
    words = set(re.findall("[a-z]+", heading.lower())) - FILLERS
    if len(units := words & KCAL_PER_UNIT.keys()) != bool(words):
        raise InputError(
            f"Cannot tell the unit of {heading!r:.60} in {path}. Head it 'reference' for kcal/mol, or as in "
            "'reference (kJ/mol)', with eV or Hartree."
        )
    return KCAL_PER_UNIT[units.pop()] if units else 1.0


def _reference(place: str, cell: str, scale: float, has_commas: bool) -> float | None:
    if (text := to_ascii(cell).strip("' ")).lower() in MISSING:
        return None
    if not has_commas and re.fullmatch(r"[+-]?\d{1,3},\d{3}", text):
        raise InputError(f"{place}: the comma in {cell} may mark decimals or thousands. Write a decimal point.")
    if grouped := re.fullmatch(r"[+-]?\d{1,3}([,. '])\d{3}(?!\1)[,.]\d+", text):
        text = text.replace(grouped[1], "")
    if (value := number(text.replace(",", "."))) is None or not abs(value) < 1e9:
        raise InputError(
            f"{place}: the reference {cell!r:.40} is not a number. Write it as in -38.5, or leave it empty."
        )
    return value * scale

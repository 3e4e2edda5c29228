"""Point charges around a molecule, from a file or an array with rows of x, y, z and charge."""

import os
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpccgen.chem.input.plaintext import angstroms_per, fields_of, is_filler, number, split_lines, to_ascii
from mpccgen.errors import InputError
from mpccgen.files import read_text

MAX_BYTES = 20_000_000
MAX_CHARGES = 100_000
MAX_COORDINATE = 1e6
MAX_CHARGE = 120  # any nucleus

_ROW = "Write x, y, z and the charge, as in '0.0 0.0 3.0 -0.8'."
_HEADER = "Name the columns on a line above them, as in 'x y z q' or 'q x y z'."
_COUNT = re.compile(r"[\s\"']*(\d{1,12})(?:\.0*)?(?: +(?:point[ -])?charges?)?[\s\"',;|]*(?:[#!].*)?", re.ASCII | re.I)
_DECORATION = re.compile(r"\$\w+|[-=|: ]+|```\w*")  # Q-Chem's $external_charges and $end, or Markdown
_SPREADSHEET_ERROR = re.compile(r"[\s\"]*#(N/A|[A-Z/0]+[!?])")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_UNIT_IN_HEADER = re.compile(r"\([^)]*\)|\[[^\]]*\]|/\s*\w+")
_COLUMN_NAMES = {"x": "x", "y": "y", "z": "z", "q": "q", "charge": "q", "charges": "q", "chg": "q"}


class PointCharge(NamedTuple):
    """In Angstrom and elementary charges."""

    x: float
    y: float
    z: float
    charge: float


def read_point_charges(source: str | os.PathLike | ArrayLike, unit: str = "angstrom") -> tuple[PointCharge, ...]:
    """The charges in a file or an array whose coordinates are in `unit`."""
    scale = angstroms_per(unit)
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        table, lines = _parse(read_text(name, "a file of point charges", MAX_BYTES), name, unit)
        _check_ranges(table, [f"{name}, line {line}" for line in lines])
    else:
        table = _from_array(source)
        _check_ranges(table, [f"Point charge {row}" for row in range(len(table))])
    return tuple(PointCharge(x * scale, y * scale, z * scale, charge) for x, y, z, charge in table.tolist())


def _from_array(source: ArrayLike) -> np.ndarray:
    try:
        table = np.array(source, ndmin=2)
    except ValueError:  # ragged
        table = np.empty(0)
    if table.shape in ((1, 0), (0, 4)):
        return np.empty((0, 4))
    if table.dtype.kind not in "iuf" or table.shape[1:] != (4,):
        raise InputError("The point charges must be a file's path, or rows of four numbers: x, y, z and the charge.")
    _check_count(len(table), "The array")
    return table.astype(float)


def _parse(text: str, source: str, unit: str) -> tuple[np.ndarray, list[int]]:
    """Rows of x, y, z and charge, and the line number of each."""
    lines = dict(enumerate(map(to_ascii, split_lines(text, source, 2 * MAX_CHARGES)), 1))
    content = [n for n, line in lines.items() if _has_content(line)]
    first = next((n for n in content if _is_meant_as_row(lines[n])), None)
    if first is None:
        raise InputError(f"{source} has no point charges. {_ROW}")
    body = [n for n in content if n >= first]
    _check_count(len(body), source)
    for n in range(1, first):
        _check_heading(lines[n], len(body), unit, f"{source}, line {n}")

    header = next(filter(None, (_named_columns(lines[n]) for n in reversed(range(1, first)))), None)
    rows = {n: _fields(lines[n]) for n in body}
    if header and any(len(_without_labels(fields)) > 4 for fields in rows.values()):
        names = header
    else:
        names = [name for name in header or "xyzq" if name]
        rows = {n: _without_labels(fields) for n, fields in rows.items()}
    table = np.array(
        [_row(fields, names, f"{source}, line {n}, {lines[n].strip()!r:.60}") for n, fields in rows.items()]
    )
    if not header and _charge_seems_first(table, is_counted=any(_COUNT.fullmatch(lines[n]) for n in range(1, first))):
        raise InputError(f"{source}, line {first}: the charge seems to be the first column, not the last. {_HEADER}")
    return table, body


def _has_content(line: str) -> bool:
    return bool(_SPREADSHEET_ERROR.match(line)) or not (is_filler(line) or _DECORATION.fullmatch(line.strip()))


def _is_meant_as_row(line: str) -> bool:
    """Even a mistyped one, which must not pass for a title."""
    data = re.split(r"\s[#!]", line)[0]
    words = re.findall(r"[^\s,;|\"']+", data.lower())
    numbers = sum(number(word) is not None or word.strip("+-") in ("nan", "inf") for word in words)
    return numbers >= 2 and 2 * numbers >= len(words)


def _check_heading(line: str, rows: int, unit: str, place: str) -> None:
    """A count or a unit that is stated above the rows must be right."""
    if (count := _COUNT.fullmatch(line)) and int(count[1]) != rows:
        raise InputError(f"{place}: the count is {count[1]}, but {rows} rows follow. Correct it.")
    stated = set(re.findall("bohr|angstrom", line.lower()))
    if len(stated) == 1 and angstroms_per(*stated) != angstroms_per(unit):
        raise InputError(
            f"{place}: the file speaks of {stated.pop()}, but the job's unit is {unit}. "
            "Give the molecule and the point charges in one --unit."
        )


def _fields(line: str) -> list[str]:
    """A row starts with a number, so its first comma may be a decimal point, unless nothing else separates columns."""
    data = re.split("[#!]", line)[0]
    if re.search("[;|]", data) or (len(data.split()) >= 4 and not re.search(r",\s|\s,", data)):
        data = _DECIMAL_COMMA.sub(".", data)
    return fields_of(data)


def _named_columns(line: str) -> list[str] | None:
    """Of a header, which may be a comment: x, y, z or q for each column, and "" for any other."""
    fields = fields_of(_UNIT_IN_HEADER.sub("", line.lower()).lstrip("#! \t").rpartition(":")[2])
    names = [_COLUMN_NAMES.get(re.split("[_ ]", field)[0], "") for field in fields]
    return names if all(names.count(name) == 1 for name in "xyzq") else None


def _row(fields: list[str], names: list[str], place: str) -> list[float]:
    if len(fields) != len(names):
        remedy = _HEADER if len(fields) > len(names) else _ROW
        raise InputError(f"{place}: this is not one point charge. {remedy}")
    values = []
    for field in (fields[names.index(name)] for name in "xyzq"):
        if (value := number(field)) is None:
            raise InputError(f"{place}: {field!r:.40} is not a number. {_ROW}")
        values.append(value)
    return values


def _without_labels(fields: list[str]) -> list[str]:
    """Without the names or empty cells before the first number and after the last."""
    numeric = [k for k, field in enumerate(fields) if field and not field[0].isalpha()]
    return fields[numeric[0] : numeric[-1] + 1] if numeric else []


def _charge_seems_first(table: np.ndarray, *, is_counted: bool) -> bool:
    """ORCA and xtb put it first, under a count. A charge is small or an ion's whole one, and charges add up to one."""
    first, last = table[:, 0], table[:, 3]
    if not (first.all() and abs(first).max() <= 3):
        return False
    like_an_ion = (last == last.round()) & (abs(last) <= 4)
    first_is_whole, last_is_whole = (abs(column.sum() - column.sum().round()) < 1e-3 for column in (first, last))
    like_orcas = is_counted and len(table) > 2 and first_is_whole and not last_is_whole
    return bool((abs(last[~like_an_ion]) > 2).any() or not last.any() or like_orcas)


def _check_count(count: int, source: str) -> None:
    if count > MAX_CHARGES:
        raise InputError(f"{source} has more than the limit of {MAX_CHARGES} point charges. Leave out distant ones.")


def _check_ranges(table: np.ndarray, places: list[str]) -> None:
    within = (abs(table) <= [MAX_COORDINATE] * 3 + [MAX_CHARGE]).all(axis=1)  # which NaN is not
    if not within.all():
        raise InputError(
            f"{places[within.argmin()]}: a coordinate must be a number within {MAX_COORDINATE:g} of zero, "
            f"and a charge within {MAX_CHARGE}. {_ROW}"
        )

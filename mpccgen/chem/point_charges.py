"""Point charges around a molecule, from a file or an array with rows of x, y, z and charge."""

import os
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpccgen.chem.plaintext import angstroms_per, fields_of, is_filler, number, read_text, split_lines, to_ascii
from mpccgen.errors import InputError

MAX_BYTES = 20_000_000
MAX_CHARGES = 100_000
MAX_COORDINATE = 1e6
MAX_CHARGE = 120  # any nucleus

_ROW = "Write x, y, z and the charge, as in '0.0 0.0 3.0 -0.8'."
_HEADER = "Name the columns on a line above them, as in 'x y z q' or 'q x y z'."
_COUNT = re.compile(r"[\s\"']*(\d{1,12})(?:\.0*)?(?: +(?:point[ -])?charges?)?[\s\"',;|]*(?:[#!].*)?", re.ASCII | re.I)
_DECORATION = re.compile(r"\$\w+|[-=|: ]+")  # Q-Chem's $external_charges and $end, or a table's rule
_UNIT_IN_HEADER = re.compile(r"\([^)]*\)|\[[^\]]*\]|/\s*\w+")
_COLUMN_NAMES = {"x": "x", "y": "y", "z": "z", "q": "q", "charge": "q", "charges": "q", "chg": "q"}


class PointCharge(NamedTuple):
    """In Angstrom and elementary charges."""

    x: float
    y: float
    z: float
    charge: float


class _Columns(NamedTuple):
    """Where x, y, z and the charge are in a row of four numbers, and in a row as wide as the header."""

    among_four: list[int]
    among_all: list[int]
    width: int


_USUAL_COLUMNS = _Columns([0, 1, 2, 3], [0, 1, 2, 3], 4)


def read_point_charges(source: str | os.PathLike | ArrayLike, unit: str = "angstrom") -> tuple[PointCharge, ...]:
    """The charges in a file or an array whose coordinates are in `unit`."""
    scale = angstroms_per(unit)
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        table, lines = _parse(read_text(name, "a file of point charges", MAX_BYTES), name)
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


def _parse(text: str, source: str) -> tuple[np.ndarray, list[int]]:
    """Rows of x, y, z and charge, and the line number of each."""
    lines = dict(enumerate(map(to_ascii, split_lines(text, source, 2 * MAX_CHARGES)), 1))
    content = [n for n, line in lines.items() if not is_filler(line) and not _DECORATION.fullmatch(line.strip())]
    first = next((n for n in content if _is_meant_as_row(lines[n])), None)
    if first is None:
        raise InputError(f"{source} has no point charges. {_ROW}")
    body = [n for n in content if n >= first]
    _check_count(len(body), source)
    for n in content[: content.index(first)]:
        if (count := _COUNT.fullmatch(lines[n])) and int(count[1]) != len(body):
            raise InputError(f"{source}, line {n}: the count is {count[1]}, but {len(body)} rows follow. Correct it.")

    headers = (_named_columns(lines[n]) for n in reversed(range(1, first)))
    columns = next((named for named in headers if named), None)
    table = np.array([_row(lines[n], columns or _USUAL_COLUMNS, f"{source}, line {n}") for n in body])
    if columns is None and _charge_seems_first(table):
        raise InputError(f"{source}, line {first}: the charge seems to be the first column, not the last. {_HEADER}")
    return table, body


def _is_meant_as_row(line: str) -> bool:
    """Even a mistyped one, which must not pass for a title."""
    fields = [field for field in fields_of(line) if field]
    numbers = sum(number(field) is not None or field.lower().strip("+-") in ("nan", "inf") for field in fields)
    return numbers >= 2 and 2 * numbers >= len(fields)


def _named_columns(line: str) -> _Columns | None:
    """What a header says, which may be a comment."""
    fields = fields_of(_UNIT_IN_HEADER.sub("", line.lower()).lstrip("#! \t").rpartition(":")[2])
    names = [_COLUMN_NAMES.get(re.split("[_ ]", field)[0]) for field in fields]
    if not all(names.count(name) == 1 for name in "xyzq"):
        return None
    known = [name for name in names if name]
    return _Columns([known.index(name) for name in "xyzq"], [names.index(name) for name in "xyzq"], len(names))


def _row(line: str, columns: _Columns, place: str) -> list[float]:
    fields = fields_of(line)
    unlabelled = _without_labels(fields)
    if len(unlabelled) == 4:
        chosen = [unlabelled[column] for column in columns.among_four]
    elif len(fields) == columns.width:
        chosen = [fields[column] for column in columns.among_all]
    else:
        remedy = _HEADER if len(unlabelled) > 4 else _ROW
        raise InputError(f"{place}: cannot read one point charge from {line.strip()!r:.60}. {remedy}")
    values = []
    for field in chosen:
        if (value := number(field)) is None:
            raise InputError(f"{place}: {field!r:.40} is not a number. {_ROW}")
        values.append(value)
    return values


def _without_labels(fields: list[str]) -> list[str]:
    """Without the names or empty cells before the first number and after the last."""
    numeric = [k for k, field in enumerate(fields) if field and not field[0].isalpha()]
    return fields[numeric[0] : numeric[-1] + 1] if numeric else []


def _charge_seems_first(table: np.ndarray) -> bool:
    """ORCA and xtb put it first. A charge is small, unless it is an ion's whole one."""
    first, last = table[:, 0], table[:, 3]
    like_an_ion = (last == last.round()) & (abs(last) <= 4)
    return bool(first.all() and abs(first).max() <= 3 and (abs(last[~like_an_ion]) > 2).any())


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

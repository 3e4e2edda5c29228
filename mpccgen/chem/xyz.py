"""XYZ files, as people and programs save them. No text from a file is ever evaluated."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf.data import elements, nist

from mpccgen.chem.geometry import Geometry, bonded_groups, distances, geometry_warnings
from mpccgen.errors import InputError, unknown

__all__ = ["Geometry", "bonded_groups", "geometry_warnings", "parse_xyz", "read_xyz"]

MAX_BYTES = 10_000_000
MAX_LINES = 200_000
MAX_LINE_LENGTH = 10_000
MAX_ATOMS = 1000
MAX_FRAMES = 10_000
MAX_COORDINATE = 1e6  # Angstrom; further out, rounding spoils the integrals
MIN_DISTANCE = 0.05  # Angstrom

_UNITS = {"angstrom": 1.0, "bohr": nist.BOHR}
_UNIT_SPELLINGS = {"a": "angstrom", "ang": "angstrom", "\u00e5": "angstrom", "au": "bohr", "a.u.": "bohr", "b": "bohr"}
_ELEMENTS = {
    key: symbol for number, symbol in enumerate(elements.ELEMENTS) if number for key in (symbol.lower(), str(number))
} | {"d": "H", "t": "H"}
_MINUS_SIGNS = re.compile("[\u2010-\u2015\u2212\ufe63\uff0d]")
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\x1a]")
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+))?", re.ASCII | re.IGNORECASE)
_ATOM_LABEL = re.compile(r"([a-z]{1,2})(?:[_:-]?\d+[a-z']?|\(\d+\))?|0*(\d{1,3})(?:\.0*)?", re.ASCII)
_COUNT = re.compile(r"[\s\"']*(\d{1,18})(?:\.0*)?(?: +atoms?)?[\s\"',;|]*(?:[#!].*)?", re.ASCII | re.IGNORECASE)
_CHARGE = re.compile(r"(?<![\w-])charge\s*=\s*[\"']?([^\s\"';]*)", re.IGNORECASE)
_PROPERTIES = re.compile(r"(?<![\w-])properties\s*=\s*[\"']?(\w+:[^\s\"']*)", re.IGNORECASE)


class _Columns(NamedTuple):
    symbol: int = 0
    position: int = 1


@dataclass(frozen=True)
class _Frame:
    """The line numbers of a frame's title, if it has one, and of its atoms."""

    title: int | None
    atoms: list[int]


class _LineError(Exception):
    """A line's index, and what is wrong there."""


def read_xyz(path: str | Path, unit: str = "angstrom") -> list[Geometry]:
    """Every frame of an XYZ file whose coordinates are in `unit`: angstrom or bohr."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Give the path of an XYZ file.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Split it into smaller files.")
    return parse_xyz(_decode(data), unit, str(path))


def parse_xyz(text: str, unit: str = "angstrom", source: str = "the XYZ text") -> list[Geometry]:
    """Every frame of the text of an XYZ file."""
    scale = _angstroms_per(unit)
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Unpack it, or save the molecule as plain XYZ text.")
    # splitlines would also break a title at a form feed or a Unicode separator.
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n", MAX_LINES + 1)
    if len(lines) > MAX_LINES + 1:
        raise InputError(f"{source} has more than the limit of {MAX_LINES} lines. Split it into smaller files.")
    try:
        for index, line in enumerate(lines):
            if len(line) > MAX_LINE_LENGTH:
                raise _LineError(index, f"it is longer than the limit of {MAX_LINE_LENGTH} characters. Shorten it.")
        plain = [line if line.isascii() and "\x1a" not in line else _plain(line) for line in lines]
        frames = list(_frames(plain))
        if not frames:
            raise InputError(f"{source} has no atoms. Write one a line, as in 'O 0.0 0.0 0.0'.")
        return [_geometry(frame, lines, plain, scale, source) for frame in frames]
    except _LineError as error:
        index, message = error.args
        raise InputError(f"{source}, line {index + 1}: {message}") from None


def _angstroms_per(unit: str) -> float:
    name = str(unit).strip().lower()
    name = _UNIT_SPELLINGS.get(name, name.removesuffix("s"))
    if name not in _UNITS:
        raise unknown("unit", str(unit)[:40], _UNITS)
    return _UNITS[name]


def _decode(data: bytes) -> str:
    """UTF-8, 16 or 32, with or without a byte-order mark; else Windows-1252, which includes Latin-1's letters."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    zeros = tuple(byte == 0 for byte in data[:4])  # a file starts with ASCII, so its zero bytes show the encoding
    wide = {(0, 1, 1, 1): "utf-32-le", (1, 1, 1, 0): "utf-32-be", (0, 1, 0, 1): "utf-16-le", (1, 0, 1, 0): "utf-16-be"}
    try:
        return data.decode(wide.get(zeros, "utf-8-sig"))  # type: ignore[arg-type]
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _plain(line: str) -> str:
    """The line with ASCII for typographic minus signs, spaces and full-width characters."""
    line = _MINUS_SIGNS.sub("-", _INVISIBLE.sub("", line))
    # Normalising everything would turn a superscript into a digit, and so into another number.
    return re.sub(
        "[\uff01-\uff5e\u00a0\u2000-\u200a\u202f\u3000]+", lambda m: unicodedata.normalize("NFKC", m[0]), line
    )


def _is_filler(line: str) -> bool:
    """Whether a line is blank, a spreadsheet's empty row, or a comment."""
    return line.lstrip(" \t\f\v,;|\"'")[:1] in ("", "#", "!")


def _frames(lines: list[str]) -> Iterator[_Frame]:
    """Split the file by its atom counts, reading as few lines as possible, so that the limits are checked quickly."""
    content = [index for index, line in enumerate(lines) if not _is_filler(line)]
    counts = [k for k, index in enumerate(content) if _COUNT.fullmatch(lines[index])]
    if not counts or counts[0] > 0:
        if len(content) > MAX_ATOMS:
            raise _LineError(content[0], f"no atom count, and more than the limit of {MAX_ATOMS} atoms follow.")
        if content:
            yield _Frame(None, content)
        return
    # A number right below a count is that frame's title, such as a step of a scan.
    starts: list[int] = []
    for k in counts:
        if not starts or content[k] != content[starts[-1]] + 1:
            starts.append(k)
    if len(starts) > MAX_FRAMES:
        raise _LineError(content[starts[MAX_FRAMES]], f"more than the limit of {MAX_FRAMES} frames. Split the file.")
    for start, end in zip(starts, [*starts[1:], len(content)]):
        yield _frame(lines, content[start], content[start + 1 : end])


def _frame(lines: list[str], header: int, body: list[int]) -> _Frame:
    count = int(_COUNT.findall(lines[header])[0])
    if not 0 < count <= MAX_ATOMS:
        raise _LineError(header, f"the atom count is {count}. It must be from 1 to the limit of {MAX_ATOMS}.")
    atoms = [index for index in body if index != header + 1]
    if len(atoms) == count:
        return _Frame(header + 1, atoms)
    if len(body) == count and _is_atom(lines[body[0]]):  # the title line was left out
        return _Frame(None, body)
    raise _LineError(
        header,
        f"the atom count is {count}, but {len(atoms)} lines follow the title. "
        "Correct the count, or remove the lines that are not atoms.",
    )


def _is_atom(line: str) -> bool:
    try:
        _atom(0, line, _Columns())
    except _LineError:
        return False
    return True


def _geometry(frame: _Frame, lines: list[str], plain: list[str], scale: float, source: str) -> Geometry:
    title, columns, charge = "", _Columns(), None
    if frame.title is not None:
        title = lines[frame.title].strip()
        columns, charge = _columns(frame.title, plain[frame.title]), _charge(frame.title, plain[frame.title])
    symbols, positions = zip(*(_atom(index, plain[index], columns) for index in frame.atoms))
    coordinates = np.array(positions) * scale
    table = distances(coordinates)
    if table.min() < MIN_DISTANCE:
        first, second = (frame.atoms[atom] for atom in divmod(int(table.argmin()), len(table)))
        raise _LineError(second, f"this atom is on the same spot as that on line {first + 1}. Remove or move one.")
    return Geometry(symbols, coordinates, title, charge, source)


def _charge(index: int, title: str) -> int | None:
    match = _CHARGE.search(title)
    if not match:
        return None
    value = re.fullmatch(r"([+-]?\d{1,4})(?:\.0*)?[,.)\]]*(?:,\D.*)?", match[1], re.ASCII)
    if not value:
        raise _LineError(index, f"the charge {match[1]!r:.40} is not a whole number. Write it as in charge=-1.")
    return int(value[1])


def _columns(index: int, title: str) -> _Columns:
    """Where extended XYZ's `Properties=name:type:width:...` puts the element and the position."""
    match = _PROPERTIES.search(title)
    if not match:
        return _Columns()
    fields, starts, column = match[1].lower().rstrip(",;").split(":"), {}, 0
    for name, width in zip(fields[::3], fields[2::3]):
        if not re.fullmatch("[0-9]{1,4}", width):
            break
        starts[name, int(width)] = column
        column += int(width)
    symbol = starts.get(("species", 1), starts.get(("z", 1)))
    position = starts.get(("pos", 3), starts.get(("positions", 3)))
    if symbol is None or position is None:
        raise _LineError(index, "Properties= must list species:S:1 (or Z:I:1) and pos:R:3. Add them, or remove it.")
    return _Columns(symbol, position)


def _fields(line: str) -> list[str]:
    """The columns of a line. A comma separates them, unless something else does: then it is a decimal comma."""
    line = re.split("[#!]", line, maxsplit=1)[0].strip()
    if line.count(",") >= 3 and re.match(r"[^\s,;|]*\s*,(?!\d*\s)|[^\s,;|]+,", line):
        cells = [
            cell.replace(",", ".") if '"' in cell else cell for cell in re.findall(r'(?:"[^"]*"|[^,"])*,', line + ",")
        ]
        return [cell[:-1].strip(" \t\"'") for cell in cells]
    separator = ";" if ";" in line else "|" if "|" in line else None
    cells = line.strip("|").split(separator)
    return [cell.strip(" \t\"',").replace(",", ".") for cell in cells]


def _atom(index: int, line: str, columns: _Columns) -> tuple[str, list[float]]:
    fields = _fields(line)
    if len(fields) <= max(columns.symbol, columns.position + 2):
        raise _LineError(index, f"cannot read an atom from {line.strip()!r:.60}. Write it as in 'O 0.0 0.0 0.0'.")
    label = _ATOM_LABEL.fullmatch(fields[columns.symbol].lower())
    symbol = label and _ELEMENTS.get(label[1] or label[2])
    if not symbol:
        raise _LineError(index, f"{fields[columns.symbol]!r:.40} is not an element. Give its symbol or atomic number.")
    return symbol, [_coordinate(index, field) for field in fields[columns.position : columns.position + 3]]


def _coordinate(index: int, field: str) -> float:
    match = _NUMBER.fullmatch(field)
    if not match:
        raise _LineError(index, f"the coordinate {field!r:.40} is not a number. Write it as in -0.757 or 7.57e-1.")
    value = float(f"{match[1]}e{match[2] or 0}")
    if abs(value) > MAX_COORDINATE:
        raise _LineError(
            index, f"the coordinate {field:.40} is past the limit of {MAX_COORDINATE:g}. Move the atom in."
        )
    return value

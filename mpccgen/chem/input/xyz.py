"""XYZ files, as people and programs save them. No text from a file is ever evaluated."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf.data import elements

from mpccgen.chem.input.beside import Beside, state_beside
from mpccgen.chem.input.geometry import MIN_DISTANCE, Geometry, bonds, distances
from mpccgen.chem.input.plaintext import (
    angstroms_per,
    fields_of,
    is_filler,
    number,
    separator_of,
    split_lines,
    to_ascii,
)
from mpccgen.chem.input.title import CHARGE_COLUMNS, MOMENT_COLUMNS, NOTHING, PERIODIC, TitleError, as_titled
from mpccgen.errors import InputError
from mpccgen.files import read_text

MAX_BYTES = 5_000_000
MAX_LINES = 100_000
MAX_ATOMS = 1000
MAX_FRAMES = 10_000
MAX_COORDINATE = 1e6  # Angstrom; further out, rounding spoils the integrals

_ISOTOPES = {"d": 2.014102, "t": 3.016049}  # hydrogen's, in Dalton
_ELEMENTS = {
    key: symbol for number, symbol in enumerate(elements.ELEMENTS) if number for key in (symbol.lower(), str(number))
} | dict.fromkeys(_ISOTOPES, "H")
_ATOM_LABEL = re.compile(r"([a-z]{1,2})(?:[_:-]?\d+[a-z']?|\(\d+\))?|0*(\d{1,3})(?:\.0*)?", re.ASCII)
_COUNT = re.compile(r"[\s\"']*(\d+)(?:\.0*)?(?: +atoms?)?[\s\"',;|]*(?:[#!].*)?", re.ASCII | re.IGNORECASE)
_TINKER_HEADER = re.compile(r"\s*(\d{1,9})(?:\s+|$)", re.ASCII)
_TINKER_ATOM = re.compile(r"\s*\d+\s+[a-z]\S*(?:\s+\S+){3}(?:\s+\d+)+\s*", re.ASCII | re.IGNORECASE)
_ORCA_SEPARATOR = ">"  # between frames
_QM9_TRAILER = 3  # lines after the atoms: frequencies, SMILES and InChI
_IN_BOHR = re.compile(r"\b(?:units?\W+|(?:coordinates|geometry|positions)\W+(?:in )?)(?:bohr|atomic units)", re.I)
_PROPERTIES = re.compile(r"(?<![\w-])properties\s*=\s*[\"']?(\w+:[^\s\"']*)", re.IGNORECASE)
# A line that gives another format away, and that format's name in ASE. They are sought only in a file that is refused.
_OTHER_FORMATS = (
    (r"\s*\$coord\b", "a Turbomole coord file", "turbomole"),
    (r"\s*@<TRIPOS>", "a mol2 file", None),
    (r".*\bV[23]000\s*$|M  END", "an SDF or MOL file", "sdf"),
    (r"\s*(?:_atom_site[_.]|_cell_length_a)", "a CIF file", "cif"),
    (r"(?:ATOM|HETATM) *\d+ ", "a PDB file", "proteindatabank"),
    (r"\s*\[Molden Format\]", "a Molden file", None),
    (r"\s*\* O   R   C   A \*", "ORCA's output", "orca-output"),
    (r"\s*\*\s*(?:xyz|int|gzmt)(?:file)?\s+-?\d", "an ORCA input file", None),
    (r"\s*Entering Gaussian System", "Gaussian's output", "gaussian-out"),
    (r"\s*%(?:chk|mem|nproc\w*)\s*=", "a Gaussian input file", "gaussian-in"),
    (r"\s*#.*\w/(?:[36]-|sto-|cc-|aug-|def2|gen)", "a Gaussian input file", "gaussian-in"),
    (r"\s*\$molecule\b", "a Q-Chem input file", None),
    (r"\s*(?:direct|cartesian|selective dynamics)\s*$", "a VASP POSCAR file", "vasp"),
    (r"\s*<(?:\?xml|cml|molecule)\b", "an XML file, such as CML", None),
    (r"\s*[a-z]{1,2}\d*\s+2\s+\S+\s+1\s+\S+\s*$|\s*[a-z]{1,2}\d*\s+1\s+\S+\s+2\s+\S+\s*$", "a Z-matrix", None),
)


class _Columns(NamedTuple):
    symbol: int = 0
    position: int = 1
    state: tuple[tuple[str, slice], ...] = ()  # the atoms' charges and magnetic moments, by name


@dataclass(frozen=True)
class _Frame:
    """The line numbers of a frame's title, if it has one, and of its atoms."""

    title: int | None
    atoms: list[int]
    is_tinker: bool = False  # whose title follows the count, and whose atoms start with a serial number
    has_cell: bool = False


class _LineError(Exception):
    """A line's index, and what is wrong there."""


def xyz_text(geometry: Geometry, title: str) -> str:
    rows = (
        f"{name:2} {x:16.10f} {y:16.10f} {z:16.10f}\n"
        for name, (x, y, z) in zip(geometry.symbols, geometry.coordinates)
    )
    return f"{len(geometry.symbols)}\n{title}\n{''.join(rows)}"


def read_xyz(path: str | Path, unit: str = "angstrom") -> list[Geometry]:
    """Every frame of an XYZ file whose coordinates are in `unit`: angstrom or bohr. Its folder may state a charge."""
    return parse_xyz(read_text(path, "an XYZ file", MAX_BYTES), unit, str(path), state_beside(path))


def parse_xyz(
    text: str, unit: str = "angstrom", source: str = "the XYZ text", beside: Beside = NOTHING
) -> list[Geometry]:
    """Every frame of the text of an XYZ file."""
    scale, lines = angstroms_per(unit), split_lines(text, source, MAX_LINES)
    plain = [to_ascii(line) for line in lines]
    try:
        frames = list(_frames(plain))
        if not frames:
            raise InputError(f"{source} has no atoms. Write one a line, as in 'O 0.0 0.0 0.0'.")
        return [_geometry(frame, lines, plain, scale, source, beside) for frame in frames]
    except _LineError as error:
        _refuse_other_formats(plain, source)
        index, message = error.args
        raise InputError(f"{source}, line {index + 1}: {message}") from None


def _refuse_other_formats(lines: list[str], source: str) -> None:
    if len(lines) > 2 and _COUNT.fullmatch(lines[0]) and _is_atom(lines[2]):  # an XYZ file, whatever its title says
        return
    for sign, name, in_ase in _OTHER_FORMATS:
        if any(map(re.compile(sign, re.IGNORECASE).match, (line[:200] for line in lines))):
            tool = f"`ase convert -i {in_ase} FILE molecule.xyz` or Open Babel" if in_ase else "Open Babel"
            raise InputError(f"{source} seems to be {name}, but only XYZ files are read. Convert it, as with {tool}.")


def _frames(lines: list[str]) -> Iterator[_Frame]:
    """Split the file by its atom counts, reading as few lines as possible, so that the limits are checked quickly."""
    content = [index for index, line in enumerate(lines) if not (is_filler(line) or line.strip() == _ORCA_SEPARATOR)]
    if _is_tinker([lines[index] for index in content[:3]]):
        yield from _tinker_frames(lines, content)
        return
    counts = [k for k, index in enumerate(content) if _COUNT.fullmatch(lines[index])]
    if counts and not all(_is_prose(lines[index]) for index in content[: min(counts[0], MAX_ATOMS)]):
        raise _LineError(content[counts[0]], "an atom count follows atoms that have none. Give every frame its count.")
    if not counts:
        if len(content) > MAX_ATOMS:
            raise _LineError(content[0], f"no atom count, and more than the limit of {MAX_ATOMS} atoms follow.")
        if len(content) > 1 and _is_prose(lines[content[0]]):
            yield _Frame(content[0], content[1:])
        elif content:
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
    count = _count(header, _COUNT.findall(lines[header])[0])
    if len(body) > _QM9_TRAILER and lines[body[-1]].lstrip('" ').startswith("InChI="):
        body = body[:-_QM9_TRAILER]
    atoms = [index for index in body if index != header + 1]
    if len(atoms) == count:
        return _Frame(header + 1, atoms)
    if len(body) == count and _is_atom(lines[body[0]]):  # the title line was left out
        return _Frame(None, body)
    if len(body) == count + 1 and _is_prose(lines[body[0]]):  # blank lines came before the title
        return _Frame(body[0], body[1:])
    raise _LineError(
        header,
        f"the atom count is {count}, but {len(atoms)} lines follow the title. "
        "Correct the count, or remove the lines that are not atoms.",
    )


def _count(index: int, digits: str) -> int:
    count = int(digits.lstrip("0")[:18] or 0)
    if not 0 < count <= MAX_ATOMS:
        raise _LineError(index, f"the atom count is {count}. It must be from 1 to the limit of {MAX_ATOMS}.")
    return count


def _is_tinker(first_lines: list[str]) -> bool:
    """A count with its title, perhaps a cell, and an atom with its serial number, name, position and type."""
    if len(first_lines) < 2 or not _TINKER_HEADER.match(first_lines[0]):
        return False
    atom = first_lines[-1] if _is_cell(first_lines[1]) else first_lines[1]
    return bool(_TINKER_ATOM.fullmatch(atom)) and all(map(_is_number, fields_of(atom)[2:5]))


def _is_cell(line: str) -> bool:
    fields = fields_of(line)
    return len(fields) == 6 and all(map(_is_number, fields))


def _tinker_frames(lines: list[str], content: list[int]) -> Iterator[_Frame]:
    start = 0
    for _ in range(MAX_FRAMES):
        header = content[start]
        match = _TINKER_HEADER.match(lines[header])
        if not match or _TINKER_ATOM.fullmatch(lines[header]):
            raise _LineError(header, "an atom count should come here. Correct the count before, or remove the line.")
        count = _count(header, match[1])
        has_cell = any(_is_cell(lines[index]) for index in content[start + 1 : start + 2])
        first = start + (2 if has_cell else 1)
        atoms, start = content[first : first + count], first + count
        if len(atoms) < count:
            raise _LineError(header, f"the atom count is {count}, but {len(atoms)} lines follow. Correct the count.")
        yield _Frame(header, atoms, is_tinker=True, has_cell=has_cell)
        if start == len(content):
            return
    raise _LineError(content[start], f"more than the limit of {MAX_FRAMES} frames. Split the file.")


def _tinker_element(index: int, name: str) -> str:
    """Force fields name a carbon CA and a hydrogen HO, so capitals that also spell an element are refused."""
    letters = name.rstrip("+-*'0123456789")
    if len(letters) == 1 or not letters.isupper() or letters[0] not in "HCNOPS" or letters == "CL":
        return letters
    if symbol := _element(letters):
        raise _LineError(index, f"the name {name!r:.40} may be {letters[0]} or {symbol}. Write one of those.")
    return letters[0]


def _is_number(field: str) -> bool:
    return number(field) is not None


def _is_atom(line: str) -> bool:
    try:
        _atom(0, fields_of(line), _Columns())
    except _LineError:
        return False
    return True


def _is_prose(line: str) -> bool:
    """Whether a line cannot have been meant as an atom, even a mistyped one."""
    fields = fields_of(line)
    numbers = sum(map(_is_number, fields[1:4]))
    return any(map(str.isalpha, line)) and numbers < 2 and not (len(fields) > 2 and _element(fields[0]))


def _geometry(frame: _Frame, lines: list[str], plain: list[str], scale: float, source: str, beside: Beside) -> Geometry:
    title, plain_title = ("" if frame.title is None else text[frame.title] for text in (lines, plain))
    columns = _columns(frame.title or 0, plain_title)
    rows = {index: fields_of(plain[index]) for index in frame.atoms}
    if frame.is_tinker:
        title, plain_title = (text.strip().lstrip("0123456789") for text in (title, plain_title))
        columns = _Columns()
        rows = {index: [_tinker_element(index, "".join(row[1:2])), *row[2:5]] for index, row in rows.items()}
    symbols, positions = zip(*(_atom(index, fields, columns or _Columns()) for index, fields in rows.items()))
    if columns is None:
        _check_extra_columns(rows, plain, symbols)
    coordinates = np.array(positions) * scale
    table = distances(coordinates)
    if table.min() < MIN_DISTANCE:
        first, second = (frame.atoms[atom] for atom in divmod(int(table.argmin()), len(table)))
        raise _LineError(second, f"this atom is on the same spot as that on line {first + 1}. Remove or move one.")
    if scale == 1 and len(symbols) > 1 and _IN_BOHR.search(title) and not bonds(Geometry(symbols, coordinates)).any():
        raise _LineError(frame.title, "the title says Bohr, and in Angstrom no atoms are bonded. Give --unit bohr.")
    state = {name: _column(rows, name, span) for name, span in (columns or _Columns()).state}
    letters = (re.sub("[^a-z].*", "", fields[(columns or _Columns()).symbol].lower()) for fields in rows.values())
    isotopes = tuple((atom, _ISOTOPES[letter]) for atom, letter in enumerate(letters) if letter in _ISOTOPES)
    geometry = Geometry(symbols, coordinates, title.strip(), source=source, isotopes=isotopes)
    try:
        geometry = as_titled(geometry, plain_title, state, beside)
    except TitleError as error:
        raise _LineError(frame.title, str(error)) from None
    return replace(geometry, remarks=(*geometry.remarks, PERIODIC)) if frame.has_cell else geometry


def _columns(index: int, title: str) -> _Columns | None:
    """Where extended XYZ's `Properties=name:type:width:...` puts the element, the position and the state."""
    match = _PROPERTIES.search(title)
    if not match:
        return None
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
    spans = ((name, slice(start, start + width)) for (name, width), start in starts.items())
    return _Columns(symbol, position, tuple(span for span in spans if span[0] in CHARGE_COLUMNS + MOMENT_COLUMNS))


def _column(rows: dict[int, list[str]], name: str, span: slice) -> np.ndarray:
    """Empty if no atom has it."""
    if not any(fields[span] for fields in rows.values()):
        return np.empty(0)
    for index, fields in rows.items():
        if sum(map(_is_number, fields[span])) < span.stop - span.start:
            raise _LineError(index, f"Properties= lists {name}, but this atom has no number for it. Give it one.")
    return np.array([[number(field) for field in fields[span]] for fields in rows.values()])


def _check_extra_columns(rows: dict[int, list[str]], lines: list[str], symbols: tuple[str, ...]) -> None:
    """Extra columns are passed over, unless the first three numbers may well not be the position."""
    numbers = [[field for field in fields[1:] if _is_number(field)] for fields in rows.values()]
    if min(map(len, numbers)) < 4:
        return
    remedy = "Keep only the element, x, y and z, or name the columns with Properties= on the title line."
    if all(separator_of(lines[index]) == "," and "." not in "".join(fields) for index, fields in rows.items()):
        raise _LineError(min(rows), "commas seem to be both separators and decimal points. Write decimal points.")
    if all(re.fullmatch(rf"{elements.charge(symbol)}(\.0*)?", row[0]) for symbol, row in zip(symbols, numbers)):
        raise _LineError(min(rows), f"the second column seems to be the nuclear charge. {remedy}")
    if len(rows) > 1 and all(fields[0] == str(serial) for serial, fields in enumerate(rows.values(), 1)):
        raise _LineError(min(rows), f"the first column seems to number the atoms. {remedy}")


def _atom(index: int, fields: list[str], columns: _Columns) -> tuple[str, list[float]]:
    if len(fields) <= max(columns.symbol, columns.position + 2):
        raise _LineError(index, f"cannot read an atom from {' '.join(fields)!r:.60}. Write it as in 'O 0.0 0.0 0.0'.")
    symbol = _element(fields[columns.symbol])
    if not symbol:
        raise _LineError(index, f"{fields[columns.symbol]!r:.40} is not an element. Give its symbol or atomic number.")
    return symbol, [_coordinate(index, field) for field in fields[columns.position : columns.position + 3]]


def _element(field: str) -> str | None:
    label = _ATOM_LABEL.fullmatch(field.lower())
    return _ELEMENTS.get(label[1] or label[2]) if label else None


def _coordinate(index: int, field: str) -> float:
    value = number(field)
    if value is None:
        raise _LineError(index, f"the coordinate {field!r:.40} is not a number. Write it as in -0.757 or 7.57e-1.")
    if abs(value) > MAX_COORDINATE:
        raise _LineError(
            index, f"the coordinate {field:.40} is past the limit of {MAX_COORDINATE:g}. Move the atom in."
        )
    return value

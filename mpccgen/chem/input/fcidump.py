"""FCIDUMP files: a Hamiltonian over orthonormal orbitals (Knowles and Handy, Comput. Phys. Commun. 54, 75, 1989)."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpccgen.chem.input.plaintext import fields_of, is_filler, number, split_lines, to_ascii
from mpccgen.chem.integrals.cholesky import factors_of
from mpccgen.errors import InputError
from mpccgen.files import read_text
from mpccgen.storage.packed import triangle

MAX_BYTES, MAX_LINES = 1_000_000_000, 50_000_000
MAX_ORBITALS, MAX_PAIRS = 400, 12_000  # the second counts the pairs of orbitals that have any integral
HEADER_LINES = 500
SAME = 1e-6  # Eh, between two entries for one integral

_HEADER = re.compile(
    r"^[^\w#!\n]*[&$]\s*FCI\b(.*?)(?:[&$]\s*END\b|/|\$)[^\n]*", re.IGNORECASE | re.DOTALL | re.MULTILINE
)
_ENTRY = re.compile(r"(\w+)\s*=\s*([^\s,;]*)")


class Dump(NamedTuple):
    electrons: int
    unpaired: int
    constant: float | None  # None if the file has no such line
    core: np.ndarray
    factors: np.ndarray  # J[Q,pq] for p >= q


def is_fcidump(path: object) -> bool:
    """By its name, or else by its first bytes."""
    if not isinstance(path, str | os.PathLike):
        return False
    if "fcidump" in (Path(path).suffix[1:].lower(), Path(path).name.lower()):
        return True
    with suppress(OSError, ValueError):
        if Path(path).is_file():  # a pipe can be read only once
            with Path(path).open("rb") as file:
                return bool(re.search(rb"(?im)^\W*[&$]\s*FCI\b", file.read(2000).replace(b"\0", b"")))
    return False


def read_fcidump(path: str | os.PathLike) -> Dump:
    source = os.fspath(path)
    lines = split_lines(read_text(source, "an FCIDUMP file", MAX_BYTES), source, MAX_LINES)
    if not (header := _HEADER.search(top := "\n".join(map(to_ascii, lines[:HEADER_LINES])))):
        raise InputError(f"{source} has no FCIDUMP header. Begin it as in: &FCI NORB=4, NELEC=4, MS2=0 &END")
    n, electrons, unpaired = _counts(header[1], source)
    values, indices = _rows(lines, top.count("\n", 0, header.end()) + 1, n, source)
    del lines
    given = (indices > 0).sum(axis=1)
    if not np.isin(given, (0, 2)).any():
        raise InputError(f"{source} has no one-electron integrals, so it may have been cut short. Write it again.")
    constant, core, repulsion = given == 0, given == 2, given == 4
    zeros = np.zeros((constant.sum(), 2), int)
    energy = _symmetric(1, zeros, values[constant], indices[constant], source).item() if constant.any() else None
    h = _symmetric(n, indices[core, :2] - 1, values[core], indices[core], source)
    return Dump(electrons, unpaired, energy, h, _factors(n, values[repulsion], indices[repulsion], source))


def _counts(header: str, source: str) -> tuple[int, int, int]:
    entries = {key.upper(): value.strip("\"'") for key, value in _ENTRY.findall(re.sub("[!#].*", "", header))}
    for key, kind in {
        "UHF": "each spin",
        "IUHF": "each spin",
        "TREL": "spinors",
        "COMPLEX": "complex orbitals",
    }.items():
        if entries.get(key, "0").upper().strip(".") not in ("0", "F", "FALSE"):
            raise InputError(
                f"{source} has {key}, so its integrals are for {kind}. Write it in one real set of orbitals."
            )

    def count(key: str, least: int, most: int, default: int | None = None) -> int:
        text = entries.get(key, str(default))
        if not (re.fullmatch("[+-]?[0-9]{1,9}", text) and least <= int(text) <= most):
            found = f"{key}={text:.20}" if key in entries else f"no {key}"
            raise InputError(f"The header of {source} has {found}. It must be a whole number from {least} to {most}.")
        return int(text)

    n = count("NORB", 1, MAX_ORBITALS)
    electrons = count("NELEC", 1, 2 * n)
    most = min(electrons, 2 * n - electrons)
    if (electrons + (unpaired := abs(count("MS2", -most, most, electrons % 2)))) % 2:
        raise InputError(f"{source} has NELEC={electrons} and MS2={unpaired}, which must be both even or both odd.")
    return n, electrons, unpaired


def _rows(lines: list[str], start: int, n: int, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their four indices. NumPy reads an ordinary file; any other is read line by line."""
    with suppress(ValueError):
        plain = (line.replace("D", "E") for line in ["0 1 0 0 0", *lines[start:]])  # that row is an orbital energy
        table = np.loadtxt(plain, comments=None, ndmin=2)
        if _are_valid(table, n):
            return table[:, 0], table[:, 1:].astype(np.int32)
    rows = []
    for place, line in enumerate(map(to_ascii, lines[start:]), start + 1):
        if is_filler(line):
            continue
        row = [number(word) for field in fields_of(line) for word in field.split()]
        if len(row) != 5 or None in row or not _are_valid(np.array([row]), n):
            raise InputError(
                f"{source}, line {place}: cannot read {line.strip()!r:.70}. Give a real number and then i j k l, "
                f"each from 1 to NORB={n}; or i j 0 0 for a one-electron integral; or 0 0 0 0 for the constant."
            )
        rows.append(row)
    table = np.array(rows).reshape(-1, 5)
    return table[:, 0], table[:, 1:].astype(np.int32)


def _are_valid(table: np.ndarray, n: int) -> bool:
    values, indices = table[:, 0], table[:, 1:]
    patterns = (indices > 0) @ np.array([8, 4, 2, 1])
    is_index = (indices == indices.round()) & (indices >= 0) & (indices <= n)
    return bool((abs(values) < 1e12).all() and is_index.all() and np.isin(patterns, (15, 12, 8, 0)).all())


def _symmetric(n: int, places: np.ndarray, values: np.ndarray, indices: np.ndarray, source: str) -> np.ndarray:
    """A file may list an integral in several of its orders, but then with one value."""
    matrix, (columns, rows) = np.zeros((n, n)), np.sort(places, axis=1).T
    matrix[rows, columns] = values
    if (differs := abs(matrix[rows, columns] - values) > SAME).any():
        row = differs.argmax()
        raise InputError(
            f"{source} gives the integral {' '.join(map(str, indices[row]))} as both {values[row]:g} and "
            f"{matrix[rows[row], columns[row]]:g}. It must be real and symmetric, the same for both spins, "
            "and in chemists' order (ij|kl)."
        )
    matrix[columns, rows] = matrix[rows, columns]
    return matrix


def _factors(n: int, values: np.ndarray, indices: np.ndarray, source: str) -> np.ndarray:
    """From the pairs of orbitals that have any integral, which in a lattice model are few."""
    ordered = np.sort(indices.reshape(-1, 2, 2) - 1, axis=2)
    pairs, places = np.unique(ordered[..., 1] * (ordered[..., 1] + 1) // 2 + ordered[..., 0], return_inverse=True)
    if len(pairs) > MAX_PAIRS:
        raise InputError(f"{source} has integrals of over {MAX_PAIRS} pairs of orbitals. Give fewer orbitals.")
    J = factors_of(_symmetric(len(pairs), places.reshape(-1, 2), values, indices, source), source)
    factors = np.zeros((len(J), triangle(n)))
    factors[:, pairs] = J
    return factors

"""The one reader of charge and spin, for a title line with its columns and for ASE's Atoms.

Keys count first, then two leading numbers, .CHRG and .UHF, the atoms' charges and magnetic moments, and last words.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mpccgen.chem.input.beside import Beside
from mpccgen.chem.input.geometry import Geometry, Unclear, electrons
from mpccgen.chem.input.plaintext import number
from mpccgen.chem.input.words import STATES, Reading, charge_in, multiplicity_in
from mpccgen.remarks import Notice

# Columns of extended XYZ, and arrays of ASE's Atoms. What a user has set comes before a calculation's results.
CHARGE_COLUMNS = ("initial_charges", "formal_charges", "charges", "charge")
MOMENT_COLUMNS = ("initial_magmoms", "magmoms", "magmom")
NEARLY_WHOLE = 0.1  # the most by which a column's sum may miss a whole number; a guess at rounded partial charges

# Keys are compared in lower case, without their underscores and hyphens.
_CHARGE = {"charge", "chrg", "chg", *(f"{kind}charge" for kind in ("total", "tot", "net", "mol", "molecular"))}
_MULTIPLICITY = {"mult", "multi", "multip", "multiplicity", "spinmult", "spinmultiplicity", "molecularmultiplicity"}
_UNPAIRED = {"uhf", "unpaired", "nunpaired", "unpairedelectrons", "2s", "nopen"}
_SPIN = {"spin", "totalspin"}  # 2S in PySCF and xtb, and 2S+1 in OMol25
_MOMENT = {"magmom", "totalmagmom"}
_RESULTS = {"energy", "energyhartree", "freeenergy", "dipole", "stress", "properties", "pbc", "lattice"}
_NO_LABEL = _CHARGE | _MULTIPLICITY | _UNPAIRED | _SPIN | _MOMENT | _RESULTS

_QUOTED = r"""\\?"(?:\\.|[^"\\])*\\?"|'[^']*'"""
_ENTRY = re.compile(
    r"(?<![\w+])(?P<key>2s\+1|\w[\w-]{0,40})[\"']?\s*(?P<sign>[=:])\s*"
    rf"(?:(?P<quoted>{_QUOTED})|(?=(?P<bare>[^\s;|]*)))",  # a bare value is not consumed: it may hold the next key
    re.ASCII,
)
_ASSIGNMENT = re.compile(rf"(?<![\w-])(\w[\w-]{{0,40}})\s*=\s*(?:{_QUOTED}|[^\s,;|]*)[,;|]?")
_SPACED = re.compile(
    r"(?<!\w)(charge|chrg|mult|multiplicity|(?<=\$)spin|(?<=--)uhf)\s+(?=([+-]?\d[+-]?)(?:[\s,;)]|\.?$))"
)
_OF_A_PART = re.compile(r"\b(?:mulliken|partial|point|nuclear|atomic|effective)[ _-]charge(?!\s*=)")
_WHOLE = re.compile(r"([+-]?\d{1,4})(?:\.0*)?([+-]?)[\"',.)\]}]*(?:,\D.*)?", re.ASCII)
_PAIR = re.compile(r"(?P<charge>[+-]?\d)(?P<between>\s*,\s*|\s+)(?P<multiplicity>[1-9])(?P<rest>\s.*)?", re.ASCII)
# What makes a name need two locants. "1,2 acetone" has none of these, and may be of a cation.
_NAME_AFTER_LOCANTS = re.compile(
    r"\s+(?:(?:[\w-]*(?:[aey]ne?|a)-?)?di(?!cation|anion|cal)|bis|[\w -]*?(?:benzyne|cresol|epoxy|xylene|phenylene"
    r"|(?:ox|thi)a(?:z|thi)|quinone|shift|migration|transfer|addition|adduct|elimination|insertion|isomer))"
)
NOTHING = Beside()
PERIODIC = Notice("The file has a periodic cell, which is left out: its atoms are run as one isolated molecule.")


class TitleError(Exception):
    """What is wrong with a title."""


def as_titled(geometry: Geometry, title: str, columns: Mapping[str, np.ndarray], beside: Beside = NOTHING) -> Geometry:
    """The geometry with what its title and its atoms' columns state. `title` has ASCII for typographic signs."""
    title = title.strip(" \t#!,;|")
    if len(title) > 1 and title[0] == title[-1] == '"':  # a spreadsheet's cell
        title = title[1:-1].replace('""', '"').strip()
    entries = list(_entries(title.lower()))
    values = {key: value for key, value, _ in entries}
    if {"q", "s"} <= values.keys() and values["q"].lstrip("+-").isdecimal():  # tmQM's spelling
        entries += [("charge", values["q"], False), ("2s", _twice(values["s"]), False)]
    keyed_charge, keyed_multiplicity, spin = _keyed(entries)
    paired_charge, paired_multiplicity = _pair(title, geometry.symbols, keyed_charge, keyed_multiplicity)
    prose, remarks = _ASSIGNMENT.sub(_unless_known, title), list(geometry.remarks)

    stated, summed = _first(keyed_charge, paired_charge, beside.charge), _summed_charge(columns)
    remarks += _beside_notices(".CHRG", "charge", beside.charge, stated)
    charge = _first(stated, summed, charge_in(prose, geometry.symbols))
    if isinstance(stated, int) and isinstance(summed, int) and stated != summed:
        remarks.append(Notice(f"The atoms' charges add up to {summed}, but the stated charge {stated} counts."))

    of_this_ion = beside.multiplicity if beside.charge in (None, stated) and spin is None else None
    stated, summed = _first(keyed_multiplicity, paired_multiplicity, of_this_ion), _summed_multiplicity(columns, values)
    remarks += _beside_notices(".UHF", "multiplicity", of_this_ion, stated)
    count = electrons(geometry.symbols, charge if isinstance(charge, int) else 0)
    multiplicity = _first(stated, summed, multiplicity_in(prose, count)) if spin is None else keyed_multiplicity

    geometry = replace(
        geometry,
        charge=charge if isinstance(charge, int) else None,
        multiplicity=multiplicity if isinstance(multiplicity, int) else None,
        spin=spin,
        unclear=Unclear(*(reading if isinstance(reading, str) else "" for reading in (charge, multiplicity))),
        label=" ".join(_ASSIGNMENT.sub(_unless_known, geometry.title).split()).strip(" ,;|"),
    )
    if isinstance(summed, int) and (own := geometry.multiplicity_at(geometry.charge or 0)) not in (None, summed):
        remarks.append(Notice(f"The magnetic moments give the multiplicity {summed}, but the stated {own} counts."))
    if "lattice" in values and not re.fullmatch(r"(?:(?:f|false|0)[\s,]*)+", values.get("pbc", "t")):
        remarks.append(PERIODIC)
    return replace(geometry, remarks=tuple(remarks))


def _first(*readings: Reading) -> Reading:
    """The first that is clear, else the first that is unclear."""
    return next((reading for kind in (int, str) for reading in readings if isinstance(reading, kind)), None)


def _beside_notices(file: str, what: str, value: int | None, stated: Reading) -> list[Notice]:
    but = "" if value == stated else f", but the title's {stated} counts"
    return [] if value is None else [Notice(f"The folder's {file} gives the {what} {value}{but}.")]


def _plain(key: str) -> str:
    return re.sub("[_-]", "", key.lower())


def _unless_known(assignment: re.Match) -> str:
    return "" if _plain(assignment[1]) in _NO_LABEL else assignment[0]


def _keyed(entries: list[tuple[str, str, bool]]) -> tuple[int | None, int | None, int | None]:
    """The charge, the multiplicity, and a spin that may be 2S or 2S+1."""
    charge = _agreed("charge", [_whole("charge", *entry[1:]) for entry in entries if entry[0] in _CHARGE])
    multiplicity = _agreed("multiplicity", [_multiplicity(*entry) for entry in entries])
    spin = _agreed("spin", [_whole("spin", value, False) for key, value, _ in entries if key in _SPIN])
    if (spin is not None and spin < 0) or (multiplicity is not None and multiplicity < 1):
        raise TitleError("the spin is below a singlet's. Write it as in mult=1.")
    if spin is not None and multiplicity not in (None, spin, spin + 1, 2 * spin + 1):
        raise TitleError(f"spin={spin} contradicts the multiplicity {multiplicity}. Keep one.")
    return charge, multiplicity, spin


def _entries(text: str) -> Iterator[tuple[str, str, bool]]:
    """Each key, its value, and whether = joins them. Nothing inside a quoted value is a key."""
    text = _OF_A_PART.sub("", text)
    for match in _ENTRY.finditer(text):
        value = match["quoted"].strip("\\\"' ") if match["quoted"] else match["bare"]
        key = "mult" if match["key"] == "2s+1" else _plain(match["key"])
        yield key, value, match["sign"] == "="
    for key, value in _SPACED.findall(_ENTRY.sub(" = ", text)):
        yield key, value, False


def _whole(what: str, value: str, is_certain: bool) -> int | None:
    """Prose may follow a colon or a space, so only a value after = must be a number."""
    if match := _WHOLE.fullmatch(value):
        return -abs(int(match[1])) if match[2] == "-" else int(match[1])
    if is_certain:
        raise TitleError(f"the {what} {value!r:.40} is not a whole number. Write it as in charge=-1 mult=1.")
    return None


def _multiplicity(key: str, value: str, is_certain: bool) -> int | None:
    word = value.rstrip(",.)]}")
    if key in _MULTIPLICITY | _SPIN and word in STATES:
        return STATES[word]
    if key in _MULTIPLICITY:
        return _whole("multiplicity", value, is_certain and key != "multi")
    if key in _SPIN and _whole("spin", value, False) is None:  # a half can only be S
        key, value = "2s", _twice(word)
    unpaired = _whole("spin", value, False) if key in _UNPAIRED else None
    return None if unpaired is None else unpaired + 1


def _twice(spin: str) -> str:
    if match := re.fullmatch(r"(\d{1,2})(?:(/2)|(\.50*)|\.0*)?", spin, re.ASCII):
        return match[1] if match[2] else str(2 * int(match[1]) + (1 if match[3] else 0))
    return ""


def _agreed(what: str, numbers: list[int | None]) -> int | None:
    stated = sorted({number for number in numbers if number is not None})
    if len(stated) > 1:
        raise TitleError(f"the {what} is given as both {stated[0]} and {stated[1]}. Keep one.")
    return stated[0] if stated else None


def _pair(title: str, symbols: tuple[str, ...], *keyed: int | None) -> tuple[Reading, Reading]:
    """Two leading numbers are charge and multiplicity, unless they are part of a name, as in 1,2 dichloroethane."""
    pair = _PAIR.fullmatch(title.lower())
    if not pair or keyed != (None, None):
        return None, None
    charge, multiplicity, rest = int(pair["charge"]), int(pair["multiplicity"]), pair["rest"] or ""
    may_be_decimal = pair["between"] == ","
    if pair["charge"][0] in "+-" or not (rest or may_be_decimal):
        return charge, multiplicity
    if (electrons(symbols, charge) + multiplicity) % 2 == 0:
        return None, None
    names_an_ion = multiplicity == 1 and (charge % 2 == 1 or not may_be_decimal)
    if not charge or names_an_ion or charge_in(title, symbols) == charge:
        return charge, multiplicity
    if _NAME_AFTER_LOCANTS.match(rest):
        return None, None
    numbers = f"the numbers {title[: pair.end('multiplicity')]!r}"
    return numbers, numbers if multiplicity > 1 else None


def _summed_charge(columns: Mapping[str, np.ndarray]) -> Reading:
    """A column of zeros is a program's default, and states nothing."""
    name = next((name for name in CHARGE_COLUMNS if np.any(columns.get(name))), None)
    return None if name is None else _rounded(float(columns[name].sum()), name)


def _summed_multiplicity(columns: Mapping[str, np.ndarray], values: Mapping[str, str]) -> Reading:
    """A moment is a number of unpaired electrons, or a vector of that length."""
    totals = {key: np.array([number(values[key]) or 0]) for key in _MOMENT & values.keys()}
    for name, moments in (totals | {name: columns[name] for name in MOMENT_COLUMNS if name in columns}).items():
        if moments.any():
            unpaired = _rounded(float(np.linalg.norm(moments.sum(axis=0))), name)
            return unpaired + 1 if isinstance(unpaired, int) else unpaired
    return None


def _rounded(total: float, name: str) -> Reading:
    is_whole = np.isfinite(total) and abs(total - round(total)) <= NEARLY_WHOLE
    return round(total) if is_whole else f"{name} that add up to {total:.3g}"

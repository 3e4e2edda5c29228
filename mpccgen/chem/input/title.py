"""What the title line of an XYZ file says of its molecule: the charge, the spin, and a periodic cell."""

import re
from collections.abc import Iterator
from dataclasses import replace

from mpccgen.chem.input.geometry import Geometry, electrons
from mpccgen.remarks import Doubt, Notice, Remedy

# Keys are compared in lower case, without their underscores and hyphens.
_CHARGE = {"charge", "chrg", "chg", *(f"{kind}charge" for kind in ("total", "tot", "net", "mol", "molecular"))}
_MULTIPLICITY = {"mult", "multi", "multip", "multiplicity", "spinmult", "spinmultiplicity", "molecularmultiplicity"}
_UNPAIRED = {"uhf", "unpaired", "nunpaired", "unpairedelectrons", "2s"}
_SPIN = {"spin", "totalspin"}  # 2S in PySCF and xtb, and 2S+1 in OMol25
_STATES = {"singlet": 1, "doublet": 2, "triplet": 3, "quartet": 4, "quintet": 5, "sextet": 6, "septet": 7}

_QUOTED = r"""\\?"(?:\\.|[^"\\])*\\?"|'[^']*'"""
_ENTRY = re.compile(
    r"(?<![\w+])(?P<key>2s\+1|\w[\w-]{0,40})[\"']?\s*(?P<sign>[=:])\s*"
    rf"(?:(?P<quoted>{_QUOTED})|(?=(?P<bare>[^\s;|]*)))",  # a bare value is not consumed: it may hold the next key
    re.ASCII,
)
_SPACED = re.compile(
    r"(?<!\w)(charge|chrg|mult|multiplicity|(?<=\$)spin|(?<=--)uhf)\s+(?=([+-]?\d[+-]?)(?:[\s,;)]|\.?$))"
)
_OF_A_PART = re.compile(r"\b(?:mulliken|partial|point|nuclear|atomic|effective)[ _-]charge(?!\s*=)")
_WHOLE = re.compile(r"([+-]?\d{1,4})(?:\.0*)?([+-]?)[\"',.)\]}]*(?:,\D.*)?", re.ASCII)
_PAIR = re.compile(r"(?P<charge>[+-]?\d)(?P<between>\s*,\s*|\s+)(?P<multiplicity>[1-9])(?P<rest>\s.*)?", re.ASCII)
_HINT = re.compile(r"\b(?:triplet|quintet|dication|dianion|q\s*=\s*[+-]?[2468](?![\d.]))\b")
PERIODIC = Notice("The file has a periodic cell, which is left out: its atoms are run as one isolated molecule.")
_SPELL_IT_OUT = Remedy("If that is meant, write it there as in charge=2 mult=1.")


class TitleError(Exception):
    """What is wrong with a title."""


class UnclearTitle(Doubt):
    """The title may state a charge or a spin, and was not taken to."""


def as_titled(geometry: Geometry, title: str) -> Geometry:
    """The geometry with what its title states. `title` has ASCII in place of typographic signs."""
    text = title.lower().strip(" \t#!,;|")
    if len(text) > 1 and text[0] == text[-1] == '"':  # a spreadsheet's cell
        text = text[1:-1].replace('""', '"').strip()
    entries = list(_entries(text))
    values = {key: value for key, value, _ in entries}
    if {"q", "s"} <= values.keys() and values["q"].lstrip("+-").isdecimal():  # tmQM's spelling
        entries += [("charge", values["q"], False), ("2s", _twice(values["s"]), False)]

    geometry = replace(
        geometry,
        charge=_agreed("charge", [_whole("charge", *entry[1:]) for entry in entries if entry[0] in _CHARGE]),
        multiplicity=_agreed("multiplicity", [_multiplicity(*entry) for entry in entries]),
        spin=_agreed("spin", [_whole("spin", value, False) for key, value, _ in entries if key in _SPIN]),
    )
    if min(geometry.spin or 0, (1 if geometry.multiplicity is None else geometry.multiplicity) - 1) < 0:
        raise TitleError("the spin is below a singlet's. Write it as in mult=1.")
    geometry = _with_pair(geometry, text)
    remarks = list(geometry.remarks)
    if (geometry.charge, geometry.multiplicity, geometry.spin) == (None, None, None) and (hint := _HINT.search(text)):
        remarks.append(_unclear(hint[0]))
    if "lattice" in values and not re.fullmatch(r"(?:(?:f|false|0)[\s,]*)+", values.get("pbc", "t")):
        remarks.append(PERIODIC)
    return replace(geometry, remarks=tuple(remarks))


def _entries(text: str) -> Iterator[tuple[str, str, bool]]:
    """Each key, its value, and whether = joins them. Nothing inside a quoted value is a key."""
    text = _OF_A_PART.sub("", text)
    for match in _ENTRY.finditer(text):
        value = match["quoted"].strip("\\\"' ") if match["quoted"] else match["bare"]
        key = "mult" if match["key"] == "2s+1" else re.sub("[_-]", "", match["key"])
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
    if key in _MULTIPLICITY | _SPIN and word in _STATES:
        return _STATES[word]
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
        raise TitleError(f"the title gives the {what} as both {stated[0]} and {stated[1]}. Keep one.")
    return stated[0] if stated else None


def _with_pair(geometry: Geometry, text: str) -> Geometry:
    """Two leading numbers are charge and multiplicity, unless they may be part of a name, as in 1,2 dichloroethane."""
    pair = _PAIR.fullmatch(text)
    if not pair or geometry.charge is not None or geometry.multiplicity is not None:
        return geometry
    charge, multiplicity = int(pair["charge"]), int(pair["multiplicity"])
    may_be_decimal = pair["between"] == ","
    is_certain = pair["charge"][0] in "+-" or not (pair["rest"] or may_be_decimal)
    if not is_certain:
        if (electrons(geometry.symbols, charge) + multiplicity) % 2 == 0:
            return geometry
        names_an_ion = multiplicity == 1 and (charge % 2 == 1 or not may_be_decimal)
        if charge and not names_an_ion:
            return replace(geometry, remarks=(_unclear(f"{charge}{pair['between']}{multiplicity}"),))
    return replace(geometry, charge=charge, multiplicity=multiplicity)


def _unclear(words: str) -> UnclearTitle:
    return UnclearTitle(f"The title has {words!r}, which was not taken for a charge or a spin.", (_SPELL_IT_OUT,))

"""A reaction: its text, its coefficients and its balance."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from fractions import Fraction
from numbers import Real
from typing import NamedTuple

import numpy as np

from mpccgen.chem.input.geometry import Geometry
from mpccgen.errors import InputError

MAX_LENGTH = 10_000
LARGEST_COEFFICIENT = 10**6
EXAMPLE = "Write it as in 'n2.xyz + 3 h2.xyz -> 2 nh3.xyz'."
ELECTRON = "e-"
_ELECTRONS = (ELECTRON, "e", "e^-", "e\u2212", "e\u207b")
_ARROW = re.compile(r"<?(?:-{1,3}|={1,2}|[\u2013\u2014\u2212])>|[\u2192\u27f6\u21cc\u21d2\u2194]|(?<=\s)=(?=\s)")
# A plus inside a name, as in nh4+.xyz, has no space before it and follows no extension.
_PLUS = re.compile(r"(?:(?<=\s)|(?<=\.xyz)|(?<=\.xyz[\"']))\+", re.IGNORECASE)
_COEFFICIENT = re.compile(r"(\d{1,6}/\d{1,6}|\d{1,6}(?:\.\d{1,9})?|\.\d{1,9})\s*[*\u00d7]?\s*(.+)", re.DOTALL)

Side = dict[str, Fraction]  # by species


class Term(NamedTuple):
    coefficient: Fraction  # negative for a reactant
    geometry: Geometry


def read_equation(equation: str, names: Collection[str] = ()) -> dict[str, Fraction]:
    """Each file's net coefficient, which is negative for a reactant. `names` count as files that exist."""
    first, *others = read_sides(equation, names)
    if len(others) > 1:
        raise InputError(f"The reaction {equation!r:.100} must have only one arrow here. {EXAMPLE}")
    return change(first, others[0])


def read_sides(equation: str, names: Collection[str] = ()) -> list[Side]:
    """What stands between the arrows. A profile has more than two."""
    if not isinstance(equation, str) or len(equation) > MAX_LENGTH:
        raise InputError(f"A reaction is text of at most {MAX_LENGTH} characters. {EXAMPLE}")
    if len(texts := _ARROW.split(equation)) < 2:
        raise InputError(f"The reaction {equation!r:.100} needs one arrow, and quotes round it in a shell. {EXAMPLE}")
    sides: list[Side] = [{} for _ in texts]
    for side, text in zip(sides, texts):
        for term in _PLUS.split(text):
            coefficient, path = _read_term(term.strip(), [*names, *_ELECTRONS])
            path = ELECTRON if path in _ELECTRONS and not _exists(path, names) else path
            side[path] = side.get(path, Fraction()) + coefficient
    return sides


def change(before: Side, after: Side) -> dict[str, Fraction]:
    return {name: Fraction(after.get(name, 0) - before.get(name, 0)) for name in before | after}


def side_text(side: Side) -> str:
    return " + ".join(name if number == 1 else f"{number} {name}" for name, number in side.items())


def electron() -> Geometry:
    return Geometry((), np.empty((0, 3)), charge=-1, source=ELECTRON)


def weighted_terms(species: Iterable[tuple[Geometry, object]]) -> dict[str, Term]:
    """From molecules with their coefficients, by names that tell them apart."""
    terms: dict[str, Term] = {}
    for place, (geometry, number) in enumerate(species, 1):
        if isinstance(number, bool) or not isinstance(number, Real) or not 0 < abs(float(number)) < LARGEST_COEFFICIENT:
            raise InputError(
                f"The coefficient of {geometry.source} is {number!r:.40}. Give a number, negative for a reactant."
            )
        name = f"{geometry.source} ({place})" if geometry.source in terms else geometry.source
        terms[name] = Term(Fraction(float(number)).limit_denominator(LARGEST_COEFFICIENT), geometry)
    return terms


def check_balance(terms: Iterable[Term]) -> None:
    excess: defaultdict[str, Fraction] = defaultdict(Fraction)
    for coefficient, geometry in terms:
        excess["charge"] += coefficient * (geometry.charge or 0)
        for symbol in geometry.without_ghosts().symbols:
            excess[symbol] += coefficient
    if unbalanced := [f"{name} {float(amount):+g}" for name, amount in excess.items() if amount]:
        raise InputError(
            f"The reaction is not balanced. Products less reactants: {', '.join(unbalanced)}. Check the coefficients "
            "(write a third as 1/3), and charge=N on the second line of an ion's file."
        )


def is_bare(geometry: Geometry) -> bool:
    """A proton or an electron, which has no energy."""
    return not geometry.symbols or (geometry.without_ghosts().symbols == ("H",) and geometry.charge == 1)


def _read_term(term: str, names: Collection[str]) -> tuple[Fraction, str]:
    """A file's name may start with a digit, as 2-butene.xyz does: the file that exists decides."""
    if not _unquoted(term):
        raise InputError(f"A species is missing beside a plus or the arrow. {EXAMPLE}")
    match = _COEFFICIENT.fullmatch(term)
    if not match or _exists(_unquoted(term), names):
        return Fraction(1), _unquoted(term)
    number, path = match[1], _unquoted(match[2])
    if len(number) + len(match[2]) == len(term) and not _exists(path, names):
        return Fraction(1), term
    if any(float(part) == 0 for part in number.split("/")):
        raise InputError(f"The coefficient of {path} is {number}. Give a positive number, such as 2, 0.5 or 1/2.")
    return Fraction(number), path


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'" else name


def _exists(path: str, names: Collection[str]) -> bool:
    if path in names:
        return True
    return os.path.isfile(os.path.expanduser(path)) if "\0" not in path else False  # noqa: PTH111, PTH113  (never raise)

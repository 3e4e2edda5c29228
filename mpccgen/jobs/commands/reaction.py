"""Reaction energies."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from typing import Any

from mpccgen.chem.geometry import Geometry
from mpccgen.chem.reference import options_for_each
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, checked_choice, read_geometry
from mpccgen.jobs.settings import Settings

from .difference import check_one_rule, difference

MAX_LENGTH = 10_000
EXAMPLE = "Write it as in 'n2.xyz + 3 h2.xyz -> 2 nh3.xyz'."
_ARROW = re.compile(r"<?(?:-{1,3}|={1,2}|[\u2013\u2014\u2212])>|[\u2192\u27f6\u21cc\u21d2\u2194]|(?<=\s)=(?=\s)")
# A plus inside a name, as in nh4+.xyz, has no space before it and follows no extension.
_PLUS = re.compile(r"(?:(?<=\s)|(?<=\.xyz)|(?<=\.xyz[\"']))\+", re.IGNORECASE)
_COEFFICIENT = re.compile(r"(\d{1,6}/\d{1,6}|\d{1,6}(?:\.\d{1,9})?|\.\d{1,9})\s*[*\u00d7]?\s*(.+)", re.DOTALL)


def reaction(equation: str, basis: str | None = None, **options: Any) -> Document:
    """The products' energy less the reactants': the document of `mpccgen reaction`.

    equation: XYZ files with their coefficients, as in "n2.xyz + 3 h2.xyz -> 2 nh3.xyz". A species' charge is
    `charge=-1` on its file's second line. Options are those of `run`.
    """
    settings = Settings.of(basis=basis, **options)
    check_one_rule(settings, "a reaction")
    if settings.atoms is not None:
        raise InputError("--atoms cannot number the atoms of every species of a reaction. Choose elements by --ao.")
    if settings.charge:
        raise InputError("--charge cannot hold for every species. Write charge=-1 on the second line of an ion's file.")
    settings = replace(settings, charge=None)
    coefficients = read_equation(equation)
    species = {path: read_geometry(path, settings.unit) for path in coefficients}
    _check_balance([(coefficients[path], geometry) for path, geometry in species.items()])
    choice = checked_choice(settings)
    jobs = [Job(path, geometry, settings, choice) for path, geometry in species.items() if not _is_proton(geometry)]
    if not jobs:
        raise InputError(f"The reaction has no species with electrons. {EXAMPLE}")
    if choice.fragment == "chosen":
        rules = options_for_each([job.molecule() for job in jobs], settings.ao, settings.minao)
        rules = [{name: tuple(x) if isinstance(x, list) else x for name, x in rule.items()} for rule in rules]
        jobs = [job.with_settings(**rule) for job, rule in zip(jobs, rules)]
    batch = Batch(jobs, settings)
    if settings.dry_run:
        return batch.estimate("reaction")
    return difference("reaction", batch, [float(coefficients[job.name]) for job in jobs], {"equation": equation})


def read_equation(equation: str) -> dict[str, Fraction]:
    """Each file's net coefficient, which is negative for a reactant."""
    if not isinstance(equation, str) or len(equation) > MAX_LENGTH:
        raise InputError(f"A reaction is text of at most {MAX_LENGTH} characters. {EXAMPLE}")
    sides = _ARROW.split(equation)
    if len(sides) != 2:
        raise InputError(f"The reaction {equation!r:.100} needs one arrow, and quotes round it in a shell. {EXAMPLE}")
    coefficients: dict[str, Fraction] = {}
    for sign, side in zip((-1, 1), sides):
        for term in _PLUS.split(side):
            coefficient, path = _read_term(term.strip())
            coefficients[path] = coefficients.get(path, Fraction()) + sign * coefficient
    return coefficients


def _read_term(term: str) -> tuple[Fraction, str]:
    """A file's name may start with a digit, as 2-butene.xyz does: the file that exists decides."""
    if not _unquoted(term):
        raise InputError(f"A species is missing beside a plus or the arrow. {EXAMPLE}")
    match = _COEFFICIENT.fullmatch(term)
    if not match or _exists(_unquoted(term)):
        return Fraction(1), _unquoted(term)
    number, path = match[1], _unquoted(match[2])
    if len(number) + len(match[2]) == len(term) and not _exists(path):
        return Fraction(1), term
    if any(float(part) == 0 for part in number.split("/")):
        raise InputError(f"The coefficient of {path} is {number}. Give a positive number, such as 2, 0.5 or 1/2.")
    return Fraction(number), path


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'" else name


def _exists(path: str) -> bool:
    return os.path.isfile(os.path.expanduser(path)) if "\0" not in path else False  # noqa: PTH111, PTH113  (never raise)


def _check_balance(terms: list[tuple[Fraction, Geometry]]) -> None:
    excess: defaultdict[str, Fraction] = defaultdict(Fraction)
    for coefficient, geometry in terms:
        excess["charge"] += coefficient * (geometry.charge or 0)
        for symbol in geometry.symbols:
            excess[symbol] += coefficient
    if unbalanced := [f"{name} {float(amount):+g}" for name, amount in excess.items() if amount]:
        raise InputError(
            f"The reaction is not balanced. Products less reactants: {', '.join(unbalanced)}. Check the coefficients "
            "(write a third as 1/3), and charge=N on the second line of an ion's file."
        )


def _is_proton(geometry: Geometry) -> bool:
    """It has no electrons, and so no energy."""
    return geometry.symbols == ("H",) and geometry.charge == 1

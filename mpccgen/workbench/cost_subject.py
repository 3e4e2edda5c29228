"""The sizes at which methods are costed: given as text, or those of a molecule."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpccgen.calculation.calculation import Calculation
from mpccgen.calculation.low_levels import DENSE
from mpccgen.calculation.options import Options
from mpccgen.calculation.planning import plan_job
from mpccgen.calculation.spins import fock_in
from mpccgen.errors import InputError, unknown
from mpccgen.jobs.job import read_job
from mpccgen.jobs.settings import Settings, flag
from mpccgen.jobs.stage import prepare
from mpccgen.kernels.choice import Choice
from mpccgen.kernels.keys import Form
from mpccgen.runtime.quadrature import Quadrature
from mpccgen.spin import Spun, blockwise, by_spin, total

from .cost import Costs

EXAMPLE = "o=57,v=675,I=57,A=41,Q=1836"
LIMITS = {"o": 10_000, "v": 10_000, "I": 10_000, "A": 10_000, "Q": 100_000, "T": 10_000}
PLAN_OPTIONS = ("low_level", "form", "precision")


@dataclass(frozen=True)
class Subject:
    sizes: Mapping[str, Spun]
    n_ao: int
    origin: str  # of the sizes, in words
    options: Mapping[str, Any]
    calculation: Calculation | None = None  # with its SCF done
    own_sizes: Mapping[Choice, Mapping[str, Spun]] = field(default_factory=dict)  # of a method with other cuts

    def described(self, choice: Choice) -> str:
        whole = choice.fragment == "chosen" and all(
            total(self.sizes[inner]) == total(self.sizes[outer]) for inner, outer in ("Io", "Av")
        )
        if whole:
            return f"{self.origin}. The fragment is the whole space, so {choice.name} has no environment"
        return self.origin

    def costs(self, choice: Choice) -> Costs:
        options = dict(self.options)
        if not choice.has_first_order_environment:
            options |= {"low_level": DENSE.name, "form": "auto"}  # the only way that it runs
        plan = plan_job(choice, self.own_sizes.get(choice, self.sizes), self.n_ao, Options(**options))
        plan = replace(plan, ladder=None)  # so that the residual has all its diagrams
        if self.calculation and plan.form is Form.LAPLACE:
            fock = fock_in(self.calculation.mf, self.calculation.fragment)
            points = len(Quadrature(*(blockwise(np.linalg.eigvalsh, fock[name]) for name in ("F_oo", "F_vv"))))
            plan = replace(plan, sizes={**plan.sizes, "L": points})
        return Costs(plan)


def subject_of(
    choices: Sequence[Choice],
    molecule: str | None,
    text: str | None,
    options: Mapping[str, Any],
    *,
    exact: bool = False,
) -> Subject:
    """A molecule's fragment is estimated, unless `exact`, which runs the SCF."""
    given = {name: value for name, value in options.items() if value is not None}
    planning = {name: given.pop(name).strip().lower() for name in PLAN_OPTIONS if name in given}
    embedded = [choice for choice in choices if choice.fragment == "chosen"]
    if molecule is None:
        multiplicity = given.pop("multiplicity", "1")
        if given:
            raise InputError(f"{flag(next(iter(given)))} describes a molecule. Give its XYZ file too, or use --sizes.")
        sizes = read_sizes(EXAMPLE if text is None else text, with_fragment=bool(embedded))
        origin = "those of C16H18 in cc-pVTZ, since none were given" if text is None else "as given"
        return Subject(_with_multiplicity(sizes, multiplicity), sizes["o"] + sizes["v"], origin, planning)
    if text is not None:
        raise InputError(f"Both --sizes and {molecule} give the sizes. Leave one out.")
    first = (embedded or choices)[0]

    def settings(choice: Choice) -> Settings:
        return Settings.of(**_taken_by(choice, given, choices), **planning, method=choice)

    own_sizes = {each: read_job(molecule, settings(each)).sizes() for each in choices if _cuts(each) != _cuts(first)}
    if exact:
        calculation = prepare(molecule, settings(first))
        origin = f"those of {molecule}"
        return Subject(calculation.all_sizes, calculation.n_ao, origin, planning, calculation, own_sizes)
    job = read_job(molecule, settings(first))
    origin = f"those of {molecule}, with the fragment estimated" if embedded else f"those of {molecule}"
    return Subject(job.sizes(), job.molecule().nao, origin, planning, own_sizes=own_sizes)


def _cuts(choice: Choice) -> tuple[float | None, float | None]:
    return choice.occupation, choice.triples_occupation


def _taken_by(choice: Choice, given: Mapping[str, Any], choices: Sequence[Choice]) -> dict[str, Any]:
    """Without the cuts that only the other method has."""

    def refuses(method: Choice, name: str) -> bool:
        lacks = {"occupation": method.fragment != "chosen", "triples_occupation": method.triples_occupation is None}
        return lacks.get(name, False)

    return {
        name: value
        for name, value in given.items()
        if not refuses(choice, name) or all(refuses(other, name) for other in choices)
    }


def _with_multiplicity(sizes: dict[str, int], text: str) -> dict[str, Spun]:
    """The sizes are alpha's. Beta leaves the unpaired electrons' orbitals empty, and those are the fragment's."""
    most = (sizes["I"] or sizes["o"]) + 1
    if not re.fullmatch("[0-9]{1,9}", text := str(text).strip()) or not 1 <= int(text) <= most:
        raise InputError(f"With these sizes --multiplicity is a whole number from 1 to {most}, not {text!r:.40}.")
    if not (unpaired := int(text) - 1):
        return dict(sizes)
    inside = unpaired if sizes["I"] else 0
    changes = {"o": -unpaired, "v": unpaired, "I": -inside, "A": inside, "T": unpaired}
    return {name: by_spin([n, n + changes[name]]) if name in changes else n for name, n in sizes.items()}


def named_sizes(text: str, ranges: Mapping[str, range], example: str) -> dict[str, int]:
    """From text like the example."""
    remedy = f"Write them as in --sizes {example}."
    sizes: dict[str, int] = {}
    for item in re.sub(" ?= ?", "=", " ".join(re.sub("[,;]", " ", text).split())).split():
        if not (match := re.fullmatch(r"(\w+)=([0-9]{1,12})", item)):
            raise InputError(f"Cannot read the size {item!r:.40}. {remedy}")
        name, size = match[1], int(match[2])
        if name not in ranges:
            raise unknown("size", name[:40], ranges)
        if name in sizes:
            raise InputError(f"The size {name} is given twice. {remedy}")
        if size not in ranges[name]:
            raise InputError(f"The size {name} must be from {ranges[name][0]} to {ranges[name][-1]}, not {size}.")
        sizes[name] = size
    return sizes


def read_sizes(text: str, *, with_fragment: bool = True) -> dict[str, int]:
    """Those of a method, from text such as EXAMPLE."""
    ranges = {name: range(1 if name in "ovQ" else 0, most + 1) for name, most in LIMITS.items()}
    sizes = named_sizes(text, ranges, EXAMPLE)
    if missing := [name for name in ("ovIAQ" if with_fragment else "ovQ") if name not in sizes]:
        raise InputError(f"The sizes lack {', '.join(missing)}. Write them as in --sizes {EXAMPLE}.")
    sizes |= {name: 0 for name in "IA" if name not in sizes}
    for inner, outer in ("Io", "Av", "Tv"):
        if sizes.get(inner, 0) > sizes[outer]:
            raise InputError(
                f"{inner} = {sizes[inner]} counts the fragment's part of {outer} = {sizes[outer]}: lower it."
            )
    return sizes

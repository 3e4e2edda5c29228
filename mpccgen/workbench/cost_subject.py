"""The sizes at which methods are costed: given as text, or those of a molecule."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mpccgen.chem.spin import reference_for
from mpccgen.dsl import Method
from mpccgen.equations.embedding import has_first_order_environment
from mpccgen.errors import InputError, unknown
from mpccgen.jobs.job import read_job, read_settings
from mpccgen.methods.embedding import Embedding, choose_method
from mpccgen.methods.embedding.fragment import occupation_of
from mpccgen.methods.embedding.needs import expected_sizes
from mpccgen.runtime import memory
from mpccgen.runtime.quadrature import Quadrature
from mpccgen.settings import Settings, flag
from mpccgen.solve.choice import has_triples
from mpccgen.solve.kernels.keys import Form
from mpccgen.solve.low_levels import DENSE
from mpccgen.solve.natural import triples_occupation
from mpccgen.solve.planning import DEFAULTS, Budget, plan_for
from mpccgen.spin import BySpin, Spun, blockwise, by_spin, total

from .cost import Costs

EXAMPLE = "o=57,v=675,I=57,A=41,Q=1836"
LIMITS = {"o": 10_000, "v": 10_000, "I": 10_000, "A": 10_000, "Q": 100_000, "T": 10_000}
PLAN_OPTIONS = ("low_level", "form", "precision", "max_memory", "reference")


@dataclass(frozen=True)
class Subject:
    sizes: Mapping[str, Spun]
    origin: str  # of the sizes, in words
    options: Mapping[str, Any]
    embedding: Embedding | None = None  # with its SCF done
    own_sizes: Mapping[Method, Mapping[str, Spun]] = field(default_factory=dict)  # of a method with other cuts

    def planned(self, plan_within: Callable[[Budget], Any]) -> tuple[Any, dict[str, int | None]]:
        """The plan that a run would take, and a report's entries on the limit. This process stands for the run's.

        What does not fit in this machine is a larger one's job, so it is planned with no limit unless one is given.
        """
        given = memory_limit(self.options)
        plan = plan_within(budget := Budget(given or memory.allowed(), memory.resident()))
        least = needed if (needed := budget.held + int(plan.bytes)) > budget.limit else None
        entries = {"memory_limit_bytes": int(budget.limit), "least_memory_bytes": least}
        return plan_within(Budget()) if least and not given else plan, entries

    def described(self, method: Method) -> str:
        whole = method.fragment == "chosen" and all(
            total(self.sizes[inner]) == total(self.sizes[outer]) for inner, outer in ("Io", "Av")
        )
        if whole:
            return f"{self.origin}. The fragment is the whole space, so {method.name} has no environment"
        return self.origin

    def costs(self, method: Method) -> Costs:
        options = dict(self.options)
        if not has_first_order_environment(method):
            options |= {"low_level": DENSE.name, "form": "auto"}  # the only way that it runs
        choose_method(settings := Settings(**options))
        sizes = self.own_sizes.get(method, self.sizes)
        brillouin = not (settings.reference == "rohf" and isinstance(sizes["o"], BySpin))
        plan, limits = self.planned(partial(plan_for, method, sizes, settings, brillouin=brillouin))
        plan = replace(plan, ladder=None)  # so that the residual has all its diagrams
        if self.embedding and plan.form is Form.LAPLACE:
            fock = self.embedding.problem.F
            points = len(Quadrature(*(blockwise(np.linalg.eigvalsh, fock[name]) for name in ("F_oo", "F_vv"))))
            plan = replace(plan, sizes={**plan.sizes, "L": points})
        return Costs(plan, limits)


def subject_of(
    methods: Sequence[Method],
    molecule: str | None,
    text: str | None,
    options: Mapping[str, Any],
    *,
    exact: bool = False,
) -> Subject:
    """A molecule's fragment is estimated, unless `exact`, which runs the SCF."""
    given = {name: value for name, value in options.items() if value is not None}
    planning = {name: given.pop(name) for name in PLAN_OPTIONS if name in given}
    embedded = [method for method in methods if method.fragment == "chosen"]
    if molecule is None:
        multiplicity = given.pop("multiplicity", "1")
        if given:
            raise InputError(f"{flag(next(iter(given)))} describes a molecule. Give its XYZ file too, or use --sizes.")
        read = read_sizes(EXAMPLE if text is None else text, with_fragment=bool(embedded))
        origin = "those of C16H18 in cc-pVTZ, since none were given" if text is None else "as given"
        return Subject(_with_spins(read, multiplicity, Settings(**planning).reference), origin, planning)
    if text is not None:
        raise InputError(f"Both --sizes and {molecule} give the sizes. Leave one out.")
    first = (embedded or methods)[0]

    def settings(method: Method) -> Settings:
        return read_settings(**_taken_by(method, given, methods), **planning, method=method)

    def sizes(method: Method) -> Mapping[str, Spun]:
        return expected_sizes((job := read_job(molecule, settings(method))).mol, job.method, job.settings)

    own_sizes = {each: sizes(each) for each in methods if _cuts(each) != _cuts(first)}
    if exact:
        embedding = read_job(molecule, settings(first)).unsolved()
        origin = f"those of {molecule}"
        return Subject(embedding.sizes, origin, planning, embedding, own_sizes)
    origin = f"those of {molecule}, with the fragment estimated" if embedded else f"those of {molecule}"
    return Subject(sizes(first), origin, planning, own_sizes=own_sizes)


def memory_limit(options: Mapping[str, Any]) -> float | None:
    """In bytes."""
    megabytes = Settings(max_memory=options.get("max_memory")).max_memory
    return megabytes and megabytes * 1e6


def _cuts(method: Method) -> tuple[float | None, float | None]:
    return occupation_of(method, DEFAULTS), triples_occupation(method, DEFAULTS)


def _taken_by(method: Method, given: Mapping[str, Any], methods: Sequence[Method]) -> dict[str, Any]:
    """Without the cuts that only the other method has."""

    def refuses(method: Method, name: str) -> bool:
        lacks = {"occupation": method.fragment != "chosen", "triples_occupation": not has_triples(method)}
        return lacks.get(name, False)

    return {
        name: value
        for name, value in given.items()
        if not refuses(method, name) or all(refuses(other, name) for other in methods)
    }


def _with_spins(sizes: dict[str, int], text: str, reference: str | None) -> dict[str, Spun]:
    """The sizes are alpha's. Beta leaves the unpaired electrons' orbitals empty, and those are the fragment's."""
    most = (sizes["I"] or sizes["o"]) + 1
    if not re.fullmatch("[0-9]{1,9}", text := str(text).strip()) or not 1 <= int(text) <= most:
        raise InputError(f"With these sizes --multiplicity is a whole number from 1 to {most}, not {text!r:.40}.")
    if reference_for(int(text), reference) == "rhf":
        return dict(sizes)
    unpaired = int(text) - 1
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

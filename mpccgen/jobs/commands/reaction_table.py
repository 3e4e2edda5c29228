"""A batch's reactions, and their errors against reference values."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from statistics import fmean

from mpccgen.chem.input.equation import ELECTRON, Term, check_balance, electron, read_equation
from mpccgen.chem.input.folders import short_names
from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.input.table import Row
from mpccgen.errors import InputError, unknown
from mpccgen.remarks import Doubt, Remark, announce

from ..job import Job, in_one_hamiltonian
from ..records import Document
from ..result import Result, difference_entries
from .difference import check_one_rule, mixed_bases, uneven_fragments, with_one_rule


class ReactionTable:
    """Making one reads the equations, warns of those that are wrong, and gives the `jobs` one Hamiltonian and rule."""

    def __init__(
        self, rows: Sequence[Row], names: Collection[str], jobs: dict[str, Job], bare: Mapping[str, Geometry]
    ) -> None:
        self.rows, self.names, self.bare = rows, short_names(names), {ELECTRON: electron(), **bare}
        self.species = {name: replace(job.geometry, charge=job.charge) for name, job in jobs.items()} | self.bare
        self.terms: list[dict[str, Fraction] | InputError] = []
        for row in rows:
            try:
                self.terms.append(self._read(row.equation))
            except InputError as error:
                self.terms.append(error)
        faults = [Doubt(f"{row.name}: {own}") for row, own in zip(rows, self.terms) if isinstance(own, InputError)]
        if len(faults) == len(rows):
            raise InputError(f"No reaction of the table can be computed. {faults[0].fact}")
        announce(faults)
        used = {name: jobs[name] for own in self.terms if isinstance(own, dict) for name in own if name in jobs}
        jobs |= zip(used, _alike(list(used.values())))
        self.remarks: list[Remark] = [*faults, *mixed_bases([replace(job) for job in used.values()])]

    def entries(self, results: Mapping[str, Result]) -> Document:
        reactions = [self._entry(row, own, results) for row, own in zip(self.rows, self.terms)]
        errors = [own["error"] for own in reactions if own["error"] is not None]
        if left := sum(own["reference"] is not None for own in reactions) - len(errors):
            self.remarks.append(Doubt(f"The statistics leave out {left} of the reactions that have a reference."))
        return {"reactions": reactions, "statistics": _statistics(errors)}

    def _read(self, equation: str) -> dict[str, Fraction]:
        terms: dict[str, Fraction] = {}
        for short, coefficient in read_equation(equation, self.names).items():
            if not (fitting := [short] if short == ELECTRON else self.names.get(short)):
                raise unknown("molecule of the batch", short, (name for name in self.names if "/" not in name))
            if len(fitting) > 1:
                raise InputError(f"{short} may be {fitting[0]} or {fitting[1]}. Write more of its path.")
            terms[fitting[0]] = terms.get(fitting[0], Fraction()) + coefficient
        if broken := [name for name in terms if name not in self.species]:
            raise InputError(f"It needs {broken[0]}, which failed.")
        check_balance(Term(coefficient, self.species[name]) for name, coefficient in terms.items())
        if terms.keys() <= self.bare.keys():
            raise InputError("It has no species with electrons.")
        return terms

    def _entry(self, row: Row, own: dict[str, Fraction] | InputError, results: Mapping[str, Result]) -> Document:
        entry: Document = row._asdict() | {"kcal_per_mol": None, "error": None, "converged": False}
        if isinstance(own, InputError):
            return entry | {"failure": str(own)}
        if missing := [name for name in own if name not in results and name not in self.bare]:
            return entry | {"failure": f"It needs {missing[0]}, which failed."}
        terms = [(float(coefficient), results[name]) for name, coefficient in own.items() if name in results]
        entry |= difference_entries(terms) | {"converged": all(result.converged for _, result in terms)}
        if entry["converged"] and row.reference is not None:
            entry["error"] = entry["kcal_per_mol"]["total"] - row.reference
        self.remarks += (
            replace(doubt, fact=f"{row.name}: {doubt.fact}") for doubt in uneven_fragments("reaction", terms)
        )
        return entry


def _alike(jobs: list[Job]) -> list[Job]:
    """As the species of one reaction would be."""
    check_one_rule(settings := jobs[0].settings, "a reaction")
    if len({job.hamiltonian for job in jobs}) > 1:
        jobs = in_one_hamiltonian([replace(job) for job in jobs])
    return with_one_rule(jobs) if settings.ao else jobs  # without labels they have one, and a plain batch's identities


def _statistics(errors: Sequence[float]) -> Document:
    if not errors:
        return {"count": 0} | dict.fromkeys(("mean", "mean_absolute", "root_mean_square", "largest"))
    return {
        "count": len(errors),
        "mean": fmean(errors),
        "mean_absolute": fmean(map(abs, errors)),
        "root_mean_square": math.sqrt(fmean(error**2 for error in errors)),
        "largest": max(map(abs, errors)),
    }

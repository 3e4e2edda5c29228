"""Reaction energies and profiles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpccgen.chem.input import equation as equations
from mpccgen.chem.input.equation import ELECTRON, EXAMPLE, Side, Term, change, is_bare, side_text
from mpccgen.chem.input.geometry import Geometry, electrons
from mpccgen.errors import InputError
from mpccgen.methods.mean_field import method_of
from mpccgen.remarks import Doubt
from mpccgen.settings import Settings

from ..batch import Batch
from ..documents import Document, dry_run_document, published
from ..job import Job, Molecule, in_one_hamiltonian, read_geometry, read_settings
from ..result import difference_entries
from .difference import check_one_rule, difference_document, mixed_bases, uneven_fragments, with_one_rule
from .frequencies import read_conditions
from .optimize import read_max_steps
from .thermal import Thermal, thermal_settings


@published
def reaction(
    equation: str | Mapping[Molecule, float],
    basis: str | dict | None = None,
    *,
    species: Mapping[str, Molecule] | None = None,
    thermal: str | None = None,
    temperature: float | None = None,
    pressure: float | str | None = None,
    max_steps: int | None = None,
    **options: Any,
) -> Document:
    """The products' energy less the reactants': the document of `mpccgen reaction`. Options are those of `run`.

    equation: XYZ files with their coefficients, as in "n2.xyz + 3 h2.xyz -> 2 nh3.xyz"; titles have charges and spins.
        "a.xyz -> ts.xyz -> b.xyz" is a profile. Or a dictionary from PySCF molecules or files to their coefficients,
        as in {n2: -1, h2: -3, nh3: 2}.
    species: the molecules that names in the text stand for, as in {"N2": n2}.
    thermal: a level such as "b3lyp/def2-svp", at which each species is first optimised in `max_steps`, for its enthalpy
        and free energy at the `temperature` and `pressure` of `frequencies`.
    """
    settings = read_settings(basis=basis, **options)
    check_one_rule(settings, "a reaction")
    if settings.charge:
        raise InputError("--charge cannot hold for every species. Write charge=-1 on the second line of an ion's file.")
    settings = settings.replace(charge=None)
    if thermal is None and (temperature, pressure, max_steps) != (None, None, None):
        raise InputError("--temperature, --pressure and --max-steps need --thermal, as in --thermal b3lyp/def2-svp.")
    sides, geometries = _read(equation, species, settings)
    jobs = _jobs(geometries, settings)
    for side in sides[1:]:
        equations.check_balance(Term(number, geometries[name]) for name, number in change(sides[0], side).items())
    batch, heat = Batch(jobs, settings), None
    batch.remarks += mixed_bases(jobs)
    if settings.solvent or settings.point_charges:
        bare = ("bare proton" if own.symbols else "electron" for own in geometries.values() if is_bare(own))
        batch.remarks += [
            Doubt(f"The {it} has the energy 0, as in a vacuum: add that of its surroundings.") for it in bare
        ]
    if thermal is not None:
        conditions, remarks = read_conditions(temperature, pressure)
        cheap = [
            replace(job, derivatives=("gradient",)) for job in _jobs(geometries, thermal_settings(thermal, settings))
        ]
        heat = Thermal(cheap, _saddles(sides, geometries), conditions, read_max_steps(max_steps))
        batch.remarks += remarks + [heat.dry_run_notice()] * settings.dry_run
    refused = ["size", "charge"] if _have_same_atoms(jobs) else ["size", "charge", "atoms"]
    if settings.dry_run:
        return dry_run_document("reaction", batch, refused)

    results, profile = heat.run(batch) if heat else batch.run_each(), []
    for place, side in enumerate(sides):
        numbers = {name: float(number) for name, number in change(sides[0], side).items()}
        terms = [(numbers.get(result.job.name, 0.0), result) for result in results]
        is_saddle = len(sides) % 2 == place % 2 == 1
        profile.append({"name": side_text(side), "transition_state": is_saddle, **difference_entries(terms)})
        energies = profile[-1]["kcal_per_mol"]
        added = heat.kcal_per_mol(numbers, geometries) if heat else {}
        energies |= {key: energies["total"] + own for key, own in added.items()}
        if 0 < place < len(sides) - 1:
            doubts = uneven_fragments("reaction", terms)
            batch.remarks += [replace(doubt, fact=f"Up to {side_text(side)}: {doubt.fact}") for doubt in doubts]
    entries: Document = {"equation": equation if isinstance(equation, str) else " -> ".join(map(side_text, sides))}
    entries |= {"kcal_per_mol": dict(energies)} | ({"profile": profile} if len(sides) > 2 else {})
    document = difference_document("reaction", batch, terms, entries, refused)
    if heat:
        document["thermal"] = heat.summary()
        document["parts"] = [part | heat.entries[part["name"]] for part in document["parts"]]
    return document


def _read(equation: Any, species: Any, settings: Settings) -> tuple[list[Side], dict[str, Geometry]]:
    if isinstance(equation, Mapping) and species is None:
        terms = equations.weighted_terms(
            (equations.electron() if molecule == ELECTRON else read_geometry(molecule, settings), number)
            for molecule, number in equation.items()
        )
        sides = [{name: sign * n for name, (n, _) in terms.items() if sign * n > 0} for sign in (-1, 1)]
        return sides, {name: term.geometry for name, term in terms.items()}
    if not isinstance(species := {} if species is None else species, Mapping):
        raise InputError("species must be a dictionary from names in the equation to molecules, as in {'N2': n2}.")
    sides = equations.read_sides(equation, species)
    sources = {name: species.get(name, name) for side in sides for name in side}
    return sides, {
        name: equations.electron() if source == ELECTRON else read_geometry(source, settings)
        for name, source in sources.items()
    }


def _saddles(sides: list[Side], geometries: Mapping[str, Geometry]) -> list[str]:
    """Every second side of a profile has one. Its other species look on, and so stand on a side without one too."""
    if len(sides) == 2:
        return []
    minima = {name for side in sides[::2] for name in side} | {name for name in geometries if is_bare(geometries[name])}
    found = [side.keys() - minima for side in sides[1::2]]
    if len(sides) % 2 == 0 or any(len(names) != 1 for names in found):
        raise InputError(
            "With --thermal, one transition state stands between each two minima, as in "
            "'a.xyz + b.xyz -> ts1.xyz -> c.xyz -> ts2.xyz -> d.xyz'."
        )
    return [name for (name,) in found]


def _jobs(geometries: Mapping[str, Geometry], settings: Settings) -> list[Job]:
    method = method_of(settings)
    jobs = [Job(name, own, settings, method) for name, own in geometries.items() if not is_bare(own)]
    for job in jobs:
        _check_state(job)
    if not jobs:
        raise InputError(f"The reaction has no species with electrons. {EXAMPLE}")
    if settings.multiplicity not in (None, 1) and len({(*sorted(job.real_symbols), job.charge) for job in jobs}) > 1:
        raise InputError(
            "--multiplicity cannot hold for every species, unless all are isomers. "
            "Write mult=2 on the second line of a radical's file."
        )
    if settings.atoms is not None and not _have_same_atoms(jobs):
        raise InputError(
            "--atoms needs species that have the same atoms in the same order. Otherwise choose elements by --ao."
        )
    return in_one_hamiltonian(with_one_rule(jobs))


def _check_state(job: Job) -> None:
    """The usual advice names options that cannot hold for every species."""
    geometry, has_spin = job.geometry, bool(job.settings.multiplicity)
    for what, sign in (("charge", geometry.unclear.charge), ("multiplicity", not has_spin and geometry.unclear.spin)):
        if sign:
            raise InputError(f"The {what} of {job.name} is unclear: it has {sign}. Write {what}=N on its second line.")
    if (count := electrons(job.real_symbols, job.charge)) % 2 and job.state[1] is None:
        raise InputError(
            f"With charge {job.charge}, {job.name} has {count} electrons, so it is a radical, but no multiplicity is "
            "stated. Write mult=2 on its file's second line, or charge=N if it is an ion."
        )


def _have_same_atoms(jobs: list[Job]) -> bool:
    return len({job.geometry.symbols for job in jobs}) == 1

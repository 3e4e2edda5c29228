"""Reaction energies."""

from collections.abc import Mapping
from typing import Any

from mpccgen.chem.basis.reference import options_for_each
from mpccgen.chem.input.equation import EXAMPLE, Term, as_text, check_balance, is_proton, read_equation, weighted_terms
from mpccgen.chem.input.geometry import electrons
from mpccgen.errors import InputError
from mpccgen.methods.embedding.fragment import occupation_of
from mpccgen.methods.mean_field import method_of
from mpccgen.remarks import Doubt
from mpccgen.settings import Settings

from ..batch import Batch
from ..documents import Document, dry_run_document, published
from ..job import Job, Molecule, in_one_hamiltonian, read_geometry, read_settings
from .difference import check_one_rule, difference_document, mixed_bases


@published
def reaction(
    equation: str | Mapping[Molecule, float],
    basis: str | dict | None = None,
    *,
    species: Mapping[str, Molecule] | None = None,
    **options: Any,
) -> Document:
    """The products' energy less the reactants': the document of `mpccgen reaction`. Options are those of `run`.

    equation: XYZ files with their coefficients, as in "n2.xyz + 3 h2.xyz -> 2 nh3.xyz"; titles have charges and spins.
        Or a dictionary from PySCF molecules or files to their coefficients, as in {n2: -1, h2: -3, nh3: 2}.
    species: the molecules that names in the text stand for, as in {"N2": n2}.
    """
    settings = read_settings(basis=basis, **options)
    check_one_rule(settings, "a reaction")
    if settings.charge:
        raise InputError("--charge cannot hold for every species. Write charge=-1 on the second line of an ion's file.")
    settings = settings.replace(charge=None)
    if isinstance(equation, Mapping) and species is None:
        terms = weighted_terms((read_geometry(molecule, settings), number) for molecule, number in equation.items())
        equation = as_text(terms)
    else:
        terms = _written_terms(equation, {} if species is None else species, settings)
    jobs = _jobs(terms, settings)
    batch = Batch(jobs, settings)
    batch.remarks += mixed_bases(jobs)
    if len(jobs) < len(terms) and (settings.solvent or settings.point_charges):
        batch.remarks.append(Doubt("The bare proton has the energy 0, as in a vacuum: add that of its surroundings."))
    refused = ["size", "charge"] if _have_same_atoms(jobs) else ["size", "charge", "atoms"]
    if settings.dry_run:
        return dry_run_document("reaction", batch, refused)
    results = [(float(terms[result.job.name].coefficient), result) for result in batch.run_each()]
    return difference_document("reaction", batch, results, {"equation": equation}, refused)


def _written_terms(equation: Any, species: Any, settings: Settings) -> dict[str, Term]:
    if not isinstance(species, Mapping):
        raise InputError("species must be a dictionary from names in the equation to molecules, as in {'N2': n2}.")
    coefficients = read_equation(equation, species).items()
    return {name: Term(number, read_geometry(species.get(name, name), settings)) for name, number in coefficients}


def _jobs(terms: Mapping[str, Term], settings: Settings) -> list[Job]:
    method = method_of(settings)
    jobs = [Job(name, term.geometry, settings, method) for name, term in terms.items() if not is_proton(term.geometry)]
    for job in jobs:
        _check_state(job)
    check_balance(terms.values())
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
    if method.fragment == "chosen" and settings.atoms is None:  # one rule for all, which leaves the occupation as it is
        rules = options_for_each([job.parts[-1].mol for job in jobs], settings.ao, settings.minao)
        jobs = [job.with_settings(**rule, occupation=occupation_of(method, settings)) for job, rule in zip(jobs, rules)]
    return in_one_hamiltonian(jobs)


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

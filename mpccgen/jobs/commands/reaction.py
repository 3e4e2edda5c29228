"""Reaction energies."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from typing import Any, NamedTuple

from mpccgen.chem.basis.reference import options_for_each
from mpccgen.chem.input.geometry import Geometry
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, Molecule, checked_choice, read_geometry, shared_hamiltonian
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings
from mpccgen.remarks import Doubt

from .difference import check_one_rule, difference, mixed_bases
from .equation import EXAMPLE, read_equation

LARGEST_COEFFICIENT = 10**6


class _Term(NamedTuple):
    coefficient: Fraction  # negative for a reactant
    geometry: Geometry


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
    settings = Settings.of(basis=basis, **options)
    check_one_rule(settings, "a reaction")
    if settings.charge:
        raise InputError("--charge cannot hold for every species. Write charge=-1 on the second line of an ion's file.")
    settings = replace(settings, charge=None)
    if isinstance(equation, Mapping) and species is None:
        terms = _weighted_terms(equation, settings)
        equation = _as_text(terms)
    else:
        terms = _written_terms(equation, {} if species is None else species, settings)
    _check_balance(list(terms.values()))

    choice = checked_choice(settings)
    jobs = [Job(name, term.geometry, settings, choice) for name, term in terms.items() if not _is_proton(term.geometry)]
    if not jobs:
        raise InputError(f"The reaction has no species with electrons. {EXAMPLE}")
    if settings.multiplicity not in (None, 1) and len({(*sorted(job.real_symbols), job.charge) for job in jobs}) > 1:
        raise InputError(
            "--multiplicity cannot hold for every species, unless all are isomers. "
            "Write mult=2 on the second line of a radical's file."
        )
    have_same_atoms = len({job.geometry.symbols for job in jobs}) == 1
    if settings.atoms is not None and not have_same_atoms:
        raise InputError(
            "--atoms needs species that have the same atoms in the same order. Otherwise choose elements by --ao."
        )
    if choice.fragment == "chosen" and settings.atoms is None:
        jobs = _under_one_rule(jobs, settings)
    hamiltonian = shared_hamiltonian(jobs)
    batch = Batch([replace(job, hamiltonian=hamiltonian) for job in jobs], settings)
    batch.remarks += mixed_bases(jobs)
    if len(jobs) < len(terms) and (hamiltonian.solvent or hamiltonian.point_charges):
        batch.remarks.append(Doubt("The bare proton has the energy 0, as in a vacuum: add that of its surroundings."))
    if settings.dry_run:
        result = batch.estimate("reaction")
    else:
        coefficients = [float(terms[job.name].coefficient) for job in jobs]
        result = difference("reaction", batch, coefficients, {"equation": equation})
    return published(result, refused=["size", "charge"] if have_same_atoms else ["size", "charge", "atoms"])


def _written_terms(equation: Any, species: Any, settings: Settings) -> dict[str, _Term]:
    if not isinstance(species, Mapping):
        raise InputError("species must be a dictionary from names in the equation to molecules, as in {'N2': n2}.")
    return {
        name: _Term(coefficient, read_geometry(species.get(name, name), settings))
        for name, coefficient in read_equation(equation, species).items()
    }


def _weighted_terms(coefficients: Mapping[Molecule, float], settings: Settings) -> dict[str, _Term]:
    terms: dict[str, _Term] = {}
    for place, (molecule, number) in enumerate(coefficients.items(), 1):
        geometry = read_geometry(molecule, settings)
        if isinstance(number, bool) or not isinstance(number, Real) or not 0 < abs(float(number)) < LARGEST_COEFFICIENT:
            raise InputError(
                f"The coefficient of {geometry.source} is {number!r:.40}. Give a number, negative for a reactant."
            )
        name = f"{geometry.source} ({place})" if geometry.source in terms else geometry.source
        terms[name] = _Term(Fraction(float(number)).limit_denominator(LARGEST_COEFFICIENT), geometry)
    return terms


def _as_text(terms: Mapping[str, _Term]) -> str:
    reactants, products = list[str](), list[str]()
    for name, (coefficient, _) in terms.items():
        side = reactants if coefficient < 0 else products
        side.append(name if abs(coefficient) == 1 else f"{abs(coefficient)} {name}")
    return f"{' + '.join(reactants)} -> {' + '.join(products)}"


def _under_one_rule(jobs: list[Job], settings: Settings) -> list[Job]:
    rules = options_for_each([job.largest_molecule() for job in jobs], settings.ao, settings.minao)
    rules = [{name: tuple(x) if isinstance(x, list) else x for name, x in rule.items()} for rule in rules]
    return [job.with_rule(**rule) for job, rule in zip(jobs, rules)]


def _check_balance(terms: list[_Term]) -> None:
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


def _is_proton(geometry: Geometry) -> bool:
    """It has no electrons, and so no energy."""
    return geometry.without_ghosts().symbols == ("H",) and geometry.charge == 1

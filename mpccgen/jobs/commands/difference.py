"""What interaction and reaction energies share: one fragment rule, and a weighted sum of runs."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from statistics import fmean

from mpccgen.chem.basis.centres import centres
from mpccgen.chem.basis.reference import options_for_each
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.errors import InputError
from mpccgen.methods.embedding.fragment import occupation_of
from mpccgen.remarks import Doubt, Remedy
from mpccgen.settings import Settings
from mpccgen.spin import blocks_of

from ..batch import Batch
from ..checkpoint.identity import digest
from ..documents import Document, document, method_entries, run_document
from ..job import Job
from ..result import Terms, all_stable, difference_entries, kcal_per_mol, remarks_of


def check_one_rule(settings: Settings, what: str) -> None:
    """Refuse counts, which cannot mean the same in species of different sizes."""
    if settings.size:
        raise InputError(f"--size cannot hold for every species of {what}. Choose by --ao, --minao and --threshold.")
    if settings.frozen not in (0, "core", "auto"):
        raise InputError(f"--frozen {settings.frozen} cannot hold for every species of {what}. Give --frozen core.")


def with_one_rule(jobs: list[Job]) -> list[Job]:
    """Each species takes the labels that match in it, and one reference basis. The occupation stays as it is."""
    settings, method = jobs[0].settings, jobs[0].method
    if method.fragment != "chosen" or settings.atoms is not None:
        return jobs
    mols = [replace(job).parts[-1].mol for job in jobs]  # of copies, since a job keeps its molecule
    rules = options_for_each(mols, settings.ao, settings.minao)
    return [job.with_settings(**rule, occupation=occupation_of(method, settings)) for job, rule in zip(jobs, rules)]


def difference_document(
    command: str, batch: Batch, terms: Terms, entries: Document, refused: Collection[str]
) -> Document:
    coefficients, results = map(list, zip(*terms))
    body = method_entries(results[0].job) | {
        **difference_entries(terms),
        "converged": all(result.converged for result in results),
        "stable": all_stable(results),
        **entries,
        "coefficients": coefficients,
        "parts": [run_document(result, refused) for result in results],
    }
    if by_basis := list(zip(*(result.parts for result in results))):
        body["kcal_per_mol_by_basis"] = {
            own[0].job.basis_name: kcal_per_mol(list(zip(coefficients, own))) for own in by_basis
        }
    remarks = [*remarks_of(results), *batch.remarks, *uneven_fragments(command, terms)]
    return document(command, body, batch.settings, remarks, refused)


def mixed_bases(jobs: Sequence[Job]) -> list[Doubt]:
    """PySCF molecules each bring their own."""
    if not any(isinstance(job.geometry, GivenMolecule) for job in jobs):
        return []
    found: dict[str, list[set[str]]] = defaultdict(list)
    for mol in (job.parts[-1].mol for job in jobs):
        own = defaultdict(set)
        for centre in filter(lambda centre: centre.is_real, centres(mol)):
            own[centre.element].add(digest([centre.shells, centre.potential, bool(mol.cart)]))
        for element, kinds in own.items():
            found[element].append(kinds)
    mixed = [element for element, kinds in found.items() if any(other != kinds[0] for other in kinds)]
    fact = f"The molecules do not have the same basis on {', '.join(mixed)}, so its errors do not cancel."
    return [Doubt(fact, (Remedy("Give them all one basis."),))] if mixed else []


def uneven_fragments(command: str, terms: Terms) -> list[Doubt]:
    def count(size: str, sign: int) -> str:
        """On one side. An open shell counts with the mean of its spins."""
        return f"{sum(abs(c) * fmean(blocks_of(r.total.correlation.sizes[size])) for c, r in terms if c * sign > 0):g}"

    job = terms[0][1].job
    if job.method.fragment != "chosen" or all(count(a, s) == count(b, s) for a, b in ("Io", "Av") for s in (1, -1)):
        return []
    # Natural virtuals are chosen by their worth, and a monomer's take in its ghosts', so those need not add up.
    is_by_worth = command == "interaction" or occupation_of(job.method, job.settings) is not None
    spaces = {"I": "occupied"} | ({} if is_by_worth else {"A": "virtual"})
    gained, lost = (" and ".join(f"{count(size, sign)} {spaces[size]}" for size in spaces) for sign in (1, -1))
    if gained == lost:
        return []
    first, second = ("dimer", "monomers") if command == "interaction" else ("products", "reactants")
    fact = f"The fragment sizes do not add up: {gained} orbitals in the {first}, {lost} in the {second}. Their errors "
    fact += "may not cancel."
    if count("I", 1) != count("I", -1) and job.method.corrections:
        fact += " The corrections cover only the fragment's occupied orbitals, and may add to the error."
        remedies = [Remedy("Leave out --atoms and --ao, or take in more atoms until the occupied counts agree.")]
    elif abs(sum(c * len(result.job.real_symbols) for c, result in terms)) > 1e-9:  # a bare proton is no job
        remedies = [Remedy("No rule mends that, since a bare proton has no orbitals: --compare ccsd shows the error.")]
    else:
        remedies = [Remedy("Look for a better --threshold with `mpccgen fragment`.", ("threshold",))]
    if job.settings.natural:
        remedies.append(Remedy("--natural adds to each species, so try without it."))
    return [Doubt(fact, tuple(remedies))]

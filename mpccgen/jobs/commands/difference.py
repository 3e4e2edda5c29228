"""What interaction and reaction energies share: one fragment rule, and a weighted sum of runs."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from mpccgen.chem.basis.centres import centres
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document, all_stable, document, kcal_per_mol
from mpccgen.jobs.identity import digest
from mpccgen.jobs.job import Job
from mpccgen.jobs.levels import each_spin, is_whole_space
from mpccgen.jobs.sentences import gathered
from mpccgen.jobs.settings import Settings
from mpccgen.remarks import Doubt, Remedy


def check_one_rule(settings: Settings, what: str) -> None:
    """Refuse counts, which cannot mean the same in species of different sizes."""
    if settings.size:
        raise InputError(f"--size cannot hold for every species of {what}. Choose by --ao, --minao and --threshold.")
    if settings.frozen not in (0, "core"):
        raise InputError(f"--frozen {settings.frozen} cannot hold for every species of {what}. Give --frozen core.")


def difference(command: str, batch: Batch, coefficients: Sequence[float], entries: Document) -> Document:
    parts = batch.run_each()
    terms = list(zip(coefficients, parts))
    body = {
        "method": batch.jobs[0].choice.name,
        "kcal_per_mol": kcal_per_mol(terms),
        "converged": all(part["converged"] for part in parts),
        "stable": all_stable(parts),
        **entries,
        "coefficients": list(coefficients),
        "parts": parts,
    }
    if formulas := parts[0].get("extrapolation"):
        each = zip(formulas["bases"], zip(*(part["bases"] for part in parts)))
        by_basis = {basis: kcal_per_mol(zip(coefficients, runs)) for basis, runs in each}
        body |= {"extrapolation": formulas, "kcal_per_mol_by_basis": by_basis}
    remarks = [*gathered(parts), *batch.remarks, *_uneven_fragments(command, batch, terms)]
    return document(command, body, batch.settings, remarks)


def mixed_bases(jobs: Sequence[Job]) -> list[Doubt]:
    """PySCF molecules each bring their own."""
    if not any(isinstance(job.geometry, GivenMolecule) for job in jobs):
        return []
    found: dict[str, list[set[str]]] = defaultdict(list)
    for mol in (job.largest_molecule() for job in jobs):
        own = defaultdict(set)
        for centre in filter(lambda centre: centre.is_real, centres(mol)):
            own[centre.element].add(digest([centre.shells, centre.potential, bool(mol.cart)]))
        for element, kinds in own.items():
            found[element].append(kinds)
    mixed = [element for element, kinds in found.items() if any(other != kinds[0] for other in kinds)]
    fact = f"The molecules do not have the same basis on {', '.join(mixed)}, so its errors do not cancel."
    return [Doubt(fact, (Remedy("Give them all one basis."),))] if mixed else []


def _uneven_fragments(command: str, batch: Batch, terms: list[tuple[float, Document]]) -> list[Doubt]:
    job = batch.jobs[0]
    if job.choice.fragment != "chosen" or all(is_whole_space(part) for _, part in terms):
        return []
    added, taken = [(c, part) for c, part in terms if c > 0], [(-c, part) for c, part in terms if c < 0]
    # Natural virtuals are chosen by their worth, so their counts need not add up.
    spaces = ["occupied"] if job.occupation is not None else ["occupied", "virtual"]
    gained, lost = _counts(added, spaces), _counts(taken, spaces)
    if gained == lost:
        return []
    names = ("dimer", "monomers") if command == "interaction" else ("products", "reactants")
    fact = (
        f"The fragment sizes do not add up: {gained} orbitals in the {names[0]}, {lost} in the {names[1]}. "
        "Their errors may not cancel."
    )
    # A bare proton is no job, so it leaves the jobs' atoms unbalanced.
    protons = sum(c * len(species.real_symbols) for (c, _), species in zip(terms, batch.asked))
    if _counts(added, ["occupied"]) != _counts(taken, ["occupied"]) and job.choice.corrections:
        fact += " The corrections cover only the fragment's occupied orbitals, and may add to the error."
        remedies = [Remedy("Leave out --atoms and --ao, or take in more atoms until the occupied counts agree.")]
    elif abs(protons) > 1e-9:
        remedies = [Remedy("No rule mends that, since a bare proton has no orbitals: --compare ccsd shows the error.")]
    else:
        remedies = [Remedy("Look for a better --threshold with `mpccgen fragment`.", ("threshold",))]
    if batch.settings.natural:
        remedies.append(Remedy("--natural adds to each species, so try without it."))
    return [Doubt(fact, tuple(remedies))]


def _counts(terms: list[tuple[float, Document]], spaces: Sequence[str]) -> str:
    """An open shell counts with the mean of its spins."""

    def count(key: str) -> float:
        return sum(c * fmean(own[key] for own in each_spin(part)) for c, part in terms)

    keys = {"occupied": "n_frag_occ", "virtual": "n_frag_vir"}
    return " and ".join(f"{count(keys[space]):g} {space}" for space in spaces)

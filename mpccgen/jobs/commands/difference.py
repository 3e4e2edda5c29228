"""What interaction and reaction energies share: one fragment rule, and a weighted sum of runs."""

from collections.abc import Sequence

from mpccgen.errors import InputError
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document, document, gathered_warnings, kcal_per_mol
from mpccgen.jobs.settings import Settings


def check_one_rule(settings: Settings, what: str) -> None:
    """Refuse counts, which cannot mean the same in species of different sizes."""
    if settings.size:
        raise InputError(f"--size cannot hold for every species of {what}. Choose by --ao, --minao and --threshold.")
    if settings.frozen not in (0, "core"):
        raise InputError(f"--frozen {settings.frozen} cannot hold for every species of {what}. Give --frozen core.")


def difference(command: str, batch: Batch, coefficients: Sequence[float], entries: Document) -> Document:
    parts = batch.run_each()
    terms = list(zip(coefficients, parts))
    warnings = gathered_warnings(parts) + batch.warnings
    gained, lost = (_counts([(sign * c, part) for c, part in terms if sign * c > 0]) for sign in (1, -1))
    embedded = any((part["n_frag_occ"], part["n_frag_vir"]) != (part["n_occ"], part["n_vir"]) for part in parts)
    if batch.jobs[0].choice.fragment == "chosen" and embedded and gained != lost:
        sides = ("dimer", "monomers") if command == "interaction" else ("products", "reactants")
        warnings.append(
            f"The fragment sizes do not add up: {gained} orbitals in the {sides[0]}, {lost} in the {sides[1]}. "
            "Their errors may not cancel. Look for a better --threshold with `mpccgen fragment`"
            + (", or leave out --natural." if batch.settings.natural else ".")
        )
    body = {
        "method": batch.jobs[0].choice.name,
        "kcal_per_mol": kcal_per_mol(terms),
        "converged": all(part["converged"] for part in parts),
        **entries,
        "coefficients": list(coefficients),
        "parts": parts,
    }
    return document(command, body, batch.settings, warnings)


def _counts(terms: list[tuple[float, Document]]) -> str:
    occupied, virtual = (sum(c * part[key] for c, part in terms) for key in ("n_frag_occ", "n_frag_vir"))
    return f"{occupied:g} occupied and {virtual:g} virtual"

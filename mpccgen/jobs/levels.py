"""The levels of theory that a document sets side by side, with their names for people."""

from typing import Any

from mpccgen.kernels.choice import SHIPPED

Document = dict[str, Any]
COMPARISONS = {"ccsd": "ccsd"}  # the methods that --compare takes, by their keys in a document


def compared(compare: str | None) -> list[str]:
    """The keys of the comparisons that the setting asks for."""
    return [key for key, method in COMPARISONS.items() if method in (compare or "").split(",")]


def label(method: str) -> str:
    return method.upper() if method in SHIPPED else method


def labels(document: Document) -> dict[str, str]:
    """By their keys in `kcal_per_mol`, from the lowest level up."""
    comparisons = {key: label(COMPARISONS[key]) for key in compared(document["settings"]["compare"])}
    return {"hf": "HF", "mp2": "MP2", "total": label(document["method"])} | comparisons


def total_energies(run: Document) -> dict[str, float]:
    """A run's energy at each level, Hartree-Fock included."""
    energies = {"hf": run["e_hf"], "mp2": run["e_hf"] + run["e_mp2"], "total": run["e_tot"]}
    return energies | {key: run[key]["e_tot"] for key in COMPARISONS if key in run}

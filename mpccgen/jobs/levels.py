"""The levels of theory that a document sets side by side, with their names for people."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from mpccgen.equations.methods import METHODS

Document = dict[str, Any]
COMPARISONS = {"ccsd": "ccsd", "ccsd_t": "ccsd(t)"}  # the methods that --compare takes, by their keys in a document
_SUFFIXES = {"second_order": "(2)", "triples": "(T)"}


def compared(compare: str | None) -> list[str]:
    """The keys of the comparisons that the setting asks for."""
    return [key for key, method in COMPARISONS.items() if method in (compare or "").split(",")]


def each_spin(run: Document) -> list[Document]:
    """What holds n_occ, n_vir, n_frag_occ and n_frag_vir: the run itself, and then an open shell's `beta`."""
    return [run, run["beta"]] if run.get("beta") else [run]


def is_whole_space(run: Document) -> bool:
    return all((own["n_frag_occ"], own["n_frag_vir"]) == (own["n_occ"], own["n_vir"]) for own in each_spin(run))


def triples_counts(run: Document) -> tuple[int, ...]:
    """The virtual orbitals that (T) kept for each spin; none without it."""
    return tuple(run[key] for key in ("n_triples_vir", "beta_n_triples_vir") if run.get(key) is not None)


def label(method: str) -> str:
    return method.upper() if method in METHODS else method


def corrections_of(runs: Iterable[Document]) -> list[str]:
    """The names. A run that did not converge has none."""
    return next((list(run["corrections"]) for run in runs if run["corrections"]), [])


def labels(document: Document, *, mp2_once: bool = False) -> dict[str, str]:
    """By their keys in `kcal_per_mol`, from the lowest level up.

    `mp2_once` leaves out the method's own first level where that is MP2 again.
    """
    runs = document.get("parts") or document.get("points") or [document]
    iterated, corrections = runs[0]["uncorrected_method"], corrections_of(runs)
    base = label(iterated)
    is_named = base != label(document["method"])  # a user's method has one name, with and without them
    steps = [base if is_named else "uncorrected"]
    steps += [base + _SUFFIXES[name] if is_named and name in _SUFFIXES else f"+{name}" for name in corrections]
    own = list(zip(_own_levels(corrections), [*steps[:-1], label(document["method"])]))
    if mp2_once and iterated == "mp2":
        del own[0]
    comparisons = {key: label(COMPARISONS[key]) for key in compared(document["settings"]["compare"])}
    return {"hf": "HF", "mp2": "MP2"} | dict(own) | comparisons


def total_energies(run: Document, corrections: Sequence[str]) -> dict[str, float]:
    """A run's energy at each level, Hartree-Fock included."""
    added = [run["corrections"].get(name, 0.0) for name in corrections]
    steps = [*accumulate(added, initial=run["e_tot"] - sum(added))]
    own = dict(zip(_own_levels(corrections), [*steps[:-1], run["e_tot"]]))
    comparisons = {key: run[key]["e_tot"] for key in COMPARISONS if key in run}
    return {"hf": run["e_hf"], "mp2": run["e_hf"] + run["e_mp2"]} | own | comparisons


def _own_levels(corrections: Sequence[str]) -> list[str]:
    """The method before its corrections, and after each."""
    steps = ["uncorrected", *(f"with_{name}" for name in corrections)]
    return [*steps[:-1], "total"]

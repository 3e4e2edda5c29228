"""The parts of the JSON documents that several commands share."""

import platform
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyscf
import scipy

from mpccgen import __version__
from mpccgen.remarks import Remark
from mpccgen.runtime import memory
from mpccgen.spin import Spun, blocks_of

from .levels import Document, corrections_of, total_energies
from .settings import Settings

SCHEMA_VERSION = 1
KCAL_PER_HARTREE = 627.5094740631


def document(command: str, body: Mapping[str, Any], settings: Settings, remarks: Iterable[Remark]) -> Document:
    versions = {"mpccgen": __version__, "python": platform.python_version()}
    return {
        "schema_version": SCHEMA_VERSION,
        "command": command,
        "peak_memory_bytes": memory.peak(),
        **body,
        "settings": settings.as_document(),
        "versions": versions | {module.__name__: module.__version__ for module in (np, scipy, pyscf)},
        "remarks": list(remarks),
    }


def size_entries(sizes: Mapping[str, Spun]) -> Document:
    """An open shell's are alpha's, with further entries for beta."""
    names = {"n_occ": "o", "n_vir": "v", "n_frag_occ": "I", "n_frag_vir": "A"}
    spins = zip(*(blocks_of(sizes[name]) for name in names.values()))
    alpha, *beta = (dict(zip(names, map(int, counts))) for counts in spins)
    kept = [None if count is None else int(count) for count in blocks_of(sizes.get("T"))]
    entries: Document = {**alpha, "n_aux": int(sizes["Q"]), "n_ao": int(sizes["N"]), "n_triples_vir": kept[0]}
    return entries | ({"beta": beta[0], "beta_n_triples_vir": kept[-1]} if beta else {})


def comparison(result: Document, e_corr: float) -> Document:
    """The entry of a method that a run with that correlation energy is compared with."""
    difference = e_corr - result["e_corr"]
    entry = {key: result[key] for key in ("e_corr", "e_tot", "corrections", "converged", "iterations", "seconds")}
    return entry | {"difference": difference, "difference_kcal_per_mol": difference * KCAL_PER_HARTREE}


def kcal_per_mol(terms: Iterable[tuple[float, Document]]) -> dict[str, float]:
    """The sum of runs' energies, each times its coefficient."""
    terms = list(terms)
    corrections = corrections_of(run for _, run in terms)
    energies = [(coefficient, total_energies(run, corrections)) for coefficient, run in terms]
    return {level: KCAL_PER_HARTREE * sum(c * e[level] for c, e in energies) for level in energies[0][1]}


def all_stable(parts: Iterable[Document]) -> bool | None:
    """False if any SCF is on a saddle, and else None if any was not tested."""
    verdicts = {part["stable"] for part in parts}
    if False in verdicts:
        return False
    return None if None in verdicts else True

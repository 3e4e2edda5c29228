"""The parts of the JSON documents that several commands share."""

import platform
import re
import resource
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyscf
import scipy

from mpccgen import __version__
from mpccgen.calculation.planning import Plan

from .settings import Settings

Document = dict[str, Any]
SCHEMA_VERSION = 1
KCAL_PER_HARTREE = 627.5094740631


def document(command: str, body: Mapping[str, Any], settings: Settings, warnings: Iterable[str]) -> Document:
    versions = {"mpccgen": __version__, "python": platform.python_version()}
    return {
        "schema_version": SCHEMA_VERSION,
        "command": command,
        "peak_memory_bytes": peak_memory(),
        **body,
        "settings": settings.as_document(),
        "versions": versions | {module.__name__: module.__version__ for module in (np, scipy, pyscf)},
        "warnings": list(dict.fromkeys(warnings)),
    }


def size_entries(sizes: Mapping[str, int], n_ao: int) -> dict[str, int]:
    names = {"n_occ": "o", "n_vir": "v", "n_frag_occ": "I", "n_frag_vir": "A", "n_aux": "Q"}
    return {key: int(sizes[name]) for key, name in names.items()} | {"n_ao": int(n_ao)}


def plan_entry(plan: Plan) -> Document:
    return {
        "low_level": plan.low_level,
        "form": plan.form or None,
        "dtype": plan.dtype.name,
        "threads": int(plan.executor.threads),
        "workers": plan.cluster.spread.shape.workers if plan.cluster else 0,
        "micro_cycles": int(plan.micro_cycles),
        "integrals_on_disk": bool(plan.spill),
        "flops": int(plan.flops),
        "memory_bytes": int(plan.bytes),
    }


def total_energies(run: Document) -> dict[str, float]:
    """A run's energy at each level, Hartree-Fock included."""
    energies = {"hf": run["e_hf"], "mp2": run["e_hf"] + run["e_mp2"], "total": run["e_tot"]}
    return energies | ({"ccsd": run["ccsd"]["e_tot"]} if "ccsd" in run else {})


def kcal_per_mol(terms: Iterable[tuple[float, Document]]) -> dict[str, float]:
    """The sum of runs' energies, each times its coefficient."""
    energies = [(coefficient, total_energies(run)) for coefficient, run in terms]
    return {level: KCAL_PER_HARTREE * sum(c * e[level] for c, e in energies) for level in energies[0][1]}


def gathered_warnings(parts: list[Document]) -> list[str]:
    """Each warning of the parts once, whatever its figures, with the names of those that it concerns."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for part in parts:
        for warning in part["warnings"]:
            kinds.setdefault(re.sub(r"\d+\.\d+(e[+-]\d+)?", "", warning), []).append((part["name"], warning))
    return [_summary(cases, len(parts)) for cases in kinds.values()]


def peak_memory() -> int:
    """This process's high-water mark. On Linux ru_maxrss will not do: it is inherited from the parent."""
    try:
        return 1024 * int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _summary(cases: list[tuple[str, str]], n_parts: int) -> str:
    (name, warning), *others = cases
    if [text for _, text in cases] == [warning] * n_parts:
        return warning
    names = [other for other, _ in others[:3]] + [f"{len(others) - 3} more"] * (len(others) > 3)
    return f"{name}: {warning}" + (f" Likewise: {', '.join(names)}." if names else "")

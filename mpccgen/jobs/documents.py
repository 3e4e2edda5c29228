"""Results as the JSON documents of docs/formats.md."""

import platform
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import pyscf
import scipy

from mpccgen import __version__, values
from mpccgen.chem.basis.pair import BasisPair
from mpccgen.chem.basis.survey import fitting_name
from mpccgen.chem.input.molecule import frozen_count
from mpccgen.dsl import Method
from mpccgen.files import replace_file
from mpccgen.methods.mean_field import is_mean_field
from mpccgen.remarks import Remark, gathered, quietly, sentences
from mpccgen.report.views import page, spreadsheet
from mpccgen.runtime import memory
from mpccgen.settings import COMPARISONS, Settings
from mpccgen.solve.choice import is_local, is_shipped, uncorrected
from mpccgen.units import KCAL_PER_HARTREE

from .batch import Batch, kind_of
from .job import Job
from .preamble import input_remarks
from .records import AS_THEY_ARE, SIZES, Document, derivative_entries, entries_of, size_entries
from .result import Result, own_levels, uncertainty

SCHEMA_VERSION = 1
SUFFIXES = {"second_order": "(2)", "triples": "(T)"}
OF_A_COMPARISON = ("e_corr", "e_tot", "corrections", "converged", "iterations", "seconds")
UNKNOWN = ("e_hf", "e_tot", "stable", "s_squared", "n_aux", "n_ao", "n_triples_vir", "fragment", "plan", "energies")
Arguments = ParamSpec("Arguments")


def published(command: Callable[Arguments, Document]) -> Callable[Arguments, Document]:
    """A command that heeds `quiet`, and writes its `csv` and `html`."""

    @wraps(command)
    def answer(*subject: Arguments.args, **options: Arguments.kwargs) -> Document:
        with quietly(values.switch(options.get("quiet") or False, "--quiet")):
            result = command(*subject, **options)
        for option, render in (("csv", spreadsheet), ("html", page)):
            if (path := result["settings"][option]) and not result.get("dry_run"):
                write_output(result, path, render(result).encode(errors="backslashreplace"))
        return result

    return answer


def document(
    command: str, body: Mapping[str, Any], settings: Settings, remarks: Iterable[Remark], refused: Collection[str] = ()
) -> Document:
    """`refused` are options that the command does not take, and so does not advise."""
    versions = {"mpccgen": __version__, "python": platform.python_version()}
    return {
        "schema_version": SCHEMA_VERSION,
        "command": command,
        "peak_memory_bytes": memory.peak(),
        **body,
        "settings": settings.as_document(),
        "versions": versions | {module.__name__: module.__version__ for module in (np, scipy, pyscf)},
        **sentences(remarks, refused),
    }


def run_document(result: Result, refused: Collection[str] = (), command: str = "run") -> Document:
    job = result.job
    body = {"name": job.name, "title": job.geometry.title, "label": job.geometry.label, **method_entries(job)}
    body |= setup_entries(job.parts[-1]) | (_energy_entries(result) if result.stages else _failure_entries(job))
    body |= {"converged": result.converged, "resumed": result.resumed}
    if result.parts:
        body["bases"] = [run_document(part, refused) for part in result.parts]
    return document(command, body, job.settings.replace(charge=job.charge), result.remarks, refused)


def method_entries(job: Job) -> Document:
    """`levels` has the names for people of the keys of `energies` and `kcal_per_mol`, from the lowest level up."""
    base, whole = label(plain := uncorrected(job.method)), label(job.method)
    is_named = base != whole  # a user's method has one name, with and without its corrections
    added = (
        base + SUFFIXES[c.name] if is_named and c.name in SUFFIXES else f"+{c.name}" for c in job.method.corrections
    )
    own = dict(zip(own_levels(job), [*[base if is_named else "uncorrected", *added][:-1], whole]))
    levels = {"hf": "HF", "mp2": "MP2"} | own | {key: COMPARISONS[key].upper() for key in job.settings.compared}
    entries = {
        "method": job.method.name,
        "uncorrected_method": plain.name,
        "levels": {"total": whole} if is_mean_field(job.method) else levels,
        "is_mean_field": is_mean_field(job.method),
        "is_local": is_local(job.method),
    }
    if pair := job.basis_pair:
        entries["extrapolation"] = pair.formulas(job.settings.basis)
    if (larger := job.settings.mp2_basis) is not None:
        name, limit = job.settings.as_document()["mp2_basis"], BasisPair.of(larger)
        formula = f"MP2/{name} + {whole} - MP2 in {job.settings.basis or job.basis_name}"
        entries["mp2_basis"] = {"basis": name, "formula": formula, "extrapolation": limit and limit.formulas(larger)}
    return entries


def label(method: Method) -> str:
    return method.name.upper() if is_shipped(method) or is_mean_field(method) else method.name


def setup_entries(job: Job) -> Document:
    """What is really used."""
    s, mol, correlates = job.settings, job.mol, not is_mean_field(job.method)
    return {
        "multiplicity": job.multiplicity,
        "reference": job.reference,
        "n_frozen": frozen_count(mol, s.frozen) if correlates else 0,
        "auxbasis": fitting_name(mol, s.auxbasis, correlation=True) if correlates and not job.model else None,
        "scf_auxbasis": None if job.model else fitting_name(mol, s.scf_auxbasis, correlation=False),
        "x2c": job.hamiltonian.x2c,
    }


def _energy_entries(result: Result) -> Document:
    total = result.total
    seconds = {"scf": total.scf.seconds, "correlation": sum(stage.seconds for stage in result.stages.values())}
    entries = entries_of(total) | {"energies": result.energies, "seconds": seconds}
    if is_mean_field(result.job.method):
        entries["e_mp2"] = None
    if total.correlation.local:
        entries["uncertainty"] = uncertainty([(1, result)])
    if result.job.derivatives and total.derivatives:
        entries |= {key: own for key, own in derivative_entries(total.derivatives).items() if "hessian" not in key}
        seconds["gradient"] = total.derivatives.seconds
    for key, other in result.comparisons.items():
        difference, own = total.correlation.e_corr - other.correlation.e_corr, entries_of(other)
        entries[key] = {name: own[name] for name in OF_A_COMPARISON}
        entries[key] |= {"difference": difference, "difference_kcal_per_mol": difference * KCAL_PER_HARTREE}
    return entries


def _failure_entries(job: Job) -> Document:
    of_beta = () if job.reference == "rhf" else ("beta", "beta_n_triples_vir")
    entries = dict.fromkeys((*UNKNOWN, *AS_THEY_ARE, *SIZES, *of_beta, "correction_seconds"))
    return entries | {"iterations": 0, "seconds": {"scf": None, "correlation": None}}


def dry_run_document(command: str, batch: Batch, refused: Collection[str] = ()) -> Document:
    """Its sizes are those of the largest job."""
    known: dict[tuple, Document] = {}
    remarks = {kind: input_remarks(job) for kind, job in batch.kinds.items()}
    for kind, job in batch.kinds.items():
        found = batch.estimates[kind]
        known[kind] = (
            method_entries(job) | setup_entries(job) | size_entries(found.sizes) | sentences(remarks[kind], refused)
        )
        known[kind] |= {"flops": found.flops, "plan": asdict(found.plan), "cluster": found.cluster}
        known[kind] |= {
            "peak_memory_bytes": found.peak,
            "least_memory_bytes": found.least,
            "fits": found.fits(job.limit),
        }
        known[kind]["seconds"] = {"scf": found.scf_seconds, "correlation": found.seconds}
    parts = [known[kind_of(job)] | {"name": job.name} for job in batch.jobs]
    body = max(parts, key=lambda part: part["flops"]) | {
        "dry_run": True,
        "fits": all(part["fits"] for part in parts),
        "flops": sum(part["flops"] for part in parts),
        "seconds": {step: sum(part["seconds"][step] for part in parts) for step in ("scf", "correlation")},
        **{key: max(part[key] for part in parts) for key in ("peak_memory_bytes", "least_memory_bytes")},
        "side_by_side": batch.fit_side_by_side(len(batch.asked) - 1 if command == "scan" else len(batch.jobs)),
        "parts": parts,
    }
    said = gathered([(job.name, remarks[kind_of(job)]) for job in batch.jobs])
    return document(command, body, batch.settings, [*said, *batch.remarks], refused)


def write_output(result: Document, path: str | None, content: bytes) -> None:
    """The energies are worth more than the file, so a failure is noted and they are still returned."""
    result.setdefault("unwritten", [])
    try:
        if path:
            replace_file(path, content)
    except OSError as error:
        result["unwritten"].append(path)
        result["warnings"].append(f"Cannot write {path}: {error.strerror}. Free some space, or give another path.")

"""A stage as JSON: the entries that a document shows, and the record from which a checkpoint gets it back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from mpccgen.methods.embedding import Embedding
from mpccgen.methods.results import Correlation, Counts, Cut, PlanSummary
from mpccgen.remarks import recalled
from mpccgen.spin import Spun, blocks_of, blockwise, by_spin

from .result import Derivatives, Scf, Stage

Document = dict[str, Any]
SIZES = {"n_occ": "o", "n_vir": "v", "n_frag_occ": "I", "n_frag_vir": "A"}
AS_THEY_ARE = ("e_mp2", "e_corr", "corrections", "converged", "iterations", "diagnostics")  # a correlation's fields


def entries_of(stage: Stage) -> Document:
    scf, found = stage.scf, stage.correlation
    return {
        **{"e_hf": scf.energy, "e_tot": stage.energy, "stable": scf.stable, "s_squared": scf.s_squared},
        **{name: getattr(found, name) for name in AS_THEY_ARE},
        **size_entries(found.sizes),
        "fragment": fragment_entry(found),
        "plan": asdict(found.plan),
        "seconds": stage.seconds,
        "correction_seconds": stage.correction_seconds,
        **({"local": found.local} if found.local else {}),
    }


def size_entries(sizes: Mapping[str, Spun]) -> Document:
    """An open shell's are alpha's, with further entries for beta."""
    alpha, *beta = blocks_of(blockwise(lambda *own: dict(zip(SIZES, map(int, own))), *map(sizes.get, SIZES.values())))
    kept = [None if count is None else int(count) for count in blocks_of(sizes.get("T"))]
    entries: Document = {**alpha, "n_aux": int(sizes["Q"]), "n_ao": int(sizes["N"]), "n_triples_vir": kept[0]}
    return entries | ({"beta": beta[0], "beta_n_triples_vir": kept[-1]} if beta else {})


def fragment_entry(found: Embedding | Correlation) -> Document | None:
    """How it was chosen. The counts are the occupied and the virtual one of each spin in turn, as --size takes them."""
    counts = {"avas_counts": found.counts.fragment, "threshold_counts": found.threshold_counts.fragment}
    return found.cut and found.cut._asdict() | {name: list(map(int, own or ())) for name, own in counts.items()}


def derivative_entries(found: Derivatives) -> Document:
    return {name: array.tolist() for name, array in found.arrays.items()} | {"analytic": found.analytic}


def scf_record(scf: Scf) -> Document:
    values = (scf.energy, scf.stable, scf.s_squared, scf.seconds, [r.as_json() for r in scf.remarks], scf.stability)
    return dict(zip(("e_hf", "stable", "s_squared", "scf_seconds", "scf_remarks", "stability"), values))


def scf_of(r: Document) -> Scf:
    return Scf(r["e_hf"], r["stable"], r["s_squared"], r["scf_seconds"], recalled(r["scf_remarks"]), r["stability"])


def record_of(stage: Stage) -> Document:
    found, record = stage.correlation, entries_of(stage) | scf_record(stage.scf)
    record |= {"tol": stage.tol, "remarks": [remark.as_json() for remark in found.remarks]}
    record |= {"counts": [found.counts, found.threshold_counts], "held": stage.held, "by_atoms": found.by_atoms}
    if own := stage.derivatives:
        record["derivatives"] = derivative_entries(own) | {
            "seconds": own.seconds,
            "natural_orbitals": own.natural_orbitals,
        }
        record["derivatives"]["remarks"] = [remark.as_json() for remark in own.remarks]
    return record


def stage_of(r: Document) -> Stage:
    spins, cut = [r, r["beta"]] if "beta" in r else [r], r["fragment"] or {}
    sizes = {name: by_spin([own[key] for own in spins]) for key, name in SIZES.items()} | {
        "Q": r["n_aux"],
        "N": r["n_ao"],
    }
    if kept := [r[key] for key in ("n_triples_vir", "beta_n_triples_vir") if r.get(key) is not None]:
        sizes["T"] = by_spin(kept)
    counts = r.get("counts") or [[cut.get(key), kept] for key in ("avas_counts", "threshold_counts")]
    found = Correlation(
        **{name: r[name] for name in AS_THEY_ARE},
        counts=_counts(counts[0]),
        threshold_counts=_counts(counts[1]),
        **{name: r[name] for name in ("local", "by_atoms") if name in r},
        sizes=sizes,
        plan=PlanSummary(**r["plan"]),
        remarks=recalled(r["remarks"]),
        cut=Cut(*map(cut.get, Cut._fields)) if cut else None,  # type: ignore[arg-type]
    )
    if own := r.get("derivatives"):
        arrays = {name: np.array(own[name]) for name in own if name.endswith(("gradient", "dipole", "hessian"))}
        own = Derivatives(
            arrays, own["analytic"], own["seconds"], recalled(own["remarks"]), own.get("natural_orbitals")
        )
    held = _counts(r["held"]) if r.get("held") else None
    return Stage(scf_of(r), found, r["tol"], r["seconds"], r["correction_seconds"], held, own)


def _counts(lists: list) -> Counts:
    return Counts(*(tuple(own) if own else None for own in lists))

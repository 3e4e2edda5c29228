"""How a job is set up, and what a dry run expects of it."""

from collections.abc import Iterator, Sequence
from typing import Any

from mpccgen.runtime.memory import in_words

from .document import Section
from .tables import Document, counted, has_singles, level_of_theory, pairs


def dry_run(estimate: Document) -> Iterator[Section]:
    parts, plan, seconds = estimate["parts"], estimate["plan"], estimate["seconds"]
    several = f", the largest of {len(parts)} jobs" if len(parts) > 1 else ""
    yield pairs(f"Dry run of {level_of_theory(estimate)} on {estimate['name']}{several}", setup(estimate))
    has_low_level = has_singles(estimate) and not estimate["is_local"]
    route: list = [has_low_level and f"{plan['low_level']} low level", plan["form"], plan["dtype"]]
    route += [counted(plan["threads"], "thread"), plan["integrals_on_disk"] and "integrals on disk"]
    peak, least = in_words(estimate["peak_memory_bytes"]), in_words(estimate["least_memory_bytes"])
    verdict = "can run in" if estimate["fits"] else "DOES NOT FIT, and needs"
    entries = {
        "Plan": ", ".join(filter(None, route)),
        "Flops": f"{estimate['flops'] / 1e9:,.{0 if estimate['flops'] > 1e11 else 2}f} GFlop after the SCF",
        "Peak memory": f"{peak}; it {verdict} a --max-memory of {least}",
        "Time": f"{duration(seconds['scf'])} for the SCF, {duration(seconds['correlation'])} after it",
    }
    if cluster := estimate["cluster"]:
        held, shard = in_words(cluster["worker_memory_bytes"]), in_words(cluster["shard_bytes"])
        threads = counted(cluster["worker_threads"], "thread")
        entries["Workers"] = f"{cluster['workers']} of {threads}, each with {held}, {shard} of it J_vv"
        if spent := cluster.get("iteration_seconds"):
            entries["Iteration"] = (
                f"moves {in_words(cluster['iteration_bytes_moved'])} and takes {duration(sum(spent.values()))}: "
                f"{duration(spent['workers'])} on the workers, {duration(spent['client'])} here, "
                f"{duration(spent['transfer'])} in transit"
            )
        if estimate["side_by_side"]:
            entries["Jobs"] = "will run side by side, but these figures are for each on all workers in turn"
    yield pairs("With no SCF, the sizes and these figures are estimates.", entries)


def setup(run: Document) -> dict[str, Any]:
    """What was really used."""

    def count(key: str) -> str:
        beta = run.get("beta", {}).get(key, run.get(f"beta_{key}"))
        return str(run[key]) if beta is None else f"{run[key]}+{beta}"

    spins, entries = " (alpha+beta)" if "beta" in run else "", dict[str, Any]()
    if not run.get("is_mean_field"):
        entries["Correlated"] = f"{count('n_occ')} occupied and {count('n_vir')} virtual orbitals{spins}"
        entries["Frozen"] = counted(run["n_frozen"], "orbital")
        if run.get("is_local"):
            entries["Fragments"] = f"one for each occupied orbital, at the accuracy {run['settings']['accuracy']}"
        elif run.get("fragment", True):
            entries["Fragment"] = f"{count('n_frag_occ')} occupied and {count('n_frag_vir')} virtual"
        entries["Triples"] = run["n_triples_vir"] is not None and f"{count('n_triples_vir')} virtual"
        entries["Fitting"] = run["auxbasis"] and f"{run['auxbasis']}, {run['n_aux']} functions"
    found = f", <S^2> = {run['s_squared']:.4f} in the SCF" if "s_squared" in run else ""  # a dry run has no SCF
    entries["Spin"] = spins and f"multiplicity {run['multiplicity']}{found}"
    return entries | {"SCF fit": run["scf_auxbasis"], "SCF": found and mean_field([run])}


def shared_setup(document: Document, runs: Sequence[Document]) -> dict[str, Any]:
    """Of several runs. The rest is in each one's JSON."""
    ran = [run for run in runs if run.get("e_hf") is not None and "reference" in run]
    return {"SCF": ran and mean_field(ran), **formulas(document)}


def formulas(document: Document) -> dict[str, str]:
    """Of a result from several basis sets."""
    larger = document.get("mp2_basis") or {}
    entries = {"Energy": larger["formula"]} if larger else {}
    if limit := document.get("extrapolation") or larger.get("extrapolation"):
        entries["HF limit"] = limit["hf"] + (f", by {source}" if (source := limit.get("hf_source")) else "")
    if limit and not document.get("is_mean_field"):
        entries["Correlation limit"] = f"{limit['correlation']}, by {limit['source']}"
    return entries


def mean_field(runs: Sequence[Document]) -> str:
    solvent, charges = (runs[0]["settings"][name] for name in ("solvent", "point_charges"))
    said = [" and ".join(dict.fromkeys(run["reference"].upper() for run in runs)), runs[0]["x2c"] and "with X2C"]
    said += [solvent and f"in {solvent}", charges and f"with the point charges of {charges}", _stability(runs)]
    return ", ".join(filter(None, said))


def _stability(runs: Sequence[Document]) -> str:
    verdicts = [run["stable"] for run in runs]
    if not (saddles := verdicts.count(False)):
        return "stable" if set(verdicts) == {True} else "stability not tested"
    where = f" in {saddles} of {len(runs)} runs" if len(runs) > 1 else ""
    if runs[0]["settings"]["stability"] == "auto":
        return f"on the symmetric solution{where}, which correlates best"
    return f"on a SADDLE point{where}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

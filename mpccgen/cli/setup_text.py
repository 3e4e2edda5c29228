"""How a job is set up, and what a dry run expects of it, as text for a terminal."""

from collections.abc import Iterator, Sequence

from mpccgen.jobs.records import Document
from mpccgen.runtime.memory import in_words

from .cells import counted, duration, has_singles, is_local, orbitals


def dry_run(estimate: Document) -> Iterator[str]:
    parts, plan, seconds = estimate["parts"], estimate["plan"], estimate["seconds"]
    several = f", the largest of {len(parts)} jobs" if len(parts) > 1 else ""
    yield f"Dry run of {estimate['levels']['total']}/{estimate['settings']['basis']} on {estimate['name']}{several}"
    yield from orbitals_used(estimate)
    yield "With no SCF, the fragment's size and all that follows are estimates."
    yield ""
    route: list = [has_singles(estimate) and f"{plan['low_level']} low level", plan["form"], plan["dtype"]]
    route += [counted(plan["threads"], "thread"), plan["integrals_on_disk"] and "integrals on disk"]
    yield f"Plan         {', '.join(filter(None, route))}"
    yield f"Flops        {estimate['flops'] / 1e9:,.{0 if estimate['flops'] > 1e11 else 2}f} GFlop after the SCF"
    peak, least = in_words(estimate["peak_memory_bytes"]), in_words(estimate["least_memory_bytes"])
    verdict = "can run in" if estimate["fits"] else "DOES NOT FIT, and needs"
    yield f"Peak memory  {peak}; it {verdict} a --max-memory of {least}"
    yield f"Time         {duration(seconds['scf'])} for the SCF, {duration(seconds['correlation'])} after it"
    if cluster := estimate["cluster"]:
        held, shard = (in_words(cluster[key]) for key in ("worker_memory_bytes", "shard_bytes"))
        threads = counted(cluster["worker_threads"], "thread")
        yield f"Workers      {cluster['workers']} of {threads}, each with {held}, {shard} of it J_vv"
        if spent := cluster.get("iteration_seconds"):  # a local method has stages instead
            yield (
                f"Iteration    moves {in_words(cluster['iteration_bytes_moved'])} and takes "
                f"{duration(sum(spent.values()))}: {duration(spent['workers'])} on the workers, "
                f"{duration(spent['client'])} here, {duration(spent['transfer'])} in transit"
            )
        if estimate["side_by_side"]:
            yield "These figures are for jobs spread over all workers in turn. They fit side by side, and will run so."


def orbitals_used(run: Document) -> Iterator[str]:
    spaces = f"{orbitals(run, 'n_occ')} occupied and {orbitals(run, 'n_vir')} virtual orbitals"
    yield f"Correlated: {spaces}{' (alpha+beta)' if 'beta' in run else ''}, {run['n_aux']} fitting functions"
    if is_local(run):
        yield f"Fragments:  one for each occupied orbital, at the accuracy {run['settings']['accuracy']}"
    else:
        yield f"Fragment:   {orbitals(run, 'n_frag_occ')} occupied and {orbitals(run, 'n_frag_vir')} virtual"
    if run["n_triples_vir"] is not None:
        yield f"Triples:    {orbitals(run, 'n_triples_vir')} virtual"
    if "beta" in run:
        found = f", <S^2> = {run['s_squared']:.4f} in the SCF" if "s_squared" in run else ""  # a dry run has none
        yield f"Spin:       multiplicity {run['multiplicity']}{found}"
    yield from setup([run])


def setup(runs: Sequence[Document]) -> Iterator[str]:
    """What was really used. A value in which the runs differ is given for each."""
    for name, key in (("Frozen:", "n_frozen"), ("Fitting:", "auxbasis"), ("SCF fit:", "scf_auxbasis")):
        each = "; ".join(f"{run[key]} in {run['name']}" for run in runs)
        yield f"{name:12}{each if len({run[key] for run in runs}) > 1 else runs[0][key]}"
    if "stable" in runs[0]:  # a dry run has no SCF
        solvent, charges = (runs[0]["settings"][name] for name in ("solvent", "point_charges"))
        said = [" and ".join(dict.fromkeys(run["reference"].upper() for run in runs)), runs[0]["x2c"] and "with X2C"]
        said += [solvent and f"in {solvent}", charges and f"with the point charges of {charges}", _stability(runs)]
        yield f"SCF:        {', '.join(filter(None, said))}"


def _stability(runs: Sequence[Document]) -> str:
    verdicts = [run["stable"] for run in runs if run["e_hf"] is not None]
    if not (saddles := verdicts.count(False)):
        return "stable" if set(verdicts) == {True} else "stability not tested"
    where = f" in {saddles} of {len(runs)} runs" if len(runs) > 1 else ""
    if runs[0]["settings"]["stability"] == "auto":
        return f"on the symmetric solution{where}, which correlates best"
    return f"on a SADDLE point{where}"

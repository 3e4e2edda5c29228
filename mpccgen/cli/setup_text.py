"""How a job is set up, and what a dry run expects of it, as text for a terminal."""

from collections.abc import Iterator, Sequence

from mpccgen.jobs.levels import Document, each_spin, label, triples_counts

from .cells import counted, duration, in_bytes


def dry_run(estimate: Document) -> Iterator[str]:
    parts, plan, seconds = estimate["parts"], estimate["plan"], estimate["seconds"]
    several = f", the largest of {len(parts)} jobs" if len(parts) > 1 else ""
    yield f"Dry run of {label(estimate['method'])}/{estimate['settings']['basis']} on {estimate['name']}{several}"
    yield from orbitals_used(estimate)
    yield "With no SCF, the fragment's size and all that follows are estimates."
    yield ""
    yield f"Plan         {', '.join(_route(plan))}"
    yield f"Flops        {estimate['flops'] / 1e9:,.{0 if estimate['flops'] > 1e11 else 2}f} GFlop after the SCF"
    peak, least = in_bytes(estimate["peak_memory_bytes"]), in_bytes(estimate["least_memory_bytes"])
    yield f"Peak memory  {peak}; it can run in a --max-memory of {least}"
    yield f"Time         {duration(seconds['scf'])} for the SCF, {duration(seconds['correlation'])} after it"
    if cluster := estimate["cluster"]:
        yield from _cluster(cluster, estimate["side_by_side"])


def has_low_level(plan: Document) -> bool:
    """One without has nothing to iterate, and so no singles."""
    return plan["low_level"] != "none"


def _route(plan: Document) -> Iterator[str]:
    if has_low_level(plan):
        yield f"{plan['low_level']} low level"
    if plan["form"]:
        yield plan["form"]
    yield plan["dtype"]
    yield counted(plan["threads"], "thread")
    if plan["integrals_on_disk"]:
        yield "integrals on disk"


def _cluster(cluster: Document, side_by_side: bool) -> Iterator[str]:
    threads, seconds = cluster["worker_threads"], cluster["iteration_seconds"]
    yield (
        f"Workers      {cluster['workers']} of {counted(threads, 'thread')}, each with "
        f"{in_bytes(cluster['worker_memory_bytes'])}, of which {in_bytes(cluster['shard_bytes'])} are its share of J_vv"
    )
    yield (
        f"Iteration    moves {in_bytes(cluster['iteration_bytes_moved'])} and takes {duration(sum(seconds.values()))}: "
        f"{duration(seconds['workers'])} on the workers, {duration(seconds['client'])} here, "
        f"{duration(seconds['transfer'])} in transit"
    )
    if side_by_side:
        yield "These figures are for jobs spread over all workers in turn. They fit side by side, and will run so."


def orbitals_used(run: Document) -> Iterator[str]:
    def counts(key: str) -> str:
        return _by_spin([own[key] for own in each_spin(run)])

    spins = " (alpha+beta)" if "beta" in run else ""
    spaces = f"{counts('n_occ')} occupied and {counts('n_vir')} virtual orbitals{spins}"
    yield f"Correlated: {spaces}, {run['n_aux']} fitting functions"
    yield f"Fragment:   {counts('n_frag_occ')} occupied and {counts('n_frag_vir')} virtual"
    if triples_counts(run):
        yield f"Triples:    {_by_spin(triples_counts(run))} virtual"
    if "beta" in run:
        found = f", <S^2> = {run['s_squared']:.4f} in the SCF" if "s_squared" in run else ""  # a dry run has none
        yield f"Spin:       multiplicity {run['multiplicity']}{found}"
    yield from setup([run])


def setup(runs: Sequence[Document]) -> Iterator[str]:
    """What was really used. A value in which the runs differ is given for each."""

    def values(key: str) -> str:
        if len({run[key] for run in runs}) == 1:
            return str(runs[0][key])
        return "; ".join(f"{run[key]} in {run['name']}" for run in runs)

    yield f"Frozen:     {values('n_frozen')}"
    yield f"Fitting:    {values('auxbasis')}"
    yield f"SCF fit:    {values('scf_auxbasis')}"
    if "stable" in runs[0]:  # a dry run has no SCF
        kinds = " and ".join(dict.fromkeys(run["reference"].upper() for run in runs))
        yield f"SCF:        {', '.join([kinds, *_additions(runs[0]), _stability(runs)])}"


def fragment_sizes(run: Document) -> str:
    """For a table's cell."""
    I, A, o, v = (
        _by_spin([own[key] for own in each_spin(run)]) for key in ("n_frag_occ", "n_frag_vir", "n_occ", "n_vir")
    )
    return f"{I},{A} of {o},{v}" + (f", (T) {_by_spin(kept)}" if (kept := triples_counts(run)) else "")


def _by_spin(counts: Sequence[int]) -> str:
    return "+".join(map(str, counts))


def _additions(run: Document) -> Iterator[str]:
    if run["x2c"]:
        yield "with X2C"
    if solvent := run["settings"]["solvent"]:
        yield f"in {solvent}"
    if charges := run["settings"]["point_charges"]:
        yield f"with the point charges of {charges}"


def _stability(runs: Sequence[Document]) -> str:
    verdicts = [run["stable"] for run in runs if run["e_hf"] is not None]
    if saddles := verdicts.count(False):
        return "on a SADDLE point" + (f" in {saddles} of {len(runs)} runs" if len(runs) > 1 else "")
    return "stable" if set(verdicts) == {True} else "stability not tested"

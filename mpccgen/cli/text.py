"""Documents as text for a terminal."""

from collections.abc import Iterator, Sequence
from typing import Any

from mpccgen.kernels.choice import SHIPPED

Document = dict[str, Any]
FLAG = "NOT CONVERGED"


def describe(document: Document) -> str:
    views = {"run": _run, "fragment": _fragment, "interaction": _difference, "reaction": _difference, "scan": _scan}
    view = _dry_run if document.get("dry_run") else views[document["command"]]
    return "\n".join(printable(line).rstrip() for line in view(document))


def printable(text: str) -> str:
    """A file's title or name cannot steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _run(run: Document) -> Iterator[str]:
    name, figures, seconds = _method(run), run["diagnostics"], run["seconds"]
    yield f"{name}/{run['settings']['basis']} on {run['name']}"
    yield from _orbitals(run)
    yield ""
    rows = [
        ["HF", "", f"{run['e_hf']:.9f}", ""],
        ["MP2", f"{run['e_mp2']:.9f}", f"{run['e_hf'] + run['e_mp2']:.9f}", ""],
    ]
    if name != "MP2":
        rows.append([name, f"{run['e_corr']:.9f}", f"{run['e_tot']:.9f}", _ending(run)])
    if ccsd := run.get("ccsd"):
        rows.append(["CCSD", f"{ccsd['e_corr']:.9f}", f"{ccsd['e_tot']:.9f}", _ending(ccsd)])
    yield from _table(["Hartree", "correlation", "total", ""], rows, "<>><")
    if ccsd:
        yield f"{name} - CCSD: {ccsd['difference']:+.9f} Eh, {ccsd['difference_kcal_per_mol']:+.3f} kcal/mol"
    yield ""
    if _has_singles(run):
        is_whole = (run["n_frag_occ"], run["n_frag_vir"]) == (run["n_occ"], run["n_vir"])
        whose = "" if is_whole else " (the embedding's, not CCSD's)"
        yield f"T1 diagnostic {_t1(run)}{whose}, HOMO-LUMO gap {figures['gap']:.3f} Eh"
        yield (
            f"Largest amplitude: {figures['largest_fragment_amplitude']:.3f} in the fragment, "
            f"{figures['largest_environment_amplitude']:.3f} in the environment"
        )
    else:
        yield f"HOMO-LUMO gap {figures['gap']:.3f} Eh, largest amplitude {figures['largest_environment_amplitude']:.3f}"
    yield (
        f"SCF {_time(seconds['scf'])}, correlation {_time(seconds['correlation'])}, "
        f"peak memory {_bytes(run['peak_memory_bytes'])}{', resumed from a checkpoint' * run['resumed']}"
    )


def _difference(result: Document) -> Iterator[str]:
    what = result.get("equation") or "Counterpoise-corrected interaction energy"
    yield f"{what}, in {result['settings']['basis']}"
    yield from _setup(result["parts"])
    yield ""
    rows = [
        [p["name"], f"{c:+g}", _sizes(p), f"{p['e_hf']:.9f}", f"{p['e_tot']:.9f}", _t1(p), _flag(p)]
        for c, p in zip(result["coefficients"], result["parts"])
    ]
    t1 = _t1_heading(result["parts"])
    yield from _table(["", "", "fragment", "HF / Eh", f"{_method(result)} / Eh", t1, ""], rows, "<>>>>><")
    yield ""
    levels, energies = _levels(result), result["kcal_per_mol"]
    row = ["kcal/mol", *(_kcal(energies[level]) for level in levels), _flag(result)]
    yield from _table(["", *levels.values(), ""], [row], "<" + ">" * len(levels) + "<")
    if "ccsd" in energies:
        yield f"{_method(result)} - CCSD: {energies['total'] - energies['ccsd']:+.3f} kcal/mol"


def _scan(scan: Document) -> Iterator[str]:
    levels, rows = _levels(scan), []
    for number, point in enumerate(scan["points"], 1):
        row = [str(number), (point["title"] or point["name"])[:30]]
        if point["e_tot"] is None:
            rows.append([*row, *[""] * (len(levels) + 3), "FAILED"])
        else:
            relative = [_kcal(point["kcal_per_mol"][level]) if point["kcal_per_mol"] else "" for level in levels]
            rows.append([*row, _sizes(point), f"{point['e_tot']:.9f}", *relative, _t1(point), _flag(point)])
    yield f"Scan in {scan['settings']['basis']}. Levels are in kcal/mol, from the first frame that converged."
    yield from _setup(scan["points"])
    yield ""
    header = ["frame", "", "fragment", f"{_method(scan)} / Eh", *levels.values(), _t1_heading(scan["points"]), ""]
    yield from _table(header, rows, "><" + ">" * (len(levels) + 3) + "<")


def _fragment(fragment: Document) -> Iterator[str]:
    yield f"{fragment['name']} in {fragment['settings']['basis']}, with the reference basis {fragment['minao']}"
    yield from _orbitals(fragment)
    if fragment["natural"]:
        yield f"Of the fragment's virtual orbitals, {fragment['natural']} are MP2 natural orbitals."
    for key, space in (("occ", "occupied"), ("vir", "virtual")):
        orbitals, eigenvalues = fragment[f"{key}_orbitals"], fragment[f"{key}_eigenvalues"]
        rows = [[str(k), f"{orbital['eigenvalue']:.4f}", orbital["location"]] for k, orbital in enumerate(orbitals, 1)]
        rows.insert(sum(orbital["in_fragment"] for orbital in orbitals), ["", "-- cut --", ""])
        if rest := eigenvalues[len(orbitals) :]:
            rows.append([f"{len(rest)} more", f"<= {rest[0]:.4f}", ""])
        yield ""
        yield from _table([space, "eigenvalue", "on atoms"], rows, ">><")


def _dry_run(estimate: Document) -> Iterator[str]:
    parts, plan, seconds = estimate["parts"], estimate["plan"], estimate["seconds"]
    several = f", the largest of {len(parts)} jobs" if len(parts) > 1 else ""
    yield f"Dry run of {_method(estimate)}/{estimate['settings']['basis']} on {estimate['name']}{several}"
    yield from _orbitals(estimate)
    yield "With no SCF, the fragment's size and all that follows are estimates."
    yield ""
    route = [f"{plan['low_level']} low level" * (plan["low_level"] != "none"), plan["form"], plan["dtype"]]
    route += [f"{plan['threads']} thread{'s' * (plan['threads'] > 1)}", "integrals on disk" * plan["integrals_on_disk"]]
    yield f"Plan         {', '.join(filter(None, route))}"
    yield f"Flops        {estimate['flops'] / 1e9:,.{0 if estimate['flops'] > 1e11 else 2}f} GFlop after the SCF"
    peak, least = _bytes(estimate["peak_memory_bytes"]), _bytes(estimate["least_memory_bytes"])
    yield f"Peak memory  {peak}; it can run in a --max-memory of {least}"
    yield f"Time         {_time(seconds['scf'])} for the SCF, {_time(seconds['correlation'])} after it"
    if cluster := estimate["cluster"]:
        yield from _cluster(cluster, estimate["side_by_side"])


def _cluster(cluster: Document, side_by_side: bool) -> Iterator[str]:
    threads, seconds = cluster["worker_threads"], cluster["iteration_seconds"]
    yield (
        f"Workers      {cluster['workers']} of {threads} thread{'s' * (threads > 1)}, each with "
        f"{_bytes(cluster['worker_memory_bytes'])}, of which {_bytes(cluster['shard_bytes'])} are its share of J_vv"
    )
    yield (
        f"Iteration    moves {_bytes(cluster['iteration_bytes_moved'])} and takes {_time(sum(seconds.values()))}: "
        f"{_time(seconds['workers'])} on the workers, {_time(seconds['client'])} here, "
        f"{_time(seconds['transfer'])} in transit"
    )
    if side_by_side:
        yield "These figures are for jobs spread over all workers in turn. They fit side by side, and will run so."


def _orbitals(run: Document) -> Iterator[str]:
    yield f"Correlated: {run['n_occ']} occupied and {run['n_vir']} virtual orbitals, {run['n_aux']} fitting functions"
    yield f"Fragment:   {run['n_frag_occ']} occupied and {run['n_frag_vir']} virtual"
    yield from _setup([run])


def _setup(runs: Sequence[Document]) -> Iterator[str]:
    """What was really used. A value in which the runs differ is given for each."""

    def values(key: str) -> str:
        if len({run[key] for run in runs}) == 1:
            return str(runs[0][key])
        return "; ".join(f"{run[key]} in {run['name']}" for run in runs)

    yield f"Frozen:     {values('n_frozen')}"
    yield f"Fitting:    {values('auxbasis')}"
    yield f"SCF fit:    {values('scf_auxbasis')}"
    if "stable" in runs[0]:  # a dry run has no SCF
        yield f"SCF:        {', '.join(['RHF', *_additions(runs[0]), _stability(runs)])}"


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


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], alignment: str) -> Iterator[str]:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, alignment, widths))


def _levels(document: Document) -> dict[str, str]:
    compared = {"ccsd": "CCSD"} if document["settings"]["compare"] else {}
    return {"hf": "HF", "mp2": "MP2"} | ({} if document["method"] == "mp2" else {"total": _method(document)}) | compared


def _method(document: Document) -> str:
    return document["method"].upper() if document["method"] in SHIPPED else document["method"]


def _sizes(run: Document) -> str:
    return f"{run['n_frag_occ']},{run['n_frag_vir']} of {run['n_occ']},{run['n_vir']}"


def _has_singles(run: Document) -> bool:
    return run["plan"] is not None and run["plan"]["low_level"] != "none"


def _t1(run: Document) -> str:
    return f"{run['diagnostics']['t1']:.4f}" if _has_singles(run) else ""


def _t1_heading(runs: Sequence[Document]) -> str:
    return "T1" if any(map(_has_singles, runs)) else ""


def _flag(run: Document) -> str:
    if not run["converged"]:
        return FLAG
    return "SCF SADDLE" if run["stable"] is False else ""


def _ending(run: Document) -> str:
    return f"{'converged in' if run['converged'] else FLAG + ' after'} {run['iterations']} iterations"


def _kcal(energy: float) -> str:
    return f"{energy:z.3f}"


def _bytes(size: int) -> str:
    return f"{-(-size // 10**8) / 10:g} GB" if size >= 10**10 else f"{-(-size // 10**6)} MB"


def _time(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

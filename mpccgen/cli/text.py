"""Documents as text for a terminal."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from mpccgen.jobs.records import Document
from mpccgen.runtime.memory import in_words
from mpccgen.settings import COMPARISONS

from .cells import counted, duration, flag, fragment_sizes, has_singles, is_local, kcal, t1, table
from .setup_text import dry_run, orbitals_used, setup
from .streams import printable


def describe(document: Document) -> str:
    views = {"run": _run, "fragment": _fragment, "interaction": _difference, "reaction": _difference, "scan": _scan}
    views |= dict.fromkeys(("gradient", "optimize"), _forces)
    views["excite"] = _states
    view = dry_run if document.get("dry_run") else views[document["command"]]
    return "\n".join(printable(line).rstrip() for line in view(document))


def _run(run: Document) -> Iterator[str]:
    if "bases" in run:
        for own in run["bases"]:
            yield from _run(own | {"name": run["name"]})
            yield ""
        yield f"{_method(run)} {'with MP2 in a larger basis' if 'mp2_basis' in run else 'at the basis-set limit'}"
        yield from _formulas(run)
        yield ""
        yield from _energies(run)
        return
    figures, seconds = run["diagnostics"], run["seconds"]
    yield f"{_method(run)}/{run['settings']['basis']} on {run['name']}"
    yield from orbitals_used(run)
    yield ""
    yield from _energies(run)
    yield ""
    if has_singles(run):
        is_like_ccsd = run["n_frag_vir"] == run["n_vir"] or is_local(run) or "second_order" in run["corrections"]
        whose = "" if is_like_ccsd else " (the embedding's, not CCSD's)"
        yield f"T1 diagnostic {t1(run)}{whose}, HOMO-LUMO gap {figures['gap']:.3f} Eh"
        yield (
            f"Largest amplitude: {figures['largest_fragment_amplitude']:.3f} in the fragment, "
            f"{figures['largest_environment_amplitude']:.3f} in the environment"
        )
    elif not run["is_mean_field"]:
        yield f"HOMO-LUMO gap {figures['gap']:.3f} Eh, largest amplitude {figures['largest_environment_amplitude']:.3f}"
    resumed = ", resumed from a checkpoint" if run["resumed"] else ""
    yield (
        f"SCF {duration(seconds['scf'])}, correlation {duration(seconds['correlation'])}, "
        f"peak memory {in_words(run['peak_memory_bytes'])}{resumed}"
    )


def _states(run: Document) -> Iterator[str]:
    seconds, has_strengths = run["seconds"], "oscillator_strength" in run["states"][0]
    yield f"EOM-{_method(run)}/{run['settings']['basis']} on {run['name']}"
    yield from orbitals_used(run)
    yield ""
    yield from _energies(run)
    yield ""
    rows = []
    for n, state in enumerate(run["states"], 1):
        strength = [f"{state['oscillator_strength']:z.4f}"] if has_strengths else []
        leading = "; ".join(f"{own['label']} ({own['weight']:.0%})" for own in state["orbitals"])
        rows.append(
            [str(n), f"{state['ev']:.4f}", f"{state['energy']:.6f}", *strength, f"{state['singles']:.0%}", leading]
        )
    header = [run["kind"], "eV", "Hartree", *(["strength"] if has_strengths else []), "singles", "leading orbitals"]
    yield from table(header, rows, ">" * (len(header) - 1) + "<")
    yield ""
    yield (
        f"SCF {duration(seconds['scf'])}, ground state {duration(seconds['correlation'])}, "
        f"states {duration(seconds['states'])}, peak memory {in_words(run['peak_memory_bytes'])}"
    )


def _energies(run: Document) -> Iterator[str]:
    levels, others = _levels(run), _compared(run)
    energies = run["energies"]
    endings = {"total": _ending(run)} | {key: _ending(run[key]) for key in others}
    if "bases" in run or run["is_mean_field"]:  # each basis has its own count of iterations
        endings = {"total": flag(run)}
    endings["total"] = _error_bar(run.get("uncertainty"), 6) + endings["total"]
    rows = []
    for level, name in levels.items():
        correlation = "" if level == "hf" else f"{energies[level] - run['e_hf']:.9f}"
        rows.append([name, correlation, f"{energies[level]:.9f}", endings.get(level, "")])
    yield from table(["Hartree", "correlation", "total", ""], rows, "<>><")
    for key in others:
        hartree, kcal = run[key]["difference"], run[key]["difference_kcal_per_mol"]
        yield f"{_method(run)} - {levels[key]}: {hartree:+.9f} Eh, {kcal:+.3f} kcal/mol"


def _formulas(result: Document) -> Iterator[str]:
    if added := result.get("mp2_basis", {}):
        yield f"Energy:     {added['formula']}"
    for formulas in filter(None, (result.get("extrapolation"), added.get("extrapolation"))):
        yield f"Limit:      HF is {formulas['hf']}, by {formulas['hf_source']}"
        yield f"            correlation is {formulas['correlation']}"
        yield f"            by {formulas['source']}"


def _difference(result: Document) -> Iterator[str]:
    what = result.get("equation") or "Counterpoise-corrected interaction energy"
    yield f"{what}, in {result['settings']['basis']}"
    yield from setup(result["parts"])
    yield from _formulas(result)
    yield ""
    parts, rows = result["parts"], []
    spin = ["2S+1", "<S^2>"] if any("beta" in part for part in parts) else []
    for coefficient, part in zip(result["coefficients"], parts):
        state = [str(part["multiplicity"]), f"{part['s_squared']:.3f}"] if spin else []
        totals = [f"{part[key]:.9f}" for key in ("e_hf", "e_tot")]
        rows.append([part["name"], f"{coefficient:+g}", *state, fragment_sizes(part), *totals, t1(part), flag(part)])
    header = ["", "", *spin, "fragment", "HF / Eh", f"{_method(result)} / Eh", _t1_heading(parts), ""]
    yield from table(header, rows, "<" + ">" * (len(header) - 2) + "<")
    yield ""
    levels, energies, by_basis = _levels(result), result["kcal_per_mol"], result.get("kcal_per_mol_by_basis", {})
    rows = [
        [basis, *(kcal(own[level]) if level in own else "" for level in levels), ""] for basis, own in by_basis.items()
    ]
    cells = {level: kcal(energies[level]) for level in levels}
    if "total" in cells:
        cells["total"] += f" {_error_bar(result.get('uncertainty_kcal_per_mol'), 3)}".rstrip()
    rows.append(["limit" if by_basis else "kcal/mol", *cells.values(), flag(result)])
    yield from table(["kcal/mol" if by_basis else "", *levels.values(), ""], rows, "<" + ">" * len(levels) + "<")
    for key in _compared(result):
        yield f"{_method(result)} - {levels[key]}: {energies['total'] - energies[key]:+.3f} kcal/mol"
    if shares := result.get("decomposition"):
        hf, between, within = (kcal(shares[key]) for key in ("hf", "between", "within"))
        yield f"Of that, HF is {hf}, correlation between the monomers {between}, and its change within them {within}"


def _scan(scan: Document) -> Iterator[str]:
    levels, rows, first = _levels(scan), [], scan["points"][0]
    spin = ["<S^2>"] if "beta" in first else []
    for number, point in enumerate(scan["points"], 1):
        row = [str(number), (point["label"] or point["name"])[-30:]]
        if point["e_tot"] is None:
            rows.append([*row, *[""] * (len(levels) + len(spin) + 3), "FAILED"])
        else:
            relative = [kcal(point["kcal_per_mol"][level]) if point["kcal_per_mol"] else "" for level in levels]
            row += [fragment_sizes(point), f"{point['e_tot']:.9f}", *relative, t1(point)]
            ending = _error_bar(point.get("uncertainty_kcal_per_mol"), 3) + flag(point)
            rows.append([*row, *(f"{point['s_squared']:.3f}" for _ in spin), ending])
    yield f"Scan in {scan['settings']['basis']}. Levels are in kcal/mol, from the first frame that converged."
    if spin:
        yield f"Spin:       multiplicity {first['multiplicity']}"
    yield from setup(scan["points"])
    yield from _formulas(scan)
    yield ""
    header = ["frame", "", "fragment", f"{_method(scan)} / Eh", *levels.values(), _t1_heading(scan["points"]), *spin]
    yield from table([*header, ""], rows, "><" + ">" * (len(header) - 2) + "<")


def _fragment(fragment: Document) -> Iterator[str]:
    yield f"{fragment['name']} in {fragment['settings']['basis']}, with the reference basis {fragment['minao']}"
    yield from orbitals_used(fragment)
    if fragment["natural"]:
        yield f"Of the fragment's virtual orbitals, {fragment['natural']} are MP2 natural orbitals."
    spins = {"": "alpha ", "beta_": "beta "} if "beta" in fragment else {"": ""}
    for prefix, (key, space) in product(spins, (("occ", "occupied"), ("vir", "virtual"))):
        orbitals, eigenvalues = fragment[f"{prefix}{key}_orbitals"], fragment[f"{prefix}{key}_eigenvalues"]
        what, digits = (
            ("occupation", ".2e") if key == "vir" and fragment["occupation"] is not None else ("eigenvalue", ".4f")
        )
        rows = [[str(k), f"{o['eigenvalue']:{digits}}", o["location"]] for k, o in enumerate(orbitals, 1)]
        rows.insert(sum(orbital["in_fragment"] for orbital in orbitals), ["", "-- cut --", ""])
        if rest := eigenvalues[len(orbitals) :]:
            rows.append([f"{len(rest)} more", f"<= {rest[0]:{digits}}", ""])
        yield ""
        yield from table([spins[prefix] + space, what, "on atoms"], rows, ">><")


def _forces(result: Document) -> Iterator[str]:
    yield from _run(result)
    yield ""
    if result["gradient"] is None:
        yield "There is no gradient, since the amplitudes did not converge."
        return
    yield from _by_atom("Eh/Bohr", result["symbols"], result["gradient"], "dE/d")
    way = "analytic" if result["analytic"] else "by finite differences"
    yield f"The gradient is {way}, and took {duration(result['seconds']['gradient'])}"
    if dipole := result["dipole"]:
        yield f"Dipole {math.hypot(*dipole):.5f} Debye: {' '.join(format(part, 'z.5f') for part in dipole)}"
    if "geometry" in result:
        yield ""
        yield from _by_atom("Angstrom", result["symbols"], [row[1:] for row in result["geometry"]], "")
        sought = "transition state" if result["transition_state"] else "minimum"
        ending = "converged" if result["converged"] else "has NOT CONVERGED"
        if not all(result[key]["converged"] for key in _compared(result)):
            ending = "ended"  # the flag is the comparison's; a warning tells of a search that failed too
        saved = f". The geometry is in {result['out']}" if result["out"] not in (None, *result["unwritten"]) else ""
        yield f"The search for a {sought} {ending} in {counted(result['steps'], 'step')}{saved}"


def _by_atom(unit: str, symbols: list[str], rows: list[list[float]], prefix: str) -> Iterator[str]:
    cells = [[f"{atom} {symbols[atom]}", *(f"{value:z.8f}" for value in row)] for atom, row in enumerate(rows)]
    return table([unit, *(prefix + axis for axis in "xyz")], cells, "<>>>")


def _levels(document: Document) -> dict[str, str]:
    """Without the method's own first level, where that is MP2 again."""
    levels = list(document["levels"].items())
    return dict(levels[:2] + levels[2 + (document["uncorrected_method"] == "mp2") :])


def _method(document: Document) -> str:
    return document["levels"]["total"]


def _compared(document: Document) -> list[str]:
    return [key for key in COMPARISONS if key in document["levels"]]


def _t1_heading(runs: Sequence[Document]) -> str:
    return "T1" if any(map(has_singles, runs)) else ""


def _ending(run: Document) -> str:
    return f"{'converged in' if run['converged'] else 'NOT CONVERGED after'} {run['iterations']} iterations"


def _error_bar(uncertainty: float | None, digits: int) -> str:
    return "" if uncertainty is None else f"\u00b1 {uncertainty:.{digits}f} "

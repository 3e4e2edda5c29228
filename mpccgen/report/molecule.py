"""The sections of the commands for one molecule."""

import math
from collections.abc import Iterator
from itertools import product

from mpccgen.runtime.memory import in_words

from .document import Section
from .plot import Plot, Series
from .setup import duration, formulas, setup
from .tables import (
    ENERGY_BAR,
    Column,
    Document,
    Unit,
    compared,
    counted,
    fixed,
    flag,
    has_singles,
    level_of_theory,
    levels_of,
    method_of,
    pairs,
    run_record,
    table,
)

STEPS = {"scf": "SCF", "correlation": "correlation", "gradient": "gradient", "states": "states"}


def energy(run: Document) -> Iterator[Section]:
    """Its record is for `run` alone: every other command has a table of its own."""
    heading = f"{'EOM-' if 'states' in run else ''}{level_of_theory(run)} on {run['name']}"
    yield pairs(heading, setup(run) | formulas(run))
    if bases := run.get("bases"):
        columns = [Column("level"), Column("e_hf", "HF / Eh", fixed(9)), Column("e_tot", "total / Eh", fixed(9))]
        named = [run_record(own) | {"level": level_of_theory(own)} for own in bases]
        yield table([*columns, Column("flag")], named)
    levels, others = levels_of(run), compared(run)
    rows = {level: {"name": name, "total": run["energies"][level]} for level, name in levels.items()}
    for level in rows.keys() - {"hf"} if "hf" in rows else ():
        rows[level]["correlation"] = rows[level]["total"] - run["e_hf"]
    for level, own in ({"total": run} | {key: run[key] for key in others}).items():
        verdict = "converged in" if own["converged"] else "NOT CONVERGED after"
        has_count = own["iterations"] and not bases
        rows[level]["ending"] = f"{verdict} {counted(own['iterations'], 'iteration')}" if has_count else flag(run)
    rows["total"][ENERGY_BAR.key] = run.get(ENERGY_BAR.key)
    columns = [Column("name", "Hartree"), *(Column(key, key, fixed(9)) for key in ("correlation", "total"))]
    columns += [ENERGY_BAR, Column("ending")]
    yield table(columns, list(rows.values()), records=[run_record(run)] if run["command"] == "run" else ())
    unit = Unit.of(run)
    gaps = [
        f"{method_of(run)} - {levels[key]}: {run[key]['difference']:+.9f} Eh, "
        f"{unit(run[key]['difference_kcal_per_mol'], '+')} {unit.name}"
        for key in others
    ]
    yield Section("", [*gaps, *_diagnostics(run)])


def _diagnostics(run: Document) -> Iterator[str]:
    figures = run["diagnostics"]
    gap = f"HOMO-LUMO gap {figures['gap']:.3f} Eh"
    if has_singles(run):
        is_like_ccsd = run["n_frag_vir"] == run["n_vir"] or run["is_local"] or "second_order" in run["corrections"]
        whose = "" if is_like_ccsd else " (the embedding's, not CCSD's)"
        largest = max(figures["largest_fragment_amplitude"], figures["largest_environment_amplitude"])
        gap = f"T1 diagnostic {figures['t1']:.4f}{whose}, largest amplitude {largest:.3f}, {gap}"
    if figures["gap"]:  # there is none with no excitation
        yield gap
    spent = [f"{name} {duration(run['seconds'][step])}" for step, name in STEPS.items() if run["seconds"].get(step)]
    resumed = ["resumed from a checkpoint"] if run["resumed"] else []
    yield ", ".join([*spent, f"peak memory {in_words(run['peak_memory_bytes'])}", *resumed])


def forces(result: Document) -> Iterator[Section]:
    yield from energy(result)
    if result["gradient"] is None:
        yield Section("", ["There is no gradient, since the amplitudes did not converge."])
        return
    atoms = [{"atom": atom, "element": symbol} for atom, symbol in enumerate(result["symbols"])]
    for atom, row in zip(atoms, result.get("geometry", ())):
        atom |= dict(zip("xyz", row[1:]))
    for atom, row in zip(atoms, result["gradient"]):
        atom |= {f"gradient_{axis}": slope for axis, slope in zip("xyz", row)}
    names = [Column("atom", "", str), Column("element")]
    heading = f"Gradient in Eh/Bohr, {'analytic' if result['analytic'] else 'by finite differences'}"
    slopes = [Column(f"gradient_{axis}", f"dE/d{axis}", fixed(8)) for axis in "xyz"]
    yield table([*names, *slopes], atoms, heading, records=atoms)
    if dipole := result["dipole"]:
        yield Section("", [f"Dipole {math.hypot(*dipole):.5f} Debye: {' '.join(map(fixed(5), dipole))}"])
    if "geometry" in result:
        yield table([*names, *(Column(axis, axis, fixed(8)) for axis in "xyz")], atoms, "Geometry in Angstrom")
        yield Section("", list(_search(result)))


def _search(result: Document) -> Iterator[str]:
    sought = "transition state" if result["transition_state"] else "minimum"
    ending = "converged" if result["converged"] else "has NOT CONVERGED"
    if not all(result[key]["converged"] for key in compared(result)):
        ending = "ended"  # the flag is the comparison's; a warning tells of a search that failed too
    saved = f". The geometry is in {result['out']}" if result["out"] not in (None, *result["unwritten"]) else ""
    yield f"The search for a {sought} {ending} in {counted(result['steps'], 'step')}{saved}"
    if frequency := result.get("imaginary_frequency"):
        moves = [math.hypot(*row) for row in result["imaginary_mode"]]
        moved = [f"{own}{atom}" for atom, own in enumerate(result["symbols"]) if moves[atom] > max(moves) / 2]
        yield f"Its imaginary frequency is {wavenumber(frequency)} cm^-1, and mostly moves {' '.join(moved)}"


def vibrations(result: Document) -> Iterator[Section]:
    yield from energy(result)
    if not (thermo := result["thermo"]):
        yield Section("", ["There are no frequencies, since the amplitudes did not converge."])
        return
    modes = [{"mode": number, "frequency": own} for number, own in enumerate(result["frequencies"], 1)]
    if modes:
        columns = [Column("mode", "mode", str), Column("frequency", "cm^-1", wavenumber)]
        yield table(columns, modes, "Harmonic frequencies", records=modes)
    names = {"zpe": "zero-point level", "enthalpy": "enthalpy", "gibbs": "free energy"}
    rows = [{"name": name, "added": thermo[key], "total": result["e_tot"] + thermo[key]} for key, name in names.items()]
    columns = [Column("name", "Hartree"), Column("added", "correction", fixed(6)), Column("total", "total", fixed(6))]
    yield table(columns, rows, f"At {conditions(thermo)}, with the symmetry number {thermo['symmetry_number']}")


def wavenumber(frequency: float) -> str:
    return f"{abs(frequency):.1f}{'i' if frequency < 0 else ''}"


def conditions(thermo: Document) -> str:
    return f"{thermo['temperature']:g} K and {thermo['pressure'] / 1000:g} kPa"


def states(run: Document) -> Iterator[Section]:
    yield from energy(run)
    records = []
    for number, state in enumerate(run["states"], 1):
        leading = "; ".join(f"{own['label']} ({own['weight']:.0%})" for own in state["orbitals"])
        records.append({"state": number, **state, "orbitals": leading})
    columns = [Column("state", run["kind"], str), Column("ev", "eV", fixed(4)), Column("energy", "Hartree", fixed(6))]
    columns += [Column("oscillator_strength", "strength", fixed(4)), Column("singles", "singles", "{:.0%}".format)]
    height = "oscillator_strength" if run["kind"] == "singlet" else "singles"
    sticks = Series(run["kind"], "sticks", [(own["ev"], own.get(height, 0), None) for own in records])
    plot = Plot("energy / eV", "share of singles" if height == "singles" else "oscillator strength", [sticks])
    yield table([*columns, Column("orbitals", "leading orbitals")], records, records=records, plot=plot)


def fragment(seen: Document) -> Iterator[Section]:
    heading = f"{seen['name']} in {seen['settings']['basis']}, with the reference basis {seen['minao']}"
    natural = seen["natural"] and f"{seen['natural']} of the fragment's virtual orbitals are MP2 natural orbitals"
    yield pairs(heading, setup(seen) | {"Natural": natural})
    spins = {"": "alpha ", "beta_": "beta "} if "beta" in seen else {"": ""}
    for prefix, (key, space) in product(spins, (("occ", "occupied"), ("vir", "virtual"))):
        orbitals, eigenvalues = seen[f"{prefix}{key}_orbitals"], seen[f"{prefix}{key}_eigenvalues"]
        is_natural = key == "vir" and seen["occupation"] is not None
        what, form = ("occupation", "{:.2e}".format) if is_natural else ("eigenvalue", fixed(4))
        records = [{"space": spins[prefix] + space, "orbital": k, **own} for k, own in enumerate(orbitals, 1)]
        rows = [own | {"eigenvalue": form(own["eigenvalue"])} for own in records]
        rows.insert(sum(own["in_fragment"] for own in records), {"eigenvalue": "-- cut --"})
        if rest := eigenvalues[len(orbitals) :]:
            rows.append({"orbital": f"{len(rest)} more", "eigenvalue": f"<= {form(rest[0])}"})
        columns = [Column("orbital", spins[prefix] + space, str), Column("eigenvalue", what, str)]
        yield table([*columns, Column("location", "on atoms")], rows, records=records)

"""The sections of the commands that compare energies."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile

from .document import Section
from .molecule import conditions, wavenumber
from .plot import Plot, Series
from .setup import shared_setup
from .tables import (
    ENERGY_BAR,
    Column,
    Document,
    Record,
    Unit,
    compared,
    counted,
    difference_record,
    flag,
    level_of_theory,
    levels_of,
    method_of,
    pairs,
    run_columns,
    run_record,
    table,
)

THERMAL = {"enthalpy": "enthalpy", "gibbs": "free energy"}
TOTAL = "kcal_per_mol_total"


def difference(result: Document) -> Iterator[Section]:
    """An interaction, a reaction, or a profile."""
    parts, unit, levels = result["parts"], Unit.of(result), levels_of(result)
    entries = shared_setup(result, parts)
    if thermal := result.get("thermal"):
        entries["Thermal"] = f"{thermal['method']}/{thermal['basis']} geometries and frequencies, {conditions(thermal)}"
    yield pairs(f"{result.get('equation') or 'Interaction energy'}, by {level_of_theory(result)}", entries)
    species = [
        run_record(part)
        | {"times": times or None, "imaginary": part.get("transition_state") and part["frequencies"][0]}
        for times, part in zip(result["coefficients"], parts)
    ]
    species = [own | {"imaginary": own["imaginary"] or None} for own in species]
    columns = run_columns(result, Column("imaginary", "cm^-1", wavenumber))
    yield table([Column("name"), Column("times", "", "{:+g}".format), *columns], species)

    records, plot = (_profile if "profile" in result else _steps)(result, unit)
    is_plain = len(records) == 1 or "without_counterpoise" in result  # then each row has the unit
    shown = [own | {"name": ", ".join(filter(None, (own["name"], unit.name)))} if is_plain else own for own in records]
    columns = [Column("name", "" if is_plain else unit.name), *unit.columns(levels | THERMAL), Column("flag")]
    records = [own | {"name": own["name"] or result["equation"]} for own in records]
    yield table(columns, shown, records=records, plot=plot)

    energies = result["kcal_per_mol"]
    notes = [
        f"{method_of(result)} - {levels[key]}: {unit(energies['total'] - energies[key], '+')} {unit.name}"
        for key in compared(result)
    ]
    if shares := result.get("decomposition"):
        names = {"hf": "HF", "between": "correlation between the monomers", "within": "its change within them"}
        names["mp2_basis"] = "the larger basis"
        notes.append(f"Of the corrected energy: {', '.join(f'{names[key]} {unit(shares[key])}' for key in shares)}")
    if notes:
        yield Section("", notes)


def _steps(result: Document, unit: Unit) -> tuple[list[dict], Plot]:
    """In each basis, and then as a whole. The plot shows how the last moves from level to level."""
    by_basis, levels = result.get("kcal_per_mol_by_basis", {}), levels_of(result)
    records = [{"name": basis} | difference_record({"kcal_per_mol": own}) for basis, own in by_basis.items()]
    for record, run in zip(records, result["parts"][0].get("bases", ())):
        if run["method"] != result["method"]:  # it is only MP2
            record[TOTAL] = None
    whole = "limit" if "extrapolation" in result else "composite" if by_basis else ""
    named = {whole if "equation" in result else "counterpoise-corrected": result}
    if plain := result.get("without_counterpoise"):
        named["uncorrected"] = plain
    series, shown = [], levels | (THERMAL if "thermal" in result else {})
    for name, own in named.items():
        records.append(record := {"name": name} | difference_record(own) | {"flag": flag(own)})
        points = (
            unit.points([(x, record)], f"kcal_per_mol_{level}", bars=level == "total" or level in THERMAL)
            for x, level in enumerate(shown, 1)
        )
        series.append(Series(name or "reaction", "points", [point for found in points for point in found]))
    return records, Plot("", f"energy / ({unit.name})", series, list(shown.values()))


def _profile(result: Document, unit: Unit) -> tuple[list[dict], Plot]:
    records = [
        {
            "name": side["name"],
            "transition_state": side["transition_state"],
            **difference_record(side),
            "flag": flag(result),
        }
        for side in result["profile"]
    ]
    return records, _levels_plot(records, {"total": method_of(result)} | THERMAL, unit, "levels")


def _levels_plot(records: Sequence[Record], levels: Mapping[str, str], unit: Unit, style: str) -> Plot:
    placed = list(enumerate(records, 1))
    series = [Series(name, style, unit.points(placed, f"kcal_per_mol_{level}")) for level, name in levels.items()]
    return Plot("", f"relative energy / ({unit.name})", series, [own["name"] for own in records])


def scan(curve: Document) -> Iterator[Section]:
    points, unit, levels = curve["points"], Unit.of(curve), levels_of(curve)
    entries = {"Levels": f"in {unit.name}, from the first frame that converged"}
    entries["Spin"] = f"multiplicity {points[0]['multiplicity']}" if "beta" in points[0] else ""
    yield pairs(f"Scan by {level_of_theory(curve)}", entries | shared_setup(curve, points))
    records = [
        {"frame": number, "name": own["name"], "title": own["title"], "distance": own["distance"]}
        | run_record(own)
        | difference_record(own, curve["levels"])
        for number, own in enumerate(points, 1)
    ]
    along = "frame" if points[0]["distance"] is None else "distance"
    placed = [(own[along], own) for own in sorted(records, key=lambda own: own[along])]
    series = [
        Series(name, "curve" if is_own else "faint", unit.points(placed, f"kcal_per_mol_{level}", bars=is_own))
        for level, name in levels.items()
        for is_own in [level == "total"]
    ]
    series.append(Series("not converged", "crosses", unit.points((p for p in placed if not p[1]["converged"]), TOTAL)))
    plot = Plot("frame" if along == "frame" else "distance / \u00c5", f"relative energy / ({unit.name})", series)
    shown = [record | {"name": (own["label"] or own["name"])[-30:]} for record, own in zip(records, points)]
    columns = [Column("frame", "frame", str), Column("name"), *run_columns(curve, *unit.columns(levels))]
    yield table(columns, shown, records=records, plot=plot)


def batch(result: Document) -> Iterator[Section]:
    """With reactions, the records and the plot are theirs."""
    parts, unit, method = result["parts"], Unit.of(result), method_of(result)
    entries = shared_setup(result, parts)
    if ranking := result.get("ranking"):
        entries["Ranking"] = f"in {unit.name} from the lowest, with Boltzmann weights at {ranking['temperature']:g} K"
    yield pairs(f"{counted(len(parts), 'molecule')} by {level_of_theory(result)}", entries)
    folders = zip(*(own["name"].split(os.sep)[:-1] for own in parts))  # noqa: PTH206
    folder = "".join(names[0] + os.sep for names in takewhile(lambda names: len(set(names)) == 1, folders))
    records, shown = [], []
    for own in parts:
        record = run_record(own) | difference_record(own)
        records.append(record | {key: own[key] for key in ("weight", "duplicate_of", "failure") if key in own})
        name, first = (
            (own.get(key) or "").removeprefix(folder).removesuffix("/struc.xyz") for key in ("name", "duplicate_of")
        )
        shown.append(records[-1] | {"name": name, "flag": record["flag"] or (first and f"duplicate of {first}")})
    ranks = [*unit.columns({"total": unit.name}), Column("weight", "weight", "{:.1%}".format)]
    columns = [Column("name"), *run_columns(result, *(ranks if ranking else [ENERGY_BAR]))]
    plot = (
        _levels_plot([own for own in shown if not own["flag"]], {"total": method}, unit, "points") if ranking else None
    )
    yield table(columns, shown, records=() if "reactions" in result else records, plot=plot)
    if "reactions" in result:
        yield from _reactions(result, unit)


def _reactions(result: Document, unit: Unit) -> Iterator[Section]:
    records = [
        {"name": own["name"], "equation": own["equation"], **difference_record(own, result["levels"])}
        | {key: own.get(key) for key in ("reference", "error", "converged", "failure")}
        for own in result["reactions"]
    ]
    shown = [own | {"flag": "FAILED" if own["failure"] else flag(own)} for own in records]
    columns = [
        Column("name", unit.name),
        *unit.columns(levels_of(result)),
        Column("reference", "reference", unit.__call__),
    ]
    columns += [Column("error", "error", lambda error: unit(error, "+")), Column("flag")]
    statistics = result["statistics"]
    key, what = ("error", "error") if statistics["count"] else (TOTAL, "reaction energy")
    series = Series(method_of(result), "points", unit.points(enumerate(records, 1), key))
    plot = Plot("", f"{what} / ({unit.name})", [series], [own["name"] for own in records])
    yield table(columns, shown, "Reactions", records=records, plot=plot)
    if count := statistics["count"]:
        figures = {key.replace("_", " "): unit(value) for key, value in statistics.items() if key != "count"}
        yield pairs(f"Errors of {counted(count, 'reaction')}, in {unit.name}", figures)

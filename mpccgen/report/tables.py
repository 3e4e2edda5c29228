"""From a document's parts to flat records, and from records to a table for people."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mpccgen.settings import COMPARISONS
from mpccgen.units import EV_PER_KCAL, KJ_PER_KCAL

from .document import Numbers, Section

Document = dict[str, Any]
Record = Mapping[str, Any]
UNITS = {"kcal": ("kcal/mol", 1, 3), "kj": ("kJ/mol", KJ_PER_KCAL, 2), "ev": ("eV", EV_PER_KCAL, 4)}
BAR = "uncertainty_kcal_per_mol"
OF_A_RUN = ("converged", "iterations", "n_frag_occ", "n_frag_vir", "e_hf", "e_mp2", "e_corr", "e_tot")


class Column(NamedTuple):
    """Without a `form` it holds text."""

    key: str
    title: str = ""
    form: Callable[[Any], str] | None = None


ENERGY_BAR = Column("uncertainty", "", "\u00b1 {:.6f}".format)


class Unit(NamedTuple):
    """For differences, which documents and records have in kcal/mol."""

    name: str
    per_kcal: float
    digits: int

    @classmethod
    def of(cls, document: Document) -> "Unit":
        return cls(*UNITS[document["settings"]["energy_unit"]])

    def __call__(self, kcal: float, sign: str = "") -> str:
        return f"{kcal * self.per_kcal:{sign}z.{self.digits}f}"

    def columns(self, levels: Mapping[str, str]) -> Iterable[Column]:
        """The method's own has its error bar beside it."""
        for level, name in levels.items():
            yield Column(f"kcal_per_mol_{level}", name, self.__call__)
            if level == "total":
                yield Column(BAR, "", lambda bar: f"\u00b1 {self(bar)}")

    def points(self, placed: Iterable[tuple[float, Record]], key: str, *, bars: bool = True) -> list:
        """For a plot, of those records that have the key."""
        found = ((x, own[key], bars and own.get(BAR)) for x, own in placed if own.get(key) is not None)
        return [(x, y * self.per_kcal, bar * self.per_kcal if bar else None) for x, y, bar in found]


def table(columns: Iterable[Column], shown: Sequence[Record], heading: str = "", **more: Any) -> Section:
    """Without the columns in which no record has a value."""
    kept = [column for column in columns if any(record.get(column.key) not in (None, "") for record in shown)]
    rows = [["" if own.get(key) is None else (form or str)(own[key]) for key, _, form in kept] for own in shown]
    return Section(heading, columns=[Numbers(title) if form else title for _, title, form in kept], rows=rows, **more)


def pairs(heading: str, entries: Mapping[str, Any]) -> Section:
    """Those that have a value."""
    return Section(heading, columns=("", ""), rows=[(name, str(value)) for name, value in entries.items() if value])


def fixed(digits: int) -> Callable[[float], str]:
    return f"{{:z.{digits}f}}".format


def run_record(run: Document) -> dict[str, Any]:
    """A run that failed has the keys too."""
    record = {key: run.get(key) for key in ("name", "title", *OF_A_RUN)}
    record |= {f"correction_{name}": energy for name, energy in (run.get("corrections") or {}).items()}
    record |= {f"e_tot_{key}": run[key]["e_tot"] for key in COMPARISONS if key in run}
    if "beta" in run:
        record |= {f"beta_{key}": (run["beta"] or {}).get(key) for key in ("n_frag_occ", "n_frag_vir")}
        record |= {key: run[key] for key in ("beta_n_triples_vir", "s_squared")}
    figures = {key: run.get(key) for key in ("n_triples_vir", "uncertainty")}
    figures["t1"] = run["diagnostics"]["t1"] if has_singles(run) else None
    return record | {key: value for key, value in figures.items() if value is not None} | {"flag": flag(run)}


def difference_record(entry: Document, levels: Iterable[str] = ()) -> dict[str, Any]:
    """It has the keys of those `levels` in any case."""
    energies = dict.fromkeys(levels) | (entry.get("kcal_per_mol") or {})
    return {f"kcal_per_mol_{level}": energies[level] for level in energies} | (
        {BAR: entry[BAR]} if BAR in entry else {}
    )


def run_columns(document: Document, *differences: Column) -> list[Column]:
    total, spin = Column("e_tot", f"{method_of(document)} / Eh", fixed(9)), Column("s_squared", "<S^2>", fixed(3))
    return [total, *differences, Column("t1", "T1", fixed(4)), spin, Column("flag")]


def levels_of(document: Document) -> dict[str, str]:
    """With MP2 once, where that is the method's own first level."""
    levels = document["levels"]
    repeated = document["uncorrected_method"] == "mp2" and ("uncorrected" if "uncorrected" in levels else "mp2")
    return {level: name for level, name in levels.items() if level != repeated}


def method_of(document: Document) -> str:
    return document["levels"]["total"]


def level_of_theory(document: Document) -> str:
    settings = document["settings"]
    basis = settings["basis"] and f"/{basis_name(settings['basis'])}"
    return method_of(document) + (basis or "") + (f" + MP2/{more}" if (more := settings.get("mp2_basis")) else "")


def basis_name(basis: Any) -> str:
    return ",".join(map("=".join, basis.items())) if isinstance(basis, Mapping) else str(basis)


def compared(document: Document) -> list[str]:
    return [key for key in COMPARISONS if key in document["levels"]]


def has_singles(run: Document) -> bool:
    """One without a low level has nothing to iterate."""
    return bool(run.get("plan")) and run["plan"]["low_level"] != "none"


def flag(run: Document) -> str:
    if not run["converged"]:
        return "FAILED" if run.get("e_tot", 0) is None else "NOT CONVERGED"
    return "SCF SADDLE" if run.get("stable") is False and run["settings"]["stability"] != "auto" else ""


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"

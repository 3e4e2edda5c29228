"""A scan's document as a table and as a picture."""

import csv
import io
import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpccgen.errors import InputError
from mpccgen.settings import COMPARISONS

from ..documents import Document

PLOT_FORMATS = (".png", ".svg", ".pdf")
_COLUMNS = ("distance", "converged", "iterations", "n_frag_occ", "n_frag_vir", "e_hf", "e_mp2", "e_corr", "e_tot")


def csv_bytes(scan: Document) -> bytes:
    rows, text = list(_rows(scan)), io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _rows(scan: Document) -> Iterator[dict[str, Any]]:
    """Each frame's cells, by their columns. A failed frame has them all, but empty."""
    points, levels = scan["points"], _levels(scan)
    corrections = max((point["corrections"] or {} for point in points), key=len)
    has_triples = any(point["n_triples_vir"] is not None for point in points)
    for number, point in enumerate(points, 1):
        row = {"frame": number, "name": _as_text(point["name"]), "title": _as_text(point["title"])}
        row |= {key: point[key] for key in _COLUMNS}
        row |= {f"correction_{name}": (point["corrections"] or {}).get(name) for name in corrections}
        if has_triples:
            row["n_triples_vir"] = point["n_triples_vir"]
        row |= {f"e_tot_{key}": point.get(key, {}).get("e_tot") for key in COMPARISONS if key in levels}
        row |= {f"kcal_per_mol_{level}": (point["kcal_per_mol"] or {}).get(level) for level in levels}
        if scan["is_local"]:
            row |= {key: point.get(key) for key in ("uncertainty", "uncertainty_kcal_per_mol")}
        yield row | _spin_cells(point)


def check_plot(path: str) -> None:
    if Path(path).suffix.lower() not in PLOT_FORMATS:
        raise InputError(f"Cannot tell the format of --plot {path}. End its name in {', '.join(PLOT_FORMATS)}.")
    if not find_spec("matplotlib"):
        raise InputError("--plot needs Matplotlib. Install it with: pip install 'mpccgen[plot]'")


def plot_bytes(scan: Document, path: str) -> bytes:
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    points, picture = scan["points"], io.BytesIO()
    diatomic = points[0]["distance"] is not None
    placed = sorted(((p["distance"] if diatomic else k, p) for k, p in enumerate(points, 1)), key=lambda pair: pair[0])
    with rc_context({"text.parse_math": False, "text.usetex": False}):  # a method's name stays text
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        lines, names = [], list(_levels(scan).values())
        for level in _levels(scan):
            style: dict[str, Any] = (
                {"marker": "o", "markersize": 4} if level == "total" else {"marker": ".", "ls": "--"}
            )
            lines += axes.plot([x for x, _ in placed], [_height(p, level) for _, p in placed], **style)
        if flagged := [(x, _height(p, "total")) for x, p in placed if not p["converged"] and p["kcal_per_mol"]]:
            lines += axes.plot(*zip(*flagged), "kx", markersize=10)
            names.append("not converged")
        if not diatomic:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="distance / \u00c5" if diatomic else "frame", ylabel="relative energy / (kcal/mol)")
        axes.legend(lines, names, frameon=False)
        figure.savefig(picture, format=Path(path).suffix.lower()[1:], dpi=150)
    return picture.getvalue()


def _spin_cells(point: Document) -> dict[str, Any]:
    """An open shell's last columns."""
    if "beta" not in point:
        return {}
    counts = {f"beta_{key}": (point["beta"] or {}).get(key) for key in ("n_frag_occ", "n_frag_vir")}
    return counts | {key: point[key] for key in ("beta_n_triples_vir", "s_squared")}


def _levels(scan: Document) -> dict[str, str]:
    return {level: _on_one_line(name) for level, name in scan["levels"].items()}


def _height(point: Document, level: str) -> float:
    return point["kcal_per_mol"][level] if point["kcal_per_mol"] else float("nan")


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, and some split cells at semicolons too."""
    return re.sub(r"(^|;)(?=[ \"]*[=+\-@\uff1d\uff0b\uff0d\uff20])", r"\1'", _on_one_line(cell))


def _on_one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)

"""A picture of some energies, by Matplotlib."""

import warnings
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

from mpccgen.errors import InputError

FORMATS = (".png", ".svg", ".pdf")
MOST_TICKS, LONGEST_TICK = 30, 30  # names along the x axis, and their letters
STYLES: dict[str, dict[str, Any]] = {
    "curve": {"marker": "o", "markersize": 4, "zorder": 3},
    "faint": {"marker": ".", "ls": "--", "lw": 1},
    "levels": {"marker": "_", "markersize": 36, "markeredgewidth": 2.5, "ls": ":", "lw": 1},
    "points": {"marker": "o", "ls": ""},
    "crosses": {"marker": "x", "markersize": 9, "ls": "", "color": "black", "zorder": 4},
    "sticks": {"marker": "o", "markersize": 4, "ls": ""},
}


class Series(NamedTuple):
    name: str
    style: str
    points: Sequence[tuple[float, float, float | None]]  # x, y and its error bar


class Plot(NamedTuple):
    x_label: str
    y_label: str
    series: Sequence[Series]
    ticks: Sequence[str] = ()  # the names of x = 1, 2, ...


def check_plot(path: str) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"Cannot tell the format of --plot {path}. End its name in {', '.join(FORMATS)}.")


def picture_of(plot: Plot | None, path: str) -> bytes:
    """In the format of that file."""
    return _drawn(plot or Plot("", "", ()), format=Path(path).suffix.lower()[1:], dpi=150)


def as_svg(plot: Plot) -> str:
    """An element for a page."""
    text = _drawn(plot, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))).decode()
    return text[text.index("<svg") :]


def _drawn(plot: Plot, **how: Any) -> bytes:
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    as_it_is: Any = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}  # a name stays text
    with rc_context(as_it_is), warnings.catch_warnings(action="ignore", category=UserWarning):  # of missing letters
        axes = Figure(figsize=(7, 4.2), layout="constrained").subplots()
        shown, lines = [series for series in plot.series if series.points], []
        for _, style, points in shown:
            x, y, bars = zip(*points)
            lines += axes.plot(x, y, **STYLES[style])
            if any(bars):
                axes.errorbar(x, y, [bar or 0 for bar in bars], fmt="none", capsize=3, color=lines[-1].get_color())
            if style == "sticks":
                axes.vlines(x, 0, y)
        if 0 < len(plot.ticks) <= MOST_TICKS:
            names = [_on_one_line(name)[-LONGEST_TICK:] for name in plot.ticks]
            tilt: Any = {"rotation": 40, "ha": "right"} if len(names) * max(map(len, names)) > 75 else {}
            axes.set_xticks(range(1, len(names) + 1), names, **tilt)
            axes.set_xlim(0.5, len(names) + 0.5)
        elif all(isinstance(x, int) for series in shown for x, *_ in series.points):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.axhline(0, color="0.85", lw=1, zorder=0)
        axes.set(xlabel=plot.x_label, ylabel=_on_one_line(plot.y_label))
        axes.spines[["top", "right"]].set_visible(False)
        names = [_on_one_line(series.name) for series in shown]
        axes.legend(lines, names, markerscale=0.7, loc="upper left", bbox_to_anchor=(1, 1))
        axes.figure.savefig(picture := BytesIO(), **how)  # type: ignore[union-attr]
    return picture.getvalue()


def _on_one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)

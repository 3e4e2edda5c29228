"""A report as headings, paragraphs and tables of plain text, for the terminal, Markdown, CSV or HTML.

Rich and Jinja each take as long to import as a small molecule to run, so they load where they are used.
"""

import csv
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from io import StringIO
from typing import Any

from .plot import Plot, as_svg

UNLIMITED = 100_000  # columns of text


class Numbers(str):
    """The name of a column that is set flush right."""


class Scalings(str):
    """The name of a column of products of sizes, which LaTeX sets as formulas."""


@dataclass(frozen=True)
class Section:
    """The first section's heading is the report's title."""

    heading: str
    notes: Sequence[str] = ()
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    records: Sequence[Mapping[str, Any]] = ()  # for a spreadsheet: all figures in full, by their keys
    plot: Plot | None = None

    @property
    def header(self) -> list[tuple[str, bool]]:
        return [(str(column), isinstance(column, Numbers)) for column in self.columns]


def printable(text: str) -> str:
    """On one line, with control characters spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def as_text(sections: Sequence[Section], *, wraps: bool = True) -> str:
    """As wide as the terminal, or else with no line broken and no rule drawn."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    width = shutil.get_terminal_size((120, 0)).columns if wraps else UNLIMITED
    console = Console(file=(text := StringIO()), width=width, color_system=None, force_jupyter=False)
    for number, section in enumerate(sections):
        if number:
            console.print()
        if heading := printable(section.heading):
            console.print(Text(heading + "\n" + "=" * min(len(heading), width) if wraps else heading))
        for note in section.notes:
            console.print(Text(printable(note)))
        if section.rows:
            rules = SIMPLE_HEAD if wraps else None
            table = Table(box=rules, show_header=any(section.columns), show_edge=False, pad_edge=False)
            for name, right in section.header:
                table.add_column(Text(printable(name)), justify="right" if right else "left", overflow="fold")
            for row in section.rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            console.print(table)
    return "".join(f"{line.rstrip()}\n" for line in text.getvalue().splitlines())


def as_csv(sections: Sequence[Section]) -> str:
    """All records as one table. A spreadsheet runs text that starts like a formula, and some split at semicolons."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        line = "".join(char if char.isprintable() else " " for char in cell)
        return re.sub(r"(^|;)(?=[ \"]*[=+\-@\uff1d\uff0b\uff0d\uff20])", r"\1'", line)

    records = [record for section in sections for record in section.records]
    keys = list({key: None for record in [max(records, key=len, default={}), *records] for key in record})
    rows: list[list] = [keys, *([record.get(key) for key in keys] for record in records)]
    csv.writer(text := StringIO()).writerows(map(inert, row) for row in rows)
    return text.getvalue()


def as_markdown(sections: Sequence[Section]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&~$#@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(cells)} |"

    blocks = []
    for number, section in enumerate(sections):
        blocks += [f"{'##' if number else '#'} {escaped(section.heading)}", *map(escaped, section.notes)]
        if section.rows:
            names = [escaped(name) for name, _ in section.header]
            rules = ["---:" if right else "---" for _, right in section.header]
            blocks.append("\n".join(map(line, [names, rules, *(list(map(escaped, row)) for row in section.rows)])))
    return "\n\n".join(blocks) + "\n"


def as_html(sections: Sequence[Section]) -> str:
    return markup("report.html.jinja", sections=sections, as_svg=as_svg)


def markup(template: str, **values: object) -> str:
    """An HTML or SVG template, in which every value is escaped."""
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> Any:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("mpccgen.report"),
        undefined=StrictUndefined,
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )

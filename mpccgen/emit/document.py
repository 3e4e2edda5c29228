"""A report as headings, paragraphs and tables of plain text, for the terminal, Markdown or HTML."""

import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from io import StringIO

from jinja2 import Environment, PackageLoader, StrictUndefined
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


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

    @property
    def header(self) -> list[tuple[str, bool]]:
        return [(str(column), isinstance(column, Numbers)) for column in self.columns]


def printable(text: str) -> str:
    """On one line, with control characters spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def as_text(sections: Sequence[Section]) -> str:
    """As wide as the terminal."""
    console = Console(file=(text := StringIO()), width=shutil.get_terminal_size((120, 0)).columns, color_system=None)
    for number, section in enumerate(sections):
        heading = printable(section.heading)
        if number:
            console.print()
        console.print(Text(heading + "\n" + "=" * min(len(heading), console.width)))
        for note in section.notes:
            console.print(Text(printable(note)))
        if section.rows:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for name, right in section.header:
                table.add_column(Text(printable(name)), justify="right" if right else "left", overflow="fold")
            for row in section.rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            console.print(table)
    return "".join(f"{line.rstrip()}\n" for line in text.getvalue().splitlines())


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
    return markup("report.html.jinja", sections=sections)


def markup(template: str, **values: object) -> str:
    """An HTML or SVG template, in which every value is escaped."""
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("mpccgen.emit"),
        undefined=StrictUndefined,
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )

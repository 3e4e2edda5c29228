"""Tables for a terminal, and the values in them."""

from collections.abc import Iterator, Sequence
from io import StringIO

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from mpccgen.jobs.records import Document

from .streams import printable


def table(header: Sequence[str], rows: Sequence[Sequence[str]], alignment: str) -> Iterator[str]:
    """`alignment` has a < or a > for each column. No cell is wrapped or cut."""
    columns = (Column(justify="left" if side == "<" else "right") for side in alignment)
    grid, text = Table.grid(*columns, padding=(0, 2)), StringIO()
    for row in (header, *rows):
        grid.add_row(*(Text(printable(cell)) for cell in row))
    Console(file=text, width=10_000, color_system=None).print(grid)
    yield from text.getvalue().splitlines()


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def kcal(energy: float) -> str:
    return f"{energy:z.3f}"


def orbitals(run: Document, key: str) -> str:
    """A count, as alpha+beta for an open shell."""
    beta = run.get("beta", {}).get(key, run.get(f"beta_{key}"))
    return str(run[key]) if beta is None else f"{run[key]}+{beta}"


def fragment_sizes(run: Document) -> str:
    I, A, o, v, T = (orbitals(run, f"n_{name}") for name in ("frag_occ", "frag_vir", "occ", "vir", "triples_vir"))
    if is_local(run):
        return f"local in {o},{v}"
    return f"{I},{A} of {o},{v}" + (f", (T) {T}" if run["n_triples_vir"] is not None else "")


def is_local(run: Document) -> bool:
    return run.get("is_local", False)


def has_singles(run: Document) -> bool:
    """One without a low level has nothing to iterate."""
    return run["plan"] is not None and run["plan"]["low_level"] != "none"


def t1(run: Document) -> str:
    return f"{run['diagnostics']['t1']:.4f}" if has_singles(run) else ""


def flag(run: Document) -> str:
    if not run["converged"]:
        return "NOT CONVERGED"
    return "SCF SADDLE" if run["stable"] is False and run["settings"]["stability"] != "auto" else ""

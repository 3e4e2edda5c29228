"""What the examples share: their options, geometries, tables and plots."""

import argparse
import logging
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mpccgen

MOLECULES = Path(__file__).resolve().parent.parent / "tests" / "molecules"
KCAL_PER_HARTREE, EV_PER_HARTREE = 627.5094740631, 27.211386246
PAPER: dict[str, Any] = {"method": "mpcc", "frozen": 0, "stability": "check"}

Document = dict[str, Any]
Frame = tuple[Sequence[str], np.ndarray]  # symbols, and coordinates in Angstrom


def options(description: str | None, basis: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--basis", default=basis, help="the molecule's basis")
    parser.add_argument("--out", type=Path, default=Path("build/examples"), help="the folder for the table and plot")
    return parser


@contextmanager
def parsed(parser: argparse.ArgumentParser) -> Iterator[argparse.Namespace]:
    """The command line's options. Progress goes to stderr, and bad input ends the script with one message."""
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mpccgen").setLevel(logging.INFO)
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        yield arguments
    except (mpccgen.InputError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")


def checked(result: Document) -> Document:
    """Pass on a result's warnings, and let no unconverged energy into a table."""
    for warning in result["warnings"]:
        logging.warning("Warning: %s", warning)
    if not result.get("converged", True):
        logging.error("A calculation did not converge, so no table was written.")
        raise SystemExit(3)
    return result


def scan(frames: Iterable[Frame], basis: str, **settings: Any) -> list[Document]:
    """A run document for each frame, with the paper's settings where no others are given."""
    lines = []
    for symbols, coordinates in frames:
        lines += [str(len(symbols)), ""]
        lines += [f"{symbol} {x:.8f} {y:.8f} {z:.8f}" for symbol, (x, y, z) in zip(symbols, coordinates)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.xyz")
        path.write_text("\n".join(lines))
        return checked(mpccgen.scan(path, basis, **PAPER | settings))["points"]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown."""
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(2 + 3.8 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count)


def save(stem: Path, figure: Figure, *tables: str) -> None:
    """Print the tables, and write them to STEM.md and the plot to STEM.png."""
    print(*tables, sep="\n")
    stem.with_suffix(".md").write_text("\n".join(tables), encoding="utf-8")
    figure.savefig(stem.with_suffix(".png"), dpi=110)

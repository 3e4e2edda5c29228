"""Tables, and the values in them, for a terminal."""

from collections.abc import Iterator, Sequence


def printable(text: str) -> str:
    """A file's title or name cannot steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], alignment: str) -> Iterator[str]:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, alignment, widths))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def in_bytes(size: int) -> str:
    return f"{-(-size // 10**8) / 10:g} GB" if size >= 10**10 else f"{-(-size // 10**6)} MB"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

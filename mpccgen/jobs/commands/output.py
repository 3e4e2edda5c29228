"""What the commands that go through several geometries add to their documents."""

from mpccgen.chem.spin import spin_names
from mpccgen.files import replace_file
from mpccgen.jobs.documents import Document
from mpccgen.jobs.settings import Settings
from mpccgen.remarks import Doubt, Remedy


class CountsKept(Doubt):
    """The threshold would give a frame another fragment than the first frame's."""


def count_doubts(settings: Settings, fragment: Document | None, point: str) -> list[Doubt]:
    """`point` is the command's word for one of its geometries."""
    if settings.size or not fragment or fragment["threshold_counts"] == fragment["avas_counts"]:
        return []
    chosen, kept = (list(zip(fragment[key][::2], fragment[key][1::2])) for key in ("threshold_counts", "avas_counts"))
    would = (f"{I} {spin}occupied and {A} {spin}virtual" for (I, A), spin in zip(chosen, spin_names(len(chosen))))
    fact = (
        f"The threshold would choose {', and '.join(would)} orbitals here. The first {point}'s "
        f"counts, {', and '.join(f'{I} and {A}' for I, A in kept)}, are kept for a smooth curve."
    )
    return [CountsKept(fact, (Remedy("For others, give --size.", ("size",)),))]


def write_output(result: Document, path: str, content: bytes) -> None:
    """The energies are worth more than the file, so a failure is noted and they are still returned."""
    try:
        replace_file(path, content)
    except OSError as error:
        result["unwritten"].append(path)
        remedy = Remedy("Free some space, or give another path.")
        result["remarks"].append(Doubt(f"Cannot write {path}: {error.strerror}.", (remedy,)))

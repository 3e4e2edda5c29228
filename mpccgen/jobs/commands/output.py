"""What the commands that go through several geometries add to their documents."""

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
    (occupied, virtual), (kept_occupied, kept_virtual) = fragment["threshold_counts"], fragment["avas_counts"]
    fact = (
        f"The threshold would choose {occupied} occupied and {virtual} virtual orbitals here. The first {point}'s "
        f"counts, {kept_occupied} and {kept_virtual}, are kept for a smooth curve."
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

"""A command's document as text, as a spreadsheet's table, and as a page."""

from . import differences, molecule
from .document import Section, as_csv, as_html, as_text
from .methods import methods
from .setup import dry_run
from .tables import Document

VIEWS = {
    "run": molecule.energy,
    "fragment": molecule.fragment,
    "gradient": molecule.forces,
    "optimize": molecule.forces,
    "frequencies": molecule.vibrations,
    "excite": molecule.states,
    "interaction": differences.difference,
    "reaction": differences.difference,
    "scan": differences.scan,
    "batch": differences.batch,
}


def sections_of(document: Document) -> list[Section]:
    return list((dry_run if document.get("dry_run") else VIEWS[document["command"]])(document))


def describe(document: Document) -> str:
    return as_text(sections_of(document), wraps=False).rstrip("\n")


def spreadsheet(document: Document) -> str:
    return as_csv(sections_of(document))


def page(document: Document) -> str:
    """With the remarks, which text leaves to stderr."""
    remarks = [Section(kind.title(), document[kind]) for kind in ("warnings", "notices") if document[kind]]
    return as_html([*sections_of(document), *remarks, *methods(document)])

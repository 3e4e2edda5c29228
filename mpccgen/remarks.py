"""What a user is told beside a result. Inside the package these are values; documents hold their sentences."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from .errors import InputError

log = logging.getLogger("mpccgen")
NOTICE_LEVEL = 25  # in the log: above progress, and below a warning
NARROW, CLOSED = 2e-3, 1e-8  # gaps at a cut; the first is a guess at what a small step of the atoms may close
NAMED_PARTS = 3  # beside the first, of those that a remark concerns


@dataclass(frozen=True)
class Remedy:
    """One sentence of advice, and the options that it needs, by their names in Python."""

    text: str
    needs: tuple[str, ...] = ()


@dataclass(frozen=True)
class Remark:
    """A fact and its remedies. Code that must tell one kind from another declares a subclass, and never reads text."""

    fact: str
    remedies: tuple[Remedy, ...] = ()

    def sentence(self, refused: Collection[str] = ()) -> str:
        """Without the remedies that need an option which the command refuses."""
        usable = (remedy.text for remedy in self.remedies if not any(option in refused for option in remedy.needs))
        return " ".join([self.fact, *usable])

    @property
    def kind(self) -> str | None:
        """Doubts of one subclass are alike. Any other remark is like only those with the same fact."""
        return type(self).__name__ if isinstance(self, Doubt) and type(self) is not Doubt else None

    def as_json(self) -> dict[str, Any]:
        remedies = [[remedy.text, list(remedy.needs)] for remedy in self.remedies]
        return {"notice": isinstance(self, Notice), "kind": self.kind, "fact": self.fact, "remedies": remedies}


class Notice(Remark):
    """Something that was done for the user, such as attaching a core potential."""


class Doubt(Remark):
    """A reason to distrust the result: a warning."""


class NarrowCut(Doubt):
    """A gradient's orbitals are cut off where two eigenvalues nearly meet."""


def doubts_of_cut(name: str, option: str, gap: float) -> list[Doubt]:
    """`option` moves it."""
    remedy = Remedy(f"Change --{option} to move the cut into a gap.", (option,))
    if gap < CLOSED:
        raise InputError(f"{name} goes through a degenerate set, so the energy has no gradient. {remedy.text}")
    fact = f"{name} lies between eigenvalues that nearly meet, so the gradient is unreliable."
    return [NarrowCut(fact, (remedy,))] if gap < NARROW else []


@dataclass(frozen=True)
class _Recalled(Doubt):
    """One from a checkpoint, which knows only the name of its class."""

    kind: str | None = None


def recalled(records: Iterable[dict[str, Any]]) -> tuple[Remark, ...]:
    def remark(notice: bool, kind: str | None, fact: str, remedies: list) -> Remark:
        own = tuple(Remedy(text, tuple(needs)) for text, needs in remedies)
        return Notice(fact, own) if notice else _Recalled(fact, own, kind)

    return tuple(remark(**record) for record in records)


def sentences(remarks: Iterable[Remark], refused: Collection[str] = ()) -> dict[str, list[str]]:
    """The `notices` and the `warnings`, each once."""
    said = {remark.sentence(refused): isinstance(remark, Notice) for remark in remarks}
    return {"notices": [text for text in said if said[text]], "warnings": [text for text in said if not said[text]]}


def gathered(parts: Sequence[tuple[str, Iterable[Remark]]]) -> list[Remark]:
    """Each kind of the named parts' remarks once, whatever its figures, with the parts that it concerns."""
    kinds: dict[tuple[str, int], list[tuple[str, Remark]]] = defaultdict(list)
    for name, remarks in parts:
        seen = Counter[str]()  # two of a kind in one part are about two things
        for remark in dict.fromkeys(remarks):
            seen[kind := remark.kind or remark.fact] += 1
            kinds[kind, seen[kind]].append((name, remark))
    return [_summary(cases, len(parts)) for cases in kinds.values()]


def _summary(cases: list[tuple[str, Remark]], n_parts: int) -> Remark:
    (name, remark), *others = cases
    if [case.fact for _, case in cases] == [remark.fact] * n_parts:
        return remark
    names = [other for other, _ in others[:NAMED_PARTS]]
    if len(others) > NAMED_PARTS:
        names.append(f"{len(others) - NAMED_PARTS} more")
    likewise = (Remedy(f"Likewise: {', '.join(names)}."),) if names else ()
    return replace(remark, fact=f"{name}: {remark.fact}", remedies=(*remark.remedies, *likewise))


def announce(remarks: Iterable[Remark]) -> None:
    for remark in remarks:
        log.log(NOTICE_LEVEL if isinstance(remark, Notice) else logging.WARNING, "%s", remark.sentence())


@contextmanager
def quietly(is_asked: bool) -> Iterator[None]:
    """Meanwhile the log passes only warnings, if that is asked."""
    log.addFilter(passes := lambda record: not is_asked or record.levelno >= logging.WARNING)
    try:
        yield
    finally:
        log.removeFilter(passes)


@contextmanager
def listening(listener: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """Meanwhile the listener is handed the log's progress, notices and warnings."""
    handler, level = logging.Handler(), log.level
    handler.emit = listener  # type: ignore[method-assign, assignment]
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)

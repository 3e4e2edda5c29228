"""The way from remarks to what a user reads. A document holds values under "remarks" until it is `published`."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpccgen.remarks import NOTICE_LEVEL, Doubt, Notice, Remark, Remedy

from .documents import Document

log = logging.getLogger("mpccgen")
NAMED_PARTS = 3  # beside the first, of those that a remark concerns


@dataclass(frozen=True)
class _Recalled(Doubt):
    """One from a checkpoint, which knows only the name of its class."""

    kind: str | None = None


def published(document: Document, refused: Collection[str] = ()) -> Document:
    """With sentences for its remarks and its parts'. `refused` are options that the command does not take."""
    remarks = document["remarks"]
    result = {key: value for key, value in document.items() if key != "remarks"}
    for key in result.keys() & {"parts", "points", "bases"}:
        result[key] = [published(part, refused) for part in result[key]]
    notices = [remark.sentence(refused) for remark in remarks if isinstance(remark, Notice)]
    warnings = [remark.sentence(refused) for remark in remarks if not isinstance(remark, Notice)]
    return result | {"notices": list(dict.fromkeys(notices)), "warnings": list(dict.fromkeys(warnings))}


def announce(remarks: Iterable[Remark]) -> None:
    for remark in remarks:
        log.log(NOTICE_LEVEL if isinstance(remark, Notice) else logging.WARNING, "%s", remark.sentence())


def gathered(parts: Sequence[Document]) -> list[Remark]:
    """Each kind of the parts' remarks once, whatever its figures, with the names of the parts that it concerns."""
    kinds: dict[tuple[str, int], list[tuple[str, Remark]]] = defaultdict(list)
    for part in parts:
        seen = Counter[str]()  # two of a kind in one part are about two things
        for remark in dict.fromkeys(part["remarks"]):
            kind = _kind(remark) or remark.fact
            seen[kind] += 1
            kinds[kind, seen[kind]].append((part["name"], remark))
    return [_summary(cases, len(parts)) for cases in kinds.values()]


def stored(remark: Remark) -> dict[str, Any]:
    """As JSON."""
    remedies = [[remedy.text, list(remedy.needs)] for remedy in remark.remedies]
    return {"notice": isinstance(remark, Notice), "kind": _kind(remark), "fact": remark.fact, "remedies": remedies}


def recalled(record: dict[str, Any]) -> Remark:
    remedies = tuple(Remedy(text, tuple(needs)) for text, needs in record["remedies"])
    return Notice(record["fact"], remedies) if record["notice"] else _Recalled(record["fact"], remedies, record["kind"])


def _kind(remark: Remark) -> str | None:
    """Doubts of one subclass are alike. Any other remark is like only those with the same fact."""
    if isinstance(remark, _Recalled):
        return remark.kind
    return type(remark).__name__ if isinstance(remark, Doubt) and type(remark) is not Doubt else None


def _summary(cases: list[tuple[str, Remark]], n_parts: int) -> Remark:
    (name, remark), *others = cases
    if [case.fact for _, case in cases] == [remark.fact] * n_parts:
        return remark
    names = [other for other, _ in others[:NAMED_PARTS]]
    if len(others) > NAMED_PARTS:
        names.append(f"{len(others) - NAMED_PARTS} more")
    likewise = (Remedy(f"Likewise: {', '.join(names)}."),) if names else ()
    return replace(remark, fact=f"{name}: {remark.fact}", remedies=(*remark.remedies, *likewise))

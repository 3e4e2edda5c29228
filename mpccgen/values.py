"""Readers of an option's value, from Python or from text as people type it. A refusal names the `option`."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from mpccgen.errors import InputError

MAX_ATOM = 100_000  # far beyond any molecule's, and small enough to list a range
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))
_MEMORY = re.compile(r"(\d+\.?\d*|\.\d+)(e\+?\d{1,2})? ?(?:([kmgt])(i?)b?|(b))?", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d{1,9}", re.ASCII)
_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)


def word(value: Any) -> str:
    return str(value).strip().lower()[:60]


def items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.sub("[,;]", " ", value.strip().strip("[]()")).split()
    return list(value) if isinstance(value, Iterable) else [value]


def switch(value: Any, option: str) -> bool:
    if str(value) not in ("True", "False", "1", "0"):
        raise InputError(f"The switch for {option} must be True or False, not {value!r:.40}.")
    return str(value) in ("True", "1")


def whole(value: Any, option: str, least: int | None = None) -> int:
    text = value.strip().translate(_DASHES) if isinstance(value, str) else ""
    is_whole = _WHOLE.fullmatch(text) or (isinstance(value, Integral) and _is_real(value))
    if not is_whole or (least is not None and int(text or value) < least):
        bound = "" if least is None else f" of at least {least}"
        raise InputError(f"Cannot read {option} {value!r:.40}. Give a whole number{bound}.")
    return int(text or value)


def pair(value: Any, option: str, example: str) -> tuple[int, int]:
    with suppress(ValueError):
        first, second = (whole(item, option) for item in items(value))
        return first, second
    raise InputError(f"Cannot read {option} {value!r:.40}. Give two whole numbers, as in {option} {example}.")


def number(value: Any, option: str, example: str) -> float:
    if _is_real(value):
        return float(value)
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value.translate(_DASHES).lower().replace("d", "e"))  # as in Fortran's 1d-7
    raise InputError(f"Cannot read {option} {value!r:.40}. Give a number such as {example}.")


def megabytes(value: Any, option: str) -> float:
    """From text such as 8GB or 1.5GiB. A bare number is in MB, as in PySCF."""
    amount = float(value) if _is_real(value) else 0.0
    if isinstance(value, str) and len(value) < 40 and (match := _MEMORY.fullmatch(" ".join(value.lower().split()))):
        digits, exponent, prefix, binary, in_bytes = match.groups()
        scale = 1 if in_bytes else (1024 if binary else 1000) ** (" kmgt".index(prefix or "m"))
        amount = float(digits + (exponent or "")) * scale / 1e6
    if not 0 < amount < 1e15:
        raise InputError(f"Cannot read {option} {value!r:.40}. Give an amount such as 8GB, 1200MB or 1.5GiB.")
    return amount


def atoms(value: Any, option: str) -> tuple[int, ...]:
    """From text such as 0,1,4-7, or from numbers."""
    error = InputError(f"Cannot read {option} {value!r:.60}. Give numbers from 0, and rising ranges, as in 0,1,4-7.")
    found: set[int] = set()
    if isinstance(value, str):
        value = re.sub(" ?- ?", "-", " ".join(value.translate(_DASHES).split()))
    for item in items(value):
        match = _RANGE.fullmatch(str(item))
        if not match or not int(match[1]) <= int(match[2] or match[1]) < MAX_ATOM:
            raise error
        found.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    if not found and isinstance(value, str):
        raise error
    return tuple(sorted(found))


def names(value: Any, option: str) -> tuple[str, ...]:
    given = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in given):
        raise InputError(f"Cannot read {option} {value!r:.60}. Give a name, or a list of names.")
    return given


def assignments(value: Any, option: str) -> tuple[tuple[str, float], ...]:
    """From a dictionary or its items, or from texts like kappa=1.45."""
    if isinstance(value, Mapping) or (isinstance(value, tuple) and all(isinstance(item, tuple) for item in value)):
        value = [f"{name}={x}" for name, x in dict(value).items()]
    found: dict[str, float] = {}
    for text in names(value, option):
        name, equals, digits = (part.strip() for part in text.partition("="))
        if not equals or name in found:
            raise InputError(f"Cannot read {option} {text!r:.40}. Give each parameter once, as in kappa=1.45.")
        found[name] = number(digits, f"{option} {name:.40}", "1.45")
    return tuple(sorted(found.items()))


def path(value: Any, option: str) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{option} must be a file's path, not {value!r:.60}.")
    return os.path.expanduser(text)  # noqa: PTH111  (Path's raises on a name such as ~old.xyz)


def output(value: Any, option: str) -> str | None:
    """The path of a file that may not have been asked for."""
    return None if value is None else path(value, option)


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e15  # type: ignore[operator]

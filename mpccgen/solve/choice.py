"""Finds a method by name, file or value, and says what a run must know of it."""

import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from mpccgen.dsl import Method
from mpccgen.dsl.digest import digest
from mpccgen.equations.methods import DCA, METHODS, ccsd, ccsdt, lmpcc_t, mp2
from mpccgen.errors import InputError, unknown

from .method_file import read_method

WITHOUT_QUOTES = {"mpcc-2": "mpcc(2)", "mpcc-t": "mpcc(t)", "ccsd-t": "ccsd(t)", "lmpcc-t": "lmpcc(t)"}


def choose(method: Any = "mpcc", *, dca: bool = True, drop: str | Iterable[str] = (), given: Any = ()) -> Method:
    """A shipped method's name, a method file or a method value, with the pruning options and parameters applied."""
    found = _with_values(_found(method), dict(given))
    return _with_pruning(found, dca or found.fragment != "chosen", [drop] if isinstance(drop, str) else list(drop))


def is_file(name: Any) -> bool:
    return isinstance(name, os.PathLike) or (isinstance(name, str) and (name.endswith(".py") or os.sep in name))


def is_shipped(method: Method) -> bool:
    return METHODS.get(method.name) == method


def is_local(method: Method) -> bool:
    return method.fragment == "local"


def is_mp2(method: Method) -> bool:
    """Then there is nothing to iterate."""
    return method == mp2


def has_triples(method: Method) -> bool:
    """Or any other correction that takes natural orbitals of its own."""
    return any(correction.natural for correction in method.corrections)


def owner_of_triples(method: Method) -> Method | None:
    """Of a local method's kernels for them: None if they are the shipped (T), whatever the diagrams."""
    return None if method.corrections == lmpcc_t.corrections else method


@cache
def digest_of(method: Method) -> str:
    """Equal for two methods only if they solve the same equations. A shipped method's name says which those are."""
    return method.name if is_shipped(method) else digest(method)


@cache
def uncorrected(method: Method) -> Method:
    """The method that is iterated. If that is a shipped one, it goes by that name and has those kernels."""
    if not method.corrections:
        return method
    plain = method.uncorrected()
    return next((shipped for shipped in METHODS.values() if plain.named(shipped.name) == shipped), plain)


def on_whole_space(method: Method) -> Method:
    """What an uncorrected method is when nothing is left for an environment."""
    if is_shipped(method) and method.fragment == "chosen":
        return ccsdt if method.unknowns else ccsd
    return _honestly_named(method.on("whole"))


def _found(method: Any) -> Method:
    if isinstance(method, str) and (name := WITHOUT_QUOTES.get(method.lower(), method.lower())) in METHODS:
        return METHODS[name]
    if is_file(method):
        return _honestly_named(read_method(Path(method)))
    if isinstance(method, str):
        raise unknown("method", method, [*METHODS, "FILE.py"])
    if not isinstance(method, Method):
        raise InputError(f"A method is a name, a .py file or a Method value, not {type(method).__name__}.")
    return _honestly_named(method)


def _with_values(method: Method, values: dict[str, float]) -> Method:
    """Named for them, as in "kappa_mp2 (kappa=1.45)"."""
    if not values:
        return method
    if not (known := dict(method.values)):
        raise InputError(f"{method.name} has no parameters: leave out --given. A method file sets them with `.given`.")
    if misspelt := sorted(values.keys() - known.keys()):
        raise unknown("parameter", misspelt[0], known)
    said = ", ".join(f"{name}={value:.12g}" for name, value in sorted(values.items()))
    return method.given(**values).named(f"{method.name} ({said})")


def _with_pruning(before: Method, dca: bool, names: list[str]) -> Method:
    """Named for what has changed, as in "mpcc (C, D restored; EPV pruned)"."""
    after = before.restore(*(() if dca else before.pruned.intersection(DCA))).prune(*names)
    changes = {"restored": before.pruned - after.pruned, "pruned": after.pruned - before.pruned}
    said = "; ".join(f"{', '.join(sorted(diagrams))} {verb}" for verb, diagrams in changes.items() if diagrams)
    return after.named(f"{before.name} ({said})") if said else before


def _honestly_named(method: Method) -> Method:
    """Only a shipped method goes by a shipped name."""
    if (shipped := METHODS.get(method.name.lower())) is None:
        return method
    return shipped if method.named(shipped.name) == shipped else method.named(f"{method.name} (changed)")

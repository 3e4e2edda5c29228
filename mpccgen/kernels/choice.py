"""Finds a method by name, file or value. The equations are imported late, so that a shipped one needs no SymPy."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mpccgen.errors import InputError, unknown

if TYPE_CHECKING:
    from mpccgen.dsl import Method

OCCUPATION, TRIPLES_OCCUPATION = 3e-4, 1e-4  # the defaults of a corrected embedding


class CorrectionKind(NamedTuple):
    """What a run must know of a correction beside its kernel."""

    name: str
    natural: bool = False
    lagrangian: bool = False
    changes: bool = False


SECOND_ORDER = CorrectionKind("second_order", lagrangian=True, changes=True)
TRIPLES = CorrectionKind("triples", natural=True)
CORRECTED = {
    "mpcc(2)": ("mpcc", (SECOND_ORDER,)),
    "mpcc(t)": ("mpcc", (SECOND_ORDER, TRIPLES)),
    "ccsd(t)": ("ccsd", (TRIPLES,)),
}
WITHOUT_QUOTES = {"mpcc-2": "mpcc(2)", "mpcc-t": "mpcc(t)", "ccsd-t": "ccsd(t)"}

# Where each shipped method's diagrams hold.
UNCORRECTED = {"mpcc": "chosen", "mpcc-cc2": "chosen", "ccsd": "whole", "dcsd": "whole", "mp2": "empty"}
SHIPPED = UNCORRECTED | {name: UNCORRECTED[base] for name, (base, _) in CORRECTED.items()}


@dataclass(frozen=True, eq=False)
class Choice:
    """A method to run. `own` is its value, unless it is a shipped one unchanged."""

    name: str
    fragment: str  # "chosen", "whole" or "empty"
    own: Method | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and (self.name, self.digest) == (other.name, other.digest)

    def __hash__(self) -> int:
        return hash((self.name, self.digest))

    @property
    def method(self) -> Method:
        from mpccgen.equations.methods import METHODS

        return self.own or METHODS[self.name]

    @cached_property
    def digest(self) -> str:
        """Equal for two choices only if they solve the same equations. A shipped method's name says which those are."""
        if not self.own:
            return self.name
        from mpccgen.dsl.digest import digest

        return digest(self.own)

    @property
    def fingerprint(self) -> str:
        """What stands for the digest in checkpoints of version 1."""
        if not self.own:
            return self.name
        from .fingerprint import fingerprint

        return fingerprint(self.own)

    @property
    def correction_kinds(self) -> tuple[CorrectionKind, ...]:
        if not self.own:
            return CORRECTED[self.name][1] if self.name in CORRECTED else ()
        return tuple(CorrectionKind(c.name, c.natural, c.lagrangian, bool(c.changes)) for c in self.own.corrections)

    @property
    def corrections(self) -> tuple[str, ...]:
        return tuple(kind.name for kind in self.correction_kinds)

    @cached_property
    def uncorrected(self) -> Choice:
        """The method that is iterated. If that is a shipped one, it goes by that name and has those kernels."""
        if not self.corrections:
            return self
        if not self.own:
            return choose(CORRECTED[self.name][0])
        method = self.own.uncorrected()
        alike = (shipped for shipped in map(choose, UNCORRECTED) if method.named(shipped.name) == shipped.method)
        return next(alike, Choice(self.name, self.fragment, method))

    @property
    def occupation(self) -> float | None:
        """The default cut of the fragment's natural virtuals; None if AVAS chooses them."""
        return OCCUPATION if self.corrections and self.fragment == "chosen" else None

    @property
    def triples_occupation(self) -> float | None:
        """The default cut for the corrections in natural orbitals; None if it has none."""
        if not any(kind.natural for kind in self.correction_kinds):
            return None
        return TRIPLES_OCCUPATION if self.fragment == "chosen" else 0.0

    @property
    def is_mp2(self) -> bool:
        """Then there is nothing to iterate."""
        return self.fragment == "empty" and not self.own

    @cached_property
    def has_first_order_environment(self) -> bool:
        """Whether a factorized low level solves the environment's doubles."""
        if not self.own:
            return True
        from mpccgen.equations.embedding import has_first_order_environment

        return has_first_order_environment(self.own)

    @property
    def changes_denominator(self) -> bool:
        return bool(self.own and self.own.denominator)

    @property
    def values(self) -> dict[str, float]:
        """Of its parameters."""
        return dict(self.own.values) if self.own else {}

    @property
    def arguments(self) -> dict[str, float]:
        """Those values as kernels take them: in code, a name such as `weight` or `max` has a trailing underscore."""
        return {f"{name}_": value for name, value in self.values.items()} | self.values

    @property
    def code_digest(self) -> str:
        """Equal for two choices only if they have the same kernels: it does not see the parameters' values."""
        if not self.own or not self.values:
            return self.digest
        return Choice(self.name, self.fragment, self.own.given(**dict.fromkeys(self.values, 0))).digest

    @property
    def has_singles(self) -> bool:
        """Whether every single has an equation."""
        if not self.own:
            return True
        from mpccgen.equations.embedding import has_singles

        return has_singles(self.own)

    @property
    def has_usual_energy(self) -> bool:
        """Whether its energy is the coupled-cluster one."""
        if not self.own:
            return True
        from mpccgen.equations.diagrams import ENERGY

        return self.own.energy == ENERGY

    @cached_property
    def is_antisymmetric(self) -> bool:
        """Whether its energy depends only on the antisymmetric part of an open shell's same-spin doubles."""
        if not self.own:
            return True
        from mpccgen.equations.open_shell import is_antisymmetric

        return is_antisymmetric(self.own)

    def on_whole_space(self) -> Choice:
        """What the method is when nothing is left for an environment."""
        if self.own:
            return _choice(self.own.on("whole"))
        return Choice("ccsd", "whole") if self.fragment == "chosen" else self


def choose(method: Any = "mpcc", *, dca: bool = True, drop: Any = (), given: Any = ()) -> Choice:
    """A shipped method's name, a method file or a method value, with the pruning options and parameters applied."""
    choice = _with_values(_found(method), dict(given))
    if dca not in (True, False):
        raise InputError(f"dca must be True or False, not {dca!r}.")
    if drop is None:
        drop = ()
    elif isinstance(drop, str) or not isinstance(drop, Iterable):
        drop = [drop]
    names = [str(name) for name in drop]
    if names or (not dca and choice.fragment == "chosen"):
        return _with_pruning(choice, dca, names)
    return choice


def is_file(name: Any) -> bool:
    return isinstance(name, os.PathLike) or (isinstance(name, str) and (name.endswith(".py") or os.sep in name))


def _found(method: Any) -> Choice:
    if isinstance(method, Choice):
        return method
    if isinstance(method, str) and (name := WITHOUT_QUOTES.get(method.lower(), method.lower())) in SHIPPED:
        return Choice(name, SHIPPED[name])
    if is_file(method):
        from .method_file import read_method

        return _choice(read_method(Path(method)))
    if isinstance(method, str):
        raise unknown("method", method, [*SHIPPED, "FILE.py"])
    from mpccgen.dsl import Method

    if not isinstance(method, Method):
        raise InputError(f"A method is a name, a .py file or a Method value, not {type(method).__name__}.")
    return _choice(method)


def _with_values(choice: Choice, values: dict[str, float]) -> Choice:
    """Named for them, as in "kappa_mp2 (kappa=1.45)"."""
    if not values:
        return choice
    if not choice.values:
        raise InputError(f"{choice.name} has no parameters: leave out --given. A method file sets them with `.given`.")
    if misspelt := sorted(values.keys() - choice.values.keys()):
        raise unknown("parameter", misspelt[0], choice.values)
    said = ", ".join(f"{name}={value:.12g}" for name, value in sorted(values.items()))
    return _choice(choice.method.given(**values).named(f"{choice.name} ({said})"))


def _with_pruning(choice: Choice, dca: bool, names: list[str]) -> Choice:
    """Named for what has changed, as in "mpcc (C, D restored; EPV pruned)"."""
    from mpccgen.equations.methods import DCA

    before = choice.method
    after = before.restore(*(() if dca else before.pruned.intersection(DCA))).prune(*names)
    changes = {"restored": before.pruned - after.pruned, "pruned": after.pruned - before.pruned}
    said = "; ".join(f"{', '.join(sorted(diagrams))} {verb}" for verb, diagrams in changes.items() if diagrams)
    return _choice(after.named(f"{choice.name} ({said})")) if said else choice


def _choice(method: Method) -> Choice:
    """Only a shipped method goes by a shipped name."""
    if (name := method.name.lower()) in SHIPPED:
        shipped = Choice(name, SHIPPED[name])
        if method.named(name) == shipped.method:
            return shipped
        method = method.named(f"{method.name} (changed)")
    return Choice(method.name, method.fragment, method)

"""All that tells one kernel from another. Module names are printed from it, and never read back."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import TYPE_CHECKING, Protocol

from .choice import Choice
from .roles import OF_A_METHOD, OF_ANY_BLOCK, Role

if TYPE_CHECKING:
    from mpccgen.equations.low_level import Doubles


class Form(StrEnum):
    """How a factorized low level inverts the Fock operator."""

    SPECTRAL = auto()
    LAPLACE = auto()


class Regime(StrEnum):
    """The typical sizes at which the paths are ranked."""

    VALENCE = auto()
    LOCAL = auto()


class Lift(StrEnum):
    """How an open shell's kernel is derived from the closed shell's."""

    ANTISYMMETRIC = "unrestricted"  # the same-spin doubles are antisymmetrised
    GENERAL = "unrestricted_general"  # they are not, for a method that reads their symmetric part too

    @classmethod
    def of(cls, method: Choice) -> Lift:
        return cls.ANTISYMMETRIC if method.is_antisymmetric else cls.GENERAL


class Reverse(StrEnum):
    """The arguments in which a kernel's vjp is taken."""

    AMPLITUDES = "lambda"  # it is called many times, so it is staged
    INTEGRALS = "densities"
    BOTH = "vjp"


class DeclaredLowLevel(Protocol):
    """The side of a low level that its kernels need."""

    name: str
    unknown: str  # the argument that its doubles are made from

    def doubles(self, form: Form) -> Doubles: ...


@dataclass(frozen=True)
class Key:
    """A part that does not apply is None: a stored T2 has no form, and most roles belong to no method."""

    role: Role
    method: Choice | None = None
    low_level: DeclaredLowLevel | None = None
    form: Form | None = None
    regime: Regime | None = None
    correction: str | None = None  # its name
    spin: Lift | None = None  # None for a closed shell
    brillouin: bool = True  # whether a correction may take F_ov to be zero, which an ROHF's is not
    strips: bool = False  # T2 is streamed over one axis, and not in pairs of tiles
    reverse: Reverse | None = None  # the kernel is the vjp of the one that the rest names
    ladder_apart: bool = False  # the undressed particle ladder is an argument

    @classmethod
    def of(
        cls,
        role: Role,
        method: Choice,
        low_level: DeclaredLowLevel | None,
        form: Form | None,
        regime: Regime | None,
        spin: Lift | None = None,
    ) -> Key:
        """Without the parts that the role's kernel does not depend on."""
        if role is Role.ALL_DOUBLES:
            own = method if method.changes_denominator else None
            return cls(role, own, low_level, form if low_level else None, spin=spin)
        if role not in OF_A_METHOD:
            return cls(role, spin=None if role in OF_ANY_BLOCK else spin)
        if role is Role.ENERGY:  # it runs once, so one form serves
            return cls(role, method, low_level, spin=spin)
        return cls(role, method, low_level, form, regime, spin=spin)

    @classmethod
    def of_correction(cls, method: Choice, name: str, spin: Lift | None = None, *, brillouin: bool = True) -> Key:
        """The shipped methods have the same diagrams, and so the same corrections. Only a natural one drops F_ov."""
        brillouin = brillouin or not any(kind.natural for kind in method.correction_kinds if kind.name == name)
        return cls(Role.CORRECTION, method if method.own else None, correction=name, spin=spin, brillouin=brillouin)

    @property
    def name(self) -> str:
        """Of its module, such as residual_exact_spectral_valence."""
        low_level, reference = self.low_level.name if self.low_level else None, None if self.brillouin else "rohf"
        parts = (self.role, low_level, self.form, self.regime, self.correction, self.spin, reference)
        variants = ("strips" if self.strips else None, "ladder_apart" if self.ladder_apart else None, self.reverse)
        return "_".join(part for part in (*parts, *variants) if part)

    @property
    def package(self) -> str:
        """Its folder in generated/, if it is shipped."""
        return self.method.name.replace("-", "_") if self.method else "common"

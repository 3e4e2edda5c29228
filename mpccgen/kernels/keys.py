"""All that tells one kernel from another. Module names are printed from it, and never read back."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import TYPE_CHECKING, Protocol

from .choice import Choice
from .roles import OF_A_METHOD, Role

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

    @classmethod
    def of(
        cls, role: Role, method: Choice, low_level: DeclaredLowLevel | None, form: Form | None, regime: Regime | None
    ) -> Key:
        """Without the parts that the role's kernel does not depend on."""
        if role is Role.ALL_DOUBLES:
            return cls(role, None, low_level, form if low_level else None)
        if role not in OF_A_METHOD:
            return cls(role)
        if role is Role.ENERGY:  # it runs once, so one form serves
            return cls(role, method, low_level)
        return cls(role, method, low_level, form, regime)

    @classmethod
    def of_correction(cls, method: Choice, name: str) -> Key:
        """The shipped methods have the same diagrams, and so the same corrections."""
        return cls(Role.CORRECTION, method if method.own else None, correction=name)

    @property
    def name(self) -> str:
        """Of its module, such as residual_exact_spectral_valence."""
        parts = (self.role, self.low_level.name if self.low_level else None, self.form, self.regime, self.correction)
        return "_".join(part for part in parts if part)

    @property
    def package(self) -> str:
        """Its folder in generated/, if it is shipped."""
        return self.method.name.replace("-", "_") if self.method else "common"

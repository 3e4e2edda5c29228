"""All that tells one kernel from another. Module names are printed from it, and never read back."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto
from functools import cache

from mpccgen.dsl import Correction, Method
from mpccgen.solve.choice import is_shipped
from mpccgen.solve.low_levels import Form, LowLevel


class Role(StrEnum):
    """What a kernel is for. `declarations.py` says what each one computes."""

    # Derived from a method:
    RESIDUAL = auto()
    SCREEN = auto()  # the residuals, and the screened interaction as the micro-iterations use it
    INTERACTION = auto()  # the residuals, and the complete screened interaction
    ENERGY = auto()
    CORRECTION = auto()
    LAGRANGIAN = auto()  # the residuals and the energy, to be differentiated

    # Derived from a low level:
    ALL_DOUBLES = auto()

    # The same for every method:
    MP2_ENERGY = auto()
    PAIR_DENSITY = auto()
    FRAGMENT_DRIVER = auto()
    MICRO_RESIDUAL = auto()
    MICRO_LINEAR = auto()
    RESCREEN = auto()
    LOW_LEVEL_CHANGE = auto()
    SINGLES_RESPONSE = auto()
    ENERGY_CORRECTION = auto()
    BOUNDARY_RESIDUAL = auto()
    ROTATE = auto()
    MP2_LAGRANGIAN = auto()
    ORBITAL_SLOPES = auto()
    TURN_BACK = auto()
    AXIS_OVERLAPS = auto()
    LADDER = auto()
    LADDER_INTEGRALS = auto()

    LOCAL = auto()  # any of the local method's, which a key's `part` names
    EXCITED = auto()  # any of the excited states', likewise


OF_A_METHOD = frozenset([Role.RESIDUAL, Role.SCREEN, Role.INTERACTION, Role.ENERGY, Role.LAGRANGIAN])
# Each axis has a size of its own, so these need no spin.
OF_ANY_BLOCK = frozenset([Role.ROTATE, Role.AXIS_OVERLAPS])


class Regime(StrEnum):
    """The typical sizes at which the paths are ranked."""

    VALENCE = auto()
    LOCAL = auto()


class Lift(StrEnum):
    """How an open shell's kernel is derived from the closed shell's."""

    ANTISYMMETRIC = "unrestricted"  # the same-spin doubles are antisymmetrised
    GENERAL = "unrestricted_general"  # they are not, for a method that reads their symmetric part too

    @classmethod
    @cache
    def of(cls, method: Method) -> Lift:
        if is_shipped(method):
            return cls.ANTISYMMETRIC
        from mpccgen.equations.open_shell import is_antisymmetric  # a shipped method's closed shell never loads it

        return cls.ANTISYMMETRIC if is_antisymmetric(method) and not method.unknowns else cls.GENERAL


class Reverse(StrEnum):
    """The arguments in which a kernel's vjp is taken."""

    AMPLITUDES = "lambda"  # it is called many times, so it is staged
    INTEGRALS = "densities"
    BOTH = "vjp"


@dataclass(frozen=True)
class Key:
    """A part that does not apply is None: a stored T2 has no form, and most roles belong to no method."""

    role: Role
    method: Method | None = None
    low_level: LowLevel | None = None
    form: Form | None = None
    regime: Regime | None = None
    correction: str | None = None  # its name
    spin: Lift | None = None  # None for a closed shell
    brillouin: bool = True  # whether a correction may take F_ov to be zero, which an ROHF's is not
    strips: bool = False  # T2 is streamed over one axis, and not in pairs of tiles
    reverse: Reverse | None = None  # the kernel is the vjp of the one that the rest names
    ladder_apart: bool = False  # the undressed particle ladder is an argument
    rank: int = 2  # of the amplitudes that are rotated
    part: str | None = None  # of the local method, or of the excited states

    @classmethod
    def of_correction(cls, method: Method, own: Correction, spin: Lift | None = None, *, brillouin: bool = True) -> Key:
        """The shipped methods have the same diagrams, and so the same corrections. Only a natural one drops F_ov."""
        owner = None if is_shipped(method) else method
        return cls(Role.CORRECTION, owner, correction=own.name, spin=spin, brillouin=brillouin or not own.natural)

    @property
    def name(self) -> str:
        """Of its module, such as residual_exact_spectral_valence."""
        low_level, reference = self.low_level.name if self.low_level else None, None if self.brillouin else "rohf"
        parts = (self.role, self.part, low_level, self.form, self.regime, self.correction, self.spin, reference)
        variants = ("strips" if self.strips else None, "ladder_apart" if self.ladder_apart else None, self.reverse)
        return "_".join(part for part in (*parts, *variants, str(self.rank) * (self.rank > 2)) if part)

    @property
    def package(self) -> str:
        """Its folder in generated/, if it is shipped."""
        return self.method.name.replace("-", "_") if self.method else "common"

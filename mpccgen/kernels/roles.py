"""What a kernel is for. The solver asks for kernels by these, and `declarations.py` says what each one computes."""

from enum import StrEnum, auto


class Role(StrEnum):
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
    PRECONDITION = auto()
    MP2_LAGRANGIAN = auto()
    ORBITAL_SLOPES = auto()
    TURN_BACK = auto()
    AXIS_OVERLAPS = auto()
    LADDER = auto()
    LADDER_INTEGRALS = auto()


OF_A_METHOD = frozenset([Role.RESIDUAL, Role.SCREEN, Role.INTERACTION, Role.ENERGY, Role.LAGRANGIAN])
# Each axis has a size of its own, so these need no spin.
OF_ANY_BLOCK = frozenset([Role.ROTATE, Role.PRECONDITION, Role.AXIS_OVERLAPS])

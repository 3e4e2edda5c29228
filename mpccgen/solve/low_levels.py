"""The low levels. Each is one object, with its declarations, its step and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from mpccgen.equations.low_level import Doubles, boundary, dense, exact
from mpccgen.spin import Spun, blockwise, paired, zero_doubles

from . import Arrays
from .boundary import Boundary
from .fock import Fock
from .kernels.keys import Form, Role


class LowLevel(ABC):
    """How the doubles are held: as an unknown array, from which the kernels make all of T2."""

    name: str
    unknown: str  # the kernels' name for that array
    axes = "IIAA"  # and the names of its sizes
    forms: tuple[Form, ...] = ()  # those that `auto` chooses from; none if T2 is not factorized
    has_derivative = True
    in_float64: frozenset[Role] = frozenset()  # the kernels that must not run in float32
    has_spin_form = True
    forms_for_a_denominator: tuple[Form, ...] = ()  # those in which a method may change it

    def __reduce__(self) -> str:
        return self.name.upper()  # the one object of its kind

    @abstractmethod
    def doubles(self, form: Form) -> Doubles:
        """The declarations of t2 in the unknown."""

    @abstractmethod
    def start(self, fock: Fock, shift: float) -> Spun:
        """The unknown for which the fragment's amplitudes are -S / (D + shift): without a shift, MP2's."""

    @abstractmethod
    def step(self, fock: Fock, r2: Spun, shift: float) -> Spun:
        """The change of the unknown that moves the amplitudes by -r2 / (D + shift)."""

    def operations(self, fock: Fock, accuracy: float) -> dict[str, Any]:
        """The functions that its declarations call, for one run."""
        return {}

    def known_doubles(self, unknown: Spun, results: Arrays) -> Spun:
        """The block of T2 that has a residual, given the results of the residual's kernel."""
        return results["tF"]

    def elements(self, sizes: Mapping[str, Spun]) -> int:
        """Of the unknown."""
        return paired(sizes[self.axes[0]] * sizes[self.axes[-1]])

    def work_bytes(self, sizes: Mapping[str, Spun]) -> int:
        """What its operations hold."""
        return 0


class Exact(LowLevel):
    name, unknown, forms = "exact", "X", (Form.SPECTRAL, Form.LAPLACE)
    forms_for_a_denominator = (Form.SPECTRAL,)

    def doubles(self, form: Form) -> Doubles:
        return exact(form)

    def start(self, fock: Fock, shift: float) -> Spun:
        if not shift:
            return zero_doubles(fock.I, fock.A)
        return shift * fock.fragment.doubles(fock.kernels(Role.FRAGMENT_DRIVER)["S"], shift)

    def step(self, fock: Fock, r2: Spun, shift: float) -> Spun:
        return shift * fock.fragment.doubles(r2, shift) - r2 if shift else -r2


class WithBoundary(LowLevel):
    name, unknown, forms = "boundary", "Delta", (Form.LAPLACE,)
    has_derivative = False  # its operation has none
    in_float64 = frozenset([Role.BOUNDARY_RESIDUAL, Role.PRECONDITION])  # GMRES needs an operator that is linear
    has_spin_form = False  # its GMRES is opaque to the transformation, and joins the amplitudes of both spins

    def doubles(self, form: Form) -> Doubles:
        return boundary(form)

    def start(self, fock: Fock, shift: float) -> Spun:
        return fock.fragment.doubles(EXACT.start(fock, shift))

    def step(self, fock: Fock, r2: Spun, shift: float) -> Spun:
        return -fock.fragment.doubles(r2, shift)

    def operations(self, fock: Fock, accuracy: float) -> dict[str, Any]:
        return {"boundary": Boundary(fock.kernels, accuracy / 10)}

    def work_bytes(self, sizes: Mapping[str, Spun]) -> int:
        """GMRES's 20 vectors, and about 10 more around them."""
        o, v, I, A = (sizes[name] for name in "ovIA")
        return 30 * 8 * (o * I * A * A + I * I * v * A)


class Dense(LowLevel):
    name, unknown, axes = "dense", "t2", "oovv"

    def doubles(self, form: Form) -> Doubles:
        return dense()

    def start(self, fock: Fock, shift: float) -> Spun:
        o, v = blockwise(len, fock.F_oo), blockwise(len, fock.F_vv)
        driver = fock.kernels(Role.FRAGMENT_DRIVER, n_I=o, n_A=v)["S"]
        return self.step(fock, driver, shift)

    def step(self, fock: Fock, r2: Spun, shift: float) -> Spun:
        return -fock.whole.doubles(r2, shift)

    def known_doubles(self, unknown: Spun, results: Arrays) -> Spun:
        return unknown


EXACT, BOUNDARY, DENSE = Exact(), WithBoundary(), Dense()
LOW_LEVELS = {low_level.name: low_level for low_level in (EXACT, BOUNDARY, DENSE)}

"""The three low levels, as the macro-iterations see them: what the unknown doubles are, and how they take a step."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpccgen.runtime.quadrature import Quadrature, Refitted

from . import Arrays, Kernels
from .boundary import Boundary
from .fock import FockInverse


@dataclass
class Level:
    kernels: Kernels
    F_oo: np.ndarray
    F_vv: np.ndarray
    I: int
    A: int
    laplace: bool
    accuracy: float  # of the quadrature and the boundary amplitudes

    unknown = ""  # the kernels' name for it

    @cached_property
    def whole(self) -> FockInverse:
        return FockInverse(self.kernels, self.F_oo, self.F_vv)

    @cached_property
    def fragment(self) -> FockInverse:
        return FockInverse(self.kernels, self.F_oo[: self.I, : self.I], self.F_vv[: self.A, : self.A])

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.whole.occupied[0], self.whole.virtual[0], self.accuracy)

    def operations(self) -> dict[str, Any]:
        return {"propagators": self.quadrature.propagators, "n_L": len(self.quadrature)} if self.laplace else {}

    def evaluate(self, kernel: str, t1: np.ndarray, doubles: np.ndarray) -> Arrays:
        try:
            return self.kernels(kernel, t1=t1, **{self.unknown: doubles}, **self.operations())
        except Refitted:
            return self.evaluate(kernel, t1, doubles)

    def start(self, shift: float) -> np.ndarray:
        """The unknown for which the fragment's amplitudes are -S / (D + shift): without a shift, MP2's."""
        raise NotImplementedError

    def step(self, r2: np.ndarray, shift: float) -> np.ndarray:
        """The change of the unknown that moves the amplitudes by -r2 / (D + shift)."""
        raise NotImplementedError


class Exact(Level):
    unknown = "X"

    def start(self, shift: float) -> np.ndarray:
        if not shift:
            return np.zeros((self.I, self.I, self.A, self.A))
        return shift * self.fragment.doubles(self.kernels("fragment_driver")["S"], shift)

    def step(self, r2: np.ndarray, shift: float) -> np.ndarray:
        return shift * self.fragment.doubles(r2, shift) - r2 if shift else -r2


class WithBoundary(Exact):
    unknown = "Delta"

    @cached_property
    def boundary(self) -> Boundary:
        return Boundary(self.kernels, self.accuracy / 10)

    def operations(self) -> dict[str, Any]:
        return super().operations() | {"boundary": self.boundary}

    def start(self, shift: float) -> np.ndarray:
        return self.fragment.doubles(super().start(shift))

    def step(self, r2: np.ndarray, shift: float) -> np.ndarray:
        return -self.fragment.doubles(r2, shift)


class Dense(Level):
    unknown = "t2"

    def evaluate(self, kernel: str, t1: np.ndarray, doubles: np.ndarray) -> Arrays:
        return super().evaluate(kernel, t1, doubles) | {"tF": doubles[: self.I, : self.I, : self.A, : self.A]}

    def start(self, shift: float) -> np.ndarray:
        return self.step(self.kernels("fragment_driver", n_I=len(self.F_oo), n_A=len(self.F_vv))["S"], shift)

    def step(self, r2: np.ndarray, shift: float) -> np.ndarray:
        return -self.whole.doubles(r2, shift)


LEVELS = {"exact": Exact, "boundary": WithBoundary, "dense": Dense}

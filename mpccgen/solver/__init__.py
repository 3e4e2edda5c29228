"""The iterations. Arrays in, arrays out: every large contraction is a kernel that the caller hands in."""

from typing import Any, Protocol

from mpccgen.kernels.roles import Role
from mpccgen.spin import Spun

Arrays = dict[str, Spun]  # an open shell's have a block for each spin, or pair of spins


class Kernels(Protocol):
    def __call__(self, role: Role, /, **arguments: Any) -> Arrays:
        """The results of that role's kernel, by name."""

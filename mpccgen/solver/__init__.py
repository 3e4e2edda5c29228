"""The iterations. Arrays in, arrays out: every large contraction is a kernel that the caller hands in."""

from typing import Any, Protocol

import numpy as np

from mpccgen.kernels.roles import Role

Arrays = dict[str, np.ndarray]


class Kernels(Protocol):
    def __call__(self, role: Role, /, **arguments: Any) -> Arrays:
        """The results of that role's kernel, by name."""

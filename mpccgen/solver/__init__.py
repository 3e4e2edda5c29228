"""The iterations. Arrays in, arrays out: every large contraction is a kernel that the caller hands in."""

from collections.abc import Callable

import numpy as np

Arrays = dict[str, np.ndarray]
Kernels = Callable[..., Arrays]  # kernels(name, **arguments) gives that kernel's results by name

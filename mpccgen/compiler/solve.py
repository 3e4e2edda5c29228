"""Replace each Solve by its spectral form. `transforms/spectral.py` does the work, and opens with an example."""

from dataclasses import replace

from mpccgen.dsl import Kernel
from mpccgen.transforms.spectral import spectral


def without_solves(kernel: Kernel) -> Kernel:
    return replace(kernel, declarations=spectral(kernel.declarations, kernel.outputs))

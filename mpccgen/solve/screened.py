"""The blocks of the fragment's Hamiltonian (f, w), and the names that they go by."""

from typing import NamedTuple

import numpy as np

from mpccgen.spin import Spun, blockwise, zeros_like

from . import Arrays, Kernels
from .kernels.keys import Role

_ON_FRAGMENT = {"o": "I", "v": "A"}


class Block(NamedTuple):
    operator: str  # f or w
    axes: str  # o or v for each

    @property
    def argument(self) -> str:
        """Its name in the kernels."""
        return f"{self.operator}_{self._sizes}"

    @property
    def rescreened(self) -> str:
        """Its name among the results of `rescreen`."""
        return f"{self.operator}s_{self._sizes}"

    @property
    def public(self) -> str:
        return f"{self.operator}_{self.axes}"

    @property
    def _sizes(self) -> str:
        return "".join(_ON_FRAGMENT[axis] for axis in self.axes)


F_OO, F_VV = Block("f", "oo"), Block("f", "vv")
SINGLES, DOUBLES = Block("f", "vo"), Block("w", "vvoo")  # the residuals
SCREENED = (
    F_OO,
    Block("f", "ov"),
    F_VV,
    *(Block("w", axes) for axes in ("oooo", "ooov", "oovv", "ovoo", "ovov", "ovvo", "ovvv", "vvov", "vvvv")),
)


def interaction_in(results: Arrays) -> Arrays:
    """Among a kernel's results."""
    return {block.argument: results[block.argument] for block in SCREENED}


def excitations(r1: Spun, r2: Spun) -> Arrays:
    """The two blocks that complete the screened interaction to the fragment's Hamiltonian."""
    doubles = blockwise(lambda block: block.transpose(2, 3, 0, 1), r2)
    return {SINGLES.argument: blockwise(np.transpose, r1), DOUBLES.argument: doubles}


def unscreened(kernels: Kernels, W: Arrays, r1: Spun, r2: Spun, t1: Spun, t2: Spun) -> Arrays:
    """The Hamiltonian for the fragment's amplitudes (t1, t2) themselves, by public names, from that for a change."""
    zero = excitations(zeros_like(r1), zeros_like(r2))
    for d1, d2 in ((0 * t1, -t2), (-t1, 0 * t2)):  # the doubles go first, and their terms of rank 6 with them
        results = kernels(Role.RESCREEN, **W, **zero, d1=d1, d2=d2)
        W = {block.argument: results[block.rescreened] for block in SCREENED}
    own = kernels(Role.MICRO_RESIDUAL, **W, **zero, d1=t1, d2=t2)
    W = W | excitations(r1 - own["r1"], r2 - own["r2"])
    return {block.public: W[block.argument] for block in sorted([*SCREENED, SINGLES, DOUBLES])}

"""The multipliers of the orbitals that a run chose itself: canonical ones, and cuts in natural orbitals.

Each choice says that a matrix M has no element between two of its eigenvectors. When M gains one, they turn into each
other by that over the difference of their eigenvalues. So the torque over that difference is the cotangent of M.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mpccgen.errors import NoAnalyticGradient
from mpccgen.remarks import Doubt, doubts_of_cut
from mpccgen.spin import BySpin, Spins, Spun

from .. import Arrays
from ..equations import BoundKernels
from ..kernels.keys import Role

# Below these gaps in Eh, for the bytes of a number, the rounding of a torque would show in the gradient.
DEGENERATE = {4: 1e-4, 8: 1e-9}
UNEVEN = 1e-7  # by which dL/dF may differ along the diagonal of a degenerate level; a guess
OFF_DIAGONAL = 1e-4  # of the largest occupation: more than a density in float32 has across its own cut
LEAST_TORQUE = 1e-8  # Eh; a smaller one would not show in a gradient
LEAST_OCCUPATION = 1e-14  # smaller ones are rounding errors


def amplitude_slopes(kernels: BoundKernels, amplitudes: Arrays, cotangents: Arrays) -> tuple[Spun, Spun]:
    """As `Cotangents.slopes`, through amplitudes that turn with the orbitals."""
    occupied: dict[Spins, np.ndarray] = defaultdict(float)  # type: ignore[arg-type]
    virtual: dict[Spins, np.ndarray] = defaultdict(float)  # type: ignore[arg-type]
    for name, value in amplitudes.items():
        for spins, x in _by_spins(value).items():
            bar = _by_spins(cotangents[name])[spins]
            overlaps = [x @ bar.T, x.T @ bar] if x.ndim == 2 else kernels(Role.AXIS_OVERLAPS, x=x, z=bar).values()
            for axis, overlap in enumerate(overlaps):
                kind, line = divmod(axis, x.ndim // 2)
                (virtual if kind else occupied)[spins[line : line + 1]] += overlap
    return (occupied[()], virtual[()]) if () in occupied else (BySpin(dict(occupied)), BySpin(dict(virtual)))


def _by_spins(value: Spun) -> dict[Spins, np.ndarray]:
    return dict(value.blocks) if isinstance(value, BySpin) else {(): value}


def has_close_levels(fock: np.ndarray, count: int) -> bool:
    """Whether float32 cannot tell how two of the first `count` canonical orbitals turn into each other."""
    return bool(np.diff(np.sort(np.diag(fock)[:count])).min(initial=np.inf) < DEGENERATE[4])


def canonical_multipliers(
    fock: np.ndarray, diagonal: np.ndarray, slope: np.ndarray, count: int, itemsize: int
) -> np.ndarray:
    """What dL/dF gains where F is diagonal among the first `count` orbitals, and L has this slope by its diagonal.

    Within a degenerate level the quotient is 0/0. Where symmetry makes the level, dL/dF is a multiple of the identity
    there, so the quotient is 0. Any other degeneracy shows on the diagonal, and has no derivative.
    """
    diagonal = np.broadcast_to(diagonal, len(fock))
    energies, own = np.diag(fock)[:count], diagonal[:count]
    gaps, torque = energies - energies[:, None], (slope - slope.T)[:count, :count]
    apart = abs(gaps) > DEGENERATE[itemsize]
    if abs(own - own[:, None])[~apart].max(initial=0) > UNEVEN:
        raise NoAnalyticGradient("orbitals that are degenerate by accident in a correction")
    multipliers = np.diag(diagonal).astype(float)
    multipliers[:count, :count] += np.divide(torque, 2 * gaps, out=np.zeros_like(gaps), where=apart)
    return multipliers


def check_invariance(slope: np.ndarray, count: int, tolerance: float) -> None:
    """A user's method may tell the orbitals of a block apart, by an elementwise product. `count` are the fragment's."""
    torque = abs(slope - slope.T)
    largest = max(torque[:count, :count].max(initial=0), torque[count:, count:].max(initial=0))
    if largest > max(LEAST_TORQUE, 5 * tolerance):
        raise NoAnalyticGradient("a method whose energy changes when orbitals of one block are mixed")


class NaturalCut(NamedTuple):
    """Between two sets of one spin's virtual orbitals, each given in the problem's own."""

    name: str
    option: str  # that moves it
    inside: np.ndarray
    outside: np.ndarray

    def multipliers(self, density: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, list[Doubt]]:
        """The cotangent of the pair density, for this slope of L."""
        if not (self.inside.size and self.outside.size):
            return np.zeros_like(density), []
        if abs(self.inside.T @ density @ self.outside).max() > OFF_DIAGONAL * abs(density).max():
            raise NoAnalyticGradient("orbitals that mpccgen.avas did not choose")
        (kept, U), (left, V) = (np.linalg.eigh(C.T @ density @ C) for C in (self.inside, self.outside))
        inside, outside = self.inside @ U, self.outside @ V
        # Occupations span many decades, so it is their ratio that a step of the atoms changes.
        gap = abs(np.log(kept.clip(LEAST_OCCUPATION)[:, None] / left.clip(LEAST_OCCUPATION))).min()
        half = inside @ (inside.T @ (slope - slope.T) @ outside / (left - kept[:, None])) @ outside.T / 2
        return half + half.T, doubts_of_cut(self.name, self.option, gap)


def triples_cut(rotation: np.ndarray, count: int) -> NaturalCut:
    """The matrix leads from the problem's virtual orbitals to those of which a correction keeps the first."""
    return NaturalCut("The triples' cut in the natural orbitals", "triples-occupation", *np.hsplit(rotation, [count]))

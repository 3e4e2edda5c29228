"""The Laplace quadrature of 1/x, and the propagators at its points."""

from typing import Any

import numpy as np

from mpccgen.errors import InputError, Missed
from mpccgen.spin import BySpin, Spun, blocks_of

from .chebyshev import exponentials
from .foreign import Library
from .minimax import LEAST_RATIO, Target, best_sums
from .traced import from_host

FINEST = 1e-11  # accuracy: beyond it the exchange meets rounding errors
WIDENINGS = (1, 1.1, 1.3, 2)  # of the range. Should an exchange fail, a wider range's sum serves too
CHECKS = 256  # of the range, for each point: a peak between two of them is under 0.1% higher
SLACK = 4  # how far the gap may open before the points are too many
TAYLOR_ORDER = 14  # which leaves 2e-17 within a radius of 1/2
OFF_AXIS = 3  # the factor by which complex denominators may raise the error


class Refitted(Exception):
    """The spectrum left the quadrature's range. It has been fitted anew, and may have another number of points."""


class Quadrature:
    """Points s and weights w with 1/x = sum(w exp(-s x)), to `accuracy` / x_min, for all doubles denominators x."""

    def __init__(self, occupied: Spun, virtual: Spun, accuracy: float = 1e-6) -> None:
        """An open shell's two spins share the points, so its range only ever widens."""
        self.accuracy, self._shared = accuracy, isinstance(occupied, BySpin)
        spins = zip(blocks_of(occupied), blocks_of(virtual))
        gaps, spans = zip(*(_gap_and_span(own, empty) for own, empty in spins if own.size * empty.size))
        self._fit(min(gaps), max(spans))

    def __len__(self) -> int:
        return len(self.points)

    def _fit(self, gap: float, span: float) -> None:
        low, high = 1.6 * gap, 2.1 * span  # with room for the dressing to move the orbital energies
        self._fitted = gap, span
        target = Target(high / low, knee_of(high / low))
        points, weights = fit_reciprocal(target.ratio, self.accuracy, target.knee)
        self.range, self._target, self.points, self.weights = (low, high), target, points / low, weights / low

    def propagators(self, Fo: Any, Fv: Any) -> tuple[Any, Any]:
        """sqrt(w) exp(s Fo) and exp(-s Fv) at each point, with both matrices measured from the middle of the gap."""
        if not len(Fo) * len(Fv):  # this spin has no amplitude
            return np.zeros((len(self), *Fo.shape)), np.zeros((len(self), *Fv.shape))
        if library := Library.of([Fo, Fv]):
            return self._differentiable(library, Fo, Fv)
        middle, holes, particles = self._checked_spectra(Fo, Fv)
        Go = exponentials(middle * np.eye(len(Fo)) - Fo, holes, self.points)
        Gv = exponentials(Fv - middle * np.eye(len(Fv)), particles, self.points)
        return np.sqrt(self.weights)[:, None, None] * Go, Gv

    def _differentiable(self, library: Library, Fo: Any, Fv: Any) -> tuple[Any, Any]:
        """By Taylor's series and squaring, in steps that the range fixes, since a tracing library has no values."""
        (middle,) = from_host(lambda *matrices: self._checked_spectra(*matrices)[:1], [()], Fo, Fv)
        squarings = np.ceil(np.log2(np.maximum(self.points * self.range[1], 1)))  # which leave a radius of 1/2

        def by_point(values: np.ndarray) -> Any:
            return library.take(values[:, None, None], library.hold(middle).dtype)

        def exponential(matrix: Any, sign: int) -> Any:
            result = identity = library.take(np.eye(len(matrix)), library.hold(middle).dtype)
            step = by_point(sign * self.points / 2**squarings) * (matrix - middle * identity)
            for order in range(TAYLOR_ORDER, 0, -1):
                result = identity + step @ result / order
            for done in range(int(squarings.max())):
                result = library.xp.where(by_point(squarings) > done, result @ result, result)
            return result

        return by_point(np.sqrt(self.weights)) * exponential(Fo, 1), exponential(Fv, -1)

    def _checked_spectra(self, Fo: np.ndarray, Fv: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The middle of the gap, and the distances of the holes and the particles from it."""
        if not (np.isfinite(Fo).all() and np.isfinite(Fv).all()):
            raise FloatingPointError("the Fock matrix is not finite")
        occupied, virtual = np.linalg.eigvals(Fo), np.linalg.eigvals(Fv)
        gap, span = _gap_and_span(occupied.real, virtual.real)
        low, high = self.range
        if not (low <= 2 * gap and (self._shared or 2 * gap <= SLACK * low) and 2 * span <= high):
            if self._shared:
                gap, span = min(gap, self._fitted[0]), max(span, self._fitted[1])
            self._fit(gap, span)
            raise Refitted
        middle = occupied.real.max() + gap / 2
        holes, particles = middle - occupied, virtual - middle
        self._check_off_axis(np.concatenate([holes, particles]), gap, span)
        return middle, holes, particles

    def _check_off_axis(self, energies: np.ndarray, gap: float, span: float) -> None:
        """The fit is for real x. A denominator is a sum of four energies, so it lies in the wedge that they lie in."""
        if not energies.imag.any():
            return
        low = self.range[0]
        x = np.geomspace(2 * gap, 2 * span, CHECKS * len(self)) / low
        heights = np.minimum(x * abs(energies.imag / energies.real).max(), 4 * abs(energies.imag).max() / low)
        error = abs(self._target.errors(x + 1j * heights, self.points * low, self.weights * low)).max()
        if not error <= OFF_AXIS * self.accuracy:
            raise Missed(
                f"The Laplace quadrature is off by {error:.1e}, for {self.accuracy:.0e}, at the dressed Fock matrix's "
                "complex eigenvalues. Use --low-level dense, which needs no quadrature."
            )


def knee_of(ratio: float) -> float:
    """The x / x_min beyond which the error is kept in proportion to 1/x. benchmarks/inner_solvers.py tests the choice.

    On a wide range a core's pairs have large integrals over large denominators, and an absolute error costs 1e-6 Eh.
    """
    return max(4, 600 / ratio)


def _gap_and_span(occupied: np.ndarray, virtual: np.ndarray) -> tuple[float, float]:
    if not (gap := virtual.min() - occupied.max()) > 1e-4:
        raise FloatingPointError("the gap between the occupied and the virtual orbitals has closed")
    return gap, virtual.max() - occupied.min()


def fit_reciprocal(ratio: float, accuracy: float, knee: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The fewest points, with positive weights, that give 1/x on [1, ratio] to an absolute accuracy.

    With a knee, the error beyond it is under `accuracy * knee / x`.
    """
    if not accuracy >= FINEST:
        raise InputError(f"The quadrature's accuracy must be at least {FINEST:g}, not {accuracy!r}.")
    wanted, least = Target(max(ratio, LEAST_RATIO), knee), np.inf
    for widening in WIDENINGS if ratio < 1e12 else ():
        for best in best_sums(Target(widening * wanted.ratio, knee)):
            error = best.error
            if error <= accuracy and best.weights.min() > 0:
                x = wanted.grid(CHECKS * len(best.points))
                error = 1.001 * abs(wanted.errors(x, best.points, best.weights)).max()
                if error <= accuracy:
                    return best.points, best.weights
            least = min(least, error)
    raise Missed(
        f"The Laplace quadrature reached {least:.1e}, for {accuracy:.0e}, on denominators that span a factor of "
        f"{ratio:.3g}. Use --form spectral, which needs no quadrature."
    )

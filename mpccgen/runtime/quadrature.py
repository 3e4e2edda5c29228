"""The Laplace quadrature of 1/x, and the propagators at its points."""

import numpy as np

MOST_POINTS = 24
SAMPLES = 300


class Refitted(Exception):
    """The spectrum left the quadrature's range. It has been fitted anew, and may have another number of points."""


class Quadrature:
    """Points s and weights w with 1/x = sum(w exp(-s x)), to `accuracy` / x_min, for all doubles denominators x."""

    def __init__(self, occupied: np.ndarray, virtual: np.ndarray, accuracy: float = 1e-6) -> None:
        self.accuracy = accuracy
        self._fit(occupied, virtual)

    def __len__(self) -> int:
        return len(self.points)

    def _fit(self, occupied: np.ndarray, virtual: np.ndarray) -> None:
        gap, span = _gap_and_span(occupied, virtual)
        self.range = (1.6 * gap, 2.1 * span)  # with room for the dressing to move the orbital energies
        points, weights = fit_reciprocal(self.range[1] / self.range[0], self.accuracy)
        self.points, self.weights = points / self.range[0], weights / self.range[0]

    def propagators(self, Fo: np.ndarray, Fv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """sqrt(w) exp(s Fo) and exp(-s Fv) at each point, with both matrices measured from the middle of the gap."""
        occupied, virtual = np.linalg.eigvals(Fo).real, np.linalg.eigvals(Fv).real
        gap, span = _gap_and_span(occupied, virtual)
        if 2 * gap < self.range[0] or 2 * span > self.range[1]:
            self._fit(occupied, virtual)
            raise Refitted
        middle = occupied.max() + gap / 2
        Go = exponentials(middle * np.eye(len(Fo)) - Fo, middle - occupied, self.points)
        Gv = exponentials(Fv - middle * np.eye(len(Fv)), virtual - middle, self.points)
        return np.sqrt(self.weights)[:, None, None] * Go, Gv


def _gap_and_span(occupied: np.ndarray, virtual: np.ndarray) -> tuple[float, float]:
    if not (gap := virtual.min() - occupied.max()) > 1e-4:
        raise FloatingPointError("the gap between the occupied and the virtual orbitals has closed")
    return gap, virtual.max() - occupied.min()


def fit_reciprocal(ratio: float, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest points, with positive weights, that give 1/x on [1, ratio] to an absolute accuracy."""
    from scipy.optimize import least_squares

    ratio = max(ratio, 4)
    x = ratio ** ((1 - np.cos(np.linspace(0, np.pi, SAMPLES))) / 2)

    def solve(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights are linear, so only the points are searched for. Also the error, and its derivative."""
        exponents = x[:, None] * np.exp(np.minimum(logs, 10))
        basis = np.exp(-exponents)
        weights = np.linalg.lstsq(basis, 1 / x, rcond=1e-15)[0]
        slopes, span = -exponents * basis * weights, np.linalg.qr(basis)[0]
        return weights, basis @ weights - 1 / x, slopes - span @ (span.T @ slopes)

    logs = np.linspace(-np.log(ratio) / 2 - 1, 1, 3)
    best = (np.inf, logs, logs)
    while best[0] > accuracy and len(logs) <= MOST_POINTS:
        fit = least_squares(lambda y: solve(y)[1], logs, lambda y: solve(y)[2], method="lm", ftol=1e-3, max_nfev=40)
        logs = np.sort(fit.x)
        weights, errors, _ = solve(logs)
        if weights.min() > 0 and abs(errors).max() < best[0]:
            best = (abs(errors).max(), np.exp(logs), weights)
        logs = np.interp(np.linspace(0, 1, len(logs) + 1), np.linspace(0, 1, len(logs)), logs)
        logs += np.linspace(-0.15, 0.15, len(logs))
    return best[1], best[2]


def exponentials(matrix: np.ndarray, spectrum: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(-s matrix) for each time s, from one series of Chebyshev polynomials."""
    from scipy.special import ive

    low = 0.9 * spectrum.min()
    radius = 1.01 * (spectrum.max() - low) / 2
    orders = np.arange(int(20 + np.sqrt(80 * radius * times.max())))[:, None]
    coefficients = np.where(orders, 2, 1) * (-1.0) ** orders * ive(orders, radius * times) * np.exp(-low * times)
    identity = np.eye(len(matrix))
    scaled = (matrix - (low + radius) * identity) / radius
    result = np.zeros((len(times), *matrix.shape))
    polynomial, following = identity, scaled
    for row in coefficients:
        if not len(needed := np.flatnonzero(abs(row) > 1e-14)):
            break
        for n in needed:
            result[n] += row[n] * polynomial
        polynomial, following = following, 2 * scaled @ following - polynomial
    return result

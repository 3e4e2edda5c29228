"""A state's singles and doubles as one vector, whose plain norm is the state's.

In these coordinates the Jacobian is nearly symmetric, no element is held twice, and no vector has a part that is not a
state of its spin. The doubles lie in sectors, each a matrix over the pairs of holes and of particles of one parity.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpccgen.equations.excited import Kind


class Pairs:
    """The orthonormal n by n matrices that a transposition multiplies by the sign. With the sign 0, single orbitals."""

    def __init__(self, n: int, sign: int) -> None:
        self.n, self.sign, self.size = n, sign, n * (n + sign) // 2 if sign else n

    @cached_property
    def members(self) -> tuple[np.ndarray, ...]:
        """Each pair's orbitals, the higher first."""
        return np.tril_indices(self.n, -(self.sign < 0)) if self.sign else (np.arange(self.n),)

    @cached_property
    def weights(self) -> np.ndarray:
        """A pair's coordinate is this, times its element plus or minus the transposed one."""
        return np.where(np.equal(*self.members), 0.5, np.sqrt(0.5))

    def folded(self, x: np.ndarray, axis: int) -> np.ndarray:
        """From a matrix with n^2 elements along that axis."""
        if not self.sign:
            return x
        p, q = self.members
        pairs = x.take(p * self.n + q, axis)
        (np.add if self.sign > 0 else np.subtract)(pairs, x.take(q * self.n + p, axis), out=pairs)
        pairs *= np.expand_dims(self.weights, 1 - axis).astype(x.dtype)
        return pairs

    def unfolded(self, pairs: np.ndarray, axis: int) -> np.ndarray:
        """The transpose of `folded`."""
        if not self.sign:
            return pairs
        places, factors = self._scatter
        x = pairs.take(places, axis)
        x *= np.expand_dims(factors, 1 - axis).astype(x.dtype)
        return x

    @cached_property
    def _scatter(self) -> tuple[np.ndarray, np.ndarray]:
        (p, q), places, factors = self.members, np.zeros((self.n, self.n), int), np.zeros((self.n, self.n))
        places[p, q] = places[q, p] = np.arange(self.size)
        factors[p, q] += self.weights
        factors[q, p] += self.sign * self.weights
        return places.ravel(), factors.ravel()


class Sector(NamedTuple):
    holes: Pairs
    particles: Pairs
    scale: float  # of its coordinates
    cut: slice

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """A view, with two axes in place of the last."""
        return vectors[..., self.cut].reshape(*vectors.shape[:-1], self.holes.size, self.particles.size)


class Layout:
    """The singles come first. The `dual` coordinates are those of left vectors and of derivatives."""

    def __init__(self, kind: Kind, o: int, v: int) -> None:
        lengths = {"o": o, "v": v}
        self.shapes = [tuple(lengths[space.size] for space in x.factor.spaces) for x in kind.vector("x")]
        self.n_singles = self.size = int(np.prod(self.shapes[0]))
        self.n_doubles = int(np.prod(self.shapes[1]))  # as kernels take them
        self.sectors: list[Sector] = []
        for (hole_sign, particle_sign), norm in kind.norms:
            holes, particles = Pairs(o, hole_sign), Pairs(v, particle_sign)
            if count := holes.size * particles.size:
                self.sectors.append(Sector(holes, particles, norm**0.5, slice(self.size, self.size + count)))
                self.size += count
        self._rows, self._holes = (o * o, 1) if hole_sign else (o, 0)  # of the doubles as a matrix; of a single

    def vector(self, singles: np.ndarray, doubles: np.ndarray, *, dual: bool = False) -> np.ndarray:
        vector = np.empty(self.size, doubles.dtype)
        vector[: self.n_singles] = singles.ravel()
        for sector in self.sectors:
            pairs = sector.particles.folded(sector.holes.folded(doubles.reshape(self._rows, -1), 0), 1)
            np.multiply(pairs, 1 / sector.scale if dual else sector.scale, out=sector.of(vector))
        return vector

    def arrays(self, vector: np.ndarray, *, dual: bool = False) -> tuple[np.ndarray, np.ndarray]:
        doubles = np.zeros(self.shapes[1], vector.dtype)
        for sector in self.sectors:
            pairs = sector.of(vector) * (sector.scale if dual else 1 / sector.scale)
            doubles += sector.holes.unfolded(sector.particles.unfolded(pairs, 1), 0).reshape(doubles.shape)
        return vector[: self.n_singles].reshape(self.shapes[0]), doubles

    def configurations(self, vector: np.ndarray, count: int) -> list[tuple[float, tuple[int, ...], tuple[int, ...]]]:
        """The weight, the holes and the particles of the heaviest ones. A weight is of all their spin couplings."""
        weights: dict[tuple[tuple[int, ...], tuple[int, ...]], float] = {}
        places = np.argsort(-abs(vector), kind="stable")[: 4 * count]
        for place, orbitals in zip(places, self._orbitals(places)):
            weights[orbitals] = weights.get(orbitals, 0) + float(vector[place]) ** 2
        return sorted(((weight, *orbitals) for orbitals, weight in weights.items()), reverse=True)[:count]

    def _orbitals(self, places: np.ndarray) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
        for place in places:
            if place < self.n_singles:
                indices = tuple(map(int, np.unravel_index(place, self.shapes[0])))
                yield indices[: self._holes], indices[self._holes :]
                continue
            holes, particles, _, cut = next(sector for sector in self.sectors if place < sector.cut.stop)
            row, column = divmod(place - cut.start, particles.size)
            yield tuple(int(p[row]) for p in holes.members), tuple(int(p[column]) for p in particles.members)

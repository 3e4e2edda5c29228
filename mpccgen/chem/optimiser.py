"""The search for a stationary point, by geomeTRIC (Wang and Song, J. Chem. Phys. 144, 214108, 2016).

Its steps depend only on the energies and gradients that it is given. So a search resumes by being run again on recorded
ones. Places are in Angstrom, and derivatives in atomic units.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import lib
from pyscf.data import nist

from mpccgen.chem.input.geometry import Geometry
from mpccgen.errors import InputError, Missed

FLAT = 5e-4  # Eh/Bohr^2: a curvature that the gradients' noise over a probe's step could give
PROBE_STEP = 5e-3  # Bohr, of a one-sided difference; a guess
LEAST_PROBES, MOST_PROBES = 8, 30  # guesses
KICK = 0.15  # Angstrom, of the atom that moves most; a guess, far enough for forces that a search does not ignore

Point = tuple[float, np.ndarray]  # the energy and the gradient


def check_installed() -> None:
    if find_spec("geometric") is None:
        raise InputError("An optimisation needs geomeTRIC. Install it with: pip install 'mpccgen[optimize]'")


def search(
    start: Geometry,
    first: Point,
    evaluate: Callable[[np.ndarray], Point],
    most: int,
    curvature: np.ndarray | None,
    *,
    is_free: bool,
) -> bool:
    """Whether the last place evaluated is stationary. It is a saddle point if the start's Hessian is given.

    `first` is the start's own point. A molecule `is_free` if nothing outside it holds it in place.
    """
    import geometric

    known = [first]

    class Engine(geometric.engine.Engine):
        def calc_new(self, coords: np.ndarray, dirname: str) -> dict[str, Any]:
            energy, gradient = known.pop() if known else evaluate(coords.reshape(-1, 3) * nist.BOHR)
            return {"energy": energy, "gradient": gradient.ravel()}

    saddle = {} if curvature is None else {"transition": True, "hess_data": curvature.tolist(), "frequency": False}
    parameters = geometric.params.OptParams(maxiter=most, subfrctor=int(is_free), **saddle)
    with _in_geometric(start) as (molecule, internal), tempfile.TemporaryDirectory(dir=lib.param.TMPDIR) as folder:
        try:
            flat = start.coordinates.ravel() / nist.BOHR
            geometric.optimize.Optimize(flat, molecule, internal, Engine(molecule), folder, parameters)
        except geometric.errors.GeomOptNotConvergedError:
            return False
    return True


def way_down(
    at: Geometry, slope: np.ndarray, gradient: Callable[[np.ndarray, str], np.ndarray], *, is_free: bool
) -> np.ndarray | None:
    """A displacement along which a stationary point is a maximum, if it has one. `slope` is its gradient.

    A search keeps its start's symmetry, and so can end on a saddle. This is Lanczos's method on differences of
    gradients, in the metric of geomeTRIC's model Hessian: there all else lies near 1, so a few steps find an outlier.
    """
    place = at.coordinates
    motions = _internal_motions(place) if is_free else np.eye(place.size)
    with _in_geometric(at) as (_, internal):
        flat = place.ravel() / nist.BOHR
        wilson = internal.wilsonB(flat) @ motions.T
        stiffness, axes = np.linalg.eigh(wilson.T @ internal.guess_hessian(flat) @ wilson)
    scaled = motions.T @ axes / np.sqrt(stiffness.clip(FLAT))  # to Cartesian displacements
    vector, basis, images = np.random.default_rng(0).normal(size=len(motions)), [], []
    for number in range(1, min(len(motions), MOST_PROBES) + 1):
        basis.append(vector / np.linalg.norm(vector))
        length = np.linalg.norm(way := scaled @ basis[-1])
        moved = gradient(place + PROBE_STEP * nist.BOHR * way.reshape(-1, 3) / length, f"Curvature {number}")
        images.append(scaled.T @ (moved - slope).ravel() * length / PROBE_STEP)
        within = np.array(basis) @ np.transpose(images)
        values, vectors = np.linalg.eigh((within + within.T) / 2)
        length = np.linalg.norm(way := scaled @ (vectors[:, 0] @ basis))
        if values[0] / length**2 < -FLAT:
            return way.reshape(-1, 3) * KICK / abs(way).max()
        vector = images[-1] - np.transpose(basis) @ (basis @ images[-1])
        if number >= LEAST_PROBES and np.linalg.norm(vector) * abs(vectors[-1, 0]) < abs(values[0]) / 2:
            break
    return None


def _internal_motions(place: np.ndarray) -> np.ndarray:
    """Orthonormal, one a row."""
    arms = place - place.mean(axis=0)
    rigid = [motion.ravel() for axis in np.eye(3) for motion in (np.tile(axis, len(place)), np.cross(axis, arms))]
    return scipy.linalg.null_space(rigid, rcond=1e-3).T  # a nearly linear molecule has two rotations


@contextmanager
def _in_geometric(geometry: Geometry) -> Iterator[tuple[Any, Any]]:
    """Its molecule and coordinates. Its messages, which would reach the user's root logger, are silenced meanwhile."""
    import geometric

    molecule, logger = geometric.molecule.Molecule(), geometric.nifty.logger
    molecule.elem, molecule.xyzs = list(geometry.symbols), [np.array(geometry.coordinates)]
    before, logger.disabled = logger.disabled, True
    try:
        molecule.build_topology()
        yield molecule, geometric.internal.DelocalizedInternalCoordinates(molecule, build=True)
    except geometric.errors.Error as error:
        raise Missed(f"geomeTRIC cannot go on: {error}") from error
    finally:
        logger.disabled = before

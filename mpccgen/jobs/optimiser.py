"""The search for a stationary point, by geomeTRIC (Wang and Song, J. Chem. Phys. 144, 214108, 2016).

Its steps depend only on the energies and gradients that it is given. So a search resumes by being run again on recorded
ones. Places are in Angstrom, and derivatives in atomic units.
"""

import logging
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
from mpccgen.remarks import Doubt, Remedy

HESSIAN_STEP = 1e-2  # Bohr; a guess
FLAT = 5e-4  # Eh/Bohr^2: a curvature that the gradients' noise over that step could give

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

    molecule = geometric.molecule.Molecule()
    molecule.elem, molecule.xyzs = list(start.symbols), [np.array(start.coordinates)]
    known = [first]

    class Engine(geometric.engine.Engine):
        def calc_new(self, coords: np.ndarray, dirname: str) -> dict[str, Any]:
            energy, gradient = known.pop() if known else evaluate(coords.reshape(-1, 3) * nist.BOHR)
            return {"energy": energy, "gradient": gradient.ravel()}

    saddle = {} if curvature is None else {"transition": True, "hess_data": curvature.tolist(), "frequency": False}
    parameters = geometric.params.OptParams(maxiter=most, subfrctor=int(is_free), **saddle)
    with _silenced(geometric.nifty.logger), tempfile.TemporaryDirectory(dir=lib.param.TMPDIR) as folder:
        try:
            molecule.build_topology()
            internal = geometric.internal.DelocalizedInternalCoordinates(molecule, build=True)
            flat = start.coordinates.ravel() / nist.BOHR
            geometric.optimize.Optimize(flat, molecule, internal, Engine(molecule), folder, parameters)
        except geometric.errors.GeomOptNotConvergedError:
            return False
        except geometric.errors.Error as error:
            raise Missed(f"geomeTRIC cannot go on: {error}") from error
    return True


def hessian(gradient: Callable[[np.ndarray, str], np.ndarray], place: np.ndarray, *, is_free: bool) -> np.ndarray:
    """By central differences, of all motions but a free molecule's rigid ones. `gradient` also takes a log's name."""
    directions = _internal_motions(place) if is_free else np.eye(place.size)
    columns = []
    for number, direction in enumerate(directions, 1):
        step, name = HESSIAN_STEP * nist.BOHR * direction.reshape(-1, 3), f"Hessian {number} of {len(directions)}"
        columns.append((gradient(place + step, name) - gradient(place - step, name)).ravel() / (2 * HESSIAN_STEP))
    within = columns @ directions.T
    return directions.T @ (within + within.T) @ directions / 2


def saddle_doubts(curvature: np.ndarray) -> list[Doubt]:
    downhill = int((np.linalg.eigvalsh(curvature) < -FLAT).sum())
    fact = f"The Hessian there has {downhill} clearly negative eigenvalues, where a transition state has one."
    return [] if downhill == 1 else [Doubt(fact, (Remedy("Start from another guess."),))]


def _internal_motions(place: np.ndarray) -> np.ndarray:
    """Orthonormal, one a row."""
    arms = place - place.mean(axis=0)
    rigid = [motion.ravel() for axis in np.eye(3) for motion in (np.tile(axis, len(place)), np.cross(axis, arms))]
    return scipy.linalg.null_space(rigid, rcond=1e-3).T  # a nearly linear molecule has two rotations


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    """geomeTRIC's messages would reach the handlers of the user's root logger."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before

"""Planar trans-polyacetylenes, C(2n)H(2n+2), with one bond alternation along the whole chain."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
from common import Frame
from pyscf import dft, gto
from pyscf.data import nist
from scipy.optimize import approx_fprime, minimize

MEAN_CC, CH = 1.40, 1.09  # Angstrom
STIFFNESS = {"CC": 1.7, "CH": 1.25, "angle": 0.25}  # guesses in Eh, Angstrom and radians, which only speed the search


def chain(units: int, alternation: float, strain: np.ndarray | None = None) -> Frame:
    """The short bonds are at the ends, and without a strain all angles are 120 degrees.

    The strain has the changes of the mean C-C bond, the C-C-C angles, and the lengths and directions of the C-H bonds.
    """
    n = 2 * units
    mean, bends, stretches, rocks = np.split(np.zeros(3 * n + 3) if strain is None else strain, [1, n - 1, 2 * n + 1])
    zigzag, turns = (-1.0) ** np.arange(n), np.cumsum([0, *bends])

    # As complex numbers in the plane.
    bonds = (MEAN_CC + mean - zigzag[:-1] * alternation / 2) * np.exp(1j * (zigzag[:-1] * np.pi / 6 + turns))
    carbons = np.cumsum([0, *bonds])
    sideways = -zigzag * np.pi / 2 + (np.append(turns[0], turns) + np.append(turns, turns[-1])) / 2
    directions = np.append(sideways, [5 * np.pi / 6 + turns[0], turns[-1] - np.pi / 6]) + rocks
    hydrogens = np.append(carbons, carbons[[0, -1]]) + (CH + stretches) * np.exp(1j * directions)
    places = np.append(carbons, hydrogens)
    return "C" * n + "H" * (n + 2), np.column_stack([places.real, places.imag, np.zeros(len(places))])


def relaxed_chains(units: int, alternations: Sequence[float], basis: str) -> Iterator[Frame]:
    """At the least B3LYP energy that each alternation allows. Each search starts where the last one ended."""
    n, (symbols, start) = 2 * units, chain(units, 0)
    mol = gto.M(atom=list(zip(symbols, start)), basis=basis, verbose=0)
    scanner = dft.RKS(mol, xc="b3lyp").density_fit().nuc_grad_method().as_scanner()
    stiffness = [(n - 1) * STIFFNESS["CC"], STIFFNESS["angle"], STIFFNESS["CH"], STIFFNESS["angle"]]
    scale = np.repeat(stiffness, [1, n - 2, n + 2, n + 2]) ** -0.5

    def energy_and_slope(x: np.ndarray, alternation: float) -> tuple[float, np.ndarray]:
        def places(x: np.ndarray) -> np.ndarray:
            return chain(units, alternation, scale * x)[1].ravel()

        energy, gradient = scanner(places(x).reshape(-1, 3))
        return energy, gradient.ravel() @ approx_fprime(x, places) / nist.BOHR

    x = np.zeros(len(scale))
    for alternation in alternations:
        found = minimize(energy_and_slope, x, (alternation,), "BFGS", jac=True, options={"gtol": 3e-4})
        if not (found.success and scanner.converged):
            logging.error("The geometry of %d units at %g Angstrom did not converge.", units, alternation)
            raise SystemExit(3)
        logging.getLogger("mpccgen").info("%d units at %g Angstrom: %d gradients", units, alternation, found.nfev)
        yield chain(units, alternation, scale * (x := found.x))

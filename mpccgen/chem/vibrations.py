"""Harmonic modes from a Hessian, and an ideal gas's thermochemistry from them, by PySCF's `hessian.thermo`.

Hessians are [3 atom + xyz, 3 atom + xyz] and gradients [atom, xyz], in Hartree and Bohr.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.data import nist

from mpccgen.chem.conformers import SYMMETRIC, symmetry_number
from mpccgen.chem.input.geometry import Geometry
from mpccgen.errors import InputError

STEP = 0.007  # Bohr; a guess, at which anharmonicity shifts an O-H stretch by under 0.5 cm^-1
NOISE = 20.0  # cm^-1; a guess at the imaginary frequency that a grid or an optimiser's tolerance can leave
ROOM_TEMPERATURE = 298.15  # K
ATMOSPHERE = 101325.0  # Pa

_WAVENUMBER = np.sqrt(nist.HARTREE2J / nist.ATOMIC_MASS) / nist.BOHR_SI / (200 * np.pi * nist.LIGHT_SPEED_SI)  # of 1 au


@dataclass(frozen=True, eq=False)
class Vibrations:
    frequencies: np.ndarray  # in cm^-1 from the lowest up, with imaginary ones negative
    modes: np.ndarray  # [mode, atom, xyz]: Cartesian displacements of unit length

    @property
    def imaginary(self) -> int:
        """How many modes clearly lead downhill."""
        return int((self.frequencies < -NOISE).sum())


@dataclass(frozen=True)
class Thermo:
    """Corrections to the electronic energy in Hartree, at a temperature in K and a pressure in Pa."""

    zpe: float
    enthalpy: float
    gibbs: float
    temperature: float
    pressure: float
    symmetry_number: int


def displacements(geometry: Geometry, step: float = STEP) -> list[Geometry]:
    """Where `hessian_from` needs gradients: forth and back along each direction that neither moves nor turns it."""
    shifts = step * nist.BOHR * _internal_directions(geometry).T.reshape(-1, len(geometry.symbols), 3)
    return [geometry.moved(geometry.coordinates + sign * shift) for shift in shifts for sign in (1, -1)]


def hessian_from(geometry: Geometry, gradients: Sequence[np.ndarray], step: float = STEP) -> np.ndarray:
    """By central differences of the gradients at its `displacements`. Translations and rotations are projected out."""
    directions = _internal_directions(geometry)
    forth, back = np.reshape(gradients, (directions.shape[1], 2, len(directions))).swapaxes(0, 1)
    curvatures = (forth - back) @ directions / (2 * step)
    weighted = directions.T * np.repeat(geometry.masses, 3)
    duals = np.linalg.solve(weighted @ directions, weighted)
    return duals.T @ (curvatures + curvatures.T) @ duals / 2


def harmonic(geometry: Geometry, hessian: np.ndarray) -> Vibrations:
    """An atom has no modes, a linear molecule 3N - 5, and any other 3N - 6."""
    from pyscf.hessian.thermo import harmonic_analysis

    count = len(geometry.symbols)
    if count == 1:
        return Vibrations(np.empty(0), np.empty((0, 1, 3)))
    nuclei = gto.M(atom=[("ghost-H", at) for at in _straightened(geometry)], basis="sto-3g", verbose=0, parse_arg=False)
    blocks = np.reshape(hessian, (count, 3, count, 3)).swapaxes(1, 2)
    found = harmonic_analysis(nuclei, blocks, imaginary_freq=False, mass=geometry.masses)
    modes = found["norm_mode"]
    return Vibrations(found["freq_wavenumber"], modes / np.linalg.norm(modes, axis=(1, 2), keepdims=True))


def thermo(
    geometry: Geometry,
    vibrations: Vibrations,
    multiplicity: int,
    temperature: float = ROOM_TEMPERATURE,
    pressure: float = ATMOSPHERE,
) -> Thermo:
    """Of a rigid rotor with the quasi-RRHO entropy of Grimme, Chem. Eur. J. 18, 9955 (2012).

    An imaginary mode is left out, as a transition state's must be. One that is only noise counts as real.
    """
    frequencies = abs(vibrations.frequencies[vibrations.frequencies >= -NOISE])
    conditions = multiplicity, symmetry_number(geometry), temperature, pressure
    return _ideal_gas(geometry.masses, _straightened(geometry), frequencies, *conditions)


def electron_thermo(temperature: float = ROOM_TEMPERATURE, pressure: float = ATMOSPHERE) -> Thermo:
    """Of free electrons as a classical gas, whose enthalpy is 5/2 RT."""
    mass = np.array([nist.E_MASS / nist.ATOMIC_MASS])
    return _ideal_gas(mass, np.zeros((1, 3)), np.empty(0), 2, 1, temperature, pressure)


def modes_molden(geometry: Geometry, vibrations: Vibrations) -> str:
    """A Molden file that animates the modes."""

    def row(numbers: np.ndarray) -> str:
        return "".join(f" {number:15.8f}" for number in numbers)

    atoms = list(zip(geometry.symbols, geometry.coordinates / nist.BOHR))
    lines = ["[Molden Format]", "[Atoms] (AU)"]
    lines += [f"{symbol:2} {k:4} {gto.charge(symbol):3}{row(at)}" for k, (symbol, at) in enumerate(atoms, 1)]
    lines += ["[FREQ]", *(f"{frequency:12.4f}" for frequency in vibrations.frequencies)]
    lines += ["[FR-COORD]", *(f"{symbol:2}{row(at)}" for symbol, at in atoms), "[FR-NORM-COORD]"]
    for k, mode in enumerate(vibrations.modes, 1):
        lines += [f"vibration {k}", *map(row, mode)]
    return "\n".join(lines) + "\n"


def _ideal_gas(
    masses: np.ndarray,
    coordinates: np.ndarray,
    frequencies: np.ndarray,
    multiplicity: int,
    symmetry: int,
    temperature: float,
    pressure: float,
) -> Thermo:
    from pyscf.hessian import thermo as pyscf_thermo

    for name, value, unit in (("temperature", temperature, "K"), ("pressure", pressure, "Pa")):
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"The {name} is {value!r:.40}. Give a positive number, in {unit}.")
    # PySCF's point groups need exact coordinates, and some have no symmetry number there. So it is shown one atom.
    mol = SimpleNamespace(
        atom_coords=lambda: coordinates / nist.BOHR,
        atom_mass_list=lambda **_: masses,
        multiplicity=multiplicity,
        _atom=[("H", (0, 0, 0))],
    )
    model = SimpleNamespace(mol=mol, e_tot=0.0)
    found = pyscf_thermo.thermo(model, frequencies / _WAVENUMBER, temperature, pressure, qrrho=True)
    zpe, enthalpy, gibbs, assumed = (float(found[name][0]) for name in ("ZPE", "H_tot", "G_tot", "sym_number"))
    gibbs += nist.BOLTZMANN / nist.HARTREE2J * temperature * float(np.log(symmetry / assumed))
    return Thermo(zpe, enthalpy, gibbs, float(temperature), float(pressure), symmetry)


def _straightened(geometry: Geometry) -> np.ndarray:
    """Coordinates about the centre of mass. A nearly linear molecule is made exactly so, or it would lose a bend."""
    if geometry.ghosts:
        raise InputError("A ghost atom has no mass, so the molecule has no vibrations. Leave the ghosts out.")
    centred = geometry.coordinates - np.average(geometry.coordinates, axis=0, weights=geometry.masses)
    axis = np.linalg.svd(centred, full_matrices=False)[2][0]
    on_axis = np.outer(centred @ axis, axis)
    return on_axis if np.linalg.norm(centred - on_axis, axis=1).max() < SYMMETRIC / 2 else centred


def _internal_directions(geometry: Geometry) -> np.ndarray:
    """Orthonormal displacements, one a column, that have neither momentum nor angular momentum."""
    places = _straightened(geometry)
    rigid = [motion for axis in np.eye(3) for motion in (np.broadcast_to(axis, places.shape), np.cross(axis, places))]
    return scipy.linalg.null_space((np.array(rigid) * geometry.masses[:, None]).reshape(6, -1), rcond=1e-9)

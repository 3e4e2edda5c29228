"""Modes, thermochemistry, symmetry numbers and repeated conformers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.data import nist
from pyscf.hessian import thermo as pyscf_thermo
from scipy.spatial.transform import Rotation

from mpccgen.chem.conformers import duplicates, symmetry_number
from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.vibrations import (
    Vibrations,
    displacements,
    electron_thermo,
    harmonic,
    hessian_from,
    modes_molden,
    thermo,
)
from mpccgen.errors import InputError

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
JOULES = nist.HARTREE2J * nist.AVOGADRO


def of(*atoms):
    return Geometry(tuple(symbol for symbol, _ in atoms), np.array([at for _, at in atoms], float))


def ring(symbol, count, radius, z=0, turn=0):
    angles = np.radians(turn + 360 * np.arange(count) / count)
    return [(symbol, (radius * np.cos(angle), radius * np.sin(angle), z)) for angle in angles]


def line(*atoms):
    return of(*((symbol, (0, 0, z)) for symbol, z in atoms))


def ethane(turn, first="H", second="H"):
    atoms = [("C", (0, 0, 0.77)), ("C", (0, 0, -0.77)), *ring("H", 3, 1.02, 1.16), *ring("H", 3, 1.02, -1.16, turn)]
    return replace(of(*atoms), symbols=("C", "C", first, "H", "H", second, "H", "H"))


def scrambled(geometry, seed, noise=0.0):
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(geometry.symbols))
    places = Rotation.random(random_state=seed).apply(geometry.coordinates[order]) + rng.normal(size=3)
    return Geometry(tuple(geometry.symbols[k] for k in order), places + rng.uniform(-noise, noise, places.shape))


def springs(geometry):
    """A gradient in Bohr, of springs between all atoms that are at rest in this geometry; and its Hessian."""
    rest = geometry.coordinates / nist.BOHR

    def gradient(places):
        arrows = places[:, None] - places
        lengths, natural = (np.linalg.norm(x[:, None] - x, axis=2) + np.eye(len(x)) for x in (places, rest))
        return (0.3 * (1 - natural / lengths)[:, :, None] * arrows).sum(axis=1)

    steps = 1e-5 * np.eye(rest.size).reshape(-1, *rest.shape)
    return gradient, np.array([(gradient(rest + step) - gradient(rest - step)).ravel() / 2e-5 for step in steps])


AXES = [sign * axis for axis in np.eye(3) for sign in (1, -1)]
CORNERS = np.array(list(product((1, -1), repeat=3)))
METHANE = of(("C", (0, 0, 0)), *(("H", 0.63 * corner) for corner in CORNERS if corner.prod() > 0))
HEXAAQUA = [("O", 2.1 * axis) for axis in AXES]
HEXAAQUA += [("H", 2.7 * axis + sign * 0.77 * np.roll(axis, 1)) for axis in AXES for sign in (1, -1)]


@pytest.mark.parametrize(
    ("molecule", "number"),
    [
        (line(("Ar", 0)), 1),
        (line(("H", 0), ("H", 0.74)), 2),
        (line(("H", 0), ("C", 1.06), ("N", 2.2)), 1),
        (line(("O", -1.16), ("C", 0), ("O", 1.16)), 2),
        (line(("N", -1.13), ("N", 0), ("O", 1.19)), 1),
        (of(("O", (0, 0, 0)), *ring("H", 2, 0.757, 0.587)), 2),
        (of(("N", (0, 0, 0)), *ring("H", 3, 0.94, 0.38)), 3),
        (of(("B", (0, 0, 0)), *ring("F", 3, 1.3)), 6),
        (METHANE, 12),
        (ethane(60), 6),
        (ethane(60, "F", "F"), 2),
        (ethane(60, "F", "Cl"), 1),
        (of(*ring("C", 6, 1.39), *ring("H", 6, 2.48)), 12),
        (of(*(("C", (0.67 * x, 0.78 * y, 0)) for x in (1, -1) for y in (1, -1))), 4),
        (of(("S", (0, 0, 0)), *(("F", 1.56 * axis) for axis in AXES)), 24),
        (of(("Fe", (0, 0, 0)), *HEXAAQUA), 12),  # the group Th
    ],
)
def test_the_symmetry_number_survives_noise_and_any_order(molecule, number):
    assert [symmetry_number(scrambled(molecule, seed, 0.004 * seed)) for seed in range(3)] == [number] * 3


def test_an_isotope_has_its_mass_and_lowers_the_symmetry(geometry):
    light, heavy = geometry("H 0 0 0; H 0 0 0.74"), geometry("H 0 0 0; D2 0 0 0.74")
    hessian = springs(light)[1]
    (first,), (second,) = (harmonic(own, hessian).frequencies for own in (light, heavy))
    assert second / first == pytest.approx(np.sqrt(3 / 4), abs=1e-3)
    assert (symmetry_number(light), symmetry_number(heavy)) == (2, 1)


def test_thermochemistry_is_pyscfs(geometry):
    mf = scf.UHF(gto.M(atom=WATER, basis="sto-3g", charge=1, spin=1, verbose=0)).run()
    blocks = mf.Hessian().kernel()
    theirs = pyscf_thermo.harmonic_analysis(mf.mol, blocks)
    vibrations = harmonic(geometry(WATER), blocks.swapaxes(1, 2).reshape(9, 9))
    assert vibrations.frequencies == pytest.approx(theirs["freq_wavenumber"])
    expected = pyscf_thermo.thermo(mf, theirs["freq_au"], 500, 2e5, qrrho=True)
    found = thermo(geometry(WATER), vibrations, 2, 500, 2e5)
    assert (found.zpe, found.enthalpy, found.gibbs, found.symmetry_number) == pytest.approx(
        (expected["ZPE"][0], expected["H_tot"][0] - mf.e_tot, expected["G_tot"][0] - mf.e_tot, 2), abs=1e-10
    )


@pytest.mark.parametrize(
    ("molecule", "frequencies", "multiplicity", "entropy"),
    [
        (line(("Ar", 0)), [], 1, 154.846),
        (line(("H", 0)), [], 2, 114.717),
        (line(("O", 0), ("O", 1.2075)), [1556], 3, 205.152),
        (line(("O", -1.16), ("C", 0), ("O", 1.16)), [667, 667, 1333, 2349], 1, 213.785),
    ],
)
def test_entropies_are_the_measured_ones(molecule, frequencies, multiplicity, entropy):
    """CODATA's key values, in J/mol/K at 1 bar."""
    vibrations = Vibrations(np.array(frequencies, float), None)
    found = thermo(scrambled(molecule, 1, 1e-3), vibrations, multiplicity, pressure=1e5)
    assert (found.enthalpy - found.gibbs) * JOULES / 298.15 == pytest.approx(entropy, abs=0.15)


def test_soft_and_imaginary_modes(geometry):
    def gibbs(*lowest):
        return JOULES / 4184 * thermo(geometry(WATER), Vibrations(np.array([*lowest, 3000.0]), None), 1).gibbs

    assert gibbs(1.0) - gibbs(10.0) == pytest.approx(-0.6, abs=0.1)  # a harmonic oscillator's would be -1.36
    assert (gibbs(-10.0), gibbs(-500.0)) == (gibbs(10.0), gibbs())
    assert Vibrations(np.array([-500.0, -10.0, 5.0]), None).imaginary == 1
    assert electron_thermo().enthalpy * JOULES == pytest.approx(2.5 * 8.31446 * 298.15, rel=1e-5)


@pytest.mark.parametrize("conditions", [(0, 1e5), (-5, 1e5), (300, 0), (np.nan, 1e5), (300, "1 atm")])
def test_impossible_conditions_are_refused(conditions):
    with pytest.raises(InputError, match="positive number"):
        electron_thermo(*conditions)


@pytest.mark.parametrize(
    ("molecule", "count"),
    [(line(("Ne", 0)), 0), (line(("H", 0), ("C", 1.06), ("N", 2.2)), 4), (METHANE, 9), (ethane(50, "F"), 18)],
)
def test_differences_give_the_modes_from_internal_displacements_alone(molecule, count):
    molecule = scrambled(molecule, 2, 2e-3)
    gradient, hessian = springs(molecule)
    moved = displacements(molecule)
    found = harmonic(molecule, hessian_from(molecule, [gradient(own.coordinates / nist.BOHR) for own in moved]))
    assert (len(moved), found.modes.shape) == (2 * count, (count, len(molecule.symbols), 3))
    assert found.frequencies**2 == pytest.approx(harmonic(molecule, hessian).frequencies ** 2, rel=1e-4, abs=300)


def test_a_downhill_mode_is_negative_and_shown_in_molden(geometry):
    molecule = geometry("H 0 0 0; Cl 0 0 1.3")
    vibrations = harmonic(molecule, -springs(molecule)[1])
    assert vibrations.imaginary == 1
    sections = dict(part.split("]", 1) for part in modes_molden(molecule, vibrations).split("[")[1:])
    assert float(sections["FREQ"]) == pytest.approx(vibrations.frequencies[0], abs=1e-4)
    assert float(sections["FR-COORD"].split()[-1]) == pytest.approx(1.3 / nist.BOHR)
    assert sections["FR-NORM-COORD"].split()[:2] == ["vibration", "1"]
    assert np.array(sections["FR-NORM-COORD"].split()[2:], float) == pytest.approx(vibrations.modes.ravel(), abs=1e-8)


def test_a_conformer_repeats_the_lowest_of_its_like():
    anti, gauche, mirrored = (ethane(turn, "F", "F") for turn in (180, 65, -65))
    conformers = [scrambled(anti, 1, 0.02), gauche, anti, scrambled(mirrored, 2, 0.02), ethane(180, "F", "Cl"), anti]
    assert duplicates(conformers, [1e-5, 0, 0, 0, 0, 0.01]) == [2, None, None, 1, None, None]
    assert duplicates([line(("He", 0)), line(("He", 1)), METHANE], [0, 0, 0]) == [None, 0, None]

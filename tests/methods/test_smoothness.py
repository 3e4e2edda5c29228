"""Energies and forces where orbitals cross or become degenerate, and alarms that must not sound."""

import numpy as np
import pytest
from embedded import embedding
from pyscf import gto, scf

from mpccgen.methods.results import Counts
from mpccgen.runtime.ratios import root_of_ratio, root_of_ratio_vjp

BOHR = 0.52917721092


def mean_field(atoms, basis, **options):
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **options)
    return scf.HF(mol).density_fit("def2-universal-jkfit").run(conv_tol=1e-12)


def energy(mf, **options):
    return mf.e_tot + embedding(mf, method="mpcc(t)", frozen="core", tol=1e-8, **options).solve().e_corr


def test_the_triples_are_smooth_where_two_occupied_orbitals_cross():
    """N2's sigma and pi levels cross at 1.04694 Angstrom, and the helium mixes them. Either side has these slopes."""
    places = 1.04694 + np.array([-1e-3, -1e-4, 1e-4, 1e-3])
    energies = [energy(mean_field(f"N 0 0 0; N 0 0 {z}; He 2.6 0 2.6", "aug-cc-pvdz")) for z in places]
    near, far = ((energies[-1 - n] - energies[n]) / (places[-1 - n] - places[n]) * BOHR for n in (1, 0))
    assert near == pytest.approx(far, abs=2e-5) and near == pytest.approx(-0.2618, abs=2e-4)


def test_distant_molecules_with_like_orbital_energies_keep_their_own_factors():
    water, ammonia = "O 0 0 0; H 0 .76 .59; H 0 -.76 .59", "N 500 0 0; H 500 .94 .4; H 500.8 -.47 .4; H 499.2 -.47 .4"
    both, *each = (
        energy(mean_field(atoms, "6-31g"), occupation=4e-3, triples_occupation=4e-3)
        for atoms in (f"{water}; {ammonia}", water, ammonia)
    )
    assert both == pytest.approx(sum(each), abs=2e-8)


def pair_energies(rng):
    whole, lost = (x @ x.T for x in rng.normal(size=(2, 5, 9)))
    return -whole - lost / 5, -whole, np.array([-0.9, -0.52, -0.5, -0.5, -0.47])


def test_the_factors_turn_with_degenerate_orbitals():
    whole, part, energies = pair_energies(np.random.default_rng(0))
    U = np.eye(5)
    U[2:4, 2:4] = [[0.6, 0.8], [-0.8, 0.6]]
    root, inverse = root_of_ratio(whole, part, energies)
    np.testing.assert_allclose(root_of_ratio(U.T @ whole @ U, U.T @ part @ U, energies)[0], U.T @ root @ U, atol=1e-12)
    np.testing.assert_allclose(root @ inverse, np.eye(5), atol=1e-12)
    assert root[0, 0] ** 2 == pytest.approx(whole[0, 0] / part[0, 0])


@pytest.mark.parametrize("kept", [1, 0.62], ids=["plain", "capped"])
def test_the_factors_vjp(kept):
    whole, part, energies = pair_energies(rng := np.random.default_rng(1))
    arguments, weights = (whole, kept * part, energies), rng.normal(size=(2, 5, 5))
    changes = [rng.normal(size=x.shape) for x in arguments]
    up, down = (root_of_ratio(*(x + h * dx for x, dx in zip(arguments, changes))) for h in (1e-7, -1e-7))
    slope = sum(map(np.vdot, root_of_ratio_vjp(*arguments, *weights), changes))
    assert slope == pytest.approx(np.vdot(weights, np.subtract(up, down)) / 2e-7, rel=1e-6)


def test_held_counts_never_split_a_degenerate_set():
    mf = mean_field("Li 0 0 0; H 0 0 1.6", "aug-cc-pvdz")
    occupations = embedding(mf, method="mpcc(t)", frozen="core").natural.occupations
    count = 1 + int(np.argmin(occupations[:8] / occupations[1:9]))  # between two pi orbitals
    held = embedding(mf, counts=Counts((2, count), (count,)), method="mpcc(t)", frozen="core")
    assert not held.solve().remarks and held.counts == Counts((2, count + 1), (count + 1,))
    projected = embedding(mf, counts=Counts((1, 1)), ao="Li 2p", minao="6-31g", frozen="core")
    weights = projected.fragment.vir_eigenvalues
    assert weights[projected.counts.fragment[1] - 1] - weights[projected.counts.fragment[1]] > 1e-4


@pytest.mark.parametrize("bend", [0, 1e-7, 1e-5, 1e-3])
def test_a_molecule_keeps_its_analytic_gradient_as_it_becomes_linear(bend):
    def beryllium_hydride(x, z=1.33):
        return mean_field(f"H {x} 0 {-z}; Be 0 0 0; H {x} 0 {z}", "cc-pvdz")

    bent = embedding(beryllium_hydride(0.7, 1.15), method="mpcc(t)", frozen="core").counts
    calculation = embedding(beryllium_hydride(bend), counts=bent, method="mpcc(t)", frozen="core")
    calculation.solve()
    response = calculation.response()
    up, down = (energy(beryllium_hydride(bend, 1.33 + h), counts=bent) for h in (1e-3, -1e-3))
    assert response.gradient[2, 2] == pytest.approx((up - down) / 4e-3 * BOHR, abs=1e-5)
    assert abs(response.gradient[:, :2]).max() < 1e-6 + bend and not response.remarks


@pytest.mark.parametrize(
    ("atoms", "basis", "options", "is_doubted"),
    [
        ("C 0 0 0; O 0 0 1.135", "def2-svp", {}, False),
        ("N 0 0 0; O 0 0 1.154", "6-31g*", {"spin": 1}, False),
        ("C 0 0 0; O 1.18 0 0; H -.63 .92 0", "6-31g*", {"spin": 1}, False),
        ("O 0 0 0; H 0 0 .964", "aug-cc-pvdz", {"charge": -1}, False),
        ("Si 0 0 0; O 0 0 1.52", "cc-pvdz", {}, False),
        ("O 0 0 0; O 1.272 0 0; O -.573 1.135 0", "6-31g*", {}, True),
        ("B 0 0 0; N 0 0 1.28", "6-31g*", {}, True),
    ],
    ids=["CO", "NO", "HCO", "OH-", "SiO", "O3", "BN"],
)
def test_the_t1_alarm_spares_ordinary_molecules(atoms, basis, options, is_doubted):
    result = embedding(mean_field(atoms, basis, **options), method="ccsd", frozen="core").solve()
    assert any("T1" in remark.fact for remark in result.remarks) == is_doubted

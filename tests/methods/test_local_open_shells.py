"""The local method on a UHF and an ROHF."""

from functools import cache

import numpy as np
import pytest
from local_runs import geometry, hartree_fock, local, whole
from mpccgen.equations import ccsd, dcsd, lmpcc_t, triples
from scipy.spatial.transform import Rotation

from mpccgen.solve.local.accuracy import EXACT, Accuracy
from mpccgen.spin import blocks_of

CCSD_T = ccsd.correct(triples)
AMINO = "NHH", np.array([[0, 0, 0], [0, 0.8, 0.63], [0, -0.82, 0.62]])
VINYL = "CCHHH", np.array([[0, 0, 0], [1.32, 0, 0], [2.04, 0.81, 0], [-0.57, 0.93, 0], [-0.58, -0.92, 0]])
METHOXY = "COHHH", np.array([[0, 0, 0], [0, 0, 1.37], [1.06, 0, -0.28], [-0.46, 0.9, -0.44], [-0.46, -0.9, -0.44]])


@cache
def amino(reference):
    return hartree_fock(*AMINO, multiplicity=2, reference=reference)


@cache
def methoxy():
    """Its fragments lack some virtuals, and not all of its orbitals have twins."""
    mf, states = hartree_fock(*METHOXY, "cc-pvdz", multiplicity=2), []
    return mf, local(mf, lmpcc_t, save=states.append), states


@pytest.mark.parametrize("reference", ["uhf", "rohf"])
def test_with_no_cut_it_is_canonical(reference):
    found = local(mf := amino(reference), lmpcc_t, EXACT)
    assert found.e_corr - found.corrections["triples"] == pytest.approx(whole(mf), abs=1e-7)
    assert found.e_corr == pytest.approx(whole(mf, CCSD_T), abs=5e-7)


def test_with_no_cut_an_edited_method_is_the_one_on_the_whole_space():
    expected = whole(mf := amino("uhf"), dcsd)
    assert abs(expected - whole(mf)) > 5e-4
    assert local(mf, dcsd.on("local"), EXACT).e_corr == pytest.approx(expected, abs=1e-7)


def test_a_closed_shell_has_one_energy_and_bar_through_either_reference():
    own = geometry("s22_water_dimer")
    closed, unrestricted = (
        local(hartree_fock(own.symbols, own.coordinates, "cc-pvdz", reference=name), lmpcc_t) for name in ("rhf", "uhf")
    )
    assert unrestricted.e_corr == pytest.approx(closed.e_corr, abs=2e-6)
    assert unrestricted.uncertainty == pytest.approx(closed.uncertainty, rel=0.05)


def test_the_bar_covers_a_radicals_error():
    mf, found, _ = methoxy()
    assert found.local["triples"]["weak_virtuals"]["largest"] < min(blocks_of(found.sizes["v"]))
    assert abs(found.e_corr - whole(mf, CCSD_T)) < found.uncertainty < 3e-4
    assert sum(energy for _, energy in found.by_atoms) == pytest.approx(found.e_corr, abs=1e-9)


def test_singles_that_only_polarise_the_spins_are_converged_but_tighten_no_cut(monkeypatch):
    monkeypatch.delattr(Accuracy, "outer_cuts")
    found = local(mf := hartree_fock(*VINYL, "6-31g", multiplicity=2), lmpcc_t)
    assert found.local["outer"]["sweeps"] > 1
    assert abs(found.e_corr - whole(mf, CCSD_T)) < 1e-4


def test_a_metals_outer_sweeps_converge_although_its_singles_are_small():
    found = local(hartree_fock(["Cu"], [[0, 0, 0]], "def2-svp", charge=1))
    assert found.diagnostics["t1"] < 0.02
    assert abs(found.local["error_terms"]["step"]) < 1e-5 * abs(found.e_mp2)


def test_rotation_and_atom_order_change_nothing():
    (symbols, coordinates), order = METHOXY, [3, 1, 4, 0, 2]
    moved = Rotation.from_rotvec([0.3, -1.1, 0.7]).apply(coordinates[order])
    mf = hartree_fock([symbols[n] for n in order], moved, "cc-pvdz", multiplicity=2)
    assert local(mf, lmpcc_t).e_corr == pytest.approx(methoxy()[1].e_corr, abs=3e-6)


def test_it_resumes():
    """A state has no history for DIIS, so resumed sweeps stop elsewhere within their tolerance."""
    mf, first, states = methoxy()
    assert local(mf, lmpcc_t, start=states[-2]).e_corr == pytest.approx(first.e_corr, abs=1e-8)
    assert abs(local(mf, lmpcc_t, start=states[1]).e_corr - first.e_corr) < first.uncertainty / 5


@pytest.mark.parametrize(
    ("symbols", "length", "basis", "options"),
    [
        ("H", 0, "cc-pvdz", {"multiplicity": 2}),
        ("HH", 1.5, "cc-pvdz", {"multiplicity": 3}),
        (["Li"], 0, "cc-pvdz", {"multiplicity": 2}),
        ("N", 0, "sto-3g", {"multiplicity": 4}),
        ("N", 0, "cc-pvdz", {"multiplicity": 4, "reference": "rohf"}),
        ("CN", 1.17, "6-31g", {"multiplicity": 2}),
        ("I", 0, "def2-svp", {"multiplicity": 2}),
        ("FH", 2.0, "6-31g", {"multiplicity": 3}),
    ],
    ids=["one electron", "no beta", "one valence", "no virtual", "quartet", "contaminated", "heavy", "apart"],
)
def test_small_systems_of_every_kind_are_close_to_canonical(symbols, length, basis, options):
    mf = hartree_fock(symbols, [[0, 0, n * length] for n in range(len(symbols))], basis, **options)
    found = local(mf, lmpcc_t)
    assert found.converged and found.e_corr == pytest.approx(whole(mf, CCSD_T), abs=1e-4)


def test_twice_the_bar_covers_a_radical_anion_and_tight_accuracy_mends_it():
    """One outer sweep leaves most of its error."""
    mf = hartree_fock("OO", [[0, 0, 0], [0, 0, 1.35]], "6-31+g", multiplicity=2, charge=-1)
    expected, normal, tight = whole(mf, CCSD_T), local(mf, lmpcc_t), local(mf, lmpcc_t, options={"accuracy": "tight"})
    assert abs(normal.e_corr - expected) < 2 * normal.uncertainty < 5e-4
    assert tight.e_corr == pytest.approx(expected, abs=1e-4)

"""An interaction's energy without the counterpoise correction."""

import pytest
from chemist import WATER_DIMER, forbid_scf, write_xyz
from pyscf import gto

import mpccgen
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.report.views import describe
from mpccgen.units import KCAL_PER_HARTREE


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_is_the_reaction_of_the_monomers_and_resumes(monkeypatch):
    (dimer,) = read_xyz(WATER_DIMER)
    atoms = [f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip(dimer.symbols, dimer.coordinates)]
    write_xyz("a.xyz", ";".join(atoms[:3])), write_xyz("b.xyz", ";".join(atoms[3:]))
    options = {"basis": "sto-3g", "method": "mp2"}
    expected = mpccgen.reaction(f"a.xyz + b.xyz -> {WATER_DIMER}", **options)["kcal_per_mol"]
    found = mpccgen.interaction(WATER_DIMER, checkpoint="run.h5", **options)
    assert found["without_counterpoise"]["kcal_per_mol"] == pytest.approx(expected, abs=1e-4)
    assert len(found["parts"]) == 3 and expected["total"] < found["kcal_per_mol"]["total"] - 1
    assert f"{expected['total']:.3f}" in next(line for line in describe(found).split("\n") if "uncorrected" in line)
    forbid_scf(monkeypatch)
    again = mpccgen.interaction(WATER_DIMER, checkpoint="run.h5", **options)["without_counterpoise"]
    assert again["kcal_per_mol"] == pytest.approx(expected, abs=1e-4) and all(own["resumed"] for own in again["parts"])


def test_a_dry_run_counts_the_monomers_alone():
    found = mpccgen.interaction(WATER_DIMER, "sto-3g", method="mp2", dry_run=True)
    assert [own["n_ao"] for own in found["parts"]] == [14, 14, 14, 7, 7]
    assert found["flops"] > sum(own["flops"] for own in found["parts"][:3])


@pytest.mark.parametrize(
    "rule", [{"ao": ["2 F 2p", "3 H"]}, {"atoms": [2, 3], "minao": "sto-3g"}, {"ao": ["F 2p"], "atoms": [2]}]
)
def test_the_fragment_keeps_its_atoms(rule):
    """So far apart, ghosts add nothing."""
    dimer = write_xyz("far.xyz", "F 0 0 0; H 0 0 0.92; F 0 30 0; H 0 30 0.95")
    found = mpccgen.interaction(dimer, "6-31g", **rule)
    alone = found["without_counterpoise"]["parts"]
    assert [own["n_frag_occ"] > 0 for own in alone] == [False, True]
    assert [own["e_tot"] for own in alone] == pytest.approx([own["e_tot"] for own in found["parts"][1:]], abs=3e-6)


def test_a_pyscf_molecule_keeps_its_basis_and_potential_but_not_its_ghosts():
    own = {"basis": {"default": "sto-3g", "I": "lanl2dz"}, "ecp": {"I": "lanl2dz"}, "verbose": 0}
    dimer = gto.M(atom="Li 0 0 0; ghost-H 0 0 2; I 0 0 4", **own)
    found = mpccgen.interaction(dimer, split=1, charges=(1, -1), method="mp2")
    ions = [gto.M(atom="Li", charge=1, **own), gto.M(atom="I", charge=-1, **own)]
    expected = found["parts"][0]["e_tot"] - sum(mpccgen.run(ion, method="mp2")["e_tot"] for ion in ions)
    assert found["without_counterpoise"]["kcal_per_mol"]["total"] == pytest.approx(
        KCAL_PER_HARTREE * expected, abs=1e-3
    )


def test_a_monomer_that_cannot_run_alone_costs_only_this_energy():
    found = mpccgen.interaction(
        write_xyz("he2.xyz", "He 0 0 0; He 0 0 3"), "6-31g", natural=2, minao="sto-3g", atoms=[0]
    )
    assert found["converged"] and found["without_counterpoise"] is None
    assert any("no uncorrected energy" in notice for notice in found["notices"])

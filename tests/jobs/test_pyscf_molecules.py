"""PySCF molecules in place of files: nothing of them is dropped."""

import json

import pytest
from chemist import forbid_scf, write_xyz
from pyscf import df, gto, scf

import mpccgen
from mpccgen import InputError

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
HYDROGEN_IODIDE = {"atom": "H 0 0 0; I 0 0 1.61", "basis": {"H": "6-31g", "I": "lanl2dz"}, "ecp": {"I": "lanl2dz"}}
JK = "def2-universal-jkfit"


def molecule(atom=WATER, basis="6-31g", **keywords):
    return gto.M(atom=atom, basis=basis, verbose=0, **keywords)


def fitted_hf(mol):
    mf = scf.RHF(mol).density_fit()
    mf.with_df = df.DF(mol, JK)
    return mf.kernel()


@pytest.mark.parametrize(
    "keywords",
    [
        HYDROGEN_IODIDE,
        {"basis": "6-31g*", "cart": True},
        {"atom": "O 0 0 0; H 0 0 1.8", "unit": "bohr", "charge": -1},
        {"atom": WATER + "; ghost-O 0 0 -2"},
        {"atom": "H1 0 0 0; H2 0 0 0.74", "basis": {"H1": "cc-pvdz", "H2": [[0, [0.4, 1.0]]]}},
        {"atom": "Ne 0 0 0", "nucmod": "G", "symmetry": True},
    ],
    ids=["potential", "cartesian", "anion in bohr", "ghost", "labels and shells", "nuclei"],
)
def test_a_run_is_of_that_molecule(keywords):
    mol = molecule(**keywords)
    before, result = mol.dumps(), mpccgen.run(mol, method="mp2", scf_auxbasis=JK)
    assert mol.dumps() == before and json.dumps(result)
    assert result["n_ao"] == mol.nao and result["e_hf"] == pytest.approx(fitted_hf(mol), abs=1e-7)


def test_a_molecule_agrees_with_its_file(tmp_path):
    path, options = write_xyz(tmp_path / "water.xyz", WATER), {"minao": "sto-3g", "frozen": "core"}
    expected = mpccgen.run(path, {"default": "6-31g", "H": "sto-3g"}, **options)["e_tot"]
    own = mpccgen.run(molecule(basis={"O": "6-31g", "H": "sto-3g"}), **options)
    replaced = mpccgen.run(molecule(basis="cc-pvdz"), "6-31g,H=sto-3g", **options)
    assert [own["e_tot"], replaced["e_tot"]] == pytest.approx([expected] * 2, abs=1e-9)
    assert own["name"] == "OH2" and "replaces the molecule's own" in replaced["notices"][-1]
    report = mpccgen.fragment(molecule(), auxbasis={"H": "def2-svp-ri"}, **options)
    assert report["n_frozen"] == 1 and report["auxbasis"].startswith("H=def2-svp-ri,O=")


def test_counterpoise_keeps_potentials_and_a_midbond_centre():
    def with_atoms(h, i, he):
        basis = {h: "6-31g", i: "lanl2dz", he: "6-31g", "ghost-Ne": "sto-3g"}
        atom = f"{h} 0 0 0; {i} 0 0 1.61; ghost-Ne 0 0 3.2; {he} 0 0 4.8"
        return molecule(atom, basis, ecp={"I": "lanl2dz"} if i == "I" else {})

    mols = [with_atoms("H", "I", "He"), with_atoms("H", "I", "ghost-He"), with_atoms("ghost-H", "ghost-I", "He")]
    result = mpccgen.interaction(mols[0], method="mp2", scf_auxbasis=JK)
    assert result["monomers"] == [[0, 1], [3]]
    assert [part["e_hf"] for part in result["parts"]] == pytest.approx(list(map(fitted_hf, mols)), abs=1e-7)


def test_both_spellings_of_a_reaction():
    water, hydroxide = molecule(), molecule("O 0 0 0; H 0 0 0.96", charge=-1)
    proton = molecule("H 0 0 0", charge=1)
    weighted = mpccgen.reaction({water: -0.5, hydroxide: 0.5, proton: 0.5}, method="mp2")
    species = {"H2O": water, "OH-": hydroxide, "H+": proton}
    written = mpccgen.reaction("2H2O -> 2 OH- + 2 H+", species=species, method="mp2")
    assert weighted["equation"] == "1/2 OH2 -> 1/2 OH + 1/2 H"
    assert written["kcal_per_mol"]["total"] == pytest.approx(4 * weighted["kcal_per_mol"]["total"])
    assert written["kcal_per_mol"]["hf"] == pytest.approx(1255.02 * (fitted_hf(hydroxide) - fitted_hf(water)), abs=0.1)
    mixed = mpccgen.reaction({water: -1, molecule(basis="sto-3g"): 1}, method="mp2", dry_run=True)
    assert "same basis on O, H" in mixed["warnings"][-1]


def test_a_scan_and_its_checkpoint(tmp_path):
    def scan(**keywords):
        frames = [molecule(f"H 0 0 0; F 0 0 {length}", "6-31g*", **keywords) for length in (0.9, 1.0)]
        return mpccgen.scan(frames, minao="sto-3g", checkpoint=tmp_path / "scan.h5")["points"]

    assert [(point["distance"], point["resumed"]) for point in scan()] == [(pytest.approx(x), False) for x in (0.9, 1)]
    assert all(point["resumed"] for point in scan())
    with pytest.raises(InputError, match="differs in its PySCF molecule"):
        scan(cart=True)


def test_refusals(monkeypatch):
    forbid_scf(monkeypatch)
    for mol, options, message in [
        (molecule(spin=2), {"reference": "rhf"}, "multiplicity 3"),
        (molecule(), {"charge": 1}, "radical"),
        (molecule().set(basis="sto-3g"), {}, "changed after it was built"),
        (molecule().set(omega=0.3), {}, "range-separated"),
        (molecule(), {"unit": "bohr"}, "its own unit"),
        (scf.RHF(molecule()), {}, "pyscf.gto.Mole"),
    ]:
        with pytest.raises(InputError, match=message):
            mpccgen.run(mol, **options)
    with pytest.raises(InputError, match="not balanced"):
        mpccgen.reaction({molecule(): 1})
    with pytest.raises(InputError, match="coefficient of OH2"):
        mpccgen.reaction({molecule(): "2"})

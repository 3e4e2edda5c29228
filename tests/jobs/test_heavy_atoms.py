"""Heavy atoms from a file to the energy. The values are PySCF's, with exact integrals."""

import pytest

import mpccgen

BONDS = {"hi": ("I", "H", 1.61), "h2": ("H", "H", 0.74), "i2": ("I", "I", 2.67)}
BONDS |= {"hbr": ("H", "Br", 1.414), "auh": ("Au", "H", 1.52), "hcl": ("Cl", "H", 1.27)}


@pytest.fixture(autouse=True)
def _molecules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, (first, second, length) in BONDS.items():
        (tmp_path / f"{name}.xyz").write_text(f"2\n\n{first} 0 0 0\n{second} 0 0 {length}\n")


@pytest.mark.parametrize(
    ("name", "basis", "key", "exact"),
    [
        ("hi", "3-21g", "e_hf", -6887.870996),
        ("hbr", "cc-pvdz", "e_hf", -2572.970241),
        ("hbr", "6-311g*", "e_corr", -0.520352),
        ("auh", "lanl2dz", "e_hf", -135.084377),
        ("hcl", "cc-pV(D+d)Z", "e_hf", -460.091594),
    ],
)
def test_energies(name, basis, key, exact):
    assert mpccgen.run(f"{name}.xyz", basis, method="mp2", frozen=0)[key] == pytest.approx(exact, abs=5e-4)


def test_a_reaction_of_all_electron_iodine():
    result = mpccgen.reaction("h2.xyz + i2.xyz -> 2 hi.xyz", "3-21g", method="mp2")
    assert result["kcal_per_mol"]["total"] == pytest.approx(-5.54, abs=0.15)

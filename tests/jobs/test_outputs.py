"""What the commands do with the files that they write."""

from pathlib import Path

import pytest
from chemist import WATER, forbid_scf, write_xyz

import mpccgen


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "option"),
    [("fragment", "molden"), ("gradient", "molden"), ("optimize", "out"), ("scan", "csv"), ("run", "checkpoint")],
)
def test_no_output_replaces_the_method_file(command, option, monkeypatch):
    forbid_scf(monkeypatch)
    Path("own.py").write_text("from mpccgen.equations import mpcc as method\n")
    with pytest.raises(mpccgen.InputError, match="would replace"):
        getattr(mpccgen, command)(WATER, "sto-3g", method="own.py", **{option: "own.py"})


@pytest.mark.parametrize(("unit", "length", "is_told"), [("bohr", 1.4, True), ("au", 1.4, True), ("ang", 0.74, False)])
def test_an_optimisation_tells_of_its_change_of_unit(unit, length, is_told):
    start = write_xyz("h2.xyz", f"H 0 0 0; H 0 0 {length}")
    result = mpccgen.optimize(start, "sto-3g", method="mp2", unit=unit, max_steps=1)
    assert any("are in Angstrom" in notice for notice in result["notices"]) == is_told

import importlib
from pathlib import Path

import pytest
from chemist import WATER_DIMER, forbid_scf

import mpccgen


def test_it_scores_a_counterpoise_case_and_resumes(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    accuracy, name = importlib.import_module("accuracy"), "water_dimer_counterpoise"
    monkeypatch.setitem(accuracy.CASES, name, accuracy.CASES[name] | {"basis": "6-31g"})
    files = ["--results", str(tmp_path / "results.json"), "--plot", str(tmp_path / "figure.png")]
    mp2 = mpccgen.interaction(WATER_DIMER, "6-31g", frozen="core", method="mp2")["kcal_per_mol"]["total"]
    for _ in range(2):
        assert accuracy.main(["--cases", name, "--levels", "mp2", *files]) == 0
        assert f"| MP2 | CCSD(T) | 1 | {abs(mp2 + 4.332):.3f} |" in capsys.readouterr().out
        forbid_scf(monkeypatch)
    assert (tmp_path / "figure.png").stat().st_size

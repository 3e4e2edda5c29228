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


def test_the_local_one_scores_errors_and_bars(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    benchmark, name = importlib.import_module("local_accuracy"), "water_dimer_counterpoise"
    monkeypatch.setitem(benchmark.CASES, name, benchmark.CASES[name] | {"basis": "sto-3g"})
    found = mpccgen.interaction(WATER_DIMER, "sto-3g", method="lmpcc(t)")
    benchmark.main(["--cases", name, "--results", str(tmp_path / "results.json")])
    error, bar = found["kcal_per_mol"]["total"] + 4.332, found["uncertainty_kcal_per_mol"]
    assert f"| {error:+.3f} ± {bar:.3f} |\n" in capsys.readouterr().out

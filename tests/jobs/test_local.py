"""The local method through the commands. Its own tests are in tests/methods."""

import csv
from pathlib import Path

import pytest
from chemist import WATER, WATER_DIMER, forbid_scf, stretched
from pyscf import gto

import mpccgen
from mpccgen.cli.app import execute
from mpccgen.jobs.checkpoint.file import Checkpoint

LOCAL = {"basis": "cc-pvdz", "method": "lmpcc-t"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_has_an_error_bar_in_json_text_and_the_class(capsys):
    result = mpccgen.run(WATER, **LOCAL, compare="ccsd-t")
    assert abs(result["ccsd_t"]["difference"]) < 2 * result["uncertainty"] < 1e-3
    assert result["corrections"]["triples"] < 0 < result["correction_seconds"]["triples"] and not result["warnings"]
    assert execute(["run", WATER, "--basis", "cc-pvdz", "--accuracy", "normal"]) == 0
    assert f"± {result['uncertainty']:.6f}" in capsys.readouterr().out
    cc = mpccgen.LMPCC(gto.M(atom=WATER, basis="cc-pvdz", verbose=0).RHF().density_fit().run(), frozen="core").run()
    assert (cc.e_tot, cc.uncertainty) == pytest.approx((result["e_tot"], result["uncertainty"]), abs=2e-6)


def test_an_interaction_is_decomposed():
    result = mpccgen.interaction(WATER_DIMER, **LOCAL, compare="ccsd-t")
    energies, shares = result["kcal_per_mol"], result["decomposition"]
    assert abs(energies["total"] - energies["ccsd_t"]) < 2 * result["uncertainty_kcal_per_mol"] < 0.5
    assert sum(shares.values()) == pytest.approx(energies["total"]) and shares["between"] < 0 < shares["within"]


def test_a_scan_at_the_basis_set_limit():
    scan = mpccgen.scan(stretched("h2.xyz", "H", "H", 0.74, 0.9), "cc-pv[dt]z", method="lmpcc", csv="curve.csv")
    _, second = csv.DictReader(Path("curve.csv").read_text().splitlines())
    assert float(second["uncertainty_kcal_per_mol"]) == scan["points"][1]["uncertainty_kcal_per_mol"] > 0
    assert float(second["uncertainty_kcal_per_mol"]) < 627.5 * float(second["uncertainty"])  # errors cancel


def test_a_checkpoint_resumes_serves_a_tighter_run_and_keeps_both(monkeypatch):
    def save(self, real=Checkpoint.save):
        real(self)
        if any(name.startswith("outer") for name in self.progress[0].local or ()):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save)
        mpccgen.run(WATER, **LOCAL, checkpoint="run.h5")
    found = {}
    for accuracy in ("normal", "tight"):
        found[accuracy] = mpccgen.run(WATER, **LOCAL, accuracy=accuracy, checkpoint="run.h5")
        assert found[accuracy]["resumed"] and found[accuracy]["local"]["accuracy"] == accuracy
        assert found[accuracy]["e_tot"] == pytest.approx(
            mpccgen.run(WATER, **LOCAL, accuracy=accuracy)["e_tot"], abs=1e-6
        )
    forbid_scf(monkeypatch)
    for accuracy, result in found.items():
        assert mpccgen.run(WATER, **LOCAL, accuracy=accuracy, checkpoint="run.h5")["e_corr"] == result["e_corr"]


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("gradient", {}, "no forces"),
        ("optimize", {}, "no forces"),
        ("run", {"atoms": "0"}, "--atoms has no meaning"),
        ("fragment", {}, "takes no fragment"),
    ],
)
def test_refusals(monkeypatch, command, options, message):
    forbid_scf(monkeypatch)
    with pytest.raises(mpccgen.InputError, match=message):
        getattr(mpccgen, command)(WATER, **LOCAL, **options)


def test_a_batchs_table_has_each_energys_error_bar(capsys):
    assert execute(["batch", str(WATER), "--basis", "6-31g"]) == 0
    assert " \u00b1 0.000" in capsys.readouterr().out

"""Checkpoints of version 2: what was wrong is computed again, and the old defaults are named."""

import json
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from chemist import forbid_scf, upgraded

from mpccgen.cli.app import execute

RELEASE = Path(__file__).parent / "5846d20"
PROMISED = json.loads((RELEASE / "promised.json").read_text())["checkpoints"]
OPTIMISATION = "optimize hf.xyz --basis 6-31g --minao sto-3g"


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def answer(capsys):
    def run(arguments, status=0):
        ending, printed = execute([*arguments, "--json"]), capsys.readouterr()
        assert ending == status, printed.err
        return printed.err if status else json.loads(printed.out)

    return run


def resuming(name):
    return f"{PROMISED[name]['command']} --checkpoint {name}.h5"


def test_a_refusal_gives_the_upgrade_step_which_then_needs_no_work(answer, monkeypatch):
    forbid_scf(monkeypatch)
    refusal = answer(shlex.split(resuming("defaults")), status=2)
    assert "--method mpcc --frozen 0 --stability check" in refusal
    assert "(this run's is lmpcc(t))" in refusal and "fragment" not in refusal
    assert Path("defaults.h5").read_bytes() == (RELEASE / "defaults.h5").read_bytes()
    assert answer(upgraded(resuming("defaults")))["e_tot"] == pytest.approx(PROMISED["defaults"]["e_tot"][0], abs=1e-12)


def test_what_was_asked_for_by_name_serves_the_new_defaults(answer):
    result = answer(shlex.split("run water.xyz --basis 6-31g --method mpcc-t --checkpoint triples.h5"))
    assert result["resumed"] and result["e_tot"] == pytest.approx(PROMISED["triples"]["e_tot"][0], abs=1e-9)


@pytest.mark.parametrize(("name", "right"), [("core", 0), ("monomer", -0.966)])
def test_a_wrong_interaction_is_computed_again(answer, name, right):
    assert answer(upgraded(resuming(name)))["kcal_per_mol"]["total"] == pytest.approx(right, abs=2e-3)


def test_monomers_get_their_ghosts_virtuals(answer):
    parts = answer(upgraded(resuming("ghosts")))["parts"]
    assert [part["e_tot"] for part in parts] == pytest.approx(PROMISED["interaction"]["e_tot"], abs=2e-6)  # CCSD's


@pytest.mark.parametrize("name", ["optimize", "optimize_unfinished"])
def test_an_optimisation_goes_on(answer, name):
    result = answer(upgraded(f"{OPTIMISATION} --checkpoint {name}.h5"))
    assert result["resumed"] and result["steps"] == 3
    assert result["e_tot"] == pytest.approx(-100.116720785, abs=1e-6)  # as the release found it


def test_a_generated_module_still_loads():
    module = runpy.run_path("residual_exact_spectral_valence.py")
    assert module["flops"](dict.fromkeys(module["SIGNATURE"].sizes, 4)) > 0

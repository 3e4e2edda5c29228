"""Checkpoints of version 1: a result is kept unless a fix may change it, and none is another job's."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from chemist import forbid_scf, stretched, upgraded

from mpccgen.cli.app import execute
from mpccgen.jobs import compute
from mpccgen.jobs.checkpoint import migration
from mpccgen.solve.stopping import WEIGHTS

RELEASE = Path(__file__).parent / "630fe4c"
PROMISED = json.loads((RELEASE / "promised.json").read_text())["checkpoints"]
METHOD = """
from mpccgen.dsl import Index
from mpccgen.equations import *
k, c = Index("k", {}), Index("c", {})
method = mpcc.add(Diagram("extra", P(u[i, k, a, c] * g[k, c, b, j]) / 4))
"""


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def answer(capsys):
    def run(line, status=0):
        ending, printed = execute([*upgraded(line), "--json"]), capsys.readouterr()
        assert ending == status, printed.err
        return printed.err if status else json.loads(printed.out)

    return run


def resuming(name):
    return f"{PROMISED[name]['command']} --checkpoint {name}.h5"


def edit(path, name, change):
    """Of a JSON dataset."""
    with h5py.File(path, "r+") as file:
        value = change(json.loads(file[name][()].tobytes()))
        del file[name]
        file[name] = np.frombuffer(json.dumps(value).encode(), np.uint8)


@pytest.mark.parametrize(
    ("name", "key", "right", "fitting_error"),
    [
        ("unfit", "e_hf", -6887.870996, 2e-3),
        ("quadrature", "e_corr", -0.413624, 2e-3),
        ("dication", "e_hf", -198.811709, 1e-3),
    ],
)
def test_a_wrong_result_is_computed_again(answer, monkeypatch, name, key, right, fitting_error):
    resumed, fresh = answer(resuming(name)), answer(PROMISED[name]["command"].replace("laplace", "spectral"))
    assert resumed[key] == pytest.approx(right, abs=fitting_error)
    assert (resumed["e_tot"], resumed["e_mp2"]) == pytest.approx((fresh["e_tot"], fresh["e_mp2"]), abs=2e-6)
    forbid_scf(monkeypatch)
    assert answer(resuming(name))["e_tot"] == resumed["e_tot"]


def test_a_scan_is_redone_only_where_there_is_cause(answer, monkeypatch):
    solved, real = [], compute.run_embedding
    monkeypatch.setattr(compute, "run_embedding", lambda job, *rest: solved.append(job.name) or real(job, *rest))
    untested = answer(resuming("scan") + " --stability skip")
    assert untested["stable"] is None
    result = answer(resuming("scan"))
    assert solved == ["stretch.xyz frame 3"]  # the stretched one, which may have stopped too early
    assert [point["e_tot"] for point in result["points"][:2]] == pytest.approx(PROMISED["scan"]["e_tot"][:2], abs=1e-11)
    assert result["stable"]
    assert any("is minimal" in warning for warning in result["points"][0]["warnings"])
    with h5py.File("scan.h5") as file:
        assert file.attrs["version"] == 3


def test_the_limits_for_old_results_follow_from_the_two_stopping_rules():
    _, singles, by_single, _, by_amplitude = WEIGHTS
    amplitude = np.linspace(0, migration.LARGE_AMPLITUDE)
    single = np.minimum(amplitude, migration.LARGE_SINGLE)
    stretch = 0.7 + (amplitude / 0.15) ** 2 + (amplitude / 0.22) ** 4  # the release's rule, which stopped at 8e-7
    assert (8e-7 * (singles + by_single * single**2) / (0.08 * stretch)).max() < 1e-6
    assert (8e-7 * by_amplitude * amplitude**6 / (np.minimum(0.012 * stretch, 0.08) * stretch)).max() < 1e-6


def test_an_old_result_whose_residual_is_too_large_today_is_computed_again(answer):
    edit("run.h5", "results", lambda jobs: [jobs[0] | {"total": jobs[0]["total"] | {"e_corr": -1.0, "e_tot": -77.0}}])
    edit("run.h5", "jobs/0/total/scalars", lambda scalars: scalars | {"residual": 5e-5})
    assert answer(resuming("run"))["e_tot"] == pytest.approx(PROMISED["run"]["e_tot"][0], abs=1e-6)


def test_an_old_fingerprint_never_returns_its_stored_energy(answer):
    edit("variant.h5", "results", lambda jobs: [{"total": jobs[0]["total"] | {"e_corr": -1.0, "e_tot": -77.0}}])
    assert answer(resuming("variant"))["e_tot"] == pytest.approx(PROMISED["variant"]["e_tot"][0], abs=1e-6)


def test_a_result_without_x2c_is_computed_again(answer):
    line = "run hf.xyz --basis cc-pvdz-dk --minao sto-3g"
    resumed, fresh = answer(f"{line} --checkpoint relativistic.h5"), answer(f"{line} --x2c")
    assert resumed["resumed"] and resumed["e_tot"] == pytest.approx(fresh["e_tot"], abs=1e-6)


def test_a_saddle_is_warned_of_and_then_followed(answer):
    line = "run c2.xyz --basis 6-31g --minao sto-3g --frozen core"
    assert answer(f"{line} --checkpoint saddle.h5")["stable"] is False
    shutil.copy(RELEASE / "saddle.h5", ".")
    resumed, fresh = (answer(f"{line} --stability follow {more}") for more in ("--checkpoint saddle.h5", ""))
    assert resumed["stable"] and resumed["resumed"]
    assert (resumed["e_tot"], resumed["e_mp2"]) == pytest.approx((fresh["e_tot"], fresh["e_mp2"]), abs=1e-6)


@pytest.mark.parametrize("option", ["--x2c", "--solvent water", "--point-charges q.txt", "--charge 2"])
def test_new_settings_make_another_job(answer, option):
    Path("q.txt").write_text("0 0 3 1\n")
    for _ in ("version 1", "version 3"):
        before = Path("run.h5").read_bytes()
        assert "another job" in answer(f"{resuming('run')} {option}", status=2)
        assert Path("run.h5").read_bytes() == before
        answer(resuming("run"))


def test_what_was_added_cannot_be_left_out(answer):
    line = f"run {stretched('h2.xyz', 'H', 'H', 0.74)} --basis sto-3g --method mp2 --checkpoint"
    for name, option in (("a.h5", "--x2c"), ("b.h5", "--stability follow")):
        answer(f"{line} {name} {option}")
        assert option in answer(f"{line} {name}", status=2)


def test_methods_that_differ_in_their_indices_spaces(answer):
    line = "run water.xyz --basis 6-31g --minao sto-3g --method own.py --checkpoint own.h5"
    Path("own.py").write_text(METHOD.format("O", "V"))
    answer(line)
    Path("own.py").write_text(METHOD.format("O_F", "V_F"))
    assert "differs in its method" in answer(line, status=2)

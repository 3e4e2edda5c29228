import logging

import pytest
from chemist import WATER_DIMER, stretched

import mpccgen
from mpccgen.jobs import batch
from mpccgen.jobs.commands.interaction import interaction
from mpccgen.jobs.commands.scan import scan

SMALL = {"basis": "6-31g", "minao": "sto-3g", "tol": 1e-8}


@pytest.fixture
def run_here(monkeypatch):
    """The names of the jobs that the client computes itself."""
    names, compute = [], batch.compute

    def noted(job, progress, *arguments):
        names.extend([job.name] * bool(progress.pending(job)))
        return compute(job, progress, *arguments)

    monkeypatch.setattr(batch, "compute", noted)
    return names


def energies(runs):
    return [run["e_tot"] for run in runs]


def test_species_run_side_by_side_and_resume_anywhere(client, run_here, tmp_path):
    checkpoint = tmp_path / "dimer.h5"
    result = interaction(WATER_DIMER, **SMALL, scheduler=client(2), checkpoint=checkpoint)
    resumed = interaction(WATER_DIMER, **SMALL, checkpoint=checkpoint)
    assert not run_here
    assert resumed["kcal_per_mol"] == result["kcal_per_mol"]
    assert {part["settings"]["scheduler"] for part in result["parts"]} == {"Client"}
    assert energies(result["parts"]) == pytest.approx(energies(interaction(WATER_DIMER, **SMALL)["parts"]), abs=1e-8)


def test_a_scan_keeps_its_first_frames_counts(client, run_here, tmp_path):
    frames = stretched(tmp_path / "lih.xyz", "Li", "H", 1.4, 1.6, 1.8, 2.0, 2.2)
    points = scan(frames, **SMALL, scheduler=client(2))["points"]
    assert run_here == [points[0]["name"], points[3]["name"]]  # the second stretch is joined to the first
    assert [point["plan"]["workers"] for point in points] == [2, 0, 0, 2, 0]
    assert len({tuple(point["fragment"]["avas_counts"]) for point in points}) == 1
    assert energies(points) == pytest.approx(energies(scan(frames, **SMALL)["points"]), abs=1e-8)


def test_a_stretch_whose_start_failed_is_joined_to_the_one_before(client, run_here, tmp_path, monkeypatch):
    alone = batch.Batch._alone

    def starved(self, job):
        return alone(self, job).with_settings(max_memory=1) if job.name.endswith("frame 4") else alone(self, job)

    monkeypatch.setattr(batch.Batch, "_alone", starved)
    result = scan(stretched(tmp_path / "lih.xyz", "Li", "H", 1.4, 1.5, 1.6, 1.7, 1.8), **SMALL, scheduler=client(2))
    assert result["converged"]
    assert [name[-7:] for name in run_here] == ["frame 1", "frame 4", "frame 5"]


def test_a_workers_refusal_and_progress_reach_the_client(client, monkeypatch, caplog):
    alone = batch.Batch._alone
    monkeypatch.setattr(batch.Batch, "fit_side_by_side", lambda *_: True)
    monkeypatch.setattr(batch.Batch, "_alone", lambda self, job: alone(self, job).with_settings(max_memory=1))
    with caplog.at_level(logging.INFO, "mpccgen"), pytest.raises(mpccgen.InputError, match="memory"):
        interaction(WATER_DIMER, **SMALL, scheduler=client(2))
    assert ": RHF" in caplog.text


def test_a_batch_runs_side_by_side_and_a_failure_costs_its_row(client, run_here, tmp_path, monkeypatch):
    alone = batch.Runner._alone

    def spoilt(self, job):
        return alone(self, job).with_settings(max_cycle=1) if job.name.endswith("frame 2") else alone(self, job)

    monkeypatch.setattr(batch.Runner, "_alone", spoilt)
    files = [stretched(tmp_path / "h2.xyz", "H", "H", 0.7, 0.8, 0.9, 1.0, 1.1), tmp_path / "missing.xyz"]
    parts = mpccgen.batch(files, **SMALL, scheduler=client(2), checkpoint=tmp_path / "run.db")["parts"]
    assert not run_here and [part["converged"] for part in parts] == [True, False, True, True, True, False]
    again = mpccgen.batch(files, **SMALL, checkpoint=tmp_path / "run.db")["parts"]
    assert run_here == [parts[1]["name"]] and energies(again[2:]) == energies(parts[2:])


def test_displacements_run_side_by_side(client, run_here, tmp_path):
    molecule, options = stretched(tmp_path / "lih.xyz", "Li", "H", 1.6), {"basis": "6-31g", "method": "mp2"}
    found = mpccgen.frequencies(molecule, **options, scheduler=client(2), checkpoint=tmp_path / "run.h5")
    assert mpccgen.frequencies(molecule, **options, checkpoint=tmp_path / "run.h5")["thermo"] == found["thermo"]
    assert not run_here
    assert found["frequencies"] == pytest.approx(mpccgen.frequencies(molecule, **options)["frequencies"], abs=0.05)

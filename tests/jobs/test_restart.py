import errno
import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from chemist import MOLECULES, VALENCE, VALENCE_ENERGY, WATER, WATER_DIMER, forbid_scf, stretched, write_xyz

import mpccgen
from mpccgen import InputError
from mpccgen.chem.orbitals import avas as projection
from mpccgen.jobs import job
from mpccgen.jobs.checkpoint import file as checkpoint


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    """The bytes of water's checkpoint after two iterations."""
    path = tmp_path_factory.mktemp("restart") / "run.h5"
    assert not mpccgen.run(WATER, max_cycle=2, checkpoint=path, **VALENCE)["converged"]
    return path.read_bytes()


def interrupted(command, index, iteration):
    """Run a command until it has saved that iteration of its job of that index."""

    def save(self, real=checkpoint.Checkpoint.save):
        real(self)
        if any(snapshot.state.iteration == iteration for snapshot in self.progress[index].snapshots.values()):
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", save)
        command()


def test_restart_does_not_depend_on_signs_or_order(unfinished, monkeypatch, caplog):
    def avas(*arguments, real=projection.avas, **keywords):
        f, random = real(*arguments, **keywords), np.random.default_rng(0)
        blocks = (f.occ_fragment, f.occ_environment, f.vir_fragment, f.vir_environment)
        return mpccgen.Fragment(*(block[:, ::-1] * random.choice([-1, 1], block.shape[1]) for block in blocks))

    def residuals():
        Path("run.h5").write_bytes(unfinished)
        caplog.clear()
        result = mpccgen.run(WATER, checkpoint="run.h5", **VALENCE)
        assert result["resumed"] and "resumed at iteration 2" in caplog.text
        assert (result["e_corr"], result["e_mp2"]) == pytest.approx((VALENCE_ENERGY, -0.203990044), abs=1e-6)
        return [record.args[2] for record in caplog.records if "residual" in record.msg]

    caplog.set_level("INFO", "mpccgen")
    plain = residuals()
    monkeypatch.setattr(projection, "avas", avas)
    assert residuals()[0] == pytest.approx(plain[0], rel=1e-6)
    assert plain[0] < 0.02  # the first iteration's is 0.04


def test_finished_work_is_kept_until_more_is_asked(monkeypatch):
    options = {"checkpoint": "run.h5", **VALENCE}
    first = mpccgen.run(WATER, **options)
    tight = mpccgen.run(WATER, tol=1e-9, compare="ccsd", **options)
    assert tight["iterations"] > first["iterations"]
    assert (tight["e_corr"], tight["ccsd"]["e_corr"]) == pytest.approx((VALENCE_ENERGY, -0.21346505), abs=1e-8)
    forbid_scf(monkeypatch)
    again = mpccgen.run(WATER, basis="CC-pVDZ", ao=["H 1s", "O 2p"], frozen=0, checkpoint="run.h5")
    assert again["e_corr"] == tight["e_corr"] and again["resumed"] and "ccsd" not in again


@pytest.mark.parametrize("iteration", [2, 12, 33])
def test_a_damped_run_resumes_to_its_root(iteration):
    def command():
        return mpccgen.run(MOLECULES / "lif_5.0.xyz", "6-31g", ao=["Li 2s", "F 2p"], frozen=0, checkpoint="run.h5")

    interrupted(command, 0, iteration)
    assert command()["e_corr"] == pytest.approx(-0.165182564, abs=1e-6)


@pytest.mark.parametrize("command", ["scan", "interaction"])
def test_several_jobs_resume_without_their_finished_ones(command, monkeypatch):
    path = stretched("hf.xyz", "H", "F", 0.9, 1.0, 1.1) if command == "scan" else WATER_DIMER

    def energies(**options):
        result = getattr(mpccgen, command)(path, "6-31g", minao="sto-3g", **options)
        return [part["e_tot"] for part in result.get("points") or result["parts"]]

    expected, started = energies(), []
    interrupted(lambda: energies(checkpoint="run.h5"), 1, 2)
    monkeypatch.setattr(job, "solve_scf", lambda *a, real=job.solve_scf, **k: started.append(1) or real(*a, **k))
    assert energies(checkpoint="run.h5") == pytest.approx(expected, abs=1e-6)
    assert len(started) == (4 if command == "interaction" else 2)  # with its monomers in their own basis


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "moved.xyz"}, "geometry"),
        ({"charge": 2}, "charge"),
        ({"basis": "6-31g"}, "basis"),
        ({"auxbasis": "def2-svp-ri"}, "fitting basis"),
        ({"frozen": 1}, "frozen"),
        ({"ao": "O 2p"}, "fragment"),
        ({"threshold": 0.3}, "fragment"),
        ({"method": "mpcc-cc2"}, "method"),
        ({"low_level": "dense"}, "method"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_kept(unfinished, monkeypatch, options, message):
    forbid_scf(monkeypatch)
    Path("run.h5").write_bytes(unfinished)
    write_xyz("moved.xyz", "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.588")
    with pytest.raises(InputError, match=f"another job: it differs in its {message}"):
        mpccgen.run(**{"path": WATER, "checkpoint": "run.h5", **VALENCE, **options})
    assert Path("run.h5").read_bytes() == unfinished


def test_damaged_and_foreign_files_are_refused_and_kept(unfinished, monkeypatch):
    forbid_scf(monkeypatch)
    Path("run.h5").write_bytes(unfinished)
    with h5py.File("run.h5", "r+") as file:
        place = file["jobs/0/total/t1"].id.get_chunk_info(0).byte_offset
        file.attrs["version"] = 4
    later = Path("run.h5").read_bytes()
    h5py.File("run.h5", "w").close()
    flipped = unfinished[:place] + bytes([unfinished[place] ^ 1]) + unfinished[place + 1 :]
    for content in (b"", b"notes", unfinished[:100], unfinished[:-1], flipped, later, Path("run.h5").read_bytes()):
        Path("run.h5").write_bytes(content)
        with pytest.raises(InputError, match="version 4" if content is later else "truncated, damaged"):
            mpccgen.run(WATER, checkpoint="run.h5", **VALENCE)
        assert Path("run.h5").read_bytes() == content


def test_a_full_disk_keeps_the_last_checkpoint_and_the_result(unfinished, monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("run.h5").write_bytes(unfinished)
    monkeypatch.setattr(os, "fsync", fsync)
    result = mpccgen.run(WATER, checkpoint="run.h5", **VALENCE)
    assert result["e_corr"] == pytest.approx(VALENCE_ENERGY, abs=1e-6)
    assert sum("No space left" in warning for warning in result["warnings"]) == 1
    assert [path.read_bytes() for path in Path().iterdir()] == [unfinished]
    with pytest.raises(InputError, match="No space left"):
        mpccgen.run(WATER, checkpoint="new.h5", **VALENCE)


def test_jobs_can_be_pickled():
    original = job.read_job(WATER, job.read_settings(drop="EPV", **VALENCE))
    copy = pickle.loads(pickle.dumps(original))
    assert (copy.estimate().sizes, copy.method) == (original.estimate().sizes, original.method)

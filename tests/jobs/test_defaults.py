"""A basis alone gives the right number. Right values are canonical CCSD(T)'s."""

from pathlib import Path

import pytest
from chemist import MOLECULES, WATER, WATER_DIMER, forbid_scf, stretched, write_xyz
from pyscf import gto

import mpccgen
from mpccgen.cli.app import execute
from mpccgen.jobs.checkpoint.file import Checkpoint
from mpccgen.report.views import describe

F_WATER = "F 0 0 0; O 0 0 2.4; H 0.757 0.586 2.4; H -0.757 0.586 2.4"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "lmpcc(t)"),
        ({"frozen": 0, "compare": "ccsd", "max_cycle": 9, "precision": "double", "natural": 0}, "lmpcc(t)"),
        ({"accuracy": "normal"}, "lmpcc(t)"),
        ({"tol": 1e-7}, "mpcc(t)"),
        ({"micro_cycles": 0}, "mpcc(t)"),
        ({"triples_occupation": 0}, "mpcc(t)"),
        ({"atoms": "0", "triples_occupation": 1e-5}, "mpcc(t)"),
        ({"atoms": "0", "tol": 1e-7}, "mpcc"),
        *(
            ({name: value}, "mpcc")
            for name, value in {"atoms": "0", "threshold": 0.2, "dca": False, "form": "auto"}.items()
        ),
    ],
)
def test_the_default_method(options, method):
    assert mpccgen.run(WATER, "6-31g", dry_run=True, **options)["method"].partition(" ")[0] == method


@pytest.mark.parametrize(
    ("command", "subject", "method"),
    [
        (mpccgen.interaction, WATER_DIMER, "lmpcc(t)"),
        (mpccgen.reaction, f"2 {WATER} -> {WATER_DIMER}", "lmpcc(t)"),
        (mpccgen.scan, WATER, "lmpcc(t)"),
        (mpccgen.batch, WATER, "lmpcc(t)"),
        (mpccgen.gradient, WATER, "mpcc(t)"),
        (mpccgen.optimize, WATER, "mpcc(t)"),
        (mpccgen.frequencies, WATER, "mpcc(t)"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_only_energies_are_local_by_default(command, subject, method):
    assert command(subject, "sto-3g", dry_run=True)["method"] == method


def test_a_calculator_has_one_method_with_and_without_forces():
    from ase import Atoms

    from mpccgen.ase import Calculator

    first, second = (Atoms("H2", [(0, 0, 0), (0, 0, 0.74)], calculator=Calculator("6-31g")) for _ in range(2))
    first.get_forces()
    assert second.get_potential_energy() == pytest.approx(first.get_potential_energy(), abs=1e-5)
    assert first.calc.document["method"] == second.calc.document["method"] == "mpcc(t)"


def test_the_bond_of_fluorine():
    stretched("f2.xyz", "F", "F", 1.412), write_xyz("f.xyz", "F 0 0 0", title="mult=2")
    result = mpccgen.reaction("f2.xyz -> 2 f.xyz", "aug-cc-pvdz", compare="ccsd-t")
    energies = result["kcal_per_mol"]
    assert abs(energies["total"] - energies["ccsd_t"]) < result["uncertainty_kcal_per_mol"] < 0.25
    assert not result["warnings"]
    embedded = mpccgen.reaction("f2.xyz -> 2 f.xyz", "aug-cc-pvdz", method="mpcc-t")
    assert embedded["kcal_per_mol"]["total"] == pytest.approx(energies["ccsd_t"], abs=0.05)


def test_a_scan_leaves_a_saddle():
    frames = (MOLECULES / "h4_scan.xyz").read_text().splitlines()
    Path("first_and_third.xyz").write_text("\n".join(frames[:6] + frames[12:18]))
    scan = mpccgen.scan("first_and_third.xyz", "6-31g", method="mpcc")
    assert scan["points"][1]["kcal_per_mol"]["total"] == pytest.approx(-24.9, abs=0.1)


def test_a_symmetric_saddle_that_correlates_better_is_kept_with_no_alarm_and_survives_a_kill(monkeypatch):
    def save(self, real=Checkpoint.save):
        real(self)
        if [bool(rival.stages) for rival in self.progress[0].rivals] == [True, False]:
            raise KeyboardInterrupt

    job = {"path": stretched("ch.xyz", "C", "H", 1.12, title="mult=2"), "basis": "cc-pvdz"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save)
        mpccgen.run(**job, checkpoint="run.h5")
    result, symmetric = mpccgen.run(**job, checkpoint="run.h5"), mpccgen.run(**job, stability="skip")
    assert result["resumed"] and result["e_tot"] == pytest.approx(symmetric["e_tot"], abs=2e-6)
    assert result["stable"] is False and not result["warnings"] and "SADDLE" not in describe(result)
    forbid_scf(monkeypatch)
    assert mpccgen.run(**job, checkpoint="run.h5")["e_tot"] == result["e_tot"]


def test_iron_is_in_its_ground_state():
    result = mpccgen.run(write_xyz("fe.xyz", "Fe 0 0 0", title="0 5"), "def2-svp", method="ccsd-t")
    assert result["e_tot"] == pytest.approx(-1262.522498, abs=1e-5)


def test_a_monomer_keeps_the_state_that_it_has_in_the_dimer():
    result = mpccgen.interaction(write_xyz("f_water.xyz", F_WATER, title="0 2"), "cc-pvdz", method="ccsd-t")
    assert result["kcal_per_mol"]["total"] == pytest.approx(-0.966, abs=2e-3)


def test_the_class_warns_of_a_saddle():
    mf = gto.M(atom="C 0 0 0; C 0 0 1.25", basis="6-31g", verbose=0).RHF().run()
    assert any("saddle" in warning for warning in mpccgen.MPCC(mf, method="mp2").run().warnings)
    assert not any("saddle" in warning for warning in mpccgen.MPCC(mf, method="mp2", stability="skip").warnings)


def test_a_checkpoint_serves_one_run_at_a_time(monkeypatch):
    def save(self, real=Checkpoint.save):
        real(self)
        with pytest.raises(mpccgen.InputError, match="in use"):
            run()

    def run():
        return mpccgen.run(WATER, "sto-3g", method="mp2", checkpoint="run.h5")

    monkeypatch.setattr(Checkpoint, "save", save)
    assert run()["converged"] and run()["resumed"] and [path.name for path in Path().iterdir()] == ["run.h5"]


def test_a_job_that_does_not_fit_still_gets_its_estimate():
    estimate = mpccgen.run(MOLECULES / "tpa_3.xyz", "cc-pvtz", max_memory="100MB", dry_run=True)
    assert not estimate["fits"] and estimate["least_memory_bytes"] > 1e8 and estimate["flops"] > 0


@pytest.mark.parametrize("title", ["", "a diradical"])
def test_a_reaction_gives_advice_that_works(title, capsys):
    stretched("h2.xyz", "H", "H", 0.74), write_xyz("h.xyz", "H 0 0 0", title=title)
    assert execute(["reaction", "h2.xyz -> 2 h.xyz", "--basis", "sto-3g"]) == 2
    assert "second line" in (advice := capsys.readouterr().err) and "--multiplicity" not in advice


def test_every_basis_of_a_composite_is_on_one_scf_solution():
    job = {"path": stretched("o2.xyz", "O", "O", 1.32, title="0 3"), "basis": "6-31g", "method": "ccsd"}
    found = mpccgen.run(**job, mp2_basis="cc-pvdz")
    alike = mpccgen.run(**job, mp2_basis="cc-pvdz", stability="follow" if found["stable"] else "skip")
    assert len({part["stable"] for part in found["bases"]}) == 1
    assert found["e_tot"] == pytest.approx(alike["e_tot"], abs=1e-5)


def test_mp2_in_a_valence_basis_does_not_take_a_correlated_core_out():
    with pytest.raises(mpccgen.InputError, match="--frozen core or 0"):
        mpccgen.run(WATER, "cc-pvdz,O=cc-pcvdz", mp2_basis="cc-pvtz")


def test_a_checkpoint_gives_what_each_stability_mode_gives():
    job = {"path": stretched("c2.xyz", "C", "C", 1.25), "basis": "sto-3g", "method": "hf"}
    for command, modes in ((mpccgen.run, ("auto", "check")), (mpccgen.optimize, ("check", "follow"))):
        first, second = (command(**job, stability=mode, checkpoint=command.__name__)["e_tot"] for mode in modes)
        assert abs(first - second) > 1e-4
        assert second == pytest.approx(command(**job, stability=modes[1])["e_tot"], abs=1e-6)

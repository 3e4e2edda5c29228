"""`gradient`, `optimize` and the ASE calculator, on molecules of two to four electrons."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from chemist import MOLECULES, forbid_scf, write_xyz
from differences import NITROGEN, along, direction_for, molecule
from mpccgen.equations import mp2
from pyscf.data import nist
from pyscf.tools import molden

import mpccgen
from mpccgen.chem import optimiser
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.cli.app import execute
from mpccgen.errors import NoAnalyticGradient
from mpccgen.jobs import job, surface
from mpccgen.methods.embedding import Embedding

HYDROGEN = "H 0 0 0; H 0.2 0.3 0.65"
CATION = "He 0.1 0 0; H 0.3 0.4 0.7"
MP2 = {"basis": "6-31g", "method": "mp2"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shell(capsys):
    return lambda line: (execute(line.split()), *capsys.readouterr())


@pytest.fixture
def scf_count(monkeypatch):
    started = []
    monkeypatch.setattr(job, "solve_scf", lambda *a, real=job.solve_scf, **k: started.append(1) or real(*a, **k))
    return started


def slope_of_runs(mol, direction, **options):
    return along(lambda moved: mpccgen.run(moved, **options, tol=1e-9, stability="skip")["e_tot"], mol, direction)


def test_the_command_prints_a_gradient_and_writes_natural_orbitals(shell):
    write_xyz("cation.xyz", CATION, title="charge=1")
    status, out, _ = shell("gradient cation.xyz --basis 6-31g --method ccsd --molden natural.molden")
    result = mpccgen.gradient(molecule(CATION, charge=1), method="ccsd")
    assert status == 0 and f"{result['gradient'][1][2]:.6f}"[:-1] in out and "analytic" in out
    mol, _, orbitals, occupations, *_ = molden.load("natural.molden")
    density = orbitals * occupations @ orbitals.T
    assert mol.RHF().dip_moment(dm=density, verbose=0) == pytest.approx(result["dipole"], abs=1e-3)
    assert result["analytic"] and occupations.sum() == pytest.approx(2, abs=1e-4) and occupations[1] > 1e-3


def test_differences_agree_with_the_analytic_gradient_and_dipole(monkeypatch):
    def refuse(*_, **__):
        raise NoAnalyticGradient("this test")

    mol, options = molecule(CATION, charge=1), {"method": "ccsd", "point_charges": [(1, 2, -1, 0.3)]}
    analytic = mpccgen.gradient(mol, **options)
    monkeypatch.setattr(Embedding, "response", refuse)
    numerical = mpccgen.gradient(mol, **options)
    assert (analytic["analytic"], numerical["analytic"]) == (True, False)
    assert np.array(numerical["gradient"]) == pytest.approx(np.array(analytic["gradient"]), abs=1e-5)
    assert numerical["dipole"] == pytest.approx(analytic["dipole"], abs=1e-4)
    assert any("18 more energies" in notice for notice in numerical["notices"])


@pytest.mark.parametrize(
    ("state", "options", "reason"),
    [
        ({"charge": 1}, {"method": "mp2", "solvent": "water"}, "a solvent"),
        ({"charge": 1}, {"method": mp2.with_denominator(lambda D: D + 1)}, "a function of a denominator"),
        ({"spin": 1}, {"method": "mp2", "reference": "rohf"}, "an ROHF"),
    ],
    ids=["solvent", "denominator", "rohf"],
)
def test_what_has_no_analytic_gradient_gets_differences(state, options, reason):
    mol = molecule(CATION, **state)
    result, direction = mpccgen.gradient(mol, **options), direction_for(mol)
    assert not result["analytic"] and any(f"with {reason}" in notice for notice in result["notices"])
    assert np.sum(result["gradient"] * direction) == pytest.approx(slope_of_runs(mol, direction, **options), abs=2e-6)


def test_differences_are_not_taken_across_a_degenerate_cut():
    options = {"ao": "2p", "size": "1,3", "frozen": 2, "low_level": "boundary"}
    with pytest.raises(mpccgen.InputError, match="degenerate set, so the energy has no gradient"):
        mpccgen.gradient(molecule(NITROGEN), **options)
    barely_split = mpccgen.gradient(molecule(NITROGEN), **options, solvent="water")  # by the cavity's grid
    assert any("the gradient is unreliable" in warning for warning in barely_split["warnings"])


def test_an_extrapolation_gives_the_extrapolated_energys_gradient():
    mol, options = molecule(CATION, charge=1), {"basis": "cc-pv[dt]z", "method": "mp2"}
    result, direction = mpccgen.gradient(mol, **options, tol=1e-9), direction_for(mol)
    assert np.sum(result["gradient"] * direction) == pytest.approx(slope_of_runs(mol, direction, **options), abs=2e-7)
    assert result["dipole"] != pytest.approx(result["bases"][1]["dipole"], abs=1e-4)


def test_a_dry_run_and_the_memory_check_count_the_gradient_in(monkeypatch):
    forbid_scf(monkeypatch)
    job = {"path": MOLECULES / "tpa_4.xyz", "basis": "cc-pvtz", "method": "mp2"}
    gradient, energy = mpccgen.gradient(**job, dry_run=True), mpccgen.run(**job, dry_run=True)
    assert gradient["flops"] > 2 * energy["flops"] and gradient["least_memory_bytes"] > energy["least_memory_bytes"]
    with pytest.raises(mpccgen.InputError, match="Raise --max-memory"):
        mpccgen.gradient(**job, max_memory=energy["least_memory_bytes"] / 1e6)
    numerical = mpccgen.gradient(**job, solvent="water", dry_run=True)
    assert "Finite differences" in numerical["notices"][-1] and numerical["plan"]["dtype"] == "float64"


def test_an_optimisation_counts_the_last_geometrys_amplitudes_in():
    job = {"path": MOLECULES / "tpa_3.xyz", "basis": "cc-pvtz", "method": "ccsd", "dry_run": True}
    amplitudes = 8 * 22**2 * 270**2
    assert mpccgen.optimize(**job)["peak_memory_bytes"] > mpccgen.gradient(**job)["peak_memory_bytes"] + amplitudes


def test_unconverged_amplitudes_give_no_gradient(shell):
    status, out, _ = shell(f"gradient {write_xyz('h2.xyz', HYDROGEN)} --basis 6-31g --method ccsd --max-cycle 1 --json")
    assert status == 3 and json.loads(out)["gradient"] is None


def test_a_runs_checkpoint_goes_on_to_a_gradient(monkeypatch):
    path = write_xyz("h2.xyz", HYDROGEN)
    energy = mpccgen.run(path, **MP2, checkpoint="run.h5")
    first = mpccgen.gradient(path, **MP2, checkpoint="run.h5")
    forbid_scf(monkeypatch)
    assert mpccgen.gradient(path, **MP2, checkpoint="run.h5")["gradient"] == first["gradient"]
    assert mpccgen.run(path, **MP2, checkpoint="run.h5").keys() == energy.keys()


def test_a_minimum_is_found_with_no_litter_and_no_change_to_logging(shell, caplog):
    write_xyz("start.xyz", CATION, title="charge=1")
    with caplog.at_level(logging.INFO):
        handlers = list(logging.root.handlers)
        line = "optimize start.xyz --basis 6-31g --method mp2 --out end.xyz --trajectory path.xyz --compare ccsd --json"
        status, out, err = shell(line)
        assert logging.root.handlers == handlers and {record.name for record in caplog.records} == {"mpccgen"}
    result, frames = json.loads(out), read_xyz("path.xyz")
    assert status == 0 and result["converged"] and "ccsd" in result and f"Step {result['steps']}: E" in err
    assert {path.name for path in Path().iterdir()} == {"start.xyz", "end.xyz", "path.xyz"}
    assert len(frames) == result["steps"] + 1
    assert frames[-1].coordinates == pytest.approx(np.array([row[1:] for row in result["geometry"]]), abs=1e-9)
    again = mpccgen.gradient("end.xyz", **MP2)  # whose title has the charge
    assert again["e_tot"] == pytest.approx(result["e_tot"], abs=1e-6) and np.abs(again["gradient"]).max() < 4.5e-4


def test_too_few_steps_end_with_status_3_and_a_checkpoint_goes_on(shell, scf_count):
    path = write_xyz("h2.xyz", HYDROGEN)
    whole, in_all = mpccgen.optimize(path, **MP2), len(scf_count)
    status, out, err = shell("optimize h2.xyz --basis 6-31g --method mp2 --out end.xyz --max-steps 1 --checkpoint o.h5")
    assert status == 3 and "NOT CONVERGED" in out and "did not converge in 1 step" in err
    assert abs(read_xyz("end.xyz")[0].coordinates - read_xyz(path)[0].coordinates).max() > 1e-3
    resumed = mpccgen.optimize(path, **MP2, checkpoint="o.h5")
    assert resumed["resumed"] and resumed["steps"] == whole["steps"] and len(scf_count) == 2 * in_all
    assert resumed["e_tot"] == pytest.approx(whole["e_tot"], abs=1e-9)
    with pytest.raises(mpccgen.InputError, match="differs in its purpose"):
        mpccgen.gradient(path, **MP2, checkpoint="o.h5")


def test_a_failure_on_the_way_keeps_the_last_geometry(monkeypatch, scf_count):
    def fails_later(*given, real=job.solve_scf, **named):
        if len(scf_count) > 1:
            raise mpccgen.InputError("The SCF failed.")
        return real(*given, **named)

    monkeypatch.setattr(job, "solve_scf", fails_later)
    result = mpccgen.optimize(write_xyz("h2.xyz", HYDROGEN), **MP2, out="end.xyz")
    assert not result["converged"] and "stopped after step 1. The SCF failed." in result["warnings"][-1]
    assert read_xyz("end.xyz")[0].coordinates[1] == pytest.approx(result["geometry"][1][1:])


def test_a_comparison_that_fails_leaves_the_minimum(shell, monkeypatch):
    def without_comparison(self, *given, compare=False, real=surface.Surface.at, **named):
        if compare:
            raise mpccgen.InputError("It did not fit.")
        return real(self, *given, **named)

    line = f"optimize {write_xyz('h2.xyz', HYDROGEN)} --basis 6-31g --method mp2 --compare ccsd"
    status, out, _ = shell(f"{line} --max-cycle 1")
    assert status == 3 and "The search for a minimum ended" in out
    monkeypatch.setattr(surface.Surface, "at", without_comparison)
    _, out, err = shell(line)
    assert "The search for a minimum converged" in out and "It did not fit." in err


def test_a_transition_state_is_found():
    """Hydride exchange is symmetric and linear at its saddle point."""
    start = molecule("H 0 0 -1.03; H 0.02 0.01 0; H 0 0 1.09", charge=-1)
    result = mpccgen.optimize(start, method="mp2", transition_state=True, stability="skip")
    first, middle, last = np.array([row[1:] for row in result["geometry"]])
    assert result["converged"] and result["imaginary_frequency"] < 0 < result["frequencies"][1]
    assert middle == pytest.approx((first + last) / 2, abs=2e-3)


@pytest.mark.parametrize(
    ("atoms", "options", "cause"),
    [
        (HYDROGEN, {"out": "start.xyz"}, "would replace"),
        (HYDROGEN, {"out": "a.xyz", "trajectory": "a.xyz"}, "would replace"),
        (HYDROGEN, {"max_steps": 0}, "--max-steps"),
        (HYDROGEN, {"transition_state": True}, "too few atoms"),
        ("He 0 0 0", {}, "too few atoms"),
    ],
)
def test_a_bad_optimisation_is_refused_before_any_scf(atoms, options, cause, monkeypatch):
    forbid_scf(monkeypatch)
    with pytest.raises(mpccgen.InputError, match=cause):
        mpccgen.optimize(write_xyz("start.xyz", atoms), **MP2, **options)


def test_a_missing_geometric_is_named(monkeypatch):
    monkeypatch.setattr(optimiser, "find_spec", lambda _: None)
    with pytest.raises(mpccgen.InputError, match=r"mpccgen\[optimize\]"):
        mpccgen.optimize(write_xyz("h2.xyz", HYDROGEN), **MP2)


def test_ases_optimiser_finds_the_minimum():
    from ase import Atoms, units
    from ase.optimize import BFGS

    from mpccgen.ase import Calculator

    atoms = Atoms("HeH", [(0.1, 0, 0), (0.3, 0.4, 0.7)], charges=[0, 1], calculator=Calculator(**MP2))
    start = mpccgen.gradient(molecule(CATION, charge=1), method="mp2")
    assert atoms.get_potential_energy() == pytest.approx(start["e_tot"] * units.Hartree)
    assert atoms.get_forces() == pytest.approx(-np.array(start["gradient"]) * units.Hartree / nist.BOHR, abs=1e-4)
    assert atoms.get_dipole_moment() == pytest.approx(np.array(start["dipole"]) * units.Debye, abs=1e-5)
    assert BFGS(atoms, logfile=None).run(fmax=5e-3, steps=20)
    bond = molecule([("He", (0, 0, 0)), ("H", (0, 0, atoms.get_distance(0, 1)))], charge=1)
    assert np.abs(mpccgen.gradient(bond, method="mp2")["gradient"]).max() < 2e-4
    atoms.pbc = True
    with pytest.raises(mpccgen.InputError, match="periodic"):
        atoms.get_potential_energy()
    with pytest.raises(mpccgen.InputError, match="takes no checkpoint"):
        Calculator(**MP2, checkpoint="run.h5")


def test_ase_keeps_no_result_of_another_geometry():
    from ase import Atoms

    from mpccgen.ase import Calculator

    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.6)], calculator=Calculator(**MP2))
    assert atoms.get_forces()[1, 2] > 0
    atoms.positions[1, 2] = 0.9
    assert "forces" not in atoms.get_properties(["energy"])
    assert atoms.get_forces()[1, 2] < 0


def test_ase_obeys_the_state_in_info():
    from ase import Atoms, units

    from mpccgen.ase import Calculator

    def expected(**state):
        return pytest.approx(mpccgen.run(write_xyz("cation.xyz", CATION), **MP2, **state)["e_tot"] * units.Hartree)

    atoms = Atoms("HeH", [(0.1, 0, 0), (0.3, 0.4, 0.7)], info={"charge": 1}, calculator=Calculator(**MP2))
    assert atoms.get_potential_energy() == expected(charge=1)
    atoms.info.update(charge=0, multiplicity=2)
    assert atoms.get_potential_energy() == expected(multiplicity=2)
    atoms.info, atoms.calc = {"multiplicity": 3}, Calculator(**MP2, charge=1)
    assert atoms.get_potential_energy() == expected(charge=1, multiplicity=3)

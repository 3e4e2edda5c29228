"""Frequencies, transition states, and reactions from rough geometries."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from chemist import WATER, forbid_scf, stretched, write_xyz
from pyscf import gto
from pyscf.data import nist
from pyscf.hessian import thermo

import mpccgen
from mpccgen import InputError
from mpccgen.cli.app import execute
from mpccgen.errors import Missed
from mpccgen.jobs import job as job_module

pytest.importorskip("geometric")
HF = {"basis": "sto-3g", "method": "hf"}
RT = nist.BOLTZMANN * 298.15 / nist.HARTREE2J
KCAL = 627.509474
ISOMERISATION = "hcn.xyz -> ts.xyz -> hnc.xyz"


@pytest.fixture(autouse=True)
def molecules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_xyz("hcn.xyz", "H 0.1 0 -1.1; C 0 0 0; N 0 0 1.2")
    write_xyz("ts.xyz", "H 1.1 0 0.4; C 0 0 0; N 0 0 1.2")
    write_xyz("hnc.xyz", "H 0 0 2.2; C 0 0 0; N 0 0 1.2")
    stretched("h2.xyz", "H", "H", 0.8)
    write_xyz("h.xyz", "H 0 0 0", title="mult=2")
    write_xyz("proton.xyz", "H 0 0 0", title="charge=1")


def count_scfs(monkeypatch, most=np.inf):
    """The names of those that are run. After the `most` the user stops the command."""
    names, real = [], job_module.solve_scf

    def solve_scf(*arguments, name, **options):
        if len(names) >= most:
            raise KeyboardInterrupt
        names.append(name)
        return real(*arguments, name=name, **options)

    monkeypatch.setattr(job_module, "solve_scf", solve_scf)
    return names


def as_xyz(path, rows):
    return write_xyz(path, ";".join(" ".join(map(str, row)) for row in rows))


@pytest.mark.parametrize(
    ("atoms", "spin", "is_analytic", "symmetry"),
    [
        ("O 0 0 0; H 0 0.7581 0.6358; H 0 -0.7581 0.6358", 0, True, 2),
        ("O 0 0 0; O 0 0 1.2173", 2, True, 2),
        ("H 0 0 -1.0699; C 0 0 0; N 0 0 1.153", 0, False, 1),
    ],
)
def test_hf_is_pyscfs(monkeypatch, atoms, spin, is_analytic, symmetry):
    monkeypatch.setattr("mpccgen.methods.mean_field.has_analytic_hessian", lambda _: is_analytic)
    mol = gto.M(atom=atoms, basis="sto-3g", spin=spin, verbose=0)
    found = mpccgen.frequencies(mol, method="hf", stability="skip", temperature=350, pressure=2e5)
    mf = (mol.UHF() if spin else mol.RHF()).run(conv_tol=1e-11)
    expected = thermo.harmonic_analysis(mol, mf.Hessian().kernel())
    assert found["frequencies"] == pytest.approx(expected["freq_wavenumber"], abs=1)
    assert found["stationary"] and found["thermo"]["symmetry_number"] == symmetry
    heat = thermo.thermo(mf, expected["freq_au"], 350, 2e5)
    for ours, theirs in (("enthalpy", "H_tot"), ("gibbs", "G_tot")):
        assert found["thermo"][ours] == pytest.approx(heat[theirs][0] - mf.e_tot, abs=1e-5)


def test_mpcc_t_matches_differences_of_energies():
    """Along each mode, which has no force only at the minimum."""
    options = {"basis": "6-31g", "method": "mpcc(t)", "triples_occupation": 1e-3, "stability": "skip"}
    place = np.array([row[1:] for row in mpccgen.optimize(WATER, **options)["geometry"]])

    def at(shift):
        return gto.M(atom=list(zip("OHH", place + shift)), verbose=0)

    found = mpccgen.frequencies(at(0), **options)
    assert found["stationary"] and found["analytic"] and found["n_triples_vir"] < found["n_vir"]
    for frequency, mode in zip(found["frequencies"], np.array(found["modes"]), strict=True):
        points = mpccgen.scan([at(step * mode) for step in (0, -0.005, 0.005)], **options, tol=1e-9)["points"]
        curvature = np.dot([-2, 1, 1], [point["e_tot"] for point in points]) / (0.005 / nist.BOHR) ** 2
        mass = at(0).atom_mass_list(isotope_avg=True) @ (mode**2).sum(axis=1) * nist.AMU2AU
        assert frequency == pytest.approx(np.sqrt(curvature / mass) * nist.HARTREE2WAVENUMBER, abs=2)


def test_an_atom_and_the_units_of_pressure():
    """Hydrogen's standard entropy is 114.717 J/(mol K) at 1 bar, by CODATA's key values."""
    found = mpccgen.frequencies("h.xyz", "cc-pvdz", method="mp2", pressure="1 bar", temperature="298.15K")
    heat = found["thermo"]
    assert found["frequencies"] == [] and heat["enthalpy"] == pytest.approx(2.5 * RT)
    assert (heat["enthalpy"] - heat["gibbs"]) / RT * 8.314463 == pytest.approx(114.717, abs=0.01)
    gas, solution = (mpccgen.frequencies("h.xyz", **HF, pressure=p)["thermo"]["gibbs"] for p in (None, "1M"))
    assert (solution - gas) * KCAL == pytest.approx(1.894, abs=1e-3)
    assert "1 Pa" in mpccgen.frequencies("h.xyz", **HF, pressure=1, dry_run=True)["warnings"][0]


def test_displacements_resume_and_a_force_is_warned_of(monkeypatch):
    options = {"basis": "6-31g", "method": "mp2", "checkpoint": "run.h5"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_scfs(patch, 4)
        mpccgen.frequencies("ts.xyz", **options)
    names = count_scfs(monkeypatch)
    found = mpccgen.frequencies("ts.xyz", **options, molden="modes.molden")
    assert names == [f"Displacement {k} of 6" for k in (4, 5, 6)] and found["resumed"]
    assert not found["stationary"] and "not stationary" in found["warnings"][0]
    assert "`thermo`" not in " ".join(found["warnings"] + found["notices"])  # the text has no such key
    assert found["frequencies"][0] < -500 and f"{found['frequencies'][0]:.4f}" in Path("modes.molden").read_text()


def test_a_saddle_starts_from_hfs_hessian_and_reports_its_mode(monkeypatch):
    names = count_scfs(monkeypatch)
    found = mpccgen.optimize("ts.xyz", "sto-3g", method="mp2", transition_state=True, checkpoint="run.h5")
    assert names[:4] == ["Step 0", "HF, for the first Hessian", "Hessian", "Step 1"]
    forbid_scf(monkeypatch)
    again = mpccgen.optimize("ts.xyz", "sto-3g", method="mp2", transition_state=True, checkpoint="run.h5")
    assert found["converged"] and again["imaginary_frequency"] == found["imaginary_frequency"] < -1000
    assert np.linalg.norm(found["imaginary_mode"][0]) > 0.95  # the hydrogen moves


def test_a_saddle_of_higher_order_is_mended():
    """Hydrogen peroxide's search stays on the line, which is a maximum along four bends."""
    start = write_xyz("flat.xyz", "H 0 0 -0.95; O 0 0 0; O 0 0 1.35; H 0 0 2.3")
    found = mpccgen.optimize(start, **HF, transition_state=True)
    assert found["converged"] and found["frequencies"][0] < -20 < 0 < found["frequencies"][1]
    assert "went on down" in found["notices"][0]


def test_a_profile_is_its_steps_done_by_hand_and_resumes(monkeypatch):
    options = {"basis": "6-31g", "method": "mp2", "thermal": "hf/sto-3g", "checkpoint": "run.h5"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_scfs(patch, 5)
        mpccgen.reaction(ISOMERISATION, **options)
    names = count_scfs(monkeypatch)
    found = mpccgen.reaction(ISOMERISATION, **options)
    assert names[:2] == ["Step 0", "Step 4"] and not found["warnings"]  # the first only for its SCF solution
    assert [sum(f < 0 for f in part["frequencies"]) for part in found["parts"]] == [0, 1, 0]
    assert [len(part["frequencies"]) for part in found["parts"]] == [4, 3, 4]
    by_hand = []
    for part in found["parts"]:
        own = mpccgen.frequencies(as_xyz("own.xyz", part["geometry"]), **HF)
        assert own["stationary"]
        added = [0, own["thermo"]["enthalpy"], own["thermo"]["gibbs"]]
        by_hand.append(mpccgen.run("own.xyz", "6-31g", method="mp2")["e_tot"] + np.array(added))
    for point, expected in zip(found["profile"], by_hand, strict=True):
        energies = [point["kcal_per_mol"][key] for key in ("total", "enthalpy", "gibbs")]
        assert energies == pytest.approx(KCAL * (expected - by_hand[0]), abs=1e-3)
    assert found["kcal_per_mol"] == found["profile"][-1]["kcal_per_mol"]

    forbid_scf(monkeypatch)
    hot = mpccgen.reaction(ISOMERISATION, **options, temperature=1000)["kcal_per_mol"]
    assert hot["total"] == found["kcal_per_mol"]["total"] and abs(hot["gibbs"] - found["kcal_per_mol"]["gibbs"]) > 0.05
    with pytest.raises(InputError, match=r"differs in its level \(--thermal\)"):
        mpccgen.reaction(ISOMERISATION, **options | {"thermal": "hf/3-21g"})


def test_a_profile_of_given_geometries():
    found = mpccgen.reaction(ISOMERISATION, **HF)
    barrier = mpccgen.reaction("hcn.xyz -> ts.xyz", **HF)["kcal_per_mol"]
    assert found["profile"][1]["kcal_per_mol"] == pytest.approx(barrier) and found["coefficients"] == [-1, 0, 1]


def test_a_flat_start_is_mended_and_a_false_saddle_refused():
    write_xyz("flat.xyz", "N 0 0 0; H 1 0 0; H -0.5 0.866 0; H -0.5 -0.866 0")
    write_xyz("nh3.xyz", "N 0 0 0.3; H 1 0 0; H -0.5 0.866 0; H -0.5 -0.866 0")
    found = mpccgen.reaction("flat.xyz -> nh3.xyz", **HF, thermal="hf/sto-3g")
    assert found["kcal_per_mol"] == pytest.approx(dict.fromkeys(("total", "enthalpy", "gibbs"), 0), abs=0.01)
    assert "flat.xyz: The search had stopped on a point with 1 imaginary mode" in found["notices"][0]
    write_xyz("line.xyz", "H 0 0 -1.07; C 0 0 0; N 0 0 1.153")
    with pytest.raises(Missed, match=r"line.xyz: .* 0 imaginary modes, where a transition state has one"):
        mpccgen.reaction("hcn.xyz -> line.xyz -> hnc.xyz", **HF, thermal="hf/sto-3g")


def test_a_minimum_that_gains_a_bond_is_warned_of():
    found = mpccgen.reaction(f"{stretched('far.xyz', 'H', 'H', 1.0)} -> h2.xyz", **HF, thermal="hf/sto-3g")
    assert any("far.xyz: Its bonds changed" in warning for warning in found["warnings"])


@pytest.mark.parametrize("equation", ["h.xyz -> proton.xyz + e-", "2h.xyz -> 2 proton.xyz + 2e\u207b"])
def test_an_electron_is_a_species(equation):
    found = mpccgen.reaction(equation, **HF, thermal="hf/sto-3g")
    energies, count = found["kcal_per_mol"], -found["coefficients"][0]
    assert energies["total"] == pytest.approx(-count * KCAL * found["parts"][0]["e_tot"])
    assert energies["enthalpy"] - energies["total"] == pytest.approx(count * 2.5 * RT * KCAL)


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("h.xyz -> proton.xyz + 2 e-", {}, "not balanced.*charge -1"),
        ("hcn.xyz -> h2.xyz -> hnc.xyz", {}, "not balanced"),
        (ISOMERISATION, {"temperature": 300}, "need --thermal"),
        (ISOMERISATION, {"thermal": "b3lyp"}, "a method and a basis"),
        (ISOMERISATION, {"thermal": "hf/svp-def2"}, "Unknown basis"),
        (ISOMERISATION, {"thermal": "lmpcc/sto-3g"}, "no forces"),
        (ISOMERISATION, {"thermal": "hf/sto-3g", "temperature": -5}, "positive number"),
        (ISOMERISATION, {"thermal": "hf/sto-3g", "pressure": "3 psi"}, "Cannot read --pressure"),
        (ISOMERISATION, {"thermal": "hf/sto-3g", "point_charges": [[9, 9, 9, 1]]}, "free molecules"),
        (f"{ISOMERISATION} -> hcn.xyz", {"thermal": "hf/sto-3g"}, "between each two minima"),
        ("2 h.xyz -> h2.xyz -> 2 h.xyz", {"thermal": "hf/sto-3g"}, "too few atoms"),
    ],
)
def test_refusals(monkeypatch, equation, options, message):
    forbid_scf(monkeypatch)
    with pytest.raises(InputError, match=message):
        mpccgen.reaction(equation, **HF, **options)


def test_the_tutorial_on_a_smaller_case(capsys):
    page = (Path(__file__).parents[2] / "docs" / "thermochemistry.md").read_text().replace("\\\n", "")
    smaller = {r"butadiene.xyz \+ ethene": "hcn", "cyclohexene": "hnc", "cc-pvdz|3-21g": "sto-3g", "cc-pvtz": "6-31g"}
    for pattern, small in smaller.items():
        page = re.sub(pattern, small, page)
    found = []
    for line in re.findall(r"(?m)^\$ mpccgen (.*)", page):
        assert execute([*shlex.split(line), "--json"]) == 0
        found.append(json.loads(capsys.readouterr().out))
    saddle, modes, profile = found
    assert modes["stationary"] and modes["frequencies"] == pytest.approx(saddle["frequencies"], abs=1)
    assert profile["parts"][1]["thermo"] == pytest.approx(modes["thermo"], abs=1e-5)
    assert "gibbs" in profile["profile"][1]["kcal_per_mol"] and Path("profile.html").exists()

"""Open shells through the commands. The kernels' own tests are in tests/method."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import h5py
import pytest
from chemist import MOLECULES, forbid_scf, stretched, write_xyz
from pyscf import gto, mp, scf
from radicals import REFERENCES

import mpccgen
from mpccgen.cli.app import execute
from mpccgen.jobs.checkpoint import file as checkpoint
from mpccgen.methods.embedding import Embedding
from mpccgen.runtime import resumable

SMALL = {"basis": "6-31g", "minao": "sto-3g", "frozen": 0}


@pytest.fixture(autouse=True)
def among_molecules(tmp_path, monkeypatch):
    shutil.copytree(MOLECULES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    write_xyz("h.xyz", "H 0 0 0", title="spin=1")
    write_xyz("radical.xyz", "O 0 0 0; H 0 0 0.97", title="charge=0 spin=2")
    write_xyz("h_h2.xyz", "H 0 0 -4.5; H 0 0 0; H 0 0 0.74")
    write_xyz("h_h.xyz", "H 0 0 0; H 0 0 3.5")


@pytest.fixture
def shell(capsys):
    return lambda line: (execute(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def answer(shell):
    def run(line):
        status, out, err = shell(line + " --json")
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.mark.parametrize(
    "line", [line for line in REFERENCES if line.endswith(("'mpcc'", "'mp2'")) and "--no-dca" not in line]
)
def test_references(answer, line):
    result, expected = answer(f"run --frozen 0 {line}"), REFERENCES[line]
    for key in expected.keys() - {"run"}:
        assert result[key] == pytest.approx(expected[key], abs=1e-6), key
    assert result["reference"] == ("rohf" if "rohf" in line else "uhf")
    assert result["s_squared"] == pytest.approx((result["multiplicity"] ** 2 - 1) / 4, abs=0.04)


def test_a_titled_triplet_runs_as_one(answer, shell):
    mol = gto.M(atom="o2_triplet.xyz", basis="6-31g", spin=2, verbose=0)
    exact = mp.UMP2(scf.UHF(mol).run()).run()
    result = answer("run o2_triplet.xyz --basis 6-31g --method mp2 --frozen 0")
    assert result["e_tot"] == pytest.approx(exact.e_tot, abs=2e-3)  # of the fitting
    assert "The multiplicity is 3, as its file says." in result["notices"]
    assert mpccgen.run(mol, method="mp2", frozen=0)["e_tot"] == pytest.approx(result["e_tot"], abs=1e-9)
    text = shell("run o2_triplet.xyz --basis 6-31g --method mp2")[1]
    assert "7+5 occupied and 9+11 virtual" in text and "multiplicity 3, <S^2> = 2.03" in text and "UHF, stable" in text
    singlet = answer("run o2_triplet.xyz --basis 6-31g --method mp2 --multiplicity 1")
    assert "beta" not in singlet and (singlet["reference"], singlet["s_squared"]) == ("rhf", 0)
    assert any("--multiplicity" in warning for warning in singlet["warnings"])


def test_a_singlet_has_one_energy_through_each_reference():
    runs = [mpccgen.run("water.xyz", reference=kind, tol=1e-8, **SMALL) for kind in ("rhf", "UHF", "rohf")]
    assert [run["e_tot"] for run in runs] == pytest.approx([runs[0]["e_tot"]] * 3, abs=1e-8)
    assert [run["reference"] for run in runs] == ["rhf", "uhf", "rhf"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run oh.xyz", "9 electrons, so it is a radical.*mult=2.*--multiplicity 2"),
        ("run oh.xyz --reference uhf", "radical"),
        ("run oh.xyz --multiplicity 3", "9 electrons, which cannot have the multiplicity 3"),
        ("run radical.xyz --reference rhf", "radical.xyz has the multiplicity 2.*uhf or rohf"),
        ("run radical.xyz --reference uks", "reference 'uks'"),
        ("run radical.xyz --frozen 5", "4 doubly occupied"),
        ("run radical.xyz --size 4,1,4,1", "beta spin: 0 to 3 occupied"),
        ("run water.xyz --size 5,1,5,1", "two counts"),
        ("run radical.xyz --minao sto-3g --low-level boundary", "no open-shell form"),
        ("scan o2.xyz o2_triplet.xyz", "multiplicity 3.*one state"),
        ("reaction 'water.xyz -> oh.xyz + h.xyz'", "oh.xyz has 9 electrons.*mult=2"),
        ("reaction 'water.xyz -> oh.xyz + h.xyz' --multiplicity 2", "every species"),
        ("interaction h_h2.xyz", "monomer A .*radical.*--multiplicities 2,1"),
        ("interaction h_h.xyz --multiplicity 1", "radical.*--multiplicities 2,2"),
        ("interaction h_h2.xyz --multiplicity 4", "which monomer.*--multiplicities 4,1"),
        ("interaction h_h2.xyz --multiplicity 4 --multiplicities 2,1", "couple to 2, but the dimer's is 4"),
        ("interaction h_h2.xyz --multiplicities 1,2", "monomer A has 1 electrons.*multiplicity 1"),
        ("interaction h_h2.xyz --multiplicities 2,0", "2S\\+1"),
        ("interaction h_h2.xyz --multiplicities 2", "two whole numbers"),
    ],
)
def test_refusals_come_before_the_scf(shell, line, message, monkeypatch):
    forbid_scf(monkeypatch)
    status, _, err = shell(f"{line} --basis 6-31g")
    assert status == 2
    assert re.search(message, " ".join(err.split())), err


def test_a_reaction_takes_each_spin_from_its_title(answer, shell):
    line = "reaction 'water.xyz -> radical.xyz + h.xyz' --basis 6-31g --minao sto-3g --frozen 0 --reference rohf"
    result = answer(line)
    states = [(part["multiplicity"], part["reference"]) for part in result["parts"]]
    assert states == [(1, "rhf"), (2, "rohf"), (2, "rohf")]
    atom = result["parts"][2]
    assert (atom["e_corr"], atom["e_hf"]) == pytest.approx((0, -0.4982329), abs=1e-7) and not atom["warnings"]
    alone = mpccgen.run("radical.xyz", reference="rohf", **SMALL)["e_tot"] + atom["e_tot"]
    assert result["kcal_per_mol"]["total"] == pytest.approx(627.5095 * (alone - result["parts"][0]["e_tot"]), abs=1e-3)
    assert not any("add up" in warning for warning in result["warnings"])
    assert "RHF and ROHF" in (text := shell(line)[1]) and "<S^2>" in text


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("h_h2.xyz --multiplicities 2,1", [2, 2, 1]),
        ("h_h2.xyz --multiplicity 2", [2, 2, 1]),
        ("h_h2.xyz --multiplicities 2,3", [4, 2, 3]),
        ("h_h.xyz --multiplicity 3", [3, 2, 2]),
        ("h_h.xyz --multiplicities 2,2 --multiplicity 1 --reference uhf --stability follow", [1, 2, 2]),
    ],
)
def test_the_spins_of_a_dimer_and_its_monomers_fill_each_other_in(answer, options, expected):
    result = answer(f"interaction {options} --basis 6-31g --method mp2")
    assert [part["multiplicity"] for part in result["parts"]] == expected
    assert result["multiplicities"] == expected[1:]
    assert abs(result["kcal_per_mol"]["total"]) < 0.3


def test_a_pyscf_dimer_has_its_own_spin():
    mol = gto.M(atom="h_h2.xyz", basis="6-31g", spin=1, verbose=0)
    given, read = (
        mpccgen.interaction(mol, method="mp2"),
        mpccgen.interaction("h_h2.xyz", "6-31g", multiplicities=(2, 1), method="mp2"),
    )
    assert given["kcal_per_mol"] == pytest.approx(read["kcal_per_mol"], abs=1e-6)


def test_a_broken_symmetry_scan_dissociates_to_the_atoms():
    frames = stretched("hf.xyz", "F", "H", 0.92, 2.9, 6)
    options = {"reference": "uhf", "stability": "follow", **SMALL}
    points = mpccgen.scan(frames, csv="curve.csv", **options)["points"]
    assert [point["s_squared"] for point in points] == pytest.approx([0, 1, 1], abs=0.02)
    assert all(point["stable"] and point["fragment"]["avas_counts"] == [5, 1, 5, 1] for point in points)
    atoms = [mpccgen.run(gto.M(atom=atom, spin=1, verbose=0), **options)["e_hf"] for atom in "FH"]
    assert points[-1]["e_hf"] == pytest.approx(sum(atoms), abs=1e-4)
    rows = list(csv.DictReader(Path("curve.csv").read_text().splitlines()))
    assert (rows[-1]["beta_n_frag_vir"], float(rows[-1]["s_squared"])) == ("1", points[-1]["s_squared"])


def test_frames_start_from_their_neighbours_whichever_spin_is_where(monkeypatch):
    started = []
    monkeypatch.setattr(
        Embedding, "start_from", lambda *x, real=Embedding.start_from: started.append(real(*x)) or started[-1]
    )
    scan = mpccgen.scan(
        stretched("h2s.xyz", "H", "H", *(2 + n / 20 for n in range(6))), reference="uhf", stability="follow", **SMALL
    )
    assert scan["converged"] and len(started) == 5 and all(started)


def test_a_scan_keeps_each_spins_counts():
    frames = stretched("ohs.xyz", "O", "H", 0.97, 1.0, title="mult=2")
    points = mpccgen.scan(frames, "6-31g", minao="sto-3g", size="5,2", frozen=0)["points"]
    assert [point["fragment"]["avas_counts"] for point in points] == [[5, 2, 4, 3]] * 2


@pytest.mark.parametrize("reference", ["uhf", "rohf"])
def test_a_checkpoint_resumes_each_spin(reference, caplog):
    options = {"reference": reference, "checkpoint": "run.h5", **SMALL}
    fresh = mpccgen.run("radical.xyz", reference=reference, **SMALL)
    assert not mpccgen.run("radical.xyz", max_cycle=3, **options)["converged"]
    with h5py.File("run.h5") as file:
        assert file["jobs/0/density"].shape == (2, 11, 11)
        assert {name: block.shape for name, block in file["jobs/0/total/t1"].items()} == {"a": (5, 6), "b": (4, 7)}
    caplog.set_level("INFO", "mpccgen")
    resumed = mpccgen.run("radical.xyz", **options)
    assert "resumed at iteration 3" in caplog.text and resumed["iterations"] <= fresh["iterations"] + 1
    assert resumed["e_tot"] == pytest.approx(fresh["e_tot"], abs=1e-6)
    assert mpccgen.run("radical.xyz", **options)["beta"] == fresh["beta"]
    other = {"uhf": "rohf", "rohf": "uhf"}[reference]
    for change, message in (({"multiplicity": 4}, "its multiplicity"), ({"reference": other}, "--reference")):
        with pytest.raises(mpccgen.InputError, match=message):
            mpccgen.run("radical.xyz", **options | change)


def test_killed_triples_go_on_and_a_scan_keeps_their_counts(monkeypatch, caplog):
    def save(self, real=checkpoint.Checkpoint.save):
        real(self)
        begun = next((s.corrections for s in self.progress[1].snapshots.values()), None)
        if begun and begun.running == "triples" and len(begun.loops) == 2:
            raise KeyboardInterrupt

    frames = stretched("ohs.xyz", "O", "H", 0.97, 1.1, title="mult=2")
    options = {"method": "mpcc-t", "frozen": 1, "occupation": 1e-3, "triples_occupation": 5e-4, "tol": 1e-7}
    expected = mpccgen.scan(frames, "cc-pvdz", **options)["points"]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(resumable, "SECONDS", 0)
        patch.setattr(checkpoint.Checkpoint, "save", save)
        mpccgen.scan(frames, "cc-pvdz", checkpoint="scan.h5", **options)
    caplog.set_level("INFO", "mpccgen")
    points = mpccgen.scan(frames, "cc-pvdz", checkpoint="scan.h5", **options)["points"]
    assert "triples: resumed" in caplog.text
    assert [point["e_tot"] for point in points] == pytest.approx([point["e_tot"] for point in expected], abs=1e-7)
    counts = [(p["fragment"]["avas_counts"], p["n_triples_vir"], p["beta_n_triples_vir"]) for p in points]
    assert counts == [([4, 9, 3, 9], 12, 11)] * 2 and points[1]["fragment"]["threshold_counts"] == [4, 10, 3, 9]


def test_a_dry_run_sizes_each_spin(monkeypatch, shell):
    forbid_scf(monkeypatch)
    options = {"basis": "cc-pvdz", "minao": "sto-3g", "dry_run": True, "frozen": 0}
    neutral, cation = (mpccgen.run("water.xyz", **options, **state) for state in ({}, {"charge": 1, "multiplicity": 2}))
    assert cation["beta"] == {"n_occ": 4, "n_vir": 20, "n_frag_occ": 4, "n_frag_vir": 3}
    assert 2 < cation["flops"] / neutral["flops"] < 6
    assert cation["plan"]["memory_bytes"] > neutral["plan"]["memory_bytes"]
    assert "4+3 occupied" in shell("run radical.xyz --basis cc-pvdz --minao sto-3g --dry-run")[1]
    with pytest.raises(mpccgen.InputError, match="Raise --max-memory"):
        mpccgen.run("radical.xyz", max_memory="20MB", **SMALL)


def test_a_look_at_the_fragment_shows_both_spins(answer, shell):
    line = "fragment radical.xyz --basis cc-pvdz --minao sto-3g --frozen 0 --molden oh.molden"
    result = answer(line)
    inside = [
        sum(o["in_fragment"] for o in result[f"{key}_orbitals"]) for key in ("occ", "vir", "beta_occ", "beta_vir")
    ]
    assert inside == result["threshold_counts"] == [5, 1, 4, 2]
    assert Path("oh.molden").read_text().count("Spin= Beta") == 19
    assert "beta virtual" in shell(line)[1]


def test_extrapolation():
    result = mpccgen.run("h2.xyz", "cc-pv[dt]z", multiplicity=3, method="mp2")
    small, large = (run["e_corr"] for run in result["bases"])
    assert large < small < 0 and result["e_corr"] == pytest.approx((27 * large - 8 * small) / 19)
    assert (result["multiplicity"], result["beta"]["n_occ"]) == (3, 0)

"""Many molecules at once."""

import csv
import json
import math
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest
from chemist import WATER, forbid_scf, stretched, write_xyz
from pyscf import gto

import mpccgen
from mpccgen import InputError
from mpccgen.chem.scf import meanfield
from mpccgen.cli.app import execute
from mpccgen.units import KCAL_PER_HARTREE

CHEAP = {"basis": "6-31g", "method": "mp2"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def species(name, atoms, **beside):
    (folder := Path("set", name)).mkdir(parents=True)
    for kind, value in beside.items():
        (folder / f".{kind}").write_text(f"{value}\n")
    return write_xyz(folder / "struc.xyz", atoms)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_failure_costs_only_its_row(monkeypatch, capsys):
    def converge(system, *arguments, real=meanfield.converge):
        return [] if system.mf.mol.atom_symbol(0) == "Li" else real(system, *arguments)

    monkeypatch.setattr(meanfield, "converge", converge)
    stretched("10.xyz", "H", "H", 0.7, 0.8), stretched("2.xyz", "Li", "H", 1.6), stretched("3.xyz", "O", "H", 1)
    Path("1.xyz").write_text("2\n\nH 0 0\n"), Path("._4.xyz").write_bytes(b"\0\5"), Path("notes.txt").touch()
    status = execute(["batch", ".", "2.xyz", "missing.xyz", "--basis", "6-31g", "--method", "mp2", "--csv", "out.csv"])
    rows, (out, err) = rows_of("out.csv"), capsys.readouterr()
    names = ["1.xyz", "2.xyz", "3.xyz", "10.xyz frame 1", "10.xyz frame 2", "missing.xyz"]
    assert status == 3 and [row["name"] for row in rows] == names and out.count("FAILED") == 4
    for row, cause in zip(rows, ["atom count", "RHF", "radical", "", "", "No such file"]):
        assert cause in row["failure"] and row["failure"] in err and bool(row["e_tot"]) == (not cause)
    alone = mpccgen.run(stretched("alone.xyz", "H", "H", 0.8), **CHEAP)
    assert float(rows[4]["e_tot"]) == pytest.approx(alone["e_tot"], abs=1e-9)


def test_reactions_of_folders_with_their_charges_and_spins():
    h2, h = species("2", "H 0 0 0; H 0 0 0.74"), species("h", "H 0 0 0", UHF=1)
    anion, proton = species("h-", "H 0 0 0", CHRG=-1), species("h+", "H 0 0 0", CHRG=1)
    table = "name;equation;reference\n=bond;2 -> 2 h;100,5\nacid;2 -> h- + h+;450\n;set/h-/struc.xyz -> h + e-;\n"
    Path("table.csv").write_text(table + "odd;2 -> h;1\ntypo;2 -> 2 hh;1\nvague;struc -> 2 h;\n")
    found = mpccgen.batch("set", reactions="table.csv", csv="out.csv", **CHEAP)
    equations = [f"{h2} -> 2 {h}", f"{h2} -> {anion} + {proton}", f"{anion} -> {h} + e-"]
    expected = [mpccgen.reaction(equation, **CHEAP)["kcal_per_mol"]["total"] for equation in equations]
    assert [own["kcal_per_mol"]["total"] for own in found["reactions"][:3]] == pytest.approx(expected, abs=1e-6)
    errors = [expected[0] - 100.5, expected[1] - 450]
    statistics = {"count": 2, "mean": sum(errors) / 2, "mean_absolute": sum(map(abs, errors)) / 2}
    statistics |= {"root_mean_square": math.hypot(*errors) / 2**0.5, "largest": max(map(abs, errors))}
    assert found["statistics"] == pytest.approx(statistics) and not found["converged"]
    for own, cause in zip(
        found["reactions"][3:], ["not balanced", "Did you mean 'h'", "more of its path"], strict=True
    ):
        assert cause in own["failure"]
    row = rows_of("out.csv")[0]
    assert (row["name"], float(row["error"])) == ("'=bond", pytest.approx(errors[0]))


def test_reactions_share_one_fragment_rule():
    stretched("h2.xyz", "H", "H", 0.74), stretched("f2.xyz", "F", "F", 1.41), stretched("hf.xyz", "F", "H", 0.92)
    Path("table.csv").write_text(f"equation\n{(equation := 'h2.xyz + f2.xyz -> 2 hf.xyz')}\n")
    options = {"basis": "6-31g", "ao": ["F 2p"]}
    (found,) = mpccgen.batch(".", reactions="table.csv", **options)["reactions"]
    assert found["kcal_per_mol"] == pytest.approx(mpccgen.reaction(equation, **options)["kcal_per_mol"], abs=1e-4)


def test_conformers_are_ranked_and_a_duplicate_has_no_weight():
    frames = ["H 0 0 0; H 0 0 0.68", "H 0 0 0; H 0 0 0.74", "H 1 0.74 0; H 1 0 0", "H 0 0 0; H 0 0 0"]
    files = [write_xyz(f"{name}.xyz", frame) for name, frame in zip("abcd", frames)]
    parts = mpccgen.batch(files, rank=True, temperature=500, **CHEAP)["parts"]
    by_name = {own["name"]: own for own in parts}
    assert [own["name"] for own in parts[2:]] == ["a.xyz", "d.xyz"] and parts[3]["weight"] is None
    assert (by_name["c.xyz"]["duplicate_of"], by_name["c.xyz"]["weight"]) == ("b.xyz", 0)
    gap = by_name["a.xyz"]["e_tot"] - by_name["b.xyz"]["e_tot"]
    assert by_name["a.xyz"]["kcal_per_mol"]["total"] == pytest.approx(gap * KCAL_PER_HARTREE)
    assert by_name["b.xyz"]["weight"] == pytest.approx(1 / (1 + math.exp(-gap / (3.1668116e-6 * 500))))


def test_a_killed_batch_resumes_and_new_files_add_to_it():
    stretched("old.xyz", "H", "H", *(0.7 + k / 100 for k in range(6)))
    command = [sys.executable, "-m", "mpccgen", "batch", ".", "--basis", "6-31g", "--method", "ccsd"]
    with subprocess.Popen([*command, "--checkpoint", "run.db"], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "2 of 6" in line)
        next(line for line in process.stderr if "iteration   2" in line)
        process.send_signal(signal.SIGKILL)
    stretched("new.xyz", "H", "H", 0.9)
    parts = mpccgen.batch(".", "6-31g", method="ccsd", checkpoint="run.db")["parts"]
    assert [own["resumed"] for own in parts[:4]] == [False, True, True, True]
    fresh = mpccgen.batch(".", "6-31g", method="ccsd")["parts"]
    assert [own["e_tot"] for own in parts] == pytest.approx([own["e_tot"] for own in fresh], abs=1e-6)
    assert sorted(path.name for path in Path().iterdir()) == ["new.xyz", "old.xyz", "run.db"]


def test_a_checkpoint_serves_each_job_by_what_it_is(monkeypatch):
    molecules = [gto.M(atom=f"H 0 0 0; H 0 0 {length}", verbose=0) for length in (0.7, 0.8)]
    options = {"checkpoint": "run.db", "method": "ccsd"}
    small = mpccgen.batch(molecules, "6-31g", **options)["parts"]
    assert not any(own["resumed"] for own in mpccgen.batch(molecules, **options | CHEAP)["parts"])
    with monkeypatch.context() as patch:
        forbid_scf(patch)
        assert mpccgen.batch(molecules[::-1], "6-31g", **options)["parts"][0]["e_tot"] == small[1]["e_tot"]
    with sqlite3.connect("run.db") as database:
        database.execute("UPDATE jobs SET image = substr(image, 1, 900) WHERE rowid = (SELECT min(rowid) FROM jobs)")
    database.close()
    parts = mpccgen.batch(molecules, "6-31g", mp2_basis="cc-pvdz", **options)["parts"]
    assert [[own["resumed"] for own in part["bases"]] for part in parts] == [[False, False], [False, True]]


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ([], {}, "no molecule"),
        ("empty", {}, "no .xyz file"),
        (["h2.xyz", WATER], {"basis": "cc-pvzd"}, "Did you mean"),
        (["h2.xyz", WATER], {"method": "mpcc", "low_level": "dense", "form": "laplace"}, "--form"),
        (["h2.xyz", WATER], {"rank": True}, "other atoms"),
        ("h2.xyz", {"temperature": 300}, "needs --rank"),
        ("h2.xyz", {"rank": True, "temperature": 0}, "a positive number"),
        ("h2.xyz", {"reactions": "table.csv"}, "No reaction.*Unknown molecule"),
        ("h2.xyz", {"reactions": "table.csv", "csv": "table.csv"}, "would replace"),
        (".", {"html": "h2.xyz"}, "would replace"),
        ("h2.xyz", {"checkpoint": "table.csv"}, "not the checkpoint of a batch"),
    ],
)
def test_refusals(monkeypatch, paths, options, message):
    forbid_scf(monkeypatch)
    (
        stretched("h2.xyz", "H", "H", 0.74),
        Path("empty").mkdir(),
        Path("table.csv").write_text(table := "equation\na -> b\n"),
    )
    with pytest.raises(InputError, match=message):
        mpccgen.batch(paths, **CHEAP | options)
    assert Path("table.csv").read_text() == table


def test_a_dry_run(monkeypatch, capsys):
    forbid_scf(monkeypatch)
    assert execute(["batch", WATER, "missing.xyz", "--basis", "6-31g", "--dry-run", "--json", "--checkpoint", "x"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["flops"] == mpccgen.run(WATER, "6-31g", dry_run=True)["flops"] and not list(Path().iterdir())
    assert "missing.xyz: Failed" in found["warnings"][0]

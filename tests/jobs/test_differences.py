import csv
from pathlib import Path
from xml.etree import ElementTree

import pytest
from chemist import WATER, WATER_DIMER, forbid_scf, stretched, write_xyz

import mpccgen
from mpccgen import InputError
from mpccgen.chem.scf import meanfield

KCAL = 627.509474


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def warns(document, text):
    return any(text in warning for warning in document["warnings"])


def test_water_dimer():
    result = mpccgen.interaction(WATER_DIMER, "aug-cc-pvdz", frozen="core", minao="minao", compare="ccsd")
    expected = {"hf": -3.568, "mp2": -4.366, "total": -4.143, "ccsd": -4.153}
    assert result["kcal_per_mol"] == pytest.approx(expected, abs=0.002)
    assert [(part["n_occ"], part["n_ao"]) for part in result["parts"]] == [(8, 82), (4, 82), (4, 82)]
    assert not warns(result, "do not add up")


def test_distant_monomers_do_not_interact():
    far = write_xyz("far.xyz", "O 0 0 0; O 50 0 0; H 0 0.757 0.587; H 50 0.757 0.587; H 50 -.757 .587; H 0 -.757 .587")
    result = mpccgen.interaction(far, "cc-pvdz", minao="sto-3g")
    assert result["monomers"] == [[0, 2, 5], [1, 3, 4]]
    assert max(map(abs, result["kcal_per_mol"].values())) < 0.001


def test_atoms_number_the_dimer_and_uneven_fragments_are_reported():
    result = mpccgen.interaction(WATER_DIMER, "6-31g", minao="sto-3g", atoms="3-5", split=3)
    assert [part["n_frag_occ"] for part in result["parts"]] == [4, 0, 4]
    assert warns(mpccgen.reaction(f"2 {WATER} -> {WATER_DIMER}", "6-31g", minao="sto-3g", natural=1), "do not add up")


def test_charged_monomers():
    pair = write_xyz("pair.xyz", "Li 0 0 0; Be 0 0 20")
    result = mpccgen.interaction(pair, "6-31g", charges=(1, 2), method="mp2")
    assert [part["n_occ"] for part in result["parts"]] == [2, 1, 1]
    assert result["kcal_per_mol"]["total"] == pytest.approx(2 * KCAL * 0.529177 / 20, abs=0.01)  # Coulomb's law


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (WATER, {}, "one molecule, not two.*--split"),
        (WATER_DIMER, {"split": 6}, "from 1 to 5"),
        (WATER_DIMER, {"split": 2}, "monomer A .*radical.*--split and --charges"),
        (WATER_DIMER, {"size": (2, 2)}, "--size"),
        (WATER_DIMER, {"frozen": 2}, "--frozen core"),
        (WATER_DIMER, {"charge": 2}, "--charges 2,0"),
        (WATER_DIMER, {"charge": 0, "charges": "2,0"}, "add up to 2"),
        (WATER_DIMER, {"charges": "0"}, "two whole numbers"),
        (WATER_DIMER, {"atoms": "6"}, "no atom 6"),
    ],
)
def test_interaction_refusals(monkeypatch, path, options, message):
    forbid_scf(monkeypatch)
    with pytest.raises(InputError, match=message):
        mpccgen.interaction(path, "sto-3g", **options)


def test_reaction_is_the_sum_of_its_runs_under_one_rule():
    stretched("h2.xyz", "H", "H", 0.74), stretched("f2.xyz", "F", "F", 1.41), stretched("hf.xyz", "H", "F", 0.92)
    options = {"basis": "6-31g", "frozen": "core"}
    result = mpccgen.reaction("1/2 h2.xyz + 0.5 f2.xyz -> hf.xyz", ao=["F 2p", "H 1s"], compare="ccsd", **options)
    h2, f2, hf = (
        mpccgen.run(f"{name}.xyz", ao=labels, **options)["e_tot"]
        for name, labels in (("h2", "H 1s"), ("f2", "F 2p"), ("hf", ["F 2p", "H 1s"]))
    )
    assert result["kcal_per_mol"]["total"] == pytest.approx(KCAL * (hf - h2 / 2 - f2 / 2), abs=1e-5)
    assert list(result["kcal_per_mol"]) == ["hf", "mp2", "total", "ccsd"]
    assert [part["n_occ"] for part in result["parts"]] == [1, 7, 4]


def test_ions_and_the_bare_proton():
    stretched("oh-.xyz", "O", "H", 0.96, title="charge=-1"), write_xyz("h+.xyz", "H 0 0 0", title="charge=1")
    result = mpccgen.reaction(f"oh-.xyz + h+.xyz -> {WATER}", "6-31g", method="mp2")
    hydroxide, water = result["parts"]
    assert hydroxide["settings"]["charge"] == -1
    assert result["kcal_per_mol"]["hf"] == pytest.approx(KCAL * (water["e_hf"] - hydroxide["e_hf"]))


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("h2.xyz -> 2 h2.xyz", {}, r"not balanced.*H \+2"),
        ("h2.xyz -> 2 h-.xyz", {}, "charge -2"),
        ("h2.xyz", {}, "one arrow"),
        ("h2.xyz + -> h2.xyz", {}, "missing"),
        ("0 h2.xyz -> h2.xyz", {}, "positive"),
        ("h2.xyz -> 2 h.xyz", {}, "Cannot read h.xyz"),
        ("2 h2.xyz -> h4.xyz", {"atoms": "0"}, "--atoms needs"),
        ("h2.xyz -> h2.xyz", {"size": "1,1"}, "--size"),
        ("h2.xyz -> h2.xyz", {"frozen": 1}, "--frozen core"),
        ("h2.xyz -> h2.xyz", {"charge": 1}, "second line"),
        ("h2.xyz -> h2.xyz", {"ao": "N"}, "matches no atom"),
    ],
)
def test_reaction_refusals(monkeypatch, equation, options, message):
    forbid_scf(monkeypatch)
    stretched("h2.xyz", "H", "H", 0.74), write_xyz("h-.xyz", "H 0 0 0", title="charge=-1")
    write_xyz("h4.xyz", "H 0 0 0; H 0 0 0.74; H 0 0 3; H 0 0 3.74")
    with pytest.raises(InputError, match=message):
        mpccgen.reaction(equation, "sto-3g", **options)


def test_scan_keeps_its_counts_and_says_so():
    first, second = mpccgen.scan(stretched("hf.xyz", "H", "F", 1.50, 1.55), "cc-pvdz", ao="F 2p")["points"]
    assert first["n_frag_vir"] == second["n_frag_vir"] == 0
    assert warns(second, "would choose 3 occupied and 1 virtual")
    assert not warns(first, "would choose")


def test_scan_follows_the_root_from_warm_starts():
    files = [stretched("short.xyz", "Li", "F", 2.5, 3.0, 3.5), stretched("long.xyz", "Li", "F", 4.0, 4.5, 5.0)]
    result = mpccgen.scan(files, "6-31g", ao=["Li 2s", "F 2p"], frozen=0)
    assert result["converged"]
    assert result["points"][-1]["e_corr"] == pytest.approx(-0.165182564, abs=1e-6)
    assert result["points"][-1]["iterations"] < 25  # a cold start needs 30 damped steps


def test_scan_starts_afresh_after_a_long_step():
    result = mpccgen.scan(stretched("lif.xyz", "Li", "F", 1.6, 5.0), "6-31g", ao=["Li 2s", "F 2p"], frozen=0)
    assert result["points"][1]["e_corr"] == pytest.approx(-0.165182564, abs=1e-6)
    assert not warns(result, "--unit")


def test_scan_flags_a_failed_scf_and_goes_on(monkeypatch):
    def converge(system, *arguments, real=meanfield.converge):
        return real(system, *arguments) if system.mf.mol.atom_coords("angstrom")[1, 2] > 0.75 else []

    monkeypatch.setattr(meanfield, "converge", converge)
    result = mpccgen.scan(stretched("h2.xyz", "H", "H", 0.7, 0.8, 0.9), "6-31g", csv="h2.csv", plot="h2.png")
    assert [point["converged"] for point in result["points"]] == [False, True, True]
    assert not result["converged"] and warns(result, "frame 1: Failed. The RHF")
    failed, origin, last = csv.DictReader(Path("h2.csv").read_text().splitlines())
    assert (failed["e_tot"], origin["kcal_per_mol_total"]) == ("", "0.0")
    assert float(last["kcal_per_mol_total"]) == pytest.approx(KCAL * (float(last["e_tot"]) - float(origin["e_tot"])))
    assert Path("h2.png").read_bytes().startswith(b"\x89PNG")


def test_users_text_stays_text_in_the_table_and_the_plot():
    titles = ["=1+1", " @SUM(A1)", "-2", 'a;=1,"b"', "<b>"]
    files = [stretched(f"+{k}.xyz", "H", "H", 0.7 + k / 10, title=title) for k, title in enumerate(titles)]
    Path("m.py").write_text("from mpccgen.equations.methods import ccsd\nmethod = ccsd.named('_<b>$x^$')\n")
    mpccgen.scan(files, "sto-3g", method="m.py", csv="h2.csv", plot="h2.svg")
    rows = list(csv.DictReader(Path("h2.csv").read_text().splitlines()))
    assert [row["title"] for row in rows] == ["'=1+1", "'@SUM(A1)", "'-2", 'a;\'=1,"b"', "<b>"]
    assert rows[0]["name"] == "'+0.xyz"
    assert not any(element.tag.endswith("}b") for element in ElementTree.parse("h2.svg").iter())


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ([], {}, "no file"),
        (["h2.xyz", WATER], {}, "other atoms"),
        (["h2.xyz"], {"csv": "h2.xyz"}, "would replace"),
        (["h2.xyz"], {"csv": "out", "checkpoint": "./out"}, "would replace"),
        (["h2.xyz"], {"csv": "missing/h2.csv"}, "folder does not exist"),
        (["h2.xyz"], {"csv": "."}, "is a folder"),
        (["h2.xyz"], {"csv": "x" * 300}, "too long"),
        (["h2.xyz"], {"plot": "h2.bmp"}, r"\.png"),
    ],
)
def test_scan_refusals(monkeypatch, files, options, message):
    forbid_scf(monkeypatch)
    stretched("h2.xyz", "H", "H", 0.7, 0.8)
    with pytest.raises(InputError, match=message):
        mpccgen.scan(files, "sto-3g", **options)
    assert [path.name for path in Path().iterdir()] == ["h2.xyz"]


def test_dry_runs_need_no_scf_and_write_nothing(monkeypatch):
    forbid_scf(monkeypatch)
    options = {"basis": "cc-pvdz", "dry_run": True, "checkpoint": "run.h5", "minao": "sto-3g"}
    one = mpccgen.run(WATER, **options)
    assert [one[key] for key in ("n_occ", "n_vir", "n_frag_occ", "n_frag_vir", "n_aux")] == [4, 19, 4, 2, 84]
    assert mpccgen.scan([WATER] * 3, csv="scan.csv", **options)["flops"] == 3 * one["flops"] > 0
    assert mpccgen.reaction(f"2 {WATER} -> {WATER_DIMER}", **options)["n_occ"] == 8
    assert [part["n_vir"] for part in mpccgen.interaction(WATER_DIMER, **options)["parts"]] == [38, 43, 43, 19, 19]
    assert not list(Path().iterdir())

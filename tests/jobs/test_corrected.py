"""references_corrections.json has the values of an independent, dense implementation."""

import csv
import json
import re
import shlex
from pathlib import Path

import pytest
from chemist import MOLECULES, WATER, WATER_DIMER, forbid_scf, stretched, write_xyz

import mpccgen
from mpccgen import InputError
from mpccgen.cli.app import execute
from mpccgen.jobs.checkpoint import file as checkpoint
from mpccgen.report.views import describe
from mpccgen.runtime import resumable

CASES = json.loads((Path(__file__).parents[1] / "references_corrections.json").read_text())
COUNTS = ("n_frag_occ", "n_frag_vir", "n_triples_vir")
H2O = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
SMALL = {"basis": "cc-pvdz", "frozen": "core", "method": "mpcc(t)", "occupation": 1e-3, "triples_occupation": 1e-3}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("flags", "accuracy"), [([], 2e-5), (["--tol", "1e-8"], 1e-7)], ids=["default", "tight"])
@pytest.mark.parametrize("case", CASES, ids=[case["run"] for case in CASES])
def test_references(case, flags, accuracy, capsys):
    file, *options = shlex.split(case["run"])
    assert (
        execute(["run", str(MOLECULES / file), "--frozen", "0", *options, *flags, "--stability", "skip", "--json"]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert [result[key] for key in COUNTS] == [case.get(key) for key in COUNTS]
    assert result["e_corr"] == pytest.approx(case["e_corr"], abs=accuracy)
    assert result["corrections"] == pytest.approx(case["corrections"], abs=accuracy)


def test_both_corrections_are_size_consistent():
    far = "H 60 0 0; H 60 0 0.74"
    whole, *parts = (
        mpccgen.run(write_xyz("part.xyz", atoms), tol=1e-8, **SMALL) for atoms in (f"{H2O}; {far}", H2O, far)
    )
    assert whole["n_triples_vir"] < whole["n_vir"]
    for name, energy in whole["corrections"].items():
        assert energy == pytest.approx(sum(part["corrections"][name] for part in parts), abs=1e-7) and energy < -1e-4


def test_comparisons_share_one_run_and_resume_from_each_other(monkeypatch):
    options = SMALL | {"method": "MPCC-T", "checkpoint": "run.h5"}
    plain = mpccgen.run(WATER, compare="ccsd", **options)
    both = mpccgen.run(WATER, compare=["CCSD(T)", "ccsd"], **options)
    canonical = mpccgen.run(WATER, "cc-pvdz", frozen="core", method="ccsd-t")
    assert both["ccsd_t"]["e_tot"] == pytest.approx(canonical["e_tot"], abs=1e-6)
    assert both["ccsd"]["e_tot"] == pytest.approx(plain["ccsd"]["e_tot"], abs=1e-6)
    assert both["ccsd_t"]["iterations"] == plain["ccsd"]["iterations"] + 1 and "ccsd_t" not in plain
    assert both["ccsd_t"]["difference"] == pytest.approx(both["e_tot"] - canonical["e_tot"], abs=1e-6)
    rows = re.findall(r"^(\S+) +-0\.\d{9} +-76", describe(both), re.MULTILINE)
    assert rows == ["MP2", "MPCC", "MPCC(2)", "MPCC(T)", "CCSD", "CCSD(T)"]
    assert not any("whole space" in warning for warning in both["warnings"])  # as AVAS's own virtuals would be

    forbid_scf(monkeypatch)
    assert mpccgen.run(WATER, compare="ccsd", **options)["ccsd"] == both["ccsd"]
    for name in ("occupation", "triples_occupation"):
        with pytest.raises(InputError, match=f"differs in its .*--{name.replace('_', '-')}"):
            mpccgen.run(WATER, **options | {name: 0})


def test_killed_triples_go_on_from_their_last_batch(monkeypatch):
    def save(self, real=checkpoint.Checkpoint.save):
        real(self)
        begun = next((s.corrections for s in self.progress[0].snapshots.values()), None)
        if begun and begun.running == "triples":
            shares.append(begun.share)
            if len(shares) == 2:
                raise KeyboardInterrupt

    path, shares = stretched("n2.xyz", "N", "N", 1.1), []  # its orbitals are degenerate
    expected = mpccgen.run(path, tol=1e-8, **SMALL)
    monkeypatch.setattr(resumable, "SECONDS", 0)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", save)
    with pytest.raises(KeyboardInterrupt):
        mpccgen.run(path, tol=1e-8, checkpoint="run.h5", **SMALL)
    result = mpccgen.run(path, tol=1e-8, checkpoint="run.h5", **SMALL)
    assert result["resumed"] and result["corrections"] == pytest.approx(expected["corrections"], abs=1e-8)
    assert 0 < shares[0] < shares[1] < 1 and shares == sorted(shares) and shares[-1] == 1


def test_a_scan_has_the_natural_orbitals_that_any_frame_needs():
    options = SMALL | {"occupation": 2e-3, "compare": "ccsd(t)"}
    scan = mpccgen.scan(stretched("lih.xyz", "Li", "H", 1.6, 3.4), csv="curve.csv", **options | {"frozen": 0})
    first, last = scan["points"]
    alone = mpccgen.run(stretched("long.xyz", "Li", "H", 3.4), **options | {"frozen": 0})
    assert [last[key] for key in COUNTS] == [first[key] for key in COUNTS]
    assert all(alone[key] <= last[key] for key in COUNTS) and last["fragment"]["occupation"] == 2e-3
    backwards = mpccgen.scan(stretched("hli.xyz", "Li", "H", 3.4, 1.6), **options | {"frozen": 0})["points"]
    assert [point["e_tot"] for point in backwards] == pytest.approx([last["e_tot"], first["e_tot"]], abs=2e-6)
    _, row = csv.DictReader(Path("curve.csv").read_text().splitlines())
    assert float(row["correction_triples"]) == last["corrections"]["triples"]
    assert float(row["kcal_per_mol_ccsd_t"]) == last["kcal_per_mol"]["ccsd_t"]
    assert re.search(r"HF +MP2 +MPCC +MPCC\(2\) +MPCC\(T\) +CCSD\(T\)", describe(scan))


def test_counterpoise_with_a_whole_and_a_local_fragment():
    options = {"basis": "6-31g", "frozen": "core", "method": "mpcc(t)"}
    whole = mpccgen.interaction(WATER_DIMER, compare="ccsd(t)", **options)
    assert whole["kcal_per_mol"]["total"] == pytest.approx(whole["kcal_per_mol"]["ccsd_t"], abs=0.05)
    assert not any("add up" in warning for warning in whole["warnings"])
    local = mpccgen.interaction(WATER_DIMER, atoms="0-2", **options)
    assert [part["n_frag_occ"] for part in local["parts"]] == [5, 4, 1]  # the fragment takes in the other's lone pair
    assert not any("add up" in warning for warning in local["warnings"])


def test_a_reaction_keeps_the_default_occupation_and_extrapolates_its_corrections():
    equation = f"{stretched('short.xyz', 'H', 'H', 0.74)} -> {stretched('long.xyz', 'H', 'H', 0.9)}"
    result = mpccgen.reaction(equation, "cc-pv[dt]z", method="mpcc(2)")
    part, levels = result["parts"][0], result["kcal_per_mol"]
    small, large = (own["corrections"]["second_order"] for own in part["bases"])
    assert part["fragment"]["occupation"] == 3e-4 and list(levels) == ["hf", "mp2", "uncorrected", "total"]
    assert part["corrections"] == pytest.approx({"second_order": (27 * large - 8 * small) / 19})


def test_a_run_that_does_not_converge_has_no_corrections():
    equation = f"{stretched('short.xyz', 'H', 'F', 0.9)} -> {stretched('long.xyz', 'H', 'F', 1.0)}"
    result = mpccgen.reaction(equation, max_cycle=1, **SMALL)
    assert [part["corrections"] for part in result["parts"]] == [{}, {}] and "NOT CONVERGED" in describe(result)


def test_the_fragment_and_a_dry_run(monkeypatch):
    seen = mpccgen.fragment(WATER, "cc-pvtz", frozen="core", method="mpcc(t)")
    assert [seen[key] for key in COUNTS] == [4, 25, 31] and "occupation" in describe(seen)
    assert seen["vir_eigenvalues"][24] > 3e-4 > seen["vir_eigenvalues"][25]
    forbid_scf(monkeypatch)
    plain, second, triples = (
        mpccgen.run(WATER, "cc-pvtz", frozen="core", method=method, occupation=3e-4, dry_run=True)
        for method in ("mpcc", "mpcc(2)", "mpcc(t)")
    )
    assert [triples[key] for key in COUNTS] == pytest.approx([4, 25, 31], rel=0.2) and "Triples" in describe(triples)
    assert plain["flops"] < triples["flops"] > second["flops"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"occupation": -1e-4}, "from 0 to below 1"),
        ({"occupation": "nan"}, "from 0 to below 1"),
        ({"occupation": "small"}, "Cannot read --occupation"),
        ({"method": "mpcc(t)", "triples_occupation": 2}, "from 0 to below 1"),
        ({"method": "ccsd(t)", "occupation": 1e-4}, "takes none.*--triples-occupation"),
        ({"method": "mpcc(2)", "triples_occupation": 1e-4}, "no triples"),
        ({"occupation": 1e-4, "natural": 2}, "only one"),
        ({"compare": "ccsdt"}, r"Did you mean 'ccsd"),
        ({"method": "ccsd(t)", "max_memory": 50}, "needs about"),
    ],
)
def test_refusals(monkeypatch, options, message):
    forbid_scf(monkeypatch)
    with pytest.raises(InputError, match=message):
        mpccgen.run(WATER, "cc-pvdz", **options)

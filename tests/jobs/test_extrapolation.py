import csv
import re
from pathlib import Path

import pytest
from chemist import WATER, forbid_scf, stretched, write_xyz
from pyscf import gto

import mpccgen
from mpccgen import InputError
from mpccgen.cli.text import describe
from mpccgen.jobs.job import read_job, read_settings

PAIR, BASES = "cc-pV[DT]Z", ("cc-pvdz", "cc-pvtz")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def limit(small, large):
    return (27 * large - 8 * small) / 19


def test_a_run_is_the_formula_of_two_plain_runs_and_resumes(monkeypatch):
    path, options = stretched("h2.xyz", "H", "H", 0.74), {"minao": "6-31g", "compare": "ccsd"}
    result = mpccgen.run(path, PAIR, checkpoint="run.h5", **options)
    small, large = (mpccgen.run(path, basis, **options) for basis in BASES)
    assert [own["e_tot"] for own in result["bases"]] == pytest.approx([small["e_tot"], large["e_tot"]], abs=1e-9)
    assert result["e_hf"] == pytest.approx(large["e_hf"], abs=1e-9)
    for key in ("e_mp2", "e_corr"):
        assert result[key] == pytest.approx(limit(small[key], large[key]), abs=1e-9)
    assert result["e_tot"] == result["e_hf"] + result["e_corr"]
    assert result["ccsd"]["e_corr"] == pytest.approx(limit(small["ccsd"]["e_corr"], large["ccsd"]["e_corr"]), abs=1e-9)
    assert result["ccsd"]["difference"] == pytest.approx(result["e_tot"] - result["ccsd"]["e_tot"], abs=1e-12)
    assert result["settings"]["basis"] == PAIR and "warnings" in result["bases"][0]
    assert "(27 E(cc-pvtz) - 8 E(cc-pvdz)) / 19" in describe(result) and f"{result['e_tot']:.9f}" in describe(result)

    forbid_scf(monkeypatch)
    assert mpccgen.run(path, "cc-pv[2,3]z", checkpoint="run.h5", **options)["e_tot"] == result["e_tot"]
    with pytest.raises(InputError, match="differs in its basis-set extrapolation"):
        mpccgen.run(path, "cc-pvtz", checkpoint="run.h5", **options)


def test_differences_and_scans():
    short, long = (gto.M(atom=f"H; H 1 {r}", verbose=0) for r in (0.74, 0.9))
    result = mpccgen.reaction({short: -1, long: 1}, PAIR, minao="6-31g")
    small, large = (result["kcal_per_mol_by_basis"][basis] for basis in BASES)
    assert small == pytest.approx(mpccgen.reaction({short: -1, long: 1}, BASES[0], minao="6-31g")["kcal_per_mol"])
    expected = large["hf"] + limit(*(own["total"] - own["hf"] for own in (small, large)))
    assert result["kcal_per_mol"]["total"] == pytest.approx(expected)
    assert re.search(rf"\nlimit .*{expected:.3f}", describe(result))

    scan = mpccgen.scan([short, long], PAIR, minao="6-31g", csv="curve.csv")
    _, row = csv.DictReader(Path("curve.csv").read_text().splitlines())
    assert float(row["kcal_per_mol_total"]) == pytest.approx(expected, abs=1e-3)
    assert "Halkier" in describe(scan)

    dimer = write_xyz("he2.xyz", "He 0 0 0; He 0 0 3")
    parts = mpccgen.interaction(dimer, PAIR, method="mp2")["parts"]
    assert [[own["n_ao"] for own in part["bases"]] for part in parts] == [[10, 28]] * 3


@pytest.mark.parametrize(
    ("basis", "expected"),
    [
        ("aug-cc-pV[Q5]Z", ["aug-cc-pVqZ", "aug-cc-pV5Z"]),
        ("cc-pwcv[T,Q]z", ["cc-pwcvtz", "cc-pwcvqz"]),
        ("def2-[tq]zvpp", ["def2-tzvpp", "def2-qzvpp"]),
        ("cc-pv[dt]z,I=cc-pv[dt]z-pp", ["cc-pvdz,I=cc-pvdz-pp", "cc-pvtz,I=cc-pvtz-pp"]),
        ({"H": "cc-pv[dt]z", "O": "cc-pcv[dt]z"}, [{"H": f"cc-pv{x}z", "O": f"cc-pcv{x}z"} for x in "dt"]),
    ],
)
def test_spellings(basis, expected):
    jobs = read_job(WATER, read_settings(basis=basis)).parts
    assert [job.settings.basis for job in jobs] == expected


def test_a_dry_run_counts_both_and_warns_of_a_fixed_element(monkeypatch):
    forbid_scf(monkeypatch)
    estimate = mpccgen.run(WATER, "cc-pv[dt]z,H=cc-pvdz", auxbasis="cc-pv[dt]z-ri", dry_run=True)
    assert [(part["n_ao"], part["auxbasis"]) for part in estimate["parts"]] == [(24, "cc-pvdz-ri"), (40, "cc-pvtz-ri")]
    assert estimate["flops"] == sum(part["flops"] for part in estimate["parts"])
    assert any("basis on H is the same" in warning for warning in estimate["warnings"])


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("run", {"basis": "cc-pv[dq]z"}, "two neighbours"),
        ("run", {"basis": "cc-pv[dtq]z"}, "two neighbours"),
        ("run", {"basis": "cc-pv[]z"}, "two neighbours"),
        ("run", {"basis": "def2-[st]zvp"}, "two neighbours"),
        ("run", {"basis": "cc-pv[tq]z,H=cc-pv[dt]z"}, "one pair"),
        ("run", {"basis": "pc-[34]"}, "Unknown basis"),
        ("run", {"basis": "[dt]zp"}, "No extrapolation is known from dzp to tzp"),
        ("run", {"basis": "cc-pvtz", "auxbasis": "cc-pv[tq]z-ri"}, "only if --basis"),
        ("fragment", {"basis": "cc-pv[tq]z"}, "one basis.*cc-pvqz"),
    ],
)
def test_refusals(monkeypatch, command, options, message):
    forbid_scf(monkeypatch)
    with pytest.raises(InputError, match=message):
        getattr(mpccgen, command)(WATER, **options)

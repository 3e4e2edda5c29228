import csv
import re
from math import exp, sqrt
from pathlib import Path

import numpy as np
import pytest
from chemist import WATER, WATER_DIMER, forbid_scf, stretched, write_xyz
from pyscf import gto

import mpccgen
from mpccgen import InputError
from mpccgen.chem.basis.pair import BasisPair
from mpccgen.jobs.job import read_job, read_settings
from mpccgen.report.views import describe

PAIR, BASES = "cc-pV[DT]Z", ("cc-pvdz", "cc-pvtz")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def limit(small, large):
    return (27 * large - 8 * small) / 19


def hf_limit(small, large, alpha=4.42, x=3):
    return large + (large - small) / (exp(alpha * (sqrt(x) - sqrt(x - 1))) - 1)


def test_a_run_is_the_formula_of_two_plain_runs_and_resumes(monkeypatch):
    path, options = stretched("h2.xyz", "H", "H", 0.74), {"minao": "6-31g", "compare": "ccsd"}
    result = mpccgen.run(path, PAIR, checkpoint="run.h5", **options)
    small, large = (mpccgen.run(path, basis, **options) for basis in BASES)
    assert [own["e_tot"] for own in result["bases"]] == pytest.approx([small["e_tot"], large["e_tot"]], abs=1e-9)
    assert result["e_hf"] == pytest.approx(hf_limit(small["e_hf"], large["e_hf"]), abs=1e-9)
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
    expected = hf_limit(small["hf"], large["hf"]) + limit(*(own["total"] - own["hf"] for own in (small, large)))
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
        ("def2-[st]zvp", ["def2-svp", "def2-tzvp"]),
        ("def2-[23]ZVPPD", ["def2-svpD", "def2-tZVPPD"]),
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
        ("run", {"basis": "def2-[st]zvp,H=cc-pv[dt]z"}, "converge differently"),
        ("run", {"basis": "cc-pv[dt]z", "method": "b3lyp"}, "No extrapolation is known for b3lyp"),
        ("run", {"basis": "cc-pvdz", "mp2_basis": "cc-pVDZ"}, "same as --basis"),
        ("run", {"basis": "cc-pvdz", "mp2_basis": "cc-pvtz", "method": "hf"}, "--mp2-basis has no meaning"),
        ("run", {"basis": "cc-pvdz", "mp2_basis": "cc-pvzz"}, "Unknown basis"),
        ("run", {"basis": "cc-pvdz", "mp2_basis": 3}, "must be a name"),
        ("fragment", {"basis": "cc-pvdz", "mp2_basis": "cc-pvtz"}, "one basis"),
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


def test_the_hf_limit_is_orcas():
    """Its output for CO2 in cc-pVDZ and cc-pVTZ, as the manual of ioChem-BD shows it."""
    found = np.dot(BasisPair.of(PAIR).hf_weights, [-187.648544524, -187.704294229])
    assert found == pytest.approx(-187.722424938, abs=2e-9)


@pytest.mark.parametrize(
    ("basis", "alpha", "beta"),
    [("cc-pwcv[tq]z", 5.46, 3), ("aug-cc-pv[tq]z", 5.79, 3), ("def2-[st]zvpp", 10.39, 2.4), ("def2-[tq]zvp", 7.88, 3)],
)
def test_each_family_has_its_exponents(basis, alpha, beta):
    pair = BasisPair.of(basis)
    x = np.array(pair.cardinals, float)
    assert np.dot(pair.hf_weights, 7 + np.exp(-alpha * np.sqrt(x))) == pytest.approx(7, abs=1e-13)
    assert np.dot(pair.weights, 7 + x**-beta) == pytest.approx(7, abs=1e-13)


@pytest.mark.parametrize("basis", ["cc-pv[dt]z", "cc-pv[tq]z", "cc-pv[q5]z", "def2-[st]zvpp"])
def test_extrapolated_hf_is_nearer_to_the_limit(basis):
    """Neon's is -128.547098 by numerical Hartree-Fock: Froese Fischer, The Hartree-Fock Method for Atoms (1977).

    def2-QZVPP is within 0.3 mEh of it already, and its pair overshoots by 0.5.
    """
    found = mpccgen.run(gto.M(atom="Ne", verbose=0), basis, method="hf", stability="skip")
    assert abs(found["e_tot"] + 128.547098) < abs(found["bases"][1]["e_tot"] + 128.547098)


@pytest.mark.parametrize(("larger", "jobs"), [("cc-pvtz", 2), (PAIR, 2), ("cc-pv[tq]z", 3)])
def test_mp2_in_a_larger_basis(monkeypatch, larger, jobs):
    path, options = stretched("h2.xyz", "H", "H", 0.74), {"minao": "6-31g", "compare": "ccsd"}
    result = mpccgen.run(path, "cc-pvdz", mp2_basis=larger, checkpoint="run.h5", **options)
    own, mp2 = mpccgen.run(path, "cc-pvdz", **options), mpccgen.run(path, larger, method="mp2")
    added = mp2["e_tot"] - own["energies"]["mp2"]
    expected = {level: energy + added for level, energy in own["energies"].items()} | {"hf": mp2["e_hf"]}
    assert result["energies"] == pytest.approx(expected, abs=1e-8)
    assert len(result["bases"]) == jobs and not result["warnings"]
    assert f"{result['e_tot']:.6f}"[:-1] in describe(result)

    forbid_scf(monkeypatch)
    again = mpccgen.run(path, "cc-pvdz", mp2_basis=larger, checkpoint="run.h5", **options)
    assert again["e_tot"] == result["e_tot"]
    assert len(mpccgen.run(path, "cc-pvdz", mp2_basis=larger, dry_run=True)["parts"]) == jobs
    with pytest.raises(InputError, match=r"differs in its larger basis \(--mp2-basis\)"):
        mpccgen.run(path, "cc-pvdz", checkpoint="run.h5", **options)


@pytest.mark.parametrize("larger", ["cc-pvtz", PAIR])
def test_forces_with_mp2_in_a_larger_basis(larger):
    options = {"basis": "cc-pvdz", "mp2_basis": larger, "method": "ccsd", "tol": 1e-8}
    found = mpccgen.gradient(stretched("h2.xyz", "H", "H", 0.9), **options)
    short, long = mpccgen.scan(stretched("h2.xyz", "H", "H", 0.899, 0.901), **options)["points"]
    assert found["gradient"][1][2] == pytest.approx((long["e_tot"] - short["e_tot"]) / 0.002 * 0.529177211, abs=1e-6)


def test_a_local_interaction_keeps_its_error_bar_with_mp2_in_a_larger_basis():
    options = {"basis": "sto-3g", "method": "lmpcc", "stability": "skip"}
    plain, result = (mpccgen.interaction(WATER_DIMER, mp2_basis=larger, **options) for larger in (None, "6-31g"))
    mp2 = mpccgen.interaction(WATER_DIMER, "6-31g", method="mp2", stability="skip")["kcal_per_mol"]["total"]
    own, shares = plain["kcal_per_mol"], result["decomposition"]
    assert result["kcal_per_mol"]["total"] == pytest.approx(mp2 + own["total"] - own["mp2"], abs=1e-4)
    assert result["uncertainty_kcal_per_mol"] == pytest.approx(plain["uncertainty_kcal_per_mol"], abs=1e-5)
    assert shares["within"] == pytest.approx(plain["decomposition"]["within"], abs=1e-4)
    assert sum(shares.values()) == pytest.approx(result["kcal_per_mol"]["total"])


def test_exchanged_bases_are_doubted():
    assert "fewer functions" in mpccgen.run(WATER, "cc-pvtz", mp2_basis="cc-pvdz", dry_run=True)["warnings"][0]


def test_bases_on_other_scf_solutions_are_doubted():
    """H2's spins come apart a little earlier in the smaller basis."""
    options = {"method": "mp2", "reference": "uhf", "stability": "follow"}
    found = mpccgen.run(stretched("h2.xyz", "H", "H", 1.2), "sto-3g", mp2_basis="cc-pvdz", **options)
    assert found["bases"][0]["s_squared"] < 0.01 < 0.1 < found["bases"][1]["s_squared"]
    assert any("same kind of solution" in warning for warning in found["warnings"])

"""Energies from an independent dense implementation."""

import pytest
from embedded import REFERENCES, run_case

SMALL = [line for line, case in REFERENCES.items() if case["n_occ"] * case["n_vir"] < 1100]
WATER = "water.xyz --basis cc-pvdz --ao 'O 2p' --ao 'H 1s'"
LOCAL = "tpa_2.xyz --basis cc-pvdz --minao sto-3g --atoms 0,1"
TRIMER = "hf_trimer.xyz --basis 6-31g --minao sto-3g"
STRETCHED = [line for line in SMALL if line.startswith(("lih", "lif", "n2_2.5"))]
COUNTS = ("n_occ", "n_vir", "n_frag_occ", "n_frag_vir")


def assert_reference(result, line):
    case = REFERENCES[line]
    assert result["converged"]
    assert [result[key] for key in COUNTS] == [case[key] for key in COUNTS]
    assert result["e_hf"] == pytest.approx(case["e_hf"], abs=1e-8)
    assert result["e_corr"] == pytest.approx(case["e_corr"], abs=1e-6)


@pytest.mark.parametrize("line", SMALL)
def test_default_settings(line):
    assert_reference(run_case(line), line)


@pytest.mark.parametrize("line", [WATER, LOCAL, TRIMER, *STRETCHED])
@pytest.mark.parametrize("route", [{"form": "laplace"}, {"form": "spectral"}, {"low_level": "dense"}], ids=str)
def test_every_route_gives_the_same_energy(line, route):
    assert_reference(run_case(line, **route), line)


def test_the_boundary_low_level_in_spectral_form():
    line = f"{WATER} --low-level boundary"
    assert_reference(run_case(line, form="spectral"), line)


@pytest.mark.parametrize(
    ("line", "ceiling"),
    [
        (WATER, 6),
        (LOCAL, 5),
        ("water.xyz --basis cc-pvdz --method ccsd", 7),
        ("tpa_1.xyz --basis cc-pvtz --minao sto-3g", 5),
        ("tpa_1.xyz --basis cc-pvtz", 5),
        ("ozone_1.600.xyz --basis aug-cc-pvdz --minao 6-31g", 15),
    ],
)
def test_iteration_counts(line, ceiling):
    assert run_case(line)["iterations"] <= ceiling


def test_mixed_precision_is_the_default_and_costs_under_1e_7():
    mixed, double = run_case(LOCAL), run_case(LOCAL, precision="double")
    assert (mixed["plan"]["dtype"], double["plan"]["dtype"]) == ("float32", "float64")
    assert mixed["e_corr"] == pytest.approx(double["e_corr"], abs=1e-7)
    assert mixed["e_mp2"] == pytest.approx(double["e_mp2"], abs=1e-7)

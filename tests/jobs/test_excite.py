"""The command for excited states. tests/methods/test_excited.py has their values."""

import json
from pathlib import Path

import pytest
from chemist import forbid_scf

import mpccgen
from mpccgen.cli.app import execute
from mpccgen.errors import InputError

MOLECULES = Path(__file__).parents[1] / "molecules"
WATER = str(MOLECULES / "water.xyz")


def test_the_document_and_the_table(capsys):
    assert execute(["excite", WATER, "--basis", "6-31g", "--states", "2", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    first, second = document["states"]
    assert (document["method"], document["kind"], document["n_frozen"]) == ("ccsd", "singlet", 1)
    assert first["ev"] == pytest.approx(27.2114 * first["energy"]) and first["ev"] < second["ev"]
    assert first["orbitals"][0] | {"weight": 0} == {"from": [4], "to": [5], "label": "HOMO -> LUMO", "weight": 0}
    assert first["oscillator_strength"] > 0.005 and abs(second["oscillator_strength"]) < 1e-7  # 1B1, and the dark 1A2

    assert execute(["excite", WATER, "--basis", "6-31g", "--kind", "ip"]) == 0
    text = capsys.readouterr().out
    assert "HOMO-2 -> (" in text and "strength" not in text


@pytest.mark.parametrize(
    ("kind", "levels"), [("singlet", [4, 2 + 8**0.5]), ("triplet", [0]), ("ip", [-1, 1]), ("ea", [3, 5])]
)
def test_the_hubbard_dimer_is_exact(kind, levels, tmp_path):
    """With t = 1 and U = 4, the ground state is at 2 - sqrt(8). Sites have no dipole."""
    (path := tmp_path / "FCIDUMP").write_text(
        "&FCI NORB=2,NELEC=2,MS2=0 &END\n4 1 1 1 1\n4 2 2 2 2\n-1 2 1 0 0\n0 0 0 0 0\n"
    )
    states = mpccgen.excite(path, kind=kind, states=len(levels))["states"]
    assert [state["energy"] + 2 - 8**0.5 for state in states] == pytest.approx(levels, abs=1e-5)
    assert "oscillator_strength" not in states[0]


def test_a_finished_checkpoint_serves_any_kind(tmp_path):
    options = {"basis": "6-31g", "method": "ccsd", "checkpoint": tmp_path / "water.h5"}
    mpccgen.run(WATER, **options)
    fresh = mpccgen.excite(WATER, "6-31g", kind="ea", states=1)["states"][0]["energy"]
    for _ in range(2):
        again = mpccgen.excite(WATER, kind="ea", states=1, **options)
        assert again["resumed"] and again["states"][0]["energy"] == pytest.approx(fresh, abs=2e-6)
    assert mpccgen.run(WATER, **options)["e_tot"] == pytest.approx(again["e_tot"], abs=1e-6)


def test_a_checkpoint_keeps_its_gradient(tmp_path, monkeypatch):
    options = {"basis": "sto-3g", "method": "ccsd", "checkpoint": tmp_path / "water.h5"}
    before = mpccgen.gradient(WATER, **options)
    assert mpccgen.excite(WATER, kind="ip", states=1, **options)["resumed"]
    forbid_scf(monkeypatch)
    assert mpccgen.gradient(WATER, **options)["gradient"] == before["gradient"]


def test_a_dry_run_counts_the_states_and_a_short_limit_is_refused():
    job = MOLECULES / "tpa_2.xyz", "cc-pvtz"
    ground = mpccgen.run(*job, method="ccsd", dry_run=True)
    states = mpccgen.excite(*job, kind="ip", states=2000, dry_run=True)
    assert states["flops"] > ground["flops"] and states["least_memory_bytes"] > 2 * ground["least_memory_bytes"]
    with pytest.raises(InputError, match="Raise --max-memory"):
        mpccgen.excite(*job, kind="ip", states=2000, max_memory=ground["least_memory_bytes"] * 1.5e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "singlett"}, "Did you mean 'singlet'"),
        ({"states": 0}, "--states"),
        ({"states": 10**9}, "only 44 of the kind singlet"),
        ({"charge": 1, "multiplicity": 2}, "closed shell's RHF"),
        ({"reference": "uhf"}, "closed shell's RHF"),
        ({"method": "mpcc-t"}, "has no excited states"),
        ({"compare": "ccsd"}, "--compare"),
        ({"basis": "cc-pv[dt]z"}, "cannot extrapolate"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        mpccgen.excite(WATER, **{"basis": "sto-3g"} | options)


def test_no_states_are_printed_over_a_ground_state_that_missed(capsys):
    assert execute(["excite", WATER, "--basis", "6-31g", "--max-cycle", "2"]) == 3
    assert not capsys.readouterr().out

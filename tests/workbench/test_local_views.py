"""`cost`, `show` and `check` on a method's local form."""

import json

import pytest

from mpccgen.solve.choice import choose

SIZES = ("--sizes", "o=37,v=443,Q=1214")


def test_cost_says_where_each_diagram_is_evaluated(command, method_file):
    edited = method_file('method = lmpcc.remove("C", "D", "E", "F")')
    report = json.loads(command("cost", "lmpcc", *SIZES, "--against", edited, "--json")[1])
    diagrams = {d["name"]: d for d in report["diagrams"]}
    P, A, X = (report["sizes"][name] for name in "PAX")
    assert diagrams["PPL"] == {"name": "PPL", "molecule_flops": 0, "row_flops": 4 * P * X * A**3}
    assert diagrams["singles"]["row_flops"] == 0 < diagrams["singles"]["molecule_flops"]
    assert report["run_flops"] == pytest.approx(sum(stage["flops"] for stage in report["stages"]))
    assert report["kernels"][1]["flops"] > 1.3 * report["against"]["kernels"][1]["flops"]
    loose = json.loads(command("cost", "lmpcc", *SIZES, "--accuracy", "loose", "--json")[1])
    assert loose["run_flops"] < 0.7 * report["run_flops"]


def test_a_radical_costs_a_few_times_as_much(command):
    closed, radical = (
        json.loads(command("cost", "lmpcc", *SIZES, "--multiplicity", n, "--json")[1])["run_flops"] for n in "12"
    )
    assert 2 < radical / closed < 4


def test_show_prints_a_method_file_with_the_derived_form(command, tmp_path):
    text = command("show", "lmpcc")[1]
    (tmp_path / "again.py").write_text(text, encoding="utf-8")
    assert choose("again.py").fragment == "local" and "#     Z_Qov[Q,i,A] Z_Qov[Q,J,B]" in text
    assert "t_pairs" in command("show", "lmpcc", "--kernel", "row")[1]
    assert "t_pairs" not in command("show", "lmpcc", "--kernel", "molecule", "--after", "order")[1]


def test_check_runs_the_local_kernels(command):
    status, output, _ = command("check", "lmpcc")
    assert status == 0 and "local_row" in output and "local_molecule" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show mpcc --kernel row", "mpcc is none"),
        ("show lmpcc --kernel rows", "Did you mean 'row'"),
        ("show lmpcc --lambda", "no --lambda"),
        ("cost mpcc --accuracy tight", "is for a local method"),
        ("cost lmpcc --low-level dense", "--low-level has no meaning for lmpcc"),
        ("cost lmpcc --plot a.png", "no --profile or --plot"),
    ],
)
def test_what_does_not_apply_is_refused(command, line, message):
    status, _, errors = command(*line.split())
    assert status == 2 and message in errors

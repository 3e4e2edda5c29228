import json
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from embedded import embedding

import mpccgen
from mpccgen.runtime import memory, record
from mpccgen.solve.choice import choose
from mpccgen.workbench.cost_profile import profile
from mpccgen.workbench.cost_subject import EXAMPLE, Subject, read_sizes, subject_of

AWKWARD = 'a "<b>" \\ [bold]'
SMALL = f"""method = ccsd.remove(*"ABCDEF", "EPV", "HHL", "PHL", "ring", "singles").named({AWKWARD!r})
method = method.add(Diagram({AWKWARD!r}, g[k, i, l, j] * t2[k, l, a, b], title="</svg>"))
print("a method file may print")"""


def costs_of(method="mpcc", sizes=None, *, dca=True, drop=(), **options):
    choice = choose(method, dca=dca, drop=drop)
    return subject_of([choice], None, sizes, options).costs(choice)


@pytest.mark.parametrize(
    ("method", "options"), [("mpcc", {}), ("mpcc", {"form": "laplace"}), ("ccsd", {}), ("mp2", {})], ids=str
)
def test_reported_flops_are_those_counted(water, method, options):
    cc = embedding(*water, method=method)
    costs = Subject(cc.sizes, "", options, cc).costs(choose(method))
    costs.plan.executor.edge = 7
    measured = profile(costs, cc)
    assert sum(step["flops"] for step in measured["contractions"]) == costs.flops
    assert sum(layer["run_flops"] for layer in costs.layers()) == costs.plan.flops
    assert measured["seconds"] > 0
    assert all(step["flops"] == step["counted_flops"] for step in measured["contractions"])


def test_the_report_gives_the_flops_of_a_real_run(water, water_file, command):
    options = ["--basis", "cc-pvdz", "--ao", "O 2p", "--ao", "H 1s", "--frozen", "0", "--brief", "--json"]
    report = json.loads(command("cost", water_file, "--profile", *options)[1])
    with record() as contractions:
        cc = mpccgen.MPCC(*water).run()
    counted = sum(flops for (file, _), flops, _ in contractions if Path(file).stem == report["kernels"][0]["name"])
    assert counted == pytest.approx(cc.iterations * report["kernel_flops"], rel=0.01)
    assert report["sizes"] == cc.fragment.sizes | {"Q": cc.n_aux}


def test_a_fragment_that_is_the_whole_space_is_costed_as_ccsd(command):
    _, out, _ = command("cost", "mpcc", "--brief", "--sizes", "o=2,v=3,I=2,A=3,Q=4")
    assert "The cost of ccsd" in out
    assert "mpcc has no environment" in out


def test_a_saving_is_the_change_in_the_report():
    costs = costs_of()
    saved = {name: costs.saving(costs.method[name]) for name in ("PPL", "C", "fock")}
    assert saved["PPL"] == costs.flops - costs_of(drop=["PPL"]).flops > 0
    assert saved["C"] > 0
    assert saved["fock"] is None


def test_a_diagram_alone_costs_what_its_formula_says():
    costs, (o, v, I, A, Q) = costs_of(), read_sizes(EXAMPLE).values()
    ring = costs.alone(costs.method["A"])
    assert max(step["flops"] for step in ring["path"]) == 2 * o * v * A * I * Q
    assert ring["flops"] == sum(step["flops"] for step in ring["path"])
    assert ring["naive_flops"] == 4 * (o * v * A * I) ** 2 * Q
    assert ring["largest_intermediate"]["bytes"] == A * I * Q * costs.plan.dtype.itemsize


def test_the_manual_has_the_true_scalings():
    page = (Path(__file__).parents[2] / "examples" / "README.md").read_text(encoding="utf-8")
    table = page.split("## Scalings beside the paper's")[1]
    rows = {row[0]: row[1:] for row in re.findall(r"^\| (\w+) \| (.*?) \| (.*?) \| (.*?) ?\|$", table, re.M)[1:]}
    full, pruned = costs_of(dca=False), costs_of()
    assert list(rows) == [d.name for d in full.method.diagrams if len(d.expression.open) == 4 and not d.everywhere]
    for name, (_, ours, left) in rows.items():
        assert full.alone(full.method[name])["scaling"] == ours
        assert (pruned.alone(pruned.method[name])["scaling"] if name in pruned.method.pruned else "") == left


def test_every_format_keeps_names_as_text(command, method_file, tmp_path):
    file, sizes = method_file(SMALL), ["--sizes", "o=5; v=20, Q=50"]
    status, out, _ = command("cost", file, *sizes, "--against", "ccsd", "--json", "--plot", "plot.svg")
    report = json.loads(out)
    assert (status, report["schema_version"], report["method"]) == (0, 1, AWKWARD)
    assert 0 < report["diagrams"][-1]["pruning_saves"] < report["kernel_flops"] < report["against"]["kernel_flops"]
    ElementTree.parse(tmp_path / "plot.svg")
    assert f"The cost of {AWKWARD}" in command("cost", file, *sizes, "--brief")[1]
    assert r'a "\<b\>" \\ \[bold\]' in command("cost", file, *sizes, "--brief", "--format", "markdown")[1]
    assert command("show", file, *sizes, "--out", "page.html")[:2] == (0, "")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.count("<svg") == page.count("</svg>") == 13
    assert page.count("<dt>Scaling") == 6
    assert "&lt;b&gt;" in page
    assert not re.search("<b>|<script|src=|href=|url\\(", page)
    assert AWKWARD in ElementTree.fromstring(command("show", file, "--format", "svg")[1]).itertext()
    assert f"Diagram({AWKWARD!r}" in "".join(map(str.strip, command("show", file)[1].splitlines()))
    assert command("show", file, "--format", "latex")[1].startswith("\\documentclass")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cost --sizes o=5,v=20,Q=50", "lack I, A"),
        ("cost --sizes o=5,v=20,I=6,A=2,Q=50", "I = 6 counts the fragment's part of o = 5"),
        ("cost --sizes o=5,o=6", "given twice"),
        ("cost --sizes o=0", "from 1 to"),
        ("cost --sizes v=99999999", "from 1 to"),
        ("cost --sizes o=2.5", "Cannot read the size 'o=2.5'"),
        ("cost --sizes q=5", "Did you mean 'Q'"),
        ("cost --profile", "--profile runs a molecule"),
        ("cost --basis cc-pvdz", "--basis describes a molecule"),
        ("cost water.xyz --sizes o=1", "Leave one out"),
        ("cost missing.xyz --basis cc-pvdz", "missing.xyz"),
        ("cost --format pdf", "Unknown format"),
        ("cost --low-level exakt", "Did you mean 'exact'"),
        ("cost --plot cost.txt", "End its name in"),
        ("cost --against ccsf", "Did you mean 'ccsd'"),
        ("cost ccsd --drop A", "no environment"),
        ("cost ccsd --method dcsd", "two methods"),
        ("show --out nowhere/page.svg", "its folder does not exist"),
        ("show mine.py --out mine.py", "would replace"),
        ("show --sizes o=1", "Use --format html"),
        ("generate ccsd", "add --out DIR"),
        ("generate ccsd --out kernels --kernel dense", "Unknown kernel"),
    ],
)
def test_bad_input_gets_one_message(command, line, message):
    status, out, err = command(*line.split())
    assert (status, out) == (2, "")
    assert message in err


def test_an_open_shell_is_costed_with_both_spins(command):
    line = ["cost", "ccsd", "--sizes", "o=5,v=20,Q=60", "--brief", "--json"]
    closed, doublet = (json.loads(command(*line, "--multiplicity", count)[1]) for count in (1, 2))
    assert (doublet["sizes"], doublet["beta_sizes"]) == (closed["sizes"], {"o": 4, "v": 21, "I": 4, "A": 21})
    assert 2 < doublet["kernel_flops"] / closed["kernel_flops"] < 4
    assert sum(layer["iteration_flops"] for layer in doublet["layers"]) >= doublet["kernel_flops"]
    assert [d["scaling"] for d in doublet["diagrams"][:4]] == [d["scaling"] for d in closed["diagrams"][:4]]
    status, _, error = command(*line, "--multiplicity", 7)
    assert (status, "from 1 to 6" in error) == (2, True)


def test_unrestricted_kernels_are_generated(command, tmp_path):
    assert command("generate", "mp2", "--reference", "uhf", "--out", "kernels")[0] == 0
    assert 'SpinBlock("J_ov", (Spin.BETA,))' in (tmp_path / "kernels" / "mp2_energy_unrestricted.py").read_text()
    assert command("generate", "mp2", "--reference", "ghf", "--out", "kernels")[0] == 2


def test_each_method_is_costed_with_its_own_cuts(command, water_file):
    def report(*words):
        status, out, errors = command("cost", *words, str(water_file), "--basis", "cc-pvtz", "--brief", "--json")
        assert status == 0, errors
        return json.loads(out)

    both = report("mpcc-t", "--against", "ccsd-t", "--occupation", "1e-3")
    assert both["against"]["run_flops"] == report("ccsd-t")["run_flops"]
    assert both["run_flops"] < report("mpcc-t")["run_flops"]


def test_the_lambda_equations_are_shown_and_costed(command):
    assert "r2_bar" in command("show", "ccsd", "--lambda")[1]
    report = json.loads(command("cost", "mp2", "--json")[1])
    assert report["derivatives"]


@pytest.mark.parametrize(("method", "powers"), [("mp2", (5, None)), ("mpcc", (6, 5)), ("ccsd-t", (7, None))])
def test_the_power_of_n(method, powers):
    costs = costs_of(method)
    assert (costs.power(), costs.power(*"IAT") if powers[1] else None) == powers


def test_a_budget_is_kept_or_the_least_one_named():
    def within(megabytes):
        return costs_of(max_memory=megabytes + memory.resident() / 1e6)

    roomy, starved = within(1e6), within(1)
    tight = within(starved.plan.bytes / 1e6 + 200)
    assert starved.plan.bytes <= tight.plan.bytes <= starved.plan.bytes + 200e6 < roomy.plan.bytes
    assert starved.limits["least_memory_bytes"] > starved.plan.bytes and not tight.limits["least_memory_bytes"]


def test_parameters_and_the_reference_are_taken(command, method_file):
    file = method_file("method = mp2.with_energy(parameter('w') * g[i, a, j, b] * u[i, j, a, b]).given(w=1)")
    assert ".given(**{'w': 2.0})" in command("show", file, "--given", "w=2")[1]
    line = ["cost", file, "--given", "w=2", "--sizes", "o=5,v=20,Q=60", "--brief", "--reference"]
    assert json.loads(command(*line, "uhf", "--json")[1])["beta_sizes"]["o"] == 5
    assert "An RHF is a singlet" in command(*line, "rhf", "--multiplicity", 3)[2]
    assert "grow as $N^{5}$" in command(*line, "rhf", "--format", "latex")[1]

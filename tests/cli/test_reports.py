"""Text, CSV and pages."""

import csv
import json
import logging
import re
import shlex
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from chemist import stretched, write_xyz

import mpccgen
from mpccgen.cli.app import execute
from mpccgen.report.views import describe

NAME = "=<b>$x^$&.xyz"


@pytest.fixture(autouse=True)
def molecules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stretched(NAME, "H", "H", 0.74, title="<script>"), stretched("long.xyz", "H", "H", 0.9)
    write_xyz("dimer.xyz", "H 0 0 0; H 0 0 0.74; He 0 0 3")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src")) and value[0] != "#"]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("line", "column", "value", "cited", "has_plot"),
    [
        (f"run '{NAME}' --solvent water", "e_tot", lambda found: found["e_tot"], "Herbert", False),
        (f"fragment '{NAME}'", "eigenvalue", lambda found: found["occ_eigenvalues"][0], "PySCF", False),
        (f"gradient '{NAME}'", "gradient_z", lambda found: found["gradient"][0][2], "Sayfutyarova", False),
        (f"optimize '{NAME}' --method mp2", "z", lambda found: found["geometry"][0][3], "Song", False),
        (f"excite '{NAME}' --states 1", "ev", lambda found: found["states"][0]["ev"], "PySCF", True),
        ("interaction dimer.xyz", "kcal_per_mol_hf", lambda found: found["kcal_per_mol"]["hf"], "Boys", True),
        (f"scan '{NAME}' long.xyz --method lda", "e_tot", lambda found: found["points"][0]["e_tot"], "Lehtola", True),
        (f"batch '{NAME}' long.xyz --rank", "weight", lambda found: found["parts"][0]["weight"], "Boltzmann", True),
    ],
)
def test_every_command_has_a_table_and_a_page(capsys, line, column, value, cited, has_plot):
    assert execute(shlex.split(f"{line} --basis 6-31g --json --csv out.csv --html out.html")) == 0
    found, page = json.loads(capsys.readouterr().out), Page("out.html")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert float(rows[0][column]) == value(found) and not any(cell[:1] == "=" for cell in rows[0].values())
    assert not page.links and not page.tags & {"b", "script", "link"} and ("svg" in page.tags) == has_plot
    assert cited in page.text and "Head-Gordon" in page.text and "Grimme" not in page.text
    assert NAME not in line or NAME in page.text or "<script>" in page.text


def test_a_page_of_free_energies():
    write_xyz("h.xyz", "H 0 0 0", title="mult=2")
    found = mpccgen.reaction("long.xyz -> 2 h.xyz", "sto-3g", method="mp2", thermal="hf/sto-3g", html="out.html")
    page = Page("out.html")
    assert f"{found['kcal_per_mol']['gibbs']:.3f}" in page.text and "svg" in page.tags
    assert "Grimme" in page.text and "Song" in page.text and "Libxc" not in page.text


def test_a_page_of_a_batch_in_which_nothing_converged():
    found = mpccgen.batch([NAME, "long.xyz"], "6-31g", method="ccsd", max_cycle=1, rank=True, html="out.html")
    assert [own["weight"] for own in found["parts"]] == [None, None] and "NOT CONVERGED" in Page("out.html").text


@pytest.mark.parametrize(("unit", "name", "per_kcal"), [("kJ", "kJ/mol", 4.184), ("ev", "eV", 0.0433641)])
def test_the_unit_is_for_people_and_error_bars_follow_it(unit, name, per_kcal):
    stretched("a.xyz", "Li", "H", 1.6), stretched("b.xyz", "Li", "H", 2.4)
    found = mpccgen.reaction(
        "a.xyz -> b.xyz", "6-31g", method="lmpcc", energy_unit=unit, html="out.html", csv="out.csv"
    )
    found["uncertainty_kcal_per_mol"] = 1.0
    shown, bar = map(float, re.search(rf"\n{name} .* (\S+) +± (\S+)", describe(found)).groups())
    assert (shown, bar) == pytest.approx((found["kcal_per_mol"]["total"] * per_kcal, per_kcal), rel=2e-3)
    assert "kcal" not in describe(found) + Page("out.html").text and "±" in Page("out.html").text
    assert repr(found["kcal_per_mol"]["total"]) in Path("out.csv").read_text()


def test_quiet_leaves_only_the_result_and_warnings(capsys, caplog):
    assert execute(["run", NAME, "--basis", "sto-3g", "--method", "mp2", "--threshold", "0.3", "--quiet"]) == 0
    out, err = capsys.readouterr()
    assert "MP2" in out and re.fullmatch("Warning: .*no effect.*\n", err)
    with caplog.at_level(logging.INFO, "mpccgen"):
        for quiet in (True, False):
            caplog.clear()
            mpccgen.run(NAME, "sto-3g", method="mp2", quiet=quiet)
            assert bool(caplog.records) != quiet


def test_text_needs_neither_the_compiler_nor_a_page():
    command = [sys.executable, "-X", "importtime", "-m", "mpccgen", "run", NAME, "--basis", "6-31g", "--method", "ccsd"]
    imported = set(re.findall(r"\| +([\w.]+)", subprocess.run(command, capture_output=True, text=True).stderr))
    assert "rich" in imported and not imported & {"mpccgen.compiler", "sympy", "jinja2", "matplotlib"}

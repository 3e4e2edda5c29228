"""`show --after`: a diagram on its way down through the compiler."""

import re

import pytest

from mpccgen.compiler.driver import PASSES


def test_a_diagram_goes_through_every_pass(command):
    status, output, _ = command("show", "ccsd", "--after", "all", "--diagram", "PPL")
    assert status == 0
    assert re.findall(r"^== after (\w+)", output, re.M) == list(PASSES)
    assert "r[i,j,a,b] := g[a,c,b,d] t2[i,j,c,d]" in output
    assert "for tiles of V x V" in output
    lowered = command("show", "ccsd", "--after", "lower", "--diagram", "PPL")[1]
    assert output.endswith(f"== after lower\n{lowered}")


def test_without_a_diagram_it_is_the_whole_residual(command):
    status, output, _ = command("show", "mpcc", "--after", "restrict")
    assert status == 0
    assert output.startswith("residual(")
    assert "# PPL" in output and "# energy" in output


def test_the_help_names_every_pass(command):
    words = re.findall(r"\w+", command("show", "--help")[1])
    assert set(PASSES) <= set(words)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--after", "tiles"], "tile"),
        (["--after", "tile", "--diagram", "PLP"], "PPL"),
        (["--diagram", "PPL"], "Add --after"),
        (["--after", "tile", "--format", "svg"], "as text"),
    ],
)
def test_bad_requests_name_the_cause(command, arguments, message):
    status, output, errors = command("show", *arguments)
    assert (status, output) == (2, "")
    assert message in errors


def test_bare_tensors_are_shown_as_a_method_file_spells_them(command, method_file):
    energy = "2 * F_bare[i, a] * t1[i, a] + J_bare[Q, i, a] * J_bare[Q, j, b] * u[i, j, a, b]"
    path = method_file(f"import dataclasses\nmethod = dataclasses.replace(ccsd, name='mine', energy={energy})")
    status, output, errors = command("show", path)
    assert status == 0, errors
    assert "2 * F_bare[i,a] * t1[i,a]" in output and "J_bare[Q,i,a] * J_bare[Q,j,b]" in output

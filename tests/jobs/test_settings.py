import json
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpccgen
from mpccgen import InputError
from mpccgen.chem.input.equation import read_equation
from mpccgen.jobs.job import read_settings
from mpccgen.methods.embedding import choose_method
from mpccgen.settings import HELP


def read(name, value):
    return getattr(read_settings(basis="sto-3g", **{name: value}), name)


@pytest.mark.parametrize(
    ("name", "value", "meant"),
    [
        ("max_memory", "8GB", 8000),
        ("max_memory", "1200MB", 1200),
        ("max_memory", " 1.5 GiB", 1610.612736),
        ("max_memory", "2g", 2000),
        ("max_memory", "4e9B", 4000),
        ("max_memory", "900", 900),
        ("max_memory", 900, 900),
        ("atoms", "0,1,4-7", (0, 1, 4, 5, 6, 7)),
        ("atoms", "[2, 0 \u2013 1, 2]", (0, 1, 2)),
        ("atoms", np.arange(2), (0, 1)),
        ("size", "4, 8", (4, 8)),
        ("size", [np.int64(4), 8], (4, 8)),
        ("charge", "\u22121", -1),
        ("charge", "+2", 2),
        ("frozen", "Core", "core"),
        ("frozen", "2", 2),
        ("tol", "1D-8", 1e-8),
        ("ao", "C 2p", ("C 2p",)),
        ("compare", "CCSD", "ccsd"),
        ("max_cycle", None, 200),
    ],
)
def test_spellings(name, value, meant):
    assert read(name, value) == meant


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("max_memory", ["0", "-1GB", "lots", "1,5GB", "8 GB free", "nan", float("inf"), True]),
        ("atoms", ["", "3-1", "-1", "0-999999999", "a", "1.5", [0.5], [-1], [True]]),
        ("size", ["4", "4,8,9", "4.0,8", 4]),
        ("charge", ["0.5", 0.5, "one"]),
        ("frozen", ["-1", "all", True]),
        ("natural", ["-1"]),
        ("max_cycle", ["0", "1e3"]),
        ("threshold", ["0,2"]),
        ("compare", ["ccsdt"]),
        ("checkpoint", ["", 3]),
    ],
)
def test_refusals_name_the_option(name, values):
    for value in values:
        with pytest.raises(InputError, match="--" + name.replace("_", "-")):
            read(name, value)


def test_misspelt_and_missing_options():
    with pytest.raises(InputError, match="Did you mean 'low_level'"):
        read("lowlevel", "dense")
    with pytest.raises(InputError, match="--basis"):
        mpccgen.run("water.xyz")


READ_WITH_THE_MOLECULE = ("unit", "auxbasis", "scf_auxbasis", "mp2_basis", "minao", "scheduler")
TEXT = st.text(max_size=12) | st.text("0123456789,-+. eEgGmMbBi\u2212\u00b2\u0663", max_size=12)
VALUES = TEXT | st.integers() | st.floats() | st.booleans() | st.lists(st.integers() | TEXT | st.none(), max_size=3)


@settings(derandomize=True, max_examples=600, deadline=None, database=None)
@given(st.sampled_from([name for name in HELP if name not in ("basis", "drop")]), VALUES)
def test_any_value_gives_settings_or_a_refusal(name, value):
    with suppress(InputError):
        options = read_settings(basis="sto-3g", **{name: value})
        choose_method(options)
        if name not in READ_WITH_THE_MOLECULE:
            assert read_settings(**json.loads(json.dumps(options.as_document(), allow_nan=False))) == options


@pytest.mark.parametrize(
    "equation",
    [
        "n2.xyz + 3 h2.xyz -> 2 nh3.xyz",
        "n2.xyz+3h2.xyz->2nh3.xyz",
        "1.0 n2.xyz + 3*h2.xyz \u2192 4/2 'nh3.xyz'",
        "n2.xyz + h2.xyz + 2 h2.xyz = nh3.xyz + nh3.xyz",
        " n2.xyz\t+ 3 h2.xyz <=> 2 nh3.xyz\n",
    ],
)
def test_spellings_of_a_reaction(equation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("n2", "h2", "nh3"):
        (tmp_path / f"{name}.xyz").touch()
    assert read_equation(equation) == {"n2.xyz": -1, "h2.xyz": -3, "nh3.xyz": 2}


def test_names_with_digits_signs_and_spaces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("2-butene.xyz", "1butene.xyz", "butene.xyz", "2 h.xyz"):
        (tmp_path / name).touch()
    assert read_equation("2-butene.xyz + 1/3 nh4+.xyz + 2 h.xyz -> 2 1butene.xyz + my files/oh-.xyz") == {
        "2-butene.xyz": -1,
        "nh4+.xyz": Fraction(-1, 3),
        "2 h.xyz": -1,
        "1butene.xyz": 2,
        "my files/oh-.xyz": 1,
    }


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.sampled_from(["a.xyz", " + ", "+", " -> ", "0", "2", "/", ".", " ", "'"]) | TEXT, max_size=9))
def test_any_text_gives_a_reaction_or_a_refusal(pieces):
    with suppress(InputError):
        assert all(read_equation("".join(pieces)))

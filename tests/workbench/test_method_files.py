"""Own methods, with real energies."""

import json
import shlex
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest
from mpccgen.equations import mpcc
from pyscf import gto, scf

import mpccgen
from mpccgen.solve.choice import choose

WATER = {
    " ".join(word for word in shlex.split(case["run"])[3:] if word not in ("--ao", "O 2p", "H 1s")): case["e_corr"]
    for case in json.loads((Path(__file__).parents[1] / "references.json").read_text())
    if case["run"].startswith("water.xyz --basis cc-pvdz")
}
RINGS = """
M = Tensor("M", (AUX, V, O))  # the compiler has an M of its own
half = Intermediate(M[Q, a, i], t2[i, k, a, c] * Jd[Q, k, c])
method = mpcc.define(half).replace("A", 4 * M[Q, a, i] * M[Q, b, j])
"""
# Each file reaches a reference method by another road.
FILES = {
    "prune": ("method = mpcc.restore(*'CDEF').prune('EPV')", "--no-dca --drop EPV"),
    "scale and add": (
        "method = mpcc.scale('PPL', 0.25).add(Diagram('rest', g[a, c, b, d] * t2[i, j, c, d] * '3/4'))",
        "",
    ),
    "remove and replace": ("only = ccsd.remove(*'CDEF').replace('EPV', ccsd['EPV'].expression / 2)", "--method dcsd"),
    "an intermediate": (RINGS, ""),
    "an intermediate, pruned": (RINGS + "method = method.restore(*'CDEF').prune('A')", "--no-dca --drop A"),
    "singles": (
        "method = mpcc.remove('singles').add(Diagram('rest', mpcc['singles'].expression, everywhere=True))",
        "--method mpcc-cc2",
    ),
}


@pytest.mark.parametrize("case", FILES)
def test_a_method_file_gives_the_reference_energy(water, method_file, case):
    text, reference = FILES[case]
    cc = mpccgen.MPCC(*water, method=method_file(text)).run()
    assert cc.converged
    assert cc.e_corr == pytest.approx(WATER[reference], abs=1e-6)


def test_a_method_value_runs_too(water):
    cc = mpccgen.MPCC(*water, method=mpcc.restore(*"CDEF"), drop=["PPL"]).run()
    assert cc.e_corr == pytest.approx(WATER["--no-dca --drop PPL"], abs=1e-6)


def test_dcsd_is_ccsd_for_two_electrons():
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 1.4", basis="cc-pvdz", verbose=0)).run()
    dcsd, ccsd = (mpccgen.MPCC(mf, method=name).run(conv_tol=1e-9).e_corr for name in ("dcsd", "ccsd"))
    assert dcsd == pytest.approx(ccsd, abs=1e-9)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x = g[k, c, k, c] * t2[i, k, a, c]", "the index k is used 3 times"),
        ("method = mpcc.prune('EPW')", "Did you mean 'EPV'"),
        ("method = mpcc.add(Diagram('half', u[i, k, a, c] * g[k, c, b, j]))", "lacks the symmetry"),
        ("method = mpc", "NameError"),
        ("method = mpcc.prune('EPV'", "SyntaxError"),
    ],
)
def test_an_error_is_shown_with_its_line(command, method_file, line, message):
    status, _, err = command("show", method_file(f"\n{line}"))
    assert status == 2
    assert "mine.py, line 3: " in err
    assert message in err
    assert line in err
    assert "Traceback" not in err
    assert "dsl" not in err


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, newline):
    text = "# Møller\nfrom mpccgen.equations import mpcc\nmethod = mpcc.prune('EPV').named('é')\n"
    (tmp_path / "saved.py").write_text(text, encoding=encoding, newline=newline)
    assert choose(tmp_path / "saved.py") == mpcc.prune("EPV").named("é")


def test_only_the_dense_kernels_hold_when_the_environment_changes(command, method_file, tmp_path):
    assert command("generate", method_file("method = mpcc.everywhere('HHL')"), "--out", "kernels")[0] == 0
    assert [path.name for path in (tmp_path / "kernels").glob("residual*")] == ["residual_dense.py"]


def test_generated_modules_stand_alone(command, method_file, tmp_path):
    name = 'a """ \\N <b>\n'
    file = method_file(f"method = dcsd.add(Diagram({name!r}, t1[k, a] * Fd[k, i])).named({name!r})")
    assert command("generate", file, "--out", "kernels", "--check")[0] == 1
    assert not (tmp_path / "kernels").exists()
    assert command("generate", file, "--out", "kernels")[0] == 0
    assert command("generate", file, "--out", "kernels", "--check")[0] == 0

    spec = spec_from_file_location("residual_dense", tmp_path / "kernels" / "residual_dense.py")
    spec.loader.exec_module(module := module_from_spec(spec))
    assert name in module.__doc__
    sizes, rng = {"o": 2, "v": 3, "Q": 4}, np.random.default_rng(0)
    arrays = {x: rng.random([sizes[size] for size in axes]) for x, axes in module.SIGNATURE.arguments.items()}
    before = {x: array.copy() for x, array in arrays.items()}
    results = module.residual(**arrays)
    assert all(np.array_equal(arrays[x], before[x]) for x in arrays)
    assert not any(np.shares_memory(result, array) for result in results for array in arrays.values())
    with pytest.raises(mpccgen.InputError, match=r"t1 has the shape \(3, 2\), but must be \(o, v\)"):
        module.residual(**arrays | {"t1": arrays["t1"].T})

"""Methods whose environment has another denominator, and parameters from the command line."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from mpccgen.equations import Diagram, P, a, b, ccsd, i, j, mpcc, parameter, t2
from pyscf import df, gto, lib, scf

import mpccgen
from mpccgen.cli.app import execute
from mpccgen.solve.choice import choose, digest_of
from mpccgen.solve.kernels.keys import Key, Role
from mpccgen.solve.kernels.modules import cache_entry

WATER = str(Path(__file__).parents[1] / "molecules" / "water.xyz")
KAPPA_MP2 = """
from sympy import exp
from mpccgen.equations import mp2
method = mp2.with_denominator(lambda D, kappa: D / (1 - exp(-kappa * D)) ** 2).given(kappa=1.1)
"""
SHIFTED = mpcc.with_denominator(lambda D, shift: D + shift).given(shift=0.4)


@pytest.fixture(scope="module")
def water():
    return scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).density_fit().run(conv_tol=1e-12)


@pytest.fixture
def kappa_mp2(tmp_path):
    (path := tmp_path / "kappa_mp2.py").write_text(KAPPA_MP2)
    return str(path)


def test_kappa_mp2_from_the_command_line(water, kappa_mp2, capsys):
    factors = lib.unpack_tril(df.incore.cholesky_eri(water.mol, auxbasis=df.make_auxbasis(water.mol, mp2fit=True)))
    J = water.mo_coeff[:, :5].T @ factors @ water.mo_coeff[:, 5:]
    g, gaps = np.einsum("Qia,Qjb->iajb", J, J), water.mo_energy[5:] - water.mo_energy[:5, None]
    D = gaps[:, :, None, None] + gaps
    for kappa, options in ((1.1, []), (0.45, ["--given", "kappa=0.45"])):
        assert (
            execute(["run", WATER, "--basis", "6-31g", "--frozen", "0", "--method", kappa_mp2, "--json", *options]) == 0
        )
        expected = -np.sum(g * (2 * g - g.swapaxes(1, 3)) * (1 - np.exp(-kappa * D)) ** 2 / D)
        assert json.loads(capsys.readouterr().out)["e_corr"] == pytest.approx(expected, abs=1e-7)


def test_a_shifted_environment_equals_the_same_shift_as_diagrams(water):
    """There the shift is added everywhere and taken off the fragment again, and all of T2 is stored."""
    shift = parameter("weight") * P(t2[i, j, a, b]) / 2
    diagrams = mpcc.add(Diagram("on", shift, everywhere=True), Diagram("off", -shift)).given(weight=0.4)
    fragment = mpccgen.avas(water, minao="6-31g", size=(3, 4))
    stored = mpccgen.MPCC(water, fragment, method=diagrams, low_level="dense").run(conv_tol=1e-8)
    streamed = mpccgen.MPCC(water, fragment, method=SHIFTED).run(conv_tol=1e-8, micro_cycles=2)
    assert streamed.converged and streamed.e_corr == pytest.approx(stored.e_corr, abs=1e-8)
    assert streamed.e_corr > mpccgen.MPCC(water, fragment).run().e_corr + 1e-3


def test_kappa_mp2_of_an_open_shell(kappa_mp2):
    """Its energy is scaled by the same parameter, which a diagram and the function must share."""
    mf = scf.UHF(gto.M(atom="N 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", basis="6-31g", spin=1, verbose=0)).run(conv_tol=1e-12)
    factors = lib.unpack_tril(df.incore.cholesky_eri(mf.mol, auxbasis=df.make_auxbasis(mf.mol, mp2fit=True)))
    spins = [
        (C[:, :n].T @ factors @ C[:, n:], e[n:] - e[:n, None]) for C, e, n in zip(mf.mo_coeff, mf.mo_energy, mf.nelec)
    ]
    expected = 0
    for (J, gaps), (K, others) in product(spins, repeat=2):
        g, D = np.einsum("Qia,Qjb->iajb", J, K), gaps[:, :, None, None] + others
        expected -= np.sum(g * (g - g.swapaxes(1, 3) if J is K else g) * (1 - np.exp(-1.1 * D)) ** 2 / D) / 2
    method = choose(kappa_mp2)
    found = mpccgen.MPCC(mf, method=method.with_energy(parameter("kappa") * method.energy)).run()
    assert found.e_corr == pytest.approx(1.1 * expected, abs=1e-7)


def test_values_tell_checkpoints_apart_but_not_kernels():
    first, second = choose(SHIFTED), choose(SHIFTED, given={"shift": 0.1})
    assert digest_of(first) != digest_of(second)
    other = choose(SHIFTED.with_denominator(lambda D, shift: D + 2 * shift))
    assert cache_entry(Key(Role.RESIDUAL, first)) == cache_entry(Key(Role.RESIDUAL, second))
    assert cache_entry(Key(Role.RESIDUAL, first)) != cache_entry(Key(Role.RESIDUAL, other))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": "kapa=1"}, "Did you mean 'kappa'"),
        ({"given": "1.45"}, "as in kappa=1.45"),
        ({"given": {"kappa": "much"}}, "Cannot read --given kappa"),
        ({"given": "kappa=nan"}, "finite"),
        ({"given": "kappa=1", "method": "mp2"}, "no parameters"),
        ({"low_level": "dense"}, "exact low level"),
        ({"form": "laplace"}, "spectral form"),
    ],
)
def test_bad_options_are_refused(kappa_mp2, options, message):
    with pytest.raises(mpccgen.InputError, match=message):
        mpccgen.run(WATER, "sto-3g", **{"method": kappa_mp2} | options)


def test_the_whole_space_has_no_environment():
    assert SHIFTED.on("whole").denominator is None
    with pytest.raises(mpccgen.InputError, match="no environment"):
        ccsd.with_denominator(lambda D: D + 1)

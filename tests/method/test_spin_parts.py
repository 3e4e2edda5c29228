"""Closed-shell terms with two open-shell readings are refused, and spin parts say which is meant."""

import runpy
from dataclasses import replace

import pytest
from mpccgen.equations import (
    F_bare,
    Fd,
    O,
    V,
    a,
    b,
    c,
    ccsd,
    d,
    e,
    g,
    g_bare,
    i,
    j,
    k,
    l,
    m,
    mp2,
    mpcc,
    opposite_spin,
    same_spin,
    t1,
    t2,
    triples,
    u,
)
from mpccgen.equations.open_shell import is_antisymmetric
from mpccgen.equations.tensors import TRIPLE
from pyscf import gto, mp

import mpccgen
from mpccgen.dsl import Correction, Diagram, P, Solve, Tensor, substitute
from mpccgen.dsl.digest import digest
from mpccgen.errors import DeclarationError
from mpccgen.workbench.method_script import method_script

PAIRS, DIRECT = g[i, a, j, b] * u[i, j, a, b], g[i, a, j, b] * t2[i, j, a, b]
SOS = mp2.with_energy(opposite_spin(PAIRS, i, j) * "13/10").named("sos")
first = Tensor("first", t2.spaces, t2.symmetric)
FIRST = Solve(first[i, j, a, b], -g_bare[a, i, b, j], [F_bare[a, c], F_bare[b, c], -F_bare[k, i], -F_bare[k, j]])
RINGS = ccsd.remove("PHL", "B", "C", "D", "E", "F", "EPV", "PPL", "HHL")
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def cc3_singles():
    t3 = Tensor("t3", (O, O, O, V, V, V), TRIPLE)
    source = P(t2[i, j, a, d] * g[c, k, b, d] - t2[i, l, a, b] * g[c, k, l, j])
    fock = [*(F_bare[x, d] for x in (a, b, c)), *(-F_bare[l, x] for x in (i, j, k))]
    singles = (t3[i, j, k, a, b, c] - t3[i, j, k, c, b, a]) * (2 * g[j, b, k, c] - g[j, c, k, b])
    return ccsd.define(Solve(t3[i, j, k, a, b, c], -source, fock)).add(Diagram("T3", singles))


AMBIGUOUS = {
    "SOS-MP2": mp2.with_energy(DIRECT * "13/10"),
    "direct MP2": mp2.with_energy(2 * DIRECT),
    "SCS-MP2": mp2.with_energy(DIRECT * "6/5" + (PAIRS - DIRECT) / 3),
    "singles": ccsd.with_energy(PAIRS + g[i, a, j, b] * t1[i, a] * t1[j, b]),
    "a correction": mp2.correct(Correction("scaled", DIRECT * "3/10")),
    "own amplitudes": mp2.correct(Correction("scaled", g_bare[i, a, j, b] * first[i, j, a, b], [FIRST])),
    "SOS-CC2's singles": ccsd.replace("singles", g[a, c, k, d] * t2[i, k, c, d] - g[k, i, l, c] * t2[k, l, a, c]),
    "scaled rings": RINGS.with_energy(DIRECT * "13/10"),
}
CLEAR = {
    "SOS-MP2": SOS,
    "drop B": mpcc.prune("B"),
    "a scaled diagram": ccsd.scale("ring", "3/2"),
    "direct-ring CCD": RINGS.with_energy(2 * DIRECT),
    "a cubic ring": mpcc.add(Diagram("ring3", 4 * P(t2[i, k, a, c] * g[k, c, l, d] * t2[l, m, d, e] * t2[m, j, e, b]))),
    "scaled triples": ccsd.correct(replace(triples, name="scaled", energy=triples.energy / 2)),
    "a Solve": cc3_singles(),
    "declared direct": mp2.with_energy(2 * DIRECT).direct(),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_two_readings_are_refused(name):
    with pytest.raises(DeclarationError, match="two readings"):
        is_antisymmetric(AMBIGUOUS[name])


@pytest.mark.parametrize("name", CLEAR)
def test_one_reading_is_taken(name):
    assert is_antisymmetric(CLEAR[name]) == (name in ("SOS-MP2", "a scaled diagram"))


def scf(atoms, basis, **state):
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **state)
    return (mol.UHF() if mol.spin else mol.RHF()).run(conv_tol=1e-11)


def energy(mf, method):
    return mpccgen.MPCC(mf, method=method, frozen=0, auxbasis="cc-pvdz-ri").run().e_corr


def test_one_electron_has_no_opposite_spin_energy():
    mf = scf("H; H 1 1.06", "cc-pvdz", charge=1, spin=1)
    assert energy(mf, SOS) == pytest.approx(0, abs=1e-12)
    with pytest.raises(DeclarationError, match="opposite_spin"):
        energy(mf, AMBIGUOUS["SOS-MP2"])


@pytest.mark.parametrize("charge", [0, 1])
def test_the_parts_are_pyscfs(charge):
    mf = scf(WATER, "6-31g", charge=charge, spin=charge)
    reference = (mp.dfump2.DFUMP2 if charge else mp.dfmp2.DFRMP2)(mf)
    reference.with_df.auxbasis = "cc-pvdz-ri"
    reference.run()
    own = g_bare[i, a, j, b] * (2 * first[i, j, a, b] - first[i, j, b, a])
    scs = SOS.correct(Correction("same", same_spin(own, a, b, FIRST) / 3, [FIRST]))
    assert energy(mf, SOS) == pytest.approx(1.3 * reference.e_corr_os, abs=1e-7)
    assert energy(mf, scs) == pytest.approx(1.3 * reference.e_corr_os + reference.e_corr_ss / 3, abs=1e-7)


def test_the_parts_add_up_and_are_shown_as_a_method_file(tmp_path):
    assert not substitute(
        same_spin(PAIRS, i, j) + opposite_spin(PAIRS, i, j) - 2 * DIRECT + g[i, a, j, b] * t2[i, j, b, a]
    ).terms
    (tmp_path / "sos.py").write_text(method_script(SOS.direct()))
    again = runpy.run_path(str(tmp_path / "sos.py"))["method"]
    assert digest(again) == digest(SOS) != digest(AMBIGUOUS["SOS-MP2"]) and again.is_direct


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((u[i, k, a, c] * Fd[k, c], i, k), "Only an energy"),
        ((mp2.energy, i, j), "lacks"),
        ((g[i, a, j, b] * first[i, j, a, b], i, j), "definition of first"),
        ((SOS.energy, i, j), "already"),
    ],
)
def test_a_wrong_spin_part_is_explained(arguments, cause):
    with pytest.raises(DeclarationError, match=cause):
        same_spin(*arguments)

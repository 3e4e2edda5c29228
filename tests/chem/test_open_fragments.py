import functools

import numpy as np
import pytest
from chemist import run_scf
from pyscf import gto, scf
from pyscf.tools import molden

from mpccgen.chem.input.molecule import estimate_sizes
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import Fragment, UnpairedOutside, check_fragment, whole_space, without_cut
from mpccgen.chem.orbitals.views import fragment_molden
from mpccgen.errors import InputError
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings
from mpccgen.spin import blocks_of, by_spin
from mpccgen.storage.integrals import Storage, transform_memory


def spin_fock_blocks(mf, fragment):
    F = Reference(mf, Settings()).problem(fragment).F
    return [dict(zip(F, blocks)) for blocks in zip(*map(blocks_of, F.values()))]


@pytest.fixture(scope="module")
def radical(molecule):
    @functools.cache
    def solved(atoms, multiplicity, reference=None, basis="cc-pvdz"):
        return run_scf(molecule(atoms, basis, multiplicity=multiplicity), stability="skip", reference=reference).mf

    return solved


def counts(fragment):
    return [tuple(own.sizes.values()) for own in fragment.spins]


@pytest.mark.parametrize(
    ("field", "options", "expected"),
    [
        (("oh.xyz", 2), {"minao": "sto-3g"}, [(5, 14, 5, 1), (4, 15, 4, 2)]),
        (("o2.xyz", 3), {"minao": "6-31g", "frozen": 2}, [(7, 19, 7, 9), (5, 21, 5, 11)]),
        (("nh.xyz", 3, "rohf"), {"minao": "6-31g"}, [(5, 14, 5, 6), (3, 16, 3, 8)]),
        (("oh.xyz", 2), {"size": (3, 2)}, [(5, 14, 3, 2), (4, 15, 2, 3)]),
        (("oh.xyz", 2), {"size": (3, 2, 4, 0)}, [(5, 14, 3, 2), (4, 15, 4, 0)]),
        (("Li 0 0 0", 2), {"minao": "sto-3g", "frozen": 1}, [(1, 12, 1, 3), (0, 13, 0, 4)]),
    ],
)
def test_each_spin_has_its_own_fragment(radical, field, options, expected):
    mf = radical(*field)
    fragment = avas(mf, **options)
    assert counts(fragment) == expected
    assert check_fragment(mf, fragment) == []
    assert [tuple(estimate_sizes(mf.mol, **options, spin=spin).values())[:4] for spin in (0, 1)] == expected


def test_an_rohf_is_semicanonical_and_its_core_is_each_spins_own(radical):
    mf = radical("nh.xyz", 3, "rohf")
    whole, valence = (spin_fock_blocks(mf, whole_space(mf, frozen)) for frozen in (0, 1))
    for fock, frozen in zip(whole, valence, strict=True):
        for block in (fock["F_oo"], fock["F_vv"]):
            np.testing.assert_allclose(block, np.diag(np.sort(block.diagonal())), atol=1e-10)
        np.testing.assert_allclose(frozen["F_oo"], fock["F_oo"][1:, 1:], atol=1e-10)
        assert abs(fock["F_ov"]).max() > 0.01
    with pytest.raises(InputError, match="3 doubly occupied"):
        whole_space(mf, 4)


@pytest.mark.parametrize("kind", [scf.UHF, scf.ROHF])
@pytest.mark.parametrize(("atoms", "spin"), [("H 0 0 0", 1), ("Li 0 0 0", 1), ("H 0 0 0; H 0 0 1", 2)])
def test_pyscfs_own_objects_are_taken(kind, atoms, spin):
    mf = kind(gto.M(atom=atoms, basis="6-31g", spin=spin, verbose=0)).run(conv_tol=1e-11)
    fragment = whole_space(mf)
    assert tuple(own.n_occ for own in fragment.spins) == mf.mol.nelec
    energy = mf.energy_nuc()
    for own, fock in zip(fragment.spins, spin_fock_blocks(mf, fragment)):
        energy += np.trace(own.occupied.T @ mf.get_hcore() @ own.occupied + fock["F_oo"]) / 2
        np.testing.assert_allclose(fock["F_vv"], np.diag(fock["F_vv"].diagonal()), atol=1e-10)
    assert energy == pytest.approx(mf.e_tot, abs=1e-9)


def test_users_build_their_own(radical, water):
    mf = radical("oh.xyz", 2)
    alpha, beta = (np.split(C, [2, o, o + 3], axis=1) for C, o in zip(mf.mo_coeff, mf.nelec))
    fragment = Fragment(*alpha, beta=Fragment(*beta))
    assert counts(fragment) == [(5, 14, 2, 3), (4, 15, 2, 3)]
    assert [type(remark) for remark in check_fragment(mf, fragment)] == [UnpairedOutside]
    whole = whole_space(mf)
    assert check_fragment(mf, without_cut(whole, inside=False)) == check_fragment(mf, whole) == []
    with pytest.raises(InputError, match="UHF needs orbitals for each spin"):
        check_fragment(mf, Fragment(*alpha))
    with pytest.raises(InputError, match="RHF, but the fragment has beta"):
        check_fragment(water, fragment)
    with pytest.raises(InputError, match="mix occupied with virtual"):
        check_fragment(mf, Fragment(*alpha, beta=Fragment(*alpha)))
    with pytest.raises(InputError, match="beta must be a Fragment"):
        Fragment(*alpha, beta=beta)


@pytest.mark.parametrize(("atoms", "is_outside"), [([0, 1], True), ([2], False)])
def test_an_unpaired_electron_outside_is_told(radical, atoms, is_outside):
    fragment = avas(radical("H 0 0 0; H 0 0 0.74; Li 0 0 5", 2, basis="6-31g"), atoms=atoms)
    assert any(isinstance(remark, UnpairedOutside) for remark in fragment.remarks) == is_outside


@pytest.mark.parametrize("storage", [Storage(), Storage(spill=True), Storage(unpacked=True), Storage(with_vv=False)])
@pytest.mark.parametrize("field", [("oh.xyz", 2, None, "6-31g"), ("H 0 0 0", 2), ("H 0 0 0", 2, None, "sto-3g")])
def test_both_spins_come_from_one_pass(radical, field, storage, monkeypatch):
    mf, passes, real = radical(*field), [], Fitting.integrals
    with Reference(mf, Settings()) as reference:
        J = reference.fitting().integrals(float, False)[:]
        monkeypatch.setattr(Fitting, "integrals", lambda *arguments: passes.append(1) or real(*arguments))
        for fragment in (whole_space(mf), avas(mf, minao="sto-3g")):
            blocks = reference.integrals.blocks(reference.problem(fragment).spins, storage, np.inf)
            for spin, own in enumerate(fragment.spins):
                C = {"o": own.occupied, "v": own.virtual}
                for p, q in ("oo", "ov", "vv")[: 3 if storage.with_vv else 2]:
                    np.testing.assert_allclose(blocks_of(blocks[f"J_{p}{q}"])[spin][:], C[p].T @ J @ C[q], atol=1e-11)
    assert len(passes) == 1


def test_the_estimate_grows_by_the_second_spins_blocks():
    n, Q, both = 400, 1000, {"o": by_spin([21, 20]), "v": by_spin([379, 380])}
    alpha = {"o": 21, "v": 379, "Q": Q, "N": n}
    extra = transform_memory(alpha | both, Storage()) - transform_memory(alpha, Storage())
    assert extra == pytest.approx(8 * Q * (20 * n + 379 * 380 / 2), rel=0.02)


@pytest.mark.parametrize("reference", ["uhf", "rohf"])
def test_molden_has_each_spin(radical, reference, tmp_path):
    mf = radical("nh.xyz", 3, reference)
    fragment = avas(mf, minao="sto-3g", frozen=1)
    (tmp_path / "nh.molden").write_text(fragment_molden(mf, fragment))
    _, _, orbitals, filling, labels, _ = molden.load(str(tmp_path / "nh.molden"))
    for own, C, filled, names, density in zip(fragment.spins, orbitals, filling, labels, mf.make_rdm1(), strict=True):
        np.testing.assert_allclose(C * filled @ C.T, density, atol=1e-9)
        assert [name.lower() for name in names].count("vir_fragment") == own.n_frag_vir

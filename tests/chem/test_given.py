"""A user's own mean field."""

import numpy as np
import pytest
from pyscf import gto, qmmm, scf

import mpccgen
from mpccgen.chem.gradient.response import nuclear_dipole
from mpccgen.chem.scf.convergence import Saddle
from mpccgen.chem.scf.given import check_mean_field, examined, molecule_at, solve_like
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import fock_matrices, solve_scf
from mpccgen.errors import InputError
from mpccgen.remarks import Notice

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
FIT = "def2-universal-jkfit"


def build(atoms=WATER, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def with_eri(change, symmetry="s8"):
    mol = build()
    return scf.RHF(mol).set(_eri=change(mol.intor("int2e", aosym=symmetry)))


def with_cderi(change):
    mf = scf.RHF(build()).density_fit(FIT)
    mf.with_df._cderi = change(mf.with_df.build()._cderi)
    return mf


def screened():
    mf = scf.RHF(build())
    mf.get_jk = lambda *given, **named: 0.9 * np.array(scf.hf.RHF.get_jk(mf, *given, **named))
    return mf


class Screened(scf.hf.RHF):
    def get_veff(self, mol=None, dm=None, *_, **__):
        return 0.9 * np.asarray(super().get_veff(mol, dm))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (screened, "get_jk"),
        (lambda: Screened(build()), "get_veff"),
    ],
)
def test_another_repulsion_is_refused(make, cause):
    mf = make().run()
    for use in (mpccgen.avas, lambda mf: mpccgen.MPCC(mf, method="ccsd").run()):
        with pytest.raises(InputError, match=f"has its own .*{cause}"):
            use(mf)


@pytest.mark.parametrize(
    "make",
    [
        *(lambda symmetry=symmetry: with_eri(np.array, symmetry).run() for symmetry in ("s8", "s4", "s1")),
        lambda: with_cderi(np.array).run(),
        lambda: scf.RHF(build(basis="aug-cc-pvdz", cart=True)).run(),  # of which only some shells are compared
        lambda: scf.RHF(build(basis="aug-cc-pvdz")).density_fit().run(),
        lambda: scf.RHF(build()).density_fit(FIT, only_dfj=True).run(),
        lambda: scf.RHF(build()).run().density_fit(FIT),
        lambda: scf.RHF(build()).newton().density_fit(FIT).run(),
        lambda: scf.RHF(build()).run(conv_tol=1e-5),
        lambda: scf.ROHF(build(charge=1, spin=1, symmetry=True)).run(),
        lambda: scf.UHF(build(charge=1, spin=1)).PCM().run(),
        lambda: scf.RHF(build()).ddCOSMO().run(),
        lambda: scf.RHF(build("H 0 0 0", "6-31g", spin=1)).run(),
    ],
)
def test_an_ordinary_mean_field_is_stable_and_left_as_it_is(make):
    mf = make()
    orbitals, energy = np.array(mf.mo_coeff), mf.e_tot
    found = examined(mf)
    assert (found.mf, found.stable, found.remarks) == (mf, True, ())
    assert np.array_equal(mf.mo_coeff, orbitals) and mf.e_tot == energy


def moved(mf):
    mf.mol.set_geom_(1.001 * mf.mol.atom_coords(), unit="bohr")
    return mf


@pytest.mark.parametrize(
    "stale",
    [
        lambda: scf.RHF(build("Na 0 0 0", charge=1)).run().PCM(),
        lambda: scf.RHF(build("Na 0 0 0", charge=1)).density_fit(FIT).run().PCM(),
        lambda: scf.RHF(build("He 0 0 0")).run().x2c(),
        lambda: qmmm.mm_charge(scf.RHF(build("Na 0 0 0", charge=1)).run(), [[0, 0, 20]], [1.0]),
        lambda: moved(scf.RHF(build()).density_fit(FIT).run()),
        lambda: moved(solve_scf(build(), FIT)[0].mf),
    ],
)
def test_a_stale_mean_field_is_refused(stale):
    mf = stale()
    with pytest.raises(InputError, match=r"run\(\) again"):
        check_mean_field(mf)
        fock_matrices(mf)


@pytest.mark.parametrize("change", [lambda mf: mf, lambda mf: mf.density_fit(FIT), lambda mf: mf.newton()])
def test_a_saddle_is_found(change):
    mf = change(scf.RHF(build("N 0 0 0; N 0 0 1.8", symmetry=True))).run()
    found = examined(mf)
    assert (found.stable, [type(remark) for remark in found.remarks]) == (False, [Saddle])
    assert examined(mf, stability="skip").stable is None
    minimum, saddle = solve_like(mf, stability="auto")
    assert saddle.mf.e_tot == pytest.approx(mf.e_tot, abs=1e-8)
    assert minimum.mf.e_tot < mf.e_tot - 0.01 and minimum.mf.stability(return_status=True)[2]


def test_the_shallow_saddle_of_triplet_oxygen_raises_no_alarm():
    found = examined(scf.UHF(build("O 0 0 0; O 0 0 1.25", "cc-pvdz", spin=2)).run())
    assert (found.stable, [type(remark) for remark in found.remarks]) == (False, [Notice])


@pytest.mark.parametrize("change", [lambda mf: mf.x2c().density_fit(FIT), lambda mf: mf.newton(), lambda mf: mf.PCM()])
def test_its_like_is_solved_elsewhere(change):
    mf, there = change(scf.RHF(build())).run(), WATER.replace("0.757", "0.8")
    energy, (found,) = mf.e_tot, solve_like(mf, molecule_at(mf.mol, there))
    assert type(found.mf) is type(mf) and mf.e_tot == energy
    assert found.mf.e_tot == pytest.approx(change(scf.RHF(build(there))).run(conv_tol=1e-11).e_tot, abs=1e-9)


@pytest.mark.parametrize("symmetry", [False, True])
def test_a_field_gives_the_dipole_whatever_the_common_origin(symmetry):
    mol = build("O 0 0 0; H 0.56 0.56 0.56", spin=1, symmetry=symmetry)
    mf = scf.ROHF(mol).density_fit(FIT).run(conv_tol=1e-12)
    expected = mf.dip_moment(unit="au", verbose=0)[2]
    mol.set_common_origin((0, 0, 1))
    for solve in (
        lambda field: solve_like(mf, field=field),
        lambda field: solve_scf(
            mol.copy().set(symmetry=False), FIT, hamiltonian=Hamiltonian(field=field), reference="rohf"
        ),
    ):
        up, down = (solve((0, 0, step))[0].mf.e_tot for step in (1e-4, -1e-4))
        assert nuclear_dipole(mol)[2] - (up - down) / 2e-4 == pytest.approx(expected, abs=1e-3)

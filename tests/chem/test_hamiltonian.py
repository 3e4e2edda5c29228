import json
import pickle

import numpy as np
import pytest
from chemist import run_rhf
from pyscf import gto, mp, qmmm, scf
from pyscf.solvent import pcm

import mpccgen
from mpccgen.chem.scf import solvent
from mpccgen.chem.scf.given import check_mean_field
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import fock_matrices, scf_memory
from mpccgen.chem.scf.solvent import Continuum, dielectric_constant
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt
from mpccgen.runtime.threads import team

FIT, RI = "def2-universal-jkfit", "def2-svp-ri"
CHARGES = np.array([[0, 0, -3, 0.8], [1, 2, 3, -0.4]])
HYDROGEN_FLUORIDE = "F 0 0 0; H 0 0 0.92"


@pytest.fixture
def mol():
    return gto.M(atom=HYDROGEN_FLUORIDE, basis="6-31g", verbose=0)


def charged(mf):
    return qmmm.mm_charge(mf, CHARGES[:, :3], CHARGES[:, 3])


def in_methanol(mf):
    model = pcm.PCM(mf.mol)
    model.eps = dielectric_constant("methanol")
    return pcm.pcm_for_scf(mf, model)


def our_mp2(mf):
    return mpccgen.MPCC(mf, auxbasis=RI, method="mp2").run().e_corr


def pyscf_mp2(mf):
    """From the orbitals and their energies alone, which hold whatever was added to the Hamiltonian."""
    plain = scf.RHF(mf.mol).density_fit(RI)
    plain.mo_coeff, plain.mo_occ, plain.mo_energy = mf.mo_coeff, mf.mo_occ, mf.mo_energy
    plain.converged, plain.e_tot = True, mf.e_tot
    return mp.MP2(plain).kernel()[0]


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"x2c": True}, lambda mf: mf.x2c()),
        ({"solvent": "MeOH"}, in_methanol),
        ({"point_charges": CHARGES}, charged),
        ({"x2c": True, "solvent": "methanol"}, lambda mf: in_methanol(mf.x2c())),
        ({"x2c": True, "point_charges": CHARGES}, lambda mf: charged(mf.x2c())),
    ],
)
def test_energies_are_pyscfs(mol, options, change):
    ours = run_rhf(mol, FIT, 1e-8, hamiltonian=Hamiltonian.of(**options))
    theirs = change(scf.RHF(mol).density_fit(FIT)).run(conv_tol=1e-12, conv_tol_grad=1e-7)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-9)
    np.testing.assert_allclose(fock_matrices(ours)[0], fock_matrices(theirs)[0], atol=1e-6)
    np.testing.assert_allclose(fock_matrices(ours)[0], ours.get_fock(), atol=1e-9)
    assert [our_mp2(ours), our_mp2(theirs)] == pytest.approx([pyscf_mp2(theirs)] * 2, abs=3e-7)


def test_copper_in_a_relativistic_basis():
    mol = gto.M(atom="Cu 0 0 0", charge=1, basis="cc-pvtz-dk", verbose=0)
    assert run_rhf(mol, hamiltonian=Hamiltonian(x2c=True)).e_tot == pytest.approx(-1652.915, abs=1e-3)


def test_a_solvent_whose_integrals_are_not_all_kept(mol, monkeypatch):
    mol.build(basis="6-31g*", cart=True)
    monkeypatch.setattr(solvent, "BLOCK_BYTES", 100_000)
    monkeypatch.setattr(solvent, "KEPT_BYTES", 300_000)
    density, model = scf.RHF(mol).get_init_guess(), Continuum(mol, "methanol")
    energy, field = in_methanol(scf.RHF(mol)).with_solvent.kernel(density)
    for threads in (2, 1):
        with team(threads):
            ours = model.kernel(density)
        assert ours[0] == pytest.approx(energy, abs=1e-11)
        np.testing.assert_allclose(ours[1], field, atol=1e-11)


def test_a_ghost_has_no_cavity(mol):
    far = [[0, [1e4, 1.0]]]  # too tight to be of any use
    ghosted = gto.M(atom=HYDROGEN_FLUORIDE + "; ghost-He 0 0 2.5", basis={"default": "6-31g", "ghost-He": far})
    ghosted.verbose = 0
    alone, beside = (run_rhf(one, FIT, hamiltonian=Hamiltonian.of(solvent="water")) for one in (mol, ghosted))
    assert beside.with_solvent.e == pytest.approx(alone.with_solvent.e, abs=1e-6)


def test_an_ion_with_a_core_potential_has_borns_energy():
    mol = gto.M(atom="Rb 0 0 0", charge=1, basis="def2-svp", ecp="def2-svp", verbose=0)
    born = -(1 - 1 / dielectric_constant("water")) / (2 * 1.2 * pcm.modified_Bondi[37])
    assert run_rhf(mol, FIT, hamiltonian=Hamiltonian.of(solvent="water")).with_solvent.e == pytest.approx(
        born, rel=1e-4
    )


def test_the_value_is_plain():
    hamiltonian = Hamiltonian.of(x2c=True, point_charges=CHARGES)
    assert pickle.loads(pickle.dumps(hamiltonian)) in {hamiltonian}
    assert json.loads(json.dumps(hamiltonian.as_dict())) == {"x2c": True, "point_charges": CHARGES.tolist()}
    assert Hamiltonian.of().as_dict() == {}


@pytest.mark.parametrize(
    ("spelling", "name"), [("Water", "water"), ("DMSO", "dimethylsulfoxide"), ("hexane", "n-hexane")]
)
def test_solvent_spellings(spelling, name):
    assert Hamiltonian.of(solvent=spelling).solvent == name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvent": "watr"}, "Did you mean 'water'"),
        ({"solvent": ""}, "Unknown solvent"),
        ({"solvent": 78.4}, "must be a name"),
        ({"x2c": "no"}, "True or False"),
        ({"solvent": "water", "point_charges": CHARGES}, "not screen"),
        ({"point_charges": [[0, 0, 0.93, 0.4]]}, r"atom 1 \(H\), on top of its nucleus"),
    ],
)
def test_refusals(mol, options, message):
    with pytest.raises(InputError, match=message):
        Hamiltonian.of(**options).check(mol)


def test_a_charge_inside_an_atom_is_warned_of(mol):
    assert [type(remark) for remark in Hamiltonian.of(point_charges=[[0, 0.2, 0, 1]]).check(mol)] == [Doubt]
    assert Hamiltonian.of(point_charges=CHARGES).check(mol) == []


def test_x2c_with_a_core_potential_is_refused():
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    with pytest.raises(InputError, match="core potential"):
        run_rhf(mol, hamiltonian=Hamiltonian(x2c=True))


@pytest.mark.parametrize("hamiltonian", [Hamiltonian(x2c=True), Hamiltonian(solvent="water")])
def test_memory_counts_what_is_added(mol, hamiltonian):
    assert scf_memory(mol, FIT, hamiltonian)[0] > scf_memory(mol, FIT)[0]


def test_a_users_x2c_that_hides_the_charges_is_refused(mol):
    mf = charged(scf.RHF(mol)).x2c().run()
    np.testing.assert_allclose(mf.get_hcore(), scf.RHF(mol).x2c().get_hcore(), atol=1e-10)
    with pytest.raises(InputError, match="Add them last"):
        check_mean_field(mf)


@pytest.mark.parametrize("change", [lambda mf: mf.x2c(), charged, in_methanol])
def test_a_hamiltonian_changed_after_the_run_is_refused(mol, change):
    with pytest.raises(InputError, match=r"run\(\) again"):
        fock_matrices(change(run_rhf(mol, FIT)))


def test_a_placeholder_radius_is_named():
    in_water = Hamiltonian.of(solvent="water")
    _, notice = in_water.check(gto.M(atom="Fe 0 0 0; Zn 0 0 3; O 0 0 5; ghost-Ti 0 0 7", basis="sto-3g", verbose=0))
    assert "no radius for Fe, so" in notice.fact
    assert len(in_water.check(gto.M(atom="Zn 0 0 3; O 0 0 5", basis="sto-3g", verbose=0))) == 1

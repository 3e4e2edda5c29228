"""The orbitals' response and the contraction with derivative integrals, on a model that needs no generated kernel."""

from dataclasses import replace

import numpy as np
import pytest
from chemist import run_scf
from differences import AMIDOGEN, HOF, METHANE, NITROGEN, WATER, along, direction_for, molecule
from pyscf import qmmm, scf

from mpccgen.chem.basis.survey import fitting_basis
from mpccgen.chem.gradient import z_vector
from mpccgen.chem.gradient.densities import Densities
from mpccgen.chem.gradient.response import respond
from mpccgen.chem.gradient.support import check_differentiable
from mpccgen.chem.integrals import fitting as fitting_module
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import Fragment, whole_space
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.errors import InputError, Missed, NoAnalyticGradient
from mpccgen.remarks import NarrowCut
from mpccgen.storage.packed import PackedStack

VALENCE = ["2p", "H 1s"]
CHARGES = [(1.5, 1.9, -0.7, 0.6), (-2.0, 0.3, 1.6, -0.4)]


def model(mf, fragment, fitting):
    """Direct MP2 in any orbitals, with the fragment's pairs doubled, plus polynomials in the other blocks."""
    J, spins, energy = fitting.integrals(float, False)[:], [], 0.0
    for own, fock in zip(fragment.spins, fock_matrices(mf)):
        C, o, I, A = np.hstack([own.occupied, own.virtual]), own.n_occ, own.n_frag_occ, own.n_frag_vir
        F, B = C.T @ fock @ C, C.T @ J @ C
        inside = np.outer(np.arange(o) < I, np.arange(own.n_vir) < A)
        spins.append((own, F[:o, :o], F[:o, o:], F[o:, o:], B[:, :o, :o], B[:, :o, o:], B[:, o:, o:], inside))
    densities = []
    for own, F_oo, F_ov, F_vv, J_oo, J_ov, J_vv, inside in spins:
        d_oo, d_vv, dJ_ov = np.zeros(F_oo.shape), np.zeros(F_vv.shape), np.zeros(J_ov.shape)
        for _, G_oo, _, G_vv, _, K_ov, _, other in spins:
            weights = 1 + np.multiply.outer(inside, other)
            source = weights * np.tensordot(J_ov, K_ov, (0, 0))
            t = first_order(source, [-F_oo, F_vv, -G_oo, G_vv])
            energy += np.sum(t * source)
            d_oo -= 2 * np.tensordot(t, t, [(1, 2, 3)] * 2)
            d_vv += 2 * np.tensordot(t, t, [(0, 2, 3)] * 2)
            dJ_ov += 4 * np.tensordot(K_ov, weights * t, [(1, 2), (2, 3)])
        holes, particles = np.diag(inside.any(axis=1)) / 20, np.diag(inside.any(axis=0)) / 20
        charge, field = np.tensordot(J_oo, holes), np.tensordot(J_vv, particles) + np.tensordot(J_ov, F_ov)
        energy += charge @ field
        dJ_ov += np.multiply.outer(charge, F_ov)
        dJ_oo, dJ_vv = np.multiply.outer(field, holes), np.multiply.outer(charge, particles)
        densities.append(Densities(own, d_oo, np.tensordot(charge, J_ov, 1), d_vv, dJ_oo, dJ_ov, dJ_vv))
    return mf.e_tot + energy, densities


def first_order(source, operators):
    values, vectors = zip(*map(np.linalg.eigh, operators))
    for U in vectors:
        source = np.tensordot(source, U, (0, 0))
    t = -source / sum(np.ix_(*values))
    for U in vectors:
        t = np.tensordot(t, U, (0, 1))
    return t


def fitted_scf(mol, guess=None, **additions):
    return run_scf(mol, None, 1e-9, guess_density=guess, hamiltonian=Hamiltonian.of(**additions), stability="skip").mf


def exact_scf(mol, guess=None):
    mf = scf.HF(mol).set(conv_tol=1e-13, conv_tol_grad=1e-9, chkfile=None, max_cycle=200)
    mf.kernel(guess)
    return mf


def ri(mol):
    return Fitting(mol, fitting_basis(mol, None, correlation=True))


def solved(mf, fit=ri, **options):
    fragment, fitting = avas(mf, **({"minao": "sto-3g"} | options)), fit(mf.mol)
    return fitting, *model(mf, fragment, fitting)


def check_gradient(mol, solve=fitted_scf, fit=ri, step=2e-3, **options):
    mf, direction = solve(mol), direction_for(mol)
    fitting, _, densities = solved(mf, fit, **options)
    assert all(0 < spin.fragment.n_frag_vir < spin.fragment.n_vir for spin in densities)
    response = respond(mf, fitting, densities, tolerance=1e-9)
    expected = along(lambda moved: solved(solve(moved, mf.make_rdm1()), fit, **options)[1], mol, direction, step)
    assert np.sum(response.gradient * direction) == pytest.approx(expected, abs=2e-7)
    return response


@pytest.mark.parametrize(
    ("atoms", "spin", "options"),
    [
        (HOF, 0, {"ao": ["O 2p", "H 1s"], "minao": "minao", "frozen": 2}),
        (WATER, 0, {"atoms": [0, 2], "size": (2, 1), "frozen": 1}),
        (WATER + "; ghost-H 0.3 1.5 1.1", 0, {}),
        (METHANE, 0, {"ao": "C 2p", "size": (3, 3), "frozen": 1}),
        (NITROGEN, 0, {"ao": "2p", "frozen": 2}),
        (AMIDOGEN, 1, {"ao": VALENCE, "frozen": 1}),
        ("O 0 0 0; H 0.3 0.5 0.8", 1, {"ao": VALENCE}),  # its Hessian has a flat mode
    ],
)
def test_the_gradient_is_the_energys_slope(atoms, spin, options):
    mol = molecule(atoms, spin=spin)
    response = check_gradient(mol, **options)
    assert abs(response.gradient.sum(axis=0)).max() < 1e-9
    assert abs(np.cross(mol.atom_coords(), response.gradient).sum(axis=0)).max() < 1e-7
    assert not response.remarks


@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (AMIDOGEN, 1)])
def test_a_users_scf_with_exact_integrals(atoms, spin):
    check_gradient(molecule(atoms, spin=spin), exact_scf, ao=VALENCE, frozen=1)


def test_a_users_fitted_scf_in_cartesian_functions():
    def solve(mol, guess=None):
        mf = scf.RHF(mol).density_fit("def2-svp-jkfit").set(conv_tol=1e-13, conv_tol_grad=1e-9, chkfile=None)
        return mf.run(guess)

    check_gradient(molecule("F 0 0 0; H 0.3 0.5 0.7", "6-31g*", cart=True), solve, ao=VALENCE)


def test_x2c_and_point_charges():
    check_gradient(
        molecule("Cl 0 0 0; H 0.5 0.7 1.0"),
        lambda mol, guess=None: fitted_scf(mol, guess, x2c=True, point_charges=CHARGES),
        ao=["3p", "H 1s"],
        frozen=5,
    )


@pytest.mark.parametrize(
    ("atoms", "basis", "charge", "frozen"),
    [
        ("Be 0 0 0; Al 0.9 1.2 1.9", "3-21g", 1, "core"),  # Be 1s lies under Al 2p
        ("C 0 0 0; O 0.3 0.6 0.9", {"C": "6-31g", "O": "cc-pcvdz"}, 0, "auto"),
    ],
)
def test_a_core_that_is_not_the_lowest(atoms, basis, charge, frozen):
    check_gradient(molecule(atoms, basis, charge=charge), exact_scf, minao="minao", frozen=frozen)


def test_a_core_potential():
    mol = molecule("I 0 0 0; H 0.5 0.9 1.3", {"I": "lanl2dz", "H": "6-31g"}, ecp={"I": "lanl2dz"})
    check_gradient(mol, ao=["5p", "H 1s"], minao="minao")


def test_functions_that_are_left_out_for_linear_dependence():
    twins = [[0, [exponent, 1.0]] for exponent in (3.0, 0.6, 0.6006, 0.15)]
    mol = molecule("H 0 0 0; H 0.2 0.3 0.7; He 1.1 0.9 -0.4", {"H": twins, "He": "6-31g"})
    assert fitted_scf(mol).mo_coeff.shape == (10, 8)
    check_gradient(mol, atoms=[0], size=(1, 1))


def test_a_metric_with_dropped_eigenvectors(monkeypatch):
    monkeypatch.setattr(fitting_module, "LINEAR_DEPENDENCE", 3e-2)  # so high that the dropped ones matter
    mol = molecule("H 0 0 0; H 0.2 0.3 0.7; He 1.1 0.9 -0.4")
    assert ri(mol).n_aux < ri(mol).weights.shape[1]
    check_gradient(mol, atoms=[0], size=(1, 1))


@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (AMIDOGEN, 1)])
def test_the_dipole_is_the_slope_in_a_field(atoms, spin):
    mol, axis = molecule(atoms, spin=spin), np.array([0.48, -0.6, 0.64])
    mf = exact_scf(mol)
    fitting, _, densities = solved(mf, ao=VALENCE, frozen=1)

    def energy(strength):
        polarised = mf.copy()
        polarised.get_hcore = lambda *_: mf.get_hcore() + strength * np.tensordot(axis, mol.intor("int1e_r"), 1)
        return solved(polarised.run(mf.make_rdm1()), ao=VALENCE, frozen=1)[1]

    slope = (8 * (energy(1e-3) - energy(-1e-3)) - energy(2e-3) + energy(-2e-3)) / 12e-3
    response = respond(mf, fitting, densities, tolerance=1e-9, forces=False)
    assert response.dipole @ axis == pytest.approx(mol.atom_charges() @ mol.atom_coords() @ axis - slope, abs=2e-7)
    assert np.sum(response.density * mf.get_ovlp()) == pytest.approx(mol.nelectron)


@pytest.fixture(scope="module")
def water():
    mf = fitted_scf(molecule(WATER))
    fitting, _, densities = solved(mf, ao=VALENCE, frozen=1)
    return mf, fitting, densities


def test_no_memory_and_densities_on_disk_give_the_same(water, monkeypatch):
    mf, fitting, (spin,) = water
    expected = respond(*water).gradient
    monkeypatch.setattr(fitting_module, "BLOCK_PAIRS", 20)
    monkeypatch.setattr("mpccgen.storage.work.CACHE_BYTES", 10_000)
    stack, lower = PackedStack(*spin.J_vv.shape[:2], float, spill=True), np.tril_indices(spin.J_vv.shape[1])
    stack.write(0, 0, spin.J_vv[:, *lower])
    assert abs(respond(mf, fitting, [replace(spin, J_vv=stack)], room=0).gradient - expected).max() < 1e-10
    stack.close()


def test_a_response_that_does_not_converge_is_an_error(water, monkeypatch):
    monkeypatch.setattr(z_vector, "MOST_STEPS", 2)
    with pytest.raises(Missed, match="response did not converge"):
        respond(*water)


def test_a_lagrangian_that_lacks_a_multiplier_is_an_error(water):
    mf, fitting, (spin,) = water
    with pytest.raises(Missed, match="would lack a term"):
        respond(mf, fitting, [replace(spin, F_vv=spin.F_vv + 0.01)])


def test_a_narrow_cut_is_warned_of_and_a_closed_one_refused():
    mf = fitted_scf(molecule(NITROGEN))
    fitting, _, densities = solved(mf, ao="2p", size=(1, 3), frozen=2)
    with pytest.raises(InputError, match="occupied orbitals goes through a degenerate set"):
        respond(mf, fitting, densities)
    mf = fitted_scf(molecule("N 0 0 0; N 0 0 1.3"))
    fitting, _, densities = solved(mf, ao="2p", frozen=1)
    (remark,) = respond(mf, fitting, densities).remarks
    assert isinstance(remark, NarrowCut) and "--frozen" in remark.sentence()


def with_a_field(mol):
    mf = scf.RHF(mol)
    mf.get_hcore = lambda *_: scf.hf.get_hcore(mol) + 1e-4 * mol.intor("int1e_r")[0]
    return mf


def with_a_restraint(mol):
    mf = scf.RHF(mol)
    mf.energy_nuc = lambda: mol.energy_nuc() + 1e-4
    return mf


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda mol: scf.ROHF(mol.set(charge=1, spin=1).build()), "ROHF"),
        (lambda mol: Hamiltonian.of(solvent="water").applied_to(scf.RHF(mol)), "solvent"),
        (lambda mol: qmmm.mm_charge(scf.RHF(mol), [(2, 2, 2)], [0.5], [1.0]), "smeared"),
        (with_a_field, "one-electron Hamiltonian has an unknown addition"),
        (with_a_restraint, "energy has an unknown addition"),
    ],
)
def test_a_mean_field_that_cannot_be_differentiated_is_refused(make, reason):
    mf = make(molecule(WATER, "sto-3g")).run()
    with pytest.raises(NoAnalyticGradient, match=reason):
        check_differentiable(mf, whole_space(mf).spins)


def test_unknown_two_electron_integrals_are_refused():
    mf = scf.RHF(molecule(WATER)).density_fit(only_dfj=True).run()
    fitting, _, densities = solved(mf)
    with pytest.raises(NoAnalyticGradient, match="two-electron"):
        respond(mf, fitting, densities)


def test_a_users_own_orbitals_are_refused(water):
    mf, _, (spin,) = water
    own, occupied, virtual = spin.fragment, mf.mo_coeff[:, :5], mf.mo_coeff[:, 5:]
    mixed = np.hstack([occupied[:, :2] @ [[0.6], [0.8]], occupied[:, 2:]])
    for fragment, reason in [
        (Fragment(own.occ_fragment, own.occ_environment, own.vir_fragment, own.vir_environment), "did not choose"),
        (replace(own, occ_fragment=occupied[:, 1:4], occ_environment=occupied[:, 4:]), "did not choose"),
        (Fragment(occupied, None, virtual[:, :-1], None), "left out"),
        (Fragment(mixed, None, virtual, None), "not canonical"),
    ]:
        with pytest.raises(NoAnalyticGradient, match=reason):
            check_differentiable(mf, [fragment])

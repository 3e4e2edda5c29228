"""Lambda and the densities against PySCF, and the derivatives by F and J against differences of the energy."""

from contextlib import contextmanager
from copy import copy
from functools import cache

import numpy as np
import pytest
from embedded import embedding
from mpccgen.equations import (
    A,
    B,
    C,
    Correction,
    D,
    Diagram,
    I,
    Intermediate,
    J,
    J_bare,
    Q,
    Tensor,
    V,
    a,
    b,
    ccsd,
    elementwise,
    g_bare,
    i,
    k,
    mp2,
    t1,
    t2,
    u,
)
from pyscf import cc, gto, scf

import mpccgen
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.errors import Missed, NoAnalyticGradient
from mpccgen.methods.results import Counts
from mpccgen.solve.derivatives.orbitals import NaturalCut, canonical_multipliers

AUXBASIS, STEP = "def2-svp-ri", 1e-5
ATOMS = {
    "water": "O 0 0.05 0.03; H 0.93 0.1 0.16; H -0.26 1.0 -0.05",
    "amidogen": "N 0 0.05 0.03; H 1.0 0.1 0.16; H -0.26 1.05 -0.05",
    "methane": "C 0 0 0; H .63 .63 .63; H .63 -.63 -.63; H -.63 .63 -.63; H -.63 -.63 .63",
}


@cache
def mean_field(name):
    mol = gto.M(atom=ATOMS[name], basis="6-31g", spin=int(name == "amidogen"), verbose=0)
    return scf.HF(mol).density_fit(AUXBASIS).run(conv_tol=1e-13, conv_tol_grad=1e-9)


def calculation_of(mf, method, *, count=0, triples_count=0, **options):
    """On one bond. `count` natural virtuals replace AVAS's."""
    fragment, n_spins = mpccgen.avas(mf, minao="6-31g", atoms=[0], threshold=0.75, frozen=1), 1 + mf.mol.spin
    counts = Counts((0, count) * n_spins if count else None, (triples_count,) * n_spins if triples_count else None)
    cuts = {"occupation": 1e-4 if count else None, "triples_occupation": 1e-4 if triples_count else None}
    return embedding(mf, fragment, counts, method=method, auxbasis=AUXBASIS, tol=1e-11, **cuts, **options)


@contextmanager
def differentiated(calculation):
    calculation.solve()
    with calculation.derivative() as derivative:
        yield derivative


class Direction:
    """A change of F and of J over atomic orbitals. It keeps F_ov zero, and the frozen orbital canonical."""

    def __init__(self, mf):
        rng, self.mf, self.fock = np.random.default_rng(0), mf, mf.get_fock()
        n, spins = mf.mol.nao, zip(mf.mo_coeff.reshape(-1, *mf.mo_coeff.shape[-2:]), np.atleast_2d(mf.mo_occ))
        self.dF = []
        for orbitals, filling in spins:
            change, duals = rng.standard_normal((n, n)) * (filling == filling[:, None]), mf.get_ovlp() @ orbitals
            change[0] = change[:, 0] = 0
            self.dF.append(duals @ (change + change.T) @ duals.T / 10)
        dJ = rng.standard_normal((embedding(mf, method="mp2", auxbasis=AUXBASIS).sizes["Q"], n, n))
        self.dJ = (dJ + dJ.transpose(0, 2, 1)) / 100

    def energy(self, step, method, options):
        moved, made = copy(self.mf), Fitting.integrals
        moved.get_fock = lambda *_, **__: self.fock + step * np.reshape(self.dF, self.fock.shape)

        def integrals(fitting, dtype, spill):
            stack = made(fitting, dtype, spill)
            stack.write(0, 0, stack.read(0, len(stack)) + step * self.dJ[:, *np.tril_indices(stack.shape[1])])
            return stack

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Fitting, "integrals", integrals)
            return calculation_of(moved, method, **options).solve().e_corr

    def slope(self, densities):
        total = 0
        for spin, dF in zip(densities, self.dF):
            o, v = spin.fragment.occupied, spin.fragment.virtual
            J_vv = 0 if spin.J_vv is None else spin.J_vv[:]
            for left, right, fock, fitted in (
                (o, o, spin.F_oo, spin.J_oo),
                (o, v, spin.F_ov, spin.J_ov),
                (v, v, spin.F_vv, J_vv),
            ):
                total += np.sum(fock * (left.T @ dF @ right)) + np.sum(fitted * (left.T @ self.dJ @ right))
        return total


trace = Tensor("trace", (V, V))
TRACED = (
    ccsd.remove("PPL", "A", "B", "C", "D", "E", "F", "EPV", "PHL")
    .define(Intermediate(trace[a, b], J_bare[Q, k, k] * J_bare[Q, a, b]))
    .add(Diagram("traced", trace[a, b] * t1[i, b] / 50))
    .named("traced")
)
LADDER = Correction("ladder", u[I, J, A, B] * g_bare[A, C, B, D] * t2[I, J, C, D])  # an empty fragment stands for all


@pytest.mark.parametrize(
    ("molecule", "method", "options"),
    [
        ("water", "mp2", {}),
        ("water", "mpcc", {"natural": 2}),
        ("water", "mpcc-cc2", {"low_level": "dense"}),
        ("water", "dcsd", {}),
        ("water", TRACED, {}),
        ("water", "mpcc(2)", {"count": 3}),
        ("water", "mpcc(t)", {"count": 3, "triples_count": 5}),
        ("methane", "mpcc(t)", {"count": 4, "triples_count": 7}),
        ("water", "ccsd(t)", {}),
        ("water", mp2.correct(LADDER).named("mp2-ladder"), {}),
        ("amidogen", "mp2", {}),
        ("amidogen", "ccsd", {}),
        ("amidogen", TRACED.direct(), {}),
    ],
    ids=lambda value: getattr(value, "name", None) or ",".join(value) if not isinstance(value, str) else value,
)
def test_the_derivatives_by_the_integrals(molecule, method, options):
    direction = Direction(mean_field(molecule))
    calculation = calculation_of(direction.mf, method, **options)
    with differentiated(calculation) as derivative:
        slope = direction.slope(derivative.densities)
    up, down = (direction.energy(step, method, options) for step in (STEP, -STEP))
    assert abs(slope) > 1e-3
    assert slope == pytest.approx((up - down) / (2 * STEP), abs=2e-7)


@pytest.mark.parametrize("molecule", ["water", "amidogen"])
def test_lambda_and_the_density_of_ccsd_are_pyscf_s(molecule):
    mf = mean_field(molecule)
    theirs = cc.CCSD(mf, frozen=1).run(conv_tol=1e-12, conv_tol_normt=1e-9)
    ours = mpccgen.MPCC(mf, method="ccsd", frozen=1, auxbasis=AUXBASIS).run(conv_tol=1e-9)
    # Each spin's orbitals are made canonical again, which may change their signs.
    orbitals = zip(*(x if molecule == "amidogen" else [x] for x in (ours.mo_coeff, mf.mo_coeff)))
    signs = [np.sign(np.diag(own.T @ mf.get_ovlp() @ other[:, 1:])) for own, other in orbitals]
    (l1, l2), (their_l1, their_l2) = ours.solve_lambda(), theirs.solve_lambda()
    if molecule == "water":
        assert all(signs[0] == 1)
        np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=1e-7)
        blocks = [(l1, their_l1, [0]), (l2, their_l2, [0, 0])]
    else:
        blocks = zip((*l1, *l2), (*their_l1, *their_l2), ([0], [1], [0, 0], [0, 1], [1, 1]))
    for own, other, spins in blocks:
        axes = [signs[spin][: own.shape[n]] for n, spin in enumerate(spins)]
        axes += [signs[spin][own.shape[n] :] for n, spin in enumerate(spins)]
        np.testing.assert_allclose(own * np.prod(np.meshgrid(*axes, indexing="ij"), axis=0), other, atol=1e-7)
    np.testing.assert_allclose(ours.make_rdm1(ao_repr=True), theirs.make_rdm1(ao_repr=True), atol=1e-7)


def test_the_relaxed_density_gives_the_dipole_in_any_orbitals():
    mf = mean_field("water")
    embedding = mpccgen.MPCC(mf, mpccgen.avas(mf, minao="minao", frozen=1), auxbasis=AUXBASIS)
    atomic, molecular = embedding.make_rdm1(relaxed=True, ao_repr=True), embedding.make_rdm1(relaxed=True)
    orbitals = np.hstack([mf.mo_coeff[:, :1], embedding.mo_coeff])
    np.testing.assert_allclose(orbitals @ molecular @ orbitals.T, atomic, atol=1e-10)
    np.testing.assert_allclose(mf.dip_moment(dm=atomic, unit="AU"), embedding._calculation.response().dipole, atol=1e-7)
    assert np.trace(molecular) == pytest.approx(10) == np.trace(embedding.make_rdm1())


@pytest.mark.parametrize("method", ["mp2", "ccsd(t)"])
def test_linearly_dependent_fitting_functions_change_no_derivative(method):
    plain = {element: gto.basis.load(AUXBASIS, element) for element in "OH"}
    repeated = plain | {"H": [*plain["H"], plain["H"][0]]}
    expected, found = (mpccgen.MPCC(mean_field("water"), auxbasis=aux, method=method) for aux in (plain, repeated))
    np.testing.assert_allclose(*(each.nuc_grad_method().kernel() for each in (found, expected)), atol=1e-7)
    np.testing.assert_allclose(found.make_rdm1(), expected.make_rdm1(), atol=1e-7)


def test_what_has_no_derivative_is_refused():
    mf = mean_field("water")
    calculation = calculation_of(mf, "mpcc", low_level="boundary")
    with pytest.raises(NoAnalyticGradient, match="boundary"), differentiated(calculation):
        pass
    squares = Diagram("squares", elementwise(t1[i, a], t1[i, a]) * 10)
    calculation = calculation_of(mf, TRACED.replace("traced", squares.expression).named("squares"))
    with pytest.raises(NoAnalyticGradient, match="are mixed"), differentiated(calculation):
        pass


def test_multipliers_that_do_not_converge_are_no_result():
    calculation = calculation_of(mean_field("water"), "ccsd")
    calculation.solve()
    calculation.settings = calculation.settings.replace(max_cycle=3)
    with pytest.raises(Missed, match="Lambda equations have a residual"), calculation.derivative():
        pass


def test_a_cut_between_close_occupations_is_doubted():
    cut, slope = NaturalCut("The cut", "occupation", *np.hsplit(np.eye(3), [1])), np.triu(np.ones((3, 3)))
    assert not cut.multipliers(np.diag([1e-4, 9e-5, 1e-6]), slope)[1]
    (doubt,) = cut.multipliers(np.diag([1e-4, 0.999e-4, 1e-6]), slope)[1]
    assert "nearly meet" in doubt.fact


def test_a_level_that_no_symmetry_makes_degenerate_is_refused():
    with pytest.raises(NoAnalyticGradient, match="by accident"):
        canonical_multipliers(np.eye(2), np.array([1e-3, 2e-3]), np.zeros((2, 2)), 2, 8)

"""From a mean field to a result: shared integrals, failures, remarks and threads."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from embedded import embedding, mean_field, water
from pyscf import gto, scf

import mpccgen
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.errors import Missed
from mpccgen.methods.reference import Reference
from mpccgen.runtime import Executor
from mpccgen.settings import Settings
from mpccgen.solve import planning
from mpccgen.solve.choice import choose
from mpccgen.solve.diagnostics import doubts
from mpccgen.solve.diis import norm
from mpccgen.solve.equations import Equations
from mpccgen.solve.plan import Plan
from mpccgen.solve.solution import Solver
from mpccgen.storage.integrals import Integrals, Storage
from mpccgen.workbench.method_script import method_script
from mpccgen.workbench.show import as_latex

WATER = Path(__file__).parents[1] / "molecules" / "water.xyz"


@pytest.fixture
def made(monkeypatch):
    """The dtype of each set of integrals that is made for the correlation."""
    dtypes, fitting = [], Integrals.factors

    def noting(self):
        found = fitting(self)
        found.integrals = lambda dtype, spill: dtypes.append(dtype.name) or Fitting.integrals(found, dtype, spill)
        return found

    monkeypatch.setattr(Integrals, "factors", noting)
    return dtypes


def blocks(reference, fragment, *how):
    return reference.integrals.blocks(reference.problem(fragment).spins, *how)


@pytest.mark.parametrize(
    "options", [{"minao": "sto-3g", "natural": 3}, {"method": "mpcc(2)", "minao": "sto-3g", "natural": 3}], ids=str
)
def test_all_stages_share_one_set_of_integrals(made, options):
    result = mpccgen.run(WATER, "cc-pvdz", frozen=0, compare="ccsd", tol=1e-8, **options)
    assert made == ["float64"]
    mf = mean_field("water")
    fragment = mpccgen.avas(mf, minao="sto-3g", natural=3)
    assert fragment.n_frag_vir == 5 and not fragment.warnings
    for found, method in ((result, options.get("method", "mpcc")), (result["ccsd"], "ccsd")):
        alone = mpccgen.MPCC(mf, fragment, method=method).run(conv_tol=1e-8)
        assert found["e_corr"] == pytest.approx(alone.e_corr, abs=1e-8)


@pytest.mark.parametrize("storage", [Storage(), Storage(spill=True), Storage(unpacked=True)])
def test_turned_integrals_equal_new_ones(made, storage):
    mf = mean_field("water")
    first, second = mpccgen.avas(mf, "O 2p", frozen=1), whole_space(mf, 1)
    with Reference(mf, Settings()) as turning, Reference(mf, Settings()) as other:
        blocks(turning, first, storage)
        turned, new = blocks(turning, second, storage), blocks(other, second, storage)
        for name in new:
            np.testing.assert_allclose(turned[name][:], new[name][:], atol=1e-11)
        assert len(made) == 2
        assert blocks(turning, whole_space(mf, 0), storage)["J_oo"].shape == (84, 5, 5)  # another space
        assert len(made) == 3


def test_atomic_integrals_are_kept_only_where_there_is_room():
    mf, storage = mean_field("water"), Storage(with_vv=False)
    for spare, kept in ((1e9, True), (1e3, False), (0, False)):
        blocks(reference := Reference(mf, Settings()), whole_space(mf), storage, spare)
        assert (reference.integrals.nbytes > 0) == kept


def test_a_run_goes_on_in_float64(made, monkeypatch):
    expected = water().run(conv_tol=1e-9)
    monkeypatch.setattr(planning, "SMALL", 0)
    monkeypatch.setattr(planning, "TIGHT", 1e-9)
    solution = embedding(expected.mf, expected.fragment, tol=1e-9).solve()
    assert made[1:] == ["float32", "float64"] and solution.converged
    assert solution.e_corr == pytest.approx(expected.e_corr, abs=1e-9)


def test_the_solver_takes_any_blocks():
    class Quadratic:
        """x + x^2 = 0.1 in every element."""

        plan = Plan(choose(), {})

        def start(self, shift):
            return {"a": np.zeros((2, 3)), "b": np.zeros((0, 3)), "ab": np.full((2, 1, 3, 3), 0.2)}

        def evaluate(self, state):
            residuals = {name: x + x * x - 0.1 for name, x in state.amplitudes.items()}
            return replace(state, residual=norm(*residuals.values()), goal=1e-10, energy=0), residuals

        def step(self, residuals, shift):
            return {name: -residuals[name] for name in sorted(residuals)}

    state = Solver(Quadratic(), 30, lambda _: None).solve()
    assert state.converged and state.amplitudes["ab"] == pytest.approx((np.sqrt(1.4) - 1) / 2)


@pytest.mark.parametrize("good_calls", [0, 2])
def test_an_inner_solvers_miss_is_never_a_converged_result(monkeypatch, good_calls):
    calls, results = [], Equations.results

    def missing(*arguments):
        calls.append(None)
        if len(calls) > good_calls:
            raise Missed("GMRES missed.")
        return results(*arguments)

    monkeypatch.setattr(Equations, "results", missing)
    if good_calls:
        cc = water().run()
        assert not cc.converged and "GMRES missed." in cc.warnings[-1]
    else:
        with pytest.raises(Missed, match="GMRES missed"):
            water().run()


@pytest.mark.parametrize("method", ["mp2", "mpcc", "ccsd"])
def test_a_closed_gap_is_refused(method):
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0)).run()
    mf.mo_occ = np.array([0.0, 2, 0, 0])  # an excited determinant, which is an SCF solution by symmetry
    mf.get_occ = lambda *_: np.array([0.0, 2, 0, 0])
    mf.kernel(mf.make_rdm1())
    with pytest.raises(mpccgen.InputError, match="no gap"):
        mpccgen.MPCC(mf, method=method).run()


def test_frozen():
    mf = mean_field("water")
    expected = mpccgen.MPCC(mf, whole_space(mf, 1), method="mp2").run().e_corr
    assert mpccgen.MPCC(mf, method="mp2", frozen=1).run().e_corr == pytest.approx(expected, abs=1e-12)
    assert mpccgen.MPCC(mf, frozen="core").fragment.n_occ == 4
    assert mpccgen.MPCC(mf, mpccgen.avas(mf, frozen=1), frozen="core").fragment.n_occ == 4
    with pytest.raises(mpccgen.InputError, match="the fragment freezes 0"):
        mpccgen.MPCC(mf, mpccgen.avas(mf), frozen=1)
    with pytest.raises(mpccgen.InputError, match="--natural"):
        mpccgen.avas(mf, natural=-1)


def test_remarks_on_a_users_mean_field():
    mf = mean_field("water")
    correlated, frozen = (mpccgen.MPCC(mf, method="mp2", frozen=count).run() for count in (0, 1))
    assert "core" in correlated.notices[0] and not correlated.warnings and not frozen.notices
    assert "does not suit O" in " ".join(mpccgen.MPCC(mf, auxbasis="sto-3g", method="mp2").warnings)
    unfit = scf.RHF(mf.mol).density_fit(auxbasis="6-31g").run()
    assert "HF energy" in " ".join(mpccgen.MPCC(unfit, method="mp2").warnings)


def test_diagnostics_are_judged_by_what_the_method_has():
    def said(kind, t1=0.0, environment=0.0):
        figures = {"t1": t1, "gap": 1, "largest_fragment_amplitude": 0, "largest_environment_amplitude": environment}
        return " ".join(doubt.sentence() for doubt in doubts(figures, kind))

    assert "T1" in said("whole", 0.06) and not said("chosen", 0.03)
    assert "Enlarge" in said("chosen", environment=0.2) and "Enlarge" not in said("empty", environment=0.2)


def test_show_names_the_bare_tensors():
    method = choose()
    assert "F_bare[i,a] * t1[i,a]" in method_script(method) and r"2\,F_{ia}\,t_{i}^{a}" in as_latex(method)


def test_only_the_threads_that_are_busy_and_fit_are_used(monkeypatch):
    for module in ("solve.plan", "solve.planning", "storage.work"):
        monkeypatch.setattr(f"mpccgen.{module}.default_threads", lambda: 64)
    monkeypatch.setattr(planning, "Executor", lambda threads=64: Executor(threads))
    document = mpccgen.run(WATER, "cc-pvdz", minao="sto-3g", method="mpcc", dry_run=True)
    assert document["plan"]["threads"] == 1 and document["plan"]["memory_bytes"] < 20e6

    sizes = {"o": 15, "v": 189, "I": 15, "A": 11, "Q": 504}
    free, tight = (planning.plan_for(choose(), sizes, budget=planning.Budget(limit)) for limit in (np.inf, 200e6))
    assert free.executor.threads == 64 and 1 < tight.executor.threads < 64

"""What lies between the kernels and the jobs: shared integrals, failures, remarks and threads."""

from pathlib import Path

import numpy as np
import pytest
from embedded import mean_field, water
from pyscf import gto, scf

import mpccgen
from mpccgen.calculation import planning
from mpccgen.calculation.calculation import Calculation
from mpccgen.calculation.diagnostics import doubts
from mpccgen.calculation.method_equations import MethodEquations
from mpccgen.calculation.options import Options
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.chem.orbitals.transformed import Integrals, Storage
from mpccgen.errors import Missed
from mpccgen.kernels.choice import choose
from mpccgen.runtime import Executor
from mpccgen.solver.macro import Evaluation, Solver
from mpccgen.workbench.method_script import method_script
from mpccgen.workbench.show import as_latex

WATER = Path(__file__).parents[1] / "molecules" / "water.xyz"


@pytest.fixture
def made(monkeypatch):
    """The dtype of each set of integrals that is made for the correlation."""
    dtypes, fitting = [], Integrals.fitting

    def noting(self):
        found = fitting(self)
        found.integrals = lambda dtype, spill: dtypes.append(dtype.name) or Fitting.integrals(found, dtype, spill)
        return found

    monkeypatch.setattr(Integrals, "fitting", noting)
    return dtypes


@pytest.mark.parametrize("options", [{"minao": "sto-3g", "natural": 3}, {"method": "mp2"}], ids=str)
def test_all_stages_share_one_set_of_integrals(made, options):
    result = mpccgen.run(WATER, "cc-pvdz", compare="ccsd", tol=1e-8, **options)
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
    with Integrals(mf) as integrals, Integrals(mf) as others:
        integrals.spin_blocks(first, storage)
        for turned, new in zip(integrals.spin_blocks(second, storage)[0], others.spin_blocks(second, storage)[0]):
            np.testing.assert_allclose(turned[:], new[:], atol=1e-11)
        assert len(made) == 2
        assert integrals.spin_blocks(whole_space(mf, 0), storage)[0].J_oo.shape == (84, 5, 5)  # another space
        assert len(made) == 3


def test_atomic_integrals_are_kept_only_where_there_is_room():
    mf, storage = mean_field("water"), Storage(with_vv=False)
    for shared, spare, kept in ((True, 1e9, True), (True, 1e3, False), (False, 1e9, False)):
        integrals = Integrals(mf, shared=shared)
        integrals.spin_blocks(whole_space(mf), storage, spare)
        assert (integrals.nbytes > 0) == kept


def test_a_run_goes_on_in_float64(made, monkeypatch):
    expected = water().run(conv_tol=1e-9)
    monkeypatch.setattr(planning, "SMALL", 0)
    monkeypatch.setattr(planning, "TIGHT", 1e-9)
    solution = Calculation(Integrals(expected.mf), expected.fragment, choose(), Options(tolerance=1e-9)).solve()
    assert made[1:] == ["float32", "float64"] and solution.converged
    assert solution.e_corr == pytest.approx(expected.e_corr, abs=1e-9)


def test_the_solver_takes_any_blocks():
    class Quadratic:
        """x + x^2 = 0.1 in every element."""

        screens = False

        def start(self, shift):
            return {"a": np.zeros((2, 3)), "b": np.zeros((0, 3)), "ab": np.full((2, 1, 3, 3), 0.2)}

        def evaluate(self, amplitudes, screened):
            residuals = {name: x + x * x - 0.1 for name, x in amplitudes.items()}
            return Evaluation(residuals, amplitudes, amplitudes["a"].sum(), 0, 1, {})

        def step(self, residuals, interaction):
            return {name: -residuals[name] for name in sorted(residuals)}

    state = Solver(Quadratic(), np.dtype(float), 1e-10, 30, lambda _: None).solve()
    assert state.converged and state.amplitudes["ab"] == pytest.approx((np.sqrt(1.4) - 1) / 2)


@pytest.mark.parametrize("good_calls", [0, 2])
def test_an_inner_solvers_miss_is_never_a_converged_result(monkeypatch, good_calls):
    calls, results = [], MethodEquations.results

    def missing(*arguments):
        calls.append(None)
        if len(calls) > good_calls:
            raise Missed("GMRES missed.")
        return results(*arguments)

    monkeypatch.setattr(MethodEquations, "results", missing)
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
    with pytest.raises(mpccgen.InputError, match="natural must be"):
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

    assert "T1" in said("whole", 0.0219) and not said("chosen", 0.0211)  # hydroxide's CCSD, and CO's MPCC
    assert "singles that this method has" in said("chosen", 0.0294)  # ozone's
    assert "Enlarge" in said("chosen", environment=0.2) and "Enlarge" not in said("empty", environment=0.2)


def test_show_names_the_bare_tensors():
    method = choose().method
    assert "F_bare[i,a] * t1[i,a]" in method_script(method) and r"\mathit{F\_bare}_{ia}" in as_latex(method)


def test_only_the_threads_that_are_busy_and_fit_are_used(monkeypatch):
    for module in ("calculation.plan", "chem.integrals.fitting", "jobs.estimate"):
        monkeypatch.setattr(f"mpccgen.{module}.default_threads", lambda: 64)
    monkeypatch.setattr(planning, "Executor", lambda threads=64: Executor(threads))
    document = mpccgen.run(WATER, "cc-pvdz", minao="sto-3g", dry_run=True)
    assert document["plan"]["threads"] == 1 and document["plan"]["memory_bytes"] < 20e6

    sizes = {"o": 15, "v": 189, "I": 15, "A": 11, "Q": 504}
    free, tight = (planning.plan_job(choose(), sizes, 204, limit=limit) for limit in (np.inf, 200e6))
    assert free.executor.threads == 64 and 1 < tight.executor.threads < 64

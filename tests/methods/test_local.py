"""The local method's doubles: their limit, their invariances, their edges, and how a run is planned and resumed."""

from functools import cache

import numpy as np
import pytest
from embedded import mean_field
from local_runs import CAFFEINE, NOTHING, geometry, hartree_fock, local, whole
from mpccgen.equations import (
    Diagram,
    Fd,
    P,
    a,
    b,
    c,
    ccsd,
    dcsd,
    elementwise,
    g,
    i,
    j,
    k,
    lmpcc,
    lmpcc_t,
    mpcc,
    parameter,
    t2,
)
from pyscf import df
from pyscf.cc import dfccsd
from scipy.spatial.transform import Rotation

from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.errors import InputError
from mpccgen.methods.local import between, check_options, estimate
from mpccgen.settings import Settings
from mpccgen.solve.choice import choose
from mpccgen.solve.diagnostics import LEFT_OUT, BreakingBond, NotConverged
from mpccgen.solve.local import integrals
from mpccgen.solve.local import plan as planning
from mpccgen.solve.local.accuracy import ACCURACIES, EXACT
from mpccgen.solve.local.fragment import Cuts
from mpccgen.solve.local.sweeps import Sweeps
from mpccgen.solve.planning import Budget
from mpccgen.storage.packed import PackedStack


@cache
def dimer():
    """Its fragments lack some partners and some virtuals."""
    return local(mean_field("s22_water_dimer"))


def test_with_no_cut_it_is_pyscfs_ccsd():
    mf = mean_field("water")
    peer = dfccsd.RCCSD(mf, frozen=1).set(with_df=df.DF(mf.mol, "cc-pvdz-ri"), conv_tol=1e-10)
    eris = peer.ao2mo()
    eris.fock, eris.mo_energy = np.diag(mf.mo_energy[1:]), mf.mo_energy[1:]
    assert local(mf, cuts=EXACT).e_corr == pytest.approx(peer.kernel(eris=eris)[0], abs=1e-8)


EXTRA = Diagram("extra", parameter("weight") * P(g[k, c, b, j] * t2[i, k, c, a] + Fd[b, c] * t2[i, j, a, c]))
EDITED = {
    "dcsd": dcsd,
    "scaled": dcsd.scale("ring", "9/10").scale("PPL", "1/2").scale("driver", "4/5").remove("singles"),
    "added": ccsd.remove("C", "D", "E").add(EXTRA).given(weight=0.1),
}


@pytest.mark.parametrize("name", EDITED)
def test_with_no_cut_an_edited_method_is_the_one_on_the_whole_space(name):
    mf, method = mean_field("water", "6-31g"), EDITED[name]
    expected = whole(mf, method)
    assert abs(expected - whole(mf)) > 1e-3
    assert local(mf, method.on("local"), EXACT).e_corr == pytest.approx(expected, abs=1e-7)


def test_a_pruned_diagram_sees_only_the_fragments():
    mf, pruned = mean_field("water", "6-31g"), lmpcc.prune("EPV")
    assert local(mf, pruned, EXACT).e_corr == pytest.approx(whole(mf), abs=1e-7)
    coarse = ACCURACIES["normal"]._replace(inner=Cuts(1e-3, 1e-3, 0.1), outer=Cuts(1e-3, 1e-3, 0.1))
    assert 1e-5 < abs(local(mf, pruned, coarse).e_corr - local(mf, lmpcc, coarse).e_corr) < 5e-3


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (mpcc.with_denominator(lambda D: D + 1).on("local"), "changes the denominator"),
        (lmpcc.add(Diagram("square", elementwise(t2[i, j, a, b], t2[i, j, a, b]))), "'square' has an elementwise"),
        (lmpcc.add(EXTRA), "the tensor weight, which nothing defines"),
    ],
)
def test_a_method_with_no_local_form_is_refused_before_the_scf(method, cause):
    with pytest.raises(InputError, match=f"no local form: .*{cause}"):
        estimate(make_molecule(geometry("water"), "sto-3g"), choose(method), Settings())


def test_the_cuts_cost_little():
    found = dimer()
    assert found.local["outer"]["virtuals"]["largest"] < found.sizes["v"] and found.local["inner"]["pairs"] < 36
    assert found.e_corr == pytest.approx(whole(mean_field("s22_water_dimer")), abs=2e-4)


def test_rotation_and_atom_order_change_nothing():
    own, order = geometry("s22_water_dimer"), [4, 2, 0, 5, 3, 1]
    moved = Rotation.from_rotvec([0.3, -1.1, 0.7]).apply(own.coordinates[order]) + 1.5
    mf = hartree_fock(np.array(own.symbols)[order].tolist(), moved, "cc-pvdz")
    assert local(mf).e_corr == pytest.approx(dimer().e_corr, abs=1e-6)


@pytest.mark.parametrize("symbols", [("N", "N"), ("F", "F"), ("Li", "F")])
def test_the_free_rotation_of_lone_pairs_and_pi_bonds_changes_nothing(symbols):
    length = {"N": 1.1, "F": 1.41, "Li": 1.56}[symbols[0]]
    axes = np.array([[0, 0, 1], [0.48, 0.6, 0.64]])
    first, second = (local(hartree_fock(symbols, [0 * axis, length * axis], "cc-pvdz")).e_corr for axis in axes)
    assert first == pytest.approx(second, abs=1e-5)


def test_fragments_keep_only_the_fitting_functions_that_reach_them(monkeypatch):
    water, shapes, plain = geometry("water"), [], integrals.in_own_fitting
    places = [[x, y, z + 6 * n] for n in range(3) for x, y, z in water.coordinates]
    mf = hartree_fock(3 * [*water.symbols], places, "cc-pvdz")

    def counted(*arguments):
        shapes.append((found := plain(*arguments))[0].shape)
        return found

    monkeypatch.setattr(integrals, "in_own_fitting", counted)
    energy = local(mf).e_corr
    assert all(own < 0.45 * every for every, own in shapes)
    monkeypatch.setattr(integrals, "REACHING", 0)
    assert local(mf).e_corr == pytest.approx(energy, abs=2e-6) and shapes[-1] == (252, 252)


def test_a_distant_molecule_adds_its_own_energy():
    water, far = geometry("water"), [[0, 0, 60], [0, 0, 60.92]]
    alone = [local(mean_field("water")).e_corr, local(hartree_fock("FH", far, "cc-pvdz")).e_corr]
    both = local(hartree_fock([*water.symbols, *"FH"], [*water.coordinates, *far], "cc-pvdz"))
    assert both.e_corr == pytest.approx(sum(alone), abs=1e-5)
    assert between(both.by_atoms, {0, 1, 2}) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("symbols", "coordinates", "basis", "options"),
    [
        (["He"], [[0, 0, 0]], "cc-pvdz", {}),
        (["Ne"], [[0, 0, 0]], "cc-pvdz", {}),
        (["H", "H"], [[0, 0, 0], [0, 0, 3]], "cc-pvdz", {}),
        (["Ne", "Ne"], [[0, 0, 0], [0, 0, 2.5]], "6-31g", {"ghosts": [1]}),
        (["O", "H"], [[0, 0, 0], [0, 0, 0.97]], "aug-cc-pvdz", {"charge": -1}),
        (["I", "H"], [[0, 0, 0], [0, 0, 1.61]], "def2-svp", {}),
        (["Cl", "H"], [[0, 0, 0], [0, 0, 1.27]], "6-31g", {"hamiltonian": Hamiltonian.of(x2c=True)}),
        (["F", "H"], [[0, 0, 0], [0, 0, 0.92]], "6-31g", {"hamiltonian": Hamiltonian.of(solvent="water")}),
        (["Li", "H"], [[0, 0, 0], [0, 0, 4.0]], "6-31g", {}),
    ],
    ids=["one orbital", "atom", "stretched", "ghost", "anion", "core potential", "x2c", "solvent", "large singles"],
)
def test_small_systems_of_every_kind_are_close_to_ccsd(symbols, coordinates, basis, options):
    found = local(mf := hartree_fock(symbols, coordinates, basis, **options))
    assert found.converged and found.e_corr == pytest.approx(whole(mf), abs=1e-4)
    assert sum(energy for _, energy in found.by_atoms) == pytest.approx(found.e_corr, abs=1e-9)


@pytest.mark.parametrize(("symbol", "charge", "frozen"), [("Li", 1, 1), ("He", 0, 0)], ids=["occupied", "virtual"])
def test_with_no_orbital_of_one_kind_there_is_no_correlation(symbol, charge, frozen):
    found = local(hartree_fock([symbol], [[0, 0, 0]], "sto-3g", charge=charge), frozen=frozen)
    assert found.converged and found.e_corr == found.uncertainty == 0


def test_a_broken_ionic_bond_finds_the_root_of_ccsd():
    """Plain steps from MP2 converge to another, 27 mEh higher."""
    found = local(mf := mean_field("lif_5.0"))
    assert found.converged and found.e_corr == pytest.approx(whole(mf), abs=2e-4)


def test_empty_fragments_leave_mp2():
    found = local(mean_field("water"), cuts=ACCURACIES["normal"]._replace(inner=NOTHING, outer=NOTHING))
    assert found.converged and found.local["outer"]["virtuals"]["largest"] == 0
    assert found.e_corr == pytest.approx(found.e_mp2, abs=1e-4)


def test_empty_inner_fragments_are_only_a_poor_start():
    mf = mean_field("water", "6-31g")
    assert local(mf, cuts=EXACT._replace(inner=NOTHING)).e_corr == pytest.approx(whole(mf), abs=1e-7)


def test_the_energy_between_two_molecules_is_their_dispersion():
    """It falls as the sixth power of their distance."""
    near, far = (local(hartree_fock(["He", "He"], [[0, 0, 0], [0, 0, r]], "cc-pvdz")) for r in (5, 10))
    assert between(near.by_atoms, {0}) / between(far.by_atoms, {1}) == pytest.approx(64, rel=0.02)
    assert -3e-3 < between(dimer().by_atoms, {0, 1, 2}) < -1e-3


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    monkeypatch.setattr(planning, "precision_for", lambda *_: np.dtype(np.float32))
    found = {}
    for threads in (1, 3):
        monkeypatch.setattr(planning, "busy_threads", lambda _, threads=threads: threads)
        found[threads] = local(mean_field("s22_water_dimer"))
        assert found[threads].plan.threads == threads
    assert found[1].e_corr == found[3].e_corr == pytest.approx(dimer().e_corr, abs=2e-6)


def test_the_leanest_plan_gives_the_same_energy(monkeypatch):
    monkeypatch.setattr(planning.Plan, "shelves", True)
    found = local(mean_field("s22_water_dimer"))
    assert found.plan.integrals_on_disk and found.e_corr == pytest.approx(dimer().e_corr, abs=1e-10)


def test_a_plan_gives_up_memory_step_by_step(monkeypatch):
    monkeypatch.setattr(planning, "busy_threads", lambda _: 2)

    def plan(limit):
        return planning.plan_for(lmpcc, ACCURACIES["normal"], CAFFEINE, Settings(), Budget(limit))

    plans = [own for limit in np.arange(6e9, 1e9, -1e8) if (own := plan(limit)).fits]
    ways = dict.fromkeys((own.spill, own.shelves, own.threads_in("outer")) for own in plans)
    assert list(ways) == [(False, False, 2), (True, False, 2), (True, True, 2), (True, True, 1)]
    assert plans[0].flops < 1.7e13 and plans[-1].threads_in("mp2") == 2
    with pytest.raises(InputError, match=r"needs about [12]\.\d+ GB of memory, but may use 500 MB"):
        plan(5e8).check()


def test_an_alkane_is_expected_to_cost_less():
    sizes = CAFFEINE, CAFFEINE | {"H": 26}
    conjugated, saturated = (planning.plan_for(lmpcc, ACCURACIES["normal"], x, Settings(), Budget()) for x in sizes)
    assert saturated.flops < 0.85 * conjugated.flops and saturated.bytes < conjugated.bytes


def test_memory_grows_no_faster_than_the_cube():
    sizes = [{name: n * size for name, size in CAFFEINE.items()} for n in (4, 8)]
    small, large = (planning.plan_for(lmpcc, ACCURACIES["normal"], own, Settings(), Budget(0)) for own in sizes)
    assert large.bytes < 8 * small.bytes and large.bytes < 4 * (sizes[1]["o"] * sizes[1]["v"]) ** 2


def test_every_state_resumes_to_the_same_energy_in_orbitals_of_other_signs():
    mf, states, stages = mean_field("water"), [], []
    first = local(mf, save=states.append)
    assert len(states) == first.iterations
    other = mf.copy()
    other.mo_coeff = mf.mo_coeff * (-1) ** np.arange(mf.mol.nao)
    for state in states:
        stages.append(set())
        again = local(other, start=state, progress=lambda stage, *_: stages[-1].add(stage))
        assert again.e_corr == pytest.approx(first.e_corr, abs=5e-6)
    assert "inner sweep 2" in stages[0] and "inner sweep 1" not in stages[0]
    assert all(stage.startswith("MP2's") for stage in stages[-1])


def test_a_tighter_run_takes_the_inner_sweeps_of_a_looser_one():
    mf, states, stages = mean_field("water"), [], set()
    local(mf, options={"accuracy": "loose"}, save=states.append)
    tight = {"accuracy": "tight"}
    resumed = local(mf, options=tight, start=states[-1], progress=lambda stage, *_: stages.add(stage))
    assert "outer sweep 1" in stages and not any("inner" in stage for stage in stages)
    assert resumed.e_corr == pytest.approx(local(mf, options=tight).e_corr, abs=1e-6)


def test_another_determinants_state_is_ignored():
    states, lengths = [], (0.92, 0.93)
    first, second = (hartree_fock("FH", [[0, 0, 0], [0, 0, length]]) for length in lengths)
    local(first, save=states.append)
    assert local(second, start=states[-1]).e_corr == local(second).e_corr


def test_a_run_that_is_cut_short_says_so():
    found = local(mean_field("water"), options={"max_cycle": 2})
    (doubt,) = (remark for remark in found.remarks if isinstance(remark, NotConverged))
    assert not found.converged and "after 2 sweeps" in doubt.fact and "--max-cycle" in doubt.sentence()


@pytest.mark.parametrize("option", [{"atoms": "0"}, {"low_level": "dense"}, {"occupation": 1e-4}, {"tol": 1e-7}])
def test_a_fragments_options_and_forces_are_refused(option):
    with pytest.raises(InputError, match=f"--{next(iter(option)).replace('_', '-')} has no meaning for lmpcc"):
        check_options(lmpcc, Settings(**option))
    with pytest.raises(InputError, match="lmpcc has no forces"):
        check_options(lmpcc, Settings(), forces=True)


def test_a_small_basis_keeps_its_fitting_functions_in_the_inner_fragments_too():
    found = local(mf := hartree_fock(["Li", "Li"], [[0, 0, 0], [0, 0, 2.67]], "cc-pvdz"))
    assert abs(found.e_corr - whole(mf)) < 1e-5 < found.uncertainty


def test_a_large_amplitude_shows_although_localising_spreads_it():
    """Canonical CCSD's is 0.31."""
    found = local(hartree_fock(["C", "C"], [[0, 0, 0], [0, 0, 1.243]], "cc-pvdz"))
    assert found.diagnostics["largest_fragment_amplitude"] == pytest.approx(0.31, abs=0.01)
    assert any(isinstance(remark, BreakingBond) for remark in found.remarks)


def test_a_state_in_single_precision_is_not_passed_off_as_double(monkeypatch):
    mf, states = mean_field("water"), []
    double = local(mf)
    with monkeypatch.context() as patch:
        patch.setattr(planning, "precision_for", lambda *_: np.dtype(np.float32))
        single = local(mf, save=states.append)
    assert local(mf, start=states[-1]).e_corr == pytest.approx(double.e_corr, abs=1e-12)
    assert abs(single.e_corr - double.e_corr) > 1e-10


def test_the_inner_energy_stands_if_the_outer_sweep_diverges(monkeypatch):
    converged, sweep = local(mean_field("water")), Sweeps.sweep
    monkeypatch.setattr(Sweeps, "sweep", lambda self, *given: sweep(self, *given) if self.name == "inner" else None)
    found = local(mean_field("water"), lmpcc_t)
    assert not found.converged and found.e_corr == pytest.approx(converged.e_corr, abs=1e-3)
    assert "diverged" in found.remarks[-2].fact and found.remarks[-1] == LEFT_OUT
    assert found.uncertainty is None


def test_fragments_that_outgrow_the_guess_send_the_integrals_to_disk(monkeypatch):
    expected, spilled = dimer().e_corr, []
    monkeypatch.setattr(planning.Plan, "shelves", property(lambda self: isinstance(self.slots, list)))
    spill = PackedStack.spill
    monkeypatch.setattr(PackedStack, "spill", lambda self: (spilled.append(self.spilled), spill(self)))
    found = local(mean_field("s22_water_dimer"))
    assert spilled == [False, True]
    assert found.plan.integrals_on_disk and found.e_corr == pytest.approx(expected, abs=1e-10)

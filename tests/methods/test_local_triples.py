"""The local method's triples, and its error bar."""

from dataclasses import replace
from functools import cache
from itertools import combinations, combinations_with_replacement
from types import SimpleNamespace

import numpy as np
import pytest
from embedded import mean_field
from local_runs import CAFFEINE, NOTHING, geometry, hartree_fock, local, whole
from mpccgen.equations import Intermediate, P, Solve, ccsd, corrections, dcsd, lmpcc, lmpcc_t, second_order, triples
from mpccgen.equations import tensors as n
from scipy.spatial.transform import Rotation

from mpccgen.errors import InputError
from mpccgen.methods.local import between, check_options
from mpccgen.settings import Settings
from mpccgen.solve.local import plan as planning
from mpccgen.solve.local.accuracy import ACCURACIES, EXACT, TripleCuts
from mpccgen.solve.local.batches import batches
from mpccgen.solve.local.triples_cost import Layout, SlotSizes
from mpccgen.solve.local.uncertainty import error_bar
from mpccgen.solve.planning import Budget

# So coarse that the water dimer in a small basis has strong, weak and dropped triples, and cut virtuals in each.
COARSE = ACCURACIES["normal"]._replace(triples=TripleCuts((1e-3, 3e-4, 1e-4), (1e-8, 1e-6, 1e-5), 1e-4, 2))


def canonical(mf, method=ccsd, correction=triples):
    return whole(mf, method.correct(correction)) - whole(mf, method)


def local_t(mf, method=lmpcc_t, cuts=None, **how):
    return local(mf, method, cuts, **how).corrections["triples"]


def small_dimer():
    return mean_field("s22_water_dimer", "6-31g")


@cache
def coarse_run():
    states = []
    return local(small_dimer(), lmpcc_t, COARSE, save=states.append), states


def with_declaration(new):
    declarations = [new if getattr(old, "head", None) == new.head else old for old in triples.declarations]
    return replace(triples, declarations=declarations)


def with_connected(terms):
    return with_declaration(Intermediate(corrections.W_abc, P(terms)))


PARTICLE = n.g_bare[n.B, n.D, n.A, n.I] * n.t2[n.K, n.J, n.C, n.D]
HOLE = n.g_bare[n.C, n.K, n.J, n.L] * n.t2[n.I, n.L, n.A, n.B]
GAPS = [n.eps[n.I], n.eps[n.J], n.eps[n.K], -n.eps[n.A], -n.eps[n.B], -n.eps[n.C]]


@pytest.mark.parametrize(("name", "basis"), [("water", "cc-pvdz"), ("ozone_1.272", "sto-3g")])
def test_with_no_cut_they_are_canonical(name, basis):
    mf = mean_field(name, basis)
    assert local_t(mf, cuts=EXACT) == pytest.approx(canonical(mf), rel=5e-4)


@pytest.mark.parametrize(
    ("method", "correction"), [(dcsd, triples), (ccsd, with_connected(PARTICLE - HOLE / 2))], ids=["doubles", "triples"]
)
def test_with_no_cut_an_edited_method_has_its_own(method, correction):
    mf = mean_field("water", "6-31g")
    expected = canonical(mf, method, correction)
    assert abs(expected / canonical(mf) - 1) > 0.01
    assert local_t(mf, method.correct(correction).on("local"), EXACT) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lmpcc.correct(second_order), "it needs one Solve"),
        (lmpcc.correct(second_order, triples), "only correction can be the triples"),
        (lmpcc.correct(with_connected(n.g_bare[n.B, n.D, n.A, n.I] * n.t2[n.K, n.J, n.D, n.C])), "own orbital"),
        (
            lmpcc.correct(with_declaration(Solve(corrections.Z_abc, corrections.W_abc, GAPS, shift=-1))),
            "its denominator must be",
        ),
    ],
)
def test_a_correction_with_no_local_form_is_refused(method, cause):
    with pytest.raises(InputError, match=cause):
        check_options(method, Settings())


def test_at_normal_accuracy_the_bar_covers_the_error():
    found = local(mf := mean_field("s22_water_dimer"), lmpcc_t)
    assert found.local["triples"]["virtuals"]["largest"] < found.sizes["v"]
    assert abs(found.e_corr - whole(mf, ccsd.correct(triples))) < found.uncertainty < 3e-4
    assert sum(energy for _, energy in found.by_atoms) == pytest.approx(found.e_corr, abs=1e-9)


def test_coarse_cuts_make_triples_of_every_kind():
    counts = coarse_run()[0].local["triples"]
    kinds = [counts[kind] for kind in ("strong", "weak", "dropped")]
    assert all(kinds) and sum(kinds) == 8 * 9 * 10 // 6 - 8
    assert counts["weak_virtuals"]["mean"] < counts["virtuals"]["mean"] < 18


def test_the_medium_tier_changes_little_and_a_metal_has_none():
    medium, states = coarse_run()
    assert set(states[-1]["triples_tiers"]) == {0, 1, 2}
    fine = local(small_dimer(), lmpcc_t, COARSE.for_metals(), save=(states := []).append)
    assert set(states[-1]["triples_tiers"]) == {0, 2}
    assert medium.corrections["triples"] == pytest.approx(fine.corrections["triples"], rel=0.02)


def test_rotation_and_atom_order_change_nothing():
    own, order = geometry("s22_water_dimer"), [4, 2, 0, 5, 3, 1]
    moved = Rotation.from_rotvec([0.3, -1.1, 0.7]).apply(own.coordinates[order]) + 1.5
    found = local_t(hartree_fock(np.array(own.symbols)[order].tolist(), moved), cuts=COARSE)
    assert found == pytest.approx(coarse_run()[0].corrections["triples"], abs=1e-7)


def test_a_distant_molecule_adds_its_own():
    water, far = geometry("water"), [[0, 0, 60], [0, 0, 61.1]]
    alone = [local_t(mf, cuts=COARSE) for mf in (mean_field("water", "6-31g"), hartree_fock("NN", far))]
    both = local(hartree_fock([*water.symbols, *"NN"], [*water.coordinates, *far]), lmpcc_t, COARSE)
    assert both.corrections["triples"] == pytest.approx(sum(alone), abs=2e-6)
    assert between(both.by_atoms, {0, 1, 2}) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("symbols", "coordinates", "basis", "options"),
    [
        (["He"], [[0, 0, 0]], "cc-pvdz", {}),
        (["He", "He"], [[0, 0, 0], [0, 0, 50]], "cc-pvdz", {}),
        (["Ne", "Ne"], [[0, 0, 0], [0, 0, 2.5]], "6-31g", {"ghosts": [1]}),
        (["O", "H"], [[0, 0, 0], [0, 0, 0.97]], "aug-cc-pvdz", {"charge": -1}),
        (["F", "F"], [[0, 0, 0], [0, 0, 2.2]], "6-31g", {}),
    ],
    ids=["one orbital", "no triple", "ghost", "anion", "stretched"],
)
def test_small_systems_of_every_kind_are_close_to_canonical(symbols, coordinates, basis, options):
    mf = hartree_fock(symbols, coordinates, basis, **options)
    assert local_t(mf) == pytest.approx(canonical(mf), rel=5e-3, abs=1e-9)


def test_a_semicore_shell_is_within_the_bar():
    """A sixth of its (T) is in weak triples, which lack the coupling: 1% of (T), or 3e-5 Eh."""
    found = local(mf := hartree_fock("IH", [[0, 0, 0], [0, 0, 1.61]], "def2-svp"), lmpcc_t)
    assert abs(found.e_corr - whole(mf, ccsd.correct(triples))) < found.uncertainty < 3e-4


def test_large_singles_tighten_their_neighbours_cuts_and_no_others():
    singles, norms, normal = np.array([0.105, 0.01, 0.01]), np.full((3, 3), 1e-6), ACCURACIES["normal"]
    norms[0, 1] = norms[1, 0] = 1e-2
    shares = [cuts.virtuals / normal.outer.virtuals for cuts in normal.outer_cuts(singles, norms)]
    assert shares == pytest.approx([1.5**-5, 1.5**-5, 1])


@pytest.mark.parametrize(("single", "iterates"), [(0.05, False), (0.11, True)], ids=["organic", "metal carbonyl"])
def test_moderate_singles_are_swept_until_they_settle(single, iterates):
    inner = SimpleNamespace(singles=np.array([single, 0.01]), largest=0.1)
    assert (ACCURACIES["normal"].outer_tolerance(inner) < 1e-4) == iterates


def test_a_core_with_next_to_no_doubles_has_a_slot():
    mf = mean_field("water", "6-31g")
    assert local_t(mf, cuts=COARSE, frozen=0) == pytest.approx(canonical(mf), rel=0.05)


def test_empty_fragments_give_the_triples_of_mp2s_doubles():
    mf = mean_field("water", "6-31g")
    assert 0.5 < local_t(mf, cuts=COARSE._replace(inner=NOTHING, outer=NOTHING)) / canonical(mf) < 1.5


def test_neither_threads_nor_batches_nor_a_disk_change_a_bit(monkeypatch):
    first, _ = coarse_run()
    monkeypatch.setattr(planning, "busy_threads", lambda _: 3)
    monkeypatch.setattr(SlotSizes, "layout", lambda *_, fetched: Layout(held=1e5, stretch=100))
    monkeypatch.setattr(planning.Plan, "shelves", True)
    found = local(small_dimer(), lmpcc_t, COARSE)
    assert found.plan.threads == 3 and (found.e_corr, found.uncertainty) == (first.e_corr, first.uncertainty)


def test_every_stretch_resumes_and_nothing_is_computed_twice(monkeypatch):
    first, finished = coarse_run()
    doubles, states = [state for state in finished if "triples_rough" not in state][-1], []
    monkeypatch.setattr(SlotSizes, "layout", lambda *_, fetched: Layout(held=3e5, stretch=12))
    local(small_dimer(), lmpcc_t, COARSE, start=doubles, save=states.append)
    assert len(states) > 4
    for state in (states[0], *states[-2:]):
        totals = {}
        progress = lambda stage, _, total, totals=totals: totals.update({stage: total})  # noqa: E731
        again = local(small_dimer(), lmpcc_t, COARSE, start=state, progress=progress)
        assert again.e_corr == pytest.approx(first.e_corr, abs=1e-10)
        refined = totals.get("strong triples", 0) + totals.get("strongest triples", 0)
        assert refined == np.isnan(state["triples_refined"]).sum()
    assert all(stage.startswith("MP2's") for stage in totals)


@pytest.mark.parametrize(("room", "most_made"), [(3, 3 * 286), (25, 3 * 66), (66, 66)])
def test_batches_take_each_triple_once_within_their_room(room, most_made):
    every = np.array(list(combinations_with_replacement(range(11), 3)))[:, ::-1]
    held, made, found = set(), 0, batches(every, np.ones((11, 11)), room)
    for batch in found:
        made, held = made + len(batch.held - held), batch.held
        assert set(batch.needed) <= held
        assert {pair for triple in every[batch.rows].tolist() for pair in combinations(triple, 2)} <= held
        assert len(held) <= room
    assert sorted(np.concatenate([batch.rows for batch in found])) == list(range(286))
    assert made <= most_made


def test_the_plan_gives_up_memory_step_by_step(monkeypatch):
    monkeypatch.setattr(planning, "busy_threads", lambda _: 2)
    budgets = Budget(6e9), Budget(2.6e9)
    ample, short = (planning.plan_for(lmpcc_t, ACCURACIES["normal"], CAFFEINE, Settings(), own) for own in budgets)
    assert ample.fits and not ample.shelves and ample.flops < 4.5e13
    assert short.fits and short.shelves and short.flops > ample.flops


def test_a_bar_cancels_as_far_as_its_terms_do():
    big, alike, other = {"a": 1e-3, "b": 2e-4}, {"a": 1e-3, "b": 1e-4}, {"a": -1e-3}
    assert error_bar([(-2, big)]) == pytest.approx(2 * error_bar([(1, big)]))
    assert 1e-4 < error_bar([(1, big), (-1, alike)]) < 0.3 * error_bar([(1, big)])
    assert error_bar([(1, big), (-1, other)]) > 2e-3 and error_bar([(1, {})]) == error_bar([]) == 0


def test_the_bar_vanishes_with_the_cuts():
    assert local(mean_field("water", "6-31g"), lmpcc_t, EXACT).uncertainty < 1e-5

"""Why the search has its tuned heuristics. Each test runs scenes that go wrong, or cost more, without one."""

import pytest

from tests.selection.hard_scenes import SCENES
from torchsbl import BlockMMSBL, FastSBL, Status
from torchsbl.simulation import score, simulate
from torchsbl.solver.evidence import Evidence


def solve(kind, trials, estimator=FastSBL):
    radar, scene = SCENES[kind]
    y, x, truth = simulate(radar, scene, trials, seed=5)
    estimate = estimator(radar)(y, x)
    return estimate, score(radar, x, truth, estimate)


RIGHT = {
    "a_beam_is_searched_again_before_its_points_could_fit_anything": ("one beam", [6, 10]),
    "a_wide_search_of_distinct_rivals_repairs_what_a_narrow_one_cannot": ("one beam", [20]),
    "a_candidate_beside_a_point_finds_the_neighbour_that_it_covers": ("short", [31]),
    "lobes_are_compared_at_their_tops": ("sparse", [11]),
    "equal_echoes_in_few_samples_need_blind_additions_and_fine_fits": ("four of five", [0, 5]),
    "points_that_leave_no_residual_do_not_hide_a_disturbance": ("noise of five", [9, 11]),
    "faint_points_do_not_hide_a_disturbance": ("jitter", [0]),
    "a_disturbance_is_preferred_to_points_that_fit_anything": ("dead and coherent", [18]),
    "the_quietest_receiver_is_tried_as_dead": ("dead and coherent", [0, 1]),
    "a_beam_full_of_points_is_scored_as_a_jammer": ("weak jammer", [3, 4]),
    "a_lower_rank_frees_the_echoes_that_a_jammer_hid": ("jammer", [1]),
    "a_burst_that_points_have_fitted_shows_in_the_samples": ("strong burst", [9]),
    "points_that_last_one_snapshot_are_scored_as_a_burst": ("burst", [6]),
}


@pytest.mark.parametrize("reason", RIGHT)
def test_the_scene_is_solved(reason):
    estimate, result = solve(*RIGHT[reason])
    assert result.detected[result.is_target].all() and not result.false_targets.any()
    assert (estimate.status == Status.OK).all()


# The limit lies between the evaluations of the evidence with the heuristic and without it.
CHEAP = {
    "disturbances_are_scored_before_the_scene_fills_with_points": ("clutter", 4, 170),
    "tied_spreads_of_clutter_are_tried_from_the_narrowest": ("clutter and direct path", 6, 200),
    "a_disturbance_is_fitted_after_the_first_point": ("dead of five", 12, 350),
    "ghosts_that_absorb_gain_errors_get_those_a_trial": ("gains of five", 12, 250),
    "many_coherent_points_are_a_dense_scene_and_not_lobes": ("sparse and dense", 8, 540),
    "a_trial_of_small_gain_errors_starts_from_the_echoes": ("coupling", 8, 220),
    "earlier_disturbances_are_held_while_a_trial_finds_the_echoes": ("three faults", 2, 560),
    "coherent_echoes_that_gain_errors_cannot_explain_get_no_trial": ("one snapshot", 16, 135),
}


@pytest.mark.parametrize("reason", CHEAP)
def test_the_scene_takes_few_evaluations(reason, monkeypatch):
    kind, trials, limit = CHEAP[reason]
    calls, condition = [], Evidence.condition
    monkeypatch.setattr(Evidence, "condition", lambda *args: calls.append(1) or condition(*args))
    solve(kind, trials)
    assert 0 < len(calls) < limit


def test_jitter_is_not_taken_for_interference_from_the_strongest_echo():
    """This needs the sidebands in the score of jitter, and the halved score of interference."""
    estimate, _ = solve("strong jitter", [1, 2])
    assert estimate.disturbances["phase_jitter"].all() and "interference" not in estimate.disturbances


def test_points_that_a_dead_channel_has_biased_do_not_start_a_trial_of_small_errors():
    estimate, _ = solve("dead channel", [15])
    assert estimate.disturbances["faulty_receivers"].any() and "element_errors" not in estimate.disturbances


def test_the_block_iteration_cools_slowly_enough_to_keep_close_echoes_apart():
    _, result = solve("close", [0, 14], BlockMMSBL)
    assert result.detected[result.is_target].all() and not result.false_targets.any()

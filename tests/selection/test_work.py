"""How much work the search does. Work is counted, never timed."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.selection.hard_scenes import SCENES
from torchsbl import FastSBL
from torchsbl.selection.beam_search import _attempts
from torchsbl.simulation import Scene, paper_radar, score, simulate
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.scan import Scan
from torchsbl.solver.state import State


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view
        return operation(*args, **(kwargs or {}))


def test_one_of_the_papers_scenes_takes_few_operations():
    """The time of a call on one scene is the overhead of its operations."""
    estimator, counts = FastSBL(paper_radar()), []
    for y, x in zip(*simulate(paper_radar(), Scene(), 9)[:2], strict=True):
        with Operations() as operations:
            estimator(y, x)
        counts.append(operations.count)
    assert torch.tensor(counts).median() < 2900


def solve(kind, trials, patches=()):
    """Return the scenes that were evaluated or scanned, and the missed and false targets."""
    radar, scene = SCENES[kind]
    y, x, truth = simulate(radar, scene, trials, seed=5)
    work, condition, peaks = [], Evidence.condition, Scan.peaks
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Evidence, "condition", lambda *args: work.append(len(args[0].y)) or condition(*args))
        patch.setattr(Scan, "peaks", lambda *args: work.append(len(args[2])) or peaks(*args))
        for name, value in patches:
            patch.setattr(f"torchsbl.{name}", value)
        estimate = FastSBL(radar)(y, x)
    result = score(radar, x, truth, estimate)
    return sum(work), int((result.is_target & ~result.detected).sum() + result.false_targets.sum())


# The scenes, a constant, and the value of it that turns its heuristic off.
BEAM, ORDER, REFINE = "selection.beam_search.", "solver.order.", "solver.refine."
SAVES_WORK = {
    "a_scan_adds_several_points": ("plain", 8, ORDER + "_ADDITIONS_PER_SCAN", 1),
    "a_clear_split_needs_no_scan": ("close", 8, ORDER + "_LARGE_SHARE", 1 - 1e-9),
    "a_fit_stops_where_a_split_will_follow": ("close", 8, REFINE + "_SHARE_OF_SPLIT", 0.0),
    "a_fit_stops_when_it_cannot_reach_its_goal": ("one snapshot", 8, REFINE + "_REMAINING_GAIN", 1e30),
    "sidelobes_of_a_new_point_are_not_added": ("sparse", 24, "solver.moves._SHARE_KEPT", 0.0),
    "a_fit_leaves_a_flat_valley": ("clutter", 4, "selection.joint_model._LEAST_GAIN_GROWTH", 1),
    "an_update_may_lose_a_little": ("three faults", 2, "selection.joint_model._ACCEPTED_LOSS", 0.0),
    "a_narrow_search_comes_first": ("one beam", 8, BEAM + "_NARROW", 16),
    "unpromising_branches_are_not_evaluated": ("coherent beam", 8, BEAM + "_MOST_BRANCHES", 64),
    "a_few_points_in_a_beam_are_no_crowd": ("six pulses", 16, BEAM + "_SMALLEST_CROWD", 1),
    "lobes_differ_only_along_axes_with_high_sidelobes": ("sparse", 6, BEAM + "_HIGH_SIDELOBE", 9.0),
    "lobes_agree_closely_along_the_other_axes": ("sparse", 12, BEAM + "_SAME_COORDINATE", 0.5),
    "points_count_towards_the_score_of_clutter": (
        "clutter",
        2,
        "disturbance.radar.dense_clutter._DIMENSIONS_PER_POINT",
        0,
    ),
    "faint_ghosts_count_towards_the_score_of_gain_errors": (
        "gains",
        8,
        "disturbance.radar.elements._FAINT_GHOST_POWER",
        0.0,
    ),
    "a_trial_keeps_points_that_are_few_for_the_samples": (
        "weak jammer",
        4,
        "selection.trials._SAMPLES_PER_POINT",
        1000,
    ),
    "what_explains_only_a_part_of_the_ghosts_is_not_tried": (
        "patterns",
        4,
        "selection.screening._LEAST_SHARE_OF_GHOSTS",
        0.0,
    ),
    "dense_clutter_waits_until_the_ghosts_have_their_points": (
        "patterns",
        16,
        "disturbance.radar.dense_clutter.DenseClutter.is_noise",
        False,
    ),
    "ghosts_get_no_fine_fit": (
        "patterns",
        4,
        "selection.settle._only_ghosts_need_settling",
        lambda search, fit, ghosts: ghosts.any(1) & False,
    ),
    "a_crowd_is_pruned_before_a_wide_search": (
        "coherent beam",
        16,
        BEAM + "_attempts",
        lambda evidence: (attempt._replace(prunes_first=False) for attempt in _attempts(evidence)),
    ),
}


@pytest.mark.parametrize("reason", SAVES_WORK)
def test_a_heuristic_saves_work_and_loses_no_target(reason):
    kind, trials, name, off = SAVES_WORK[reason]
    (work, mistakes), (work_without, mistakes_without) = (
        solve(kind, trials),
        solve(kind, trials, [(name, off)]),
    )
    assert work < 0.98 * work_without and mistakes <= mistakes_without


PREVENTS_MISTAKES = {
    "a_scene_of_plain_echoes_gets_more_points_before_any_trial": (
        "dense",
        4,
        "disturbance.generic.interference.Interference.is_noise",
        False,
    ),
    "the_echoes_of_a_whole_beam_are_no_jammer": (
        "dense in two snapshots",
        8,
        "disturbance.generic.interference._SAME_DIRECTION",
        0.5,
    ),
    "the_wide_search_grows_more_points_than_make_a_crowd": (
        "eight in a beam",
        6,
        BEAM + "_attempts",
        lambda evidence: (attempt._replace(most_points=7) for attempt in _attempts(evidence)),
    ),
}


@pytest.mark.parametrize("reason", PREVENTS_MISTAKES)
def test_a_heuristic_prevents_most_mistakes(reason):
    kind, trials, name, off = PREVENTS_MISTAKES[reason]
    assert 3 * solve(kind, trials)[1] < solve(kind, trials, [(name, off)])[1]


def test_a_point_that_newer_ones_make_redundant_goes_at_once():
    work, _ = solve("one beam", 16)
    assert work < 1400  # it is about 2000 if such points stay until they are pruned


@pytest.mark.parametrize(
    ("counts", "expected"),
    [([3] * 200 + [5] * 50, 200), ([3] * 100 + [5] * 50, 150), ([20] * 2 + [10] * 12 + [9], 13)],
)
def test_scenes_with_few_points_are_fitted_apart_if_that_saves_more_than_a_batch_costs(counts, expected):
    """Apart, they save 200 (5² − 3²) = 3200, then 1600, then 13 (20² − 10²) = 3900 pairs of slots."""
    active = torch.arange(max(counts)) < torch.tensor(counts)[:, None]
    state = State.at(torch.zeros(*active.shape, 1), active.double(), active)
    scenes = state.smallest(torch.ones(len(counts), dtype=torch.bool))
    assert sorted(counts[n] for n in scenes) == sorted(counts)[:expected]

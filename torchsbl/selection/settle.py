"""The "settle" stage of the selection loop: from the points that a search has grown to those to report.

The points are fitted to the final tolerance and pruned. Scenes with coherent echoes are then refitted under
a prior that suits them, and tested for a close pair. Ghosts would take most of that work, so a scene is left
as it is if only its ghosts need it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import pad_slots, true_indices
from torchsbl.disturbance.fit import Fit
from torchsbl.selection.group import MAX_GHOST_SHARE, GhostFinder, SceneGroup
from torchsbl.selection.joint_model import JointModel, JointSearch
from torchsbl.selection.pair_test import resolve_pairs
from torchsbl.solver.coherence import coherent
from torchsbl.solver.problem import Problem
from torchsbl.solver.significance import FINAL_TOLERANCE
from torchsbl.solver.state import State


class Settled(NamedTuple):
    """The settled points of some scenes of a group. Either all of them were cut short, or none.

    Attributes:
        scenes: their places within the group, [n].
        fit: the fit with one draw of the amplitudes for each snapshot. Models are compared on this.
        reported: the fit to report. It differs from `fit` where coherent echoes count as one draw.
        extra_covariance: what a suspected close pair adds to the error, in cells², [n, K, D, D].
        ghosts: the ghosts among the points of `fit`, [n, K]. None stands for none.
    """

    scenes: Tensor
    fit: Fit
    reported: Fit
    extra_covariance: Tensor | None = None
    ghosts: Tensor | None = None


def settle(group: SceneGroup, find_ghosts: GhostFinder | None) -> tuple[SceneGroup, list[Settled]]:
    """Prune and finish the points of every scene in which that can change the result.

    Returns:
        The group with its settled points, and its fits in parts. Scenes with about the same number of points
        share a part, so that little work goes into empty slots.
    """
    if group.problem.snapshots == 1:  # every echo is then coherent, so no work could be saved
        find_ghosts = None
    parts, waiting, has_ghosts = [], ~group.cut_short, torch.zeros_like(group.cut_short)
    # These scenes will get a disturbance or more points, so a fine fit would be wasted.
    for scenes, problem, points in _batches_of_similar_order(group, group.cut_short):
        fit = group.model.evaluate(problem, points)
        parts.append(Settled(scenes, fit, fit, ghosts=None if find_ghosts is None else find_ghosts(fit)))

    if find_ghosts is not None:
        for scenes, problem, points in _batches_of_similar_order(
            group, waiting & _has_weak_point(group.state)
        ):
            fit = group.model.evaluate(problem, points)
            ghosts = find_ghosts(fit)
            has_ghosts[scenes] = ghosts.any(1)
            rows = true_indices(_only_ghosts_need_settling(group.search, fit, ghosts))
            if len(rows):
                fit = fit.select(rows)
                parts.append(Settled(scenes[rows], fit, fit, ghosts=ghosts[rows]))
                waiting[scenes[rows]] = False

    for scenes, problem, points in _batches_of_similar_order(group, waiting):
        ghosts_in = partial(_ghosts_in, find_ghosts, has_ghosts[scenes])
        parts.append(_settle_batch(group.search, scenes, problem, points, ghosts_in))

    state = group.state
    for part in parts:
        state = state.updated(part.scenes, part.fit.state)
    return replace(group, state=state), parts


def _batches_of_similar_order(group: SceneGroup, wanted: Tensor) -> Iterator[tuple[Tensor, Problem, State]]:
    """Yield the places, the problem and the points of the `wanted` scenes [batch], the smallest first."""
    scenes = group.state.smallest(wanted)
    while len(scenes):
        yield scenes, group.problem.select(scenes), group.state.select(scenes).packed()
        wanted = wanted.index_fill(0, scenes, False)
        scenes = group.state.smallest(wanted)


def _has_weak_point(state: State) -> Tensor:
    """Mark the scenes [batch] in which some point is so weak beside the strongest that it may be a ghost."""
    power = state.active / state.prior_precision.where(state.active, 1.0)
    return (state.active & (power < MAX_GHOST_SHARE * power.amax(1, keepdim=True))).any(1)


def _ghosts_in(find_ghosts: GhostFinder | None, suspects: Tensor, fit: Fit) -> Tensor | None:
    """Mark the ghosts [batch, K] of the scenes that `suspects` [batch] marks. None stands for none."""
    return find_ghosts(fit) & suspects[:, None] if find_ghosts is not None and suspects.any() else None


def _only_ghosts_need_settling(search: JointSearch, fit: Fit, ghosts: Tensor) -> Tensor:
    """Mark the scenes [batch] that have `ghosts` [batch, K], and whose other points are clear detections.

    Those points are neither faint nor coherent, and they are fitted finely once the ghosts are dropped. The
    parameters of a disturbance are not, so a scene with any is always settled.
    """
    if search.model.has_free_parameters or not ghosts.any():
        return torch.zeros_like(fit.state.converged)
    has_faint_echo = (search.faint_points(fit.posterior) & ~ghosts).any(1)
    return ghosts.any(1) & ~has_faint_echo & ~coherent(fit.posterior, among=~ghosts)


def _settle_batch(
    search: JointSearch,
    scenes: Tensor,
    problem: Problem,
    state: State,
    ghosts_in: Callable[[Fit], Tensor | None],
) -> Settled:
    """Prune the points of some `scenes`, and refit those whose echoes are coherent."""
    fit = _prune(search, problem, state)
    ghosts = ghosts_in(fit)
    # Ghosts are coherent with their parents, which does not make the echoes coherent.
    rows = true_indices(coherent(fit.posterior, among=None if ghosts is None else ~ghosts))
    if not len(rows):
        return Settled(scenes, fit, fit, ghosts=ghosts)
    fit, reported, extra_covariance = _refit_coherent_scenes(search, problem, fit, rows)
    return Settled(scenes, fit, reported, extra_covariance, ghosts_in(fit))


def _prune(search: JointSearch, problem: Problem, state: State) -> Fit:
    """Fit to the final tolerance, and remove the points that the rest of the model can replace."""
    model = search.model
    if model.has_free_parameters:
        # Refitting the disturbances after each removal would be slow, so they are fitted once and then held.
        state, _ = model.alternate(problem, state, FINAL_TOLERANCE)
        search = search.using(model.holding())
    return model.evaluate(problem, *search.prune(problem, state))


def _refit_coherent_scenes(
    search: JointSearch, problem: Problem, fit: Fit, scenes: Tensor
) -> tuple[Fit, Fit, Tensor]:
    """Model the echoes of the `scenes` [n] as one random draw, and test them for a close pair.

    A draw for each snapshot would pull close coherent echoes together. The results are `fit`, `reported` and
    `extra_covariance` of `Settled`.
    """
    snapshots = fit.evidence.snapshots
    looks = fit.evidence.looks.index_fill(0, scenes, 1.0)
    # The disturbances are already applied to `fit.problem`, and stay as they are.
    corrected = replace(fit.problem, looks=looks).select(scenes)
    points_only = search.using(JointModel())
    points, posterior = fit.state.select(scenes), fit.posterior.select(scenes)
    if snapshots > 1:
        # The one draw carries the power of all snapshots.
        points = replace(points, prior_precision=points.prior_precision / snapshots)
        points, posterior = points_only.prune(corrected, points_only.grow(corrected, points).state)

    paired, pair_covariance = resolve_pairs(points_only, points, posterior)
    resolved = true_indices(paired.count > points.count)
    if len(resolved):
        pruned, _ = points_only.prune(corrected.select(resolved), paired.select(resolved))
        paired = paired.updated(resolved, pruned)
    elif snapshots == 1 and len(scenes) == len(looks):
        return fit, fit, pair_covariance

    state = fit.state.updated(scenes, paired)
    slots = state.active.shape[1]
    pair_covariance = pad_slots(pair_covariance[:, :slots], slots)
    extra_covariance = pair_covariance.new_zeros(len(looks), *pair_covariance.shape[1:])
    extra_covariance = extra_covariance.index_copy(0, scenes, pair_covariance)
    reported = search.model.evaluate(replace(problem, looks=looks), state)
    if snapshots == 1:
        return reported, reported, extra_covariance
    per_snapshot = replace(state, prior_precision=state.prior_precision * (snapshots / looks)[:, None])
    return search.model.evaluate(problem, per_snapshot), reported, extra_covariance

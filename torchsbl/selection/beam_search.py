"""The "escape sidelobes" stage of the selection loop: a beam search where the greedy search went wrong.

Echoes in one receive beam are told apart by the time samples alone. Where those are few, the greedy search
can choose a sidelobe and then correct it with further wrong points, so that no single move improves the fit.
The sign of this is a crowd of points in one receive beam. The crowd is removed and grown again, with several
rival sets of points kept at each order. Here "beam" alone means a receive beam, and those sets are "rivals".
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import pad_slots, take_slots, true_indices
from torchsbl._core.linalg import energy
from torchsbl.selection.group import SceneGroup
from torchsbl.selection.joint_model import JointModel, JointSearch
from torchsbl.solver.beams import fullest_beam, same_beam, same_time_factor
from torchsbl.solver.coherence import coherent, coherent_pairs
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.moves import candidates_with_refit, split_point
from torchsbl.solver.problem import Problem
from torchsbl.solver.refine import refine_points, step_without_check
from torchsbl.solver.significance import COARSE_TOLERANCE
from torchsbl.solver.state import State

# Points in one beam for each time sample. Each has four real parameters in one snapshot, so at a half they
# could fit any samples. Somewhat fewer already count as a crowd.
_OVERFITTED_SHARE = 1 / 2
_CROWDED_SHARE = 3 / 8
_MANY_POINTS = 6  # in one beam; only a dense scene has that many echoes there
_SMALLEST_CROWD = 4  # fewer points in one beam are common in scenes that are fitted correctly
_HIGH_SIDELOBE = 0.5  # as an amplitude: such a lobe on a grid point can beat a main lobe between two
_SAME_COORDINATE = 0.15  # cells: a small part of the main lobe
_BRANCHES = 4  # successors of each rival: its three best additions and its best split
# Rivals kept at each order. The narrow search repairs nine scenes in ten, at a fifth of the wide one's cost.
_NARROW, _WIDE = 3, 16
# Only so many branches of a scene are evaluated at each order. The others promise too little to be kept.
_MOST_BRANCHES = 2 * _WIDE
_PRUNING_TOLERANCE = COARSE_TOLERANCE / 4  # nats; the fine fit is left to the next stage
_VALUES_IN_FLIGHT = 2**23  # bounds the memory of the scenes that are searched together


class _Attempt(NamedTuple):
    """One search of a crowd.

    Attributes:
        width: the rivals that are kept at each order.
        fewest_points: the smallest crowd that is searched.
        most_points: the most points that are grown in its place. By default, more would be a crowd again.
        keeps_weakest: whether the search starts from the crowd's weakest point, or from none.
        prunes_first: whether the crowd is pruned first, and searched only if it is still large enough.
    """

    width: int
    fewest_points: int
    most_points: int = _MANY_POINTS + 1
    keeps_weakest: bool = False
    prunes_first: bool = False


def escape_sidelobes(group: SceneGroup) -> SceneGroup:
    """Return `group` with better points in the crowded scenes where a beam search finds any."""
    search, state, cut_short = group.search, group.state, group.cut_short
    problem = group.model.apply(group.problem, state)
    evidence = Evidence.of(problem)
    scenes = true_indices(crowded_points(evidence, state).any(-1))
    if not len(scenes):
        return group
    evidence, points = evidence.select(scenes), state.select(scenes).packed()
    is_coherent = coherent(evidence.posterior(points.coords, points.active, points.prior_precision))
    # Where independent echoes fill the allowance, a disturbance is the likelier cause and is tried first.
    chosen = true_indices(is_coherent | ~cut_short[scenes])
    if not len(chosen):
        return group
    scenes, points = scenes[chosen], points.select(chosen)

    # Coherent echoes are searched as one draw, which carries the power of all snapshots.
    looks = evidence.looks.masked_fill(is_coherent, 1.0)[chosen]
    problem, scale = replace(problem.select(scenes), looks=looks), (looks / problem.snapshots)[:, None]
    points = replace(points, prior_precision=points.prior_precision * scale)
    found, is_improved = beam_search(search.using(JointModel()), problem, points)
    state = state.updated(scenes, replace(found, prior_precision=found.prior_precision / scale))
    has_room = is_improved & (found.count < search.limit)
    return replace(group, state=state, cut_short=cut_short.index_fill(0, scenes[has_room], False))


def crowded_points(evidence: Evidence, state: State) -> Tensor:
    """Mark the points [batch, K] that may be sidelobes which correct each other.

    These are the points of the fullest beam, if they are nearly enough to fit anything in it. In a setup with
    high sidelobes, two coherent points are already enough to imitate one echo.
    """
    crowd = _fullest_beam_if_over(evidence, state, _CROWDED_SHARE, _SMALLEST_CROWD)
    dictionary = evidence.dictionary
    if not dictionary.high_sidelobes.any():
        return crowd
    posterior = evidence.posterior(state.coords, state.active, state.prior_precision)
    is_coherent = coherent_pairs(posterior)

    def with_partner(could_be_lobes: Tensor, fewer_than: int) -> Tensor:
        points = (could_be_lobes & is_coherent).sum(-1) > 1
        # Many such points are a dense scene rather than the lobes of a few echoes.
        are_few = (points.sum(-1) < fewer_than) & (state.count < 2 * _MANY_POINTS)
        return points & (dictionary.high_sidelobes & are_few)[:, None]

    # Lobes of one echo differ only along the axes with high sidelobes.
    plain_axes = [n for n, axis in enumerate(dictionary.axes) if axis.sidelobe <= _HIGH_SIDELOBE]
    if len(plain_axes) < len(dictionary.axes):
        gaps = dictionary.difference(state.coords[:, :, None], state.coords[:, None]).abs()
        return crowd | with_partner((gaps[..., plain_axes] < _SAME_COORDINATE).all(-1), _MANY_POINTS)
    # If no axis has them by itself, the codes cause them, and the lobes share a beam. If an angle affects
    # both factors of the atoms, the lobes share their time factor, and can lie several beams apart.
    if not dictionary.separable:
        return crowd | with_partner(same_time_factor(posterior.atoms), 2 * _MANY_POINTS)
    return crowd | with_partner(same_beam(posterior.atoms), _MANY_POINTS)


def has_overfitted_beam(posterior: Posterior, state: State) -> Tensor:
    """Mark the scenes [batch] in which one beam has so many points that they could fit any samples.

    K points with r independent draws of their amplitudes have about K (2 r + 2) real unknowns, and T time
    samples give 2 r T real values. So the points could fit anything from K = T r / (r + 1) on. Coherent
    echoes have r = 1. Independent ones have the smaller of K and the number of snapshots.
    """
    evidence = posterior.evidence
    crowd = _fullest_beam_if_over(evidence, state, _OVERFITTED_SHARE, _MANY_POINTS)
    is_suspect = crowd.any(-1)
    if not is_suspect.any():
        return is_suspect
    count = crowd.sum(-1)
    draws = count.clamp_max(evidence.snapshots).masked_fill(coherent(posterior), 1)
    return is_suspect & (count * (draws + 1) >= draws * _usable_time_samples(evidence)[:, 0])


def beam_search(search: JointSearch, problem: Problem, state: State) -> tuple[State, Tensor]:
    """Grow new points in place of each scene's crowded ones, and keep them if the score is better.

    Any disturbances must already be applied to `problem`, and the model of `search` must have none.

    Returns:
        The points of every scene, and the scenes [batch] in which they were replaced.
    """
    evidence = Evidence.of(problem)
    best_score = search.score(evidence, refine_points(evidence, state, COARSE_TOLERANCE)[0])
    is_improved = torch.zeros_like(state.converged)
    for attempt in _attempts(evidence):
        crowd = crowded_points(evidence, state)
        wanted = true_indices(crowd.sum(-1) >= attempt.fewest_points)
        if len(wanted) and attempt.prunes_first:
            pruned, posterior = search.prune(problem.select(wanted), state.select(wanted), _PRUNING_TOLERANCE)
            best_score[wanted] = search.score(posterior.evidence, pruned)
            state = state.updated(wanted, pruned)
            crowd = crowded_points(evidence, state)
            wanted = true_indices(crowd.sum(-1) >= attempt.fewest_points)
        if not len(wanted):
            continue
        # A branch holds a copy of the samples, some atoms with their slopes, and their Gram matrix.
        values_per_branch = evidence.y[0].numel() + 64 * evidence.y.shape[3] + 4096
        values_per_scene = attempt.width * _BRANCHES * values_per_branch
        for scenes in wanted.split(max(1, _VALUES_IN_FLIGHT // values_per_scene)):
            part = evidence.select(scenes)
            # The points that were found for earlier scenes may have added slots to the state.
            own_crowd = pad_slots(crowd[scenes], state.active.shape[1])
            found = _replace_crowd(search, part, state.select(scenes), own_crowd, attempt)
            score = search.score(part, found)
            wins = true_indices(score < best_score[scenes] - COARSE_TOLERANCE)
            winners = scenes[wins]
            state = state.updated(winners, found.select(wins))
            best_score[winners], is_improved[winners] = score[wins], True
    return state.packed(), is_improved


def _attempts(evidence: Evidence) -> Iterator[_Attempt]:
    """Yield the searches that are made in turn, each where the earlier ones have left a crowd."""
    yield _Attempt(_NARROW, fewest_points=1)
    if evidence.y.shape[3] == 1:
        # On a small array, coherent echoes can cancel on their main lobes and add on their sidelobes. The
        # first peaks are then all false, and the point that corrects them lies nearest to an echo.
        yield _Attempt(_NARROW, fewest_points=3, keeps_weakest=True)
    # The narrow search often finds all echoes and a point or two more, which cost much less to prune. If
    # just `_MANY_POINTS` remain, they are nearly always right, unless so many could fit any samples.
    overfitting_count = int(_OVERFITTED_SHARE * evidence.y.shape[3])
    fewest_points = _MANY_POINTS if overfitting_count <= _MANY_POINTS else _MANY_POINTS + 1
    # On the way to many echoes, the search may hold two points that later ones make redundant.
    most_points = min(max(overfitting_count + 2, _MANY_POINTS + 1), 2 * _MANY_POINTS)
    yield _Attempt(_WIDE, fewest_points, most_points, prunes_first=True)


def _usable_time_samples(evidence: Evidence) -> Tensor:
    """Count the time samples [batch, 1], less the dimensions that whitening suppresses."""
    length = torch.full_like(evidence.total[:, None], evidence.y.shape[3])
    if evidence.whitening.covariance_factor is None:
        return length
    return length - energy(evidence.whitening.factors[0], 2)[:, None]


def _fullest_beam_if_over(evidence: Evidence, state: State, share: float, fewest: int) -> Tensor:
    """Mark the fullest beam's points [batch, K] if they reach `fewest` and a `share` of the time samples."""
    if evidence.y.shape[3] == 1 or state.active.shape[1] < fewest:
        return torch.zeros_like(state.active)
    enough = (share * _usable_time_samples(evidence)).clamp_min(fewest)
    if not (state.count[:, None] >= enough).any():
        return torch.zeros_like(state.active)
    points, _ = fullest_beam(evidence.atoms(state.coords, state.active))
    return points & (points.sum(-1, keepdim=True) >= enough)


def _replace_crowd(
    search: JointSearch, evidence: Evidence, state: State, crowd: Tensor, attempt: _Attempt
) -> State:
    """Search the samples less the echoes of the points outside `crowd`, then refit all points together."""
    posterior = evidence.posterior(state.coords, state.active, state.prior_precision)
    y = posterior.atoms.residual(evidence.y, posterior.mean * ~crowd[..., None])
    crowd_only = replace(evidence, y=y, total=energy(y, 3))
    kept = torch.zeros_like(crowd)
    if attempt.keeps_weakest:
        kept = kept.scatter(1, posterior.energies.where(crowd, torch.inf).argmin(1, keepdim=True), True)
    new = _grow_rivals(search, crowd_only, state.without(~kept).packed(), attempt)
    joined = state.without(crowd).extended(new.coords, new.prior_precision, new.active)
    return refine_points(evidence, joined.packed(search.limit), COARSE_TOLERANCE)[0]


def _grow_rivals(search: JointSearch, evidence: Evidence, start: State, attempt: _Attempt) -> State:
    """Grow rival sets of points for each scene from `start`, and return each scene's best set.

    The rivals of one scene are neighbouring rows of one flat batch. `evidence` and `scenes` shrink as scenes
    finish.
    """
    best, rivals, width = start, start, attempt.width
    scenes = torch.arange(len(evidence.y), device=evidence.y.device)
    best_score = torch.full_like(start.cost, torch.inf)
    for _ in range(min(search.limit, attempt.most_points)):
        # Branch. A scene is finished when its leading rival leaves no peak that is worth a fit.
        branches, ratios, scores = _branch(
            search, _repeated(evidence, len(rivals.cost) // len(scenes)), rivals
        )
        going = true_indices(ratios.view(len(scenes), -1)[:, 0] > search.candidate_threshold)
        if not len(going):
            break
        scores = scores.view(len(scenes), -1)
        rows = _flat_rows(scores, scores.argsort(stable=True)[:, :_MOST_BRANCHES])[going]
        evidence, scenes, branches = evidence.select(going), scenes[going], branches.select(rows.flatten())

        # Shortlist the branches by the gain that one scoring step predicts, and refine only those.
        repeated = _repeated(evidence, rows.shape[1])
        branches = step_without_check(repeated, branches.packed(search.limit))
        _, rows = _best_distinct(search.score(repeated, branches).view(len(scenes), -1), width)
        repeated = _repeated(evidence, rows.shape[1])
        branches, posterior = refine_points(
            repeated, branches.select(rows.flatten()), COARSE_TOLERANCE, stop_early=True, steps=1
        )

        # Rank them. A scene is finished when its best branch is no better than the order before.
        scores, rows = _best_distinct(search.score(repeated, branches).view(len(scenes), -1), width)
        going = true_indices(scores[:, 0] < best_score[scenes] - COARSE_TOLERANCE)
        if not len(going):
            break
        evidence, scenes, rows = evidence.select(going), scenes[going], rows[going]
        best = best.updated(scenes, branches.select(rows[:, 0]))
        best_score[scenes] = scores[going, 0]

        # The branches become the next rivals, each without a point that has become redundant.
        lowest, weakest = posterior.significance().where(branches.active, torch.inf).min(-1, keepdim=True)
        redundant = torch.zeros_like(branches.active).scatter(1, weakest, lowest < search.candidate_threshold)
        rivals = branches.without(redundant).select(rows.flatten()).packed()
    return best


def _branch(search: JointSearch, evidence: Evidence, rivals: State) -> tuple[State, Tensor, Tensor]:
    """Give each of n rivals `_BRANCHES` successors.

    Returns:
        The successors, side by side; each rival's highest power ratio, [n]; and the scores that the power
        ratios predict for the successors, less the penalty of their new point, [n, `_BRANCHES`].
    """
    posterior = evidence.posterior(rivals.coords, rivals.active, rivals.prior_precision, slopes=True)
    peaks = search.peaks(posterior, 2 * _BRANCHES)
    coords, prior_precision, added_ratios = candidates_with_refit(rivals, posterior, peaks, _BRANCHES)
    branches = rivals.select(_repeated_rows(len(coords), _BRANCHES, coords.device))
    branches = branches.extended(
        coords.flatten(0, 1)[:, None], prior_precision.view(-1, 1), torch.ones_like(branches.active[:, :1])
    )
    # The split takes the place of each rival's weakest addition.
    last_rows = torch.arange(_BRANCHES - 1, len(branches.cost), _BRANCHES, device=coords.device)
    split, split_ratio = split_point(rivals, posterior, rivals.active)
    ratios = torch.cat([added_ratios[:, :-1], split_ratio[:, None]], 1)
    gains = evidence.observed[:, None] * (ratios / evidence.samples).log1p()
    scores = search.score(evidence, replace(rivals, cost=posterior.cost))[:, None] - gains
    return branches.updated(last_rows, split), ratios.amax(1), scores


def _repeated(evidence: Evidence, times: int) -> Evidence:
    """Repeat each scene so many `times` in neighbouring rows."""
    return evidence.select(_repeated_rows(len(evidence.y), times, evidence.y.device))


def _repeated_rows(count: int, times: int, device: torch.device) -> Tensor:
    """Return 0, 0, ..., 1, 1, ..., with each of `count` indices so many `times`."""
    return torch.arange(count * times, device=device) // times


def _best_distinct(scores: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Return the `width` lowest of each scene's `scores` [batch, n], and their flat indices.

    Nearly equal scores are taken to be the same points reached in another order, and the repeats come last.
    """
    ranked, order = scores.nan_to_num(torch.inf).sort(stable=True)
    is_repeat = (ranked.diff() < COARSE_TOLERANCE / 2).long()
    places = torch.cat([torch.zeros_like(order[:, :1]), is_repeat], 1).argsort(stable=True)[:, :width]
    return take_slots(ranked, places), _flat_rows(scores, take_slots(order, places))


def _flat_rows(scores: Tensor, columns: Tensor) -> Tensor:
    """Convert the `columns` [batch, m] of `scores` [batch, n] to indices into the flattened scores."""
    return columns + scores.shape[1] * torch.arange(len(scores), device=scores.device)[:, None]

"""The "score disturbances" stage of the selection loop: a cheap look at the residual for each candidate.

A score estimates the log evidence that a disturbance would gain beyond its penalty. It only decides which
candidates get a trial, and in what order. The trial itself is in `trials`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import pad_slots, select_rows, true_indices, update_each
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import AnyDisturbance
from torchsbl.disturbance.scoring import DisturbanceScore, no_gain
from torchsbl.selection.group import MAX_GHOST_SHARE, SceneGroup
from torchsbl.selection.joint_model import JointSearch
from torchsbl.selection.report import is_mismatched
from torchsbl.selection.settle import Settled
from torchsbl.solver.coherence import coherent, followers, saturated
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.significance import COARSE_TOLERANCE

# The share of the ghosts' energy that a disturbance must explain to be their cause. Errors that differ from
# echo to echo have a common part too, which a disturbance would fit to no purpose.
_LEAST_SHARE_OF_GHOSTS = 0.7
# A noise-like candidate leads clearly if its score is this many times that of every other kind. The margin is
# needed because a burst or an offset raises the score of a jammer as well.
_CLEAR_LEAD = 2.0


class CandidateScores(NamedTuple):
    """The scores of all candidate disturbances.

    Attributes:
        nats: the expected gain beyond the penalty, [batch, candidates]. A positive one gets a trial.
        replaces: the points that each candidate would explain instead, [batch, K, candidates].
    """

    nats: Tensor
    replaces: Tensor


def score_disturbances(
    candidates: tuple[AnyDisturbance, ...], group: SceneGroup, settled: list[Settled]
) -> CandidateScores:
    """Score the `candidates` that each scene has not used, on the residuals of the `settled` fits.

    In a scene that was cut short, the echoes that lack points look like a jammer or like clutter. Real noise
    of that strength would have drawn some points to itself. If none was, the scores are zero, so that the
    scene gets more points first.
    """
    slots = group.state.active.shape[1]
    nats = group.state.cost.new_zeros(group.used.shape)
    replaces = group.used.new_zeros(len(nats), slots, len(candidates))
    for part in settled if candidates else ():
        scenes, fit, available = part.scenes, part.fit, ~select_rows(group.used, part.scenes)
        if part.ghosts is not None and part.ghosts.any():
            available = _possible_causes_of_ghosts(candidates, group, part, available)
            rows = true_indices(available.any(1))
            if not len(rows):
                continue
            scenes, fit, available = scenes[rows], fit.select(rows), available[rows]
        scores = _score_residual(candidates, fit, available)
        scores = _rescore_without_faint_points(candidates, group.search, fit, available, scores)
        nats[scenes] = scores.nats
        replaces[scenes] = pad_slots(scores.replaces, slots)
    scores = CandidateScores(nats, replaces)
    # Beside several fitted disturbances, what is left is more likely their bias than further echoes.
    if candidates and len(group.model.free) <= 1 and group.awaits_points.any():
        nats[group.awaits_points & _would_absorb_echoes(candidates, scores, group.state.active)] = 0.0
    return scores


def _would_absorb_echoes(
    candidates: tuple[AnyDisturbance, ...], scores: CandidateScores, active: Tensor
) -> Tensor:
    """Mark the scenes [batch] in which a trial would take the echoes that lack points for noise.

    There, a noise-like candidate such as a jammer has clearly the highest score, although it would replace
    none of the `active` points [batch, K].
    """
    is_noise = active.new_tensor([candidate.is_noise for candidate in candidates])
    best = torch.where(is_noise, scores.nats, _CLEAR_LEAD * scores.nats).argmax(1)
    replaced = scores.replaces[torch.arange(len(best), device=best.device), :, best] & active
    return is_noise[best] & ~replaced.any(1)


def _score_residual(candidates: tuple[AnyDisturbance, ...], fit: Fit, available: Tensor) -> CandidateScores:
    """Score the candidates that are `available` [batch, candidates]. The others get zero."""
    scenes_open = available.sum(0).tolist()
    scores: list[DisturbanceScore | None] = []
    for index, candidate in enumerate(candidates):
        first = (
            None if candidate.prerequisite is None else candidates.index(candidate.prerequisite.disturbance)
        )
        if not scenes_open[index]:
            scores.append(None)
        elif first is None or not scenes_open[first]:
            scores.append(candidate.score(fit))
        else:
            is_open = None if scenes_open[first] == len(available) else available[:, first]
            scores.append(_score_after_prerequisite(candidate, fit, is_open, scores[first]))
    nats, replaces = (
        torch.stack(field, -1) for field in zip(*(s or no_gain(fit) for s in scores), strict=True)
    )
    nats, is_scored = nats.nan_to_num(0.0), [score is not None for score in scores]
    # Where the points leave too little residual for any test, every candidate gets a trial.
    is_saturated = saturated(fit.posterior)[:, None]
    if is_saturated.any():
        untested = is_saturated & (nats <= 0)
        nats = nats.masked_fill(untested, COARSE_TOLERANCE)
        replaces = replaces | untested[:, None] | (is_saturated & followers(fit.posterior))[..., None]
    return CandidateScores(nats * (available & available.new_tensor(is_scored)), replaces)


def _score_after_prerequisite(
    candidate: AnyDisturbance, fit: Fit, is_open: Tensor | None, earlier: DisturbanceScore | None
) -> DisturbanceScore | None:
    """Score `candidate` in the scenes that meet its prerequisite. Return None if no scene does.

    Args:
        is_open: the scenes [batch] that may still try the prerequisite, or None if all may.
        earlier: the score of the prerequisite, if it has one.
    """
    assert candidate.prerequisite is not None
    is_met = None if is_open is None else ~is_open
    if candidate.prerequisite.met_by_score and earlier is not None and earlier is not no_gain(fit):
        is_met = earlier.nats > 0 if is_met is None else is_met | (earlier.nats > 0)
    if is_met is None or not len(scenes := true_indices(is_met)):
        return None
    score = candidate.score(fit.select(scenes))
    return None if score is None else update_each(no_gain(fit), scenes, score)


def _rescore_without_faint_points(
    candidates: tuple[AnyDisturbance, ...],
    search: JointSearch,
    fit: Fit,
    available: Tensor,
    scores: CandidateScores,
) -> CandidateScores:
    """Raise `scores` in place where a candidate does better once the faint points are removed.

    Faint points can hide a disturbance by fitting its largest parts.
    """
    faint = search.faint_points(fit.posterior)
    scenes = true_indices(faint.any(-1))
    if not len(scenes):
        return scores
    faint, with_faint = faint[scenes], fit.select(scenes)
    without_faint = with_faint.without(faint)
    score_without = search.score(without_faint.evidence, without_faint.state)
    faint_gain = (score_without - search.score(with_faint.evidence, with_faint.state)).clamp_min(0.0)
    nats = _score_residual(candidates, without_faint, available[scenes]).nats
    nats = nats - faint_gain[:, None]
    nats_before = scores.nats[scenes]
    scores.replaces[scenes] |= faint[..., None] & (nats > nats_before)[:, None]
    scores.nats[scenes] = nats_before.maximum(nats)
    return scores


def _possible_causes_of_ghosts(
    candidates: tuple[AnyDisturbance, ...], group: SceneGroup, part: Settled, available: Tensor
) -> Tensor:
    """Keep those `available` candidates [n, candidates] that explain about as much as the ghosts of `part`.

    A model error raises the scores of many disturbances. Each would absorb a part of it and leave the rest to
    the ghosts, which can absorb all of it. A scene keeps all its candidates if it has no ghosts, if it
    would end with a flag, or if its strong echoes are coherent, which makes ghosts hard to recognise.
    """
    assert part.ghosts is not None
    if len(group.model.free) > 1:
        # A fault that is not yet modelled biases the fits of the others, and the ghosts absorb that bias too.
        # With several faults, no one candidate need explain most of the ghosts.
        return available
    cut_short, can_grow = group.cut_short[part.scenes], group.awaits_points[part.scenes]
    may_end_well = torch.where(cut_short, can_grow, ~is_mismatched(part.fit))
    is_strong = part.fit.energies > MAX_GHOST_SHARE * part.fit.energies.amax(1, keepdim=True)
    are_recognised = part.ghosts.any(1) & ~coherent(part.fit.posterior, among=is_strong & ~part.ghosts)
    rows = true_indices(are_recognised & may_end_well)
    if not len(rows):
        return available
    with_ghosts = part.fit.select(rows)
    without_ghosts, evidence = with_ghosts.without(part.ghosts[rows]), with_ghosts.evidence
    score_with, score_without = (group.search.score(evidence, f.state) for f in (with_ghosts, without_ghosts))
    share_of_ghosts = _share_of_misfit(evidence, (score_without - score_with).clamp_min(0.0)[:, None])
    shares = _share_of_misfit(evidence, _score_residual(candidates, without_ghosts, available[rows]).nats)
    return available.index_copy(0, rows, shares > _LEAST_SHARE_OF_GHOSTS * share_of_ghosts)


def _share_of_misfit(evidence: Evidence, nats: Tensor) -> Tensor:
    """Convert gains of `nats` [batch, n] to the shares of the misfit that they remove, up to a factor."""
    per_sample = nats / evidence.observed[:, None]
    # With an unknown noise level, the cost is the logarithm of the misfit for each sample.
    return -(-per_sample).expm1() if evidence.noise is None else per_sample

"""The "try disturbances" stage of the selection loop: fit a candidate, and keep it if the score improves."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl._core.batching import true_indices
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import AnyDisturbance
from torchsbl.selection.group import SceneGroup
from torchsbl.selection.joint_model import JointSearch
from torchsbl.selection.screening import CandidateScores
from torchsbl.selection.settle import Settled
from torchsbl.solver.coherence import coherent, correlated_cost, unidentifiable
from torchsbl.solver.order import Grown
from torchsbl.solver.problem import Problem
from torchsbl.solver.significance import COARSE_TOLERANCE
from torchsbl.solver.state import State

# Variants of one disturbance that reach this share of the highest score count as tied, for scores are rough.
_TIED_SHARE = 2 / 3
# Nats for each sample, as if the noise were 0.2 dB higher. Points that could fit any samples are flagged in
# the end, so a model that they beat by less than this is the better one to go on with.
_UNIDENTIFIABLE_PENALTY = 0.05
# With this many samples for each point, one that imitated a disturbance loses its power once that is fitted.
_SAMPLES_PER_POINT = 8
_NO_TRIAL = -1


def try_disturbances(
    candidates: tuple[AnyDisturbance, ...], group: SceneGroup, settled: list[Settled], scores: CandidateScores
) -> tuple[list[SceneGroup], Tensor]:
    """Try each scene's candidates from the highest score down, and accept the first that improves the model.

    Candidates of one class are variants of one disturbance, such as clutter of several spreads. Tied variants
    are tried in their listed order. Once one has won, the others are tried while each beats the last.

    Args:
        candidates: the disturbances that `scores` refers to.
        group: the scenes, with their settled points.
        settled: their fits, which a trial must beat.
        scores: only candidates with a positive score are tried.

    Returns:
        The scenes that accepted a disturbance, in groups under their new models, and their mask [batch].
    """
    untried = scores.nats
    if not (untried > 0).any():
        return [], torch.zeros_like(group.cut_short)
    best_score = torch.zeros_like(group.state.cost)
    for part in settled:
        best_score[part.scenes] = model_score(group.search, part.fit)
    same_class = group.used.new_tensor([[type(a) is type(b) for a in candidates] for b in candidates])
    trials: list[tuple[Tensor, SceneGroup]] = []
    best_trial = torch.full_like(group.indices, _NO_TRIAL)  # each scene's place in `trials`

    while (untried > 0).any():
        highest, choice = untried.max(1)
        is_tied = same_class[choice] & (untried >= _TIED_SHARE * highest[:, None])
        choice = is_tied.byte().argmax(1)
        untried = untried.scatter(1, choice[:, None], 0.0)
        has_candidate = highest > 0
        for index in choice[has_candidate].unique().tolist():
            scenes = true_indices(has_candidate & (choice == index))
            start = replace(group, state=group.state.without(scores.replaces[..., index])).select(scenes)
            trial, score = _run_trial(candidates, start, index)
            wins = score < best_score[scenes]
            # After a win only the winner's variants remain. After a loss that follows a win, nothing does.
            has_no_winner = (best_trial[scenes] == _NO_TRIAL)[:, None]
            untried[scenes] *= torch.where(wins[:, None], same_class[index], has_no_winner)
            winners = scenes[wins]
            best_trial[winners], best_score[winners] = len(trials), score[wins]
            trials.append((scenes, trial))

    accepted = []
    for number, (scenes, trial) in enumerate(trials):
        winners = true_indices(best_trial[scenes] == number)
        if len(winners):
            accepted += _drop_redundant_disturbances(trial.select(winners))
    return accepted, best_trial != _NO_TRIAL


def model_score(search: JointSearch, fit: Fit) -> Tensor:
    """Return the score [batch], in nats, by which models with different disturbances are compared.

    It is `search.score` under the better of independent and correlated amplitudes, with a penalty on points
    that are too many to identify. Lower is better.
    """
    state = fit.state
    if fit.evidence.snapshots > 1:
        scenes = true_indices(coherent(fit.posterior))
        if len(scenes):
            cost = correlated_cost(fit.free.posterior.select(scenes)).minimum(state.cost[scenes])
            state = replace(state, cost=state.cost.index_copy(0, scenes, cost))
    penalty = _UNIDENTIFIABLE_PENALTY * fit.evidence.observed * unidentifiable(fit.posterior)
    return search.score(fit.evidence, state) + penalty


def try_other_starts(
    search: JointSearch, problem: Problem, disturbance: AnyDisturbance, grown: Grown
) -> Grown:
    """Grow points from each further start that `disturbance` offers, and return the best for each scene."""
    model, first = search.model, grown.state
    state, cut_short = grown
    for wanted, parameters, most_points in disturbance.other_starts(problem, first):
        scenes = true_indices(wanted)
        if not len(scenes):
            continue
        part = problem.select(scenes)
        empty = first.with_fitted(disturbance, parameters).without(first.active).select(scenes).packed()
        # The parameters are held at first, or a few points would bend them to explain the other echoes.
        limit = search.limit if most_points is None else min(most_points, search.limit)
        rival = replace(search, model=model.holding(), limit=limit).grow(part, empty).state
        rival, posterior = model.alternate(part, rival, COARSE_TOLERANCE)
        rival, rival_cut_short = search.grow(
            part, rival.without(search.replaceable_points(posterior)).packed()
        )
        rival_score = model_score(search, model.evaluate(part, rival))
        wins = true_indices(rival_score < model_score(search, model.evaluate(part, state.select(scenes))))
        state = state.updated(scenes[wins], rival.select(wins))
        cut_short = cut_short.index_copy(0, scenes[wins], rival_cut_short[wins])
    return Grown(state, cut_short)


def _run_trial(
    candidates: tuple[AnyDisturbance, ...], group: SceneGroup, index: int
) -> tuple[SceneGroup, Tensor]:
    """Search `group` again with the candidate at `index` in its model. Return it and its `model_score`."""
    candidate = candidates[index]
    joined = sorted((*group.model.disturbances, candidate), key=lambda d: candidates.index(d.catalogue_entry))
    group = group.with_disturbances(tuple(joined))
    search, problem = group.search, group.problem
    grown = search.grow(problem, _trial_start(group, candidate))
    state, cut_short = try_other_starts(search, problem, candidate, grown)
    used = group.used.index_fill(1, group.indices.new_tensor([index]), True)
    score = model_score(search, search.model.evaluate(problem, state))
    return replace(group, state=state, cut_short=cut_short, used=used), score


def _trial_start(group: SceneGroup, candidate: AnyDisturbance) -> State:
    """Return the points from which a trial grows, once `candidate` has joined the model of `group`.

    Many of the old points may have imitated the disturbance. If they are many for the samples, a fit will not
    part with them, so all are grown again. The disturbance could absorb real echoes meanwhile, so it is first
    fitted beside the old points and then held.
    """
    search, model, state = group.search, group.model, group.state
    is_empty = state.count == 0
    scenes = true_indices(_SAMPLES_PER_POINT * state.count > group.problem.samples)
    if len(scenes):
        problem = group.problem.select(scenes)
        old, _ = model.alternate(problem, state.select(scenes), 10 * COARSE_TOLERANCE, steps=1)
        new, cut_short = search.using(model.holding()).grow(problem, old.without(old.active).packed())
        state = state.updated(scenes, old.where(cut_short, new))
    scenes = true_indices(is_empty)
    if len(scenes) and len(model.free) > 1:
        # With no points to fit it beside, the candidate grows with them while the others are held.
        candidate_only = search.using(model.holding(candidate))
        new, _ = candidate_only.grow(group.problem.select(scenes), state.select(scenes).packed())
        state = state.updated(scenes, new)
    return state.packed()


def _drop_redundant_disturbances(group: SceneGroup) -> list[SceneGroup]:
    """Split `group` so that no scene keeps a disturbance without which its cost would be lower."""
    waiting, finished = [group], []
    while waiting:
        group = waiting.pop()
        disturbances = group.model.disturbances
        optional = [disturbance for disturbance in disturbances if disturbance not in group.evident]
        # A single optional disturbance has just been shown to be better than none.
        for disturbance in optional if len(optional) > 1 else ():
            fewer = group.with_disturbances(tuple(d for d in disturbances if d is not disturbance))
            is_redundant = fewer.model.evaluate(fewer.problem, fewer.state).state.cost < group.state.cost
            if is_redundant.any():
                waiting.append(fewer.select(true_indices(is_redundant)))
                if is_redundant.all():
                    break
                group = group.select(true_indices(~is_redundant))
        else:
            finished.append(group)
    return finished

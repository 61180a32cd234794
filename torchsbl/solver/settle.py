"""From the points that a search has grown to those that are reported."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchsbl.model.tensors import indices, pad_slots
from torchsbl.solver.beam import beam_search, crowded
from torchsbl.solver.chance import FINAL
from torchsbl.solver.coherence import coherent, correlated_cost, unidentifiable
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.fit import Fit
from torchsbl.solver.model import Model
from torchsbl.solver.pairs import with_pairs
from torchsbl.solver.problem import Problem
from torchsbl.solver.search import Search
from torchsbl.solver.state import State

# Nats a sample, as if the noise were 0.2 dB higher. Points that would fit anything are flagged in the end, so
# a model that they beat by less is the better way on.
_HANDICAP = 0.05


class Settled(NamedTuple):
    """The final points under the `usual` prior, and as `reported`, with any `blur` [batch, K, D, D]."""

    usual: Fit
    reported: Fit
    blur: Tensor | None = None


def score_of(search: Search, fit: Fit) -> Tensor:
    """That of `search`, under the better of independent and correlated amplitudes, [batch]."""
    state = fit.state
    if fit.evidence.snapshots > 1 and len(scenes := indices(coherent(fit.posterior))):
        cost = correlated_cost(fit.free.posterior.select(scenes)).minimum(state.cost[scenes])
        state = replace(state, cost=state.cost.index_copy(0, scenes, cost))
    return search.score(fit.evidence, state) + _HANDICAP * fit.evidence.observed * unidentifiable(
        fit.posterior
    )


def out_of_sidelobes(
    search: Search, problem: Problem, state: State, cut_short: Tensor
) -> tuple[State, Tensor]:
    """`state` and `cut_short` after a beam search of the crowded scenes.

    Where independent echoes fill the limit, a disturbance is the likelier cause, and is asked first.
    """
    data = Evidence.of(search.model.view(problem, state)[0])
    if not len(scenes := indices(crowded(data, state).any(-1))):
        return state, cut_short
    data, part = data.select(scenes), state.select(scenes).packed()
    as_one = coherent(data.posterior(part.coords, part.active, part.ridge))
    data = replace(data, looks=data.looks.masked_fill(as_one, 1.0))
    if not len(chosen := indices(as_one | ~cut_short[scenes])):
        return state, cut_short
    scenes, data, part = scenes[chosen], data.select(chosen), part.select(chosen)
    share = (data.looks / data.snapshots)[:, None]
    found, improved = beam_search(search, data, replace(part, ridge=part.ridge * share))
    over = improved & (found.count < search.limit)
    state = state.updated(scenes, replace(found, ridge=found.ridge / share))
    return state, cut_short.index_fill(0, scenes[over], False)


def settled(search: Search, problem: Problem, state: State) -> Settled:
    """Prune. Coherent echoes are then one draw from the prior, which no longer pulls close ones together."""
    model = search.model
    fit = (
        _pruned_beside_disturbances(search, problem, state)
        if model.free
        else model.at(problem, *search.prune(problem, state))
    )
    if not len(scenes := indices(coherent(fit.posterior))):
        return Settled(fit, fit)
    snapshots, looks = fit.evidence.snapshots, fit.evidence.looks.index_fill(0, scenes, 1.0)
    white, view = replace(search, model=Model()), replace(fit.problem, looks=looks).select(scenes)
    part, posterior = fit.state.select(scenes), fit.posterior.select(scenes)
    if snapshots > 1:
        part, posterior = white.prune(view, white.grow(view, replace(part, ridge=part.ridge / snapshots))[0])
    paired, blur = with_pairs(white, part, posterior)
    if len(more := indices(paired.count > part.count)):
        paired = paired.updated(more, white.prune(view.select(more), paired.select(more))[0])
    elif snapshots == 1 and len(scenes) == len(looks):
        return Settled(fit, fit, blur)
    state = fit.state.updated(scenes, paired)
    blur = pad_slots(blur[:, : state.active.shape[1]], state.active.shape[1])
    blur = blur.new_zeros(len(looks), *blur.shape[1:]).index_copy(0, scenes, blur)
    reported = model.at(replace(problem, looks=looks), state)
    if snapshots == 1:
        return Settled(reported, reported, blur)
    return Settled(
        model.at(problem, replace(state, ridge=state.ridge * (snapshots / looks)[:, None])), reported, blur
    )


def _pruned_beside_disturbances(search: Search, problem: Problem, state: State) -> Fit:
    """Refitting the disturbances for each removal would be slow. So points of one kind go together."""
    model = search.model
    fit = model.at(problem, *model.cycle(problem, state, FINAL))
    for suspects in (*(d.stand_ins for d in model.free), lambda fit: search.faint(fit.posterior)):
        if (points := suspects(fit)) is None or not len(scenes := indices(points.any(-1))):
            continue
        fewer = fit.state.without(points).select(scenes).packed()
        fewer, after = model.cycle(problem.select(scenes), fewer, FINAL)
        wins = indices(search.score(after.evidence, fewer) < search.score(fit.evidence, fit.state)[scenes])
        fit = model.at(problem, fit.state.updated(scenes[wins], fewer.select(wins))) if len(wins) else fit
    return model.at(problem, *replace(search, model=model.holding()).prune(problem, fit.state))

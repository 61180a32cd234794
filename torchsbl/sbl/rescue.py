"""A ladder of richer models for the scenes that points in white noise do not explain."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.model.tensors import indices
from torchsbl.problem import Solution
from torchsbl.sbl import doubt
from torchsbl.sbl.beam import beam_search
from torchsbl.sbl.diffuse import polynomials_for, spreads
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.imperfect import Imperfect
from torchsbl.sbl.objects import visible
from torchsbl.sbl.search import GROWING, Search
from torchsbl.sbl.state import State

_WIDER_GROUNDS = (4, 6, 8)  # groups
_BEAM_WIDTHS = (4, 24)
_LOST_CROWD = 7
_MOST_CODES = 1500  # rows of the ground's covariance factor
_MARGIN = 3.0  # nats, in favour of fewer points and else of the simpler model
_VALUES_IN_FLIGHT = 2**23


def rescue(evidence: Evidence, search: Search, rival: State, afresh: Tensor, solution: Solution) -> Solution:
    """`solution`, replaced wherever a model on the ladder finds more evidence than its state `rival`.

    The first model starts from the rival's points, except in the scenes marked `afresh`.
    """
    start = replace(rival, active=rival.active & ~afresh[:, None])
    record = search.score(evidence, rival)
    for scenes in torch.arange(len(record), device=record.device).split(_group_size(evidence, search)):
        standing = record[scenes], rival.count[scenes], solution.select(scenes)
        part = _climb(
            evidence.select(scenes), search, _ladder(evidence), start.select(scenes).packed(), *standing
        )
        solution = solution.updated(scenes, part)
    return solution


def _climb(
    evidence: Evidence,
    search: Search,
    ladder: list[int],
    start: State,
    record: Tensor,
    count: Tensor,
    solution: Solution,
) -> Solution:
    """Try the first model of `ladder` against the `record` score of `count` points; then wider ones."""
    model = Imperfect(ladder[0], widest=len(ladder) == 1)
    search, spread = replace(search, model=model), torch.zeros_like(start.converged)
    with torch.no_grad():
        data = evidence.compressed()
        grown, stopped = search.grow(data, model.adopt(data, start))
    for scenes in grown.by_size():
        with torch.no_grad():
            part = data.select(scenes)
            found = search.prune(part, grown.select(scenes).packed(), GROWING)
            found, escaped, spread[scenes] = _examine(model, search, part, found)
            score = search.score(part, found)
            margin = _MARGIN * torch.where(found.count < count[scenes], 1, -1)
            better = ~(score >= record[scenes] + margin)
            # A spread that gains nothing will gain nothing by being wider.
            spread[scenes] &= (score < record[scenes] - _MARGIN) | (model.groups == 1)
            wins = indices(better)
            if not len(wins):
                continue
            won = scenes[wins]
            record[won], count[won] = score[wins], found.count[wins]
        reported = model.report(search, evidence.select(won), found.select(wins).packed())
        status = reported.status.masked_fill(stopped[won] & ~escaped[wins], Status.COMPONENT_LIMIT)
        solution = solution.updated(won, replace(reported, status=status))
    if not len(scenes := indices(spread)):
        return solution
    part, standing = evidence.select(scenes), (record[scenes], count[scenes], solution.select(scenes))
    return solution.updated(scenes, _climb(part, search, ladder[1:], model.start(part), *standing))


def _examine(model: Imperfect, search: Search, data: Evidence, state: State) -> tuple[State, Tensor, Tensor]:
    """`state`, out of any sidelobe trap; where it was in one; and where a wider model is worth a try."""
    posterior = model.view(data, state).posterior(state.coords, state.active, state.ridge)
    escaped = torch.zeros_like(state.converged)
    spread = escaped.clone() if model.widest else doubt.spread(posterior, state)
    points = ~visible(data, state)[0].any(-1) if model.groups else ~escaped
    scenes = indices(doubt.trapped(posterior, state) | (points & doubt.patched(posterior, state)))
    for width in _BEAM_WIDTHS:
        if not len(scenes):
            break
        part, old = data.select(scenes), state.select(scenes)
        # The errors and the halo were fitted to wrong points; the ground was not.
        levels = old.diffuse * (torch.arange(old.diffuse.shape[1], device=scenes.device) > 0)
        clean = replace(old, diffuse=levels, log_gains=torch.zeros_like(old.log_gains))
        ground = model.view(part, replace(clean, active=torch.zeros_like(old.active)))
        found = replace(beam_search(search, ground, width), diffuse=levels, log_gains=clean.log_gains)
        new = search.prune(part, found, GROWING)
        gain = search.score(part, old) - search.score(part, new)
        wins = indices(gain > 0)
        state, escaped[scenes[wins]] = state.updated(scenes[wins], new.select(wins)), True
        # Two searches that agree are believed. Where they differ over many points, both may be lost.
        rivals = gain.abs() > _MARGIN
        scenes = scenes[rivals & (state.count[scenes] >= _LOST_CROWD)]
    return state, escaped, spread


def _ladder(evidence: Evidence) -> list[int]:
    """The ground groups of each model. A ground that could span all samples would look like noise."""
    dictionary = evidence.dictionary
    transmitters, length = dictionary.legs[1:3]
    if length <= transmitters:
        return [0]
    codes = transmitters * (1 + int(dictionary.axes[-1].cells) if "delay" in dictionary.names else 1)
    wider = [
        groups
        for groups in _WIDER_GROUNDS
        if polynomials_for(groups) * codes <= _MOST_CODES and spreads(groups)[-1] < 0.4 + length / (8 * codes)
    ]
    return [1, *wider]


def _group_size(evidence: Evidence, search: Search) -> int:
    receivers, transmitters, length = evidence.dictionary.legs[:3]
    codes = search.limit * transmitters
    each = codes * (length + codes) + 16 * (receivers + transmitters) ** 2 + evidence.y[0].numel()
    return max(1, _VALUES_IN_FLIGHT // each)

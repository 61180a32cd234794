"""The last stage of a search: scenes that look wrong are searched again under richer models."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.model.tensors import indices
from torchsbl.problem import Problem, Solution
from torchsbl.sbl import doubt
from torchsbl.sbl.beam import BRANCHES, WIDTH, beam_search
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.finish import finish
from torchsbl.sbl.imperfect import Imperfect
from torchsbl.sbl.search import Search
from torchsbl.sbl.state import State

FIRST_LIMIT = 12  # points in white noise beyond which a richer model takes over
_GROUND_ORDERS = (1, 4, 12)
_MOST_CODES = 1500  # rows of the ground's covariance factor
_MARGIN = 3.0  # nats, in favour of fewer points and else of the simpler model
_VALUES_IN_FLIGHT = 2**22
import os


def conclude(problem: Problem, search: Search, state: State, cut_short: Tensor | None = None) -> Solution:
    """The solution that grows out of `state`, points fitted in white noise.

    `cut_short` [batch] marks scenes whose search was stopped by a limit.
    """
    evidence = Evidence.of(problem)
    cut_short = torch.zeros_like(state.converged) if cut_short is None else cut_short
    with torch.no_grad():
        data = evidence.compressed()
        coherent = doubt.coherent(data.posterior(state.coords, state.active, state.ridge))
        looks = data.looks.where(~coherent, 1.0)
        state = replace(state, ridge=state.ridge * (looks / data.looks)[:, None])
        data, evidence = replace(data, looks=looks), replace(evidence, looks=looks)
        state = search.prune(data, state)
        suspect = doubt.imperfect(data.posterior(state.coords, state.active, state.ridge), state)
    solution = _limited(finish(evidence, state), cut_short)
    scenes = indices(suspect | cut_short)
    if os.environ.get("V"):
        print("suspect", len(scenes), int((looks == 1).sum()), end=" ")
    for group in scenes.split(_group_size(data, search)) if len(scenes) else ():
        rescued = _rescue(evidence.select(group), search, state.select(group), solution.select(group))
        solution = solution.updated(group, rescued)
    return solution


def _rescue(evidence: Evidence, search: Search, state: State, solution: Solution) -> Solution:
    """`solution`, replaced wherever a model on the ladder finds more evidence."""
    scenes = torch.arange(len(state.cost), device=state.cost.device)
    with torch.no_grad():
        data = evidence.compressed()
        record, count = search.score(data, state), state.count
    ladder = _ground_orders(data)
    for orders in ladder:
        model = Imperfect(orders)
        with torch.no_grad():
            found, stopped = _search_again(model, search, data, escape=orders <= 1)
            score = search.score(data, found)
            better = score < record + _MARGIN * torch.where(found.count < count, 1, -1)
            record, count = score.where(better, record), found.count.where(better, count)
        if len(wins := indices(better)):
            with torch.no_grad():
                objects = model.consolidate(
                    replace(search, model=model), data.select(wins), found.select(wins)
                )
            reported = model.report(evidence.select(wins), objects)
            solution = solution.updated(scenes[wins], _limited(reported, stopped[wins]))
        if os.environ.get("V"):
            print(orders, len(scenes), len(wins), end="; ")
        if orders == ladder[-1]:
            break
        with torch.no_grad():
            posterior = model.view(data, found).posterior(found.coords, found.active, found.ridge)
            going = indices(doubt.spread(posterior, found, orders))
        if not len(going):
            break
        evidence, data = evidence.select(going), data.select(going)
        scenes, record, count = scenes[going], record[going], count[going]
    return solution


def _search_again(model: Imperfect, search: Search, data: Evidence, escape: bool) -> tuple[State, Tensor]:
    """Grow and prune under `model`; with `escape`, also by a beam search where that ends among sidelobes."""
    search = replace(search, model=model)
    state, stopped = search.grow(data)
    state = search.prune(data, state)
    if not escape:
        return state, stopped
    trapped = indices(
        doubt.trapped(model.view(data, state).posterior(state.coords, state.active, state.ridge), state)
    )
    if os.environ.get("V"):
        print("trapped", len(trapped), end=" ")
    size = max(1, _VALUES_IN_FLIGHT // (WIDTH * BRANCHES * (data.y[0].numel() + 64 * data.y.shape[3] + 4096)))
    for scenes in trapped.split(size) if len(trapped) else ():
        part, old = data.select(scenes), state.select(scenes)
        # The errors and the halo were fitted to wrong points; the ground was not.
        levels = old.diffuse * (torch.arange(old.diffuse.shape[1], device=scenes.device) > 0)
        clean = replace(old, diffuse=levels, log_gains=torch.zeros_like(old.log_gains))
        points = beam_search(search, model.view(part, clean), min(search.limit, FIRST_LIMIT))
        new = search.prune(part, replace(points, diffuse=clean.diffuse, log_gains=clean.log_gains))
        wins = indices(search.score(part, new) < search.score(part, old))
        state, stopped = (
            state.updated(scenes[wins], new.select(wins)),
            stopped.index_fill(0, scenes[wins], False),
        )
    return state, stopped


def _ground_orders(data: Evidence) -> list[int]:
    """The ladder of ground models. Without more samples than transmitters, the ground looks like noise."""
    dictionary = data.dictionary
    transmitters, length = dictionary.legs[1:3]
    if length <= transmitters:
        return [0]
    codes = transmitters * (1 + int(dictionary.axes[-1].cells) if "delay" in dictionary.names else 1)
    ladder = [_GROUND_ORDERS[0]]
    for orders in _GROUND_ORDERS[1:]:
        if ladder[-1] * codes < length and orders * codes <= _MOST_CODES:
            ladder.append(orders)
    return ladder


def _group_size(data: Evidence, search: Search) -> int:
    receivers, transmitters, length = data.dictionary.legs[:3]
    codes = search.limit * transmitters
    each = codes * (length + codes) + 16 * (receivers + transmitters) ** 2 + data.y[0].numel()
    return max(1, 2 * _VALUES_IN_FLIGHT // each)


def _limited(solution: Solution, cut_short: Tensor) -> Solution:
    return replace(solution, status=solution.status.masked_fill(cut_short, Status.COMPONENT_LIMIT))

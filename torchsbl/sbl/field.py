"""The last stage of a search: scenes that look wrong are searched again under richer models."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.model.tensors import indices
from torchsbl.problem import Problem, Solution
from torchsbl.sbl import doubt
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.finish import finish
from torchsbl.sbl.imperfect import Imperfect, Thorough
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
    with torch.no_grad():
        data = evidence.compressed()
        posterior = data.posterior(state.coords, state.active, state.ridge)
        looks = data.looks.where(~doubt.coherent(posterior), 1.0)
        state = replace(state, ridge=state.ridge * (looks / data.looks)[:, None])
        data, evidence = replace(data, looks=looks), replace(evidence, looks=looks)
        state = search.prune(data, state)
        cut_short = torch.zeros_like(state.converged) if cut_short is None else cut_short
        posterior = data.posterior(state.coords, state.active, state.ridge)
        scenes = indices(cut_short | _suspect(posterior, state, 0))
    solution = _limited(finish(evidence, state), cut_short)
    if os.environ.get("V"):
        print("suspect", len(scenes), int((looks == 1).sum()), end=" ")
    if len(scenes):
        for group in scenes.split(_group_size(data, search)):
            better = _rescue(
                evidence.select(group), search, state.select(group), cut_short[group], solution.select(group)
            )
            solution = solution.updated(group, better)
    return solution


def _rescue(
    evidence: Evidence, search: Search, state: State, cut_short: Tensor, solution: Solution
) -> Solution:
    """`solution`, replaced wherever a further search finds more evidence."""
    scenes = torch.arange(len(state.cost), device=state.cost.device)
    with torch.no_grad():
        data = evidence.compressed()
        record, count = search.score(data, state), state.count
    models = [Thorough(), *(Imperfect(orders) for orders in _ground_orders(data))]
    for model, following in zip(models, [*models[1:], None], strict=True):
        with torch.no_grad():
            rich = isinstance(model, Imperfect)
            limit = search.limit if rich and following is None else min(search.limit, FIRST_LIMIT)
            again = replace(
                search,
                model=model,
                limit=search.limit if rich else limit,
                patience=max(search.patience, 2 * rich),
            )
            found, stopped = again.grow(data)
            found = again.prune(data, found)
            score = search.score(data, found)
            better = score < record + _MARGIN * torch.where(found.count < count, 1, -1)
            record, count = score.where(better, record), found.count.where(better, count)
            wins = indices(better)
            if os.environ.get("V"):
                print(model, len(scenes), len(wins), end=" ")
        if len(wins):
            won = found.select(wins)
            if isinstance(model, Imperfect):
                with torch.no_grad():
                    won = model.merge(data.select(wins), won)
                part = model.report(evidence.select(wins), won)
            else:
                part = finish(evidence.select(wins), won)
            solution = solution.updated(scenes[wins], _limited(part, stopped[wins]))
        if following is None:
            break
        with torch.no_grad():
            view = model.view(data, found) if isinstance(model, Imperfect) else data
            posterior = view.posterior(found.coords, found.active, found.ridge)
            going = indices(
                stopped | _suspect(posterior, found, model.orders if rich else 0) | (~better & (not rich))
            )
        if not len(going):
            break
        evidence, data = evidence.select(going), data.select(going)
        scenes, record, count = scenes[going], record[going], count[going]
    return solution


def _suspect(posterior: Posterior, state: State, orders: int) -> Tensor:
    """Whether a model with more than `orders` groups of ground clutter may do better, [batch]."""
    residual = posterior.residual()
    signs = [~state.converged]
    if not orders:
        signs += [doubt.ghostly(posterior, state), doubt.miscalibrated(posterior, residual, state)]
    if _ground_orders(posterior.evidence) != (0,):
        signs += [
            doubt.cluttered(posterior, residual, orders),
            doubt.crowded(posterior, state, max(0.1, orders)),
        ]
    return torch.stack(signs).any(0)


def _ground_orders(data: Evidence) -> tuple[int, ...]:
    """The ladder of ground models. Without more samples than transmitters, the ground looks like noise."""
    dictionary = data.dictionary
    transmitters, length = dictionary.legs[1:3]
    if length <= transmitters:
        return (0,)
    codes = transmitters * (1 + int(dictionary.axes[-1].cells) if "delay" in dictionary.names else 1)
    below = (0, *_GROUND_ORDERS)
    return tuple(
        n
        for n, last in zip(_GROUND_ORDERS, below, strict=False)
        if not last or (last * codes < length and n * codes <= _MOST_CODES)
    )


def _group_size(data: Evidence, search: Search) -> int:
    receivers, transmitters, length = data.dictionary.legs[:3]
    codes = search.limit * transmitters
    return max(
        1,
        _VALUES_IN_FLIGHT
        // (codes * (length + codes) + 16 * (receivers + transmitters) ** 2 + data.y[0].numel()),
    )


def _limited(solution: Solution, cut_short: Tensor) -> Solution:
    return replace(solution, status=solution.status.masked_fill(cut_short, Status.COMPONENT_LIMIT))

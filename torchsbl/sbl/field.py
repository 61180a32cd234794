"""The last stage of a search: report the scenes that look right, and think again about the others."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.model.tensors import indices
from torchsbl.problem import Problem, Solution
from torchsbl.sbl import doubt
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.finish import finish, report
from torchsbl.sbl.implicit import wants_gradients
from torchsbl.sbl.pairs import reconsider
from torchsbl.sbl.rescue import rescue
from torchsbl.sbl.search import FINAL, Search
from torchsbl.sbl.state import State

_FIRST_LIMIT = 12
_ALIAS_PRICE = 12.0  # nats against a target just on the alias of still clutter


def first_search(search: Search, data: Evidence) -> Search:
    """`search`, stopped where more points in white noise would more likely be ghosts or dense clutter."""
    receivers, transmitters, length = data.dictionary.legs[:3]
    most = max(4, receivers * transmitters // 2) if length > transmitters else _FIRST_LIMIT
    return replace(search, limit=min(search.limit, _FIRST_LIMIT, most))


def conclude(problem: Problem, search: Search, state: State, cut_short: Tensor) -> Solution:
    """The solution that grows out of `state`, points fitted in white noise.

    `cut_short` [batch] marks the scenes whose search was stopped by a limit.
    """
    evidence, solution = Evidence.of(problem), Solution.empty(problem)
    unclear = cut_short.clone()
    counts = state.count.masked_fill(cut_short, -1)
    for count in counts[~cut_short].unique().tolist():
        scenes = indices(counts == count)
        part, unclear[scenes] = _first_look(evidence.select(scenes), search, state.select(scenes).packed())
        solution = solution.updated(scenes, part)
    if len(scenes := indices(unclear)):
        part = _second_look(evidence.select(scenes), search, state.select(scenes).packed(), cut_short[scenes])
        solution = solution.updated(scenes, part)
    return solution


def _first_look(evidence: Evidence, search: Search, state: State) -> tuple[Solution, Tensor]:
    """The solution as it stands, and the scenes [batch] in which it gives any cause for doubt."""
    with torch.no_grad():
        data = evidence.compressed()
        state, posterior = search.model.fit(data, state, FINAL)
        unclear = (
            search.doubtful(posterior).any(-1)
            | doubt.ghosts(posterior, state)
            | doubt.misfit(posterior, state)
        )
        unclear = unclear | doubt.coherent(posterior)
    at_hand = data is evidence and not wants_gradients(evidence)
    return report(posterior, state) if at_hand else finish(evidence, state), unclear


def _second_look(evidence: Evidence, search: Search, state: State, cut_short: Tensor) -> Solution:
    """Allow for coherent echoes, prune, and rescue the scenes that still look wrong."""
    with torch.no_grad():
        data = evidence.compressed()
        coherent = doubt.coherent(data.posterior(state.coords, state.active, state.ridge))
        looks = data.looks.where(~coherent, 1.0)
        state = replace(state, ridge=state.ridge * (looks / data.looks)[:, None])
        data, evidence = replace(data, looks=looks), replace(evidence, looks=looks)
        if len(whole := indices(~cut_short)):
            state = state.updated(whole, search.prune(data.select(whole), state.select(whole).packed()))
        posterior = data.posterior(state.coords, state.active, state.ridge)
        afresh = cut_short | doubt.ghosts(posterior, state)
        scenes = indices(afresh | doubt.misfit(posterior, state))
        cost = state.cost + _ALIAS_PRICE * doubt.aliased_ground(data, state)
        rival = replace(state, cost=cost.masked_fill(cut_short, torch.inf))
    solution = finish(evidence, state)
    if len(scenes):
        rescued = rescue(
            evidence.select(scenes), search, rival.select(scenes), afresh[scenes], solution.select(scenes)
        )
        solution = solution.updated(scenes, rescued)
    if len(scenes := indices((looks == 1) & (solution.clutter_to_noise < 1))):
        solution = solution.updated(
            scenes, reconsider(evidence.select(scenes), search, solution.select(scenes))
        )
    # Diffuse power may have covered for the points that had no slot.
    full = cut_short & (solution.valid.sum(-1) >= search.limit)
    return replace(solution, status=solution.status.masked_fill(full, Status.COMPONENT_LIMIT))

"""A beam search over additions, for scenes where the greedy search has walked into sidelobes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices, take
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.moves import candidates_with_refit, split
from torchsbl.solver.search import GROWING, Search, WhiteNoise
from torchsbl.solver.state import State

_BRANCHES = 6
_MOST_POINTS = 12
_VALUES_IN_FLIGHT = 2**22
_PEAKS = 10
_SAME_FIT = 1.0  # nats


def beam_search(search: Search, data: Evidence, width: int) -> State:
    """The best set of points, keeping `width` rival sets at each order and refitting every branch."""
    each = width * _BRANCHES * (data.y[0].numel() + 64 * data.y.shape[3] + 4096)
    best = WhiteNoise().start(data)
    for scenes in torch.arange(len(data.y), device=data.y.device).split(max(1, _VALUES_IN_FLIGHT // each)):
        best = best.updated(scenes, _search(search, data.select(scenes), width))
    return best


def _search(search: Search, data: Evidence, width: int) -> State:
    model = WhiteNoise()
    best = beams = model.fit(data, model.start(data), GROWING)[0]
    scenes, record = torch.arange(len(data.y), device=data.y.device), search.score(data, best)
    for _ in range(min(search.limit, _MOST_POINTS)):
        copies = data.select(scenes.repeat_interleave(len(beams.cost) // len(scenes)))
        branches = _branches(
            search, beams, copies.posterior(beams.coords, beams.active, beams.ridge, slopes=True)
        )
        copies = copies.select(_copies(len(beams.cost), _BRANCHES, scenes))
        branches, posterior = model.fit(copies, branches.packed(), GROWING)
        scores, rows = _distinct_best(search.score(copies, branches).view(len(scenes), -1), width)
        going = indices(scores[:, 0] < record[scenes] - GROWING)
        if not len(going):
            break
        scenes, rows = scenes[going], rows[going]
        best, record = (
            best.updated(scenes, branches.select(rows[:, 0])),
            record.index_copy(0, scenes, scores[going, 0]),
        )
        least, victim = posterior.significance().where(branches.active, torch.inf).min(-1, keepdim=True)
        needed = branches.active.gather(1, victim) & (least > search.worth)
        beams = replace(branches, active=branches.active.scatter(1, victim, needed)).select(rows.flatten())
    return best.packed()


def _branches(search: Search, beams: State, posterior: Posterior) -> State:
    """`_BRANCHES` successors of each beam, side by side: its best additions, and last its best split."""
    coords, ridge = candidates_with_refit(beams, posterior, search.peaks(posterior, _PEAKS), _BRANCHES)
    grown = beams.select(_copies(len(coords), _BRANCHES, coords))
    grown = grown.extended(
        coords.flatten(0, 1)[:, None], ridge.view(-1, 1), torch.ones_like(grown.active[:, :1])
    )
    last = torch.arange(_BRANCHES - 1, len(grown.cost), _BRANCHES, device=coords.device)
    return grown.updated(last, split(beams, posterior, beams.active)[0])


def _copies(count: int, times: int, like: Tensor) -> Tensor:
    return torch.arange(count * times, device=like.device) // times


def _distinct_best(scores: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The `width` lowest different `scores` [batch, n] of each scene, and their flat indices."""
    ranked, order = scores.nan_to_num(torch.inf).sort(stable=True)
    repeats = torch.cat([torch.zeros_like(order[:, :1]), (ranked.diff() < _SAME_FIT).long()], 1)
    places = repeats.argsort(stable=True)[:, :width]
    first = scores.shape[1] * torch.arange(len(scores), device=scores.device)[:, None]
    return take(ranked, places), first + take(order, places)

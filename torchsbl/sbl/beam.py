"""A beam search over additions, for scenes where the greedy search has walked into sidelobes."""

import os
from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices, take
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.propose import candidates_with_refit, split
from torchsbl.sbl.search import GROWING, Search, WhiteNoise
from torchsbl.sbl.state import State

WIDTH, BRANCHES = int(os.environ.get("W", 4)), int(os.environ.get("C", 6))
_PEAKS = 10
_SAME_FIT = 1.0  # nats


def beam_search(search: Search, data: Evidence, limit: int) -> State:
    """The best of up to `limit` points, keeping `WIDTH` rival sets at each order and refitting every branch."""
    model = WhiteNoise()
    best = beams = model.fit(data, model.start(data), GROWING)[0]
    scenes, record = torch.arange(len(data.y), device=data.y.device), search.score(data, best)
    for _ in range(limit):
        copies = data.select(scenes.repeat_interleave(len(beams.cost) // len(scenes)))
        branches = _branches(
            search, beams, copies.posterior(beams.coords, beams.active, beams.ridge, slopes=True)
        )
        copies = copies.select(_copies(len(beams.cost), BRANCHES, scenes))
        branches, posterior = model.fit(copies, branches.packed(), GROWING)
        scores, rows = _distinct_best(search.score(copies, branches).view(len(scenes), -1))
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
    """`BRANCHES` successors of each beam, side by side: its best split, then its best additions."""
    coords, ridge = candidates_with_refit(beams, posterior, search.peaks(posterior, _PEAKS), BRANCHES)
    grown = beams.select(_copies(len(coords), BRANCHES, coords))
    grown = grown.extended(
        coords.flatten(0, 1)[:, None], ridge.view(-1, 1), torch.ones_like(grown.active[:, :1])
    )
    last = torch.arange(BRANCHES - 1, len(grown.cost), BRANCHES, device=coords.device)
    return grown.updated(last, split(beams, posterior)[0])


def _copies(count: int, times: int, like: Tensor) -> Tensor:
    return torch.arange(count * times, device=like.device) // times


def _distinct_best(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The `WIDTH` lowest different `scores` [batch, n] of each scene, and their flat indices."""
    ranked, order = scores.nan_to_num(torch.inf).sort(stable=True)
    repeats = torch.cat([torch.zeros_like(order[:, :1]), (ranked.diff() < _SAME_FIT).long()], 1)
    places = repeats.argsort(stable=True)[:, :WIDTH]
    first = scores.shape[1] * torch.arange(len(scores), device=scores.device)[:, None]
    return take(ranked, places), first + take(order, places)

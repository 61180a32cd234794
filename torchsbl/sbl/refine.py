"""Joint refinement of all points and powers by damped Fisher scoring."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl.model.tensors import cholesky, diagonal, indices
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.state import State

_ITERATIONS = 60
_LONGEST_STEP = 0.5  # cells
_LEAST_CURVATURE = 1.0  # nats per cell²: what keeps a point without power in place
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e4


class _Iterate(NamedTuple):
    """An accepted point of the descent, with the local model of the cost there."""

    cost: Tensor
    coords: Tensor
    ridge: Tensor
    log_ridge_step: Tensor
    ridge_promise: Tensor
    descent: Tensor
    fisher: Tensor


def refine(evidence: Evidence, state: State, tolerance: float) -> State:
    """Descend, scene by scene, until a step promises less than `tolerance` nats; that step is taken too.

    The cost that is returned is the one before that last step.
    """
    scenes = torch.arange(len(state.cost), device=state.cost.device)
    active, damping = state.active, torch.zeros_like(state.cost)
    result = [state.coords.clone(), state.ridge.clone(), state.cost.clone(), state.converged.clone()]
    here = _evaluate(evidence, state.coords, state.ridge, active)
    for remaining in reversed(range(_ITERATIONS)):
        coords, ridge, promise = _step(here, damping)
        done = (promise < tolerance) | (damping > _MOST_DAMPING)
        going = indices(~done)
        if len(going) < len(scenes) or not remaining:
            for whole, part in zip(result, (coords, ridge, here.cost, done), strict=True):
                whole.index_copy_(0, scenes, part)
            if not len(going) or not remaining:
                break
            evidence, here = evidence.select(going), _Iterate(*(t.index_select(0, going) for t in here))
            scenes, coords, ridge, active, damping = (
                t[going] for t in (scenes, coords, ridge, active, damping)
            )
        there = _evaluate(evidence, coords, ridge, active)
        better = there.cost <= here.cost
        damping = torch.where(better, damping / 5, (10 * damping).clamp_min(_FIRST_DAMPING))
        if len(worse := indices(~better)):
            there = _Iterate(
                *(new.index_copy(0, worse, old[worse]) for new, old in zip(there, here, strict=True))
            )
        here = there
    return replace(state, coords=result[0], ridge=result[1], cost=result[2], converged=result[3])


def _evaluate(evidence: Evidence, coords: Tensor, ridge: Tensor, active: Tensor) -> _Iterate:
    posterior = evidence.posterior(coords, active, ridge, slopes=True)
    change = (posterior.next_ridge() / posterior.ridge).log() * active
    promise = evidence.looks / 2 * (change * posterior.determination).square().sum(-1)
    return _Iterate(
        posterior.cost, coords, posterior.ridge, change, promise, posterior.descent(), posterior.fisher()
    )


def _step(here: _Iterate, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next coordinates and ridges, and the nats that they promise."""
    brake = 1 + damping[:, None]
    lift = diagonal(here.fisher).abs() * (damping[:, None] + 1e-12) + _LEAST_CURVATURE * brake
    step = torch.cholesky_solve(here.descent[..., None], cholesky(here.fisher + torch.diag_embed(lift)))
    step = step[..., 0].nan_to_num(0.0, 0.0, 0.0)
    promise = here.ridge_promise + (step * here.descent).sum(-1) / 2 * brake[:, 0]
    step = step * (_LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
    coords = here.coords + step.unflatten(1, (-1, here.coords.shape[1])).mT
    return coords, here.ridge * (here.log_ridge_step / brake).exp(), promise

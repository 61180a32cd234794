"""Joint refinement of all points and powers by damped Fisher scoring."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.tensors import cholesky, diagonal, indices
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.state import State

_ITERATIONS = 60
_LONGEST_STEP = 0.5  # cells
_LEAST_CURVATURE = 1.0  # nats per cell²: what keeps a point without power in place
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e4


def refine(evidence: Evidence, state: State, tolerance: float, free: bool = False) -> State:
    """Descend, scene by scene, until a step promises less than `tolerance` nats; that step is taken too.

    With `free`, the amplitudes have no prior (conditional maximum likelihood) and the powers stay put.
    The cost that is returned is the one before that last step.
    """
    scenes = torch.arange(len(state.cost), device=state.cost.device)
    coords, ridge, active = state.coords, state.ridge, state.active
    result = [coords.clone(), ridge.clone(), state.cost.clone(), torch.zeros_like(state.converged)]
    damping = torch.zeros_like(state.cost)
    kept: list[Tensor] = []
    for iteration in range(_ITERATIONS):
        posterior = evidence.posterior(coords, active, None if free else ridge, slopes=True)
        tried = [
            posterior.cost,
            coords,
            posterior.ridge,
            *_ridge_step(posterior),
            posterior.descent(),
            posterior.fisher(),
        ]
        if kept:
            better = tried[0] <= kept[0]
            damping = torch.where(better, damping / 5, (10 * damping).clamp_min(_FIRST_DAMPING))
            worse = indices(~better)
            if len(worse):
                tried = [new.index_copy(0, worse, old[worse]) for new, old in zip(tried, kept, strict=True)]
        kept = tried
        cost, coords, ridge, log_change, promise, descent, fisher = kept
        step = _damped_step(fisher, descent, damping)
        done = (promise + (step * descent).sum(-1) / 2) * (1 + damping) < tolerance
        stuck = damping > _MOST_DAMPING
        step = step * (_LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
        coords = coords + step.unflatten(1, (-1, coords.shape[1])).mT
        ridge = ridge * (log_change / (1 + 10 * damping)[:, None]).exp()
        going = indices(~(done | stuck))
        if len(going) < len(scenes) or iteration == _ITERATIONS - 1:
            for whole, part in zip(result, (coords, ridge, cost, done | stuck), strict=True):
                whole.index_copy_(0, scenes, part)
            if not len(going):
                break
            evidence, kept = evidence.select(going), [tensor[going] for tensor in kept]
            scenes, coords, ridge, active, damping = (
                t[going] for t in (scenes, coords, ridge, active, damping)
            )
    return replace(
        state, coords=result[0], ridge=state.ridge if free else result[1], cost=result[2], converged=result[3]
    )


def _ridge_step(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The change of log ridge [batch, K], and the nats [batch] that it promises."""
    if posterior.free:
        return torch.zeros_like(posterior.ridge), torch.zeros_like(posterior.misfit)
    change = (posterior.next_ridge() / posterior.ridge).log() * posterior.active
    return change, posterior.evidence.snapshots / 2 * (change * posterior.determination).square().sum(-1)


def _damped_step(fisher: Tensor, descent: Tensor, damping: Tensor) -> Tensor:
    lift = diagonal(fisher).abs() * (damping[:, None] + 1e-12) + _LEAST_CURVATURE * (1 + damping[:, None])
    step = torch.cholesky_solve(descent[..., None], cholesky(fisher + torch.diag_embed(lift)))
    return step[..., 0].nan_to_num(0.0, 0.0, 0.0)

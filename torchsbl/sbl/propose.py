"""Choosing which candidates join the points of a scene."""

import torch
from torch import Tensor

from torchsbl.model.atoms import Atoms
from torchsbl.model.tensors import cholesky, diagonal, energy, take
from torchsbl.problem import NOISE_FLOOR
from torchsbl.sbl.evidence import LEAST_RIDGE, Posterior

# A further candidate of the same scan must be this strong beside the first, and keep this much of
# its strength once the earlier ones are in: otherwise it may be their sidelobe.
_SHARE_OF_FIRST, _SHARE_KEPT = 0.25, 0.6
_SPREAD_RANGE = (0.005, 0.3)  # cells


def choose(
    posterior: Posterior, candidates: Tensor, most: int, sure: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Pick up to `most` of `candidates` [batch, M, D] greedily, by the exact gain of evidence.

    The best is always picked; others need `sure` times the expected power.

    Returns:
        Their coordinates [batch, most, D], ridges and mask [batch, most], and the best one's power
        over that expected [batch].
    """
    evidence = posterior.evidence
    fresh = evidence.atoms(candidates, torch.ones_like(candidates[..., 0], dtype=torch.bool))
    old = posterior.atoms
    count = old.space.shape[2]
    both = Atoms(torch.cat([old.space[:, :1], fresh.space], 2), torch.cat([old.time[:, :1], fresh.time], 2))
    gram = both.gram()[:, count:]
    cross, own = gram[..., :count], gram[..., count:]
    left = own - cross @ posterior.sigma @ cross.mH
    matched = fresh.project(evidence.y) - cross @ posterior.mean
    # Rounding leaves something of a candidate that coincides with a point.
    least = 1e-9 * diagonal(own) + 1e-300
    misfit, picks = posterior.misfit, []
    for turn in range(most):
        size = diagonal(left).maximum(least)
        explained = energy(matched) / size
        if not turn:
            alone, first = explained, explained.amax(-1, keepdim=True)
            eligible = explained
        else:
            eligible = explained * ((explained > _SHARE_KEPT * alone) & (explained > _SHARE_OF_FIRST * first))
        best, slot = eligible.max(-1, keepdim=True)
        misfit = misfit - best[:, 0]
        noise = (
            misfit / (evidence.snapshots * (evidence.samples - 1))
            if evidence.noise is None
            else evidence.noise
        )
        ratio = best / (evidence.snapshots * noise.clamp_min(NOISE_FLOOR)[:, None])
        ridge = size.gather(1, slot) / (ratio - 1).clamp_min(0.1)
        picks.append((slot, ridge.clamp_min(LEAST_RIDGE * evidence.samples), ratio))
        if turn + 1 < most:
            row = take(left, slot)
            weights = row.mH / size.gather(1, slot)[..., None]
            matched, left = matched - weights * take(matched, slot), left - weights * row
    slots, ridges, ratios = (torch.cat(pieces, 1) for pieces in zip(*picks, strict=True))
    picked = (ratios > sure) | (torch.arange(most, device=ratios.device) == 0)
    return take(candidates, slots), ridges, picked.cumprod(1).bool(), ratios[:, 0]


def split(posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
    """The point that looks most like two. `posterior` has slopes.

    Two scatterers fitted as one leave a residual along its slopes: the principal direction joins
    them, and its size over the amplitude is their spread.

    Returns:
        Its slot [batch, 1], the offset in cells to either half [batch, 1, D], and the energy that
        the split would explain [batch].
    """
    residual = torch.view_as_real(posterior.slope_residual).flatten(3).transpose(1, 2)
    metric = posterior.slope_gram.diagonal(dim1=2, dim2=4).real.permute(0, 3, 1, 2)
    lift = (
        1e-7
        * posterior.evidence.samples
        * torch.eye(metric.shape[-1], dtype=metric.dtype, device=metric.device)
    )
    shifts = torch.cholesky_solve(residual, cholesky(metric + lift))
    slot = (shifts * residual).sum((2, 3)).argmax(1, keepdim=True)
    shifts, residual, metric = (take(tensor, slot)[:, 0] for tensor in (shifts, residual, metric))
    iteration = shifts @ residual.mT
    iteration = iteration / diagonal(iteration).sum(-1).clamp_min(1e-300)[:, None, None]
    iteration = iteration @ iteration
    iteration = iteration @ iteration
    direction = take(iteration.mT, diagonal(iteration).argmax(-1, keepdim=True))
    direction = direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    size = (direction @ (metric + lift) @ direction.mT).clamp_min(1e-300)[:, 0]
    explained = (direction @ residual).square().sum(-1) / size
    spread = (explained / (size * posterior.energies.gather(1, slot)).clamp_min(1e-300)).sqrt()
    return slot, direction * spread.clamp(*_SPREAD_RANGE)[..., None], explained[:, 0]


def power_ratio(posterior: Posterior, explained: Tensor) -> Tensor:
    """The energy `explained` [batch] by one more point, over what noise would give it."""
    evidence = posterior.evidence
    noise = evidence.noise
    if noise is None:
        noise = (posterior.misfit - explained) / (evidence.snapshots * (evidence.samples - 1))
    return explained / (evidence.snapshots * noise.clamp_min(NOISE_FLOOR))

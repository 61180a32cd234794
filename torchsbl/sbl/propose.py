"""Choosing which candidates join the points of a scene."""

import torch
from torch import Tensor

from torchsbl.model.atoms import Atoms
from torchsbl.model.tensors import abs2, diagonal, energy, take
from torchsbl.problem import NOISE_FLOOR
from torchsbl.sbl.evidence import LEAST_RIDGE, Posterior

# A further candidate of the same scan must be this strong beside the first, and keep this much of
# its strength once the earlier ones are in: otherwise it may be their sidelobe.
_SHARE_OF_FIRST, _SHARE_KEPT = 0.25, 0.6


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


def splits(posterior: Posterior) -> Tensor:
    """Offsets [batch, K, D] in cells along which a neighbour that hides in each point would lie.

    Two scatterers fitted as one leave a residual along the slopes, and its principal direction
    joins them. `posterior` has slopes.
    """
    size = diagonal(posterior.slope_gram.flatten(3).flatten(1, 2)).unflatten(
        1, posterior.slope_residual.shape[1:3]
    )
    shifts = (posterior.slope_residual / size.clamp_min(1e-30)[..., None]).transpose(1, 2)
    moment = (shifts @ shifts.mH).real
    strongest = (abs2(shifts).sum(-1) * size.mT).argmax(-1)
    direction = moment.gather(2, strongest[..., None, None].expand(-1, -1, 1, moment.shape[-1]))[:, :, 0]
    return direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)

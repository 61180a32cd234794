"""Cheap signs that a fit has gone wrong, so that only such scenes pay for a second search."""

import math

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2, diagonal, energy, indices
from torchsbl.sbl.diffuse import ground_codes
from torchsbl.sbl.evidence import Posterior
from torchsbl.sbl.gains import gain_score
from torchsbl.sbl.state import State

_SIGMAS = 4.0
_COHERENT_BY_CHANCE = 1e-3
_GHOST_POWER = 0.15  # of its source's
_ALIKE = 0.5  # squared correlation of two factors
_OVERLAP = 0.01  # squared correlation of two atoms above which one's amplitude moves the other
_CROWD = 4


def coherent(posterior: Posterior) -> Tensor:
    """Whether two overlapping echoes rise and fall together, [batch]."""
    count = posterior.mean.shape[1]
    overlap = _correlation(posterior.gram[:, :count, :count]) > _OVERLAP
    return ((overlap & _together(posterior, _COHERENT_BY_CHANCE)).sum(-1) > 1).any(-1)


def ghostly(posterior: Posterior, state: State) -> Tensor:
    """Whether a weak point follows a strong one and shares its receive beam or its Doppler, [batch]."""
    energies = posterior.energies
    pairs = (energies[:, :, None] < _GHOST_POWER * energies[:, None]) & state.active[:, :, None]
    pairs = pairs & _together(posterior, 30 * _COHERENT_BY_CHANCE)
    result = pairs.any(-1).any(-1)
    if len(scenes := indices(result)):
        space, time = posterior.atoms.space[scenes, 0], posterior.atoms.time[scenes, 0]
        shares = posterior.evidence.dictionary.select(scenes).per_transmitter(state.coords[scenes])
        inside = (
            abs2(torch.einsum("bjt,bkst->bjks", time.conj(), shares))
            / energy(shares).clamp_min(1e-300)[:, None]
        )
        alike = (inside.sum(-1) > _ALIKE * energy(time)[..., None]) | (
            _correlation(space @ space.mH) > _ALIKE
        )
        result = result.index_copy(0, scenes, (pairs[scenes] & alike).any(-1).any(-1))
    return result


def miscalibrated(posterior: Posterior, residual: Tensor, state: State) -> Tensor:
    """Whether the `residual` lies along the elements' errors, [batch]."""
    elements = sum(posterior.evidence.dictionary.legs[:2])
    return gain_score(posterior, residual, state.coords) > elements + _SIGMAS * math.sqrt(elements)


def crowded(posterior: Posterior, state: State, cells: float) -> Tensor:
    """Whether several points lie within `cells` of zero Doppler, as dense clutter leaves them: [batch]."""
    dictionary = posterior.evidence.dictionary
    doppler = dictionary.wrap(state.coords)[..., dictionary.names.index("doppler")]
    return (state.active & (doppler.abs() < cells)).sum(-1) >= _CROWD


def cluttered(posterior: Posterior, residual: Tensor, order: int) -> Tensor:
    """Whether the `residual` exceeds noise in the ground clutter of this polynomial `order`, [batch]."""
    evidence = posterior.evidence
    codes = ground_codes(evidence, order + 1)[order]
    if evidence.whitening is not None:
        codes = evidence.whitening.apply(codes)
    rows = evidence.snapshots * residual.shape[2]
    seen = energy(residual.flatten(1, 2) @ codes.mH, 2) / posterior.noise
    return seen > rows * energy(codes, 2) + _SIGMAS * (rows * energy(codes @ codes.mH, 2)).sqrt()


def _correlation(gram: Tensor) -> Tensor:
    size = diagonal(gram)
    return abs2(gram) / (size[:, :, None] * size[:, None]).clamp_min(1e-300)


def _together(posterior: Posterior, chance: float) -> Tensor:
    """Which amplitudes [batch, K, K] correlate more than independent ones do with probability `chance`."""
    others = posterior.evidence.snapshots - 1
    level = 1 - chance ** (1 / others) if others else 0.5
    return _correlation(posterior.moment) > max(level, 0.1)

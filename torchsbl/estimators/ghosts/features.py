"""The inputs of a ghost gate: unit-free features of each point beside each stronger point.

A ghost shares most factors of its echo with the point whose error caused it, which is called its parent. So
the features say how nearly two points coincide along each axis, and how alike their amplitudes are. They
also say how much of the error is left in the residual around each point.

Index i runs over the possible ghosts and j over the possible parents.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.linalg import abs2, diagonal, energy, multiply_temporary
from torchsbl.estimators.ghosts.points import RankedPoints

AXIS_FEATURES = 9
PAIR_FEATURES = 27

# Logarithms are divided by this, so that ratios of up to 40 dB give features within about ±2.
_LOG_SCALE = 5.0
# The floors under logarithms: of gaps and variances in cells², and of energies over the noise variance.
_MIN_SQUARED_CELLS = 1e-6
_MIN_ENERGY = 0.1
# Correlations are kept this far below one, where single precision cannot tell them from it.
_MIN_INCOHERENCE = 1e-5
# The gate is trained on up to this many snapshots, and is told no more.
_MAX_SNAPSHOTS = 64
_FAR = 1e20  # cells²: a distance at which every bell curve is zero


class GhostFeatures(NamedTuple):
    """The arguments of a ghost gate. The K points of a scene are sorted by falling power.

    Attributes:
        per_axis: [batch, K, K, D, 9], for point i beside point j along each of the D axes:
            0, 1: the gap over its standard deviation, as a logarithm and as a bell curve;
            2: the gap in cells, as a logarithm;
            3, 4: the variance of i, and the variance of j times its energy, as logarithms;
            5: whether j is stationary, on the Doppler axis only;
            6 to 8: whether the axis is Doppler, whether it is one of an array's two angles, its log length.
        per_pair: [batch, K, K, 27], for point i beside point j. Energies and ratios are logarithms:
            0, 1: the energy of i, and what i adds to the stronger points, over the energy of j;
            2: what i adds, over the detection threshold;
            3: the share of j in the energy of the scene;
            4 to 6: the squared correlation of their amplitudes, its significance, and the energy of i that
            it leaves unexplained;
            7, 8: the last two again, for the magnitudes of the amplitudes;
            9: how much the magnitude of j varies;
            10, 11: the squared correlation of their atoms, and the real correlation of their echoes;
            12, 13: the logarithm and the inverse of the number of snapshots;
            14: the number of points in the scene;
            15 to 17: the three levels of the residual around i that `RankedPoints.surroundings` lists;
            18 to 23: how significantly those levels exceed the noise, around i and then around j;
            24: how unevenly the residual is spread over time;
            25, 26: whether a point lies opposite i about j, and whether one of the same power does.
        is_parent: [batch, K, K], whether both slots hold a point and j is the stronger.
    """

    per_axis: Tensor
    per_pair: Tensor
    is_parent: Tensor


def ghost_features(points: RankedPoints, dtype: torch.dtype = torch.float32) -> GhostFeatures:
    """Compute the features of `points`, and round them to the real type `dtype`."""
    energies = energy(points.echoes).clamp_min(_MIN_ENERGY)
    is_parent = (points.valid[:, :, None] & points.valid[:, None]).tril(-1)
    per_axis, per_pair = _axis_features(points, energies), _pair_features(points, energies)
    return GhostFeatures(per_axis.to(dtype), per_pair.to(dtype), is_parent)


def _axis_features(points: RankedPoints, energies: Tensor) -> Tensor:
    """Compute `GhostFeatures.per_axis`, for points with the `energies` [batch, K]."""
    variance = points.variance.clamp_min(_MIN_SQUARED_CELLS)
    squared_gaps = points.gaps.square()
    chi_square = squared_gaps / (variance[:, :, None] + variance[:, None])
    is_doppler, is_paired, log_cells = points.axis_traits.unbind(-1)
    # Stationary points share their Doppler by nature, so that coincidence is no sign of a ghost.
    is_still = is_doppler * (-points.doppler.square()[..., None] / (16 * variance + 0.1**2)).exp()
    columns = (
        chi_square.log1p() / _LOG_SCALE,
        (chi_square / -4).exp(),
        _log(squared_gaps + _MIN_SQUARED_CELLS),
        _log(variance)[:, :, None],
        _log(points.variance.clamp_min(0) * energies[..., None] + _MIN_SQUARED_CELLS).clamp_min(-1)[:, None],
        is_still[:, None],
        is_doppler,
        is_paired,
        log_cells / _LOG_SCALE,
    )
    return _as_last_axis(columns)


def _pair_features(points: RankedPoints, energies: Tensor) -> Tensor:
    """Compute `GhostFeatures.per_pair`, for points with the `energies` [batch, K]."""
    log_energy = _log(energies)
    log_added = _log(energy(points.innovations()).clamp_min(_MIN_ENERGY))
    unit_echoes = points.echoes * energies.rsqrt()[..., None]
    correlation = unit_echoes.conj() @ unit_echoes.mT
    magnitudes = abs2(unit_echoes).sqrt()
    coherence, envelope_coherence = abs2(correlation), (magnitudes @ magnitudes.mT).square()
    envelope_variation = diagonal(envelope_coherence) - magnitudes.sum(-1).square() / magnitudes.shape[2]

    snapshots = min(points.snapshots, _MAX_SNAPSHOTS)
    others = points.snapshots - 1  # the dimensions of an amplitude that a parent's amplitude leaves free

    def agreement(squared_correlation: Tensor) -> tuple[Tensor, Tensor]:
        # For independent Gaussian amplitudes, the chance of so high a correlation is incoherence ** others.
        incoherence = (1 - squared_correlation).clamp(_MIN_INCOHERENCE, 1.0)
        significance = (-(snapshots - 1) * incoherence.log()).log1p()
        unexplained = (incoherence * energies[:, :, None] * (min(others, 1) / max(others, 1))).log1p()
        return significance / 2, unexplained / 2

    levels = points.surroundings.clamp_min(_MIN_ENERGY)
    deviations = torch.stack(
        [(levels[..., n] - 1) * math.sqrt(size) for n, size in enumerate(points.dimensions)], -1
    )
    excess = (deviations / 2).asinh() / 2
    columns = (
        log_energy[:, :, None] - log_energy[:, None],
        log_added[:, :, None] - log_energy[:, None],
        2 * (log_added - math.log(points.threshold) / _LOG_SCALE)[:, :, None],
        (log_energy - _log(energies.sum(1, keepdim=True)))[:, None],
        coherence * min(others, 1),
        *agreement(coherence),
        *agreement(envelope_coherence),
        4 * envelope_variation[:, None],
        abs2(points.overlap),
        (correlation * points.overlap).real,
        energies.new_full((), math.log(snapshots) / 2),
        energies.new_full((), 1 / snapshots),
        (points.valid.sum(1).to(energies.dtype) / 10).clamp_max(2.0)[:, None, None],
        *levels.log()[:, :, None].unbind(-1),
        *excess[:, :, None].unbind(-1),
        *excess[:, None].unbind(-1),
        2 * points.unevenness.clamp_min(_MIN_ENERGY).log()[:, None, None],
        *_mirror_images(points, energies),
    )
    return _as_last_axis(columns)


def _mirror_images(points: RankedPoints, energies: Tensor) -> tuple[Tensor, Tensor]:
    """Rate from 0 to 1 how well some point k mirrors i about j, in place and also in power, [batch, K, K].

    An error of the phase alone, or of the gain alone, gives two sidebands of equal power.
    """
    about_parent = points.gaps.transpose(1, 2)  # [batch, j, i, D]
    lengths = about_parent.square().sum(-1, keepdim=True)
    is_same = torch.eye(energies.shape[1], dtype=torch.bool, device=energies.device)
    # The mirror image k cannot be an empty slot or the parent j, so those are put far away.
    lengths_of_k = lengths.masked_fill((is_same | ~points.valid[:, None])[..., None], _FAR)
    # One matrix product gives |a + b|² = 2 a·b + |a|² + |b|² for the offsets a and b of all i and k.
    ones = torch.ones_like(lengths)
    terms_of_i = torch.cat([2 * about_parent, lengths, ones], -1)
    distances = terms_of_i @ torch.cat([about_parent, ones, lengths_of_k], -1).mT
    variance = points.variance.sum(-1).clamp_min(_MIN_SQUARED_CELLS)
    # The bell curve is wide, since the parent's own error and the other ghosts displace the pair.
    in_place = multiply_temporary(distances, (-0.2 / (variance[:, :, None] + variance[:, None]))[:, None])
    in_place.clamp_max_(0).diagonal(dim1=2, dim2=3).fill_(-math.inf)  # i is not its own image
    power_gaps = (energies[:, :, None] / energies[:, None]).log().square()
    return in_place.amax(-1).exp().mT, (in_place - power_gaps[:, None]).amax(-1).exp().mT


def _as_last_axis(columns: tuple[Tensor, ...]) -> Tensor:
    """Broadcast `columns` and stack them along a new last axis. Writing each one contiguously is faster."""
    return torch.stack(torch.broadcast_tensors(*columns)).movedim(0, -1)


def _log(values: Tensor) -> Tensor:
    """Return the logarithm on the scale of a feature."""
    return values.log() / _LOG_SCALE

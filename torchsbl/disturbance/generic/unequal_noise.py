"""Noise whose level differs from channel to channel."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.linalg import diagonal
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import Disturbance, with_findings
from torchsbl.disturbance.scoring import DisturbanceScore
from torchsbl.solver.problem import NOISE_FLOOR, Problem, Solution
from torchsbl.solver.significance import gamma_threshold
from torchsbl.solver.state import State


class NoiseLevels(NamedTuple):
    """The parameters of `UnequalNoise`: the `levels` d of its model, [batch, S]."""

    levels: Tensor


@dataclass(frozen=True, eq=False)
class UnequalNoise(Disturbance[NoiseLevels]):
    """Receivers that differ in noise figure or in the gain after their first amplifier.

    Model: the noise is CN(0, σ² diag(d) ⊗ I), and the median of d is 1 (Pesavento and Gershman, 2001). This
    needs several channels, so it does not apply to a `SignalModel`.

    Score: Bartlett's test of equal variances, −Σ n log ρ, where a channel has n degrees of freedom and ρ
    times the mean variance.

    Fit: MacKay's update, which multiplies each level by the channel's energy in C⁻¹ y over its expectation.

    Attributes:
        reported_channels: how many levels are reported. If S is a multiple of this, neighbours are averaged.
    """

    is_noise = True

    reported_channels: int

    def score(self, fit: Fit) -> DisturbanceScore | None:
        channels, time_samples = fit.problem.y.shape[2:]
        if channels < 2 or fit.samples_per_channel < 2:
            return None
        # With one time sample, weak points with free amplitudes would absorb the differences.
        variances, freedom = _channel_variances(fit if time_samples == 1 else fit.free)
        ratios = variances * freedom.sum(-1, keepdim=True) / (freedom * variances).sum(-1, keepdim=True)
        nats = -(freedom * ratios.log()).sum(-1) - _penalty(channels)
        return DisturbanceScore(nats, torch.zeros_like(fit.state.active))

    def initial_parameters(self, problem: Problem) -> NoiseLevels:
        return NoiseLevels(torch.ones_like(problem.y.real[:, 0, :, 0]))

    def apply(self, problem: Problem, state: State) -> Problem:
        levels, (channels, time_samples) = self.parameters(state).levels, problem.y.shape[2:]
        whitening = problem.whitening.followed_by_space(torch.diag_embed(levels.rsqrt().to(problem.y.dtype)))
        log_determinant = problem.snapshots * time_samples * levels.log().sum(-1)
        penalty = problem.penalty + (log_determinant + _penalty(channels))
        return replace(problem, whitening=whitening, penalty=penalty)

    def update(self, fit: Fit) -> State:
        whitener = fit.problem.whitening.space
        assert whitener is not None
        observed = diagonal(whitener.mH @ fit.scatter @ whitener)
        expected = diagonal(whitener.mH @ (fit.samples_per_channel * whitener - fit.leverage @ whitener))
        levels = self.parameters(fit.state).levels * observed / expected
        levels = levels.where(fit.present_channels, torch.nan)
        levels = (levels / levels.nanmedian(-1, keepdim=True).values).nan_to_num(1.0)
        return fit.state.with_fitted(self, NoiseLevels(levels.clamp(NOISE_FLOOR**0.5, 1 / NOISE_FLOOR)))

    def report(self, fit: Fit, solution: Solution) -> Solution:
        levels = self.parameters(fit.state).levels * fit.present_channels
        levels = levels.unflatten(1, (self.reported_channels, -1)).mean(-1)
        return with_findings(solution, unequal_noise=levels)


def _penalty(channels: int) -> float:
    """Return the nats for the levels of all channels but one."""
    return gamma_threshold((channels - 1) / 2)


def _channel_variances(fit: Fit) -> tuple[Tensor, Tensor]:
    """Return the variance of each channel's residual, and its degrees of freedom, both [batch, S]."""
    freedom = (fit.samples_per_channel - diagonal(fit.leverage)).clamp_min(0.0) * fit.present_channels
    return diagonal(fit.scatter) / freedom.clamp_min(1.0) + NOISE_FLOOR, freedom

"""Noise that is correlated across the channels and white in time, such as a jammer's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import true_indices
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import Disturbance, OtherStart, with_findings
from torchsbl.disturbance.scoring import DisturbanceScore, subspace_score
from torchsbl.estimate import Status
from torchsbl.solver.beams import fullest_beam
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.significance import eigenvalue_threshold, gamma_threshold
from torchsbl.solver.state import State
from torchsbl.solver.whiteness import largest_eigenvalue

# The most jammers that are separated from the echoes which they hide. A much higher rank is coloured noise.
_MOST_JAMMERS = 2
# Any fault of a strong echo also looks like noise from that echo's direction. The score is reduced to this
# share, so that the fault's own model is tried first.
_SCORE_SHARE = 0.5
# The squared correlation of the space factors of points that imitate one jammer. They lie within an eighth
# of a cell of its direction, whereas the echoes of a dense scene fill the whole beam.
_SAME_DIRECTION = 0.95


class SpatialCovariance(NamedTuple):
    """The parameters of `Interference`: the eigendecomposition of R.

    Attributes:
        vectors: the eigenvectors as columns, [batch, S, S].
        values: the eigenvalues in descending order, [batch, S]. Those beyond the rank are exactly 1.
    """

    vectors: Tensor
    values: Tensor

    def power(self, exponent: float) -> Tensor:
        """Return R to the power `exponent`, [batch, S, S]."""
        return (self.vectors * self.values[:, None] ** exponent) @ self.vectors.mH


class Interference(Disturbance[SpatialCovariance]):
    """A noise jammer, or another transmitter whose waveform is unknown.

    Model: the noise is CN(0, σ² R ⊗ I), where R is the identity plus a matrix of low rank. With known
    waveforms this is the GMANOVA model (Dogandžić and Nehorai, IEEE Signal Processing Magazine, 2003). It
    needs several channels, so it does not apply to a `SignalModel`. It also needs several time samples,
    because otherwise a jammer is one more source.

    Score: the eigenvalues of the residual's scatter matrix that are too large for white noise. If many points
    share one direction, they may have fitted the jammer, so that direction is scored too.

    Fit: R holds the principal components of the scatter matrix. The rank is the one with the best penalised
    likelihood (Wax and Kailath, 1985).
    """

    is_noise = True

    def score(self, fit: Fit) -> DisturbanceScore | None:
        if 1 in fit.problem.y.shape[2:]:
            return None
        score = DisturbanceScore(_score_eigenvalues(fit), torch.zeros_like(fit.state.active))
        beam = _score_fullest_beam(fit)
        if beam is None:
            return score
        is_better = (beam.nats > score.nats) & beam.replaces.any(-1)
        return DisturbanceScore(beam.nats.where(is_better, score.nats), beam.replaces & is_better[:, None])

    def initial_parameters(self, problem: Problem) -> SpatialCovariance:
        batch, _, channels, _ = problem.y.shape
        eye = torch.eye(channels, dtype=problem.y.dtype, device=problem.y.device).expand(batch, -1, -1)
        return SpatialCovariance(eye, torch.ones_like(eye.real[:, 0]))

    def other_starts(self, problem: Problem, state: State) -> Iterator[OtherStart]:
        """Offer lower ranks. The weaker components may be echoes that were hidden, and would stay nulled."""
        vectors, values = self.parameters(state)
        ranks, order = (values > 1).sum(-1), torch.arange(values.shape[1], device=values.device)
        for rank in range(1, _MOST_JAMMERS + 1):
            scenes = (rank < ranks) & (ranks <= 2 * _MOST_JAMMERS + 1)
            yield OtherStart(scenes, SpatialCovariance(vectors, values.where(order < rank, 1.0)))

    def apply(self, problem: Problem, state: State) -> Problem:
        covariance, (channels, time_samples) = self.parameters(state), problem.y.shape[2:]
        whitener = covariance.power(-0.5)
        if problem.whitening.space is not None:  # rounding must not bring back a channel that is left out
            whitener = whitener * problem.whitening.space.any(-1)[..., None]
        log_determinant = problem.snapshots * time_samples * covariance.values.log().sum(-1)
        penalty = log_determinant + _rank_penalty((covariance.values > 1).sum(-1), channels)
        whitening = problem.whitening.followed_by_space(whitener)
        return replace(problem, whitening=whitening, penalty=problem.penalty + penalty)

    def update(self, fit: Fit) -> State:
        root = self.parameters(fit.state).power(0.5)
        values, vectors = torch.linalg.eigh(root @ _expected_covariance(fit) @ root)
        values, vectors = values.flip(-1), vectors.flip(-1)
        values = values.clamp_min(1e-14 * values[:, :1]).clamp_min(torch.finfo(values.dtype).tiny)
        return fit.state.with_fitted(self, SpatialCovariance(vectors, _truncate_to_best_rank(fit, values)))

    def report(self, fit: Fit, solution: Solution) -> Solution:
        """Flag a component that is not white over snapshots and time. It is an echo that no point fits."""
        vectors, values = self.parameters(fit.state)
        beams = (vectors.mH[:, None] @ fit.free.residual).detach().transpose(1, 2).flatten(0, 1)
        columns, time_samples = beams.shape[1:]
        largest = largest_eigenvalue(beams @ beams.mH).view_as(values) / fit.free.noise[:, None]
        is_echo = (values > 1) & (largest > eigenvalue_threshold(fit.evidence.snapshots, time_samples))
        status = solution.status.masked_fill(is_echo.any(-1) & (columns > 1), Status.MODEL_MISMATCH)
        return with_findings(replace(solution, status=status), interference=(values - 1).mean(-1))


def _score_eigenvalues(fit: Fit) -> Tensor:
    """Score the principal components of the residual that are too strong for white noise, [batch]."""
    samples, scatter = fit.samples_per_channel, fit.free.scatter
    largest = largest_eigenvalue(scatter)
    threshold = eigenvalue_threshold(samples, scatter.shape[1]) * fit.free.noise
    scenes = true_indices(largest > threshold)
    if not len(scenes):
        return torch.zeros_like(largest)
    values = torch.linalg.eigvalsh(scatter[scenes])
    is_raised = values > threshold[scenes, None]
    raised_energy = largest.index_copy(0, scenes, (values * is_raised).sum(-1))
    raised_dimensions = samples * is_raised.sum(-1).to(largest)
    dimensions = torch.full_like(largest, samples).index_copy(0, scenes, raised_dimensions)
    return _SCORE_SHARE * subspace_score(fit, raised_energy, dimensions).nats * (largest > threshold)


def _score_fullest_beam(fit: Fit) -> DisturbanceScore | None:
    """Score a jammer in the direction of the most points, or return None if none can hide there."""
    inside, direction = fullest_beam(fit.posterior.atoms, _SAME_DIRECTION)
    count = inside.sum(-1, keepdim=True)
    beam_energy = (direction.conj() @ fit.free.scatter @ direction.mT).real[:, 0, 0]
    # A point that fits noise takes less of it than it leaves in the beam, unless the points there have half
    # as many unknowns as the beam has samples.
    unknowns_per_point = fit.evidence.snapshots + fit.posterior.axes / 2
    is_full = count >= fit.samples_per_channel / (2 * unknowns_per_point)
    may_fit_noise = is_full | (fit.energies < beam_energy[:, None])
    inside = inside & (count > 2)
    if not (inside & may_fit_noise).any():
        return None
    nats, replaces = subspace_score(fit, beam_energy, fit.samples_per_channel, inside, fit.evidence.looks)
    penalty = _rank_penalty(torch.ones_like(fit.state.count), direction.shape[2])
    return DisturbanceScore(_SCORE_SHARE * (nats - penalty), replaces)


def _expected_covariance(fit: Fit) -> Tensor:
    """Return the covariance [batch, S, S] of the whitened noise, as the E step of EM estimates it.

    This is the residual's covariance, plus the noise that the amplitudes have absorbed.
    """
    samples, channels = fit.samples_per_channel, fit.scatter.shape[1]
    # At least half of the components hold only the receivers' own noise, so the middle one measures it.
    middle = torch.linalg.eigvalsh(fit.scatter)[:, -1 - min(channels, samples) // 2]
    noise = (middle / samples).minimum(fit.noise)[:, None, None]
    return (fit.scatter + noise * fit.leverage) / samples + noise * torch.diag_embed(~fit.present_channels)


def _truncate_to_best_rank(fit: Fit, values: Tensor) -> Tensor:
    """Divide descending eigenvalues [batch, S] by the noise, and set those beyond the best rank to 1."""
    samples, channels = fit.samples_per_channel, values.shape[1]
    # Column q of each tensor below is for the rank q.
    ranks = torch.arange(channels, device=values.device)
    mean_of_rest = values.flip(-1).cumsum(-1).flip(-1) / (channels - ranks)
    noise = mean_of_rest if fit.evidence.noise is None else fit.evidence.noise[:, None].expand_as(values)
    logs = values.log()
    cost_of_kept = logs.cumsum(-1) - logs + ranks
    cost_of_rest = (channels - ranks) * (noise.log() + mean_of_rest / noise)
    cost = samples * (cost_of_kept + cost_of_rest) + _rank_penalty(ranks, channels)
    rank = cost[:, : min(channels, samples) // 2 + 1].argmin(-1, keepdim=True)
    return (values / noise.gather(1, rank)).where(ranks < rank, 1.0).clamp_min(1.0)


def _rank_penalty(rank: Tensor, channels: int) -> Tensor:
    """Return the nats for a Hermitian S × S matrix of `rank` q, which has q (2 S − q) real parameters."""
    return gamma_threshold((rank * (2 * channels - rank)).clamp_min(1).double() / 2)

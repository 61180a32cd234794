"""Small gain and phase errors of all the elements of both arrays."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import Disturbance, OtherStart, with_findings
from torchsbl.disturbance.least_squares import QuadraticCost, as_complex, as_real
from torchsbl.disturbance.radar.common import radar_dictionary
from torchsbl.disturbance.radar.elements import (
    energy_along_gains,
    gain_derivatives,
    gain_error_score,
    has_virtual_channels,
)
from torchsbl.disturbance.scoring import ONE_PARAMETER_PENALTY, DisturbanceScore
from torchsbl.estimate import Status
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.coherence import coherent, followers
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.finish import per_point_blocks
from torchsbl.solver.problem import NOISE_FLOOR, Problem, Solution
from torchsbl.solver.state import State

# The largest rms error in nepers and radians, which is 2.5 dB and 16°. A single error of more than three
# times this could make a sidelobe pass for the main lobe.
_LARGEST_RMS = 0.28
_LARGEST_ERROR = 3 * _LARGEST_RMS
_LARGEST_STEP = _LARGEST_ERROR / 2  # the echo is linear in the errors only for short steps
_DECLARED_MARGIN = 3.0  # the factor (4.8 dB) by which the errors of one array may exceed their declared power
_MOST_HIDDEN_ECHOES = 2  # errors that hide more of them are at their limit, and the scene is flagged
_LARGE_GHOST_SHARE = 0.03  # of the echoes' energy: what errors of about 1 dB and 7° put into ghosts
_VARIANCES_TRIED = 40  # from the noise floor to the largest, so that neighbours differ by 2.3 dB


class GainErrors(NamedTuple):
    """The parameters of `ElementGains`.

    Attributes:
        errors: the logarithm e of each gain, complex [batch, n].
        variance: the prior variance v of their real and of their imaginary parts, [batch].
        penalty: the nats that the prior and the integral over e add to the cost, [batch].
    """

    errors: Tensor
    variance: Tensor
    penalty: Tensor


class ElementGains(Disturbance[GainErrors]):
    """Imperfect calibration: each element's gain and phase differ a little from the stated ones.

    Model: each gain is multiplied by exp(e), with e ~ CN(0, 2v), for all echoes of a scene alike (Viberg and
    Swindlehurst, 1994).

    Score: the residual energy along all the gains, with that of the ghosts that the errors have caused.

    Fit: Gauss-Newton steps on the combinations of e that echoes can reveal. In each step, v is the variance
    with the most evidence, by Laplace's approximation. It is at most what a declared `model_error_db` allows.

    With one pulse, and one source or only coherent ones, the samples hold a single vector, and free gains can
    fit any such vector. So the search is also started from further points. If the errors then still reach
    their limit, they may hide an echo, and the scene is flagged.
    """

    def score(self, fit: Fit) -> DisturbanceScore | None:
        dictionary = radar_dictionary(fit.problem)
        count = self._error_count(dictionary)
        if count < 4:  # amplitudes and angles absorb nearly all of so few errors
            return None
        if largest_rms(dictionary) ** 2 <= NOISE_FLOOR:
            return None
        nats, replaces = gain_error_score(fit, lambda part: energy_along_gains(part).sum(-1), count)
        # Errors that are large, or many for the samples, bias every point. A trial then starts without any.
        are_large = (fit.energies * replaces).sum(1) > _LARGE_GHOST_SHARE * fit.energies.sum(1)
        replaces = replaces | (fit.state.active & (are_large[:, None] | (2 * count > fit.problem.samples)))
        # `ChannelGains` includes these errors wherever it applies.
        return DisturbanceScore(nats * ~has_virtual_channels(dictionary), replaces)

    def initial_parameters(self, problem: Problem) -> GainErrors:
        errors = problem.y.new_zeros(len(problem.y), self._error_count(radar_dictionary(problem)))
        zero = errors.real[:, 0]
        return GainErrors(errors, variance=zero, penalty=zero)

    def other_starts(self, problem: Problem, state: State) -> Iterator[OtherStart]:
        """Offer starts with more points and no errors, where the errors may have absorbed echoes."""
        if problem.y.shape[3] > 1:
            return
        evidence = Evidence.of(self.apply(problem, state))
        is_suspect = _is_single_vector(evidence.posterior(state.coords, state.active, state.prior_precision))
        no_errors = self.initial_parameters(problem)
        # The points may take half of that vector's real values. More would fit any fault with the errors.
        most_points = problem.samples // (len(problem.dictionary.axes) + 2)
        for count in state.count[is_suspect].unique().tolist():
            for points in range(count + 1, min(count + _MOST_HIDDEN_ECHOES, most_points) + 1):
                yield OtherStart(is_suspect & (state.count == count), no_errors, most_points=points)

    def apply(self, problem: Problem, state: State) -> Problem:
        errors, _, penalty = self.parameters(state)
        penalty = problem.penalty + penalty + ONE_PARAMETER_PENALTY
        return replace(self._with_errors(problem, errors), penalty=penalty)

    def update(self, fit: Fit) -> State:
        # In the eigenbasis of the curvature, the posterior of each component is independent.
        cost, curvatures, basis = self._diagonalised_cost(_fit_for_update(fit))
        old = as_real(self.parameters(fit.state).errors)
        components = (old[:, None] @ basis)[:, 0]
        gradient_at_zero = (cost.negative_gradient[:, None] @ basis)[:, 0] + curvatures * components

        exponents = math.log10(NOISE_FLOOR), 2 * math.log10(largest_rms(radar_dictionary(fit.problem)))
        variances = torch.logspace(*exponents, _VARIANCES_TRIED, dtype=old.dtype, device=old.device)
        occam_nats = (variances[:, None] * curvatures[:, None]).log1p().sum(-1) / 2
        posterior_variances = 1 / (curvatures[:, None] + 1 / variances[:, None])
        log_evidence = (gradient_at_zero[:, None].square() * posterior_variances).sum(-1) / 2 - occam_nats
        best = log_evidence.argmax(-1, keepdim=True)

        posterior_mean = take_slots(posterior_variances, best)[:, 0] * gradient_at_zero
        wanted = _scaled_down((basis @ posterior_mean[..., None])[..., 0], _LARGEST_ERROR)
        step = _scaled_down(wanted - old, _LARGEST_STEP)
        errors, variance = old + step, variances[best[:, 0]]
        penalty = errors.square().sum(-1) / (2 * variance) + take_slots(occam_nats, best)[:, 0]
        parameters = GainErrors(as_complex(errors), variance, penalty)
        return cost.move_points(fit.state, step).with_fitted(self, parameters)

    def report(self, fit: Fit, solution: Solution) -> Solution:
        """Add the uncertainty of the gains to that of the points.

        The errors that echoes cannot reveal keep their prior variance. The main one is a phase ramp, which
        shifts every angle.
        """
        cost, curvatures, basis = self._diagonalised_cost(fit)
        variance = self.parameters(fit.state).variance
        revealed = cost.coordinate_drift @ basis
        hidden = (cost.coordinate_drift - revealed @ basis.mT) @ torch.block_diag(*[self._elements(fit)] * 2)
        from_revealed = (revealed / (curvatures + 1 / variance[:, None])[:, None]) @ revealed.mT
        from_hidden = variance[:, None, None] * hidden @ hidden.mT
        added = per_point_blocks(from_revealed + from_hidden, fit.state.active.shape[1])
        is_at_limit = variance.sqrt() > 0.99 * _LARGEST_RMS
        status = solution.status.masked_fill(
            is_at_limit & _is_single_vector(fit.posterior), Status.MODEL_MISMATCH
        )
        solution = replace(solution, covariance=solution.covariance + added, status=status)
        return with_findings(solution, element_errors=variance.sqrt())

    def _error_count(self, dictionary: RadarDictionary) -> int:
        """Return the number n of complex errors."""
        return dictionary.receivers + dictionary.transmitters

    def _elements(self, fit: Fit) -> Tensor:
        """Return the matrix [n, rx + tx] that says which elements contribute to each error."""
        count = self._error_count(radar_dictionary(fit.problem))
        return torch.eye(count, dtype=fit.noise.dtype, device=fit.noise.device)

    def _with_errors(self, problem: Problem, errors: Tensor) -> Problem:
        """Return `problem` under the `errors` [batch, n]."""
        return replace(problem, dictionary=radar_dictionary(problem).with_gains(errors.exp()))

    def _cost_and_basis(self, fit: Fit) -> tuple[QuadraticCost, Tensor]:
        """Return the cost as a quadratic in the errors, and a basis [2n, f] of those that echoes reveal."""
        return gain_cost(fit), identifiable_gain_errors(radar_dictionary(fit.problem))

    def _diagonalised_cost(self, fit: Fit) -> tuple[QuadraticCost, Tensor, Tensor]:
        """Return that cost, with its eigenvalues [batch, f] and eigenvectors [batch, 2n, f] in that basis."""
        cost, basis = self._cost_and_basis(fit)
        curvature = (basis.T @ cost.curvature @ basis).detach().nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(curvature)
        return cost, values.clamp_min(0.0), basis @ vectors


def largest_rms(dictionary: RadarDictionary) -> float:
    """Return the largest rms of the errors' real and imaginary parts. It is zero for an exact model."""
    level_db = dictionary.radar.model_error_db
    if level_db is None:
        return _LARGEST_RMS
    return min(_LARGEST_RMS, math.sqrt(_DECLARED_MARGIN / 2) * math.pow(10, level_db / 20))


def gain_cost(fit: Fit) -> QuadraticCost:
    """Return the cost of `fit` as a quadratic in the logarithms of the gains, receivers first."""
    return QuadraticCost.of(fit, gain_derivatives(fit, radar_dictionary(fit.problem)))


def identifiable_gain_errors(dictionary: RadarDictionary) -> Tensor:
    """Return an orthonormal basis [2 (rx + tx), f] of the elements' errors that echoes can reveal."""
    ramps = dictionary.element_phase_rates
    rx, tx = ramps.new_ones(1, dictionary.receivers), ramps.new_ones(1, dictionary.transmitters)
    return identifiable_errors(torch.block_diag(rx, tx), ramps)


def identifiable_errors(arrays: Tensor, ramps: Tensor) -> Tensor:
    """Return an orthonormal basis [2n, f] of the errors that neither amplitudes nor angles can absorb.

    Args:
        arrays: each row marks the errors of one array, whose common gain is absorbed by amplitudes, [a, n].
        ramps: each row is a phase ramp that is absorbed by an angle, [r, n].
    """
    absorbed = torch.block_diag(arrays, torch.cat([arrays, ramps]))
    return torch.linalg.qr(absorbed.T, mode="complete").Q[:, len(absorbed) :]


def _fit_for_update(fit: Fit) -> Fit:
    """Leave out the prior on the amplitudes in the scenes that have one time sample and one source.

    The errors can there take the place of a coherent echo. The prior would reward that, because it counts the
    echo once for each snapshot. With independent sources it stays, or a ghost and the errors would grow
    together and cancel each other.
    """
    if fit.problem.y.shape[3] > 1:
        return fit
    prior = fit.posterior
    has_one_source = (prior.active & ~followers(prior)).sum(1, keepdim=True) <= 1
    precision = fit.free.posterior.prior_precision.where(has_one_source, prior.prior_precision)
    posterior = fit.evidence.condition(prior.atoms, prior.active, precision, prior.gram, prior.projection)
    return Fit(fit.problem, fit.inputs, fit.state, posterior)


def _is_single_vector(posterior: Posterior) -> Tensor:
    """Mark the scenes [batch] with one time sample, and either one echo or coherent ones."""
    has_one_pulse = posterior.evidence.y.shape[3] == 1
    return ((posterior.active.sum(-1) == 1) | coherent(posterior)) & has_one_pulse


def _scaled_down(vectors: Tensor, largest: float) -> Tensor:
    """Scale each of `vectors` [batch, n] so that no element exceeds `largest` in magnitude."""
    return vectors * (largest / vectors.abs().amax(-1, keepdim=True)).clamp_max(1.0)

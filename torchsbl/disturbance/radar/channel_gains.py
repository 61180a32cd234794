"""Small gain and phase errors of each virtual channel, where the transmitters fire in turn (TDM-MIMO)."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl._core.linalg import abs2, safe_divisor
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.least_squares import QuadraticCost
from torchsbl.disturbance.radar.common import radar_dictionary
from torchsbl.disturbance.radar.element_gains import ElementGains, identifiable_errors, largest_rms
from torchsbl.disturbance.radar.elements import gain_error_score, has_virtual_channels
from torchsbl.disturbance.scoring import DisturbanceScore
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.problem import NOISE_FLOOR, Problem


class ChannelGains(ElementGains):
    """Errors of each pair of a receiver and a transmitter, such as a board's calibration table lists.

    Coupling makes such errors more than products of the two elements' errors. Unless they are fitted, they
    put ghosts on the Doppler aliases of each echo.

    Model: the samples of receiver r and transmitter t are multiplied by exp(e[r, t]), with e ~ CN(0, 2v).
    Each sample belongs to one pair, so the correction divides it by that gain.

    Score and fit: as for `ElementGains`, with rx · tx errors in which the transmitter varies fastest.
    """

    def score(self, fit: Fit) -> DisturbanceScore | None:
        dictionary = radar_dictionary(fit.problem)
        applies = has_virtual_channels(dictionary)
        if not applies.any() or largest_rms(dictionary) ** 2 <= NOISE_FLOOR:
            return None
        nats, _ = gain_error_score(fit, _energy_along_channels, self._error_count(dictionary))
        # The errors may have moved a point to a Doppler alias, so a trial starts without any.
        return DisturbanceScore(nats * applies, fit.state.active)

    def _error_count(self, dictionary: RadarDictionary) -> int:
        return dictionary.receivers * dictionary.transmitters

    def _elements(self, fit: Fit) -> Tensor:
        dictionary = radar_dictionary(fit.problem)
        rx, tx = (fit.noise.new_ones(n).diag() for n in (dictionary.receivers, dictionary.transmitters))
        return torch.cat([rx.repeat_interleave(len(tx), 0), tx.repeat(len(rx), 1)], 1)

    def _with_errors(self, problem: Problem, errors: Tensor) -> Problem:
        dictionary = radar_dictionary(problem)
        # The errors sum to zero, so the Jacobian of this correction is 1.
        correction = (-errors).exp().unflatten(1, (dictionary.receivers, -1)) @ _firing_pattern(dictionary)
        return replace(problem, y=problem.y * correction[:, None])

    def _cost_and_basis(self, fit: Fit) -> tuple[QuadraticCost, Tensor]:
        dictionary = radar_dictionary(fit.problem)
        receivers, firing = dictionary.receivers, _firing_pattern(dictionary)
        eye = torch.eye(receivers, dtype=firing.dtype, device=firing.device)
        samples_of_pair = (eye[:, None, :, None] * firing[:, None, :, None]).flatten(1, 2)
        cost = QuadraticCost.of(fit, samples_of_pair[:, :, None] * fit.echo[:, None])
        element_ramps = dictionary.element_phase_rates
        ramps = (element_ramps[:, :receivers, None] + element_ramps[:, None, receivers:]).flatten(1)
        return cost, identifiable_errors(ramps.new_ones(1, self._error_count(dictionary)), ramps)


def _firing_pattern(dictionary: RadarDictionary) -> Tensor:
    """Return 1 where a transmitter sends a pulse and 0 elsewhere, complex [batch, tx, T]."""
    return (dictionary.x != 0).to(dictionary.x.dtype)


def _energy_along_channels(fit: Fit) -> Tensor:
    """Return the residual energy that the gains of all pairs could explain, [batch]."""
    firing = _firing_pattern(radar_dictionary(fit.problem)).mT
    matched = (fit.echo.conj() * fit.weighted_residual).sum(1) @ firing
    echo_energies = abs2(fit.problem.whitening.apply(fit.echo)).sum(1) @ firing.real
    return (abs2(matched) / safe_divisor(echo_energies)).sum((1, 2))

"""How errors in the gains of a radar's elements show in a fit. The three gain disturbances share this.

An axis of length rx + tx runs over the receivers and then the transmitters. A ghost is a false point that the
search has added to explain the gain errors of a stronger echo.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import true_indices
from torchsbl._core.linalg import abs2, conjugated, diagonal, energy, safe_divisor
from torchsbl.disturbance.fit import Fit, once_per_fit
from torchsbl.disturbance.radar.common import doppler_gaps, radar_dictionary
from torchsbl.disturbance.scoring import ONE_PARAMETER_PENALTY, DisturbanceScore, subspace_score
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.coherence import coherent_pairs, correlation

# The share of the ghosts' energy that gain errors must explain. One dead element of n explains (n − 1) / n,
# and n is at least three.
_LEAST_EXPLAINED = 0.5
_SAME_FACTOR = 0.95  # the squared correlation of two factors that are about an eighth of a cell apart
_SAME_DOPPLER = 0.05  # cells
_FAINT_GHOST_POWER = 0.15  # relative to its source: what the largest errors that are fitted can cause


class _Ghosts(NamedTuple):
    """The points that look like ghosts.

    Attributes:
        points: all of them, [batch, K].
        at_source_doppler: those that also have the Doppler and delay of their source, [batch, K].
        scenes: the indices of the scenes that have any, [n].
        fit_without: those scenes refitted without them, with free amplitudes.
    """

    points: Tensor
    at_source_doppler: Tensor
    scenes: Tensor
    fit_without: Fit


def gain_derivatives(fit: Fit, dictionary: RadarDictionary, gains: Tensor | None = None) -> Tensor:
    """Differentiate the fitted echo by the gain of each element.

    Args:
        fit: gives the points and their amplitudes.
        dictionary: the dictionary that the gains multiply.
        gains: where the derivative is taken, complex [batch, rx + tx]. By default they are 1.

    Returns:
        The derivatives, not whitened, [batch, rx + tx, columns, S, T].
    """
    batch, device = len(fit.problem.y), fit.problem.y.device
    elements = dictionary.receivers + dictionary.transmitters
    if gains is None:
        gains = fit.problem.y.new_ones(batch, elements)
    # The echo is linear in each array's gains. So a derivative is the echo with only that element of its
    # array switched on.
    eye = torch.eye(elements, dtype=gains.dtype, device=device)
    one_element_on = eye.where(same_array(dictionary), gains[:, None]).flatten(0, 1)
    copies = torch.arange(batch, device=device).repeat_interleave(elements)
    atoms = dictionary.select(copies).with_gains(one_element_on).atoms(fit.state.coords[copies])
    return atoms.synthesise(fit.posterior.mean[copies]).unflatten(0, (batch, elements))


def same_array(dictionary: RadarDictionary) -> Tensor:
    """Mark the pairs of elements [rx + tx, rx + tx] that both receive or both transmit."""
    elements = torch.arange(dictionary.receivers + dictionary.transmitters, device=dictionary.device)
    is_receiver = elements < dictionary.receivers
    return is_receiver[:, None] == is_receiver


def has_virtual_channels(dictionary: RadarDictionary) -> Tensor:
    """Mark the scenes [batch] in which each sample belongs to one pair of a receiver and a transmitter."""
    return dictionary.fires_in_turn & (dictionary.combiner is None and dictionary.receivers > 1)


def gain_error_score(fit: Fit, explained: Callable[[Fit], Tensor], dimensions: float) -> DisturbanceScore:
    """Score gain errors, which the search will usually have fitted with ghosts already.

    Ghosts count towards the score if the errors can explain most of their energy. The result marks the
    ghosts as the points that a trial starts without.

    Args:
        fit: the fit without the errors.
        explained: gives the energy [batch] of a fit's residual that the errors could explain.
        dimensions: the number of complex errors.
    """
    ghosts, dictionary = _find_ghosts(fit), radar_dictionary(fit.problem)
    if ghosts is None:
        return subspace_score(fit, explained(fit.free), dimensions)
    points, scenes = ghosts.points, ghosts.scenes
    ghost_energy = ghosts.fit_without.posterior.misfit - fit.free.posterior.misfit[scenes]
    is_explained = explained(ghosts.fit_without) > _LEAST_EXPLAINED * ghost_energy
    points = points.index_copy(0, scenes, points[scenes] & is_explained[:, None])
    nats = subspace_score(fit, explained(fit.free), dimensions, points).nats
    # Ghosts with as many parameters as the errors can absorb them entirely, and then only a trial can tell.
    # It would save at least the penalty of one parameter for each ghost.
    count = ghosts.at_source_doppler.sum(-1)
    can_absorb_errors = 2 * count >= dictionary.receivers + dictionary.transmitters
    nats = nats.maximum(ONE_PARAMETER_PENALTY * count * can_absorb_errors)
    return DisturbanceScore(nats, ghosts.points)


@once_per_fit
def energy_along_gains(fit: Fit) -> Tensor:
    """Return the residual energy that each element's gain could explain by itself, [batch, rx + tx]."""
    dictionary, whitening = radar_dictionary(fit.problem), fit.problem.whitening
    if dictionary.sums_transmitters and dictionary.combiner is None:
        matched, norms = _match_gains_by_factors(fit, dictionary)
    else:
        derivatives = whitening.apply(gain_derivatives(fit, dictionary).flatten(1, 2))
        derivatives = derivatives.reshape(len(derivatives), -1, fit.residual[0].numel())
        matched = (derivatives.conj() @ fit.residual.flatten(1)[..., None])[..., 0]
        norms = energy(derivatives)
    return abs2(matched) / safe_divisor(norms)


def _match_gains_by_factors(fit: Fit, dictionary: RadarDictionary) -> tuple[Tensor, Tensor]:
    """Return the products of the `gain_derivatives` with the residual, and their energies, [batch, rx + tx].

    The derivatives are never formed. The transmitters' codes are taken to be orthogonal.
    """
    whitening, residual = fit.problem.whitening, fit.weighted_residual
    space, by_transmitter = fit.unwhitened_atoms.space[:, 0], dictionary.per_transmitter(fit.state.coords)
    beams = conjugated(fit.posterior.mean[..., None] * space[:, :, None]).flatten(2)
    tx_matched = (by_transmitter.conj() * (beams @ residual.flatten(1, 2))[:, :, None]).sum((1, 3))
    rx_matched = (fit.echo.conj() * residual).sum((1, 3))

    rx_energies, sent = energy(whitening.whiten_time(fit.echo)).sum(1), energy(dictionary.x)
    if whitening.space is not None:
        rx_energies = rx_energies * energy(whitening.space.mT)
    tx_energies = rx_energies.sum(-1, keepdim=True) * sent / sent.sum(-1, keepdim=True)
    return torch.cat([rx_matched, tx_matched], -1), torch.cat([rx_energies, tx_energies], -1)


@once_per_fit
def _find_ghosts(fit: Fit) -> _Ghosts | None:
    """Find the points that are coherent with a stronger one, and share a factor of its echo, if any are."""
    posterior, slots = fit.posterior, fit.state.active.shape[1]
    # Strength is measured by each point's matched filter, because ghosts that cancel have large amplitudes.
    strength = energy(posterior.projection[:, :slots]) / safe_divisor(diagonal(posterior.gram)[:, :slots])
    is_ghost_of = (strength[:, :, None] < strength[:, None]) & coherent_pairs(posterior)
    scenes = true_indices(is_ghost_of.flatten(1).any(-1))
    if not len(scenes):
        return None
    shares_factor, shares_doppler = _compare_factors(fit, scenes)
    is_ghost_of[scenes] &= shares_factor
    at_its_doppler = is_ghost_of.index_copy(0, scenes, is_ghost_of[scenes] & shares_doppler)
    points = is_ghost_of.any(-1)
    scenes = true_indices(points.any(-1))
    if not len(scenes):
        return None
    fit_without = fit.select(scenes).without(points[scenes]).free
    return _Ghosts(points, at_its_doppler.any(-1), scenes, fit_without)


def _compare_factors(fit: Fit, scenes: Tensor) -> tuple[Tensor, Tensor]:
    """Tell whether point i lies where a ghost of point j would, and whether at its Doppler, [n, K, K].

    A ghost of receiver errors has its source's time factor. A ghost of transmitter errors has its source's
    beam and Doppler. A faint ghost is placed less precisely and may mix both kinds, so it only has to be near
    the source's beam, its Doppler, or an alias of that.
    """
    space, time = fit.unwhitened_atoms.space[scenes, 0], fit.unwhitened_atoms.time[scenes, 0]
    by_transmitter = radar_dictionary(fit.problem).select(scenes).per_transmitter(fit.state.coords[scenes])
    # The share of i's time factor that j's could match, if its transmitters had any gains.
    matched = abs2(torch.einsum("bju,bktu->bjkt", time.conj(), by_transmitter))
    matched = matched / safe_divisor(energy(by_transmitter))[:, None]
    doppler_likeness = matched.sum(-1) / safe_divisor(energy(time))[..., None]
    beam_likeness = correlation(space @ space.mH)

    like_receiver_ghost = correlation(time @ time.mH) > _SAME_FACTOR
    like_transmitter_ghost = (beam_likeness > _SAME_FACTOR) & (doppler_gaps(fit)[scenes] < _SAME_DOPPLER)
    is_faint = fit.energies[scenes, :, None] < _FAINT_GHOST_POWER * fit.energies[scenes, None]
    like_faint_ghost = is_faint & (beam_likeness.maximum(doppler_likeness) > 0.5)
    return like_receiver_ghost | like_transmitter_ghost | like_faint_ghost, doppler_likeness > 0.5

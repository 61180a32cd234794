"""Stationary scatterers that are too dense to resolve as points."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.linalg import energy
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.generic.constant_offset import CONSTANT_SHARE
from torchsbl.disturbance.interface import Disturbance, Prerequisite, with_findings
from torchsbl.disturbance.radar.common import folded_doppler, moving_points, own_doppler, radar_dictionary
from torchsbl.disturbance.radar.diffuse import (
    doppler_tapers,
    energy_along_codes,
    samples_per_code_entry,
    share_in_span,
    taper_count,
    update_diffuse_level,
)
from torchsbl.disturbance.scoring import ONE_PARAMETER_PENALTY, DisturbanceScore, subspace_score
from torchsbl.estimate import Status
from torchsbl.model.packets import stationary_packet_basis
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.problem import NOISE_FLOOR, Problem, Solution
from torchsbl.solver.state import State

# The Doppler spreads that are tried, in cells rms. A narrower one stays within the clutter band, and a wider
# one would take slow targets for clutter.
_SPREADS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_CODES_SCORED = 128  # a sample of so many codes shows clutter that is well below the noise
_MOST_VALUES = 2**25  # in the codes of one scene, which is half a gigabyte
_MOST_CODES = 1500  # their Cholesky factor takes most of a fit's time, and that grows with their cube
_DIMENSIONS_PER_POINT = 4  # points cannot imitate clutter that has more dimensions than this for each of them


class ClutterLevel(NamedTuple):
    """The parameters of `DenseClutter`: its `level`, the power per sample over that of the noise, [batch]."""

    level: Tensor


@dataclass(frozen=True, eq=False)
class DenseClutter(Disturbance[ClutterLevel]):
    """Ground, walls and foliage at all angles and delays. Wind or vibration may spread them in Doppler.

    Model: the clutter adds σ² level · I ⊗ ((xᵀ conj(x)) ⊙ ρ(t − t')) to the noise covariance. The taper ρ is
    the correlation of a Gaussian Doppler spectrum (Guerci, 1999). Each spread is a candidate of its own, and
    several together give heavier tails.

    Score: the residual energy in the span of that covariance. Points in the span count towards it.

    Fit: MacKay's update of the level.

    Channel estimates without a spread are a special case. Their antennas are seldom calibrated, so more and
    more points would fit smaller and smaller parts of the static channel. If a few points do not describe
    that channel, it is taken as unknown, and the level is set to all of its power. With free clocks too,
    angles and delays then have no reference, so the scene is flagged.

    Attributes:
        spread: the standard deviation of the Doppler, in cells.
        scored_after: for a spread above zero, the clutter without spread. Every spectrum has some power at
            zero Doppler, so scenes without that are spared the wider tests.
    """

    is_noise = True

    spread: float = 0.0
    scored_after: Prerequisite | None = None

    @classmethod
    def all_spreads(cls, dictionary: RadarDictionary) -> list["DenseClutter"]:
        """List the clutter without spread, and each spread that leaves half the samples to the noise."""
        if "doppler" not in dictionary.names:
            return []
        step = samples_per_code_entry(dictionary)
        codes = dictionary.clutter_rank if step == 1 else len(stationary_packet_basis(dictionary))
        length = len(dictionary.times) // step
        most_codes = min(_MOST_CODES, _MOST_VALUES // length)
        if codes > min(most_codes, length - 1):
            return []
        stationary = cls()
        # An unknown static channel would swamp the wider tests, so it has to be in the model first.
        prerequisite = Prerequisite(stationary, met_by_score=dictionary.sums_transmitters)
        variants = [stationary]
        for spread in _SPREADS:
            # A Gaussian spectrum fills about six standard deviations, and one without spread fills one cell.
            if (6 * spread - 1) * codes <= length / 2 and taper_count(spread) * codes <= most_codes:
                variants.append(cls(spread, prerequisite))
        return variants

    @property
    def prerequisite(self) -> Prerequisite | None:
        return self.scored_after

    def codes(self, problem: Problem, every: int = 1) -> Tensor:
        """Factor the covariance of this clutter at a level of 1.

        Args:
            problem: a radar's problem.
            every: use only one in so many delay profiles, which gives a cheaper sample of the rows.

        Returns:
            Rows [batch, m, T / step], whose outer products sum to the covariance.
        """
        dictionary = radar_dictionary(problem)
        if samples_per_code_entry(dictionary) == 1:
            codes = dictionary.clutter_covariance_factor(every)
        else:
            codes = stationary_packet_basis(dictionary).expand(problem.y.shape[0], -1, -1)
        codes = codes * (codes.shape[-1] / energy(codes, 2)).sqrt()[:, None, None]
        if not self.spread:
            return codes
        return (codes[:, None] * doppler_tapers(dictionary, self.spread)[:, None]).flatten(1, 2)

    def score(self, fit: Fit) -> DisturbanceScore:
        dictionary, evidence = radar_dictionary(fit.problem), fit.evidence
        has_delay_profiles = dictionary.sums_transmitters and dictionary.segments.tones
        every = math.ceil(dictionary.clutter_rank / _CODES_SCORED) if has_delay_profiles else 1
        codes = self.codes(fit.problem, every)
        clutter_energy, dimensions = self._measure(fit, evidence.whitening.whiten_time(codes))
        if self._is_unknown_channel(fit):
            return DisturbanceScore(subspace_score(fit, clutter_energy, dimensions).nats, fit.state.active)
        if every > 1 or not (dimensions < _DIMENSIONS_PER_POINT * evidence.snapshots * fit.state.count).any():
            score = subspace_score(fit, clutter_energy, dimensions)
            return score if every == 1 else DisturbanceScore(every * score.nats, score.replaces)
        inside = (share_in_span(fit.unwhitened_atoms.time[:, 0], codes) > 0.5) & fit.state.active
        # A point that holds most of the power, such as a direct path, stays a point.
        total_energy = (fit.energies * inside).sum(-1, keepdim=True) + clutter_energy[:, None]
        inside = inside & (2 * fit.energies < total_energy)
        is_still = ~moving_points(dictionary, fit.state)
        return subspace_score(fit, clutter_energy, dimensions, inside, evidence.looks, plausible=is_still)

    def _measure(self, fit: Fit, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residual's energy along the whitened `codes`, and the dimensions that hold it."""
        rows = fit.evidence.snapshots * fit.present_channels.sum(-1)
        clutter_energy, dimensions = energy_along_codes(fit.free.residual, codes, rows)
        if self.spread:
            # The tapers differ greatly in power, and the weighted sum would overstate the strongest.
            residual = fit.free.residual.flatten(1, 2)
            clutter_energy = clutter_energy.minimum(
                (share_in_span(residual, codes) * energy(residual)).sum(-1)
            )
        return clutter_energy, dimensions

    def initial_parameters(self, problem: Problem) -> ClutterLevel:
        return ClutterLevel(problem.y.real.new_zeros(len(problem.y)))

    def apply(self, problem: Problem, state: State) -> Problem:
        factor = self.codes(problem) * self.parameters(state).level.sqrt()[:, None, None]
        whitening = problem.whitening.with_covariance_factor(factor, problem.y.shape[3])
        return replace(problem, whitening=whitening, penalty=problem.penalty + ONE_PARAMETER_PENALTY)

    def update(self, fit: Fit) -> State:
        codes = self.codes(fit.problem)
        if self._is_unknown_channel(fit):
            level = _level_of_all_static_power(fit, codes)
        else:
            level = update_diffuse_level(fit.posterior, codes, self.parameters(fit.state).level)
        return fit.state.with_fitted(self, ClutterLevel(level))

    def report(self, fit: Fit, solution: Solution) -> Solution:
        """Report the level, and allow for points weaker than the clutter being some of its scatterers.

        The clutter band of such a point widens to the spread. If it lies on a Doppler alias of the clutter,
        it is dropped.
        """
        level, dictionary = self.parameters(fit.state).level, radar_dictionary(fit.problem)
        power = fit.posterior.energies / (fit.evidence.snapshots * fit.noise[:, None])
        is_faint = power < level[:, None]
        doppler = own_doppler(dictionary, fit.state.coords).abs()
        on_alias = folded_doppler(dictionary, doppler) < doppler.clamp_max(1 + 4 * self.spread)
        solution = replace(
            solution,
            clutter_to_noise=solution.clutter_to_noise + level,
            clutter_spread=solution.clutter_spread.maximum(self.spread * is_faint),
            valid=solution.valid & ~(is_faint & on_alias),
        )
        if self._is_unknown_channel(fit) and not dictionary.radar.shared_clock:
            status = torch.full_like(solution.status, Status.MODEL_MISMATCH)
            solution = with_findings(replace(solution, status=status), unresolved_channel=level)
        return with_findings(solution, dense_clutter=level)

    def _is_unknown_channel(self, fit: Fit) -> bool:
        """Tell whether this is the special case of the static part of channel estimates."""
        return not self.spread and not radar_dictionary(fit.problem).sums_transmitters


def clutter_can_be_constant(fit: Fit, scenes: Tensor) -> Tensor:
    """Mark those of the `scenes` [n] in which the echo of stationary scatterers can be constant in time."""
    dictionary = radar_dictionary(fit.problem).select(scenes)
    codes = dictionary.per_transmitter(torch.zeros_like(fit.state.coords[scenes, :1]))[:, 0]
    return share_in_span(torch.ones_like(codes[:, :1]), codes)[:, 0] >= CONSTANT_SHARE


def _level_of_all_static_power(fit: Fit, codes: Tensor) -> Tensor:
    """Return the level [batch] at which the clutter holds all the energy of the samples along `codes`."""
    y, observed = fit.problem.whitening.apply_space(fit.problem.y), fit.evidence.observed
    static_energy, _ = energy_along_codes(y, codes, 1)
    noise = ((energy(y, 3) - static_energy) / observed).clamp_min(NOISE_FLOOR).minimum(fit.noise)
    return static_energy / (observed * noise)

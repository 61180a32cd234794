"""Moving objects that one point does not describe."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl._core.linalg import safe_divisor
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import Disturbance, with_findings
from torchsbl.disturbance.radar.common import (
    doppler_gaps,
    folded_doppler,
    moving_points,
    own_doppler,
    radar_dictionary,
)
from torchsbl.disturbance.radar.diffuse import (
    energy_along_codes,
    samples_per_code_entry,
    update_diffuse_level,
)
from torchsbl.disturbance.radar.merging import merge_parts
from torchsbl.disturbance.scoring import ONE_PARAMETER_PENALTY, DisturbanceScore, subspace_score
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.coherence import coherent_pairs
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.state import State

_LARGEST_SHARE = 0.1  # with more diffuse power than this, a point would not stand out of its own
_PULSES_PER_CODE = 3  # diffuse power that filled most of the samples could not be told from noise
_ALIAS_WIDTH = 1.5  # cells from a Doppler alias: the main lobe and the first sidelobe


class DiffuseShare(NamedTuple):
    """The parameters of `ExtendedObjects`: the diffuse power as a `share` of its point's, [batch]."""

    share: Tensor


class ExtendedObjects(Disturbance[DiffuseShare]):
    """A mover that has extent and limbs, or that is seen through channels of unequal gain.

    Model: a moving point of power γ adds share · γ · I ⊗ Σ c cᴴ to the noise covariance, where c runs over
    the transmitters' codes at its Doppler. This is an incoherently distributed source (Valaee, Champagne and
    Kabal, 1995) that is as wide as the arrays can see.

    Score: the residual energy along those codes. Points that are parts of a stronger mover count towards it.
    A part is coherent with the mover, and lies within a cell of it or on one of its Doppler aliases.

    Fit: MacKay's update of the share. In the report, each mover is merged with its parts.
    """

    is_noise = True

    def score(self, fit: Fit) -> DisturbanceScore | None:
        if not _most_objects(radar_dictionary(fit.problem)):
            return None
        codes = fit.problem.whitening.whiten_time(_codes(fit.problem, fit.state))
        rows = fit.evidence.snapshots * fit.present_channels.sum(-1)
        diffuse_energy, dimensions = energy_along_codes(fit.free.residual, codes, rows)
        is_part_of, _ = _find_parts(fit)
        return subspace_score(fit, diffuse_energy, dimensions.clamp_min(1.0), is_part_of.any(-1))

    def initial_parameters(self, problem: Problem) -> DiffuseShare:
        return DiffuseShare(problem.y.real.new_zeros(len(problem.y)))

    def apply(self, problem: Problem, state: State) -> Problem:
        dictionary = radar_dictionary(problem)
        factor = _codes(problem, state) * self.parameters(state).share.sqrt()[:, None, None]
        whitening = problem.whitening.with_covariance_factor(factor, problem.y.shape[3])
        # A faint object that is not a point fits a Doppler alias as well as its true Doppler. To favour the
        # slowest alias, a point on any other is charged the penalty of one more parameter.
        doppler = own_doppler(dictionary, state.coords).abs()
        fast_points = (state.active & (folded_doppler(dictionary, doppler) < doppler)).sum(-1)
        penalty = problem.penalty + ONE_PARAMETER_PENALTY * (1 + fast_points)
        return replace(problem, whitening=whitening, penalty=penalty)

    def update(self, fit: Fit) -> State:
        share = update_diffuse_level(
            fit.posterior, _codes(fit.problem, fit.state), self.parameters(fit.state).share
        )
        return fit.state.with_fitted(self, DiffuseShare(share.clamp_max(_LARGEST_SHARE)))

    def report(self, fit: Fit, solution: Solution) -> Solution:
        solution = merge_parts(fit, solution, *_find_parts(fit))
        return with_findings(solution, extended_objects=self.parameters(fit.state).share)


def _most_objects(dictionary: RadarDictionary) -> int:
    """Return how many of the strongest movers can have diffuse power, or 0 if the pulses allow only one."""
    codes_per_object = dictionary.transmitters if dictionary.sums_transmitters else 1
    most = dictionary.pulses // (_PULSES_PER_CODE * codes_per_object)
    return most if most > 1 and dictionary.motion else 0


def _codes(problem: Problem, state: State) -> Tensor:
    """Return rows [batch, m, T / step] whose outer products sum to the covariance at a share of 1."""
    dictionary = radar_dictionary(problem)
    # With fewer looks than snapshots, the prior variance is that of several snapshots together.
    per_snapshot = 1.0 if problem.looks is None else (problem.looks / problem.snapshots)[:, None]
    power = per_snapshot / state.prior_precision.where(moving_points(dictionary, state), torch.inf)
    power, strongest = power.topk(min(_most_objects(dictionary), power.shape[1]))
    codes = dictionary.per_transmitter(take_slots(state.coords, strongest))
    codes = codes[..., :: samples_per_code_entry(dictionary)]
    return (codes * safe_divisor(power).sqrt()[..., None, None]).flatten(1, 2)


def _find_parts(fit: Fit) -> tuple[Tensor, Tensor]:
    """Tell whether point i is a part of point j, and whether the two are within a cell, [batch, K, K]."""
    dictionary, state = radar_dictionary(fit.problem), fit.state
    is_near = dictionary.difference(state.coords[:, :, None], state.coords[:, None]).abs().amax(-1) < 1
    gaps = doppler_gaps(fit)
    on_alias = folded_doppler(dictionary, gaps) < gaps.clamp_max(_ALIAS_WIDTH)
    is_weaker = fit.energies[:, :, None] < fit.energies[:, None]
    is_part_of = (is_near | on_alias) & coherent_pairs(fit.posterior) & is_weaker
    return is_part_of & moving_points(dictionary, state)[:, None], is_near

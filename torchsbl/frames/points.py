"""Sparse Bayesian learning in each patch: points are added one at a time while the evidence rises.

This uses the solver's moves and refinement, at a known noise level. A patch holds few points, so all
patches go through the same sequence of one point, two points and so on, as one shrinking batch.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl._core.batching import pad_slots, select_fields, true_indices
from torchsbl._core.linalg import abs2, energy
from torchsbl.frames.fmcw.paths import curvature_share, walk_share
from torchsbl.frames.patch_dictionary import PatchDictionary
from torchsbl.frames.patches import Patches
from torchsbl.model.atoms import Atoms
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.finish import per_point_blocks
from torchsbl.solver.moves import add_points, split_point
from torchsbl.solver.refine import refine_points, step_without_check
from torchsbl.solver.state import State
from torchsbl.solver.threshold import detection_penalty

# A candidate is fitted if it reaches this share of the threshold. A scan over half cells and quarter beams
# may lose the rest of its power.
CANDIDATE_FRACTION = 0.7

# Nats. Refinement stops when a further step would gain less. That step is still taken, without evaluating the
# cost again, if it is shorter than so many cells: it is the length of such a step at the detection threshold.
_TOLERANCE, _MAX_LAST_STEP = 2.0, 0.2
_CLOSE_POINTS_TOLERANCE = 1.0  # several points in a patch gain little in each step, and so need more steps
_MAX_STEPS = 10  # a point that still moves after these lies in a flat valley, which its covariance shows
_ALWAYS_REAL_SHARE = 0.3  # a point that explains this share of a patch is kept, however large the model error
_PATH_ERROR_MARGIN = 2.0  # a further point must be this much stronger than the errors of a plane wave
_FLAT_PRIOR = 1e-6  # a prior precision that leaves an amplitude free
# A further point in clutter must hold this share of the residual above the noise. Otherwise the residual is
# taken to be diffuse.
_MIN_SHARE_IN_CLUTTER = 0.4
# Faint third points in clutter are many, and take much of a street's time. They are fitted only if they
# exceed the threshold by this factor, or if a point of the patch has this Doppler in cells. A mover that is
# fainter needs twice that Doppler to be a target, and shows half of it while merged with a still echo.
_FAINT_CLUTTER, _SIGN_OF_MOTION = 4.0, 0.1


@dataclass(frozen=True)
class PatchPoints:
    """The points of P patches, in K slots each, with D coordinates.

    Attributes:
        coords, covariance: in cells, [P, K, D] and [P, K, D, D], the latter for a noise variance of 1.
        amplitudes, active: the amplitude on the patch's scale, and whether the slot is used, [P, K].
        cost: the negative log evidence plus the penalty of the points, in nats, [P].
        noise: the variance under which they were fitted, [P].
        residual: the samples less the points, [P, channels, cells].
        hit_limit: whether the limit on their number left out a point, [P].
    """

    coords: Tensor
    covariance: Tensor
    amplitudes: Tensor
    active: Tensor
    cost: Tensor
    noise: Tensor
    residual: Tensor
    hit_limit: Tensor

    def select(self, chosen: Tensor) -> "PatchPoints":
        """Return the entries at the indices `chosen`."""
        return select_fields(self, chosen)

    def updated(self, chosen: Tensor, other: "PatchPoints") -> "PatchPoints":
        """Return these points with the patches at the indices `chosen` replaced by `other`."""
        slots = max(self.active.shape[1], other.active.shape[1])
        merged = {}
        for name, old in vars(self).items():
            new = getattr(other, name)
            if name in ("coords", "covariance", "amplitudes", "active"):
                old, new = pad_slots(old, slots), pad_slots(new, slots)
            merged[name] = old.index_copy(0, chosen, new)
        return PatchPoints(**merged)


def fit_first_point(evidence: Evidence, start: Tensor) -> tuple[State, Posterior]:
    """Fit one point to each patch from `start` [P, 1, D], and return it with its posterior."""
    # The prior gives the point the power of its patch, which is 1.
    precision = torch.full_like(evidence.total, _FLAT_PRIOR) if evidence.noise is None else evidence.noise
    prior_precision = precision[:, None]
    # The start is a peak of a grid, on the main lobe, so the first step needs no check.
    state = step_without_check(evidence, State.at(start, prior_precision, prior_precision > 0))
    return refine_jointly(evidence, state)


def refine_jointly(
    evidence: Evidence, state: State, goal: Tensor | None = None, tolerance: float = _TOLERANCE
) -> tuple[State, Posterior]:
    """Refine all points of each patch together, and return them with their posterior.

    A patch stops when a step would gain less than `tolerance`, or when its cost is clearly not going to fall
    to its `goal` [P]. Both are in nats.
    """
    return refine_points(evidence, state, tolerance, steps=_MAX_STEPS, goal=goal)


def propose_point(state: State, posterior: Posterior) -> tuple[State, Tensor]:
    """Add a point to each patch, by splitting one or at the residual's peak, whichever is stronger.

    Returns:
        The larger state, not yet refined, and the signal-to-noise ratio [P] of the addition.
    """
    dictionary = posterior.evidence.dictionary
    assert isinstance(dictionary, PatchDictionary)
    split, split_snr = split_point(state, posterior, state.active)
    peak = dictionary.residual_peak(
        posterior.residual[:, 0] * posterior.noise.rsqrt()[:, None, None], state.coords
    )
    grown, peak_snr = add_points(state, posterior, peak, state.active[:, :1], 1, math.inf)
    wins = true_indices(peak_snr >= split_snr)
    return split.updated(wins, grown.select(wins)), split_snr.maximum(peak_snr)


def fit_points(patches: Patches, start: Tensor, threshold: float, max_points: int) -> PatchPoints:
    """Fit one point to each patch, and add more for as long as each lowers the penalised cost.

    Args:
        patches: the P patches, at the alias to be fitted.
        start: where the first point starts, in cells, [P, 1, D].
        threshold: the signal-to-noise ratio at which a point is detected.
        max_points: the most points in a patch.
    """
    if not len(patches):
        none, zero = patches.still[:, None], patches.noise
        return PatchPoints(
            start, start.diag_embed(), none.to(patches.y), none, zero, zero, patches.y, none[:, 0]
        )
    points = _grow_points(patches, start, threshold, max_points)
    # The model error in the noise would shrink the posterior amplitudes, so use least squares.
    fit = patches.evidence().posterior(points.coords, points.active, None)
    return replace(
        points, amplitudes=fit.mean[..., 0], residual=patches.dictionary.by_channel(fit.residual[:, 0])
    )


def _grow_points(patches: Patches, start: Tensor, threshold: float, max_points: int) -> PatchPoints:
    """Do as `fit_points`, but leave the amplitudes and the residual as the posterior gives them."""
    sample_count, penalty = patches.sample_count, float(detection_penalty(threshold, 1))
    max_noise = patches.thermal_noise + sample_count * _ALWAYS_REAL_SHARE / threshold
    patches = replace(patches, noise=patches.noise.minimum(max_noise))

    # The first point is tested against the thermal noise alone, however badly it explains the patch.
    state, posterior = fit_first_point(patches.evidence(), start)
    accepted = posterior.significance()[:, 0] * patches.noise > threshold * patches.thermal_noise
    # Further points are tested against the model error as well, and against the smear that atoms lack.
    unmodelled = _smeared_energy(patches, state.coords[:, 0], posterior) + _small_path_errors(patches)
    noise = patches.noise + unmodelled / threshold
    posterior = replace(posterior, evidence=replace(posterior.evidence, noise=noise.minimum(max_noise)))
    points = _read_points(replace(state, active=accepted[:, None].clone()), posterior, penalty)

    is_clutter = patches.still & patches.setup.separates_movers
    growing, accepted = torch.arange(len(patches), device=start.device), accepted & patches.resolvable
    while True:
        # Go on where the residual above the noise, plus three deviations, could hold another point.
        thermal_share = patches.thermal_noise[growing] / posterior.noise
        excess = posterior.misfit / posterior.noise - sample_count * thermal_share
        required = _required_snr(excess, sample_count, threshold, is_clutter[growing])
        kept = true_indices(accepted & (excess + 3 * math.sqrt(sample_count) * thermal_share > required))
        if not len(kept):
            return points
        growing, required, posterior = growing[kept], required[kept], posterior.select(kept)

        state, snr = propose_point(state.select(kept), posterior)
        if state.active.shape[1] > max_points:
            points.hit_limit[growing] = snr > required
            return points
        if state.active.shape[1] > 2:
            is_still = is_clutter[growing] & (state.coords[..., 0].abs().amax(1) < _SIGN_OF_MOTION)
            required = required.maximum(_FAINT_CLUTTER * threshold * is_still)
        kept = true_indices(snr > CANDIDATE_FRACTION * required)
        if not len(kept):
            return points
        growing, required = growing[kept], required[kept]

        # Refine and test.
        goal = points.cost[growing] + threshold - required - penalty * state.active.shape[1]
        evidence = posterior.evidence.select(kept)
        state, posterior = refine_jointly(evidence, state.select(kept), goal, _CLOSE_POINTS_TOLERANCE)
        accepted = posterior.cost < goal
        if not accepted.any():
            return points
        trial = _read_points(state, posterior, penalty)
        points = points.updated(growing[accepted], trial.select(true_indices(accepted)))


def _required_snr(excess: Tensor, samples: int, threshold: float, is_clutter: Tensor) -> Tensor:
    """Return the signal-to-noise ratio [P] that a further point needs in each patch.

    The more of the `samples` is unexplained, the stronger it has to be. `excess` [P] is the energy of the
    residual beyond that of the noise, in units of the noise variance.
    """
    required = threshold * (1 + excess.clamp_min(0) / samples)
    return required.maximum(_MIN_SHARE_IN_CLUTTER * excess * is_clutter)


def _smeared_energy(patches: Patches, coords: Tensor, posterior: Posterior) -> Tensor:
    """Return the residual energy [P] outside the first point's cell that walk and squint can account for.

    Even where the walk is modelled it may be missing, because a wheel or a rotor has Doppler but stays put.
    """
    setup, sample_count = patches.setup, patches.sample_count
    residual = patches.dictionary.by_channel(posterior.residual[:, 0])
    outside = energy(residual, 2) - energy_in_own_cell(residual, posterior.atoms)
    excess = outside - sample_count * patches.thermal_noise
    share = walk_share(patches.doppler * setup.relative_bandwidth)
    if setup.paths is None:
        share = share + _squint_share(patches, coords)
    return excess.clamp_min(0).minimum(sample_count * share)


def _small_path_errors(patches: Patches) -> Tensor:
    """Return the energy [P] of the errors that FMCW atoms have without `FrameSetup.paths`, with a margin.

    The wavefront is slightly curved, and the chirps of one loop see a mover at slightly different ranges.
    """
    setup = patches.setup
    if setup.is_link or setup.paths is not None:
        return torch.zeros_like(patches.noise)
    share = curvature_share(setup.radar, patches.column.clamp_min(1).to(patches.noise) * setup.range_bin_m)
    if setup.alias_count > 1:
        share = share + walk_share(patches.doppler * setup.relative_bandwidth / setup.loops)
    return _PATH_ERROR_MARGIN * patches.sample_count * share


def energy_in_own_cell(residual: Tensor, atoms: Atoms) -> Tensor:
    """Return the energy [P] of `residual` [P, channels, cells] at the range and Doppler of the first atom."""
    time = atoms.time[:, 0, 0]
    if time.shape[1] > residual.shape[2]:  # each channel has its own range
        time = time.view_as(residual)
        return (abs2(torch.linalg.vecdot(time, residual)) / energy(time).clamp_min(1e-12)).sum(1)
    return energy((residual @ time.conj()[..., None])[..., 0]) / energy(time).clamp_min(1e-12)


def _squint_share(patches: Patches, coords: Tensor) -> Tensor:
    """Return the share [P] of an echo at `coords` [P, D] that a point misses because of beam squint.

    The phase across the array grows with the frequency, whose variance is at most 1/12 of the band's square.
    """
    setup = patches.setup
    phases = coords[:, 2:] @ setup.phase_rates[2:]
    return (phases - phases.mean(1, keepdim=True)).square().mean(1) * setup.relative_bandwidth**2 / 12


def _read_points(state: State, posterior: Posterior, penalty: float) -> PatchPoints:
    """Read the coordinates, covariances and amplitudes of the points from their posterior."""
    count = state.active.shape[1]
    joint, cost = posterior.covariance, posterior.cost + penalty * count
    # Refinement stops early when the model error is large, so take one more scoring step.
    step = joint.bmm(posterior.negative_gradient()[..., None]).view(state.coords.mT.shape).mT
    coords = state.coords + step.where(step.abs().amax((1, 2), keepdim=True) < _MAX_LAST_STEP, 0.0)
    covariance = per_point_blocks(joint, count) / posterior.noise[:, None, None, None]
    per_point = coords, covariance, posterior.mean[..., 0], state.active
    dictionary = posterior.evidence.dictionary
    assert isinstance(dictionary, PatchDictionary)
    residual = dictionary.by_channel(posterior.residual[:, 0])
    return PatchPoints(*per_point, cost, posterior.noise, residual, torch.zeros_like(state.converged))

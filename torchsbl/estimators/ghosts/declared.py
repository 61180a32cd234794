"""The statistical tests that apply when the user declares `model_error_db`.

An error of the relative power ε² in the echo of point j adds a signal that has the amplitudes of j over the
snapshots, an unknown shape, and ε² times the energy of j. These tests ask whether such signals account for a
point, or for a residual. They need no training, and assume nothing about the factors of an echo. Shapes are
fixed, and nothing is read on the host.
"""

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl._core.linalg import abs2, diagonal, energy, loaded_cholesky, rounding_loading, safe_divisor
from torchsbl.estimators.ghosts.points import RankedPoints
from torchsbl.estimators.ghosts.size import echo_energies
from torchsbl.solver.evidence import Posterior
from torchsbl.solver.problem import NOISE_FLOOR
from torchsbl.solver.significance import gamma_threshold
from torchsbl.solver.whiteness import fails_whiteness_test

# The factor (4.8 dB) by which the error of one echo may exceed the declared power, which is a mean.
MARGIN = 3.0
# Points that span most of the samples leave its quietest directions to the residual, so the noise variance
# may be estimated at only this share of the true one.
_SATURATED_NOISE = 2 / 3


def within_declared_error(points: RankedPoints, posterior: Posterior, error_power: float) -> Tensor:
    """Mark the points [batch, K] that the declared errors of the stronger points account for.

    Args:
        points: the points of each scene.
        posterior: that of the same points, with slopes.
        error_power: the declared ε², linear.
    """
    # The prior shrinks the amplitudes of faint points, and the threshold is for amplitudes that are free.
    shrinkage = take_slots(posterior.determination.detach(), points.slots).where(points.valid, 1.0)
    innovations = points._replace(echoes=points.echoes / shrinkage[..., None]).innovations()
    is_within = explained_by_stronger(innovations, points.snapshots, points.threshold, error_power)

    # A ghost close to its parent pulls the parent aside, and so seems to add more than the error holds. So
    # the least significant point is also tested on the share of it that the others could not replace by
    # moving. It need not have the smallest amplitude, since the halves of a split echo can cancel each other.
    significance = posterior.significance(refit=True).detach()
    ranks = torch.arange(points.valid.shape[1], device=significance.device)
    has_parent = points.valid & (ranks > 0)
    last = significance.gather(1, points.slots).where(has_parent, torch.inf).argmin(1, keepdim=True)
    shares = significance / safe_divisor(posterior.significance().detach())
    allowed = error_power / safe_divisor(shares.gather(1, points.slots.gather(1, last)))
    is_saturated = 2 * points.valid.sum(1, keepdim=True) > posterior.evidence.samples
    innovations = innovations.where(~is_saturated[..., None], innovations * _SATURATED_NOISE**0.5)
    is_replaceable = explained_by_stronger(innovations, points.snapshots, points.threshold, allowed)
    return points.valid & (is_within | ((ranks == last) & is_replaceable))


def explained_by_stronger(
    innovations: Tensor, snapshots: int, threshold: float, error_power: Tensor | float
) -> Tensor:
    """Mark the points [batch, K] that are detected in noise, but not beside the errors of the stronger ones.

    The detection statistic of a point r becomes rᴴ C⁻¹ r, with the covariance C = I + κ Σ w wᴴ over the
    snapshots, summed over the stronger points w. κ is chosen so that a point that is coherent with w is just
    detected at `MARGIN` ε² times the energy of w. A point with amplitudes of its own is detected as in noise
    alone, provided that there are more snapshots than stronger points.

    Args:
        innovations: what each point adds to the stronger ones, in noise of unit variance, [batch, K, L].
        snapshots, threshold: as in `RankedPoints`.
        error_power: ε², linear. It may differ between scenes, as [batch, 1].
    """
    headroom = threshold - snapshots  # how far the threshold lies above the mean of noise
    moment = innovations @ innovations.mH
    energies = diagonal(moment)
    factor = loaded_cholesky(moment, headroom / (MARGIN * error_power) + rounding_loading(energies))
    # By Woodbury's identity. Row j of a triangular solve depends on the first j points only, so one solve
    # serves every point.
    explained = abs2(torch.linalg.solve_triangular(factor, moment, upper=False)).triu(1).sum(1)
    # A point that is merely near the threshold is left to the estimator's own decision.
    return (energies - explained < threshold) & (explained > headroom / 2)


def residual_within_declared_error(posterior: Posterior, error_power: float) -> tuple[Tensor, Tensor]:
    """Test whether the residual is white noise plus the declared errors of the fitted echoes.

    The part of the residual that follows the echoes' amplitudes must not exceed the declared error, and the
    rest must be white. A scene needs twice as many snapshots as points, or too little is left to test.

    Args:
        posterior: the fit.
        error_power: the declared ε², linear.

    Returns:
        Whether each scene passes, and its noise variance without the errors, [batch] each.
    """
    evidence, amplitudes = posterior.evidence, posterior.mean.detach()
    residual, count = posterior.residual.detach(), posterior.active.sum(1)
    unit_rows = amplitudes * energy(amplitudes).where(posterior.active, 1.0).rsqrt()[..., None]
    gram = unit_rows @ unit_rows.mH
    factor = loaded_cholesky(gram, rounding_loading(torch.ones_like(diagonal(gram))))
    basis = torch.linalg.solve_triangular(factor, unit_rows, upper=False)
    following = basis.conj() @ residual.flatten(2)
    rest = residual - (basis.mT @ following).view_as(residual)

    free_snapshots = evidence.snapshots - count
    values_per_snapshot = (evidence.observed / evidence.snapshots - count).clamp_min(1.0)
    noise = (energy(rest, 3) / (free_snapshots.clamp_min(1) * values_per_snapshot)).clamp_min(NOISE_FLOOR)
    if evidence.noise is not None:
        noise = evidence.noise.detach()
    echo_energy = echo_energies(posterior).sum(1)
    allowed = MARGIN * error_power * echo_energy + noise * gamma_threshold(
        count.clamp_min(1) * values_per_snapshot
    )
    is_white = ~fails_whiteness_test(rest, noise, evidence.snapshots)
    return (free_snapshots >= count) & (count > 0) & (energy(following, 2) < allowed) & is_white, noise

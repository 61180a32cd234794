"""The fitted points of each scene, in the unit-free form in which they are tested for ghosts.

K counts slots, D the measured axes, and L the snapshots.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl._core.linalg import abs2, conjugated, diagonal, energy, loaded_cholesky, safe_divisor
from torchsbl._core.tables import cached_tables, constant_table
from torchsbl.model.axis import Axis
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.evidence import Posterior
from torchsbl.solver.problem import Solution
from torchsbl.solver.threshold import peak_threshold

# The false-alarm probability of the threshold against which the points' energies are measured. It does not
# follow the estimator's, so that a trained gate sees the same features in every estimator.
_REFERENCE_FALSE_ALARM = 1e-3
# The loading of the atoms' correlation matrix. It is above the rounding error of single precision.
_LOADING = 1e-5


class RankedPoints(NamedTuple):
    """The points of each scene, from the strongest to the weakest, followed by the empty slots.

    Attributes:
        slots: the slot of each point in the solution that it came from, [batch, K].
        valid: which entries hold a point, [batch, K].
        gaps: the coordinates of point i less those of point j, in cells, [batch, K, K, D].
        variance: the variance of each coordinate, in cells², [batch, K, D].
        doppler: the Doppler of each point's own motion in cells, [batch, K]. It is zero without that axis.
        echoes: the amplitudes, complex [batch, K, L]. They are scaled so that |echo|² is the point's
            signal-to-noise ratio in one snapshot, after the matched filter.
        overlap: the inner products of the atoms at unit norm, complex [batch, K, K].
        surroundings: the power of the residual around each point over the noise variance, [batch, K, 3]: in
            its receive beam; in that beam and with its amplitudes; with its time factor and its amplitudes.
        dimensions: the number of complex values that each of those three is a mean of.
        unevenness: how much the residual's power varies over time, relative to white noise, [batch].
        axis_traits: for each axis, whether it is Doppler, whether it is one of the two angles of an array,
            and the logarithm of its length in cells, [D, 3].
        snapshots: the number of independent snapshots. `echoes` may have been compressed to fewer columns.
        threshold: the energy Σ|echo|² at which a lone point is just detected.
    """

    slots: Tensor
    valid: Tensor
    gaps: Tensor
    variance: Tensor
    doppler: Tensor
    echoes: Tensor
    overlap: Tensor
    surroundings: Tensor
    dimensions: tuple[int, int, int]
    unevenness: Tensor
    axis_traits: Tensor
    snapshots: int
    threshold: float

    @classmethod
    def of(cls, solution: Solution, posterior: Posterior) -> "RankedPoints":
        """Rank the points of `solution`. `posterior` is the one at those points. No gradient is kept."""
        dictionary, snapshots = posterior.evidence.dictionary, posterior.evidence.snapshots
        count = solution.valid.shape[1]
        gram = posterior.gram.detach()[:, :count, :count]
        norms = safe_divisor(diagonal(gram)).sqrt()
        scale = norms * solution.valid * safe_divisor(solution.noise.detach()).rsqrt()[:, None]
        echoes = posterior.mean.detach() * scale[..., None]
        slots = energy(echoes).argsort(dim=1, descending=True, stable=True)

        coords = take_slots(solution.coords.detach(), slots)
        overlap = take_slots(take_slots(gram / (norms[:, :, None] * norms[:, None]), slots).mT, slots).mT
        doppler, motion = torch.zeros_like(norms), dictionary.motion
        if motion is not None and isinstance(dictionary, RadarDictionary):
            doppler = (
                dictionary.wrap(coords)[..., motion.axis] - dictionary.stationary_doppler(coords).detach()
            )
        residual = (
            posterior.residual.detach() * safe_divisor(solution.noise.detach()).rsqrt()[:, None, None, None]
        )
        space, time = residual.shape[2:]
        dimensions = snapshots * time, time, space
        around = _energies_around(posterior, residual)
        surroundings = torch.stack([part / size for part, size in zip(around, dimensions, strict=True)], -1)
        return cls(
            slots=slots,
            valid=take_slots(solution.valid, slots),
            gaps=dictionary.difference(coords[:, :, None], coords[:, None]),
            variance=take_slots(diagonal(solution.covariance.detach()), slots),
            doppler=doppler,
            echoes=take_slots(echoes, slots),
            overlap=overlap,
            surroundings=take_slots(surroundings, slots),
            dimensions=dimensions,
            unevenness=_unevenness(residual),
            axis_traits=_axis_traits(dictionary.axes, motion is not None, coords.dtype, coords.device),
            snapshots=snapshots,
            threshold=snapshots * peak_threshold(_REFERENCE_FALSE_ALARM, snapshots, dictionary.axes),
        )

    def innovations(self) -> Tensor:
        """Return the part of the fitted signal that each point adds to the stronger ones, [batch, K, L].

        These are the signal's coordinates after Gram-Schmidt orthogonalisation of the atoms. A lone point
        keeps its whole echo. A point on top of a stronger one keeps little, however large its amplitude.
        """
        return loaded_cholesky(self.overlap, _LOADING).mH @ self.echoes

    def in_slot_order(self, values: Tensor) -> Tensor:
        """Put `values` [batch, K] of the ranked points back in the order of the solution's slots."""
        return values.gather(1, self.slots.argsort(dim=1))


def _energies_around(posterior: Posterior, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Project `residual` on one or two factors of each echo, and return the three energies [batch, K].

    An error that is spread over many cells raises them, as clutter raises the reference cells of a CFAR test.
    """
    factors = posterior.atoms.space[:, 0], posterior.atoms.time[:, 0], posterior.mean
    space, time, amplitudes = (
        conjugated(factor.detach()) * safe_divisor(energy(factor.detach())).rsqrt()[..., None]
        for factor in factors
    )
    in_beam = space.bmm(residual.transpose(1, 2).flatten(2))
    with_amplitudes = amplitudes.bmm(residual.flatten(2)).unflatten(2, residual.shape[2:])
    along_time, across_space = space[:, :, None] @ with_amplitudes, with_amplitudes @ time[..., None]
    return energy(in_beam), energy(along_time, 2), energy(across_space, 2)


def _unevenness(residual: Tensor) -> Tensor:
    """Return the variance [batch] of the residual's power from one time sample to the next. Noise gives 1."""
    power = abs2(residual).sum(2).flatten(1)
    mean = safe_divisor(power.mean(1))
    return residual.shape[2] * (power / mean[:, None] - 1).square().mean(1)


@cached_tables
def _axis_traits(
    axes: tuple[Axis, ...], has_motion: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Build `RankedPoints.axis_traits`."""
    names = [axis.name for axis in axes]
    rows = [
        (
            has_motion and axis.name == "doppler",
            f"{axis.name.removesuffix('_elevation')}_elevation" in names,
            math.log(max(axis.cells, 1.0)),
        )
        for axis in axes
    ]
    return constant_table([value for row in rows for value in row], dtype, device).view(len(axes), 3)

"""Dense stationary clutter in `UnrolledSBL`: coloured noise whose level each layer estimates again."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl._core.linalg import energy, safe_divisor
from torchsbl.disturbance.radar.dense_clutter import DenseClutter
from torchsbl.disturbance.radar.diffuse import update_diffuse_level
from torchsbl.estimators.block.step import gate
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.evidence import Posterior
from torchsbl.solver.problem import Problem
from torchsbl.solver.significance import gamma_threshold
from torchsbl.solver.threshold import evidence_gain


@dataclass(frozen=True)
class Clutter:
    """The covariance of dense clutter along the T time samples, as a fixed factor and a level.

    Attributes:
        factor: [batch, m, T]. Its m rows span the time responses of stationary scatterers.
        level: the clutter-to-noise ratio, linear, [batch].
    """

    factor: Tensor
    level: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Clutter | None":
        """Return clutter at level zero, or None if the model could not tell clutter from noise."""
        if not isinstance(problem.dictionary, RadarDictionary) or problem.dictionary.motion is None:
            return None
        factor = DenseClutter().codes(problem)
        if factor.shape[1] >= factor.shape[2]:
            return None
        return cls(factor, torch.zeros_like(factor.real[:, 0, 0]))

    def applied(self, problem: Problem) -> Problem:
        """Return `problem` with this clutter added to its whitening."""
        # A level of zero must stay exactly zero, since its floor would lead to slow subnormal numbers.
        scaled = self.factor * (safe_divisor(self.level).sqrt() * (self.level > 0))[:, None, None]
        whitening = problem.whitening.with_covariance_factor(scaled, problem.y.shape[3])
        return replace(problem, whitening=whitening)

    def updated(self, posterior: Posterior, penalty_share: Tensor, softness: float) -> "Clutter":
        """Estimate the level again, and set it to zero unless it raises the log evidence significantly.

        Args:
            posterior: the fit under the present level.
            penalty_share: the factor on the penalty for one more parameter, which the gain must exceed.
            softness: the width of that gate on a log scale.
        """
        evidence = posterior.evidence
        level = update_diffuse_level(posterior, self.factor, self.level)
        trace = energy(self.factor, 2)
        trace_of_square = energy(self.factor @ self.factor.mH, 2)
        # Each effective dimension of the clutter gains as much as one snapshot of a single point would.
        time_series = evidence.snapshots * (evidence.samples // self.factor.shape[2])
        dimensions = time_series * trace.square() / trace_of_square
        gain = dimensions * evidence_gain(1 + level * trace_of_square / trace, 1)
        one_parameter_penalty = gamma_threshold(0.5)
        return replace(self, level=level * gate(gain, penalty_share * one_parameter_penalty, softness))

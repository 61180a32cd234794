"""Small independent phase errors from pulse to pulse, on a shared clock."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchsbl.disturbance.clocks.errors import pulse_times
from torchsbl.disturbance.elements import radar_of
from torchsbl.disturbance.interface import Disturbance, noted
from torchsbl.disturbance.pulse_phases import by_pulse, prediction, shrunk
from torchsbl.model.tensors import abs2, phasor
from torchsbl.solver.chance import gamma_level
from torchsbl.solver.evidence import nonzero
from torchsbl.solver.fit import Fit, Score
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.state import State

# Radians². Beyond about 20° rms the phases could turn one Doppler into another, and the clocks are free.
_MOST_VARIANCE = 0.12


@dataclass(frozen=True)
class PhaseJitter(Disturbance):
    """y[l, :, u] = exp(j φ[l, u]) echo + noise, with φ ~ N(0, v) and v of most evidence.

    Attributes:
        pulses: how many the time factor holds.
    """

    pulses: int

    def score(self, fit: Fit) -> Score | None:
        if not radar_of(fit.problem).radar.shared_clock:
            return None
        if self.pulses < 2 or fit.problem.constant is not None or fit.problem.samples == self.pulses:
            return None
        errors, precision = self._errors(fit.free)
        weights = precision / precision.mean((1, 2), keepdim=True).clamp_min(1e-30)
        # Each phase is one real dimension, and shows in proportion to its pulse's power.
        dims = errors[0].numel() / 2 / weights.square().mean((1, 2)).clamp_min(1.0)
        ratio = (weights * precision * errors.square()).mean((1, 2))
        # Pairs of sidebands can stand in for it, and neither of a pair can go alone.
        return Score(fit.score(dims * ratio * fit.free.noise, dims).nats, fit.state.active)

    def start(self, problem: Problem) -> dict[str, Tensor]:
        phases = problem.y.real.new_zeros(*problem.y.shape[:2], self.pulses)
        return self._fitted(phases, *[phases[:, 0, 0]] * 3)

    def apply(self, problem: Problem, state: State) -> Problem:
        phases, absent, price = (state.fitted[f"{self.name}.{key}"] for key in ("phases", "absent", "price"))
        y = (problem.y.unflatten(-1, (self.pulses, -1)) * phasor(-phases)[:, :, None, :, None]).flatten(3)
        price = problem.price + price + gamma_level(0.5)
        return replace(problem, y=y, absent=problem.absent + absent, price=price)

    def update(self, fit: Fit) -> State:
        """The posterior mean of the phases; Laplace's approximation of their integral gives the price."""
        errors, precision = self._errors(fit)
        seen = fit.state.fitted[f"{self.name}.phases"] + errors
        (posterior, variance, absent, price), state = shrunk(seen, precision, _MOST_VARIANCE), fit.state
        # A snapshot's mean phase is its amplitudes', and a common ramp every point's Doppler, unless clutter
        # pins that. Left to the prior, they would take hundreds of cycles to get there.
        phases = posterior - posterior.mean(-1, keepdim=True)
        if fit.problem.whitening.codes is None:
            ramp, axis = self._ramp(fit)
            doppler = ((phases @ ramp).mean(1) / ramp.square().sum())[:, None, None]
            phases, state = phases - doppler * ramp, replace(state, coords=state.coords + doppler * axis)
        price = price + (phases.square() - posterior.square()).sum((1, 2)) / (2 * variance)
        return state.with_fitted(self._fitted(phases, variance, absent, price + absent * fit.noise.log()))

    def report(self, fit: Fit, solution: Solution) -> Solution:
        """The jitter's own ramp passes for a Doppler of every echo, unless clutter shows it."""
        variance, (ramp, axis) = fit.state.fitted[f"{self.name}.variance"], self._ramp(fit)
        unseen = (
            variance * (fit.problem.whitening.codes is None) / (fit.evidence.snapshots * ramp.square().sum())
        )
        covariance = solution.covariance + unseen[:, None, None, None] * axis.diag()
        return noted(replace(solution, covariance=covariance), phase_jitter=variance.sqrt())

    def _ramp(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The phases [pulses] of one Doppler cell, about their mean, and that axis as a unit vector [D]."""
        dictionary = radar_of(fit.problem)
        times = 2 * math.pi * pulse_times(dictionary)
        return times - times.mean(), times.new_tensor([name == "doppler" for name in dictionary.names])

    def _errors(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The phase [batch, columns, pulses] by which each pulse leads, to first order, and its precision."""
        heard, predicted = prediction(fit)
        power = by_pulse(abs2(predicted), self.pulses)
        leads = by_pulse(predicted.real * heard.imag - predicted.imag * heard.real, self.pulses)
        return leads / nonzero(power), 2 * power / fit.noise[:, None, None]

    def _fitted(self, *values: Tensor) -> dict[str, Tensor]:
        keys = ("phases", "variance", "absent", "price")
        return {f"{self.name}.{key}": value for key, value in zip(keys, values, strict=True)}

"""Small independent phase errors from pulse to pulse, on a shared clock."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchsbl.disturbance.interface import Disturbance, noted
from torchsbl.disturbance.pulse_phases import phase_errors, turned_back
from torchsbl.solver.chance import gamma_level
from torchsbl.solver.fit import Fit, Score
from torchsbl.solver.problem import NOISE_FLOOR, Problem, Solution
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
        if self.pulses < 2 or fit.problem.constant is not None or fit.problem.samples == self.pulses:
            return None
        errors, precision = phase_errors(fit.free, self.pulses)
        weights = precision / precision.mean((1, 2), keepdim=True).clamp_min(1e-30)
        # Each phase is one real dimension, and shows in proportion to its pulse's power.
        dims = errors[0].numel() / 2 / weights.square().mean((1, 2)).clamp_min(1.0)
        ratio = (weights * precision * errors.sin().square()).mean((1, 2))
        return fit.score(dims * ratio * fit.free.noise, dims)

    def start(self, problem: Problem) -> dict[str, Tensor]:
        phases = problem.y.real.new_zeros(*problem.y.shape[:2], self.pulses)
        return self._fitted(phases, *[phases[:, 0, 0]] * 3)

    def apply(self, problem: Problem, state: State) -> Problem:
        phases, absent, price = (state.fitted[f"{self.name}.{key}"] for key in ("phases", "absent", "price"))
        y, price = turned_back(problem.y, phases), problem.price + price + gamma_level(0.5)
        return replace(problem, y=y, absent=problem.absent + absent, price=price)

    def update(self, fit: Fit) -> State:
        """The posterior mean of the phases; Laplace's approximation of their integral gives the price."""
        errors, precision = phase_errors(fit, self.pulses)
        seen = fit.state.fitted[f"{self.name}.phases"] + errors
        variance = seen.square().mean((1, 2), keepdim=True).clamp(NOISE_FLOOR, _MOST_VARIANCE)
        for _ in range(3):  # MacKay's update
            shares = variance * precision / (1 + variance * precision)
            variance = (shares * seen).square().sum((1, 2), True) / shares.sum((1, 2), True).clamp_min(1e-30)
            variance = variance.clamp(NOISE_FLOOR, _MOST_VARIANCE)
        shares = variance * precision / (1 + variance * precision)
        phases, absent = shares * seen, shares.sum((1, 2)) / 2
        price = ((variance * precision).log1p() + phases.square() / variance).sum((1, 2)) / 2
        price = price + absent * fit.noise.log()
        return fit.state.with_fitted(self._fitted(phases, variance.flatten(), absent, price))

    def report(self, fit: Fit, solution: Solution) -> Solution:
        return noted(solution, phase_jitter=fit.state.fitted[f"{self.name}.variance"].sqrt())

    def _fitted(self, *values: Tensor) -> dict[str, Tensor]:
        keys = ("phases", "variance", "absent", "price")
        return {f"{self.name}.{key}": value for key, value in zip(keys, values, strict=True)}

"""A few elements whose gain is far from the stated one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.linalg import abs2, diagonal, energy, loaded_cholesky
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import Disturbance, OtherStart, with_findings
from torchsbl.disturbance.least_squares import QuadraticCost, as_complex, as_real
from torchsbl.disturbance.radar.common import radar_dictionary
from torchsbl.disturbance.radar.elements import (
    energy_along_gains,
    gain_derivatives,
    gain_error_score,
    same_array,
)
from torchsbl.disturbance.scoring import ONE_PARAMETER_PENALTY, DisturbanceScore
from torchsbl.solver.finish import per_point_blocks
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.significance import gamma_threshold
from torchsbl.solver.state import State

_SMALLEST_FAULT = 0.4  # |e|, which is about 4 dB or 23°. `ElementGains` fits anything smaller
_PRIOR_PRECISION = 2.0  # of the real and of the imaginary part of e ~ CN(0, 1)


class ElementFaults(NamedTuple):
    """The parameters of `FaultyElements`.

    Attributes:
        errors: each gain less 1, receivers first, complex [batch, rx + tx]. It is 0 for a working element.
        penalty: the nats for choosing the faulty elements and fitting their gains, [batch].
    """

    errors: Tensor
    penalty: Tensor


class FaultyElements(Disturbance[ElementFaults]):
    """Elements that are dead, weak or inverted, for instance by a broken cable or amplifier.

    Model: a faulty element has the gain 1 + e with e ~ CN(0, 1), and every other has the gain 1. Fewer than
    half of an array's elements are faulty.

    Score: the residual energy along the gain of the worst element, with that of the ghosts that it caused.

    Fit: each update adds the element that would gain most, takes a Gauss-Newton step on all the faulty ones,
    and releases those whose error has become small.
    """

    def score(self, fit: Fit) -> DisturbanceScore | None:
        dictionary = radar_dictionary(fit.problem)
        if max(dictionary.receivers, dictionary.transmitters) < 3:
            return None
        score = gain_error_score(fit, lambda part: energy_along_gains(part).amax(-1), 1)
        return score._replace(replaces=fit.state.active)  # so large an error biases every point

    def initial_parameters(self, problem: Problem) -> ElementFaults:
        dictionary = radar_dictionary(problem)
        errors = problem.y.new_zeros(len(problem.y), dictionary.receivers + dictionary.transmitters)
        return ElementFaults(errors, penalty=errors.real[:, 0])

    def other_starts(self, problem: Problem, state: State) -> Iterator[OtherStart]:
        """Offer a very quiet receiver as dead. Among equal echoes, the first point is a poor guide to it."""
        dictionary, (errors, penalty) = radar_dictionary(problem), self.parameters(state)
        if dictionary.combiner is not None:
            return
        energies = energy(problem.y).sum(1).unflatten(1, (dictionary.receivers, -1)).sum(-1)
        least, quietest = energies.min(-1, keepdim=True)
        is_quiet = least < energies.median(-1, keepdim=True).values / 2
        was_missed = is_quiet & (errors.gather(1, quietest) == 0)
        with_dead_receiver = torch.zeros_like(errors).scatter(1, quietest, -1.0)
        yield OtherStart(was_missed[:, 0], ElementFaults(with_dead_receiver, penalty))

    def apply(self, problem: Problem, state: State) -> Problem:
        errors, penalty = self.parameters(state)
        dictionary = radar_dictionary(problem).with_gains(1 + errors)
        penalty = problem.penalty + penalty + ONE_PARAMETER_PENALTY
        return replace(problem, dictionary=dictionary, penalty=penalty)

    def update(self, fit: Fit) -> State:
        old, cost = self.parameters(fit.state).errors, self._cost(fit)
        elements, is_faulty = old.shape[1], old != 0
        # Judge each working element by a step on its gain alone.
        curvature = diagonal(cost.curvature).unflatten(1, (2, elements)).mean(1).clamp_min(0.0)
        lone_step = as_complex(cost.negative_gradient) / (curvature + _PRIOR_PRECISION)
        penalties = (curvature / _PRIOR_PRECISION).log1p() + gamma_threshold(0.5, elements)
        array_mates = same_array(radar_dictionary(fit.problem)).to(curvature)
        stays_minority = 2 * (is_faulty.to(curvature) @ array_mates + 1) < array_mates.sum(0)
        nats = (abs2(lone_step) * curvature / 2 - penalties) * (stays_minority & ~is_faulty)
        is_faulty = is_faulty | ((nats == nats.amax(-1, keepdim=True)) & (nats > 0))

        negative_gradient = (cost.negative_gradient - _PRIOR_PRECISION * as_real(old)) * is_faulty.repeat(
            1, 2
        )
        step = torch.cholesky_solve(negative_gradient[..., None], _precision_factor(cost, is_faulty))[..., 0]
        errors = old + as_complex(step)
        is_faulty = is_faulty & (errors.abs() > _SMALLEST_FAULT)
        errors = errors * is_faulty
        faults = ElementFaults(errors, ((penalties + abs2(errors)) * is_faulty).sum(-1))
        return cost.move_points(fit.state, as_real(errors - old)).with_fitted(self, faults)

    def report(self, fit: Fit, solution: Solution) -> Solution:
        """Add the uncertainty of the faulty gains to that of the points."""
        errors, cost = self.parameters(fit.state).errors, self._cost(fit)
        is_faulty = errors != 0
        drift = cost.coordinate_drift * is_faulty.repeat(1, 2)[:, None]
        added = drift @ torch.cholesky_solve(drift.mT, _precision_factor(cost, is_faulty))
        covariance = solution.covariance + per_point_blocks(added, fit.state.active.shape[1])
        rx, tx = errors.tensor_split([radar_dictionary(fit.problem).receivers], -1)
        solution = replace(solution, covariance=covariance)
        return with_findings(solution, faulty_receivers=rx, faulty_transmitters=tx)

    def _cost(self, fit: Fit) -> QuadraticCost:
        """Return the cost as a quadratic in the errors of all the elements."""
        gains = 1 + self.parameters(fit.state).errors
        return QuadraticCost.of(fit, gain_derivatives(fit, radar_dictionary(fit.inputs[self]), gains))


def _precision_factor(cost: QuadraticCost, is_faulty: Tensor) -> Tensor:
    """Return the Cholesky factor of the errors' posterior precision, with data only for the faulty ones."""
    is_free = is_faulty.repeat(1, 2)
    return loaded_cholesky(cost.curvature * (is_free[:, None] & is_free[..., None]), _PRIOR_PRECISION)

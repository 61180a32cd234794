"""From points to a solution: amplitudes, noise and error covariance."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.gradients import differentiable, wants_gradients
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.state import State


def least_squares(problem: Problem, coords: Tensor, valid: Tensor) -> Solution:
    """The amplitudes, noise and covariance that go with fixed points `coords` [batch, K, D]."""
    return solution_at(Evidence.of(problem).posterior(coords, valid, None, slopes=True), coords)


def finish(evidence: Evidence, state: State) -> Solution:
    """Report a converged `state`, with gradients if the samples or the model require them."""
    if wants_gradients(evidence):
        state = differentiable(evidence, state)
    return report(evidence.posterior(state.coords, state.active, state.ridge, slopes=True), state)


def report(posterior: Posterior, state: State) -> Solution:
    """Posterior amplitudes, but the covariance of free ones, which holds however they correlate."""
    free = posterior.evidence.condition(
        posterior.atoms, state.active, None, posterior.gram, posterior.projection
    )
    status = torch.where(state.converged, Status.OK, Status.NO_CONVERGENCE)
    return replace(solution_at(free, state.coords), amplitudes=posterior.mean, status=status)


def solution_at(posterior: Posterior, coords: Tensor) -> Solution:
    """What a `posterior` with slopes says of its points `coords`."""
    noise = posterior.residual_noise(posterior.axes)
    blocks = own_blocks(torch.cholesky_inverse(posterior.information), coords.shape[1])
    covariance = blocks * (noise / posterior.noise)[:, None, None, None]
    none = torch.zeros_like(noise)
    return Solution(
        coords,
        covariance,
        torch.zeros_like(covariance),
        posterior.mean,
        posterior.active,
        noise,
        none,
        none.long(),
        torch.zeros_like(coords[..., 0]),
    )


def own_blocks(matrix: Tensor, count: int) -> Tensor:
    """Each point's block [batch, K, D, D] of a matrix [batch, D · K, D · K] that runs axis by axis."""
    blocks = matrix.unflatten(2, (-1, count)).unflatten(1, (-1, count))
    return blocks.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)

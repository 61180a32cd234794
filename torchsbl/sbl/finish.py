"""From points to a solution: free amplitudes, error covariance, and gradients by implicit differentiation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.problem import Problem, Solution
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.refine import refine
from torchsbl.sbl.state import State

_TOLERANCE = 0.02  # nats: a last step of a fifth of a standard deviation
_NEWTON_STEPS = 3


def least_squares(problem: Problem, coords: Tensor, valid: Tensor) -> Solution:
    """The amplitudes, noise and covariance that go with fixed points `coords` [batch, K, D]."""
    return solution_at(Evidence.of(problem).posterior(coords, valid, None, slopes=True), coords)


def finish(evidence: Evidence, state: State) -> Solution:
    """Refine `state` with the amplitudes free, which coherent echoes need, and report it.

    If the samples or the model require gradients, the solution carries them.
    """
    with torch.no_grad():
        final = refine(evidence.compressed(), state, _TOLERANCE, free=True)
    coords, dictionary = final.coords, evidence.dictionary
    inputs = (evidence.y, dictionary.x, dictionary.rx_gains, dictionary.rates)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        coords = _implicit(evidence, coords, state.active)
    solution = solution_at(evidence.posterior(coords, state.active, None, slopes=True), coords)
    return replace(solution, status=torch.where(final.converged, Status.OK, Status.NO_CONVERGENCE))


def solution_at(posterior: Posterior, coords: Tensor) -> Solution:
    """What a `posterior` with slopes says of its points `coords`."""
    _, count, axes = coords.shape
    noise = posterior.residual_noise(axes)
    inverse = torch.cholesky_inverse(posterior.information)
    covariance = own_blocks(inverse, count) * (noise / posterior.noise)[:, None, None, None]
    status = torch.zeros_like(noise, dtype=torch.int64)
    return Solution(
        coords, covariance, posterior.mean, posterior.active, noise, torch.zeros_like(noise), status
    )


def own_blocks(matrix: Tensor, count: int) -> Tensor:
    """Each point's block [batch, K, D, D] of a matrix [batch, D · K, D · K] that runs axis by axis."""
    blocks = matrix.unflatten(2, (-1, count)).unflatten(1, (-1, count))
    return blocks.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)


def _implicit(evidence: Evidence, coords: Tensor, active: Tensor) -> Tensor:
    """The stationary point at `coords`, differentiable: dη = H⁻¹ d(descent), with H the exact Hessian."""

    def slope(flat: Tensor) -> tuple[Tensor, Posterior]:
        posterior = evidence.posterior(flat.unflatten(1, (-1, active.shape[1])).mT, active, None, slopes=True)
        return posterior.descent() * posterior.noise[:, None], posterior

    flat = coords.mT.flatten(1).requires_grad_()
    descent, posterior = slope(flat)
    rows = [torch.autograd.grad(column.sum(), flat, retain_graph=True)[0] for column in descent.T]
    with torch.no_grad():
        noise = posterior.noise[:, None, None]
        unused = torch.diag_embed(~active.repeat(1, coords.shape[2])) * noise
        exact, failed = torch.linalg.cholesky_ex(unused - torch.stack(rows, 1))
        # Away from a strict minimum, as at coincident points, the Fisher matrix stands in.
        regular = (failed == 0)[:, None, None]
        factor = exact.where(regular, posterior.information * noise.sqrt())
        flat = flat.detach()
        for _ in range(_NEWTON_STEPS):
            pull = slope(flat)[0][..., None]
            step = torch.cholesky_solve(pull, factor)
            flat = flat + step.where(regular & (step.mT @ pull < noise), 0.0)[..., 0]
    descent = slope(flat)[0]
    change = torch.cholesky_solve((descent - descent.detach())[..., None], factor)[..., 0]
    return (flat + change).unflatten(1, (-1, active.shape[1])).mT

"""The last step of `UnrolledSBL`: from the points of the last layer to a `Solution` with a status.

A fixed number of layers may stop before the fit is complete, so the result is tested for convergence, for
a white residual, and for echoes that were left over.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.estimators.block.grid import matched_grid
from torchsbl.estimators.block.step import MovingGrid
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.finish import solution_at, stochastic_solution
from torchsbl.solver.problem import NOISE_FLOOR, Problem, Solution
from torchsbl.solver.scan import Scan
from torchsbl.solver.significance import TEST_FALSE_ALARM
from torchsbl.solver.state import State
from torchsbl.solver.threshold import peak_threshold
from torchsbl.solver.whiteness import fails_whiteness_test

# A fit has converged if a further Newton step is shorter than this many standard deviations, rms.
_CONVERGED_STEP = 1.0
# The same for layers that take only the block step, which converges too slowly to come within one.
_CONVERGED_BLOCK_STEP = 3.0


def solution_with_status(
    problem: Problem, scan: Scan, grid: MovingGrid, refined: bool
) -> tuple[Solution, Posterior]:
    """Compute the amplitudes, covariances and status for the points of the last layer.

    Args:
        problem: the scenes, with any dense clutter in their whitening.
        scan: the matched-filter scan of their dictionary.
        grid: the points. Those whose presence is above one half are reported.
        refined: whether the layers refined all coordinates jointly, and did not only take block steps.

    Returns:
        The solution, with as many slots as `grid`, and the posterior at its points.
    """
    present = (grid.presence > 0.5).to(grid.presence.dtype)
    evidence = Evidence.of(problem)
    posterior = replace(grid, presence=present).posterior(evidence, slopes=True)
    solution = solution_of(posterior, grid, refined)

    residual, noise = posterior.residual.detach(), solution.noise.detach()
    converged = _mean_square_step(posterior) <= (_CONVERGED_STEP if refined else _CONVERGED_BLOCK_STEP) ** 2
    mismatched = converged & fails_whiteness_test(residual, noise, problem.snapshots)
    # Each status overrides those before it.
    status = torch.where(converged, Status.OK, Status.NO_CONVERGENCE)
    status = status.masked_fill(mismatched, Status.MODEL_MISMATCH)
    status = status.masked_fill(_holds_an_echo(evidence, scan, residual), Status.COMPONENT_LIMIT)
    # The samples have unit power, so noise below the machine epsilon is lost in the rounding of their sums.
    epsilon = torch.finfo(noise.dtype).eps
    if epsilon > NOISE_FLOOR:
        status = status.masked_fill(noise < epsilon, Status.PRECISION_LIMIT)
    return replace(solution, status=status), posterior


def solution_of(posterior: Posterior, grid: MovingGrid, refined: bool) -> Solution:
    """Return the solution for the `posterior` with slopes at `grid`. `refined` is as above."""
    if not refined:
        return solution_at(posterior, grid.coords)
    return stochastic_solution(posterior, State.at(grid.coords, posterior.prior_precision, posterior.active))


def _mean_square_step(posterior: Posterior) -> Tensor:
    """Return the mean square [batch] of a Newton step from the present points, in standard deviations."""
    negative_gradient = posterior.negative_gradient().detach()[..., None]
    squared_length = posterior.uncertainty(negative_gradient).detach()[:, 0]
    coordinates = posterior.axes * posterior.active.sum(1)
    return squared_length / coordinates.clamp_min(1)


def _holds_an_echo(evidence: Evidence, scan: Scan, residual: Tensor) -> Tensor:
    """Return whether `residual` has a peak that is too high to be noise, [batch]."""
    peak = scan.peaks(evidence.dictionary, residual, 1, evidence.whitening)
    threshold = peak_threshold(TEST_FALSE_ALARM, evidence.snapshots, evidence.dictionary.axes)
    return matched_grid(evidence, residual, peak, threshold).presence[:, 0] > 0

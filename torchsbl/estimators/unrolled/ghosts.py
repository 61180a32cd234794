"""How `UnrolledSBL` applies its ghost test, at a fixed shape and without reading anything on the host.

The test is asked twice. Before the last scan, ghosts are subtracted from the samples, which frees their slots
and keeps the scan from finding them again. After the last layer, the remaining ghosts are dropped, and the
other points are fitted to the original samples.
"""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.estimators.block.step import IterationSettings, MovingGrid, mackay_update
from torchsbl.estimators.ghosts.decision import GhostTest, with_doubts_flagged
from torchsbl.estimators.ghosts.declared import residual_within_declared_error
from torchsbl.estimators.ghosts.refit import share_held_back
from torchsbl.estimators.ghosts.size import Ghosts, error_density, model_error
from torchsbl.estimators.unrolled.moves import LayerState, refine
from torchsbl.estimators.unrolled.solution import solution_of
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.finish import solution_at
from torchsbl.solver.problem import Problem, Solution

# A subtracted point cannot return, and the fit has not converged, so the gate must give odds of 7 to 1.
_EARLY_LOG_ODDS = 2.0
# Marquardt's damping in the step after the ghosts are dropped. It is the default of the layers.
_DAMPING = 1e-3


class Subtracted(NamedTuple):
    """The ghosts that the layers took out of the samples.

    Attributes:
        y: the samples without them, [batch, columns, S, T].
        number: their number, [batch].
    """

    y: Tensor
    number: Tensor


def subtract_ghosts(
    test: GhostTest, problem: Problem, state: LayerState, coords: Tensor
) -> tuple[LayerState, Subtracted]:
    """Free the slots of the ghosts of `state`, and subtract their fitted echoes from `problem`.

    The points are judged on the posterior of `state`, which has slopes and was evaluated at `coords`
    [batch, K, D]. The residual stays as it is, so the returned state keeps that posterior.
    """
    grid, posterior = state.grid, state.posterior
    is_ghost = test(solution_at(posterior, coords), posterior, _EARLY_LOG_ODDS) & (grid.presence > 0)
    y = problem.dictionary.atoms(coords).residual(problem.y, posterior.mean * is_ghost[..., None])
    without = replace(grid, presence=grid.presence * ~is_ghost)
    return replace(state, grid=without), Subtracted(y, is_ghost.sum(1))


def without_ghosts(
    test: GhostTest,
    problem: Problem,
    grid: MovingGrid,
    posterior: Posterior,
    solution: Solution,
    subtracted: Tensor,
    refined: bool,
) -> Solution:
    """Drop the ghosts of a finished fit, refit the other points, and add the model error.

    Args:
        test: says which points are ghosts.
        problem: the original samples, with any dense clutter in their whitening.
        grid, posterior, solution: the result of the layers, on samples from which ghosts may be subtracted.
        subtracted: the number of those ghosts, [batch].
        refined: as in `solution_of`.

    Returns:
        The solution. Its noise variance and status are those of the fit with the ghosts.
    """
    evidence, refitted, count = Evidence.of(problem), posterior, subtracted
    # The gate judges a point by the other ghosts too, so it is asked once. A declared error alone is asked
    # again, since an echo that the error has split in two shows only when the weaker ghosts are gone.
    for _ in range(2 if test.gate is None else 1):
        log_odds = test.log_odds(solution, refitted)
        solution, is_ghost = with_doubts_flagged(solution, refitted, log_odds), log_odds > 0
        count = is_ghost.sum(1) + count
        has_ghosts = count > 0
        grid = replace(grid, presence=(refitted.active & ~is_ghost).to(grid.presence.dtype))
        earlier_misfit = None if test.gate is None else posterior.misfit
        grid = _stepped(_without(is_ghost, refitted, evidence), grid, has_ghosts, earlier_misfit)
        refitted = grid.posterior(evidence, slopes=True)
        solution = replace(solution_of(refitted, grid, refined), noise=solution.noise, status=solution.status)

    if test.error_power is not None:
        is_explained, noise = residual_within_declared_error(refitted, test.error_power)
        is_about_residual = (solution.status == Status.MODEL_MISMATCH) | (
            solution.status == Status.COMPONENT_LIMIT
        )
        status = solution.status.masked_fill(is_explained & is_about_residual, Status.OK)
        solution = replace(solution, status=status, noise=noise.where(is_explained, solution.noise))
    density, is_seen = error_density(refitted, grid.coords, refitted.residual, solution.noise)
    lost_energy = (refitted.misfit - posterior.misfit).detach().clamp_min(0) * has_ghosts
    density = density * (is_seen | has_ghosts)[:, None, None]
    return model_error(refitted, density, Ghosts(count, lost_energy), test.error_power).added_to(solution)


def _without(is_ghost: Tensor, posterior: Posterior, evidence: Evidence) -> Posterior:
    """Fit the atoms of `posterior` to `evidence`, but for the ghosts [batch, K], with its Gram matrix."""
    active = posterior.active & ~is_ghost
    atoms, columns = posterior.atoms.masked(active), active.repeat(1, 1 + posterior.axes)
    gram = posterior.gram * (columns[:, :, None] & columns[:, None])
    return evidence.condition(atoms, active, posterior.prior_precision, gram, atoms.project(evidence.y))


def _stepped(
    posterior: Posterior, grid: MovingGrid, scenes: Tensor, earlier_misfit: Tensor | None
) -> MovingGrid:
    """Take one refinement step in the `scenes` [batch]. That undoes the pull of a ghost on its parent.

    `posterior` is that at `grid`, with slopes. If the `earlier_misfit` [batch] of the fit with the ghosts
    is given, faint points are held back.
    """
    full_step, damping = (
        IterationSettings(steps=(1.0,) * grid.coords.shape[2]),
        grid.noise.new_full((), _DAMPING),
    )
    step = refine(posterior, grid, full_step, damping, mackay_update)
    moved = step.grid
    if earlier_misfit is not None:
        error_energy = posterior.misfit - step.pending_gain * posterior.noise - earlier_misfit
        moved = replace(
            moved, coords=moved.coords.lerp(grid.coords, share_held_back(posterior, error_energy))
        )
    return replace(
        grid,
        coords=moved.coords.where(scenes[:, None, None], grid.coords),
        power=moved.power.where(scenes[:, None], grid.power),
    )

"""Refining points: damped Fisher scoring for their coordinates, and MacKay's update for their powers.

This is the inner loop of every search. All points of a scene move together, and each scene stops by itself.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import select_each, select_rows, true_indices, update_each
from torchsbl._core.linalg import cholesky, diagonal, energy, largest_magnitude
from torchsbl.solver.evidence import MIN_PRIOR_PRECISION, Evidence, Posterior
from torchsbl.solver.moves import min_slope_energy
from torchsbl.solver.state import State

MAX_STEP = 0.5  # cells: half the main lobe, beyond which the linearised atom does not hold
FEW_STEPS = 4  # from a neighbouring optimum, Fisher scoring needs two or three
_MAX_STEPS = 36  # only bounds the time: the tolerance has widened to `_NEGLIGIBLE_GAIN` after a third of them
_NEGLIGIBLE_GAIN = 2.0  # nats, which is two standard deviations along one coordinate
_FIRST_DAMPING = 1e-2  # after a rejected step; Marquardt's start, like the factor of ten (J. SIAM, 1963)
_SHRINK_BELOW = 0.85  # the share of unfinished scenes below which copying them out is cheaper than idling
_REMAINING_GAIN = 8.0  # times the next step's predicted gain: all further steps hardly ever gain as much
_SHARE_OF_SPLIT = 0.3  # of what a split would gain: a step that predicts less can wait until after the split


class _Iterate(NamedTuple):
    """A point of the descent, with the local model of the cost there.

    Attributes:
        cost, coords, prior_precision: as in `State`.
        log_precision_step: MacKay's change of the log prior precisions, [batch, K].
        twice_precision_gain: twice the nats that this change is predicted to gain, [batch].
        negative_gradient, curvature: of the cost in the coordinates, [batch, D · K] and its square.
    """

    cost: Tensor
    coords: Tensor
    prior_precision: Tensor
    log_precision_step: Tensor
    twice_precision_gain: Tensor
    negative_gradient: Tensor
    curvature: Tensor


class _Result(NamedTuple):
    """The fields of a `State` that a descent changes."""

    coords: Tensor
    prior_precision: Tensor
    cost: Tensor
    converged: Tensor


def refine_points(
    evidence: Evidence,
    state: State,
    tolerance: float,
    stop_early: bool = False,
    steps: int = _MAX_STEPS,
    goal: Tensor | None = None,
) -> tuple[State, Posterior]:
    """Lower the cost by moving the points and adjusting their powers.

    Args:
        evidence: the samples.
        state: the points to start from.
        tolerance: a scene stops when its next step is predicted to gain fewer nats than this.
        stop_early: also stop where a point is clearly two, and take the last step without evaluating the cost
            again. The posterior is then one step behind the state.
        steps: the most steps.
        goal: a scene also stops when its cost is clearly not going to fall to this, [batch].

    Returns:
        The refined state, and its posterior with slopes.
    """
    # The working tensors hold only `scenes`, which shrinks as scenes finish.
    scenes = torch.arange(len(state.cost), device=state.cost.device)
    coords, prior_precision, active = state.coords, state.prior_precision, state.active
    damping: Tensor | None = None  # until a step is rejected
    is_done: Tensor | None = None  # until a scene stops
    current: _Iterate | None = None
    result: _Result | None = None
    result_posterior: Posterior | None = None
    for iteration in range(steps + 2):
        # Evaluate the last step, accept or reject it, and propose the next.
        posterior = evidence.posterior(coords, active, prior_precision, slopes=True)
        current, is_rejected = _keep_better(current, _linearise(posterior, coords))
        damping = _next_damping(damping, is_rejected, current.cost.dtype)
        coords, prior_precision, gain = _propose_step(current, damping)

        # A flat valley takes many steps and gains little, so the tolerance widens with each step.
        widened = tolerance + _NEGLIGIBLE_GAIN * 2.0 ** min(0, iteration - _MAX_STEPS // 3)
        is_settled = gain < widened
        if damping is not None:
            is_settled = is_settled | (damping > 10 / _FIRST_DAMPING)
        if goal is not None:
            is_settled = is_settled | (_REMAINING_GAIN * gain < current.cost - goal[scenes])
        if stop_early:
            is_settled = is_settled | (gain < _SHARE_OF_SPLIT * _split_gain(posterior))
        stops = is_settled if is_done is None else is_settled | is_done
        if iteration >= steps:
            stops = torch.ones_like(stops)
        elif not stops.any():
            continue

        # Record the scenes that stop. The rows of the others are replaced when they stop in turn.
        converged = is_settled | (gain < _NEGLIGIBLE_GAIN)
        if stop_early:
            reached = _Result(
                coords, prior_precision, current.cost.addcmul(gain, is_settled, value=-1), converged
            )
        else:
            # The copy is needed because `Posterior.overwritten` may write into the original.
            reached = _Result(current.coords, current.prior_precision.clone(), current.cost, converged)
        was_done, is_done = is_done, stops if is_rejected is None else stops & ~is_rejected
        if result is None or was_done is None:
            result = reached
        else:
            rows = true_indices(is_done & ~was_done)
            result = update_each(result, scenes[rows], select_each(reached, rows))
        going = true_indices(~is_done)
        shrinks = len(going) <= _SHRINK_BELOW * len(scenes)
        if shrinks:
            if result_posterior is None:
                result_posterior = posterior
            else:
                result_posterior = result_posterior.overwritten(scenes, posterior)
        if not len(going):
            break

        # Stopped scenes stay where they are. One that stopped on a rejected step takes one more pass, to
        # compute the posterior at its accepted point.
        coords = current.coords.where(stops[:, None, None], coords)
        prior_precision = current.prior_precision.where(stops[:, None], prior_precision)
        current = current._replace(cost=current.cost.masked_fill(stops, torch.inf))
        if shrinks:
            evidence, current = evidence.select(going), select_each(current, going)
            scenes, coords, prior_precision, active, is_done = (
                select_rows(t, going) for t in (scenes, coords, prior_precision, active, is_done)
            )
            damping = None if damping is None else damping[going]
    assert result is not None and result_posterior is not None
    return replace(state, **result._asdict()), result_posterior


def step_without_check(evidence: Evidence, state: State) -> State:
    """Take one scoring step without evaluating the cost again. The returned cost is the predicted one."""
    posterior = evidence.posterior(state.coords, state.active, state.prior_precision, slopes=True)
    current = _linearise(posterior, state.coords)
    coords, prior_precision, gain = _propose_step(current, None)
    return replace(state, coords=coords, prior_precision=prior_precision, cost=current.cost - gain)


def scoring_step(fisher: Tensor, descent: Tensor, lift: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Solve for a damped Fisher scoring step, (F + diag(lift))⁻¹ g.

    The information of a prior one cell wide is added, which keeps a point without power in place. A system
    that cannot be solved gives no step.

    Args:
        fisher: F, [batch, D · K, D · K]. Its rows run through the K points for each axis in turn.
        descent: g, the negative gradient of the cost, [batch, D · K].
        lift: the damping that is added to the diagonal, [batch, D · K].
        axes: D.

    Returns:
        The offsets [batch, K, D] in cells, shortened to at most `MAX_STEP`, and the product [batch] of g with
        the full step, which is twice the predicted gain in nats.
    """
    return _solve_for_step(fisher, diagonal(fisher).abs() + lift + 1, descent, axes)


def _solve_for_step(
    fisher: Tensor, new_diagonal: Tensor, descent: Tensor, axes: int
) -> tuple[Tensor, Tensor]:
    """Do as `scoring_step`, with a loaded diagonal in place of one that rounding can make negative."""
    factor = cholesky(fisher.diagonal_scatter(new_diagonal, 0, 1, 2))
    step = torch.cholesky_solve(descent[..., None], factor)[..., 0].nan_to_num(0.0, 0.0, 0.0)
    twice_gain = torch.linalg.vecdot(step, descent)
    step = step / (largest_magnitude(step) / MAX_STEP).clamp_min(1.0)[:, None]
    return step.unflatten(1, (axes, -1)).mT, twice_gain


def _linearise(posterior: Posterior, coords: Tensor) -> _Iterate:
    """Build the local model of the cost at `coords`."""
    change = (posterior.mackay_update() / posterior.prior_precision).log()
    determined_change = change * posterior.determination
    return _Iterate(
        posterior.cost,
        coords,
        posterior.prior_precision,
        log_precision_step=change,
        twice_precision_gain=posterior.evidence.looks
        * torch.linalg.vecdot(determined_change, determined_change),
        negative_gradient=posterior.negative_gradient(),
        curvature=posterior.curvature(),
    )


def _keep_better(current: _Iterate | None, trial: _Iterate) -> tuple[_Iterate, Tensor | None]:
    """Return each scene's iterate with the lower cost, and the scenes [batch] that reject `trial`, if any."""
    if current is None:
        return trial, None
    is_accepted = trial.cost <= current.cost
    if is_accepted.all():
        return trial, None
    is_rejected = ~is_accepted & (current.cost != torch.inf)
    rejected = true_indices(is_rejected)
    return update_each(trial, rejected, select_each(current, rejected)), is_rejected


def _next_damping(damping: Tensor | None, is_rejected: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    """Raise the `damping` [batch] of the scenes whose step `is_rejected`, and lower the rest. None is 0."""
    if is_rejected is None:
        return None if damping is None else damping / 5
    if damping is None:
        return is_rejected.to(dtype) * _FIRST_DAMPING
    return torch.where(is_rejected, (10 * damping).clamp_min(_FIRST_DAMPING), damping / 5)


def _propose_step(current: _Iterate, damping: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next coordinates and prior precisions, and their predicted gain [batch] in nats."""
    loaded = (diagonal(current.curvature).abs() + 1) * (1 + MIN_PRIOR_PRECISION)
    log_precision_step, axes = current.log_precision_step, current.coords.shape[2]
    if damping is not None:
        shortening = 1 + damping[:, None]
        loaded, log_precision_step = loaded * shortening, log_precision_step / shortening
    offsets, twice_gain = _solve_for_step(current.curvature, loaded, current.negative_gradient, axes)
    if damping is not None:
        twice_gain = twice_gain * shortening[:, 0]
    gain = twice_gain.lerp(current.twice_precision_gain, 0.5)  # half of their sum
    return current.coords + offsets, current.prior_precision * log_precision_step.exp(), gain


def _split_gain(posterior: Posterior) -> Tensor:
    """Estimate the nats [batch] that a split would gain, from the largest residual along any one slope."""
    slope_energies = diagonal(posterior.slope_gram.flatten(3).flatten(1, 2))
    slope_energies = slope_energies.clamp_min(min_slope_energy(posterior))
    return (energy(posterior.slope_residual).flatten(1) / slope_energies).amax(-1) / posterior.noise

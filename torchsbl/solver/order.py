"""Choosing the model order: how many points a scene has, and where they start.

`OrderSearch.grow` adds points one move at a time and keeps the order with the best score. `OrderSearch.prune`
then removes the points that the others can replace. Both leave the fit at a fixed order to a `PointFitter`,
so the same search runs in white noise and beside disturbances.
"""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchsbl._core.batching import select_each, true_indices, update_each
from torchsbl._core.tables import cached_tables
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.lobes import residual_peaks
from torchsbl.solver.moves import add_points, best_split, halve
from torchsbl.solver.problem import Problem
from torchsbl.solver.scan import Scan
from torchsbl.solver.significance import COARSE_TOLERANCE, FINAL_TOLERANCE
from torchsbl.solver.state import State
from torchsbl.solver.threshold import detection_penalty, max_identifiable_points, peak_threshold

# Points added from one scan. More would mostly be sidelobes of the first, which is not yet refined.
_ADDITIONS_PER_SCAN = 3
# Orders tried beyond the best one, because equal echoes look like each other's noise until most are fitted.
_LOOK_AHEAD = 3
# The false-alarm probability of a peak that is fitted before it is judged. Fitting can raise a peak.
_CANDIDATE_FALSE_ALARM = 0.1
# A share of the misfit, or of the data's power, that is so large that at most three things can each hold it.
_LARGE_SHARE = 0.3
# Times the detection threshold, above which an echo is certain. A peak between grid points loses up to half
# its power, and so may a point when the others move.
_CERTAINTY_MARGIN = 2.0


class PointFitter(Protocol):
    """What the search needs from a model: a fit at a fixed number of points."""

    @property
    def has_free_parameters(self) -> bool:
        """Whether `fit` adjusts anything besides the points. Points are then added one at a time at first."""

    def fit(
        self, problem: Problem, state: State, tolerance: float, goal: Tensor | None = None
    ) -> tuple[State, Posterior]:
        """Maximise the evidence to within `tolerance` nats. This is called after every move.

        The fit may give up on a scene whose cost cannot fall to `goal` [batch].
        """

    def posterior(self, problem: Problem, state: State) -> Posterior:
        """Return the posterior, with slopes, at `state` without fitting. This is called after pruning."""


_Fitter = TypeVar("_Fitter", bound=PointFitter)


class Grown(NamedTuple):
    """The best `state` of a search, and the scenes [batch] that the limit on points has `cut_short`."""

    state: State
    cut_short: Tensor


class _Progress(NamedTuple):
    """How far each scene has come in `OrderSearch.grow`. Each field is [batch].

    Attributes:
        best_score: the lowest score so far.
        misses: the moves since that score last improved.
        rounds_left: the moves that may still be made. It is zero once the scene has stopped.
        cut_short: as in `Grown`.
    """

    best_score: Tensor
    misses: Tensor
    rounds_left: Tensor
    cut_short: Tensor


@dataclass(frozen=True)
class OrderSearch(Generic[_Fitter]):
    """The settings of a search over the number of points. Build it with `OrderSearch.of`.

    A power ratio is a matched-filter power divided by the mean that noise alone would give.

    Attributes:
        model: fits the points after each move.
        scan: finds the peaks of a residual.
        limit: the most points in a scene.
        effective_counts: how many detection penalties 0, 1, 2, ... points are charged. This is a little more
            than their number if the noise is unknown.
        detection_threshold: the power ratio that noise exceeds with the stated false-alarm probability.
        candidate_threshold: the lower power ratio above which a peak is fitted on trial.
        addition_threshold: the power ratio above which further peaks of a scan are added with the best one.
    """

    model: _Fitter
    scan: Scan
    limit: int
    effective_counts: Tensor
    detection_threshold: float
    candidate_threshold: float
    addition_threshold: float

    @classmethod
    def of(cls, model: _Fitter, problem: Problem, false_alarm: float, max_points: int) -> Self:
        """Set up a search for at most `max_points` points, and no more than the samples can identify.

        Args:
            model: fits the points.
            problem: gives the shapes and the dictionary.
            false_alarm: the probability that noise adds a point to a scene.
            max_points: the most points that the caller can take.
        """
        snapshots, samples, axes = problem.snapshots, problem.samples, problem.dictionary.axes
        limit = min(max_points, max_identifiable_points(samples, snapshots, len(axes)))
        # The evidence overlooks that fitted coordinates use up degrees of freedom of the noise estimate.
        lost_freedom = len(axes) / 2 if problem.noise is None else 0.0
        dtype, device = problem.y.real.dtype, problem.y.device
        candidate_false_alarm = max(10 * false_alarm, _CANDIDATE_FALSE_ALARM)
        detection_threshold = peak_threshold(false_alarm, snapshots, axes)
        return cls(
            model,
            Scan.of(problem.dictionary),
            limit,
            effective_counts=_effective_counts(limit, snapshots, samples, lost_freedom, dtype, device),
            detection_threshold=detection_threshold,
            candidate_threshold=peak_threshold(candidate_false_alarm, snapshots, axes),
            addition_threshold=_CERTAINTY_MARGIN * detection_threshold,
        )

    def using(self, model: _Fitter) -> Self:
        """Return the same search with another `model`."""
        return replace(self, model=model)

    @property
    def _certain_threshold(self) -> float:
        return _CERTAINTY_MARGIN * self.detection_threshold

    def score(self, evidence: Evidence, state: State) -> Tensor:
        """Return −log evidence plus a detection penalty for each point, in nats, [batch]. Lower is better."""
        looks, snapshots = evidence.looks, evidence.snapshots
        count = self.effective_counts[state.count]
        if not evidence.has_own_looks:
            return state.cost.add(count, alpha=float(detection_penalty(self.detection_threshold, snapshots)))
        penalty = detection_penalty(self.detection_threshold, snapshots, looks)
        if evidence.noise is None and (looks < snapshots).any():
            # With fewer looks than snapshots, each point also takes its share of the noise estimate.
            share = ((1 - looks / snapshots) * state.count / evidence.samples).clamp(1e-9, 0.999)
            count = count * -(-share).log1p() / share
        return state.cost + penalty * count

    def peaks(self, posterior: Posterior, count: int) -> Tensor:
        """Return the coordinates [batch, count, D] of the highest peaks of the residual."""
        return residual_peaks(self.scan, posterior, count, self._certain_threshold)

    def grow(self, problem: Problem, start: State) -> Grown:
        """Add points to `start` by fitting and moving in turn, and return the order with the best score.

        Each scene stops by itself, when it has no move left to try.
        """
        best = state = start
        progress = _Progress(
            best_score=torch.full_like(state.cost, torch.inf),
            misses=torch.zeros_like(state.count),
            rounds_left=torch.full_like(state.count, 2 * self.limit + _LOOK_AHEAD),
            cut_short=torch.zeros_like(state.converged),
        )
        while True:
            scenes, tolerance = _next_scenes(problem, state, progress.rounds_left > 0)
            if not len(scenes):
                return Grown(best.packed(), progress.cut_short)
            own = select_each(progress, scenes)
            fitted, posterior = self.model.fit(
                problem.select(scenes), state.select(scenes).packed(), tolerance
            )

            score = self.score(posterior.evidence, fitted)
            is_better = score < own.best_score - COARSE_TOLERANCE / 4
            better = true_indices(is_better)
            best = best.updated(scenes[better], fitted.select(better))
            misses = (own.misses + 1).masked_fill(is_better, 0)

            moved, continues, cut_short = self._move(fitted, posterior, misses)
            state = state.updated(scenes, moved.packed(self.limit))
            rounds_left = (own.rounds_left - 1) * continues
            own = _Progress(score.where(is_better, own.best_score), misses, rounds_left, cut_short)
            progress = update_each(progress, scenes, own)

    def prune(
        self, problem: Problem, state: State, tolerance: float = FINAL_TOLERANCE
    ) -> tuple[State, Posterior]:
        """Fit to `tolerance` nats, then remove the weakest point and refit for as long as the score improves.

        Returns:
            The remaining points, and their posterior with slopes.
        """
        state, first_posterior = self.model.fit(problem, state, tolerance)
        # `part`, `trial`, `posterior` and `score` hold only the `scenes` that are still being pruned.
        scenes = torch.arange(len(problem.y), device=problem.y.device)
        part, trial, posterior = problem, state, first_posterior
        score = self.score(posterior.evidence, state)
        has_improved, any_removed = torch.ones_like(state.converged), False
        while True:
            removable = self.replaceable_points(posterior)
            chosen = true_indices(has_improved & removable.any(-1))
            if not len(chosen):
                return state, self.model.posterior(problem, state) if any_removed else first_posterior
            weakest = posterior.significance().where(removable, torch.inf).argmin(-1, keepdim=True)
            trial = replace(trial, active=trial.active.scatter(1, weakest, False))
            cost_to_beat = (score + trial.cost - self.score(posterior.evidence, trial))[chosen]
            part, scenes, score_before = part.select(chosen), scenes[chosen], score[chosen]
            trial, posterior = self.model.fit(part, trial.select(chosen).packed(), tolerance, cost_to_beat)

            score = self.score(posterior.evidence, trial)
            has_improved = score < score_before
            improved = true_indices(has_improved)
            state = state.updated(scenes[improved], trial.select(improved))
            any_removed = any_removed or len(improved) > 0

    def replaceable_points(self, posterior: Posterior) -> Tensor:
        """Mark the points [batch, K] that could fall to the threshold once the others have moved."""
        return posterior.active & (posterior.significance(refit=True) < self._certain_threshold)

    def faint_points(self, posterior: Posterior) -> Tensor:
        """Mark the points [batch, K] that are near the threshold even with the others where they are."""
        return posterior.active & (posterior.significance() < self._certain_threshold)

    def _move(self, state: State, posterior: Posterior, misses: Tensor) -> tuple[State, Tensor, Tensor]:
        """Return the next state, the scenes [batch] that go on with it, and those that the limit stops."""
        moved, ratio = self._propose(state, posterior)
        # A point that newer ones have made redundant is removed at once, unless it is there on trial.
        significance = posterior.significance().where(state.active, torch.inf)
        lowest, weakest = significance.min(-1, keepdim=True)
        is_best = misses == 0
        has_redundant = (lowest[:, 0] < self.candidate_threshold) & is_best
        adds = self._is_worth_trying(posterior, ratio, misses)
        cut_short = torch.zeros_like(adds)
        if state.active.shape[1] >= self.limit:
            is_full = state.count - has_redundant.long() >= self.limit
            adds = adds & ~is_full
            # If a single dimension is left and the noise is unknown, any noise looks like a perfect peak.
            is_testable = posterior.evidence.noise is not None or self.limit < posterior.evidence.samples - 1
            cut_short = is_full & (ratio > self.detection_threshold) & is_best & is_testable
        if has_redundant.any():
            moved = moved.where(adds | ~has_redundant, state)
            stays = moved.active.gather(1, weakest) & ~has_redundant[:, None]
            moved = replace(moved, active=moved.active.scatter(1, weakest, stays))
        return moved, adds | has_redundant, cut_short

    def _propose(self, state: State, posterior: Posterior) -> tuple[State, Tensor]:
        """Return `state` after the better of a split and an addition, and that move's power ratio [batch]."""
        if not state.active.any():
            return self._add_peaks(state, posterior)
        slot, offset, split_ratio = best_split(posterior, state.active)
        split_ratio = split_ratio[:, 0]
        # A split that explains a large share of the misfit is taken without a scan.
        large_ratio = _LARGE_SHARE / (1 - _LARGE_SHARE) * posterior.evidence.samples
        scanned = true_indices(split_ratio < max(self.detection_threshold, large_ratio))
        if not len(scanned):
            return halve(state, slot, offset), split_ratio
        added, added_ratio = self._add_peaks(state.select(scanned), posterior.select(scanned))
        wins = true_indices(added_ratio >= split_ratio[scanned])
        if len(wins) == len(split_ratio):
            return added, added_ratio
        scenes, split = scanned[wins], halve(state, slot, offset)
        return split.updated(scenes, added.select(wins)), split_ratio.index_copy(0, scenes, added_ratio[wins])

    def _add_peaks(self, state: State, posterior: Posterior) -> tuple[State, Tensor]:
        """Return `state` with the best peaks of its residual added, and the first one's power ratio."""
        peaks = self.peaks(posterior, _ADDITIONS_PER_SCAN + 1)
        allowed = torch.ones_like(peaks[..., 0], dtype=torch.bool)
        # A disturbance must be fitted before further points can imitate it. So points come one at a time at
        # the first echo, which may be the only one to show it, and once they span half of the samples.
        if self.model.has_free_parameters:
            fills_half = 2 * (state.count + _ADDITIONS_PER_SCAN) > posterior.evidence.samples
            one_at_a_time = (state.count == 0) | fills_half
            allowed[:, 1:] &= ~one_at_a_time[:, None]
        return add_points(state, posterior, peaks, allowed, _ADDITIONS_PER_SCAN, self.addition_threshold)

    def _is_worth_trying(self, posterior: Posterior, ratio: Tensor, misses: Tensor) -> Tensor:
        """Mark the scenes [batch] that make a move of this power `ratio`, after so many `misses`.

        While the noise level is unknown, n equal echoes in N samples each reach a power ratio of only N / n.
        A few echoes can therefore hide each other if the samples are few or most of the data is unexplained.
        Some additions are then tried blindly, although they look like noise.
        """
        evidence, is_candidate = posterior.evidence, ratio > self.candidate_threshold
        is_promising = is_candidate & (misses <= _LOOK_AHEAD)
        echoes_to_hide = evidence.samples / self.candidate_threshold
        if evidence.noise is not None or echoes_to_hide >= min(3 * _LOOK_AHEAD + 1, self.limit):
            return is_promising
        may_hide = (posterior.noise > _LARGE_SHARE) | (echoes_to_hide < _LOOK_AHEAD + 2)
        return is_promising | (may_hide & (is_candidate | (misses < _LOOK_AHEAD)))


@cached_tables
def _effective_counts(
    limit: int, snapshots: int, samples: int, lost_freedom: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Compute `OrderSearch.effective_counts`, if each point takes `lost_freedom` from the noise estimate."""
    counts = torch.arange(limit + 1, dtype=dtype, device=device)
    freedom = snapshots * (samples - counts).clamp_min(1)
    weights = freedom / (freedom - counts * lost_freedom).clamp_min(0.5)
    return (weights * (counts > 0)).cumsum(0)


def _next_scenes(problem: Problem, state: State, unfinished: Tensor) -> tuple[Tensor, float]:
    """Choose which `unfinished` scenes [batch] are fitted next, if any, and to what tolerance in nats."""
    if state.active.shape[1] <= problem.samples // 2:
        return state.smallest(unfinished), COARSE_TOLERANCE
    # Where points span most of the samples, powers and noise separate slowly and a coarse fit stops early.
    coarse = state.smallest(unfinished & (state.count <= problem.samples // 2))
    return (coarse, COARSE_TOLERANCE) if len(coarse) else (true_indices(unfinished), FINAL_TOLERANCE)

"""Model order: grow by the best moves, keep the best order, then remove what the others can explain."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.lobes import residual_peaks
from torchsbl.solver.moves import add_several, split
from torchsbl.solver.refine import descend
from torchsbl.solver.scan import Scan
from torchsbl.solver.state import State
from torchsbl.solver.threshold import peak_ratio

# Nats that a further step may still promise, on the way and at the end.
GROWING, FINAL = 2.0, 0.01

_CANDIDATES, _ADDITIONS = 4, 3
_LOOK_AHEAD = 3
_WORTH_A_TRY = 0.1  # false-alarm probability of a peak that is refined before it is judged
_PLAIN_SPLIT = 0.3  # of the misfit: a split that explains this much saves the scan
_MOST_HIDDEN = 10
_MUCH_LEFT = 0.25  # of the power of the data
_DOUBT = 2.0  # times the threshold: a point that may be weaker is tried for removal


class WhiteNoise:
    """Points in white noise on a perfect array. Subclasses fit more beside the points."""

    def together(self, least: Tensor) -> Tensor:
        """The most points of a scene that is fitted in one batch with scenes of `least`."""
        return least

    def start(self, data: Evidence) -> State:
        """No points yet."""
        coords = data.total.new_zeros(len(data.y), 1, len(data.dictionary.axes))
        return State.at(coords, torch.ones_like(coords[..., 0]), coords[..., 0].bool())

    def fit(self, data: Evidence, state: State, tolerance: float) -> tuple[State, Posterior]:
        """Maximise the evidence at a fixed number of points. The posterior of any points has slopes."""
        if tolerance > FINAL and not state.active.any():
            posterior = data.posterior(state.coords, state.active, state.ridge)
            return replace(state, cost=posterior.cost), posterior
        return descend(data, state, tolerance, hasty=tolerance > FINAL)

    def propose(
        self, search: "Search", state: State, posterior: Posterior, misses: Tensor
    ) -> tuple[State, Tensor]:
        """`state` after its best move, and that move's power over what noise would give, [batch]."""
        if not state.active.any():
            return self.add(search, state, posterior)
        moved, ratio = split(state, posterior, self.divisible(state, posterior))
        plain = max(search.sure, _PLAIN_SPLIT / (1 - _PLAIN_SPLIT) * posterior.evidence.samples)
        scenes = indices(ratio < plain)
        if not len(scenes):
            return moved, ratio
        grown, best = self.add(search, state.select(scenes), posterior.select(scenes))
        wins = indices(best >= ratio[scenes])
        return moved.updated(scenes[wins], grown.select(wins)), ratio.index_copy(0, scenes[wins], best[wins])

    def divisible(self, state: State, posterior: Posterior) -> Tensor:
        """The points [batch, K] whose cell may take another."""
        return state.active

    def add(self, search: "Search", state: State, posterior: Posterior) -> tuple[State, Tensor]:
        """The best move that a scan of the residual offers."""
        peaks = search.peaks(posterior, _CANDIDATES)
        whole = state.active & ~self.divisible(state, posterior)
        allowed = torch.ones_like(peaks[..., 0], dtype=torch.bool)
        if whole.any():
            gap = posterior.evidence.dictionary.difference(peaks[:, :, None], state.coords[:, None])
            allowed = ~((gap.abs().amax(-1) < 1) & whole[:, None]).any(-1)
        return add_several(state, posterior, peaks, allowed, _ADDITIONS, 2 * search.sure)


@dataclass(frozen=True)
class Search:
    """The settings of a search.

    Attributes:
        limit: the most points in a scene.
        orders: 0, 1, … `limit`, each point counted by how much it flatters the evidence.
        sure, worth: matched-filter power over its mean that passes the threshold, and that is worth a fit.
    """

    model: WhiteNoise
    scan: Scan
    limit: int
    orders: Tensor
    sure: float
    worth: float

    @classmethod
    def of(cls, data: Evidence, false_alarm: float, most: int) -> "Search":
        snapshots, samples, axes = data.snapshots, data.samples, data.dictionary.axes
        identifiable = min(samples - 1, int(samples * snapshots / (snapshots + (len(axes) + 1) / 2)))
        limit = max(1, min(most, identifiable))
        counts = torch.arange(limit + 1, dtype=torch.float64, device=data.y.device)
        weights = (counts > 0).double()
        if data.noise is None:
            # The evidence overlooks that fitted coordinates use up samples.
            freedom = snapshots * (samples - counts).clamp_min(1)
            weights = weights * freedom / (freedom - counts * len(axes) / 2).clamp_min(0.5)
        sure, worth = (
            peak_ratio(p, snapshots, axes) for p in (false_alarm, max(10 * false_alarm, _WORTH_A_TRY))
        )
        return cls(WhiteNoise(), Scan.of(data.dictionary), limit, weights.cumsum(0), sure, worth)

    def score(self, data: Evidence, state: State) -> Tensor:
        """Cost plus the price of the points, [batch]: lower is better."""
        looks, peak = data.looks, data.snapshots * self.sure
        price = peak - looks * (1 + math.log(peak) - looks.log())
        count = self.orders[state.count]
        if data.noise is None and (looks < data.snapshots).any():
            # With fewer looks than snapshots, each point also takes its share of the noise estimate.
            share = ((1 - looks / data.snapshots) * state.count / data.samples).clamp(1e-9, 0.999)
            count = count * -(-share).log1p() / share
        return state.cost + price * count

    def peaks(self, posterior: Posterior, count: int) -> Tensor:
        """The highest peaks of the residual, [batch, count, D]."""
        return residual_peaks(self.scan, posterior, count, 2 * self.sure)

    def grow(self, data: Evidence, start: State) -> tuple[State, Tensor]:
        """The best order on the way up from `start`, and whether the limit cut a scene short."""
        best = state = start
        record = torch.full_like(state.cost, torch.inf)
        misses, cut_short = torch.zeros_like(state.count), torch.zeros_like(state.converged)
        rounds = torch.full_like(misses, 2 * self.limit + _LOOK_AHEAD)
        while True:
            # Scenes of one order go together, so that no work is spent on empty slots.
            counts = state.count.where(rounds > 0, self.limit + 1)
            scenes = indices(counts <= self.model.together(counts.min()).clamp_max(self.limit))
            if not len(scenes):
                return best.packed(), cut_short
            part = data.select(scenes)
            fitted, posterior = self.model.fit(part, state.select(scenes).packed(), GROWING)
            score = self.score(part, fitted)
            better = score < record[scenes] - GROWING / 4
            improved = indices(better)
            best = best.updated(scenes[improved], fitted.select(improved))
            record[scenes[improved]] = score[improved]
            misses[scenes] = missed = (misses[scenes] + 1) * ~better
            moved, going, cut_short[scenes] = self._move(fitted, posterior, missed)
            state = state.updated(scenes, moved.packed(self.limit))
            rounds[scenes] = (rounds[scenes] - 1) * going

    def prune(self, data: Evidence, state: State, tolerance: float = FINAL) -> State:
        """Fit to `tolerance` nats; then remove, refit and compare, for as long as that pays."""
        state, posterior = self.model.fit(data, state, tolerance)
        scenes, trial, score = torch.arange(len(data.y), device=data.y.device), state, self.score(data, state)
        paid = torch.ones_like(state.converged)
        while True:
            doubtful = self.doubtful(posterior)
            victim = posterior.significance().where(doubtful, torch.inf).argmin(-1, keepdim=True)
            chosen = indices(paid & doubtful.any(-1))
            if not len(chosen):
                return state.packed()
            data, scenes, record = data.select(chosen), scenes[chosen], score[chosen]
            trial = replace(trial, active=trial.active.scatter(1, victim, False)).select(chosen)
            trial, posterior = self.model.fit(data, trial.packed(), tolerance)
            score = self.score(data, trial)
            paid = score < record
            improved = indices(paid)
            state = state.updated(scenes[improved], trial.select(improved))

    def doubtful(self, posterior: Posterior) -> Tensor:
        """The points [batch, K] that might not be missed once the others have moved."""
        return posterior.active & (posterior.significance(refit=True) < _DOUBT * self.sure)

    def _patience(self, posterior: Posterior) -> Tensor:
        """How many additions [batch] are tried although they look like noise.

        While the noise level is unknown, equal echoes count as each other's noise, and enough of
        them leave no peak that is worth a try.
        """
        evidence = posterior.evidence
        hidden = evidence.samples / self.worth
        possible = evidence.noise is None and hidden < min(_MOST_HIDDEN, self.limit)
        return possible * _LOOK_AHEAD * ((posterior.noise > _MUCH_LEFT) | (hidden < _MOST_HIDDEN / 2))

    def _move(self, state: State, posterior: Posterior, misses: Tensor) -> tuple[State, Tensor, Tensor]:
        """The next state, whether each scene goes on with it, and whether the limit stops it."""
        moved, ratio = self.model.propose(self, state, posterior, misses)
        # A point that newer ones have made needless goes at once, unless it is there on trial.
        least, victim = posterior.significance().where(state.active, torch.inf).min(-1, keepdim=True)
        needless = (least[:, 0] < self.worth) & (misses == 0)
        full = state.count - needless.long() >= self.limit
        patience = self._patience(posterior)
        tries = ~full & torch.where(
            ratio > self.worth, (misses <= _LOOK_AHEAD) | (patience > 0), misses < patience
        )
        if needless.any():
            idle = indices(needless & ~tries)
            moved = moved.updated(idle, state.select(idle))
            kept = moved.active.gather(1, victim) & ~needless[:, None]
            moved = replace(moved, active=moved.active.scatter(1, victim, kept))
        return moved, tries | needless, full & (ratio > self.sure) & (misses == 0)

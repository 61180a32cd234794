"""Model order: grow by the best candidates, keep the best order, then remove what the others can explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices, take
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.propose import choose, power_ratio, split
from torchsbl.sbl.refine import refine
from torchsbl.sbl.scan import Scan
from torchsbl.sbl.state import State
from torchsbl.sbl.threshold import evidence_threshold, peak_ratio

TOLERANCE = 2.0  # nats; the last step is taken unseen, so far less is left
_CANDIDATES, _ADDITIONS = 4, 3
_LOOK_AHEAD = 3
_WORTH_A_TRY = 0.1  # false-alarm probability of a peak that is refined before it is judged
_PLAIN_SPLIT = 0.3
_DOUBT = 2.0
FINAL = 0.02


class WhiteNoise:
    """Points in white noise on a perfect array. Subclasses fit more beside the points."""

    def start(self, data: Evidence) -> State:
        """No points yet."""
        coords = data.total.new_zeros(len(data.y), 1, len(data.dictionary.axes))
        return State.at(
            coords, torch.ones_like(coords[..., 0]), torch.zeros_like(coords[..., 0], dtype=torch.bool)
        )

    def view(self, data: Evidence, state: State) -> Evidence:
        """The evidence of the points, given all else in `state`."""
        return data

    def fit(self, data: Evidence, state: State) -> tuple[State, Posterior]:
        """Maximise the evidence at a fixed number of points. The posterior has slopes."""
        if state.active.any():
            state = refine(data, state, TOLERANCE)
        posterior = data.posterior(state.coords, state.active, state.ridge, slopes=True)
        return replace(state, cost=posterior.cost), posterior

    def propose(
        self, search: "Search", data: Evidence, state: State, posterior: Posterior
    ) -> tuple[State, Tensor]:
        """`state` with the best move made, and how many times the expected power that move has, [batch]."""
        slot, offset, explained = split(posterior)
        ratio = power_ratio(posterior, explained)
        moved = _halved(state, slot, offset)
        # A split that explains much of what is left saves the scan.
        scenes = indices((explained < _PLAIN_SPLIT * posterior.misfit) | (ratio < search.sure))
        if len(scenes):
            grown, best = search.add_peaks(state.select(scenes), posterior.select(scenes))
            wins = indices(best > ratio[scenes])
            moved = moved.updated(scenes[wins], grown.select(wins))
            ratio = ratio.index_copy(0, scenes[wins], best[wins])
        return moved, ratio


class FreeAmplitudes(WhiteNoise):
    """The likelihood in place of the evidence, which holds for coherent echoes too."""

    def fit(self, data: Evidence, state: State) -> tuple[State, Posterior]:
        state = refine(data, state, FINAL, free=True)
        posterior = data.posterior(state.coords, state.active, None, slopes=True)
        return replace(state, cost=posterior.cost), posterior


def _halved(state: State, slot: Tensor, offset: Tensor) -> State:
    """`state` with the point in `slot` [batch, 1] made two, at ±`offset` [batch, 1, D]."""
    coords, ridge = take(state.coords, slot), 2 * state.ridge.gather(1, slot)
    state = replace(
        state,
        coords=state.coords.scatter(1, slot[..., None].expand_as(offset), coords - offset),
        ridge=state.ridge.scatter(1, slot, ridge),
    )
    return state.extended(coords + offset, ridge, state.active.gather(1, slot))


@dataclass(frozen=True)
class Search:
    """The settings of a search.

    Attributes:
        limit: the most points in a scene.
        prices: the nats that 0, 1, … points must earn together.
        sure, worth: matched-filter power over its mean that passes the threshold, and that is worth a fit.
        patience: additions that are tried although they look like noise.
    """

    model: WhiteNoise
    scan: Scan
    limit: int
    prices: Tensor
    sure: float
    worth: float
    patience: int

    @classmethod
    def of(cls, data: Evidence, false_alarm: float, most: int) -> "Search":
        snapshots, samples, axes = data.snapshots, data.samples, data.dictionary.axes
        identifiable = min(samples - 1, int(samples * snapshots / (snapshots + (len(axes) + 1) / 2)))
        limit = max(1, min(most, identifiable))
        orders = torch.arange(1, limit + 1, dtype=torch.float64, device=data.y.device)
        price = evidence_threshold(false_alarm, snapshots, axes) * torch.ones_like(orders)
        if data.noise is None:
            # The evidence overlooks that fitted coordinates use up samples, which flatters a full model.
            freedom = snapshots * (samples - orders).clamp_min(1)
            price = price * freedom / (freedom - orders * len(axes) / 2).clamp_min(0.5)
        sure, worth = (peak_ratio(p, snapshots, axes) for p in (false_alarm, max(false_alarm, _WORTH_A_TRY)))
        # Equal echoes count as each other's noise: this many of them leave no peak worth a try.
        hidden = samples / worth
        patience = _LOOK_AHEAD if data.noise is None and hidden < min(limit, samples / 2) else 0
        prices = torch.cat([price.new_zeros(1), price.cumsum(0)])
        return cls(WhiteNoise(), Scan.of(data.dictionary), limit, prices, sure, worth, patience)

    def score(self, state: State) -> Tensor:
        """Cost plus the price of the points, [batch]: lower is better."""
        return state.cost + self.prices[state.count]

    def grow(self, data: Evidence, start: State | None = None) -> tuple[State, Tensor]:
        """The best order on the way up from `start` or no points, and whether the limit cut a scene short."""
        state, posterior = self.model.fit(data, start or self.model.start(data))
        best, scenes = state, torch.arange(len(data.y), device=data.y.device)
        misses, cut_short = torch.zeros_like(scenes), torch.zeros_like(state.converged)
        for _ in range(2 * self.limit + _LOOK_AHEAD):
            moved, ratio = self.model.propose(self, data, state, posterior)
            # A point that newer ones have made needless goes at once, unless it is a forced addition.
            least, victim = posterior.significance().where(state.active, torch.inf).min(-1, keepdim=True)
            needless = (least[:, 0] < self.worth) & (misses == 0)
            full = state.count - needless.long() >= self.limit
            cut_short[scenes] = full & (ratio > self.sure) & (misses == 0)
            tries = ~full & torch.where(ratio > self.worth, misses <= _LOOK_AHEAD, misses < self.patience)
            going = indices(tries | needless)
            if not len(going):
                break
            idle = indices(needless & ~tries)
            state = moved.updated(idle, state.select(idle))
            state = replace(
                state,
                active=state.active.scatter(1, victim, state.active.gather(1, victim) & ~needless[:, None]),
            )
            data, scenes, misses = data.select(going), scenes[going], misses[going]
            state, posterior = self.model.fit(data, state.select(going).packed())
            better = self.score(state) < self.score(best)[scenes] - TOLERANCE / 4
            misses = (misses + 1) * ~better
            improved = indices(better)
            best = best.updated(scenes[improved], state.select(improved))
        return best.packed(), cut_short

    def add_peaks(self, state: State, posterior: Posterior) -> tuple[State, Tensor]:
        """`state` with the best peaks of its residual added, and the first one's power ratio [batch]."""
        evidence = posterior.evidence
        peaks = self.scan.peaks(evidence.dictionary, posterior.residual(), _CANDIDATES, evidence.whitening)
        coords, ridge, picked, ratio = choose(posterior, peaks, _ADDITIONS, 2 * self.sure)
        room = picked.cumsum(1) <= (self.limit - state.count[:, None]).clamp_min(1)
        return state.extended(coords, ridge, picked & room), ratio

    def prune(self, data: Evidence, state: State) -> State:
        """Fit; then remove, refit and compare, for as long as that pays."""
        state, posterior = self.model.fit(data, state)
        scenes, trial = torch.arange(len(data.y), device=data.y.device), state
        paid = torch.ones_like(state.converged)
        while True:
            doubtful = trial.active & (posterior.significance(refit=True) < _DOUBT * self.sure)
            victim = posterior.significance().where(doubtful, torch.inf).argmin(-1, keepdim=True)
            chosen = indices(paid & doubtful.any(-1))
            if not len(chosen):
                return state
            data, scenes = data.select(chosen), scenes[chosen]
            trial = replace(trial, active=trial.active.scatter(1, victim, False)).select(chosen)
            trial, posterior = self.model.fit(data, trial.packed())
            paid = self.score(trial) < self.score(state)[scenes]
            improved = indices(paid)
            state = state.updated(scenes[improved], trial.select(improved))

    def with_free_amplitudes(self, data: Evidence) -> "Search":
        """The same false-alarm probability, as a likelihood-ratio test."""
        orders = torch.arange(len(self.prices), dtype=torch.float64, device=self.prices.device)
        price = data.snapshots * self.sure * (orders > 0)
        if data.noise is None:
            freedom = data.snapshots * (data.samples - orders) - orders * len(data.dictionary.axes) / 2
            price = price * data.snapshots * data.samples / freedom.clamp_min(0.5)
        return replace(self, model=FreeAmplitudes(), prices=price.cumsum(0))

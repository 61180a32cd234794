"""Model order: grow by the best candidates, keep the best order, then remove what the others can explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2, diagonal, indices
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.propose import choose
from torchsbl.sbl.refine import refine
from torchsbl.sbl.scan import Scan
from torchsbl.sbl.state import State
from torchsbl.sbl.threshold import evidence_threshold, peak_ratio

TOLERANCE = 2.0  # nats; the last step is taken unseen, so far less is left
_CANDIDATES, _ADDITIONS = 4, 3
_LOOK_AHEAD = 3
_WORTH_A_TRY = 0.1  # false-alarm probability of a peak that is refined before it is judged
_TWINS = 0.8  # squared correlation of two atoms that one might replace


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
        """Maximise the evidence at a fixed number of points."""
        if state.active.any():
            state = refine(data, state, TOLERANCE)
        posterior = data.posterior(state.coords, state.active, state.ridge)
        return replace(state, cost=posterior.cost), posterior

    def propose(self, search: "Search", data: Evidence, state: State) -> tuple[State, Tensor]:
        """`state` with the best candidates added, and whether each scene's are worth a fit."""
        evidence = self.view(data, state)
        posterior = evidence.posterior(state.coords, state.active, state.ridge)
        peaks = search.scan.peaks(evidence.dictionary, posterior.residual(), _CANDIDATES, evidence.whitening)
        coords, ridge, picked, ratio = choose(posterior, peaks, _ADDITIONS, 2 * search.sure)
        room = picked.cumsum(1) + state.count[:, None] <= search.limit
        return state.extended(coords, ridge, picked & room), ratio > search.worth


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

    def grow(self, data: Evidence) -> tuple[State, Tensor]:
        """The best order on the way up from no points, and whether the limit cut each scene short."""
        best = state = self.model.fit(data, self.model.start(data))[0]
        scenes = torch.arange(len(data.y), device=data.y.device)
        misses, cut_short = torch.zeros_like(scenes), torch.zeros_like(state.converged)
        for _ in range(2 * self.limit + _LOOK_AHEAD):
            full = state.count >= self.limit
            state, worth = self.model.propose(self, data, state)
            cut_short[scenes] = full & worth & (misses == 0)
            going = indices(~full & torch.where(worth, misses <= _LOOK_AHEAD, misses < self.patience))
            if not len(going):
                break
            data, scenes, misses = data.select(going), scenes[going], misses[going]
            state, posterior = self.model.fit(data, state.select(going).packed())
            record = self.score(best)[scenes]
            state = self._thin(data, state, posterior, self.score(state) < record, twins=False)
            better = self.score(state) < record - TOLERANCE / 4
            misses = (misses + 1) * ~better
            improved = indices(better)
            best = best.updated(scenes[improved], state.select(improved))
        return best.packed(), cut_short

    def prune(self, data: Evidence, state: State) -> State:
        """Remove, refit and compare, for as long as that pays. `state` is fitted."""
        posterior = self.model.view(data, state).posterior(state.coords, state.active, state.ridge)
        return self._thin(data, state, posterior, state.count > 0, twins=True)

    def _thin(self, data: Evidence, state: State, posterior: Posterior, wanted: Tensor, twins: bool) -> State:
        scenes, trial = torch.arange(len(data.y), device=data.y.device), state
        while True:
            victim, doubtful = self._weakest(posterior, twins)
            chosen = indices(wanted & doubtful)
            if not len(chosen):
                return state
            data, scenes = data.select(chosen), scenes[chosen]
            trial = replace(trial, active=trial.active.scatter(1, victim[:, None], False)).select(chosen)
            trial, posterior = self.model.fit(data, trial.packed())
            wanted = self.score(trial) < self.score(state)[scenes]
            improved = indices(wanted)
            state = state.updated(scenes[improved], trial.select(improved))

    def _weakest(self, posterior: Posterior, twins: bool) -> tuple[Tensor, Tensor]:
        """The slot [batch] whose removal is most likely to pay, and whether it might."""
        support = posterior.support().where(posterior.active, torch.inf)
        doubtful = support < self.prices[1] * (3 if twins else 1)
        if twins:
            size = diagonal(posterior.gram)
            alike = abs2(posterior.gram) > _TWINS * size[:, :, None] * size[:, None]
            doubtful = doubtful | (alike.sum(-1) > 1)
        return support.where(doubtful, torch.inf).argmin(-1), doubtful.any(-1)

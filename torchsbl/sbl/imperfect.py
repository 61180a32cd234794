"""The model for scenes that points in white noise do not describe: element errors and diffuse power."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices
from torchsbl.problem import Solution
from torchsbl.sbl.diffuse import Diffuse
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.finish import finish, own_blocks
from torchsbl.sbl.gains import GainFit, GainSystem
from torchsbl.sbl.propose import add_several, add_with_refit
from torchsbl.sbl.search import CANDIDATES, FINAL, GROWING, Search, WhiteNoise
from torchsbl.sbl.state import State

_CYCLES = 8
_ONE_OBJECT = 1.0  # cells, on every axis
_VISIBLE_HALO = 3.0  # over the noise, in the strongest point's halo


class Thorough(WhiteNoise):
    """One addition at a time, from more candidates, each judged with the points free to move."""

    def add(self, search: Search, state: State, posterior: Posterior) -> tuple[State, Tensor]:
        return add_with_refit(state, posterior, search.peaks(posterior, 2 * CANDIDATES))


@dataclass(frozen=True)
class Imperfect(WhiteNoise):
    """Points, element errors, a halo and `orders` groups of ground clutter (no diffuse power if zero)."""

    orders: int

    def start(self, data: Evidence) -> State:
        levels = data.total.new_zeros(len(data.y), self.orders + 1 if self.orders else 0)
        errors = data.y.new_zeros(len(data.y), sum(data.dictionary.legs[:2]))
        return replace(super().start(data), diffuse=levels, log_gains=errors)

    def fit(self, data: Evidence, state: State, tolerance: float) -> tuple[State, Posterior]:
        """Cycle through levels, points and errors, scene by scene, until a cycle gains little."""
        scenes, part, fitted = torch.arange(len(data.y), device=data.y.device), data, state
        last = torch.full_like(state.cost, torch.inf)
        for _ in range(_CYCLES):
            state, gains, posterior = self._cycle(part, state, tolerance)
            fitted = fitted.updated(scenes, state)
            gained = (last - state.cost) if self.orders else torch.zeros_like(last)
            going = indices(gained.maximum(gains.promise) > max(tolerance, GROWING / 4))
            if not len(going):
                break
            state = replace(state, log_gains=gains.log_gains).select(going)
            part, scenes, last = part.select(going), scenes[going], state.cost
        return fitted, self.view(data, fitted).posterior(
            fitted.coords, fitted.active, fitted.ridge, slopes=True
        )

    def view(self, data: Evidence, state: State) -> Evidence:
        """The evidence of the points, with the errors and levels held as `state` has them."""
        data = _with_errors(data, state)
        with torch.no_grad():
            whitening = Diffuse.of(data, state).whitening(state.diffuse) if self.orders else None
        return data.whitened(whitening)

    def propose(
        self, search: Search, state: State, posterior: Posterior, misses: Tensor
    ) -> tuple[State, Tensor]:
        """As in white noise; but if nothing stands out, the strongest echo that the diffuse power has taken."""
        moved, ratio = super().propose(search, state, posterior, misses)
        scenes = indices(
            (ratio < torch.where(misses > 0, search.sure, search.worth)) & (misses < search.patience)
        )
        evidence = posterior.evidence.select(scenes)
        if evidence.whitening is None or not len(scenes):
            return moved, ratio
        state = state.select(scenes)
        white = evidence.unwhitened().posterior(state.coords, state.active, state.ridge)
        buried, _ = add_several(state, white, search.peaks(white, 1), 1, search.sure)
        return moved.updated(scenes, buried), ratio.index_fill(0, scenes, 0.0)

    def merge(self, data: Evidence, state: State) -> State:
        """Where a halo shows that echoes are not points, keep only the strongest of those within a cell."""
        while self.orders:
            power = (data.looks / data.snapshots)[:, None] / state.ridge.where(state.active, torch.inf)
            halo = state.diffuse[:, 0] * power.amax(-1) * data.y.shape[3] / data.dictionary.legs[1]
            gap = data.dictionary.difference(state.coords[:, :, None], state.coords[:, None]).abs().amax(-1)
            covered = ((gap < _ONE_OBJECT) & (power[:, :, None] < power[:, None])).any(-1)
            covered = covered & state.active & (halo > _VISIBLE_HALO)[:, None]
            scenes = indices(covered.any(-1))
            if not len(scenes):
                break
            weakest = power.where(covered, torch.inf).argmin(-1, keepdim=True)
            fewer = replace(state, active=state.active.scatter(1, weakest, False)).select(scenes)
            state = state.updated(scenes, self.fit(data.select(scenes), fewer, FINAL)[0])
        return state

    def report(self, data: Evidence, state: State) -> Solution:
        """The solution, its covariance widened by what the errors leave unknown."""
        evidence = self.view(data, state)
        solution = finish(evidence, state)
        with torch.no_grad():
            posterior = evidence.posterior(state.coords, state.active, state.ridge, slopes=True)
            spread = GainFit.of(GainSystem.of(posterior, state.coords), state.log_gains).spread
        covariance = solution.covariance + own_blocks(spread @ spread.mT, state.active.shape[1])
        return replace(solution, covariance=covariance, clutter_to_noise=state.diffuse[:, 1:].sum(-1))

    def _cycle(self, data: Evidence, state: State, tolerance: float) -> tuple[State, GainFit, Posterior]:
        evidence = _with_errors(data, state)
        if self.orders:
            diffuse = Diffuse.of(evidence, state)
            state = diffuse.fit(evidence, state)
            evidence = evidence.whitened(diffuse.whitening(state.diffuse))
        state, posterior = super().fit(evidence, state, tolerance)
        gains = GainFit.of(GainSystem.of(posterior, state.coords), state.log_gains)
        return replace(state, cost=state.cost + gains.price), gains, posterior


def _with_errors(data: Evidence, state: State) -> Evidence:
    return replace(data, dictionary=data.dictionary.with_errors(state.log_gains))

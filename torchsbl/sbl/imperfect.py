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
from torchsbl.sbl.objects import fragments, unaliased
from torchsbl.sbl.propose import add_several
from torchsbl.sbl.search import FINAL, GROWING, Search, WhiteNoise
from torchsbl.sbl.state import State

_CYCLES = 8
_REPAIRS = 3
_BURIED = 0.5  # of the threshold: the rough promise of a buried point that is worth a fit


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
        """As in white noise; but first any point that the diffuse power has taken for its own."""
        moved, ratio = super().propose(search, state, posterior, misses)
        evidence = posterior.evidence
        if evidence.whitening is None:
            return moved, ratio
        white = evidence.unwhitened().posterior(state.coords, state.active, state.ridge)
        scenes = indices((white.misfit > 2 * posterior.misfit) & (misses == 0))
        if not len(scenes):
            return moved, ratio
        state, white = state.select(scenes), white.select(scenes)
        buried, strength = add_several(state, white, search.peaks(white, 1), 1, search.sure)
        # With few channels no point stands out of diffuse power fitted to it, however alone it is.
        receivers, transmitters = evidence.dictionary.legs[:2]
        promise = receivers * transmitters * (strength / evidence.samples).log1p()
        wins = indices(promise > ratio[scenes].clamp_min(_BURIED * search.sure))
        return moved.updated(scenes[wins], buried.select(wins)), ratio.index_fill(
            0, scenes[wins], search.sure
        )

    def consolidate(self, search: Search, data: Evidence, state: State) -> State:
        """One point per object: undo doubtful Doppler aliases, drop fragments, and refit."""
        if not self.orders:
            return state
        state, changed = unaliased(search.scan, _with_errors(data, state), state)
        if len(changed):
            state = state.updated(changed, search.prune(data.select(changed), state.select(changed)))
        for _ in range(_REPAIRS):
            parts = fragments(_with_errors(data, state), state)
            if not len(scenes := indices(parts.any(-1))):
                break
            fewer = replace(state, active=state.active & ~parts).select(scenes).packed()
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

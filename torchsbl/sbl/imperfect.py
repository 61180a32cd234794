"""The model for scenes that points in white noise do not describe: element errors and diffuse power."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsbl.model.tensors import indices
from torchsbl.problem import Solution
from torchsbl.sbl.diffuse import Diffuse, ground_codes
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.finish import finish, own_blocks
from torchsbl.sbl.gains import GainFit, GainSystem
from torchsbl.sbl.objects import fragments, unaliased
from torchsbl.sbl.propose import add_several
from torchsbl.sbl.search import FINAL, GROWING, Search, WhiteNoise
from torchsbl.sbl.state import State

_CYCLES = 8
_STALE_HALO = 0.1  # cells between a point and where its halo was put
_REPAIRS = 3
_BURIED = 0.7  # of the threshold: the rough promise of a buried point that is worth a fit


@dataclass(frozen=True)
class Imperfect(WhiteNoise):
    """Points, element errors, a halo and `orders` groups of ground clutter (no diffuse power if zero)."""

    orders: int
    patience: ClassVar[int] = 2  # the next cycle goes on where a descent stops

    def adopt(self, data: Evidence, state: State) -> State:
        """The points of `state`, with no errors or diffuse power yet."""
        levels = data.total.new_zeros(len(data.y), self.orders + 1 if self.orders else 0)
        errors = data.y.new_zeros(len(data.y), sum(data.dictionary.legs[:2]))
        return replace(state, diffuse=levels, log_gains=errors)

    def fit(self, data: Evidence, state: State, tolerance: float) -> tuple[State, Posterior]:
        """Cycle through levels, points and errors, scene by scene, until a cycle gains little."""
        scenes, part, fitted = torch.arange(len(data.y), device=data.y.device), data, state
        for _ in range(_CYCLES):
            state, posterior, following, promise = self._cycle(part, state, tolerance)
            fitted = fitted.updated(scenes, state)
            going = indices(promise > max(tolerance, GROWING / 4))
            if not len(going):
                break
            part, scenes, state = part.select(going), scenes[going], following.select(going)
        if len(posterior.mean) < len(data.y):
            posterior = self.view(data, fitted).posterior(
                fitted.coords, fitted.active, fitted.ridge, slopes=True
            )
        return fitted, posterior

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
        if not self.orders:
            return moved, ratio
        evidence = posterior.evidence
        ground = state.diffuse[:, 1:].sum(-1) * posterior.noise * evidence.snapshots * evidence.samples
        scenes = indices((ground > search.sure * evidence.snapshots * posterior.noise) & (misses == 0))
        if not len(scenes):
            return moved, ratio
        state = state.select(scenes)
        white = evidence.select(scenes).unwhitened().posterior(state.coords, state.active, state.ridge)
        dictionary, codes = white.evidence.dictionary, ground_codes(white.evidence, 1)[0]
        still = (white.residual().flatten(1, 2) @ codes.mH @ codes).view_as(white.evidence.y)
        buried, strength = add_several(state, white, search.scan.peaks(dictionary, still, 1), 1, search.sure)
        # With few channels no point stands out of diffuse power fitted to it, however alone it is.
        share = white.misfit * strength / (strength + evidence.samples) / ground[scenes]
        promise = -dictionary.legs[0] * dictionary.legs[1] * (1 - share).clamp_min(1e-3).log()
        wins = indices(promise > _BURIED * search.sure)
        return moved.updated(scenes[wins], buried.select(wins)), ratio.index_fill(
            0, scenes[wins], search.sure
        )

    def consolidate(self, search: Search, data: Evidence, state: State) -> State:
        """One point per object: undo doubtful Doppler aliases, drop fragments, and refit."""
        for _ in range(_REPAIRS if self.orders else 0):
            evidence = _with_errors(data, state)
            fewer, changed = unaliased(search.scan, evidence, state)
            parts = fragments(evidence, fewer)
            if not len(scenes := indices(changed | parts.any(-1))):
                break
            fewer = replace(fewer, active=fewer.active & ~parts).select(scenes).packed()
            state = state.updated(scenes, self.fit(data.select(scenes), fewer, GROWING)[0])
        state, posterior = self.fit(data, state, FINAL)
        return replace(state, active=state.active & (posterior.significance() > search.worth)).packed()

    def report(self, data: Evidence, state: State) -> Solution:
        """The solution, its covariance widened by what the errors leave unknown."""
        evidence = self.view(data, state)
        solution = finish(evidence, state)
        with torch.no_grad():
            posterior = evidence.posterior(state.coords, state.active, state.ridge, slopes=True)
            spread = GainFit.of(GainSystem.of(posterior, state.coords), state.log_gains).spread
        covariance = solution.covariance + own_blocks(spread @ spread.mT, state.active.shape[1])
        return replace(solution, covariance=covariance, clutter_to_noise=state.diffuse[:, 1:].sum(-1))

    def _cycle(
        self, data: Evidence, state: State, tolerance: float
    ) -> tuple[State, Posterior, State, Tensor]:
        """The points fitted, their posterior, the state with the next levels and errors, and what that promises."""
        evidence, anchors = _with_errors(data, state), state.coords
        if self.orders:
            diffuse = Diffuse.of(evidence, state)
            state = diffuse.fit(evidence, state, iterations=2)
            evidence = evidence.whitened(diffuse.whitening(state.diffuse))
        state, posterior = super().fit(evidence, state, tolerance)
        gains = GainFit.of(GainSystem.of(posterior, state.coords), state.log_gains)
        state = replace(state, cost=state.cost + gains.price)
        following = replace(state, log_gains=gains.log_gains)
        if not self.orders:
            return state, posterior, following, gains.promise
        levels, promise = diffuse.step(posterior, state.diffuse)
        moved = ((state.coords - anchors).abs().amax(-1) * state.active).amax(-1) > _STALE_HALO
        promise = (gains.promise + promise).masked_fill(moved & (state.diffuse[:, 0] > 0), torch.inf)
        return state, posterior, replace(following, diffuse=levels), promise


def _with_errors(data: Evidence, state: State) -> Evidence:
    return replace(data, dictionary=data.dictionary.with_errors(state.log_gains))

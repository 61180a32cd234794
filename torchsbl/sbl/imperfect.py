"""The model for scenes that points in white noise do not describe: element errors and diffuse power."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.tensors import constants, indices
from torchsbl.problem import Solution
from torchsbl.sbl.diffuse import Diffuse, spreads, still_codes
from torchsbl.sbl.doubt import slow_points
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.finish import finish, own_blocks
from torchsbl.sbl.gains import GainFit
from torchsbl.sbl.objects import merge, visible
from torchsbl.sbl.propose import add_several
from torchsbl.sbl.refine import descend
from torchsbl.sbl.search import FINAL, GROWING, Search, WhiteNoise
from torchsbl.sbl.state import State

_CYCLES, _STEPS = 8, 3
_IMPATIENCE = 5.0  # factor on the tolerance from one cycle to the next
_EARLY, _MANY = 5, 6  # points
_SLOW_CROWD = 5
_SHARE_OF_GROUND = 0.15
_STALE_HALO = 0.2  # cells between a point and where its halo was put
_BURIED_POINTS, _BURIED_SHARE = 2, 0.72  # so few points that explain so much of the ground are tried


@dataclass(frozen=True)
class Imperfect(WhiteNoise):
    """Points, element errors, a halo and `groups` groups of ground clutter (no diffuse power if zero).

    A model that is not the `widest` gives up where the ground is plainly wider than it can follow.
    """

    groups: int
    widest: bool

    def together(self, least: Tensor) -> Tensor:
        """A fit has so many steps that empty slots cost less than further batches would."""
        return 2 * least + 3

    def adopt(self, data: Evidence, state: State) -> State:
        """The points of `state`, with no errors or diffuse power yet."""
        levels = data.total.new_zeros(len(data.y), self.groups + 1 if self.groups else 0)
        errors = data.y.new_zeros(len(data.y), sum(data.dictionary.legs[:2]))
        return replace(state, diffuse=levels, log_gains=errors)

    def fit(self, data: Evidence, state: State, tolerance: float) -> tuple[State, Posterior]:
        """Cycle through levels, points and errors, scene by scene, until a cycle gains little."""
        scenes, part, fitted = torch.arange(len(data.y), device=data.y.device), data, state
        for cycle in range(_CYCLES):
            state, posterior, following, promise = self._cycle(part, state, tolerance)
            fitted = fitted.updated(scenes, state)
            going = indices(promise > max(tolerance, GROWING / 4) * _IMPATIENCE ** min(cycle, 3))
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
        return data.whitened(Diffuse.of(data, state).whitening(state.diffuse) if self.groups else None)

    def propose(
        self, search: Search, state: State, posterior: Posterior, misses: Tensor
    ) -> tuple[State, Tensor]:
        """As in white noise; but first any point that the diffuse power has taken for its own."""
        moved, ratio = super().propose(search, state, posterior, misses)
        if not self.groups:
            return moved, ratio
        evidence = posterior.evidence
        if not self.widest:
            ratio = ratio * (slow_points(evidence, state) < _SLOW_CROWD)
        ground = state.diffuse[:, 1:].sum(-1) * posterior.noise * evidence.snapshots * evidence.samples
        scenes = indices(
            (ground > search.sure * evidence.snapshots * posterior.noise)
            & (misses == 0)
            & (state.count < _EARLY)
        )
        if not len(scenes):
            return moved, ratio
        state = state.select(scenes)
        white = evidence.select(scenes).unwhitened().posterior(state.coords, state.active, state.ridge)
        buried, explained = _buried(search, state, white)
        wins = indices(explained > _BURIED_SHARE * ground[scenes])
        return moved.updated(scenes[wins], buried.select(wins)), ratio.index_fill(
            0, scenes[wins], search.sure
        )

    def divisible(self, state: State, posterior: Posterior) -> Tensor:
        """Not the coherent points with a halo, once there are many: more would only be fragments."""
        if not self.groups:
            return state.active
        many = (state.count >= _MANY) & (posterior.evidence.looks == 1)
        return state.active & ~(visible(posterior.evidence, state)[0] & many[:, None])

    def report(self, search: Search, evidence: Evidence, state: State) -> Solution:
        """One detection for each object, its covariance widened by what the errors leave unknown."""
        with torch.no_grad():
            state, fitted = self.fit(evidence, state, FINAL)
        evidence, objects = _with_errors(evidence, state), state
        if self.groups:
            with torch.no_grad():
                objects, left_out = merge(search.scan, fitted, state)
            whitening = Diffuse.of(evidence, state).whitening(state.diffuse)
            evidence = replace(evidence, y=evidence.y - left_out).whitened(whitening)
        objects = objects.packed()
        solution = finish(evidence, objects)
        with torch.no_grad():
            posterior = evidence.posterior(objects.coords, objects.active, objects.ridge, slopes=True)
            widening = own_blocks(GainFit.of(posterior, objects).covariance, objects.active.shape[1])
        solution = replace(solution, covariance=solution.covariance + widening)
        if not self.groups:
            return solution
        levels, widths = state.diffuse[:, 1:], constants(spreads(self.groups), widening.device)
        spread = (levels @ widths.square() / levels.sum(-1).clamp_min(1e-300)).sqrt()
        # A point that rivals the whole of the ground is not one of its scatterers.
        power = posterior.energies / (evidence.snapshots * posterior.noise[:, None])
        faint = power < _SHARE_OF_GROUND * levels.sum(-1, keepdim=True)
        return replace(solution, clutter_to_noise=levels.sum(-1), clutter_spread=spread[:, None] * faint)

    def _cycle(
        self, data: Evidence, state: State, tolerance: float
    ) -> tuple[State, Posterior, State, Tensor]:
        """The points fitted; their posterior; the state with the next levels and errors; its promise."""
        evidence, anchors = _with_errors(data, state), state.coords
        if self.groups:
            diffuse = Diffuse.of(evidence, state)
            state = diffuse.fit(evidence, state, iterations=1 if self.groups == 1 else 3)
            evidence = evidence.whitened(diffuse.whitening(state.diffuse))
        hasty = tolerance > FINAL
        state, posterior = descend(evidence, state, tolerance, hasty, _STEPS if hasty else 3 * _STEPS)
        gains = GainFit.of(posterior, state)
        state = replace(state, cost=state.cost + gains.price)
        following = gains.following
        if not self.groups:
            return state, posterior, following, gains.promise
        levels, promise = diffuse.step(posterior, state.diffuse)
        moved = ((state.coords - anchors).abs().amax(-1) * state.active).amax(-1) > _STALE_HALO
        promise = (
            gains.promise + promise + 2 * GROWING * ((moved & (state.diffuse[:, 0] > 0)) | ~state.converged)
        )
        return state, posterior, replace(following, diffuse=levels), promise


def _buried(search: Search, state: State, white: Posterior) -> tuple[State, Tensor]:
    """`state` with the points that best explain the ground's share of the residual, and that energy [batch].

    With few channels no point stands out of diffuse power fitted to it, however alone it is.
    """
    dictionary, codes = white.evidence.dictionary, still_codes(white.evidence)
    still = (white.residual().flatten(1, 2) @ codes.mH @ codes).view_as(white.evidence.y)
    peaks = search.scan.peaks(dictionary, still, 3 * _BURIED_POINTS)
    slow = peaks[..., dictionary.names.index("doppler")].abs() < 1
    # Two still points can mimic one at their Doppler alias, and the reverse.
    pair = add_several(state, white, peaks, slow, _BURIED_POINTS, search.sure)[0]
    lone = add_several(state, white, peaks, torch.ones_like(slow), 1, search.sure)[0]
    left = torch.stack([white.evidence.posterior(s.coords, s.active, s.ridge).misfit for s in (pair, lone)])
    better = indices(left[1] < left[0])
    return pair.updated(better, lone.select(better)), white.misfit - left.amin(0)


def _with_errors(data: Evidence, state: State) -> Evidence:
    return replace(data, dictionary=data.dictionary.with_errors(state.log_gains))

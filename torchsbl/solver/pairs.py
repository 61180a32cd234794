"""Coherent echoes in phase, a fraction of a cell apart, which pass for one point to first order."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices, take
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.finish import finish
from torchsbl.solver.moves import halve, split
from torchsbl.solver.problem import Solution
from torchsbl.solver.refine import descend
from torchsbl.solver.search import FINAL, Search
from torchsbl.solver.state import State

_PROBE = 0.15  # cells
_SUSPICION = 3.0  # nats of likelihood that a second point must bring to widen the stated error
_SAME_NOISE = 1.2


def reconsider(evidence: Evidence, search: Search, solution: Solution) -> Solution:
    """Try each scene's most doubtful point as two.

    Two that pass the threshold are reported. Where they fall short but fit clearly better, the one
    point's covariance takes in their spread, for either may be the scatterer it is taken for.
    """
    with torch.no_grad():
        data, coords = evidence.compressed(), solution.coords.detach()
        ridge = data.posterior(coords, solution.valid, None).next_ridge()
        state = State.at(coords, ridge, solution.valid)
        posterior = data.posterior(coords, state.active, ridge, slopes=True)
        # A scene with element errors or diffuse power is not for white noise to judge.
        white = posterior.residual_noise(posterior.axes) < _SAME_NOISE * solution.noise
        scenes = indices(white & (state.count > 0) & (state.count < search.limit) & (solution.status == 0))
        if not len(scenes):
            return solution
        data, posterior = data.select(scenes), posterior.select(scenes)
        state = replace(state.select(scenes), cost=posterior.cost)
        two, after = _best_pair(data, state, posterior)
        resolved = search.score(data, two) < search.score(data, state)
        likelihood = data.snapshots * data.samples * (posterior.noise / after.noise).log()
        likelihood = likelihood + posterior.misfit / posterior.noise - after.misfit / after.noise
        chance = data.snapshots - 1 + math.sqrt(data.snapshots - 1)  # of its further amplitudes
        spread = _spread(state, two, after) * (likelihood > _SUSPICION + chance)[:, None, None, None]
    solution = replace(solution, blur=solution.blur.index_add(0, scenes, spread))
    if not len(wins := indices(resolved)):
        return solution
    with torch.no_grad():
        two = search.prune(data.select(wins), two.select(wins).packed())
    return solution.updated(scenes[wins], finish(evidence.select(scenes[wins]), two))


def _best_pair(data: Evidence, state: State, posterior: Posterior) -> tuple[State, Posterior]:
    """The better fitted of two splits: along the residual's curvature, and along its slope."""
    curved, sloped = (
        descend(data, start, 10 * FINAL, steps=12)[0]
        for start in (halve(state, *_widest(state, posterior)), split(state, posterior, state.active)[0])
    )
    better = indices(sloped.cost < curved.cost)
    best = curved.updated(better, sloped.select(better))
    return best, data.posterior(best.coords, best.active, best.ridge)


def _widest(state: State, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The slot [batch, 1] whose echo is most smeared, and the offset [batch, 1, D] to either half.

    Beside a smeared point the residual follows its amplitude, by a quadratic form of the offset.
    """
    eye = torch.eye(posterior.axes, dtype=torch.float64, device=state.coords.device)
    rows, columns = torch.triu_indices(len(eye), len(eye), device=eye.device)
    probes = state.coords[:, :, None] + _PROBE / 2 * (eye[rows] + eye[columns])
    beside = posterior.evidence.atoms(probes.flatten(1, 2), state.active.repeat_interleave(len(rows), 1))
    own = replace(
        posterior.atoms, space=posterior.atoms.space[:, :1], time=posterior.atoms.time[:, :1], tied=0
    )
    phase = own.cross(beside).unflatten(2, probes.shape[1:3]).diagonal(dim1=1, dim2=2).mT.sgn()
    matched = beside.project(posterior.residual()).unflatten(1, probes.shape[1:3])
    along = ((matched @ posterior.mean[..., None].conj())[..., 0] * phase).real
    along = along / posterior.energies.clamp_min(1e-300).sqrt()[..., None]
    on_axis = along[..., rows == columns]
    form = eye.new_zeros(*along.shape[:2], *eye.shape)
    form[..., columns, rows] = 2 * along - (on_axis[..., rows] + on_axis[..., columns]) / 2
    values, vectors = torch.linalg.eigh(form.nan_to_num(0.0, 0.0, 0.0))
    slot = values[..., -1].where(state.active, -torch.inf).argmax(1, keepdim=True)
    return slot, _PROBE * take(vectors[..., -1], slot)


def _spread(one: State, two: State, posterior: Posterior) -> Tensor:
    """The scatter [batch, K, D, D] of the points of `two` about the nearest of `one`, weighted by power."""
    gap = posterior.evidence.dictionary.difference(two.coords[:, None], one.coords[:, :, None])
    nearest = gap.norm(dim=-1).where(one.active[..., None], torch.inf).argmin(1, keepdim=True)
    weights = torch.zeros_like(gap[..., 0]).scatter(1, nearest, posterior.energies[:, None])
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1e-300)
    return (gap * weights[..., None]).mT @ gap

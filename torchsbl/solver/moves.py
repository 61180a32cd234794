"""The moves that add a point to a scene: adding a peak of the residual, and splitting a point in two.

Each move comes with its power ratio: the power that it explains, over the mean that noise alone would give.
The searches compare that ratio with their thresholds. An atom is the echo of a point with unit amplitude, and
its slopes are its derivatives along the axes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl._core.linalg import cholesky, diagonal, energy, identity, safe_divisor
from torchsbl.model.atoms import Atoms
from torchsbl.solver.evidence import MIN_PRIOR_PRECISION, Posterior
from torchsbl.solver.problem import NOISE_FLOOR
from torchsbl.solver.state import State

# A further candidate of the same scan must keep this share of its energy once the earlier ones are added.
# Otherwise it may be their sidelobe.
_SHARE_KEPT = 0.6
# Cells from a point to either half. Nearer halves could hardly be told apart; farther ones are two peaks.
_SPLIT_OFFSET_RANGE = (0.005, 0.3)
_NEIGHBOUR_OFFSET = 0.6  # cells from a point to a candidate beside it: on the flank of its main lobe
_LEAST_SHARE_AFTER_REFIT = 0.05  # of a candidate's energy; a linearised refit cannot be trusted to take more


class Addition(NamedTuple):
    """A candidate for a new point. Each field is [batch, 1].

    Attributes:
        slot: its place among the candidates.
        free_energy: the energy of its atom that no other point explains.
        ratio: its power ratio.
    """

    slot: Tensor
    free_energy: Tensor
    ratio: Tensor


def add_points(
    state: State, posterior: Posterior, candidates: Tensor, allowed: Tensor, most: int, threshold: float
) -> tuple[State, Tensor]:
    """Add the best candidates to `state`, one after another, by their exact gain of evidence.

    Args:
        state: the present points.
        posterior: the posterior at `state`.
        candidates: coordinates, [batch, M, D].
        allowed: the candidates that may be added, [batch, M].
        most: how many may be added.
        threshold: the power ratio that a candidate needs, except for the best, which is always added.

    Returns:
        The state with further slots, and the best candidate's power ratio, [batch].
    """
    additions = []
    for addition in rank_additions(posterior, candidates, allowed):
        additions.append(addition)
        if len(additions) == most or not (addition.ratio > threshold).any():
            break
    slots, free_energies, ratios = (torch.cat(column, 1) for column in zip(*additions, strict=True))
    is_added = (ratios > threshold).cummin(1).values
    is_added[:, 0] = True
    prior_precision = best_prior_precision(posterior, free_energies, ratios)
    return state.extended(take_slots(candidates, slots), prior_precision, is_added), ratios[:, 0]


def rank_additions(
    posterior: Posterior, candidates: Tensor, preference: Tensor, share_of_first: float = 0.0
) -> Iterator[Addition]:
    """Yield the candidates in the order in which they explain most, each given the earlier ones.

    Shapes are fixed, and nothing is read on the host.

    Args:
        posterior: that of the present points.
        candidates: coordinates, [batch, M, D].
        preference: a weight on each candidate's explained energy, [batch, M]. Zero rules it out.
        share_of_first: a later candidate that explains less than this share of the best one's energy is
            yielded as explaining nothing.
    """
    atoms, cross, matched = _inner_products(posterior, candidates, blocks=1)
    gram, overlap = atoms.gram(), posterior.root.bmm(cross)
    # The candidates' Gram matrix, with the part that the present points explain taken out.
    free_gram, floor = gram.baddbmm(overlap.mH, overlap, alpha=-1), _energy_floor(diagonal(gram))
    free_energies = diagonal(free_gram).maximum(floor)
    explained = (preference > 0) * energy(matched) / free_energies
    total = torch.zeros_like(explained[:, :1])
    least = (_SHARE_KEPT * explained).where(explained > 0, torch.inf)
    if share_of_first:
        least = least.maximum(share_of_first * explained.amax(-1, keepdim=True))
    for _ in range(candidates.shape[1]):
        slot = (preference * explained).argmax(-1, keepdim=True)
        best, free_energy = explained.gather(1, slot), free_energies.gather(1, slot)
        total = total + best
        yield Addition(slot, free_energy, best / _noise_energy(posterior, total))
        # One step of Gram-Schmidt takes the chosen candidate out of the others.
        row = take_slots(free_gram, slot)
        weights = row.mH / free_energy[..., None]
        matched = matched.addcmul(weights, take_slots(matched, slot), value=-1)
        free_gram = free_gram.addcmul(weights, row, value=-1)
        free_energies = diagonal(free_gram).maximum(floor)
        explained = energy(matched) / free_energies
        explained = explained * (explained > least)


def candidates_with_refit(
    state: State, posterior: Posterior, peaks: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Choose the best of `peaks` and of the places beside each point, with the points free to move.

    A point that has shifted to cover a coherent neighbour leaves no peak where that neighbour is.

    Args:
        state: the present points.
        posterior: the posterior at `state`, with slopes.
        peaks: coordinates, [batch, M, D].
        count: how many to choose.

    Returns:
        Their coordinates [batch, count, D], prior precisions and power ratios [batch, count], best first.
    """
    steps = _NEIGHBOUR_OFFSET * torch.eye(posterior.axes, dtype=peaks.dtype, device=peaks.device)
    neighbours = state.coords[:, :, None] + torch.cat([steps, -steps])
    candidates = torch.cat([peaks, neighbours.flatten(1, 2)], 1)
    allowed = state.active.repeat_interleave(neighbours.shape[2], 1)
    allowed = torch.cat([torch.ones_like(peaks[..., 0], dtype=torch.bool), allowed], 1)

    atoms, cross, matched = _inner_products(posterior, candidates, blocks=posterior.atoms.space.shape[1])
    on_atoms, on_slopes = cross.tensor_split([state.active.shape[1]], 1)
    own_energy = energy(atoms.space[:, 0]) * energy(atoms.time[:, 0])
    free_energy = own_energy - (on_atoms.conj() * (posterior.sigma @ on_atoms)).real.sum(1)
    # The part of each candidate that the points could also explain by moving.
    aligned = (posterior.mean.conj() @ matched.mT).repeat(1, posterior.axes, 1)
    gradient = (aligned * (on_slopes - posterior.coupling @ on_atoms)).real
    shared = 2 * posterior.uncertainty(gradient) / (posterior.noise[:, None] * safe_divisor(energy(matched)))
    free_energy = (free_energy - shared).maximum(_LEAST_SHARE_AFTER_REFIT * free_energy)
    free_energy = free_energy.maximum(_energy_floor(own_energy))

    explained, slots = (allowed * energy(matched) / free_energy).topk(count)
    ratios = explained / _noise_energy(posterior, explained)
    prior_precision = best_prior_precision(posterior, free_energy.gather(1, slots), ratios)
    return take_slots(candidates, slots), prior_precision, ratios


def split_point(state: State, posterior: Posterior, allowed: Tensor) -> tuple[State, Tensor]:
    """Split the point that `best_split` chooses. Return the new state and the power ratio [batch]."""
    slot, offset, ratio = best_split(posterior, allowed)
    return halve(state, slot, offset), ratio[:, 0]


def best_split(posterior: Posterior, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Find the point that looks most like two.

    Two scatterers that are fitted as one leave a residual along its slopes. The principal direction of that
    residual joins the two, and its size over the amplitude is their spread.

    Args:
        posterior: that of the present points, with slopes.
        allowed: the points that may be split, [batch, K].

    Returns:
        Its slot [batch, 1], the offset [batch, 1, D] to either half in cells, and the power ratio [batch, 1].
    """
    residual = torch.view_as_real(posterior.slope_residual).flatten(3).transpose(1, 2)
    residual = residual * allowed[..., None, None]  # [batch, K, D, 2 · columns]
    metric = posterior.slope_gram.diagonal(dim1=2, dim2=4).real.permute(0, 3, 1, 2)  # [batch, K, D, D]
    metric = metric.add(
        identity(posterior.axes, metric.dtype, metric.device), alpha=min_slope_energy(posterior)
    )
    factor = cholesky(metric)
    whitened = torch.linalg.solve_triangular(factor.mT, residual.mT, upper=True, left=False)
    slot = torch.linalg.vector_norm(whitened.detach(), dim=(2, 3)).argmax(1, keepdim=True)

    factor, residual, metric = (take_slots(tensor, slot)[:, 0] for tensor in (factor, residual, metric))
    direction = _leading_eigenvector(torch.cholesky_solve(residual @ residual.mT, factor))
    slope_energy = safe_divisor(direction @ metric @ direction.mT)[:, 0]
    along = direction @ residual
    explained = torch.linalg.vecdot(along, along) / slope_energy
    squared_spread = explained / safe_divisor(slope_energy * posterior.energies.gather(1, slot))
    offset = direction * safe_divisor(squared_spread).sqrt().clamp(*_SPLIT_OFFSET_RANGE)[..., None]
    return slot, offset, explained / _noise_energy(posterior, explained)


def min_slope_energy(posterior: Posterior) -> float:
    """Return a floor under a slope's energy with the atoms projected out: half its digits may be lost."""
    return torch.finfo(posterior.misfit.dtype).eps ** 0.5 * posterior.evidence.samples


def halve(state: State, slot: Tensor, offset: Tensor) -> State:
    """Replace the point in `slot` [batch, 1] by two of half its power, at ±`offset` [batch, 1, D] from it."""
    coords, prior_precision = take_slots(state.coords, slot), 2 * state.prior_precision.gather(1, slot)
    state = replace(
        state,
        coords=state.coords.scatter(1, slot[..., None].expand_as(offset), coords - offset),
        prior_precision=state.prior_precision.scatter(1, slot, prior_precision),
    )
    return state.extended(coords + offset, prior_precision, state.active.gather(1, slot))


def best_prior_precision(posterior: Posterior, free_energy: Tensor, ratio: Tensor) -> Tensor:
    """Return the prior precision [batch, n] that maximises the evidence of new points.

    Args:
        posterior: that of the present points.
        free_energy: the energy of each new atom that no other point explains, [batch, n].
        ratio: each new point's power ratio, [batch, n].
    """
    evidence = posterior.evidence
    if evidence.has_own_looks:
        ratio = ratio * (evidence.snapshots / evidence.looks)[:, None]
    # A point below the noise still gets a little power, so that the refinement can move it.
    return (free_energy / (ratio - 1).clamp_min(0.1)).clamp_min(MIN_PRIOR_PRECISION * evidence.samples)


def _inner_products(posterior: Posterior, candidates: Tensor, blocks: int) -> tuple[Atoms, Tensor, Tensor]:
    """Return the candidates' atoms, ⟨column, candidate⟩ and ⟨candidate, residual⟩.

    The columns are the first `blocks` of the posterior's atoms and slopes; one block is the atoms alone.
    """
    evidence, old = posterior.evidence, posterior.atoms
    atoms = evidence.atoms(candidates, torch.ones_like(candidates[..., 0], dtype=torch.bool))
    cross = Atoms(old.space[:, :blocks], old.time[:, :blocks], old.tied if blocks > 1 else 0).cross(atoms)
    on_points = cross[:, : posterior.mean.shape[1]]
    return atoms, cross, atoms.project(evidence.y).baddbmm(on_points.mH, posterior.mean, alpha=-1)


def _energy_floor(own_energy: Tensor) -> Tensor:
    """Return what rounding may leave of a candidate's energy when it coincides with a point."""
    return safe_divisor(torch.finfo(own_energy.dtype).eps ** 0.5 * own_energy)


def _noise_energy(posterior: Posterior, explained: Tensor) -> Tensor:
    """Return the noise energy in one atom over all snapshots, once `explained` [batch, n] is removed."""
    evidence = posterior.evidence
    if evidence.noise is not None:
        return evidence.snapshots * evidence.noise[:, None]
    misfit = posterior.misfit[:, None]
    # One move is believed to lower the misfit by 30 dB at most, since `explained` is approximate.
    per_sample = (misfit - explained).maximum(1e-3 * misfit) / max(evidence.samples - 1, 1)
    return per_sample.clamp_min(evidence.snapshots * NOISE_FLOOR)


def _leading_eigenvector(matrix: Tensor) -> Tensor:
    """Approximate the leading unit eigenvector [batch, 1, D] of `matrix` [batch, D, D] by squaring twice."""
    matrix = matrix / safe_divisor(diagonal(matrix).sum(-1))[:, None, None]
    matrix = matrix @ matrix
    matrix = matrix @ matrix
    vector = take_slots(matrix.mT, diagonal(matrix).argmax(-1, keepdim=True))
    return vector / safe_divisor(torch.linalg.vecdot(vector, vector)).sqrt()[..., None]

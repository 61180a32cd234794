"""The pair test, which `settle` applies to scenes with coherent echoes.

Two coherent echoes in phase, a fraction of a cell apart, look like one point to first order, so the search's
split move does not find them. They show in the second order: the echo is wider than a point's.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsbl._core.batching import pad_slots, take_slots, true_indices
from torchsbl._core.linalg import diagonal, safe_divisor
from torchsbl.selection.joint_model import JointSearch
from torchsbl.solver.evidence import Posterior
from torchsbl.solver.moves import halve
from torchsbl.solver.refine import FEW_STEPS, refine_points
from torchsbl.solver.significance import FINAL_TOLERANCE
from torchsbl.solver.state import State

# Cells from a point to its probes: within the quadratic top of the main lobe, and well above rounding.
_PROBE_OFFSET = 0.15
# Nats that a second point must gain for a pair to be suspected. These are odds of 100 to 1.
_SUSPICION_NATS = 4.6


def resolve_pairs(search: JointSearch, state: State, posterior: Posterior) -> tuple[State, Tensor]:
    """Fit each scene's widest echo as two points, and keep both if that improves the score.

    Two points may fit clearly better and yet fall short of the detection penalty. The one point then stays,
    and its stated error takes in the spread of the two, because either could be the real scatterer.

    Args:
        search: gives the score and the limit on points.
        state: the fitted points.
        posterior: the posterior at `state`.

    Returns:
        The points, and the covariance to add to each, in cells², [batch, K, D, D].
    """
    extra_covariance = state.coords.new_zeros(*state.coords.shape, state.coords.shape[2])
    slot, offset, expected_gain = _widest_echo(state, posterior)
    scenes = true_indices((expected_gain > _SUSPICION_NATS) & (state.count < search.limit))
    if not len(scenes):
        return state, extra_covariance

    single, before = state.select(scenes), posterior.select(scenes)
    evidence = before.evidence
    pair = halve(single, slot[scenes], offset[scenes])
    pair, after = refine_points(evidence, pair, 10 * FINAL_TOLERANCE, steps=2 * FEW_STEPS)
    is_resolved = search.score(evidence, pair) < search.score(evidence, single)

    log_likelihood_ratio = evidence.observed * (before.noise / after.noise).log()
    log_likelihood_ratio = log_likelihood_ratio + before.misfit / before.noise - after.misfit / after.noise
    # The second point's amplitudes in the other snapshots fit noise: allow their mean gain and one deviation.
    gain_from_noise = evidence.snapshots - 1 + math.sqrt(evidence.snapshots - 1)
    is_suspected = (log_likelihood_ratio > _SUSPICION_NATS + gain_from_noise) & ~is_resolved
    extra_covariance[scenes] = _scatter_about(single, pair, after) * is_suspected[:, None, None, None]

    resolved = true_indices(is_resolved)
    state = state.updated(scenes[resolved], pair.select(resolved))
    return state, pad_slots(extra_covariance, state.active.shape[1])


def _widest_echo(state: State, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
    """Return the widest echo's slot [batch, 1], the offset [batch, 1, D] to a half, and the gain [batch].

    Beside a widened echo the residual is in phase with the echo, and grows as a quadratic form of the offset.
    The form's largest eigenvalue is the width in standard deviations, and its square is the gain in nats.
    """
    eye = torch.eye(posterior.axes, dtype=state.coords.dtype, device=state.coords.device)
    # One probe for each element of the form's triangle: along each axis, and between each two axes.
    rows, columns = torch.triu_indices(len(eye), len(eye), device=eye.device)
    excess = _residual_beside(state, posterior, _PROBE_OFFSET / 2 * (eye[rows] + eye[columns]))
    on_axis = excess[..., rows == columns]
    form = eye.new_zeros(*excess.shape[:2], *eye.shape)
    form[..., columns, rows] = 2 * excess - (on_axis[..., rows] + on_axis[..., columns]) / 2
    widths, directions = torch.linalg.eigh(form.nan_to_num(0.0, 0.0, 0.0))
    width, slot = widths[..., -1].where(state.active, 0.0).max(1, keepdim=True)
    return slot, _PROBE_OFFSET * take_slots(directions[..., -1], slot), width[:, 0].clamp_min(0.0).square()


def _residual_beside(state: State, posterior: Posterior, offsets: Tensor) -> Tensor:
    """Return the residual in phase with each point at ±`offsets` [n, D], over its noise, [batch, K, n]."""
    probes = state.coords[:, :, None] + torch.cat([offsets, -offsets])
    probe_shape = probes.shape[1:3]
    is_active = state.active.repeat_interleave(probes.shape[2], 1)
    probe_atoms = posterior.evidence.atoms(probes.flatten(1, 2), is_active)
    atoms = posterior.atoms
    point_atoms = replace(atoms, space=atoms.space[:, :1], time=atoms.time[:, :1], tied=0)
    phase = point_atoms.cross(probe_atoms).unflatten(2, probe_shape).diagonal(dim1=1, dim2=2).mT.sgn()
    matched = probe_atoms.project(posterior.residual).unflatten(1, probe_shape)
    in_phase = ((matched @ posterior.mean[..., None].conj())[..., 0] * phase).real
    # The mean of the two sides cancels the first order. The prior's shrinkage leaves a residual even on the
    # point itself, which is taken out.
    excess = in_phase.unflatten(2, (2, -1)).mean(2)
    excess = excess - (posterior.prior_precision * posterior.energies)[..., None]
    atom_energies = diagonal(posterior.gram)[:, : state.active.shape[1]]
    deviation = safe_divisor(posterior.energies * atom_energies * posterior.noise[:, None]).sqrt()
    # Over a uniform aperture u, an offset δ bends the atom by (2π δ u)² / 2, and u² deviates by 1 / √180.
    return excess / deviation[..., None] * math.sqrt(180) / (2 * (math.pi * _PROBE_OFFSET) ** 2)


def _scatter_about(single: State, pair: State, posterior: Posterior) -> Tensor:
    """Return the power-weighted scatter [batch, K, D, D] of `pair`'s points about the nearest of `single`."""
    gaps = posterior.evidence.dictionary.difference(pair.coords[:, None], single.coords[:, :, None])
    nearest = gaps.norm(dim=-1).where(single.active[..., None], torch.inf).argmin(1, keepdim=True)
    weights = torch.zeros_like(gaps[..., 0]).scatter(1, nearest, posterior.energies[:, None])
    weights = weights / safe_divisor(weights.sum(-1, keepdim=True))
    return (gaps * weights[..., None]).mT @ gaps

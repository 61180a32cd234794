"""From points to objects, in scenes whose diffuse power or element errors show that echoes are not points."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2, energy
from torchsbl.sbl.diffuse import STILL, Diffuse, doppler_cells, halo_powers
from torchsbl.sbl.doubt import slowest_alias, together
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.refine import descend
from torchsbl.sbl.scan import Scan
from torchsbl.sbl.state import State

_VISIBLE = 3.0  # diffuse power over the noise, in one dimension of its space
_ONE_OBJECT = 1.0  # cells, on every axis
_LINE = 1.5  # Doppler cells
_SAME_DIRECTION = 0.25  # cells
_SIDEBAND, _FAINT = 0.01, 0.1  # of the stronger point's power
# Nats by which a fast reading must beat the slowest alias; more where a halo shows mixed echoes.
_ALIAS_ODDS, _ALIAS_ODDS_IN_HALO = 7.0, 12.0


def visible(evidence: Evidence, state: State) -> tuple[Tensor, Tensor]:
    """Whether each point's halo [batch, K], and the ground [batch], stand above the noise."""
    _, turns, length = evidence.dictionary.legs[:3]
    levels = state.diffuse * length / turns
    return levels[:, :1] * halo_powers(evidence, state) > _VISIBLE, levels[:, 1:].sum(-1) > _VISIBLE


def merge(scan: Scan, fitted: Posterior, state: State) -> tuple[State, Tensor]:
    """One point for each object, and the part of the samples [batch, columns, rx, T] that this leaves out.

    The fragments of an object and its Doppler aliases give way to the point that best fits their
    joint echo. `fitted` is the posterior at `state`.
    """
    white = fitted.evidence.unwhitened()
    points = replace(fitted, evidence=white, atoms=white.atoms(state.coords, state.active))
    rank = points.energies.argsort(descending=True, stable=True).argsort()
    starts, folded, aliases, grounded = _aliases(scan, points, state)
    parts = (_fragments(points, replace(state, coords=starts)) | aliases) & (rank[:, :, None] > rank[:, None])
    slots = torch.arange(rank.shape[1], device=rank.device)
    owner = rank[:, None].where(parts, len(slots)).argmin(-1).where(parts.any(-1), slots)
    for _ in range(len(slots).bit_length()):
        owner = owner.gather(1, owner)
    members = (owner[:, None] == slots[:, None]) & (state.active & ~grounded)[:, None]
    kept = members.diagonal(dim1=1, dim2=2)
    changed = kept & (folded | (members.sum(-1) > 1))
    left_out = points.atoms.synthesise(
        points.mean * (state.active & ~grounded & (changed | ~kept))[..., None]
    )
    state = replace(state, active=kept)
    scene, slot = changed.nonzero().T
    if not len(scene):
        return state, left_out
    atoms = replace(points.atoms, space=points.atoms.space[scene], time=points.atoms.time[scene])
    echo = atoms.synthesise(points.mean[scene] * members[scene, slot][..., None])
    dictionary, total = white.dictionary.select(scene), energy(echo, 3)
    alone = Evidence(echo, dictionary, fitted.noise[scene], white.snapshots, total, white.looks[scene])
    start = State.at(starts[scene, slot, None], state.ridge[scene, slot, None], changed[scene, slot, None])
    single, posterior = descend(alone, start, tolerance=0.1)
    coords = state.coords.index_put((scene, slot), single.coords[:, 0])
    ridge = state.ridge.index_put((scene, slot), single.ridge[:, 0])
    left_out = left_out.index_add(0, scene, posterior.atoms.synthesise(posterior.mean), alpha=-1)
    return replace(state, coords=coords, ridge=ridge), left_out


def _fragments(points: Posterior, state: State) -> Tensor:
    """Whether point i could be a part of point j, [batch, K, K]: within its cell, and coherent with it."""
    evidence, dictionary = points.evidence, points.evidence.dictionary
    halo, ground = visible(evidence, state)
    gap = dictionary.difference(state.coords[:, :, None], state.coords[:, None]).abs()
    apart, share = gap.amax(-1), points.energies[:, :, None] / points.energies[:, None].clamp_min(1e-300)
    # A still object has no halo of its own; only its slow modulation is a fragment.
    still = (ground[:, None] & (doppler_cells(evidence, state) <= STILL))[:, None]
    directions = [name != "doppler" for name in dictionary.names]
    sideband = still & (gap[..., directions] < _SAME_DIRECTION).all(-1) & (share < _SIDEBAND)
    blurred = (state.log_gains != 0).any(-1)[:, None] & (halo_powers(evidence, state) > 0)
    blurred = blurred[:, None] & ((apart < _ONE_OBJECT / 2) | (share < _FAINT))
    return (halo[:, None] | sideband | blurred) & (apart < _ONE_OBJECT) & together(points)


def _aliases(scan: Scan, points: Posterior, state: State) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Undo the Doppler aliases of transmitters that fire in turn.

    Only the angles tell such aliases apart, and only for a point. So a fast point stands if it alone
    explains the channels at its Doppler far better than any slow one.

    Returns:
        The coordinates [batch, K, D] with the others at their slowest alias; which those are
        [batch, K]; the points [batch, K, K] on their line of Doppler; and which lie on the ground's.
    """
    evidence, dictionary = points.evidence, points.evidence.dictionary
    slow, fast = slowest_alias(evidence, state)
    halo, ground = visible(evidence, state)
    blurred = halo.any(-1) | (state.log_gains != 0).any(-1)
    alias, gap = dictionary.legs[2] / dictionary.legs[1], slow[:, :, None] - slow[:, None]
    line = (
        ((gap - alias * (gap / alias).round()).abs() < _LINE)
        & state.active[:, None]
        & halo.any(-1)[:, None, None]
    )
    fast = fast & (blurred | ground)[:, None]
    if not fast.any():
        return state.coords, fast, line & fast[..., None], fast
    along = torch.tensor([name == "doppler" for name in dictionary.names], device=slow.device)
    still = slow[..., None] * along
    odds, beams = _odds_of_fast(scan, points, state, still, line | torch.diag_embed(state.active))
    folded = fast & (odds < torch.where(halo.any(-1, keepdim=True), _ALIAS_ODDS_IN_HALO, _ALIAS_ODDS))
    grounded = folded & ground[:, None] & (slow.abs() < _ONE_OBJECT)
    return (still + beams).where(folded[..., None], state.coords), folded, line & folded[..., None], grounded


def _odds_of_fast(
    scan: Scan, points: Posterior, state: State, still: Tensor, line: Tensor
) -> tuple[Tensor, Tensor]:
    """Log odds [batch, K] of each point against the best one at the Doppler `still`; that one's angles.

    The channels at that Doppler hold the residual and the points that `line` [batch, K, K] names.
    """
    dictionary, space = points.evidence.dictionary, points.atoms.space[:, 0]
    codes = dictionary.per_transmitter(still)
    codes = codes.conj() / energy(codes).clamp_min(1e-300).sqrt()[..., None]
    leak = torch.einsum("bju,bktu->bkjt", points.atoms.time[:, 0], codes)
    # Away from the ground's own line, its Doppler sidelobes would blur the channels.
    residual, ground = points.residual(), Diffuse.of(points.evidence, state).ground_whitening(state.diffuse)
    cleared = ground.apply(ground.apply(residual), adjoint=True)
    with_ground, without = (torch.einsum("blru,bktu->bklrt", r, codes) for r in (residual, cleared))
    channels = with_ground.where((still.abs().amax(-1) < _ONE_OBJECT)[..., None, None, None], without)
    channels = channels + torch.einsum("bkjt,bjl,bjr->bklrt", leak * line[..., None], points.mean, space)
    own = space[..., None] * leak.diagonal(dim1=1, dim2=2).mT[:, :, None]
    beams, angles = scan.virtual_beams()
    gains = dictionary.rx_gains[:, :, None] * energy(dictionary.x).sqrt()[:, None]
    as_fast = _explained(channels, own.flatten(2)[:, :, None])[..., 0]
    as_slow, beam = _explained(channels, (beams * gains.flatten(1)[:, None])[:, None]).max(-1)
    left = (energy(channels, 3) - torch.stack([as_slow, as_fast])).clamp_min(1e-300).log()
    return points.evidence.snapshots * (beams.shape[1] - 1) * (left[0] - left[1]), angles[beam]


def _explained(channels: Tensor, signatures: Tensor) -> Tensor:
    """The energy [batch, K, n] of `channels` along each of `signatures` [batch, K or 1, n, rx · tx]."""
    return abs2(channels.flatten(3) @ signatures.mH).sum(2) / energy(signatures).clamp_min(1e-300)

"""From points to objects, in scenes whose diffuse power shows that the echoes are not points."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2, energy
from torchsbl.sbl.diffuse import halo_powers
from torchsbl.sbl.doubt import together
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.scan import Scan
from torchsbl.sbl.state import State

_VISIBLE = 3.0  # diffuse power over the noise, in one dimension of its space
_ONE_OBJECT = 1.0  # cells, on every axis
_SAME_DIRECTION = 0.25  # cells
_SIDEBAND, _FAINT = 0.01, 0.1  # of the stronger point's power
_ALIAS_ODDS = 6.0  # nats by which a fast reading must beat the slowest alias


def fragments(evidence: Evidence, state: State) -> Tensor:
    """The points [batch, K] that are parts of a stronger one: within its cell, and coherent with it.

    `evidence` is in white noise.
    """
    dictionary = evidence.dictionary
    halo, ground = _visible(evidence, state)
    gap = dictionary.difference(state.coords[:, :, None], state.coords[:, None]).abs()
    power = 1 / state.ridge.where(state.active, torch.inf)
    # A still object has no halo of its own; only its slow modulation is a fragment.
    still = (ground[:, None] & (halo_powers(evidence, state) == 0))[:, None]
    directions = [not name.startswith("doppler") for name in dictionary.names]
    sideband = (
        still
        & (gap[..., directions] < _SAME_DIRECTION).all(-1)
        & (power[:, :, None] < _SIDEBAND * power[:, None])
    )
    apart, errors = gap.amax(-1), (state.log_gains != 0).any(-1)[:, None, None]
    blurred = errors & ((apart < _ONE_OBJECT / 2) | (power[:, :, None] < _FAINT * power[:, None]))
    part = (halo[:, None] | sideband | blurred) & (apart < _ONE_OBJECT) & (power[:, :, None] < power[:, None])
    coherent = together(evidence.posterior(state.coords, state.active, state.ridge))
    return (part & coherent).any(-1) & state.active


def unaliased(scan: Scan, evidence: Evidence, state: State) -> tuple[State, Tensor]:
    """Undo Doppler aliases of transmitters that fire in turn; also which scenes [batch] this changed.

    Only the angles tell such aliases apart, and only for a point. So a fast point stands if it alone
    explains the channels at its Doppler far better than any slow one. Otherwise it takes the slowest
    alias, or goes if something stronger is already there. `evidence` is in white noise.
    """
    dictionary, turns = evidence.dictionary, evidence.dictionary.legs[1]
    axis = dictionary.names.index("doppler")
    alias, doppler = dictionary.legs[2] / turns, state.coords[..., axis]
    slow = doppler - alias * (doppler / alias).round()
    fast = (
        state.active
        & ((dictionary.wrap(state.coords)[..., axis] - slow).abs() > 1)
        & _in_turn(evidence)[:, None]
    )
    if not fast.any():
        return state, fast.any(-1)
    halo, ground = _visible(evidence, state)
    posterior = evidence.posterior(state.coords, state.active, state.ridge)
    gap = slow[:, :, None] - slow[:, None]
    line = ((gap - alias * (gap / alias).round()).abs() < _ONE_OBJECT) & state.active[:, None]
    own = torch.eye(line.shape[1], dtype=torch.bool, device=line.device)
    line = own | (line & halo.any(-1)[:, None, None])
    folded = torch.zeros_like(state.coords).index_copy(
        2, torch.tensor([axis], device=slow.device), slow[..., None]
    )
    codes = dictionary.per_transmitter(folded)
    codes = codes / energy(codes).clamp_min(1e-300).sqrt()[..., None]
    # Each point's line of Doppler, as channels [batch, K, columns, rx, tx].
    space, leak = (
        posterior.atoms.space[:, 0],
        torch.einsum("bju,bktu->bkjt", posterior.atoms.time[:, 0], codes.conj()),
    )
    channels = torch.einsum("blru,bktu->bklrt", posterior.residual(), codes.conj())
    channels = channels + torch.einsum("bkjt,bjl,bjr->bklrt", leak * line[..., None], posterior.mean, space)
    signature = space[..., None] * leak.diagonal(dim1=1, dim2=2).mT[:, :, None]
    as_fast = _explained(channels, signature.flatten(2)[:, :, None])[..., 0]
    beams, places = scan.virtual_beams()
    gains = dictionary.rx_gains[:, :, None] * energy(dictionary.x).sqrt()[:, None]
    as_slow, beam = _explained(channels, (beams * gains.flatten(1)[:, None])[:, None]).max(-1)
    total = energy(channels, 3)
    freedom = evidence.snapshots * (channels.shape[3] * turns - 1)
    odds = freedom * ((total - as_slow).clamp_min(1e-300) / (total - as_fast).clamp_min(1e-300)).log()
    doubtful = fast & (odds < _ALIAS_ODDS) & (halo.any(-1) | ground)[:, None]
    stronger = (line & (posterior.energies[:, :, None] < posterior.energies[:, None])).any(-1)
    covered = stronger | (ground[:, None] & (slow.abs() < _ONE_OBJECT))
    coords = (folded + places[beam]).where(doubtful[..., None], state.coords)
    return replace(state, coords=coords, active=state.active & ~(doubtful & covered)), doubtful.any(-1)


def _explained(channels: Tensor, signatures: Tensor) -> Tensor:
    """The energy [batch, K, n] of `channels` along each of `signatures` [batch, K or 1, n, rx · tx]."""
    return abs2(channels.flatten(3) @ signatures.mH).sum(2) / energy(signatures).clamp_min(1e-300)


def _in_turn(evidence: Evidence) -> Tensor:
    """Whether the transmitters fire one at a time in a fixed cycle, [batch]."""
    dictionary = evidence.dictionary
    firing, turns = dictionary.x != 0, dictionary.legs[1]
    cyclic = (firing[..., turns:] == firing[..., :-turns]).flatten(1).all(-1)
    return cyclic & (firing.sum(1) == 1).all(-1) & (len(dictionary.shape) == 1)


def _visible(evidence: Evidence, state: State) -> tuple[Tensor, Tensor]:
    """Whether each point's halo [batch, K], and the ground [batch], stand above the noise."""
    _, turns, length = evidence.dictionary.legs[:3]
    levels = state.diffuse * length / turns
    return levels[:, :1] * halo_powers(evidence, state) > _VISIBLE, levels[:, 1] > _VISIBLE

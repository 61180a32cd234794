"""Cheap signs that a fit has gone wrong, so that only such scenes pay for a second search.

Each returns a mask [batch] unless it says otherwise.
"""

import math

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2, diagonal, energy, indices
from torchsbl.sbl.diffuse import STILL, doppler_cells, polynomials, polynomials_for, spreads
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.gains import gain_score
from torchsbl.sbl.lobes import in_turn
from torchsbl.sbl.state import State

_SIGMAS = 5.0
_GHOST_POWER = 0.15  # of its source's
_ALIKE = 0.5  # squared correlation of two factors
_CROWD = 4
_LOOSELY = 0.003  # the chance of the loosest test of coherence
_ALIASED = 0.3  # Doppler cells


def together(posterior: Posterior, chance: float = 1e-3) -> Tensor:
    """Which amplitudes [batch, K, K] correlate more than independent ones do with probability `chance`.

    The level is bounded: noise keeps coherent echoes from full correlation, and correlates close ones.
    """
    others = posterior.evidence.snapshots - 1
    level = min(1 - chance ** (1 / others), 1 - 0.08 * min(1, others / 5) ** 2) if others else 0.5
    return _correlation(posterior.moment) > max(level, 0.3)


def slowest_alias(evidence: Evidence, state: State) -> tuple[Tensor, Tensor]:
    """Each point's slowest alias in Doppler cells [batch, K], and whether it is faster than that.

    No point is, unless the transmitters fire one at a time in a fixed cycle.
    """
    dictionary = evidence.dictionary
    _, turns, length = dictionary.legs[:3]
    doppler = dictionary.wrap(state.coords)[..., dictionary.names.index("doppler")]
    laps = (doppler * turns / length).round()
    laps = laps * in_turn(dictionary)[:, None]
    return doppler - laps * length / turns, state.active & (laps != 0)


def aliased_ground(evidence: Evidence, state: State) -> Tensor:
    """A fast point lies just where still clutter has an alias."""
    if "doppler" not in evidence.dictionary.names or evidence.dictionary.x.all():
        return torch.zeros_like(state.converged)
    slow, fast = slowest_alias(evidence, state)
    return (fast & (slow.abs() < _ALIASED)).any(-1)


def coherent(posterior: Posterior) -> Tensor:
    """Two echoes rise and fall together, or one snapshot cannot show otherwise."""
    return (together(posterior, 1e-5).sum(-1) > min(1, posterior.evidence.snapshots - 1)).any(-1)


def ghosts(posterior: Posterior, state: State) -> Tensor:
    """Some points look like the work of element errors, sidelobes or dense clutter."""
    sign = aliased_ground(posterior.evidence, state)
    if together(posterior, _LOOSELY).tril(-1).any():
        sign = sign | _followers(posterior, state) | patched(posterior, state) | trapped(posterior, state)
        sign = sign | _on_sidelobes(posterior, state)
    if not _has_ground(posterior):
        return sign
    return sign | ((state.active & (doppler_cells(posterior.evidence, state) < STILL)).sum(-1) >= _CROWD)


def misfit(posterior: Posterior, state: State) -> Tensor:
    """The residual lies along the elements' errors or the ground."""
    residual, elements = posterior.residual(), sum(posterior.evidence.dictionary.legs[:2])
    sign = gain_score(posterior, residual, state.coords) > elements + _SIGMAS * math.sqrt(elements)
    return sign | _cluttered(posterior, residual, 0) if _has_ground(posterior) else sign


def slow_points(evidence: Evidence, state: State) -> Tensor:
    """How many points lie where a ground a little wider than that of `state` would: a count, [batch]."""
    doppler, widest = slowest_alias(evidence, state)[0].abs(), spreads(state.diffuse.shape[1] - 1)[-1]
    slow = state.active & (doppler > STILL / 2) & (doppler < 1.2 + 6 * widest)
    _, transmitters, length = evidence.dictionary.legs[:3]
    return slow.sum(-1) * (state.diffuse[:, -1] * length > transmitters / 2)


def spread(posterior: Posterior, state: State) -> Tensor:
    """The ground has more Doppler spread than the groups of `state` follow."""
    groups = state.diffuse.shape[1] - 1
    slow = slow_points(posterior.evidence, state) >= (1 if groups > 1 else 2)
    return slow | _cluttered(posterior, posterior.residual(), polynomials_for(groups))


def trapped(posterior: Posterior, state: State) -> Tensor:
    """So many coherent points share a receive beam that its few samples could be fitted by wrong ones."""
    space, length = posterior.atoms.space[:, 0], posterior.evidence.y.shape[3]
    if length == 1:
        return torch.zeros_like(state.converged)
    beam = _same_beam(space)
    moving = (beam & (doppler_cells(posterior.evidence, state) > STILL)[:, None]).sum(-1) >= _CROWD - 1
    following = (beam & together(posterior, _LOOSELY)).sum(-1) >= _CROWD - 1
    return ((beam.sum(-1) >= max(_CROWD, length / 4)) & moving & following).any(-1)


def patched(posterior: Posterior, state: State) -> Tensor:
    """Where lobes rival, a point follows another as it would to mend one that sits on the wrong lobe."""
    dictionary = posterior.evidence.dictionary
    if not dictionary.rival_lobes.any():
        return dictionary.rival_lobes
    pairs = together(posterior).tril(-1)
    if "doppler" in dictionary.names:
        gaps = dictionary.difference(state.coords[:, :, None], state.coords[:, None])
        pairs = pairs & (gaps[..., dictionary.names.index("doppler")].abs() < STILL)
    return (pairs | _weak_pairs(posterior)).flatten(1).any(-1) & dictionary.rival_lobes


def _weak_pairs(posterior: Posterior) -> Tensor:
    """Whether point i is much weaker than point j and follows it, [batch, K, K]."""
    energies = posterior.energies
    return (energies[:, :, None] < _GHOST_POWER * energies[:, None]) & together(posterior)


def _on_sidelobes(posterior: Posterior, state: State) -> Tensor:
    """Among independent echoes, three in one beam move as one: they share out an echo that was missed."""
    space, alike = posterior.atoms.space[:, 0], together(posterior, _LOOSELY)
    crowd = (alike & _same_beam(space)).sum(-1) >= _CROWD - 1
    return (crowd & (alike.sum(-1) < state.count[:, None])).any(-1)


def _has_ground(posterior: Posterior) -> bool:
    _, transmitters, length = posterior.evidence.dictionary.legs[:3]
    return length > transmitters


def _followers(posterior: Posterior, state: State) -> Tensor:
    """A weak point follows a strong one, and shares its receive beam or its Doppler."""
    pairs = _weak_pairs(posterior)
    result = pairs.flatten(1).any(-1)
    if not len(scenes := indices(result)):
        return result
    space, time = posterior.atoms.space[scenes, 0], posterior.atoms.time[scenes, 0]
    shares = posterior.evidence.dictionary.select(scenes).per_transmitter(state.coords[scenes])
    inside = (
        abs2(torch.einsum("bju,bktu->bjkt", time.conj(), shares)) / energy(shares).clamp_min(1e-300)[:, None]
    )
    alike = (inside.sum(-1) > _ALIKE * energy(time)[..., None]) | _same_beam(space)
    return result.index_copy(0, scenes, (pairs[scenes] & alike).flatten(1).any(-1))


def _cluttered(posterior: Posterior, residual: Tensor, order: int) -> Tensor:
    """The `residual` exceeds noise in the ground clutter of this polynomial `order`."""
    evidence = posterior.evidence
    dictionary, rows = evidence.dictionary, evidence.snapshots * residual.shape[2]
    samples = residual.flatten(1, 2)
    samples = samples * polynomials(evidence, order + 1)[-1] if order else samples
    seen, mean, variance = dictionary.radar.waveform._still_power(samples, dictionary.x, dictionary.shape)
    return seen / posterior.noise > rows * mean + _SIGMAS * (rows * variance).sqrt()


def _same_beam(space: Tensor) -> Tensor:
    """Which pairs of points the arrays hardly tell apart, [B, K, K], from their spatial factors."""
    return _correlation(space @ space.mH) > _ALIKE


def _correlation(gram: Tensor) -> Tensor:
    size = diagonal(gram)
    return abs2(gram) / (size[:, :, None] * size[:, None]).clamp_min(1e-300)

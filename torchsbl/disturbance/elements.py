"""How the gains of a radar's elements show in a fit. Receivers come first, then transmitters."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.model.tensors import abs2, energy, indices
from torchsbl.solver.coherence import together
from torchsbl.solver.evidence import nonzero
from torchsbl.solver.fit import Fit, Score
from torchsbl.solver.problem import Problem


def radar_of(problem: Problem) -> RadarDictionary:
    assert isinstance(problem.dictionary, RadarDictionary)
    return problem.dictionary


def element_echoes(fit: Fit, dictionary: RadarDictionary, gains: Tensor | None = None) -> Tensor:
    """The fitted echo's slopes [batch, rx + tx, columns, S, T] along each of the `gains` on `dictionary`."""
    batch, receivers = len(fit.problem.y), dictionary.receivers
    count, device = receivers + dictionary.transmitters, fit.problem.y.device
    gains = fit.problem.y.new_ones(batch, count) if gains is None else gains
    receives = torch.arange(count, device=device) < receivers
    eye = torch.eye(count, dtype=gains.dtype, device=device)
    probes = eye.where(receives[:, None] == receives, gains[:, None]).flatten(0, 1)
    copies = torch.arange(batch, device=device).repeat_interleave(count)
    atoms = dictionary.select(copies).with_gains(probes).atoms(fit.state.coords[copies])
    return atoms.synthesise(fit.posterior.mean[copies]).unflatten(0, (batch, count))


def element_score(fit: Fit, pooled: Callable[[Tensor], Tensor], dims: float) -> Score:
    """The score of gain errors, whose energy is `pooled` from that along each element [batch, rx + tx].

    Errors are soon fitted by ghosts, so those count as theirs if the errors explain most of them. And they
    bend every point, so the search starts afresh.
    """
    if "elements" not in fit.notes:
        ghosts, fewer, dropped = _ghosts(fit), None, None
        if len(scenes := indices(ghosts.any(-1))):
            part = fit.select(scenes)
            left = part.without(ghosts[scenes]).free
            fewer, dropped = _along_elements(left), left.posterior.misfit - fit.free.posterior.misfit[scenes]
        fit.notes["elements"] = _along_elements(fit.free), ghosts, scenes, fewer, dropped
    energies, ghosts, scenes, fewer, dropped = fit.notes["elements"]
    if fewer is not None:
        ghosts = ghosts.index_copy(0, scenes, ghosts[scenes] & (2 * pooled(fewer) > dropped)[:, None])
    return Score(fit.score(pooled(energies), dims, ghosts).nats, fit.state.active)


def on_alias(fit: Fit, within: float) -> Tensor:
    """Whether point i lies `within` so many cells of a Doppler alias of point j, [batch, K, K].

    Transmitters that fire in turn have such aliases. Only the angles tell them apart, so that is where an
    echo leaves whatever its steering vector does not describe.
    """
    dictionary, coords = radar_of(fit.problem), fit.state.coords
    gaps = dictionary.difference(coords[:, :, None], coords[:, None]).abs()
    if dictionary.motion is None or not dictionary.coded:
        return torch.zeros_like(gaps[..., 0], dtype=torch.bool)
    doppler, alias = gaps[..., dictionary.motion.axis], dictionary.pulses / dictionary.transmitters
    laps = (doppler / alias).round() * dictionary.fires_in_turn()[:, None, None]
    return (laps > 0) & ((doppler - laps * alias).abs() < within)


def _along_elements(fit: Fit) -> Tensor:
    """The residual's energy along each element's gain, [batch, rx + tx]."""
    dictionary, whitening = radar_of(fit.problem), fit.problem.whitening
    if not dictionary.coded or dictionary.combiner is not None:
        slopes = whitening.apply(element_echoes(fit, dictionary).flatten(1, 2))
        slopes = slopes.reshape(len(slopes), -1, fit.residual[0].numel())
        pull, sizes = (slopes.conj() @ fit.residual.flatten(1)[..., None])[..., 0], energy(slopes)
    else:
        # The same in the factored form, with the transmitters' codes taken to be orthogonal.
        space, shares = fit.plain_atoms.space[:, 0], dictionary.per_transmitter(fit.state.coords)
        beams = (fit.posterior.mean[..., None] * space[:, :, None]).conj_physical().flatten(2)
        tx = (shares.conj() * (beams @ fit.weighted.flatten(1, 2))[:, :, None]).sum((1, 3))
        pull = torch.cat([(fit.echo.conj() * fit.weighted).sum((1, 3)), tx], -1)
        received, sent = energy(whitening.in_time(fit.echo)).sum(1), energy(dictionary.x)
        received = received if whitening.space is None else received * energy(whitening.space.mT)
        sizes = torch.cat([received, received.sum(-1, True) * sent / sent.sum(-1, True)], -1)
    return abs2(pull) / nonzero(sizes)


def _ghosts(fit: Fit) -> Tensor:
    """The points [batch, K] that follow a stronger one at its Doppler, or at an alias of that."""
    pairs = (fit.energies[:, :, None] < fit.energies[:, None]) & together(fit.posterior)
    if len(scenes := indices(pairs.flatten(1).any(-1))):
        dictionary, coords = radar_of(fit.problem).select(scenes), fit.state.coords[scenes]
        shares = (
            dictionary.per_transmitter(coords)
            if dictionary.coded
            else dictionary.atoms(coords).time.transpose(1, 2)
        )
        time = shares.sum(2)
        inside = abs2(torch.einsum("bju,bktu->bjkt", time.conj(), shares)) / nonzero(energy(shares))[:, None]
        pairs[scenes] &= 2 * inside.sum(-1) > energy(time)[..., None]
    return pairs.any(-1)

"""Unknown gain and phase errors of the elements, shared by all points of a scene.

The errors are complex log gains, receivers first. As real parameters they are [real parts, imaginary
parts], 2 (rx + tx) in all.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import abs2, energy, take
from torchsbl.solver.evidence import Posterior
from torchsbl.solver.state import State

# Powers of ten between which the variance of an error's real part is sought: up to 2.5 dB and 16° rms.
_VARIANCES = (-10.0, -1.1, 40)
_PRICE = 3.0  # nats, for allowing errors at all
_LONGEST_STEP = 0.4
_LARGEST = 0.9  # nepers and radians: larger errors could pass a sidelobe off as the main lobe


@dataclass(frozen=True)
class GainSystem:
    """The cost as a quadratic in a change of the errors, with amplitudes and coordinates refitted.

    Attributes:
        curvature: [batch, 2n, 2n].
        descent: −gradient, [batch, 2n].
        drift: how far the best coordinates move against the errors, [batch, D · K, 2n].
    """

    curvature: Tensor
    descent: Tensor
    drift: Tensor

    @classmethod
    def of(cls, posterior: Posterior, coords: Tensor) -> "GainSystem":
        """At a `posterior` with slopes, whose points are `coords`."""
        count, scale = coords.shape[1], (2 / posterior.noise)[:, None, None]
        shares = _shares(posterior, coords)
        on_atoms, on_slopes = _projections(posterior, shares).tensor_split([count], 1)
        absorbed = (posterior.sigma @ on_atoms.flatten(2)).view_as(on_atoms)
        own = _products(posterior, shares) - torch.einsum("bknl,bkml->bnm", on_atoms.conj(), absorbed)
        on_slopes = on_slopes - (posterior.coupling @ on_atoms.flatten(2)).view_as(on_slopes)
        cross = (on_slopes * posterior.mean.conj().repeat(1, posterior.axes, 1)[:, :, None]).sum(-1)
        cross = scale * torch.cat([cross.real, -cross.imag], -1)
        own = scale * torch.cat([torch.cat([own.real, -own.imag], 2), torch.cat([own.imag, own.real], 2)], 1)
        pull = _pull(posterior, posterior.residual(), shares)
        drift = torch.cholesky_solve(cross, posterior.information)
        descent = scale[:, 0] * torch.cat([pull.real, pull.imag], -1)
        return cls(own - cross.mT @ drift, descent - (posterior.descent()[:, None] @ drift)[:, 0], drift)


def free_directions(dictionary: Dictionary) -> Tensor:
    """An orthonormal basis [2n, f] of the errors that echoes can reveal.

    A common gain of an array passes for the echoes' amplitudes, and a phase ramp for their angles.
    """
    receivers, transmitters = dictionary.legs[:2]
    ramps = dictionary.rates.detach()[: len(dictionary.angle_axes), : receivers + transmitters]
    sides = torch.block_diag(ramps.new_ones(1, receivers), ramps.new_ones(1, transmitters))
    hidden = torch.block_diag(sides, torch.cat([sides, ramps]))
    return torch.linalg.qr(hidden.T, mode="complete").Q[:, len(hidden) :]


@dataclass(frozen=True)
class GainFit:
    """The errors under a Gaussian prior whose variance, perhaps zero, the evidence chooses.

    Attributes:
        price: the nats that the present errors add to the cost, [batch].
        promise: the nats that the next ones would save, [batch].
        following: the state with the next errors, and its points moved along.
        covariance: what they add to the coordinates', [batch, D · K, D · K].
    """

    price: Tensor
    promise: Tensor
    following: State
    covariance: Tensor

    @classmethod
    def of(cls, posterior: Posterior, state: State) -> "GainFit":
        """From a `posterior` with slopes at `state`."""
        system, free = GainSystem.of(posterior, state.coords), free_directions(posterior.evidence.dictionary)
        now = torch.cat([state.log_gains.real, state.log_gains.imag], -1)
        values, vectors = torch.linalg.eigh((free.T @ system.curvature @ free).nan_to_num(0.0, 0.0, 0.0))
        values, vectors = values.clamp_min(0.0), free @ vectors
        at, descent = ((vector[:, None] @ vectors)[:, 0] for vector in (now, system.descent))
        pull = descent + values * at
        variance = torch.logspace(*_VARIANCES, dtype=now.dtype, device=now.device)[:, None]
        occam = (variance * values[:, None]).log1p().sum(-1) / 2 + _PRICE
        widths = 1 / (values[:, None] + 1 / variance)
        saving, best = ((pull[:, None].square() * widths).sum(-1) / 2 - occam).max(-1)
        widths, prior = (
            take(widths, best[:, None])[:, 0] * (saving > 0)[:, None],
            variance[best] * (saving > 0)[:, None],
        )
        size = now.square().sum(-1)
        price = (size[:, None] / (2 * variance.T) + occam).amin(-1) * (size > 0)
        promise = price - ((descent + values * at / 2) * at).sum(-1) + saving.clamp_min(0.0)
        step = _capped((vectors @ (widths * pull)[..., None])[..., 0], _LARGEST) - now
        step = _capped(step, _LONGEST_STEP)
        shift = (system.drift @ step[..., None]).view(len(now), -1, state.active.shape[1]).mT
        following = replace(
            state,
            coords=state.coords - shift.clamp(-_LONGEST_STEP, _LONGEST_STEP),
            log_gains=torch.complex(*(now + step).chunk(2, -1)),
        )
        # What echoes cannot reveal keeps its whole prior variance.
        narrowed = system.drift @ vectors
        covariance = (
            prior[..., None] * system.drift @ system.drift.mT
            - (narrowed * (prior - widths)[:, None]) @ narrowed.mT
        )
        return cls(price, promise, following, covariance)


def gain_score(posterior: Posterior, residual: Tensor, coords: Tensor) -> Tensor:
    """The `residual`'s power along the errors, [batch]: at most Gamma(rx + tx) on a perfect array."""
    sent = energy(posterior.evidence.dictionary.x)
    received = energy(posterior.evidence.y).sum(1)
    sizes = torch.cat([received, received.sum(-1, keepdim=True) * sent / sent.sum(-1, keepdim=True)], -1)
    pull = _pull(posterior, residual, _shares(posterior, coords))
    return (abs2(pull) / sizes.clamp_min(1e-300)).sum(-1) / posterior.noise


def _capped(vectors: Tensor, most: float) -> Tensor:
    return vectors * (most / vectors.abs().amax(-1, keepdim=True)).clamp_max(1.0)


def _shares(posterior: Posterior, coords: Tensor) -> Tensor:
    """Each transmitter's part of the whitened time factors, [batch, K, tx, T]."""
    evidence = posterior.evidence
    shares = evidence.dictionary.per_transmitter(coords)
    return shares if evidence.whitening is None else evidence.whitening.apply(shares)


def _weights(posterior: Posterior) -> Tensor:
    """Amplitude times receive factor, [batch, K, columns, rx]."""
    return posterior.mean[..., None] * posterior.atoms.space[:, 0, :, None]


def _pull(posterior: Posterior, residual: Tensor, shares: Tensor) -> Tensor:
    """⟨slope along each error, residual⟩, [batch, rx + tx]."""
    weights, rows = _weights(posterior).conj_physical(), residual.flatten(1, 2)
    tx = (shares.conj() * (weights.flatten(2) @ rows)[:, :, None]).sum((1, 3))
    rx = (weights * (posterior.atoms.time[:, 0].conj() @ rows.mT).view_as(weights)).sum((1, 2))
    return torch.cat([rx, tx], -1)


def _projections(posterior: Posterior, shares: Tensor) -> Tensor:
    """⟨atom or its slope, slope along each error⟩ in each snapshot, [batch, C, rx + tx, columns]."""
    atoms = posterior.atoms
    space, time = atoms.space.flatten(1, 2).conj(), atoms.time.flatten(1, 2).conj()
    rx = torch.einsum("bck,bklr->bcrl", time @ atoms.time[:, 0].mT, _weights(posterior)) * space[..., None]
    products = (time @ shares.flatten(1, 2).mT).unflatten(2, shares.shape[1:3])
    tx = torch.einsum("bckt,bkl->bctl", products * (space @ atoms.space[:, 0].mT)[..., None], posterior.mean)
    return atoms.fold(torch.cat([rx, tx], 2), 1)


def _products(posterior: Posterior, shares: Tensor) -> Tensor:
    """Inner products of the slopes along the errors, [batch, rx + tx, rx + tx]."""
    space, flat = posterior.atoms.space[:, 0], shares.flatten(1, 2)
    pairs = space.conj()[:, :, None] * space[:, None] * posterior.moment[..., None]
    times = (flat.conj() @ flat.mT).unflatten(2, shares.shape[1:3]).unflatten(1, shares.shape[1:3])
    mixed = torch.einsum("bkjr,bkjt->brt", pairs, times.sum(2))
    tx = torch.einsum("bkj,bktjs->bts", pairs.sum(-1), times)
    return torch.cat(
        [torch.cat([torch.diag_embed(mixed.sum(-1)), mixed], 2), torch.cat([mixed.mH, tx], 2)], 1
    )

"""Matched-filter power on the scan's grid, in single precision: directly, or through time lags."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import phasor


def direct_powers(
    dictionary: Dictionary, samples: Tensor, x: Tensor, rx: Tensor, tx: Tensor, rows: int
) -> Iterator[Tensor]:
    """Power [batch, rows, Θ, G] for each block of `rows` receive beams: waveform first, then each array.

    Args:
        samples: [batch, snapshots, rx, T].
        x: [batch, tx, T].
        rx, tx: the beamformers [Φ, rx] and [Θ, tx]; if monostatic, `rx` spans the virtual array.
    """
    radar = dictionary.radar
    # Elements come first so that each beamformer is one large matrix product.
    samples, x = samples.permute(2, 1, 0, 3).contiguous(), x.transpose(0, 1).contiguous()
    channel = radar.waveform._correlate(samples[:, None], x[:, None], dictionary.shape)
    snapshots, batch, points = channel.shape[2:]
    channel = channel.flatten(0, 1) if radar.monostatic else tx @ channel.flatten(2)
    for beams in rx.split(rows):
        parts = torch.view_as_real(beams @ channel.flatten(1))
        squares = parts.view(len(beams), -1, snapshots, batch, 2 * points).square_().sum(2)
        yield (squares[..., ::2] + squares[..., 1::2]).permute(2, 0, 1, 3)


def lag_tables(pulses: int, points: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For `lag_powers`: where each lag's products lie, and their real transform to `points` Dopplers."""
    earlier = torch.arange(pulses, device=device)
    later = earlier[:, None] + earlier  # [lag, earlier pulse]; pairs past the end get zero weight
    dopplers = (torch.arange(points, device=device) - points // 2).float() / points
    turns = phasor(2 * math.pi * earlier[:, None] * dopplers) * (1 + (earlier > 0))[:, None]
    return (earlier * pulses + later.clamp_max(pulses - 1)).flatten(), torch.view_as_real(turns).mT.flatten(
        0, 1
    )


def lag_powers(
    samples: Tensor, x: Tensor, rx: Tensor, tx: Tensor, pairs: Tensor, transform: Tensor
) -> Tensor:
    """The same [batch, Φ, Θ, Dopplers] for a short pulse train, from its lag products.

    The snapshots are summed before the grid is formed, so only real powers are ever held.
    """
    count = samples.shape[-1]
    beams = (rx @ samples.transpose(1, 2).flatten(2)).view(-1, samples.shape[1], count)
    products = beams.conj_physical().mT.bmm(beams).view(len(x), len(rx), count * count)
    products = products.mT.contiguous().index_select(1, pairs).view(-1, count, len(rx))
    sent = x.conj_physical().mT @ tx.T
    shifted = torch.cat([sent, torch.zeros_like(sent)], 1).flatten(1).unfold(1, sent[0].numel(), len(tx))
    weights = (shifted[:, :count] * sent.conj_physical().flatten(1)[:, None]).view(-1, count, len(tx))
    lags = products.mT.bmm(weights).view(len(x), count, -1).mT.contiguous()
    return (torch.view_as_real(lags).flatten(2) @ transform).unflatten(1, (len(rx), len(tx)))

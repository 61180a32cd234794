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


def lag_powers(samples: Tensor, x: Tensor, rx: Tensor, tx: Tensor, points: int) -> Tensor:
    """The same [batch, Φ, Θ, `points` Dopplers] for a short pulse train, from its lag products.

    The snapshots are summed before the grid is formed, so only real powers are ever held.
    """
    count, device = samples.shape[-1], samples.device
    beams = (rx @ samples.transpose(1, 2).flatten(2)).view(-1, samples.shape[1], count)
    products = beams.conj_physical().mT.bmm(beams).view(len(x), len(rx), count * count)
    earlier = torch.arange(count, device=device)
    later = earlier[:, None] + earlier  # [lag, earlier pulse]; pairs past the end get zero weight
    pairs = (earlier * count + later.clamp_max(count - 1)).flatten()
    products = products.mT.contiguous().index_select(1, pairs).view(-1, count, len(rx))
    sent = x.conj_physical().mT @ tx.T
    shifted = torch.cat([sent, torch.zeros_like(sent)], 1).flatten(1).unfold(1, sent[0].numel(), len(tx))
    weights = (shifted[:, :count] * sent.conj_physical().flatten(1)[:, None]).view(-1, count, len(tx))
    lags = products.mT.bmm(weights).view(len(x), count, -1).mT.contiguous()
    turns = phasor(
        2 * math.pi / points * torch.outer(earlier, torch.arange(points, device=device) - points // 2).float()
    )
    transform = torch.view_as_real(turns * (1 + (earlier > 0))[:, None]).mT.flatten(0, 1)
    return (torch.view_as_real(lags).flatten(2) @ transform).unflatten(1, (len(rx), len(tx)))

"""The range transform of FMCW chirps, under a Hann window."""

import math

import torch
from torch import Tensor

from torchsbl.model.radar import LIGHT_SPEED
from torchsbl.model.tensors import phasor
from torchsbl.model.waveforms import Chirp


def range_bins(adc: Tensor) -> Tensor:
    """The echoes [..., bins] in dechirped samples `adc` [..., samples], at the same noise variance."""
    window = torch.hann_window(adc.shape[-1], dtype=torch.float64, device=adc.device)
    return torch.fft.fft(adc * (window / window.norm())).conj().resolve_conj()


def bin_metres(chirp: Chirp, samples: int) -> float:
    """The range, half the path, from one bin to the next."""
    return LIGHT_SPEED * chirp.sample_rate / (2 * chirp.slope * samples)


def bin_response(offset: Tensor, samples: int) -> Tensor:
    """What a bin holds of an echo of unit amplitude that lies `offset` bins further out."""
    size = offset.sinc() + ((offset - 1).sinc() + (offset + 1).sinc()) / 2
    return math.sqrt(2 * samples / 3) * size * phasor(-math.pi * offset)

"""The range-Doppler transform of raw frames."""

import torch
from torch import Tensor

from torchsbl.frames.ranging import bin_metres as bin_metres
from torchsbl.frames.ranging import range_bins


def range_doppler(adc: Tensor) -> Tensor:
    """The echoes [frames, Dopplers, bins, tx · rx] in `adc` [frames, loops, tx, rx, samples]."""
    window = torch.hann_window(adc.shape[1], device=adc.device)[:, None, None, None]
    return torch.fft.fft(range_bins(adc) * window, dim=1).flatten(2, 3).mT

"""From the samples of some frames to their peaks, and what is wrong with the samples themselves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsbl.frames.layout import Layout
from torchsbl.frames.peaks import Peaks, Spectrum
from torchsbl.frames.spectrum import without_offset

_PILE = 16  # equal extremes that are no accident of rounding


@dataclass(frozen=True)
class Survey:
    """The `peaks` of all frames, and the rest [frames] for each.

    Attributes:
        scale: what its samples were divided by, so that no power leaves single precision's range.
        noise: the variance of a sample, on that scale. NaN if a sample is not finite.
        clipped: how many I or Q samples are.
    """

    peaks: Peaks
    scale: Tensor
    noise: Tensor
    clipped: Tensor

    @classmethod
    def of(cls, layout: Layout, adc: Tensor) -> "Survey":
        """Of `adc` [frames, loops, tx, rx, samples]. One frame at a time fits a processor's cache."""
        known, like = layout.radar.noise_variance, layout.gains if adc.is_complex() else layout.rates
        peaks, rows = [], []
        for number, given in enumerate(adc):
            frame = given.to(like).resolve_conj()
            parts = torch.view_as_real(frame) if frame.is_complex() else frame
            low, high = map(float, parts.aminmax())
            finite = math.isfinite(high - low)
            scale = (finite and max(high, -low)) or 1.0
            frame = frame * (1 / scale) if finite else torch.zeros_like(frame)
            noise = None if known is None else float(known) / scale**2
            spectrum = Spectrum.of(frame if frame.is_complex() else without_offset(frame), noise)
            peaks.append(spectrum.peaks(number, layout.kernels))
            rows.append((scale, spectrum.typical_noise() if finite else math.nan, _clipped(parts, low, high)))
        scales, noises, clipped = torch.tensor(rows, dtype=torch.float64, device=like.device).T
        return cls(Peaks.cat(peaks), scales, noises, clipped.long())


def _clipped(parts: Tensor, low: float, high: float) -> int:
    """How many of the real `parts` pile up at their extremes, where an unclipped signal thins out."""
    count = 0
    for rail in (low, high) if 0 < high - low < math.inf else ():
        if (piled := int(torch.count_nonzero(parts == rail))) >= _PILE:
            gaps = (parts - rail).abs()
            band = max(0.01 * (high - low), float(gaps[gaps > 0].min()))
            count += piled * (2 * piled > int(torch.count_nonzero(gaps <= band)))
    return count

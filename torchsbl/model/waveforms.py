"""Waveforms: which axes each one measures, how they turn its samples, and its matched filter.

`shape` is the trailing shape of x: (pulses,) or (symbols, subcarriers). T is its product.
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsbl.model.axis import OVERSAMPLING, Axis, centred_grid
from torchsbl.model.tensors import abs2, energy, phasor, positive

Shape: TypeAlias = tuple[int, ...]

_LONGEST_DFT_BY_MATRIX = 32
_SLEPIAN_MARGIN = 8


def _doppler_axis(count: int, interval: float, limit: float | None, period: float) -> Axis:
    high = min(0.5 / interval, limit or math.inf)
    return Axis("doppler", 1 / (count * interval), -high, high, period)


def _doppler_grid(count: int, interval: float, device: torch.device) -> Tensor:
    points = OVERSAMPLING * count if count > 1 else 1
    return centred_grid(points, 1 / (points * interval), device)


@dataclass(frozen=True)
class Pulses:
    """Sub-pulses `interval` seconds apart: x is [..., tx, pulses], y is [..., snapshots, rx, pulses]."""

    interval: float
    dims: ClassVar[tuple[str, ...]] = ("pulses",)

    def __post_init__(self) -> None:
        positive("interval", self.interval)

    def _axes(self, shape: Shape, max_doppler: float | None) -> list[Axis]:
        if shape[0] == 1:
            return []
        return [_doppler_axis(shape[0], self.interval, max_doppler, 1 / self.interval)]

    def _times(self, shape: Shape, device: torch.device) -> Tensor:
        """When each sample is taken, [T] seconds."""
        return self.interval * torch.arange(shape[0], dtype=torch.float64, device=device)

    def _tones(self, shape: Shape, device: torch.device) -> Tensor | None:
        """The frequency of each symbol of x, [T] hertz, if delay turns them."""
        return None

    def _to_time(self, sent: Tensor, shape: Shape) -> Tensor:
        """Symbols [..., T] as time samples [..., T]."""
        return sent

    def _grid(self, shape: Shape, device: torch.device) -> list[Tensor]:
        """The values of each axis at which `_correlate` looks."""
        return [_doppler_grid(shape[0], self.interval, device)] if shape[0] > 1 else []

    def _correlate(self, samples: Tensor, x: Tensor, shape: Shape) -> Tensor:
        """Matched filter [..., grid points] of `samples` [..., T] to `x` [..., T], which broadcast."""
        return self._doppler_filter(samples * x.conj(), shape)

    def _doppler_filter(self, products: Tensor, shape: Shape) -> Tensor:
        """The spectrum [..., Dopplers] of `products` [..., T] on the Doppler grid."""
        count = shape[0]
        if count == 1:
            return products
        if count <= _LONGEST_DFT_BY_MATRIX:
            return products @ _doppler_turns(self, shape, products).T
        # Alternating signs put zero Doppler in the middle of the spectrum.
        signs = 1 - 2 * (torch.arange(count, device=products.device) % 2)
        return torch.fft.fft(products * signs, OVERSAMPLING * count)

    def _still_codes(self, x: Tensor, shape: Shape) -> Tensor:
        """Rows [batch, q, T] whose outer products sum to the covariance of evenly spread still clutter."""
        return x

    def _still_power(self, samples: Tensor, x: Tensor, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
        """The zero-Doppler energy [batch] of `samples` [batch, Z, T]; mean and variance per row of noise."""
        return energy(samples @ x.mH, 2), energy(x, 2), energy(x @ x.mH, 2)


@dataclass(frozen=True)
class OFDM:
    """CP-OFDM, coherent over symbols, with inter-carrier interference. Delay is searched over the prefix.

    x is [..., tx, symbols, subcarriers]; y is [..., snapshots, rx, symbols, samples], in time, with the
    prefix removed. Subcarrier n lies n · `subcarrier_spacing` hertz above the first; `cyclic_prefix` is
    in seconds.
    """

    subcarrier_spacing: float
    cyclic_prefix: float
    dims: ClassVar[tuple[str, ...]] = ("symbols", "subcarriers")

    def __post_init__(self) -> None:
        positive("subcarrier_spacing", self.subcarrier_spacing)
        if positive("cyclic_prefix", self.cyclic_prefix) * self.subcarrier_spacing > 1:
            longest = 1 / self.subcarrier_spacing
            raise ValueError(
                f"cyclic_prefix must not exceed a symbol, {longest:g} s, got {self.cyclic_prefix}"
            )

    @property
    def interval(self) -> float:
        """Seconds from one symbol to the next."""
        return 1 / self.subcarrier_spacing + self.cyclic_prefix

    def _axes(self, shape: Shape, max_doppler: float | None) -> list[Axis]:
        if shape[1] < 2:
            raise ValueError(f"x must have at least 2 subcarriers, got {shape[1]}")
        symbol = 1 / self.subcarrier_spacing
        delay = Axis("delay", symbol / shape[1], 0.0, self.cyclic_prefix, symbol)
        return [_doppler_axis(shape[0], self.interval, max_doppler, math.inf), delay]

    def _times(self, shape: Shape, device: torch.device) -> Tensor:
        symbols, samples = (torch.arange(n, dtype=torch.float64, device=device) for n in shape)
        return (symbols[:, None] * self.interval + samples / (shape[1] * self.subcarrier_spacing)).flatten()

    def _tones(self, shape: Shape, device: torch.device) -> Tensor | None:
        return self.subcarrier_spacing * torch.arange(shape[1], dtype=torch.float64, device=device).repeat(
            shape[0]
        )

    def _to_time(self, sent: Tensor, shape: Shape) -> Tensor:
        return torch.fft.ifft(sent.unflatten(-1, shape), norm="ortho").flatten(-2)

    def _grid(self, shape: Shape, device: torch.device) -> list[Tensor]:
        step = 1 / (OVERSAMPLING * shape[1] * self.subcarrier_spacing)
        count = min(math.ceil(self.cyclic_prefix / step) + 1, OVERSAMPLING * shape[1])
        delays = step * torch.arange(count, dtype=torch.float64, device=device)
        return [_doppler_grid(shape[0], self.interval, device), delays]

    def _correlate(self, samples: Tensor, x: Tensor, shape: Shape) -> Tensor:
        turns = _doppler_turns(self, shape, x)
        return torch.cat([self._correlate_still(samples * turn, x, shape) for turn in turns], -1)

    def _correlate_still(self, samples: Tensor, x: Tensor, shape: Shape) -> Tensor:
        """The matched filter at zero Doppler, [..., delays]."""
        spectrum = torch.fft.fft(samples.unflatten(-1, shape), norm="ortho")
        channel = (spectrum * x.unflatten(-1, shape).conj()).sum(-2)
        profile = torch.fft.ifft(channel, OVERSAMPLING * shape[1], norm="forward")
        return profile[..., : len(self._grid(shape, x.device)[1])].clone()

    def _doppler_filter(self, products: Tensor, shape: Shape) -> Tensor:
        return products @ _doppler_turns(self, shape, products).T

    def _still_codes(self, x: Tensor, shape: Shape) -> Tensor:
        profiles = torch.from_numpy(_delay_profiles(shape[1], self.cyclic_prefix * self.subcarrier_spacing))
        return self._to_time((x[:, :, None] * profiles.to(x).repeat(1, shape[0])).flatten(1, 2), shape)

    def _still_power(self, samples: Tensor, x: Tensor, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
        matched = self._correlate_still(samples[:, :, None], x[:, None], shape)
        symbols, count = x.unflatten(-1, shape), matched.shape[-1]
        overlap = (symbols[:, :, None] * symbols[:, None].conj()).sum(-2)
        by_lag = abs2(torch.fft.ifft(overlap, OVERSAMPLING * shape[1], norm="forward")[..., :count]).sum(
            (1, 2)
        )
        lags = torch.arange(count, device=x.device)
        return energy(matched, 3), count * energy(x, 2), (by_lag * (count - lags) * (1 + (lags > 0))).sum(-1)


def _doppler_turns(waveform: Pulses | OFDM, shape: Shape, like: Tensor) -> Tensor:
    """What undoes each Doppler of the grid, [Dopplers, T]."""
    dopplers, times = waveform._grid(shape, like.device)[0], waveform._times(shape, like.device)
    return phasor(-2 * math.pi * torch.outer(dopplers, times)).to(like.dtype)


@functools.lru_cache(maxsize=4)
def _delay_profiles(tones: int, share: float) -> np.ndarray:
    """Slepian sequences [q, tones] that span the delays over `share` of a symbol, at unit total power."""
    from scipy.signal.windows import dpss  # slow to import, and only dense OFDM clutter needs it

    count = min(tones, math.ceil(tones * share) + _SLEPIAN_MARGIN)
    rows, weights = dpss(tones, min(share, 0.999) * tones / 2, count, return_ratios=True)
    weights = tones * weights.clip(0) / weights.sum()
    return rows * np.sqrt(weights)[:, None] * np.exp(-1j * np.pi * share * np.arange(tones))


@dataclass(frozen=True)
class Chirp:
    """The ramp of an FMCW radar: `slope` in hertz per second, complex `sample_rate` in hertz."""

    slope: float
    sample_rate: float

    def __post_init__(self) -> None:
        positive("slope", self.slope)
        positive("sample_rate", self.sample_rate)

"""Waveforms: the time and the frequency of each sample, and the axes that can be measured from them.

A Doppler f multiplies the sample at the time t by exp(j 2π f t). A delay τ multiplies the subcarrier, or
tone, at the baseband frequency ν by exp(−j 2π ν τ). Times count from the first sample.

In this module `shape` is the trailing shape of x: (pulses,), (symbols, subcarriers) or (packets,
subcarriers). T is its product.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsbl._core.checks import positive
from torchsbl._core.tables import cached_tables, constant_table
from torchsbl.model.axis import OVERSAMPLING, Axis, centred_grid
from torchsbl.model.sampling import (
    band_profiles,
    checked_positions,
    sampled_axis,
    sampled_grid,
    typical_spacing,
)

Shape: TypeAlias = tuple[int, ...]

# Slepian sequences that are kept beyond the time-bandwidth product, after which their weights fall steeply.
_SLEPIAN_MARGIN = 8


class _PulseTrain:
    """The timing that `Pulses` and `ChannelEstimates` share: a fixed `interval`, or a list of `times`."""

    interval: float | None
    times: Any
    dims: ClassVar[tuple[str, ...]]

    def _check_timing(self) -> None:
        """Check `interval` and `times`, and store them as a float and a tuple."""
        if self.interval is not None and self.times is not None:
            raise ValueError("give an interval or times, got both")
        if self.interval is not None:
            object.__setattr__(self, "interval", positive("interval", self.interval))
        if self.times is not None:
            object.__setattr__(self, "times", checked_positions("times", self.times, 1))
            if (np.diff(self.times) < 0).any():
                raise ValueError("times must ascend: sort them, and the samples with them")

    @property
    def typical_interval(self) -> float:
        """The interval in seconds, or the usual spacing of the times; NaN if there is neither."""
        if self.times is not None and len(self.times) > 1:
            return typical_spacing(np.array(self.times))
        return self.interval or math.nan

    def doppler_times(self, shape: Shape) -> np.ndarray:
        """Return the time of each pulse or packet in seconds from the first, [shape[0]].

        Args:
            shape: the trailing shape of x.

        Raises:
            ValueError: if `times` has another length, or if there are several pulses and no timing.
        """
        if self.times is not None:
            if len(self.times) != shape[0]:
                raise ValueError(f"times must list all {shape[0]} {self.dims[0]}, got {len(self.times)}")
            return np.array(self.times) - self.times[0]
        if self.interval is None and shape[0] > 1:
            raise ValueError(f"the waveform needs an interval or times for its {shape[0]} {self.dims[0]}")
        return (self.interval or 0.0) * np.arange(shape[0])

    def to_time(self, tones: Tensor, shape: Shape) -> Tensor:
        """Return `tones` [..., T] unchanged for any `shape`, since this waveform is sampled as sent."""
        return tones

    def to_tones(self, samples: Tensor, shape: Shape) -> Tensor:
        """Return `samples` [..., T] unchanged for any `shape`. This is the inverse of `to_time`."""
        return samples

    def _doppler_axes(self, shape: Shape, limit: float | None) -> list[Axis]:
        """Return the Doppler axis, or no axis for a single pulse."""
        times = self.doppler_times(shape)
        if shape[0] == 1:
            return []
        if self.interval is None:
            return [sampled_axis("doppler", times, limit)]
        return [_even_doppler_axis(shape[0], self.interval, limit, 1 / self.interval)]

    def _doppler_grids(self, shape: Shape, axes: tuple[Axis, ...]) -> list[np.ndarray]:
        """Return the Dopplers of the scan grid, or no grid for a single pulse."""
        return [sampled_grid(axes[0], self.doppler_times(shape))] if shape[0] > 1 else []


@dataclass(frozen=True)
class Pulses(_PulseTrain):
    """A train of narrowband pulses with one sample each, which measures Doppler but not delay.

    x is [..., tx, pulses] and y is [..., snapshots, rx, pulses]. A Doppler f multiplies the pulse at the time
    t by exp(j 2π f t).

    Args:
        interval: the time from one pulse to the next in seconds. A single pulse needs none.
        times: in place of `interval`, the time of each pulse in seconds, [pulses], ascending at any spacing.
            Doppler is then searched as far as their typical spacing is unambiguous, or to the radar's
            `max_doppler`.

    Raises:
        ValueError: if both are given, `interval` is not positive, or `times` do not strictly ascend.

    Example:
        >>> from torchsbl import Pulses
        >>> (doppler,) = Pulses(interval=1e-3).axes((16,))
        >>> doppler.cell, doppler.high
        (62.5, 500.0)
    """

    interval: float | None = None
    times: Any = field(default=None, kw_only=True)
    dims: ClassVar[tuple[str, ...]] = ("pulses",)

    def __post_init__(self) -> None:
        self._check_timing()

    def axes(self, shape: Shape, max_doppler: float | None = None) -> list[Axis]:
        """Return the Doppler axis in hertz, or an empty list for a single pulse.

        Args:
            shape: (pulses,).
            max_doppler: the search limit in hertz. By default the unambiguous interval is searched.

        Raises:
            ValueError: if the timing does not cover that many pulses.
        """
        return self._doppler_axes(shape, max_doppler)

    def tones(self, shape: Shape) -> np.ndarray | None:
        """Return None for any `shape`, since pulses have no subcarriers."""
        return None

    def grids(self, shape: Shape, axes: tuple[Axis, ...]) -> list[np.ndarray]:
        """Return the scan grid [n] in hertz of each of `axes`, the result of `axes(shape)`."""
        return self._doppler_grids(shape, axes)


@dataclass(frozen=True)
class OFDM:
    """OFDM with a cyclic prefix, coherent from symbol to symbol, which measures Doppler and delay.

    x is [..., tx, symbols, subcarriers], with the lowest subcarrier first. y is
    [..., snapshots, rx, symbols, samples], in the time domain and with the prefix removed. With the delay τ
    and the Doppler f, symbol m is received as

        IDFT(x[m, n] · exp(−j 2π ν_n τ))[i] · exp(j 2π f t[m, i]),

    where the IDFT is unitary, ν_n is the frequency of subcarrier n and t[m, i] is the time of sample i. The
    model therefore includes inter-carrier interference. Delay is searched from zero to the length of the
    prefix.

    Args:
        subcarrier_spacing: in hertz.
        cyclic_prefix: its duration in seconds.
        centred: if true, subcarrier n of N lies at (n − N // 2) spacings in baseband, where a modulator that
            applies `ifftshift` puts it. Otherwise it lies at n spacings.

    Raises:
        ValueError: if the spacing or the prefix is not positive, or the prefix is longer than a symbol.

    Example:
        >>> from torchsbl import OFDM
        >>> [axis.name for axis in OFDM(120e3, cyclic_prefix=0.6e-6).axes((14, 64))]
        ['doppler', 'delay']
    """

    subcarrier_spacing: float
    cyclic_prefix: float
    centred: bool = field(default=False, kw_only=True)
    dims: ClassVar[tuple[str, ...]] = ("symbols", "subcarriers")

    def __post_init__(self) -> None:
        for name in ("subcarrier_spacing", "cyclic_prefix"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if self.cyclic_prefix * self.subcarrier_spacing > 1:
            longest = 1 / self.subcarrier_spacing
            raise ValueError(
                f"cyclic_prefix must not exceed a symbol, {longest:g} s, got {self.cyclic_prefix}"
            )

    @property
    def interval(self) -> float:
        """The time from one symbol to the next in seconds, including the prefix."""
        return 1 / self.subcarrier_spacing + self.cyclic_prefix

    typical_interval = interval

    def axes(self, shape: Shape, max_doppler: float | None = None) -> list[Axis]:
        """Return the Doppler axis in hertz and the delay axis in seconds.

        Args:
            shape: (symbols, subcarriers).
            max_doppler: the search limit in hertz. It is at most half the symbol rate, which is the default.

        Raises:
            ValueError: if there are fewer than two subcarriers.
        """
        if shape[1] < 2:
            raise ValueError(f"x must have at least 2 subcarriers, got {shape[1]}")
        symbol_duration = 1 / self.subcarrier_spacing
        delay = Axis("delay", symbol_duration / shape[1], 0.0, self.cyclic_prefix, symbol_duration)
        return [_even_doppler_axis(shape[0], self.interval, max_doppler, math.inf), delay]

    def doppler_times(self, shape: Shape) -> np.ndarray:
        """Return the time of each sample in seconds, [T], for `shape` (symbols, subcarriers)."""
        within_symbol = np.arange(shape[1]) / (shape[1] * self.subcarrier_spacing)
        return (self.interval * np.arange(shape[0])[:, None] + within_symbol).ravel()

    def tones(self, shape: Shape) -> np.ndarray:
        """Return the baseband frequency of each subcarrier in hertz, for `shape` (symbols, subcarriers)."""
        return self.subcarrier_spacing * (np.arange(shape[1]) - self.centred * (shape[1] // 2))

    def grids(self, shape: Shape, axes: tuple[Axis, ...]) -> list[np.ndarray]:
        """Return the scan grids in hertz and in seconds of `axes`, the result of `axes(shape)`."""
        step = axes[1].cell / OVERSAMPLING
        delays = step * np.arange(min(math.ceil(self.cyclic_prefix / step) + 1, OVERSAMPLING * shape[1]))
        aliased = _even_doppler_axis(shape[0], self.interval, None, 1 / self.interval)
        return [centred_grid(aliased, aliased.period) if shape[0] > 1 else np.zeros(1), delays]

    def to_time(self, tones: Tensor, shape: Shape) -> Tensor:
        """Modulate `tones` [..., T] of `shape` (symbols, subcarriers) by a unitary inverse DFT."""
        symbols = tones.unflatten(-1, (-1, shape[1]))
        symbols = torch.fft.ifftshift(symbols, -1) if self.centred else symbols
        return torch.fft.ifft(symbols, norm="ortho").flatten(-2)

    def to_tones(self, samples: Tensor, shape: Shape) -> Tensor:
        """Demodulate time `samples` [..., T] of `shape` (symbols, subcarriers), undoing `to_time`."""
        symbols = torch.fft.fft(samples.unflatten(-1, (-1, shape[1])), norm="ortho")
        return (torch.fft.fftshift(symbols, -1) if self.centred else symbols).flatten(-2)

    def delay_profiles(self, shape: Shape) -> np.ndarray:
        """Return a covariance factor [q, subcarriers] of echoes that are spread evenly over the prefix.

        The outer products of its rows sum to a covariance with a mean power of one on each subcarrier.
        `shape` is (symbols, subcarriers).
        """
        return _slepian_profiles(shape[1], self.cyclic_prefix * self.subcarrier_spacing)


@dataclass(frozen=True)
class ChannelEstimates(_PulseTrain):
    """Estimates of a channel's frequency response, packet by packet, as Wi-Fi and 5G receivers give.

    y is [..., snapshots, rx, tx, packets, subcarriers]. There is no x, because the pilots are already divided
    out. A path of amplitude β, Doppler f and delay τ adds

        β · d_r(aoa) · c_m(aod) · exp(j 2π (f t − τ ν))

    at receiver r and transmitter m, in the packet at the time t and on the subcarrier at the frequency ν.

    Args:
        subcarriers: the offset of each from the carrier in hertz, at any spacing and in any order.
        interval: the time from one packet to the next in seconds. A single packet needs none.
        times: in place of `interval`, the time of each packet in seconds, [packets], ascending.
        max_delay: delay is searched from minus to plus this, in seconds. By default it is searched as far as
            the typical spacing of the subcarriers is unambiguous.

    Raises:
        ValueError: if subcarriers repeat, `max_delay` is not positive, or the timing is invalid as for
            `Pulses`.

    Example:
        >>> from torchsbl import ChannelEstimates
        >>> waveform = ChannelEstimates([312.5e3 * n for n in range(-8, 8)], interval=1e-3)
        >>> [axis.name for axis in waveform.axes((32, 16))]
        ['doppler', 'delay']
    """

    subcarriers: Any
    interval: float | None = None
    times: Any = field(default=None, kw_only=True)
    max_delay: float | None = field(default=None, kw_only=True)
    dims: ClassVar[tuple[str, ...]] = ("packets", "subcarriers")

    def __post_init__(self) -> None:
        object.__setattr__(self, "subcarriers", checked_positions("subcarriers", self.subcarriers, 1))
        if self.max_delay is not None:
            object.__setattr__(self, "max_delay", positive("max_delay", self.max_delay))
        self._check_timing()

    def axes(self, shape: Shape, max_doppler: float | None = None) -> list[Axis]:
        """Return the Doppler axis if there are several packets, and the delay axis if several subcarriers.

        Args:
            shape: (packets, subcarriers).
            max_doppler: the search limit in hertz. By default the unambiguous interval is searched.

        Raises:
            ValueError: if `shape` does not agree with `subcarriers` or the timing.
        """
        tones = self.tones(shape)
        delay = [sampled_axis("delay", tones, self.max_delay)] if len(tones) > 1 else []
        return [*self._doppler_axes(shape, max_doppler), *delay]

    def tones(self, shape: Shape) -> np.ndarray:
        """Return the offset of each subcarrier from the carrier in hertz, [subcarriers].

        Raises:
            ValueError: if `shape` (packets, subcarriers) has another number of subcarriers.
        """
        if len(self.subcarriers) != shape[1]:
            raise ValueError(f"subcarriers must list all {shape[1]} of the data, got {len(self.subcarriers)}")
        return np.array(self.subcarriers)

    def grids(self, shape: Shape, axes: tuple[Axis, ...]) -> list[np.ndarray]:
        """Return the scan grid [n], in hertz or seconds, of each of `axes`, the result of `axes(shape)`."""
        delays = [sampled_grid(axes[-1], self.tones(shape))] if shape[1] > 1 else []
        return [*self._doppler_grids(shape, axes), *delays]

    def delay_profiles(self, shape: Shape) -> np.ndarray:
        """Return a covariance factor [q, subcarriers] of echoes spread evenly over the searched delays.

        The outer products of its rows sum to a covariance with a mean power of one on each subcarrier.
        `shape` is (packets, subcarriers).
        """
        if self.max_delay is None or shape[1] == 1:
            return np.eye(shape[1])
        return band_profiles(self.tones(shape), self.axes(shape)[-1].high)


Waveform: TypeAlias = Pulses | OFDM | ChannelEstimates


@cached_tables
def delay_profiles(
    waveform: OFDM | ChannelEstimates, shape: Shape, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return the waveform's `delay_profiles` as a cached tensor, [q, subcarriers]."""
    return constant_table(waveform.delay_profiles(shape), dtype, device)


def _even_doppler_axis(count: int, interval: float, limit: float | None, period: float) -> Axis:
    """Return the Doppler axis of `count` evenly spaced pulses, searched to ±`limit` hertz at most."""
    high = min(0.5 / interval, limit or math.inf)
    return Axis("doppler", 1 / (count * interval), -high, high, period)


@functools.lru_cache(maxsize=4)
def _slepian_profiles(tones: int, fraction: float) -> np.ndarray:
    """Return weighted Slepian sequences [q, tones] that span the delays in a `fraction` of a symbol."""
    from scipy.signal.windows import dpss  # slow to import, and only dense OFDM clutter needs it

    count = min(tones, math.ceil(tones * fraction) + _SLEPIAN_MARGIN)
    rows, weights = dpss(tones, min(fraction, 0.999) * tones / 2, count, return_ratios=True)
    weights = tones * weights.clip(0) / weights.sum()
    return rows * np.sqrt(weights)[:, None] * np.exp(-1j * np.pi * fraction * np.arange(tones))


@dataclass(frozen=True)
class Chirp:
    """The frequency ramp of an FMCW radar, which relates a beat frequency to a range.

    An echo from the range R with the Doppler f has the beat frequency 2 · slope · (R + range_bias) / c − f.

    Args:
        slope: the rate at which the frequency rises, in hertz per second.
        sample_rate: the rate of complex samples in hertz.
        range_bias: the distance in metres that the board's own delays add to every range.
        image_band: whether the upper half of the beat frequencies is the receiver's image band, which holds
            no echoes and is not searched. TI calls this complex 2x sampling.
        expected_speeds: the lowest and the highest speed of movers in m/s, positive when approaching. Among
            Dopplers that the chirps cannot tell apart, one within these is preferred. By default the slowest
            is.

    Raises:
        ValueError: if the slope or the sample rate is not positive, a value is not finite, or the expected
            speeds are not two ascending numbers.
    """

    slope: float
    sample_rate: float
    range_bias: float = field(default=0.0, kw_only=True)
    image_band: bool = field(default=False, kw_only=True)
    expected_speeds: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # Values read from files are often arrays, but a chirp must be hashable to be the key of a cache.
        for name in ("slope", "sample_rate"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if not math.isfinite(self.range_bias):
            raise ValueError(f"range_bias must be finite, got {self.range_bias}")
        object.__setattr__(self, "range_bias", float(self.range_bias))
        object.__setattr__(self, "image_band", bool(self.image_band))
        if self.expected_speeds is not None:
            speeds = np.asarray(self.expected_speeds, float)
            if speeds.shape != (2,) or not -math.inf < speeds[0] < speeds[1] < math.inf:
                raise ValueError(
                    f"expected_speeds must be [low, high] with low < high, got {speeds.tolist()}"
                )
            object.__setattr__(self, "expected_speeds", tuple(speeds.tolist()))

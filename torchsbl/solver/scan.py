"""The matched filter of a residual over a twice oversampled grid, axis by axis and in single precision."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsbl.model.axis import OVERSAMPLING, Axis, centred_grid
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import constants, energy, phasor, take
from torchsbl.solver.matched import direct_powers, lag_powers, lag_tables
from torchsbl.solver.whitening import Whitening

# An echo from beyond the search limits must be modelled, or its sidelobes would be reported. It only
# has to lose against an alias within them.
_WEIGHT_OUTSIDE = 0.4
_BLOCK_ON_CPU, _BLOCK_ELSEWHERE = 2**19, 2**25  # complex values in flight
_LARGE, _SHORTLIST = 2**20, 24  # grid points; receive beams
_PEAK_MAP_SIZE = 128
_SPARES = 6  # candidates kept for each further peak, since most belong to an earlier one
_LONGEST_BY_LAGS = 32


@dataclass(frozen=True)
class Scan:
    """A grid that is the product of three: receive beams Φ, transmit beams Θ and the waveform's points G.

    A monostatic radar has Θ = 1, and its beams span the virtual array.

    Attributes:
        parts: the coordinates [n, D] of each of the three; a grid point is their sum.
        weights: the preference [n] for each.
        rx, tx: steering vectors [Φ, rx] and [Θ, tx]; if monostatic, [Φ, rx · tx] and [Φ, tx].
    """

    parts: tuple[Tensor, ...]
    weights: tuple[Tensor, ...]
    rx: Tensor
    tx: Tensor

    @classmethod
    def of(cls, dictionary: Dictionary) -> "Scan":
        device, radar = dictionary.x.device, dictionary.radar
        values = [centred_grid(*_angle_steps(axis), device) for axis in dictionary.angle_axes]
        values += radar.waveform._grid(dictionary.shape, device)
        grids = dict(zip(dictionary.axes, values, strict=True))
        parts = (_beams(grids, "aoa", device), _beams(grids, "aod", device), _product(grids, "d", device))
        inside = [_within_limits(dictionary, part) for part in parts]
        received, sent = dictionary.rates.detach().split(dictionary.legs, -1)[:2]
        rx, tx = phasor(parts[0] @ received), phasor(parts[0 if radar.monostatic else 1] @ sent)
        if radar.monostatic:
            rx = (rx[:, :, None] * tx[:, None]).flatten(1)
        return cls(parts, tuple(torch.where(i, 1.0, _WEIGHT_OUTSIDE).float() for i in inside), rx, tx)

    def peaks(
        self, dictionary: Dictionary, residual: Tensor, count: int, whitening: Whitening | None = None
    ) -> Tensor:
        """Coordinates [batch, count, D] of the highest peaks, a cell or more apart, best first.

        `residual` [batch, snapshots, rx, T] is already whitened by `whitening`, if there is one.
        """
        scale = self._scale(dictionary, whitening)
        if whitening is not None:
            residual = whitening.apply(residual, adjoint=True)
        samples = residual.to(torch.complex64)
        samples = samples * dictionary.rx_gains.conj().to(samples)[:, None, :, None]
        beams, aims, points = (len(part) for part in self.parts)
        by_lags = self._prefers_lags(dictionary, samples.shape[1])
        block = _BLOCK_ON_CPU if samples.device.type == "cpu" else _BLOCK_ELSEWHERE
        per_beam = (2 if by_lags else samples.shape[1]) * aims * points
        scenes, rows = max(1, block // (per_beam * beams)), max(8, block // per_beam)
        rx, tx = self._beamformers
        found, spares = [], _SPARES * (1 + 2 * any(axis.sidelobe > 0.7 for axis in dictionary.axes))
        for y, x, factor in zip(
            *(t.split(scenes) for t in (samples, dictionary.x.to(torch.complex64), scale)), strict=True
        ):
            powers = (
                [lag_powers(y, x, rx, tx, *self._lag_tables)]
                if by_lags
                else direct_powers(dictionary, y, x, rx, tx, rows)
            )
            found.append(self._highest(powers, factor, 1 + spares * (count - 1)))
        heights, places = _joined(found, 0)
        coords = self.parts[0][places // (aims * points)] + self.parts[1][places // points % aims]
        return _separate(dictionary, heights, coords + self.parts[2][places % points], count)

    @property
    def is_large(self) -> bool:
        """Whether `shortlisted_peaks` would save most of a costly scan."""
        size = math.prod(len(part) for part in self.parts)
        return size > _LARGE and len(self.rx) > 4 * _SHORTLIST and len(self.tx) == len(self.parts[1])

    def shortlisted_peaks(
        self, dictionary: Dictionary, residual: Tensor, count: int, whitening: Whitening | None
    ) -> Tensor:
        """As `peaks`, but only in the loudest receive beams, where a faint echo need not lie."""
        steering = self.rx * dictionary.rx_gains[:, None]
        loudness = energy(steering.conj() @ residual.transpose(1, 2).flatten(2)) * self.weights[0]
        found = []
        # Each scene has its own beams, and alone fills the memory that a scan may use.
        for n, beams in enumerate(loudness.topk(_SHORTLIST).indices):
            parts, weights = ((every[0][beams], *every[1:]) for every in (self.parts, self.weights))
            scene, fewer = slice(n, n + 1), Scan(parts, weights, self.rx[beams], self.tx)
            found.append(
                fewer.peaks(
                    dictionary.select(scene), residual[scene], count, whitening and whitening.select(scene)
                )
            )
        return torch.cat(found)

    def virtual_beams(self) -> tuple[Tensor, Tensor]:
        """Every pair of beams: its response [n, rx · tx] and its coordinates [n, D]."""
        if len(self.tx) != len(self.parts[1]):
            return self.rx, self.parts[0]
        beams = (self.rx[:, None, :, None] * self.tx[:, None]).flatten(2).flatten(0, 1)
        return beams, (self.parts[0][:, None] + self.parts[1]).flatten(0, 1)

    @cached_property
    def _beamformers(self) -> tuple[Tensor, Tensor]:
        return self.rx.to(torch.complex64).conj_physical(), self.tx.to(torch.complex64).conj_physical()

    @cached_property
    def _lag_tables(self) -> tuple[Tensor, Tensor]:
        points = len(self.parts[2])
        return lag_tables(points // OVERSAMPLING, points, self.rx.device)

    def _scale(self, dictionary: Dictionary, whitening: Whitening | None) -> Tensor:
        """Preference over energy of the time factor at each grid point, [batch, Φ or Θ, G or 1]."""
        x, waveform, shape = dictionary.x, dictionary.radar.waveform, dictionary.shape
        sent = (((x @ x.mH).mT @ self.tx.T) * self.tx.T.conj()).real.sum(1)[..., None]
        left = sent
        if whitening is not None and whitening.codes is not None:
            # The loss to clutter hardly depends on delay, so one delay stands for all.
            codes = dictionary.per_transmitter(dictionary.centre.expand(len(x), 1, -1))
            filtered = waveform._doppler_filter(whitening.factors[0].mH[:, :, None] * codes.conj(), shape)
            lost = torch.einsum("bmtf,bmsf->bfts", filtered, filtered.conj())
            pairs = (self.tx.conj()[:, :, None] * self.tx[:, None]).flatten(1)
            left = sent - (pairs @ lost.flatten(2).mT).real
            left = left.repeat_interleave(len(self.parts[2]) // left.shape[-1], -1)
        return (1 / left.clamp_min(1e-10 * sent.amax(1, keepdim=True))).float()

    def _prefers_lags(self, dictionary: Dictionary, snapshots: int) -> bool:
        """Whether lag products, about T² for each pair of beams, cost less than filtering every snapshot."""
        length = dictionary.legs[2]
        suits = len(dictionary.shape) == 1 and length > 1 and not dictionary.radar.monostatic
        return suits and length <= min(_LONGEST_BY_LAGS, snapshots * dictionary.legs[0])

    def _highest(self, powers: Iterable[Tensor], scale: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Heights and flat grid indices [batch, n] of the best stretches of the waveform's grid."""
        beams, aims, points = (len(part) for part in self.parts)
        wanted = min(points, math.ceil(_PEAK_MAP_SIZE / (beams * aims)))
        stretch = points // next(n for n in range(wanted, points + 1) if points % n == 0)
        tied = len(self.tx) != aims
        scale = (scale[:, :, None] if tied else scale[:, None]) * (self.weights[1][:, None] * self.weights[2])
        found, first = [], 0
        for power in powers:
            rows = slice(first, first + power.shape[1])
            power = power.mul_(scale[:, rows] if tied else scale).unflatten(3, (-1, stretch))
            heights = power.amax(-1) * self.weights[0][rows, None, None]
            heights, order = heights.flatten(1).topk(min(count, heights[0].numel()))
            each = power.shape[3]
            scenes = torch.arange(len(power), device=power.device)[:, None]
            within = power[scenes, order // (aims * each), order // each % aims, order % each].argmax(-1)
            found.append((heights, first * aims * points + order * stretch + within))
            first = rows.stop
        return _joined(found, 1)


def _joined(found: list[tuple[Tensor, Tensor]], dim: int) -> tuple[Tensor, Tensor]:
    heights, places = zip(*found, strict=True)
    return found[0] if len(found) == 1 else (torch.cat(heights, dim), torch.cat(places, dim))


def _within_limits(dictionary: Dictionary, coords: Tensor) -> Tensor:
    """Whether grid points `coords` [..., D] lie within the search limits."""
    return ((coords - dictionary.clamp(coords)).abs() <= 1e-6).all(-1)


def _separate(dictionary: Dictionary, heights: Tensor, coords: Tensor, count: int) -> Tensor:
    """The `count` highest of the candidates `coords` [batch, n, D], none within a cell of a higher one."""
    peaks = [take(coords, heights.argmax(1, keepdim=True))]
    # Only the first may lie outside the limits: a later one could be its exact alias.
    heights = heights.masked_fill(~_within_limits(dictionary, coords), -torch.inf)
    for _ in range(count - 1):
        heights = heights.masked_fill(
            dictionary.difference(coords, peaks[-1]).abs().amax(-1) < 0.9, -torch.inf
        )
        height, slot = heights.max(1, keepdim=True)
        peaks.append(take(coords, slot).where(height[..., None] > -torch.inf, peaks[0]))
    return torch.cat(peaks, 1)


def _angle_steps(axis: Axis) -> tuple[int, float]:
    """Count and step of the direction sines that cover one period, or all that is visible."""
    span = min(axis.period, 2.0)
    # The nearer a sidelobe comes to the main lobe, the less a grid may lose of the latter.
    oversampling = OVERSAMPLING * (1 + (axis.sidelobe > 0.7) + 2 * (axis.sidelobe > 0.9))
    count = math.ceil(oversampling * span / axis.cell - 1e-6)
    if axis.period <= 2 + 1e-6:
        return count, span / count
    count += count % 2
    return count + 1, span / count


def _beams(grids: dict[Axis, Tensor], angle: str, device: torch.device) -> Tensor:
    """The grid of one array, less the corners of a planar one, which point nowhere."""
    coords, axes = _product(grids, angle, device), [axis for axis in grids if axis.name.startswith(angle)]
    if len(axes) < 2:
        return coords
    # Counted on the host, so that no shape depends on a tensor.
    steps = [_angle_steps(axis) for axis in axes]
    left, up = (
        abs(np.arange(n) - n // 2) * step - a.cell / 4 for (n, step), a in zip(steps, axes, strict=True)
    )
    visible = int((np.hypot(left.clip(0)[:, None], up.clip(0)) <= 1).sum())
    cells = constants([axis.cell for axis in grids], device)
    radius = ((coords.abs() - 0.25).clamp_min(0) * cells).norm(dim=-1)
    return coords[radius.argsort(stable=True)[:visible]]


def _product(grids: dict[Axis, Tensor], start: str, device: torch.device) -> Tensor:
    """Coordinates [n, D] of the product grid of the axes whose names begin with `start`."""
    zero = torch.zeros(1, dtype=torch.float64, device=device)
    spans = [values / axis.cell if axis.name.startswith(start) else zero for axis, values in grids.items()]
    return torch.stack(torch.meshgrid(*spans, indexing="ij"), -1).reshape(-1, len(spans))

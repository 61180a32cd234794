"""The matched filter of a residual over a twice oversampled grid, axis by axis and in single precision."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsbl.model.axis import OVERSAMPLING, Axis, centred_grid
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import constants, phasor, take
from torchsbl.sbl.whitening import Whitening

# An echo from beyond the search limits must be modelled, or its sidelobes would be reported. It only
# has to lose against an alias within them.
_WEIGHT_OUTSIDE = 0.4
_BLOCK_ON_CPU, _BLOCK_ELSEWHERE = 2**20, 2**25  # complex values in flight
_PEAK_MAP_SIZE = 128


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
        values = [_angle_grid(axis, device) for axis in radar._angle_axes]
        values += radar.waveform._grid(dictionary.shape, device)
        grids = dict(zip(dictionary.axes, values, strict=True))
        parts = tuple(_product(grids, start, device) for start in ("aoa", "aod", "d"))
        low = constants([axis.low / axis.cell for axis in dictionary.axes], device)
        inside = [((p - p.clamp(low, 2 * dictionary.centre - low)).abs() <= 0.25).all(-1) for p in parts]
        rx = phasor(parts[0] @ dictionary.rates.detach().split(dictionary.legs, -1)[0])
        tx = phasor(
            parts[0 if radar.monostatic else 1] @ dictionary.rates.detach().split(dictionary.legs, -1)[1]
        )
        if radar.monostatic:
            rx = (rx[:, :, None] * tx[:, None]).flatten(1)
        return cls(parts, tuple(torch.where(i, 1.0, _WEIGHT_OUTSIDE).float() for i in inside), rx, tx)

    def peaks(
        self, dictionary: Dictionary, residual: Tensor, count: int, whitening: Whitening | None = None
    ) -> Tensor:
        """Coordinates [batch, count, D] of the highest peaks, a cell or more apart, best first.

        `residual` [batch, snapshots, rx, T] is already whitened by `whitening`, if there is one.
        """
        beams, aims, points = (len(part) for part in self.parts)
        # Each beam keeps the best point of a few stretches of the waveform's grid.
        stretch = math.ceil(points / min(points, math.ceil(_PEAK_MAP_SIZE / (beams * aims))))
        scale = self._scale(dictionary, whitening)
        if whitening is not None:
            residual = whitening.apply(residual, adjoint=True)
        samples = (residual * dictionary.rx_gains[:, None, :, None].conj()).cfloat()
        block = _BLOCK_ON_CPU if samples.device.type == "cpu" else _BLOCK_ELSEWHERE
        per_beam = samples.shape[1] * aims * points
        scenes, rows = max(1, block // (per_beam * beams)), max(8, block // per_beam)
        found = [
            self._best(dictionary, y, x, s, rows, stretch)
            for y, x, s in zip(
                *(t.split(scenes) for t in (samples, dictionary.x.cfloat(), scale)), strict=True
            )
        ]
        heights, places = (torch.cat(pieces).flatten(1) for pieces in zip(*found, strict=True))
        return self._separate(dictionary, heights, places, count)

    def virtual_beams(self) -> tuple[Tensor, Tensor]:
        """Every pair of beams: its response [n, rx · tx] and its coordinates [n, D]."""
        if len(self.tx) != len(self.parts[1]):
            return self.rx, self.parts[0]
        beams = (self.rx[:, None, :, None] * self.tx[:, None]).flatten(2).flatten(0, 1)
        return beams, (self.parts[0][:, None] + self.parts[1]).flatten(0, 1)

    def _scale(self, dictionary: Dictionary, whitening: Whitening | None) -> Tensor:
        """Preference over energy of the time factor at each grid point, [batch, Φ or Θ, G or 1]."""
        x, waveform, shape = dictionary.x, dictionary.radar.waveform, dictionary.shape
        sent = (((x @ x.mH).mT @ self.tx.T) * self.tx.T.conj()).real.sum(1)[..., None]
        left = sent
        if whitening is not None:
            # The loss to clutter hardly depends on delay, so one delay stands for all.
            codes = dictionary.per_transmitter(dictionary.centre.expand(len(x), 1, -1))
            filtered = waveform._doppler_filter(whitening.basis.mT[:, :, None] * codes.conj(), shape)
            kept = (whitening.root.conj() @ filtered.flatten(2)).reshape(filtered.shape)
            lost = torch.einsum("bmtf,bmsf->bfts", filtered, filtered.conj())
            lost = lost - torch.einsum("bmtf,bmsf->bfts", kept, kept.conj())
            pairs = (self.tx.conj()[:, :, None] * self.tx[:, None]).flatten(1)
            left = sent - (pairs @ lost.flatten(2).mT).real
            left = left.repeat_interleave(len(self.parts[2]) // left.shape[-1], -1)
        return (1 / left.clamp_min(1e-10 * sent.amax(1, keepdim=True))).float()

    def _best(
        self, dictionary: Dictionary, samples: Tensor, x: Tensor, scale: Tensor, rows: int, stretch: int
    ) -> tuple[Tensor, Tensor]:
        """The highest power in each stretch and its place on the waveform's grid, [batch, Φ, Θ, stretches]."""
        radar, snapshots = dictionary.radar, samples.shape[1]
        # Elements come first so that each beamformer is one large matrix product.
        channel = radar.waveform._correlate(
            samples.permute(2, 1, 0, 3).contiguous()[:, None],
            x.transpose(0, 1).contiguous()[:, None],
            dictionary.shape,
        )
        rest = channel.shape[2:]
        if radar.monostatic:
            channel, scale = channel.flatten(0, 1).flatten(1), scale.transpose(0, 1)[:, None]
        else:
            channel = (self.tx.conj().cfloat() @ channel.flatten(2)).flatten(1)
            scale = scale.transpose(0, 1).expand(len(self.rx), -1, -1, -1)
        preference = self.weights[1][:, None, None] * self.weights[2]
        found = []
        for beams, factor, weight in zip(
            *(t.split(rows) for t in (self.rx, scale, self.weights[0])), strict=True
        ):
            parts = torch.view_as_real(beams.conj().cfloat() @ channel).view(
                len(beams), -1, snapshots, rest[1], 2 * rest[2]
            )
            squares = parts.square_().sum(2)
            power = (squares[..., ::2] + squares[..., 1::2]).mul_(factor).mul_(preference)
            heights, places = torch.max_pool1d_with_indices(power.flatten(0, 1), stretch, ceil_mode=True)
            shape = (*power.shape[:3], -1)
            found.append((heights.view(shape) * weight[:, None, None, None], places.view(shape)))
        heights, places = (torch.cat(pieces).permute(2, 0, 1, 3) for pieces in zip(*found, strict=True))
        return heights, places

    def _separate(self, dictionary: Dictionary, heights: Tensor, places: Tensor, count: int) -> Tensor:
        """The `count` highest of the candidates [batch, n], none within a cell of a higher one."""
        heights, order = heights.topk(min(heights.shape[1], 1 + 8 * (count - 1)))
        beam = order // (places.shape[1] // (len(self.parts[0]) * len(self.parts[1])))
        aims = len(self.parts[1])
        coords = (
            self.parts[0][beam // aims] + self.parts[1][beam % aims] + self.parts[2][places.gather(1, order)]
        )
        peaks = [coords[:, :1]]
        for _ in range(count - 1):
            near = dictionary.difference(coords, peaks[-1]).abs().amax(-1) < 0.9
            heights = heights.masked_fill(near, -1.0)
            peaks.append(take(coords, heights.argmax(1, keepdim=True)))
        return torch.cat(peaks, 1)


def _angle_grid(axis: Axis, device: torch.device) -> Tensor:
    """Direction sines over one period, or over all that is visible."""
    span = min(axis.period, 2.0)
    count = math.ceil(OVERSAMPLING * span / axis.cell - 1e-6)
    count = count if axis.period <= 2 + 1e-6 else count + count % 2
    return centred_grid(count if axis.period <= 2 + 1e-6 else count + 1, span / count, device)


def _product(grids: dict[Axis, Tensor], start: str, device: torch.device) -> Tensor:
    """Coordinates [n, D] of the product grid of the axes whose names begin with `start`."""
    zero = torch.zeros(1, dtype=torch.float64, device=device)
    spans = [values / axis.cell if axis.name.startswith(start) else zero for axis, values in grids.items()]
    return torch.stack(torch.meshgrid(*spans, indexing="ij"), -1).reshape(-1, len(spans))

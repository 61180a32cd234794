"""The continuous dictionary: from points to atoms, for one radar and a batch of waveforms."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsbl.model.atoms import Atoms
from torchsbl.model.axis import Axis
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import constants, energy, phasor
from torchsbl.model.waveforms import Shape

_LEAST_COSINE = 1e-6


@dataclass(frozen=True)
class RadarDictionary(Dictionary):
    """Maps coordinates [batch, K, D], in resolution cells along `axes`, to atoms. All is double precision.

    Every axis turns phases linearly on up to four legs: receive elements, transmit elements, time
    samples and, for OFDM, tones. `rates` holds those turns, so any slope is its atom under a ramp.

    Attributes:
        x: the symbols as radiated, transmit gains included, [batch, tx, T].
        rx_gains: [batch, rx].
        shape: the waveform's trailing shape, whose product is T.
        rates: radians per cell, [D, all legs' samples]; `legs` gives the length of each.
        ramps: what turns a leg into each block of `Atoms`, [P, all legs' samples].
    """

    radar: Radar
    x: Tensor
    rx_gains: Tensor
    shape: Shape
    rates: Tensor
    ramps: Tensor
    legs: tuple[int, ...]

    @classmethod
    def build(cls, radar: Radar, x: Tensor, max_doppler: float | None = None, blind: bool = False) -> Self:
        """For symbols `x` [batch, tx, *shape]. `max_doppler` in hertz overrides the radar's.

        If x is `blind` to the departure angle, as one pulse always is, a bistatic radar has no such
        axis and amplitudes refer to the strongest transmitter.
        """
        device, shape = x.device, tuple(x.shape[2:])
        angles, x = radar._angle_axes, x.flatten(2).to(torch.complex128)
        if (blind or x.shape[2] == 1) and radar.tx.size > 1 and not radar.monostatic:
            angles = [axis for axis in angles if axis.name.startswith("aoa")]
            x = x * (torch.arange(x.shape[1], device=device) == energy(x).argmax(1, keepdim=True))[..., None]
        axes = (*angles, *radar.waveform._axes(shape, max_doppler or radar.max_doppler))
        if not axes:
            raise ValueError("the radar must measure something, got one receiver and one pulse")
        cell = constants([a.cell for a in axes], device)
        turns, legs = _turns(radar, axes, shape, device)
        rates = 2 * math.pi * cell[:, None] * turns
        ramps = 1j * rates
        # A slope is a product, so a leg that its axis does not turn gets ones, not zeros.
        blocks = [(i, _leg_of(axis)) for i, axis in enumerate(axes)]
        blocks += [(i, 1) for i in range(len(radar._angle_axes))] if radar.monostatic else []
        ones = torch.ones_like(ramps[0]).split(legs)
        rows = [torch.cat([*ones[:leg], ramps[i].split(legs)[leg], *ones[leg + 1 :]]) for i, leg in blocks]
        return cls(
            radar=radar,
            axes=axes,
            x=x * radar.tx.gains.to(device)[:, None],
            rx_gains=radar.rx.gains.to(device).expand(len(x), -1),
            rival_lobes=torch.zeros(len(x), dtype=torch.bool, device=device),
            shape=shape,
            cell=cell,
            low=constants([a.low / a.cell for a in axes], device),
            centre=constants([(a.low + a.high) / 2 / a.cell for a in axes], device),
            period=constants([a.period / a.cell if a.period < math.inf else 0.0 for a in axes], device),
            rates=rates,
            ramps=torch.stack([torch.cat(ones), *rows]),
            legs=legs,
        )

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in (self.x, self.rx_gains, self.rates))

    @property
    def receivers(self) -> int:
        """Receive elements."""
        return self.legs[0]

    @property
    def transmitters(self) -> int:
        """Transmit elements."""
        return self.legs[1]

    @property
    def pulses(self) -> int:
        """Pulses, symbols or packets. The time factor runs through each one's samples in turn."""
        return self.shape[0]

    @property
    def times(self) -> Tensor:
        """When each sample of the time factor is taken, [T] seconds."""
        return self.radar.waveform._times(self.shape, self.x.device)

    @property
    def element_turns(self) -> Tensor:
        """Radians per cell of each angle axis at each element, receivers first, [angle axes, rx + tx]."""
        return self.rates.detach()[: len(self.angle_axes), : self.receivers + self.transmitters]

    def still_codes(self) -> Tensor:
        """Rows [batch, q, T] whose outer products sum to the covariance of evenly spread still clutter."""
        return self.radar.waveform._still_codes(self.x, self.shape)

    @property
    def angle_axes(self) -> tuple[Axis, ...]:
        """The leading axes, which the arrays measure."""
        return tuple(axis for axis in self.axes if axis.name.startswith("ao"))

    def select(self, scenes: Tensor | slice) -> Self:
        """The dictionary of some of the scenes."""
        return replace(
            self, x=self.x[scenes], rx_gains=self.rx_gains[scenes], rival_lobes=self.rival_lobes[scenes]
        )

    def centred(self) -> Self:
        """With slopes that leave out the turn of an atom as a whole, which no evidence depends on."""
        legs = [leg - 1j * leg.imag.mean(-1, keepdim=True) for leg in self.ramps.split(self.legs, -1)]
        return replace(self, ramps=torch.cat(legs, -1))

    def with_gains(self, gains: Tensor) -> Self:
        """Every element's gain times `gains`, complex [batch, rx + tx]."""
        rx, tx = gains.split(self.legs[:2], -1)
        return replace(self, x=self.x * tx[..., None], rx_gains=self.rx_gains * rx)

    def phasors(self, coords: Tensor) -> tuple[Tensor, ...]:
        """The turn of each leg at `coords` [..., D]: rx, tx, time and perhaps tones, each [..., length]."""
        return phasor(coords @ self.rates).split(self.legs, -1)

    def atoms(self, coords: Tensor, slopes: bool = False) -> Atoms:
        """The atoms at `coords` [batch, K, D], with their slopes if asked."""
        turns = phasor(coords @ self.rates)[:, None]
        space, steering, doppler, *delay = (turns * self.ramps[:, None] if slopes else turns).split(
            self.legs, -1
        )
        space = space * self.rx_gains[:, None, None]
        sent = steering.flatten(1, 2).bmm(self.x).view(*steering.shape[:3], self.legs[2])
        time = self.radar.waveform._to_time(sent * delay[0] if delay else sent, self.shape) * doppler
        return Atoms(space, time, space.shape[1] - 1 - len(self.axes) if slopes else 0)

    def per_transmitter(self, coords: Tensor) -> Tensor:
        """Each transmitter's share of the time factors at `coords` [batch, K, D]: [batch, K, tx, T]."""
        _, steering, doppler, *delay = self.phasors(coords)
        sent = steering[..., None] * self.x[:, None]
        sent = self.radar.waveform._to_time(sent * delay[0][:, :, None] if delay else sent, self.shape)
        return sent * doppler[:, :, None]

    def to_coords(self, points: Tensor) -> Tensor:
        """Cells [..., D] of `points` [..., D] in radians, hertz and seconds."""
        given = dict(zip(self.names, points.double().unbind(-1), strict=True))
        linear = []
        for name, value in given.items():
            elevation = given.get(f"{name}_elevation")
            value = value.sin() if name.startswith("ao") else value
            linear.append(value if elevation is None else value * elevation.cos())
        return torch.stack(linear, -1) / self.cell

    def to_points(self, coords: Tensor, deviation: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Points [..., D] in radians, hertz and seconds, and their Jacobian [..., D, D] per cell.

        At endfire an angle's slope is infinite, but its error only grows to the root of its sine's.
        Given that `deviation` [..., D] in cells, the Jacobian stops there.
        """
        linear = dict(zip(self.names, (coords * self.cell).unbind(-1), strict=True))
        unit = dict(zip(self.names, torch.diag(self.cell), strict=True))
        points, rows = [], []
        for name, value in linear.items():
            row = unit[name].expand_as(coords)
            if (up := linear.get(f"{name}_elevation")) is not None:
                across = _cosine(up)
                value = (value / across).clamp(-1, 1)
                row = (row + (value * up / across)[..., None] * unit[f"{name}_elevation"]) / across[..., None]
            if name.startswith("ao"):
                cosine = slope = _cosine(value)
                if deviation is not None:
                    error = (row.detach() * deviation).norm(dim=-1)
                    slope = cosine.maximum((error / 2).sqrt()).maximum(error / math.pi)
                value, row = torch.atan2(value, cosine), row / slope[..., None]
            points.append(value)
            rows.append(row)
        return torch.stack(points, -1), torch.stack(rows, -2)


def _cosine(sine: Tensor) -> Tensor:
    return (1 - sine.square()).clamp_min(_LEAST_COSINE**2).sqrt()


def _leg_of(axis: Axis) -> int:
    return ("aoa", "aod", "doppler", "delay").index(axis.name.removesuffix("_elevation"))


def _turns(
    radar: Radar, axes: tuple[Axis, ...], shape: Shape, device: torch.device
) -> tuple[Tensor, tuple[int, ...]]:
    """Cycles per unit of each axis, [D, all legs' samples], and the length of each leg."""
    rx, tx = radar.rx.plane.to(device), radar.tx.plane.to(device)
    times, tones = radar.waveform._times(shape, device), radar.waveform._tones(shape, device)
    sent = "aoa" if radar.monostatic else "aod"
    legs = [
        {"aoa": rx[:, 0], "aoa_elevation": rx[:, 1]},
        {sent: tx[:, 0], f"{sent}_elevation": tx[:, 1]},
        {"doppler": times},
        *([] if tones is None else [{"delay": -tones}]),
    ]
    zeros = [torch.zeros_like(next(iter(leg.values()))) for leg in legs]
    rows = [torch.cat([leg.get(a.name, zero) for leg, zero in zip(legs, zeros, strict=True)]) for a in axes]
    return torch.stack(rows), tuple(len(zero) for zero in zeros)

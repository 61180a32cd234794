"""A radar: two arrays, a carrier and a waveform."""

import math

import numpy as np
from torch import nn

from torchsbl.model.arrays import Array
from torchsbl.model.axis import Axis
from torchsbl.model.tensors import positive
from torchsbl.model.waveforms import OFDM, Pulses

LIGHT_SPEED = 299_792_458.0

_SAME_RESPONSE = 0.999


class Radar(nn.Module):
    """All that is known before a capture, the symbols x aside.

    Args:
        carrier: hertz.
        waveform: the timing of the samples.
        tx, rx: the arrays.
        monostatic: the arrays share a place and a boresight, so aod = aoa is one parameter.
        max_doppler: search limit in hertz. Default: all that is unambiguous.
        noise_variance: per complex sample. Default: estimated in each scene.
        clutter_doppler: half-width of the clutter band in hertz. Default: 5% of a Doppler cell.
    """

    def __init__(
        self,
        carrier: float,
        waveform: Pulses | OFDM,
        tx: Array,
        rx: Array,
        *,
        monostatic: bool = False,
        max_doppler: float | None = None,
        noise_variance: float | None = None,
        clutter_doppler: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(waveform, Pulses | OFDM):
            raise TypeError(f"waveform must be Pulses or OFDM, got {waveform!r}")
        if clutter_doppler is not None and not 0 <= clutter_doppler < math.inf:
            raise ValueError(f"clutter_doppler must be finite and not negative, got {clutter_doppler}")
        self.carrier = positive("carrier", carrier)
        self.waveform, self.tx, self.rx, self.monostatic = waveform, tx, rx, bool(monostatic)
        self.max_doppler = None if max_doppler is None else positive("max_doppler", max_doppler)
        self.noise_variance = None if noise_variance is None else positive("noise_variance", noise_variance)
        self.clutter_doppler = None if clutter_doppler is None else float(clutter_doppler)
        # Worked out once, on the host, so that no later call has to read a tensor.
        sent, received = (array.plane.detach().cpu().numpy() for array in (tx, rx))
        if monostatic:
            fov = min((a.fov for a in (tx, rx) if a.fov is not None), default=None)
            self._angle_axes = _angle_axes("aoa", (sent[:, None] + received).reshape(-1, 2), fov)
        else:
            self._angle_axes = _angle_axes("aod", sent, tx.fov) + _angle_axes("aoa", received, rx.fov)

    @property
    def wavelength(self) -> float:
        """Metres."""
        return LIGHT_SPEED / self.carrier

    def replace(self, **changes: object) -> "Radar":
        """A radar with some constructor arguments changed; the rest are shared."""
        names = [
            "carrier",
            "waveform",
            "tx",
            "rx",
            "monostatic",
            "max_doppler",
            "noise_variance",
            "clutter_doppler",
        ]
        return Radar(**{name: getattr(self, name) for name in names} | changes)

    def extra_repr(self) -> str:
        return f"carrier={self.carrier:g}, waveform={self.waveform}, monostatic={self.monostatic}"


def _angle_axes(name: str, plane: np.ndarray, fov: float | None) -> list[Axis]:
    """The direction sines, left and up, along which elements at `plane` [n, 2] are spread."""
    axes = []
    for label, offsets in zip((name, f"{name}_elevation"), plane.T, strict=True):
        places = len(np.unique(offsets.round(6)))
        if places > 1:
            extent = max(np.ptp(offsets) * places / (places - 1), math.sqrt(12) * offsets.std())
            period = _period(offsets)
            high = min(period / 2, 1.0 if fov is None else math.sin(fov))
            axes.append(
                Axis(label, float(1 / extent), -high, high, period, _sidelobe(offsets, extent, period))
            )
    if len(axes) == 2 and np.linalg.matrix_rank(plane - plane.mean(0), tol=1e-6) < 2:
        raise ValueError(
            f"offsets must not lie on one slanted line, which measures no {name}: {plane.tolist()}"
        )
    return axes


def _period(offsets: np.ndarray) -> float:
    """The least step of the direction sine that leaves the response as it was, if one is in reach."""
    places = np.unique((offsets - offsets.min()).round(6))
    steps = np.arange(1, math.floor(2.5 * places[-1]) + 1) / places[-1]
    repeats = abs(np.exp(2j * np.pi * np.outer(steps, places)).mean(1)) > _SAME_RESPONSE
    return float(steps[repeats][0]) if repeats.any() else math.inf


def _sidelobe(offsets: np.ndarray, extent: float, period: float) -> float:
    steps = np.arange(1 / extent, min(period / 2, 2.0), 1 / (4 * extent))
    places, counts = np.unique(offsets.round(6), return_counts=True)
    return float(abs(np.exp(2j * np.pi * np.outer(steps, places)) @ counts).max(initial=0) / len(offsets))

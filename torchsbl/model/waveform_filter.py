"""The part of a radar's matched filter that runs along the samples.

It correlates samples y with the symbols x at G grid points, Dopplers f × delays τ:

    Σ_i y[i] · conj(exp(j 2π f t_i) · (x delayed by τ)[i]).

Only the power of the result is used, so it may have any phase that depends on the grid point alone.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchsbl._core.linalg import conjugated
from torchsbl._core.tables import constant_table
from torchsbl.model.fourier import FourierTransform
from torchsbl.model.phase_model import PhaseModel
from torchsbl.model.waveforms import OFDM, Pulses

# The cost of the lags grows with the square of the number of pulses, so longer trains are filtered directly.
_MAX_PULSES_BY_LAGS = 32


@dataclass(frozen=True)
class LagPeriodogram:
    """The Doppler power spectrum of a short, evenly spaced pulse train, from its autocorrelation.

        |Σ_u z_u exp(−j 2π f t_u)|² = ρ_0 + 2 Re Σ_{m > 0} ρ_m exp(−j 2π f t_m),
        ρ_m = Σ_u z_{u+m} conj(z_u).

    The snapshots are summed in ρ, before the grid is formed, so the grid only ever holds real powers.

    Attributes:
        transform: the matrix from the real and imaginary parts of ρ to the Dopplers, [2 T, G].
    """

    transform: Tensor

    @classmethod
    def of(
        cls, times: np.ndarray, dopplers: np.ndarray, dtype: torch.dtype, device: torch.device
    ) -> "LagPeriodogram":
        """Build the tables for pulses at `times` [T] seconds and a grid of `dopplers` [G] hertz."""
        lags, phases = np.arange(len(times)), 2 * np.pi * np.outer(times, dopplers)
        kernel = np.stack([np.cos(phases), np.sin(phases)], 1) * (1 + (lags > 0))[:, None, None]
        return cls(constant_table(np.concatenate(kernel), dtype, device))

    def powers(self, beams: Tensor, codes: Tensor) -> Tensor:
        """Return the power spectrum of z = beam · code, summed over the snapshots, for every such pair.

        Args:
            beams: the samples after receive beamforming, [batch, Φ, snapshots, T].
            codes: the conjugate of the symbols that are radiated in each transmit beam, [batch, T, Θ].

        Returns:
            The power, [batch, Φ, Θ, G].
        """
        batch, rx_beams, _, pulses = beams.shape
        tx_beams = codes.shape[2]
        beams = beams.flatten(0, 1)
        # The lagged products of z factor into those of the beam and those of the code.
        outer = conjugated(nn.functional.pad(beams, (0, 1))).mT.bmm(beams).view(batch, rx_beams, -1)
        # Steps of T + 1 run down the diagonal, so window u holds the pairs (u, u + m). Those that pass the
        # last pulse reach into the next row, or into the padding, and meet zeros of the code.
        by_lag = outer.unfold(2, pulses, pulses + 1).permute(0, 3, 1, 2)
        beam_products = by_lag.reshape(-1, rx_beams, pulses)
        padded = torch.cat([codes, torch.zeros_like(codes)], 1).flatten(1)
        shifted = padded.unfold(1, pulses * tx_beams, tx_beams)[:, :pulses]
        code_products = (shifted * conjugated(codes).flatten(1)[:, None]).reshape(-1, pulses, tx_beams)
        lags = beam_products.bmm(code_products).view(batch, pulses, -1).mT.contiguous()
        return (torch.view_as_real(lags).flatten(2) @ self.transform).unflatten(1, (rx_beams, tx_beams))


@dataclass(frozen=True)
class WaveformFilter:
    """The correlation with a waveform over the grid of Dopplers and delays.

    Attributes:
        doppler: the transform from times to Dopplers.
        delay: the transform from subcarriers to delays, if there are subcarriers.
        lags: a faster way to the power, if the waveform is a short, evenly spaced pulse train.
    """

    phase_model: PhaseModel
    doppler: FourierTransform
    delay: FourierTransform | None
    lags: LagPeriodogram | None

    @classmethod
    def of(cls, phase_model: PhaseModel, dtype: torch.dtype) -> "WaveformFilter":
        """Build the filter of a radar in the precision of the real type `dtype`."""
        waveform, device, grid = phase_model.waveform, phase_model.times.device, grid_values(phase_model)
        times, tones = waveform.doppler_times(phase_model.shape), waveform.tones(phase_model.shape)
        # OFDM removes one Doppler at a time before it demodulates, so it needs the columns of the matrix.
        doppler_transform = FourierTransform.by_matrix if isinstance(waveform, OFDM) else FourierTransform.of
        suits_lags = (
            isinstance(waveform, Pulses) and waveform.interval and 1 < len(times) <= _MAX_PULSES_BY_LAGS
        )
        return cls(
            phase_model,
            doppler_transform(times, grid["doppler"], dtype, device),
            None if tones is None else FourierTransform.of(-tones, grid["delay"], dtype, device),
            LagPeriodogram.of(times, grid["doppler"], dtype, device) if suits_lags else None,
        )

    def __call__(self, samples: Tensor, x: Tensor | None) -> Tensor:
        """Correlate `samples` [..., T] with the symbols `x` [..., T], or with ones if x is None.

        Returns:
            The complex correlation [..., G], with the delay running fastest.
        """
        waveform, shape = self.phase_model.waveform, self.phase_model.shape
        if x is None:
            assert self.delay is not None
            return self.delay(self.doppler(samples.unflatten(-1, shape).mT).mT).flatten(-2)
        if self.delay is None:
            return self.doppler(samples * x.conj())
        profiles, conjugate = [], conjugated(x)
        for doppler_correction in self.doppler.kernel.T.contiguous():
            channel = (
                (waveform.to_tones(samples * doppler_correction, shape) * conjugate)
                .unflatten(-1, shape)
                .sum(-2)
            )
            profiles.append(self.delay(channel).contiguous())
        return torch.cat(profiles, -1)


def grid_values(phase_model: PhaseModel) -> dict[str, np.ndarray]:
    """Return the grid's "doppler" values in hertz and "delay" values in seconds; [0] if not measured."""
    axes = phase_model.axes[sum(len(aperture.axes) for aperture in phase_model.apertures) :]
    grids = dict(
        zip((axis.name for axis in axes), phase_model.waveform.grids(phase_model.shape, axes), strict=True)
    )
    return {name: grids.get(name, np.zeros(1)) for name in ("doppler", "delay")}

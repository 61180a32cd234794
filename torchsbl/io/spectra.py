"""Conventional matched filters: the backdrops of pictures, and the range bins that calibration uses."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsbl.frames.ranging import bin_metres, range_bins
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import abs2, phasor
from torchsbl.model.waveforms import Chirp

_PEAKS_PER_FRAME = 4
_NEAREST = 0.5  # metres; nearer in, an echo is coupling between the antennas, not a plane wave


def beam_scan(radar: Radar, y: Tensor, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Angles in radians, and |β|² of a lone source at each, for y [snapshots, rx, 1] and x [tx, 1]."""
    angles = _angles(721)
    sent = radar.tx.response(angles if radar.monostatic else 0 * angles).cpu() @ x.to(torch.complex128)
    atoms = radar.rx.response(angles).cpu() * sent
    power = abs2(y[..., 0].to(torch.complex128) @ atoms.mH).mean(0) / abs2(atoms).sum(1).square()
    return angles.numpy(), power.numpy(force=True)


def range_angle(radar: Radar, chirp: Chirp, adc: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ranges in metres, arrival angles in radians, and the power [ranges, angles] at the best Doppler.

    `adc` is one frame [loops, tx, rx, samples].
    """
    loops, tx, _, samples = adc.shape
    ranges, bins = _range_bins(chirp, adc)
    cube = torch.fft.fft(bins, dim=0)
    # A mover turns between the chirps of one loop; left in, that would pass for an angle.
    turns = torch.outer(torch.fft.fftfreq(loops, device="cpu"), torch.arange(tx, device="cpu") / tx)
    cube = cube * phasor(-2 * math.pi * turns)[..., None, None]
    angles = _angles(181)
    sent, received = (array.response(angles).cpu().conj() for array in (radar.tx, radar.rx))
    power = torch.zeros(len(angles), samples, dtype=torch.float64, device="cpu")
    for doppler in cube:
        beams = received @ doppler
        joined = abs2((sent.T[..., None] * beams).sum(0)) if radar.monostatic else abs2(beams).sum(0)
        power = power.maximum(joined)
    return ranges.numpy(), angles.numpy(), power.T.numpy(force=True)


def loudest_bins(chirp: Chirp, adc: Tensor) -> Tensor:
    """The strongest peaks over range of one frame, as pulse scenes y [peaks, 1, rx, loops · tx]."""
    ranges, bins = _range_bins(chirp, adc)
    power = abs2(bins).sum((0, 1, 2))
    peaks = (power > power.roll(1)) & (power > power.roll(-1)) & (ranges > _NEAREST) & (ranges < ranges[-1])
    chosen = power.where(peaks, 0.0).argsort(descending=True)[: min(int(peaks.sum()), _PEAKS_PER_FRAME)]
    return bins[..., chosen].flatten(0, 1).permute(2, 1, 0)[:, None]


def _range_bins(chirp: Chirp, adc: Tensor) -> tuple[Tensor, Tensor]:
    """The range of each bin in metres, and the echoes [loops, tx, rx, bins]."""
    samples = adc.shape[-1]
    return torch.arange(samples, device="cpu") * bin_metres(chirp, samples), range_bins(adc)


def _angles(count: int) -> Tensor:
    return torch.linspace(-math.pi / 2, math.pi / 2, count, dtype=torch.float64, device="cpu")

"""Raw FMCW frames: range bins as a batch of scenes, then one detection per object."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchsbl.estimate import Estimate, Status
from torchsbl.estimator import Estimator
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.radar import LIGHT_SPEED
from torchsbl.model.tensors import TensorLike, abs2, as_tensor, energy, indices, pad_slots, phasor
from torchsbl.model.waveforms import Chirp, Pulses

_MAIN_LOBE = 2  # bins either side, under a Hann window
_EMPTY_BIN = 1e-4  # probability that noise passes for an echo
_SIDELOBE_MARGIN = 4.0


class FrameEstimator(nn.Module):
    """Runs `estimator` on the range bins of raw frames and adds a "range" axis to its results.

    Args:
        estimator: for a radar of `Pulses`, whose transmitters fire in turn, one interval apart.
        chirp: the ramp.
        max_detections: the slots of the result, per frame.
    """

    def __init__(self, estimator: Estimator, chirp: Chirp, max_detections: int = 256) -> None:
        super().__init__()
        if not isinstance(estimator.radar.waveform, Pulses):
            raise ValueError(f"the radar's waveform must be Pulses, got {estimator.radar.waveform}")
        if max_detections < 1:
            raise ValueError(f"max_detections must be positive, got {max_detections}")
        self.estimator, self.chirp, self.max_detections = estimator, chirp, max_detections

    def forward(self, adc: TensorLike) -> Estimate:
        """One scene per frame of complex `adc` [..., loops, tx, rx, samples], the conjugate of the echo.

        Amplitudes and the noise variance refer to one ADC sample; a radar's `noise_variance` does too.
        """
        adc, radar = as_tensor("adc", adc), self.estimator.radar
        if (
            adc.ndim < 4
            or adc.shape[-3:-1] != (radar.tx.size, radar.rx.size)
            or 0 in adc.shape
            or adc.shape[-1] < 8
        ):
            wanted = f"[..., loops, {radar.tx.size} tx, {radar.rx.size} rx, 8 or more samples]"
            raise ValueError(f"adc must have shape {wanted}, got {list(adc.shape)}")
        # The bins of one frame already fill a batch.
        frames = [
            self._frame(frame.to(radar.rx.offsets.device)) for frame in adc.reshape(-1, *adc.shape[-4:])
        ]
        return Estimate.cat(frames)._map(lambda tensor: tensor.reshape((*adc.shape[:-4], *tensor.shape[1:])))

    def _frame(self, adc: Tensor) -> Estimate:
        loops, transmitters, _, samples = adc.shape
        finite = adc.isfinite().all()
        window = torch.hann_window(samples, dtype=torch.float64, device=adc.device)
        window = window / window.norm()  # leaves the noise variance as it is
        bins = torch.fft.fft(adc.where(finite, 0) * window).conj().flatten(0, 1).permute(2, 1, 0)[:, None]
        x = torch.eye(transmitters, dtype=bins.dtype, device=adc.device).repeat(1, loops)
        occupied, floor = _occupied(bins.detach(), loops)
        found = self.estimator(bins[occupied], x)
        scene, slot = found.valid.nonzero().T
        points, amplitudes = found.points[scene, slot], found.amplitudes[scene, slot]
        offset, is_peak = self._peaks(bins, x, occupied[scene], points)
        metres = LIGHT_SPEED * self.chirp.sample_rate / (2 * self.chirp.slope * samples)
        amplitudes = amplitudes / (window.sum() * _hann(offset))[:, None]
        # The three-bin interpolation has about twice the variance of the bound 6 / (4π² SNR) bins².
        ratio = abs2(amplitudes[:, 0]) * adc.numel() / found.noise_variance[scene]
        covariance = torch.nn.functional.pad(found.covariance[scene, slot], (0, 1, 0, 1))
        covariance[:, -1, -1] = metres**2 * 4.0 * 6 / (4 * math.pi**2 * ratio)
        place = occupied[scene] + offset
        order = indices(is_peak)[abs2(amplitudes[is_peak, 0]).argsort(descending=True, stable=True)]
        order = order[self._distinct(x, points[order], place[order], abs2(amplitudes[order, 0]), samples)]
        status = found.status.amax() if len(occupied) else occupied.new_zeros(())
        status = status.where(status.new_full((), len(order)) <= self.max_detections, Status.COMPONENT_LIMIT)
        real = torch.float32 if adc.dtype in (torch.complex64, torch.float32) else torch.float64

        def slots(values: Tensor) -> Tensor:
            return pad_slots(values[order[: self.max_detections]][None], self.max_detections)

        clutter = (found.clutter_to_noise * found.noise_variance).sum() / samples
        return replace(
            found,
            axes=(*found.axes, "range"),
            points=slots(torch.cat([points, metres * place.clamp_min(0)[:, None]], 1)).to(real),
            covariance=slots(covariance).to(real),
            amplitudes=slots(amplitudes).to(real.to_complex()),
            valid=slots(found.valid[scene, slot]),
            is_target=slots(found.is_target[scene, slot]),
            noise_variance=floor.where(finite, torch.nan)[None].to(real),
            clutter_to_noise=(clutter / floor.clamp_min(1e-300))[None].to(real),
            status=status.where(finite, Status.NON_FINITE_SAMPLES)[None],
        )

    def _peaks(self, bins: Tensor, x: Tensor, index: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each detection's offset in bins from its own bin `index`, and whether its echo peaks there."""
        if not len(index):
            return points[:, 0], index.bool()
        dictionary = Dictionary.build(self.estimator.radar, x[None])
        atoms = dictionary.atoms(dictionary.to_coords(points)[None])
        taper = torch.hann_window(x.shape[1] + 1, dtype=torch.float64, device=x.device)[1:]
        around = (index[:, None] + torch.arange(-1, 2, device=x.device)) % len(bins)
        profile = torch.einsum(
            "kr,kt,kbrt->kb", atoms.space[0, 0].conj(), atoms.time[0, 0].conj() * taper, bins[around, 0]
        )
        before, here, after = abs2(profile).clamp_min(1e-300).sqrt().unbind(-1)
        offset = 2 * (after - before) / (before + 2 * here + after)  # exact for a Hann window
        return offset.clamp(-1, 1), offset.abs() < 0.75

    def _distinct(self, x: Tensor, points: Tensor, place: Tensor, power: Tensor, samples: int) -> Tensor:
        """Which detections, strongest first, are neither a stronger one again nor its range sidelobe."""
        dictionary = Dictionary.build(self.estimator.radar, x[None])
        coords = dictionary.to_coords(points)
        alike = dictionary.difference(coords[:, None], coords).abs().amax(-1) < 1
        apart = ((place[:, None] - place + samples / 2) % samples - samples / 2).abs()
        envelope = 1 / (math.pi * (apart - 0.75) * ((apart - 0.75).square() - 1)).clamp_min(1.0)
        covered = (apart < _MAIN_LOBE - 0.5) | (power[:, None] < _SIDELOBE_MARGIN * envelope.square() * power)
        return ~(alike & covered).tril(-1).any(-1)


def _hann(offset: Tensor) -> Tensor:
    """The complex response of a Hann window's bin to a conjugated tone `offset` bins away."""
    size = offset.sinc() + ((offset - 1).sinc() + (offset + 1).sinc()) / 2
    return size * phasor(-math.pi * offset)


def _occupied(bins: Tensor, loops: int) -> tuple[Tensor, Tensor]:
    """The bins [n] in which some Doppler line stands out of the noise and peaks in range; the noise variance."""
    from scipy.special import gammainccinv  # slow to import, and only frames need it

    channels = bins[:, 0].unflatten(-1, (loops, -1)).transpose(-1, -2).flatten(1, 2)
    looks = channels.shape[1]
    lines = energy(torch.fft.fft(channels, 2 * loops).mT) / loops
    floor = lines.median(-1).values / gammainccinv(looks, 0.5)
    if loops < 16:  # too few Doppler lines to show a bin's own noise
        floor = floor.median().expand_as(floor)
    loud = lines > gammainccinv(looks, min(0.5, _EMPTY_BIN * 100 / loops)) * floor[:, None]
    return indices(loud.any(-1)), floor.median()

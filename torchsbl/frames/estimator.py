"""Raw FMCW frames: range bins as a batch of scenes, then one detection per object."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsbl.estimate import Estimate, Status
from torchsbl.estimators.base import Estimator
from torchsbl.frames.ranging import bin_metres, bin_response, range_bins
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.model.tensors import TensorLike, abs2, as_tensor, cholesky, energy, indices, pad_slots
from torchsbl.model.waveforms import Chirp, Pulses
from torchsbl.solver.scan import Scan
from torchsbl.solver.threshold import peak_ratio

_WORTH_A_LOOK = 0.05  # probability that an empty bin is searched
_OWN_BIN = 0.75  # bins: an echo that peaks further off belongs to a neighbour
_SAME_RANGE = 1.5  # bins
_BEFORE_ZERO = 0.1  # bins; an echo further below zero has wrapped from the far end
_SIDELOBE_MARGIN = 4.0
_OFFSET_VARIANCE = 0.58  # bins² times the bin's SNR, of the three-bin interpolation


class FrameEstimator(nn.Module):
    """Runs `estimator` on the range bins of raw frames and adds a "range" axis to its results.

    The estimator's `false_alarm` then holds for a whole frame, and its `max_components` for each bin.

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

    @torch.no_grad()
    def forward(self, adc: TensorLike) -> Estimate:
        """One scene per frame of complex `adc` [..., loops, tx, rx, samples], the conjugate of the echo.

        Amplitudes and noise variances, the radar's included, refer to one ADC sample.
        """
        adc, radar = as_tensor("adc", adc), self.estimator.radar
        if adc.shape[-3:-1] != (radar.tx.size, radar.rx.size) or adc.ndim < 4 or not adc.numel():
            wanted = f"[..., loops, {radar.tx.size} tx, {radar.rx.size} rx, samples]"
            raise ValueError(f"adc must have shape {wanted}, got {list(adc.shape)}")
        if adc.shape[-1] < 8:
            raise ValueError(f"adc must have at least 8 samples a chirp, got {adc.shape[-1]}")
        # The bins of one frame already fill a batch.
        frames = [self._frame(one.to(radar.rx.offsets.device)) for one in adc.reshape(-1, *adc.shape[-4:])]
        whole = Estimate.cat(frames)._in_precision_of(adc)
        return whole._map(lambda tensor: tensor.reshape((*adc.shape[:-4], *tensor.shape[1:])))

    def _frame(self, adc: Tensor) -> Estimate:
        loops, transmitters, _, samples = adc.shape
        finite = adc.isfinite().all()
        bins = range_bins(adc.where(finite, 0)).flatten(0, 1).permute(2, 1, 0)[:, None].contiguous()
        x = torch.eye(transmitters, dtype=bins.dtype, device=adc.device).repeat(1, loops)
        dictionary = RadarDictionary.build(self.estimator.radar, x[None])
        noise = energy(bins, 3) / bins[0].numel()
        occupied = _occupied(dictionary, bins, noise)
        found = self._per_bin(samples)(bins[occupied], x)
        noise = noise.index_copy(0, occupied, found.noise_variance).median()
        objects = _objects(dictionary, bins, occupied, found, bin_metres(self.chirp, samples))
        faults = [*found.status[found.status != Status.OK].tolist()]
        faults += [Status.COMPONENT_LIMIT] * (len(objects["valid"]) > self.max_detections)
        status = min(faults, default=Status.OK) if finite else Status.NON_FINITE_SAMPLES
        clutter = (found.clutter_to_noise * found.noise_variance).sum() / samples
        most = self.max_detections
        return replace(
            found,
            axes=(*found.axes, "range"),
            noise_variance=noise.where(finite, torch.nan)[None],
            clutter_to_noise=(clutter / noise.clamp_min(1e-300))[None],
            status=occupied.new_full((1,), status),
            **{name: pad_slots(values[None, :most], most) for name, values in objects.items()},
        )

    def _per_bin(self, bins: int) -> Estimator:
        """The estimator, its false alarms shared out among the `bins`."""
        estimator = copy.copy(self.estimator)
        if isinstance(probability := getattr(estimator, "false_alarm", None), float):
            vars(estimator)["false_alarm"] = probability / bins
        return estimator


def _occupied(dictionary: RadarDictionary, bins: Tensor, power: Tensor) -> Tensor:
    """The indices of the `bins` whose best matched filter stands out of their mean `power`."""
    each = dictionary.select(torch.zeros(len(bins), dtype=torch.int64, device=bins.device))
    scaled = bins / power.clamp_min(1e-300).sqrt()[:, None, None, None]
    atoms = each.atoms(Scan.of(each).peaks(each, scaled, 1))
    ratio = abs2(atoms.project(scaled)[:, 0, 0]) / atoms.gram()[:, 0, 0].real
    # With few samples in a bin, several echoes can hide each other from this test.
    level = peak_ratio(_WORTH_A_LOOK, 1, dictionary.axes) * (bins[0].numel() > 128)
    return indices(ratio > level)


def _objects(
    dictionary: RadarDictionary, bins: Tensor, occupied: Tensor, found: Estimate, metres: float
) -> dict[str, Any]:
    """The slotted fields of an `Estimate` for all bins together: each object once, strongest first."""
    scene, slot = found.valid.nonzero().T
    coords = dictionary.to_coords(found.points[scene, slot])
    offset, misfit = _interpolate(_profiles(dictionary, bins, occupied, found)[scene, slot], len(bins))
    heard = found.amplitudes[scene, slot]
    amplitudes = heard / bin_response(offset.clamp(-1, 1), len(bins))[:, None]
    noise = found.noise_variance[scene] / (abs2(heard[:, 0]) * bins[0].numel())
    covariance = nn.functional.pad(found.covariance[scene, slot], (0, 1, 0, 1))
    covariance[:, -1, -1] = metres**2 * (_OFFSET_VARIANCE * noise).maximum(misfit).clamp_max(1.0)
    place, power = occupied[scene] + offset, abs2(amplitudes[:, 0])
    order = indices(offset.abs() < _OWN_BIN)
    order = order[power[order].argsort(descending=True, stable=True)]
    order = order[
        _distinct(dictionary, coords[order], occupied[scene][order], place[order], power[order], len(bins))
    ]
    ranges = ((place + _BEFORE_ZERO) % len(bins) - _BEFORE_ZERO).clamp_min(0)
    fields = {
        "points": torch.cat([found.points[scene, slot], metres * ranges[:, None]], 1),
        "covariance": covariance,
        "amplitudes": amplitudes,
        "valid": found.valid[scene, slot],
        "is_target": found.is_target[scene, slot],
    }
    return {name: values[order] for name, values in fields.items()}


def _profiles(dictionary: RadarDictionary, bins: Tensor, occupied: Tensor, found: Estimate) -> Tensor:
    """The amplitudes [bins, K, 3] of each bin's detections, fitted together, there and either side."""
    if not found.valid.any():
        return bins.new_zeros(*found.valid.shape, 3)
    width = int(found.valid.sum(-1).max())
    atoms = dictionary.select(0 * occupied).atoms(dictionary.to_coords(found.points[:, :width]))
    # The taper keeps out the Doppler sidelobes of echoes that only a neighbouring bin has found.
    taper = torch.hann_window(bins.shape[-1] + 1, dtype=torch.float64, device=bins.device)[1:].sqrt()
    atoms = replace(atoms, time=atoms.time * taper).masked(found.valid[:, :width])
    around = bins[(occupied[:, None] + torch.arange(-1, 2, device=bins.device)) % len(bins), 0]
    gram = atoms.gram()
    gram = gram + 1e-6 * gram[:, :1, :1].real.clamp_min(1.0) * torch.eye(width, device=bins.device)
    return torch.cholesky_solve(atoms.project(around * taper), cholesky(gram))


def _interpolate(profile: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """Where each echo of `profile` [n, 3] peaks, in bins from its own; and its squared misfit to a point."""
    before, here, after = abs2(profile).clamp_min(1e-300).sqrt().unbind(-1)
    offset = 2 * (after - before) / (before + 2 * here + after)  # exact for a Hann window
    shape = bin_response(offset[:, None] - torch.arange(-1, 2, device=profile.device), bins)
    match = abs2((shape.conj() * profile).sum(-1)) / (energy(shape) * energy(profile).clamp_min(1e-300))
    return offset, (1 - match).clamp_min(0.0) / 2


def _distinct(
    dictionary: RadarDictionary, coords: Tensor, index: Tensor, place: Tensor, power: Tensor, bins: int
) -> list[int]:
    """Which detections, strongest first, are neither a stronger one in another bin nor its range sidelobe."""

    def around(gaps: Tensor, period: float) -> Tensor:
        return ((gaps + period / 2) % period - period / 2).abs()

    gaps = dictionary.difference(coords[:, None], coords).abs()
    alike, away = gaps.amax(-1) < 1, around(index[:, None] - place, bins)
    envelope = 1 / (math.pi * away * (away.square() - 1)).clamp_min(1.0)
    sidelobe = power[:, None] < _SIDELOBE_MARGIN * envelope.square() * power
    # A faint sidelobe is easily taken for its Doppler alias, at another angle.
    doppler = gaps[..., -1] * ("doppler" in dictionary.names)
    aliased = (doppler > 1) & (around(doppler, dictionary.legs[2] / dictionary.legs[1]) < 1) & (away > 2)
    repeats = (alike & (around(place[:, None] - place, bins) < _SAME_RANGE)) | ((alike | aliased) & sidelobe)
    covers = (repeats & (index[:, None] != index)).cpu().numpy()
    kept: list[int] = []
    for detection, covered in enumerate(covers):
        if not covered[kept].any():
            kept.append(detection)
    return kept

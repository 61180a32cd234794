"""`FrameEstimator`, which runs the stages of this package on frames of any waveform and builds the result."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsbl._core.batching import true_indices
from torchsbl._core.checks import TensorLike, as_tensor, positive_integer
from torchsbl.estimate import Estimate, Status
from torchsbl.estimators.base import Estimator
from torchsbl.frames.aliases import AliasScan, fit_aliases
from torchsbl.frames.channel_calibration import ChannelCalibration, calibrate_channels
from torchsbl.frames.detections import Detections
from torchsbl.frames.fmcw.folds import unfold_by_walk
from torchsbl.frames.fmcw.front_end import detect_peaks
from torchsbl.frames.fmcw.spurs import merge_spurs
from torchsbl.frames.frame_setup import FrameSetup, checked_radar
from torchsbl.frames.front_end import FrontEndOutput
from torchsbl.frames.link.front_end import detect_link_peaks
from torchsbl.frames.link.grid import LinkFrames, checked_link
from torchsbl.frames.link.reference import refer_to_link, uncalibrated_frames, without_unknown_angles
from torchsbl.frames.link.snapshots import merge_snapshots
from torchsbl.frames.patches import Patches
from torchsbl.frames.points import CANDIDATE_FRACTION
from torchsbl.frames.units import to_estimate_fields
from torchsbl.model.module import fingerprint
from torchsbl.model.radar import Radar
from torchsbl.model.waveforms import Chirp
from torchsbl.solver.threshold import peak_threshold

_SAMPLES_AT_ONCE = 2**23  # frames are solved in batches of this many samples, which bounds the memory
_SETUPS_KEPT = 4  # for as many radars that are served in turn
_DEAD_GAIN = 0.1  # an element whose amplitude gain is 20 dB down is reported as faulty
_DEFAULT_SLOTS = 256  # enough for a street, so that the shape of the result seldom varies
_DEFAULT_FALSE_ALARM = 1e-3  # for an estimator that has no such setting
_ROUNDING = 1e-9  # of a patch's energy: the least model error, which matters for frames without noise


class _StageResults(NamedTuple):
    """What the shared stages find in a batch. The two masks and the findings are [frames]."""

    detections: Detections
    calibration: ChannelCalibration
    uncalibrated: Tensor
    truncated: Tensor
    findings: dict[str, Tensor]


class FrameEstimator(nn.Module):
    """Finds the scatterers in frames that have a delay-Doppler map: FMCW, channel estimates or OFDM.

    In FMCW the transmitters fire in turn, T apart. In loop l, sample n of transmitter t at receiver r is

        conj(adc[l, t, r, n]) = Σ β a[t, r] exp(j 2π f (l · tx + t) T) exp(−j 2π (2 S R / c) n / fs) + noise.

    The sum is over scatterers with amplitude β, virtual array response a, Doppler f and range R. The chirp
    has the slope S and the sample rate fs. Transmitters that fire together add up, each times its code.
    The fit also follows the range as it walks during the frame, and on a large array the path to each
    element. The model of a link is that of its waveform, `ChannelEstimates` or `OFDM`. Its packets take the
    place of the loops, and its subcarriers that of the samples.

    The stages are:

    1. Range-Doppler map: a windowed FFT over the samples and the loops. An FMCW frame is cleared of
       interference and of a strong I/Q image. A link is first cleared of the faults of its card, aligned if
       its clocks are free, and interpolated where its sampling is uneven.
    2. CFAR: the peaks of the map that exceed the noise from their own direction.
    3. Patches: the 5 × 5 cells around each peak, whitened against all that lies outside them.
    4. Channel calibration: the gain errors on which the strongest peaks of a frame agree.
    5. Doppler aliases: the choice among the Dopplers that fall into one cell.
    6. Points: off-grid sparse Bayesian learning in all patches at once.
    7. Detections: each scatterer once, in SI units, classed as target or clutter.

    `torchsbl.frames.find_objects` then groups the targets into objects.

    Args:
        estimator: supplies three settings, and is never called. Its radar has `Pulses` at one interval for
            FMCW, and otherwise `ChannelEstimates` or `OFDM`. Its `false_alarm` holds for a whole frame, and
            its `max_components` for each patch.
        chirp: the ramp of FMCW frames, with the speeds to expect. A link has none.
        max_detections: the slots of the result for each frame. By default 256, or more if a frame needs them.

    Raises:
        ValueError: if `max_detections` is not positive, if the radar has a combiner or an array that is
            neither a line nor a plane, or if an FMCW radar has no chirp, uneven pulses or free clocks.

    Example:
        >>> from torchsbl import Array, Chirp, FastSBL, FrameEstimator, Pulses, Radar
        >>> from torchsbl.frames import simulate_frame
        >>> radar = Radar(77e9, Pulses(60e-6), tx=Array([0.0, 2.0]), rx=Array(4), monostatic=True)
        >>> chirp = Chirp(slope=21e12, sample_rate=4e6)
        >>> adc = simulate_frame(radar, chirp, [[8.0, 6.0]], [[-2.0, 0.0]], [1.0])
        >>> estimate = FrameEstimator(FastSBL(radar), chirp)(adc)
        >>> round(float(estimate.range[0]), 1)
        10.0
    """

    def __init__(
        self, estimator: Estimator, chirp: Chirp | None = None, max_detections: int | None = None
    ) -> None:
        super().__init__()
        (checked_link if chirp is None else checked_radar)(estimator.radar)
        if max_detections is not None:
            positive_integer("max_detections", max_detections)
        self.estimator, self.chirp, self.max_detections = estimator, chirp, max_detections

    def forward(
        self, adc: TensorLike, x: TensorLike | None = None, *, times: TensorLike | None = None
    ) -> Estimate:
        """Estimate the scatterers of each frame. The result of a frame does not depend on the others.

        Args:
            adc: the samples. For FMCW they are dechirped, complex or real, [..., loops, tx, rx, samples].
                Channel estimates are [..., snapshots, rx, tx, packets, subcarriers], and OFDM samples are
                [..., snapshots, rx, symbols, samples].
            x: for OFDM, the symbols of one stream, [..., tx, symbols, subcarriers]. For FMCW, the code of
                transmitters that fire together, [tx, loops]; `adc` is then [..., loops, 1, rx, samples].
            times: for channel estimates, the time of each packet in seconds from any origin, ascending,
                [..., packets]. They replace the timing of the radar's waveform.

        Returns:
            One scene for each frame, strongest detection first, without gradients. Its axes are the radar's
            angles, "doppler" in Hz unless there is one loop or packet, and "range" in metres for FMCW or
            "delay" in seconds for a link. Amplitudes and noise variances, the radar's included, refer to
            one sample.

        Raises:
            ValueError: if a shape does not suit the radar, there are fewer than 8 samples in a chirp or 8
                subcarriers, `x` holds several streams, or `times` do not ascend.
        """
        samples = as_tensor("adc", adc).detach()
        with torch.inference_mode():
            if self.chirp is None:
                whole, batch = self._solve_link(samples, x, times)
            elif times is not None:
                raise ValueError("times must be left out for FMCW frames, whose chirps are evenly spaced")
            else:
                whole, batch = self._solve_fmcw(self.chirp, samples, x), samples.shape[:-4]
        whole = whole._in_precision_of(samples)
        # The copy is an ordinary tensor, which may be used outside inference mode.
        return whole._map(lambda tensor: tensor.reshape((*batch, *tensor.shape[1:])).clone())

    def _solve_fmcw(self, chirp: Chirp, adc: Tensor, x: TensorLike | None) -> Estimate:
        """Estimate the frames of `adc` [..., loops, tx, rx, samples], as one flat batch of scenes."""
        radar, parts = checked_radar(self.estimator.radar), []
        code = None if x is None else as_tensor("x", x)
        _check_shape(adc, radar, code)
        for setup, frames in _fmcw_batches(radar, chirp, adc, code):
            front_end = detect_peaks(setup, frames)
            fit = self._run_stages(setup, front_end)
            listed = to_estimate_fields(fit.detections, setup, real=not adc.is_complex())
            parts.append(self._to_estimate(setup, front_end, fit, *listed))
        return Estimate.cat(parts)

    def _solve_link(
        self, y: Tensor, x: TensorLike | None, times: TensorLike | None
    ) -> tuple[Estimate, torch.Size]:
        """Estimate the frames of a link as one flat batch, and return it with the shape of the scene axes."""
        link = LinkFrames.of(checked_link(self.estimator.radar), y, x, times)
        parts, order = [], []
        for batch in link.batches(_SAMPLES_AT_ONCE):
            setup, front_end = batch.setup, detect_link_peaks(batch)
            fit = self._run_stages(setup, front_end)
            detections, front_end = refer_to_link(batch, front_end, fit.detections, fit.uncalibrated)
            frame, fields = to_estimate_fields(detections, setup)
            fields = without_unknown_angles(setup, fields, fit.uncalibrated[frame])
            part = self._to_estimate(setup, front_end, fit, frame, fields)
            parts.append(merge_snapshots(part, link.snapshots, setup))
            order.append(batch.scenes)
        whole = Estimate.cat(parts)
        return whole[torch.cat(order).argsort().to(whole.status.device)], link.shape

    def _run_stages(self, setup: FrameSetup, front_end: FrontEndOutput) -> _StageResults:
        """Run the stages that all waveforms share, on the peaks of one batch of frames."""
        false_alarm = getattr(self.estimator, "false_alarm", _DEFAULT_FALSE_ALARM)
        threshold = peak_threshold(false_alarm, 1, setup.axes)

        # 3. Patches around the peaks. A beam scan drops those that cannot reach the threshold.
        patches = Patches.around(setup, front_end.peaks)
        scan = AliasScan.of(patches)
        candidates = true_indices(scan.snr.amax(1) > CANDIDATE_FRACTION * threshold)
        patches, scan = patches.select(candidates), scan.select(candidates)

        # 4. Channel calibration.
        calibration = calibrate_channels(patches, scan, len(front_end.noise))
        patches, scan = _apply_calibration(calibration, patches, scan)
        uncalibrated = uncalibrated_frames(setup, calibration, front_end.findings)
        distorted = uncalibrated | (front_end.findings.get("wide_holes", 0) > 0)
        patches = replace(patches, resolvable=~distorted[patches.frame])

        # 5 and 6. The Doppler alias of each patch, and its points.
        chosen, points = fit_aliases(patches, scan, threshold, self.estimator.max_components)
        is_spur = torch.zeros_like(patches.still)
        if setup.walk is not None:
            chosen, points = unfold_by_walk(patches, scan, chosen, points, threshold)
        if not setup.is_link:
            points, is_spur = merge_spurs(chosen, points, threshold)

        # 7. Detections.
        detections = Detections.of(chosen, points, calibration).without_duplicates(setup)
        detections = detections.without_angles(setup, is_spur[detections.patch])
        truncated = torch.zeros_like(uncalibrated).index_fill(0, patches.frame[points.hit_limit], True)
        marks = {"spurs": is_spur}
        if setup.code is not None:
            marks["ambiguous_speeds"] = scan.is_ambiguous(setup) & ~patches.still
        findings = {
            name: torch.bincount(detections.frame[marked[detections.patch]], minlength=len(truncated))
            for name, marked in marks.items()
        }
        return _StageResults(detections, calibration, uncalibrated, truncated, findings)

    def _to_estimate(
        self,
        setup: FrameSetup,
        front_end: FrontEndOutput,
        fit: _StageResults,
        frame: Tensor,
        fields: dict[str, Tensor],
    ) -> Estimate:
        """Build the result of a batch from the `frame` [N] and the `fields` [N, ...] of its detections."""
        fields = fields | {"amplitudes": fields["amplitudes"] * front_end.scale[frame, None]}
        counts = torch.bincount(frame, minlength=len(front_end.noise))
        slots = self.max_detections or max(int(counts.max()), _DEFAULT_SLOTS)
        doppler_axis = ["doppler"] if setup.loops > 1 else []
        return Estimate(
            axes=(*(axis.name for axis in setup.axes[2:]), *doppler_axis, setup.range_axis.name),
            noise_variance=front_end.noise * front_end.scale.square(),
            clutter_to_noise=torch.zeros_like(front_end.noise),
            status=_status(front_end, fit, counts > slots),
            monostatic=setup.radar.monostatic,
            disturbances=_disturbances(setup, front_end, fit),
            **_into_slots(fields, frame, counts, slots),
        )


def _fmcw_batches(
    radar: Radar, chirp: Chirp, adc: Tensor, x: Tensor | None
) -> Iterator[tuple[FrameSetup, Tensor]]:
    """Yield batches of frames with their setup. A radar that differs by frame takes them singly."""
    frames = adc.reshape(-1, *adc.shape[-4:])
    precision = torch.float64 if adc.dtype in (torch.float64, torch.complex128) else torch.float32
    size = 1 if radar.scene_shape else max(1, _SAMPLES_AT_ONCE // frames[0].numel())
    for first in range(0, len(frames), size):
        if radar.scene_shape or first == 0:
            frame_radar = radar.for_scenes(torch.tensor(first), adc.shape[:-4])
            values = fingerprint(frame_radar), None if x is None else tuple(x.flatten().tolist())
            setup = _kept_setup(values, frame_radar, chirp, adc.shape[-4], adc.shape[-1], precision, x)
        yield setup, frames[first : first + size]


@functools.lru_cache(maxsize=_SETUPS_KEPT)
def _kept_setup(
    values: Hashable, radar: Radar, chirp: Chirp, loops: int, bins: int, dtype: torch.dtype, x: Tensor | None
) -> FrameSetup:
    """Return `FrameSetup.for_fmcw`, which the frames of a recording share even if they come one at a time.

    The radar and the code `x` can be changed in place, so their `values` are a part of the cache's key.
    """
    return FrameSetup.for_fmcw(radar, chirp, loops, bins, dtype, x)


def _check_shape(adc: Tensor, radar: Radar, x: Tensor | None) -> None:
    """Raise a `ValueError` unless `adc` holds frames of `radar`, under the code `x` if there is one."""
    tx, tx_axis = (radar.tx.size, f"{radar.tx.size} tx") if x is None else (1, "1 beside x")
    if adc.shape[-3:-1] != (tx, radar.rx.size) or adc.ndim < 4 or not adc.numel():
        wanted = f"[..., loops, {tx_axis}, {radar.rx.size} rx, samples]"
        raise ValueError(f"adc must have shape {wanted}, got {list(adc.shape)}")
    if x is not None and x.shape != (radar.tx.size, adc.shape[-4]):
        raise ValueError(
            f"x must have shape [{radar.tx.size} tx, {adc.shape[-4]} loops], got {list(x.shape)}"
        )
    if adc.shape[-1] < 8:
        raise ValueError(f"adc must have at least 8 samples a chirp, got {adc.shape[-1]}")


def _apply_calibration(
    calibration: ChannelCalibration, patches: Patches, scan: AliasScan
) -> tuple[Patches, AliasScan]:
    """Put the fitted gains into the model, and add the error that remains to the noise of each patch."""
    if calibration.fitted.any():
        patches = patches.with_gains(calibration.gains[patches.frame])
        scan = scan.repeated(patches)
    model_error = calibration.floor[patches.frame] / patches.setup.gain_unknowns + _ROUNDING
    return replace(patches, noise=patches.thermal_noise + patches.sample_count * model_error), scan


def _status(front_end: FrontEndOutput, fit: _StageResults, out_of_slots: Tensor) -> Tensor:
    """Return the status [frames]. Where several apply, the gravest is written last."""
    status = torch.full_like(out_of_slots, Status.OK, dtype=torch.long)
    status[fit.truncated | out_of_slots] = Status.COMPONENT_LIMIT
    # Uncalibrated antennas are no mismatch, because their stated errors already say that angles are unknown.
    status[(fit.calibration.unreliable & ~fit.uncalibrated) | front_end.mismatch] = Status.MODEL_MISMATCH
    status[front_end.noise.isnan()] = Status.NON_FINITE_SAMPLES
    return status


def _into_slots(fields: dict[str, Tensor], frame: Tensor, counts: Tensor, slots: int) -> dict[str, Any]:
    """Arrange `fields` [N, ...], sorted by `frame` [N] with `counts` [frames], as [frames, slots, ...]."""
    slot = torch.arange(len(frame), device=frame.device) - (counts.cumsum(0) - counts)[frame]
    fits = slot < slots
    arranged = {}
    for name, values in fields.items():
        arranged[name] = values.new_zeros(len(counts), slots, *values.shape[1:])
        arranged[name][frame[fits], slot[fits]] = values[fits]
    return arranged


def _disturbances(setup: FrameSetup, front_end: FrontEndOutput, fit: _StageResults) -> dict[str, Tensor]:
    """Return the entries of `Estimate.disturbances` that apply to any frame."""
    calibration = fit.calibration
    found = (
        front_end.findings
        | fit.findings
        | {
            "element_errors": (calibration.error.double() / 2).sqrt()
            * (calibration.fitted & ~fit.uncalibrated),
            "uncalibrated_antennas": fit.uncalibrated,
        }
    )
    magnitudes = calibration.gains.abs().double().unflatten(1, (setup.radar.tx.size, -1))
    element_gains = {"faulty_transmitters": magnitudes.mean(2), "faulty_receivers": magnitudes.mean(1)}
    for name, gains in element_gains.items():
        is_dead = (gains < _DEAD_GAIN) & ~fit.uncalibrated[:, None]  # on a card, a fade looks the same
        found[name] = torch.complex((gains - 1) * is_dead, torch.zeros_like(gains))
    return {name: values for name, values in found.items() if values.any()}

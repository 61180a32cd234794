"""Captures from and to files."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch

from torchsbl.io import layout
from torchsbl.io.capture import Capture
from torchsbl.io.containers import Items, read_arrays
from torchsbl.io.files import atomic, file_size
from torchsbl.io.keys import RADAR_KEYS, SAMPLES, VARIABLE, Keys, version_of, warn
from torchsbl.io.radar_file import read_radar_file
from torchsbl.io.settings import build_chirp, build_radar, settings_of
from torchsbl.io.ti import dca1000
from torchsbl.io.ti.antennas import describe_antennas
from torchsbl.io.ti.profile import Profile
from torchsbl.io.truth import build_truth, truth_keys
from torchsbl.io.variables import keyed, kind_of_samples
from torchsbl.model.radar import Radar

_Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

SAVED_FORMATS = (".npz", ".mat")

_OF_A_PROFILE = ("chirp_loops", "adc_samples", "slope_hz_per_s")
# Keys that only some captures use, and the key that those have.
_NEEDS = {
    **dict.fromkeys(("slope_hz_per_s", "range_bias_m", "adc_axes"), "adc"),
    **dict.fromkeys(("subcarrier_hz", "max_delay_s", "csi_axes"), "csi"),
    **dict.fromkeys(("x", "y_axes"), "y"),
    "snapshots": "covariance",
    "ofdm_centred": "subcarrier_spacing_hz",
}


def load_capture(path: str | os.PathLike[str], radar: _Source | Sequence[_Source] = ()) -> Capture:
    """Read a .npz, .mat or .npy file, or a DCA1000 .bin recording.

    Args:
        radar: settings that supply or override those of the file: a YAML file, a TI .cfg or .mmwave.json,
            a mapping of capture keys, or a list of these in which the later prevail.

    Bad input raises `ValueError`, and input that looks mistaken gives a `CaptureWarning`.
    """
    path = Path(path)
    file_size(path)
    sources = [radar] if isinstance(radar, str | os.PathLike | Mapping) else list(radar or ())
    layers, profile = _read_settings(sources)
    settings = _laid_over(Keys(quiet=True), layers)
    if path.suffix.lower() == ".bin":
        if profile is None and not all(key in settings for key in _OF_A_PROFILE):
            found, profile = _read_settings([dca1000.find_profile(path)])
            layers = found + layers
        keys = _laid_over(Keys(), layers)
        keys.values["adc"] = recording = dca1000.open_recording(path, keys, profile)
        return _of_frames(keys, recording, profile)
    content, keys = read_arrays(path), Keys()
    if isinstance(content, list):
        keys.update(str(path), keyed(str(path), content, settings))
    else:
        keys.values[kind_of_samples(settings)] = content
    named = {key: value for key, value in keys.values.items() if key + VARIABLE in settings}
    keys.values = named | _laid_over(keys, layers).values
    if "y" in keys and "adc" in keys:
        raise ValueError("a capture must hold y or adc, got both")
    # Channel estimates and a covariance are often kept beside the samples that they were made from.
    kind, *derived = [key for key in SAMPLES if key in keys] or ["y"]
    for key in derived:
        warn(f"{key} is ignored, since the capture has {kind}")
        del keys.values[key]
    if "adc" in keys:
        return _of_frames(keys, torch.from_numpy(layout.arrange_frames(keys)), profile)
    if "csi" in keys:
        return _of_csi(keys)
    return _of_covariance(keys) if "covariance" in keys else _of_echoes(keys, not isinstance(content, list))


def save_capture(path: str | os.PathLike[str], capture: Capture) -> None:
    """Write a .npz or a MATLAB v5 .mat file, atomically."""
    path = Path(path)
    if path.suffix.lower() not in SAVED_FORMATS:
        raise ValueError(f"a capture's name must end in {' or '.join(SAVED_FORMATS)}, got {path}")
    content: dict[str, Any] = settings_of(capture.radar, capture.chirp)
    for key in (*SAMPLES, "x"):
        if (values := getattr(capture, key)) is not None:
            content[key] = values[:].numpy(force=True)
    content |= {} if capture.snapshots is None else {"snapshots": capture.snapshots}
    content |= {} if capture.truth is None else truth_keys(capture.truth)
    content = {"format_version": version_of(content)} | content
    with atomic(path) as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, **content)
        else:
            import scipy.io

            scipy.io.savemat(stream, content)


def _read_settings(sources: Sequence[_Source]) -> tuple[list[tuple[str, Items]], Profile | None]:
    """The name and items of each source, and the last profile among them."""
    layers, profile = [], None
    for source in sources:
        if isinstance(source, Mapping):
            layers.append(("radar", list(source.items())))
        elif dca1000.is_profile(Path(source)):
            profile = Profile.read(Path(source))
            layers.append((str(source), list(profile.settings.items())))
        else:
            layers.append((str(source), read_radar_file(Path(source))))
    return layers, profile


def _laid_over(keys: Keys, layers: list[tuple[str, Items]]) -> Keys:
    for source, items in layers:
        keys.update(source, items, RADAR_KEYS)
    return keys


def _radar(
    keys: Keys, tx: int, rx: int, pulses: int, scenes: Sequence[int], profile: Profile | None = None
) -> Radar:
    describe_antennas(keys, profile, tx, rx)
    radar = build_radar(keys, tx, rx, pulses, math.prod(scenes))
    for key, needed in _NEEDS.items():
        if key in keys and needed not in keys:
            warn(f"{key} is ignored, since the capture has no {needed}")
    return radar


def _with_truth(
    keys: Keys, capture: Capture, shape: Sequence[int], scenes: Sequence[int], snapshots: int
) -> Capture:
    """`shape` is that of the waveform's axes."""
    if not any(key.startswith("truth_") for key in keys.values):
        return capture
    axes = (*(axis.name for axis in capture.radar.axes(tuple(shape))), *["range"] * ("adc" in keys))
    return replace(capture, truth=build_truth(keys, capture.radar, axes, tuple(scenes), snapshots))


def _of_echoes(keys: Keys, bare: bool) -> Capture:
    y, x = layout.arrange_echoes(keys, bare)
    dims = 2 if "subcarrier_spacing_hz" in keys else 1
    shape, scenes = x.shape[-dims:], y.shape[: -dims - 2]
    radar = _radar(keys, x.shape[-dims - 1], y.shape[-dims - 1], shape[0], scenes)
    x = x if scenes else x.reshape(x.shape[-dims - 1 :])
    capture = Capture(radar, torch.from_numpy(y), torch.from_numpy(x))
    return _with_truth(keys, capture, shape, scenes, y.shape[len(scenes)])


def _of_frames(keys: Keys, adc: torch.Tensor | dca1000.Recording, profile: Profile | None) -> Capture:
    if "pulse_times_s" in keys:
        raise ValueError("raw frames must be timed by pulse_interval_s, got pulse_times_s")
    *scenes, loops, tx, rx, _ = adc.shape
    radar = _radar(keys, tx, rx, loops * tx, scenes, profile)
    return _with_truth(keys, Capture(radar, adc=adc, chirp=build_chirp(keys)), [loops * tx], scenes, 1)


def _of_csi(keys: Keys) -> Capture:
    csi = torch.from_numpy(layout.arrange_csi(keys))
    *scenes, snapshots, rx, tx, packets, tones = csi.shape
    capture = Capture(_radar(keys, tx, rx, packets, scenes), csi=csi)
    return _with_truth(keys, capture, [packets, tones], scenes, snapshots)


def _of_covariance(keys: Keys) -> Capture:
    covariance, snapshots = torch.from_numpy(layout.arrange_covariance(keys)), keys.count("snapshots")
    *scenes, rx, _ = covariance.shape
    capture = Capture(_radar(keys, 1, rx, 1, scenes), covariance=covariance, snapshots=snapshots)
    return _with_truth(keys, capture, [1], scenes, snapshots)

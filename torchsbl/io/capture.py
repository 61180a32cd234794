"""A capture: samples, and the radar that took them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchsbl.io import dca1000
from torchsbl.io.containers import read_arrays
from torchsbl.io.files import atomic, file_size
from torchsbl.io.keys import FORMAT_VERSION, SETTINGS, Keys, warn
from torchsbl.io.layout import arrange_echoes, arrange_frames
from torchsbl.io.radar_file import read_radar_file
from torchsbl.io.settings import build_chirp, build_radar, settings_of
from torchsbl.io.ti_profile import Profile
from torchsbl.io.truth import build_truth, truth_keys
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import as_tensor
from torchsbl.model.waveforms import Chirp
from torchsbl.simulation.truth import Truth

_Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

SAVED_FORMATS = (".npz", ".mat")


@dataclass(frozen=True)
class Capture:
    """Either `y` and `x`, or raw FMCW frames: `adc` and `chirp`. NumPy arrays become tensors.

    Attributes:
        y: complex [scenes?, snapshots, rx, pulses]; for OFDM [scenes?, snapshots, rx, symbols, samples].
        x: complex [scenes?, tx, pulses]; for OFDM [scenes?, tx, symbols, subcarriers].
        adc: complex [frames?, loops, tx, rx, samples]. That of a DCA1000 recording stays on disk: it has
            a `shape` and a length, and an index or a slice of it reads those frames as a tensor.
        truth: what the scenes hold, where that is known, with the scene axis of the samples.
    """

    radar: Radar
    y: Tensor | None = None
    x: Tensor | None = None
    adc: Tensor | dca1000.Recording | None = None
    chirp: Chirp | None = None
    truth: Truth | None = None

    def __post_init__(self) -> None:
        given = [name for name in ("y", "x", "adc", "chirp") if getattr(self, name) is not None]
        if given not in (["y", "x"], ["adc", "chirp"]):
            raise ValueError(
                f"a capture must have y and x, or adc and chirp, got {', '.join(given) or 'none'}"
            )
        for name in given:
            if not isinstance(value := getattr(self, name), Chirp | dca1000.Recording):
                object.__setattr__(self, name, as_tensor(name, value))

    @property
    def _scenes(self) -> int:
        capture = self._batched()
        return next(len(samples) for samples in (capture.y, capture.adc) if samples is not None)

    @property
    def _symbols(self) -> Tensor:
        """x with a scene axis; for raw frames, that of one range bin: the transmitters in turn."""
        if self.adc is None:
            x = self._batched().x
            assert x is not None
            return x
        loops, tx = self.adc.shape[-4:-2]
        return torch.eye(tx, dtype=torch.complex128, device="cpu").repeat(1, 1, loops)

    def _batched(self) -> "Capture":
        """The same with a scene axis on everything."""
        if self.y is None or self.x is None:
            lone = isinstance(self.adc, Tensor) and self.adc.ndim == 4
            changes: dict[str, Any] = {"adc": self.adc[None]} if isinstance(self.adc, Tensor) and lone else {}
        else:
            dims = len(self.radar.waveform.dims)
            lone = self.y.ndim == dims + 2
            y = self.y[None] if lone else self.y
            changes = {"y": y, "x": self.x.expand(len(y), *self.x.shape[-dims - 1 :])}
        return replace(self, truth=self.truth[None] if lone and self.truth else self.truth, **changes)


def load_capture(path: str | os.PathLike[str], radar: _Source | Sequence[_Source] = ()) -> Capture:
    """Read a .npz, .mat or .npy file, or a DCA1000 .bin recording.

    Args:
        radar: settings that supply or override those of the file: a YAML file, a TI .cfg profile, a
            mapping of capture keys, or a list of these in which the later prevail.

    Bad input raises `ValueError`, and input that looks mistaken gives a `CaptureWarning`.
    """
    path, keys = Path(path), Keys()
    sources = [radar] if isinstance(radar, str | os.PathLike | Mapping) else list(radar or ())
    if path.suffix.lower() == ".bin":
        file_size(path)
        profile = _apply(
            keys, sources if any(map(_is_profile, sources)) else [dca1000.find_profile(path), *sources]
        )
        assert profile is not None
        return _of_frames(keys, dca1000.open_recording(path, profile, keys))
    content = read_arrays(path)
    if isinstance(content, list):
        keys.update(str(path), content)
    _apply(keys, sources)
    if isinstance(content, np.ndarray):
        keys.values["adc" if "slope_hz_per_s" in keys else "y"] = content
        if content.ndim > 2 and content.shape[-1] == 1:
            keys.values.setdefault("x", np.ones((1, 1)))
    if "adc" not in keys:
        return _of_echoes(keys)
    if "y" in keys:
        raise ValueError("a capture must hold y or adc, got both")
    return _of_frames(keys, torch.from_numpy(arrange_frames(keys)))


def save_capture(path: str | os.PathLike[str], capture: Capture) -> None:
    """Write a .npz or a MATLAB v5 .mat file, atomically."""
    path = Path(path)
    if path.suffix.lower() not in SAVED_FORMATS:
        raise ValueError(f"a capture's name must end in {' or '.join(SAVED_FORMATS)}, got {path}")
    samples = {"y": capture.y, "x": capture.x, "adc": capture.adc}
    content: dict[str, Any] = {"format_version": FORMAT_VERSION, **settings_of(capture.radar, capture.chirp)}
    content |= {key: values[:].numpy(force=True) for key, values in samples.items() if values is not None}
    content |= {} if capture.truth is None else truth_keys(capture.truth)
    with atomic(path) as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, **content)
        else:
            import scipy.io

            scipy.io.savemat(stream, content)


def _is_profile(source: _Source) -> bool:
    return not isinstance(source, Mapping) and Path(source).suffix.lower() == ".cfg"


def _apply(keys: Keys, sources: Sequence[_Source]) -> Profile | None:
    """Lay each source over `keys`; the last profile among them is returned."""
    profile = None
    for source in sources:
        if isinstance(source, Mapping):
            keys.update("radar", source.items(), SETTINGS)
        elif _is_profile(source):
            profile = Profile.read(Path(source))
            keys.update(str(source), profile.settings.items(), SETTINGS)
        else:
            keys.update(str(source), read_radar_file(Path(source)), SETTINGS)
    return profile


def _of_echoes(keys: Keys) -> Capture:
    y, x = arrange_echoes(keys)
    dims = 2 if "subcarrier_spacing_hz" in keys else 1
    shape = x.shape[-dims:]
    radar = build_radar(keys, x.shape[-dims - 1], y.shape[-dims - 1], math.prod(shape))
    if "slope_hz_per_s" in keys:
        warn("slope_hz_per_s is ignored, since the samples are y and not adc")
    axes = tuple(axis.name for axis in radar.axes(shape))
    scenes = y.shape[: -dims - 2]
    truth = build_truth(keys, radar, axes, scenes, y.shape[len(scenes)])
    x = x if scenes else x.reshape(x.shape[-dims - 1 :])
    return Capture(radar, torch.from_numpy(y), torch.from_numpy(x), truth=truth)


def _of_frames(keys: Keys, adc: Tensor | dca1000.Recording) -> Capture:
    loops, tx, rx, _ = adc.shape[-4:]
    keys.values["adc"] = adc
    radar, chirp = build_radar(keys, tx, rx, loops * tx), build_chirp(keys)
    if "x" in keys:
        warn("x is ignored, since in raw frames the transmitters fire in turn")
    axes = (
        *(axis.name for axis in radar.axes((loops * tx,))),
        "range",
    )
    return Capture(radar, adc=adc, chirp=chirp, truth=build_truth(keys, radar, axes, adc.shape[:-4], 1))

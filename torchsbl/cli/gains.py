"""From captures to a file of element gains."""

from pathlib import Path

import numpy as np
import torch

from torchsbl.calibration import calibrate
from torchsbl.io import Capture
from torchsbl.io.radar_file import write_radar_file
from torchsbl.io.settings import settings_of
from torchsbl.io.spectra import loudest_bins

_SAME_RADAR = (
    *("carrier_hz", "pulse_interval_s", "pulse_times_s", "subcarrier_spacing_hz", "cyclic_prefix_s"),
    *("ofdm_centred", "monostatic", "shared_clock", "rx_combiner", "tx_velocity_mps", "rx_velocity_mps"),
)
_SAME_ARRAYS = ("tx_offsets", "rx_offsets")
_MOST_FRAMES = 64
_GAUGE = """A common gain cannot be told from an echo's amplitude, nor a phase ramp from a boresight error,
so neither is corrected."""


def write_gains(out: Path, captures: dict[Path, Capture], device: str) -> list[str]:
    """Calibrate the radar that took all `captures`, write its gains, and return lines to show."""
    (first, capture), *_ = captures.items()
    scenes = {path: _scenes(other) for path, other in captures.items()}
    for path, other in captures.items():
        if other.radar.scene_shape:
            raise ValueError(f"calibrate needs one radar for all scenes, got values for each scene in {path}")
        _check_alike(first, _traits(capture, scenes[first][0]), path, _traits(other, scenes[path][0]))
    y, x = (torch.cat(parts) for parts in zip(*scenes.values(), strict=True))
    radar = calibrate(capture.radar.to(device), y, x)
    gains = {f"{side}_gains": getattr(radar, side).gains.numpy(force=True) for side in ("tx", "rx")}
    write_radar_file(
        out, gains, f"Element gains learnt by torchsbl calibrate from {len(y)} scenes.\n{_GAUGE}"
    )
    lines = []
    for key, values in gains.items():
        decibels = 20 * np.log10(abs(values).clip(1e-12))
        lines.append(f"{key}  dB " + "".join(f"{value:z8.2f}" for value in decibels))
        lines.append(f"{key} deg " + "".join(f"{value:z8.1f}" for value in np.angle(values, deg=True)))
    return [*lines, _GAUGE, f"wrote {out}: pass it with --radar"]


def _scenes(capture: Capture) -> tuple[torch.Tensor, torch.Tensor]:
    """y and x with a scene axis. Raw frames give their loudest range bins."""
    capture = capture._batched()
    if capture.y is not None and capture.x is not None:
        return capture.y, capture.x
    if capture.adc is None or capture.chirp is None:
        raise ValueError(f"calibrate needs captures of y or adc, got {capture._kind}")
    frames = np.unique(np.linspace(0, len(capture.adc) - 1, _MOST_FRAMES).astype(int)).tolist()
    y = torch.cat([loudest_bins(capture.chirp, capture.adc[frame]) for frame in frames])
    return y, capture._symbols.expand(len(y), -1, -1)


def _traits(capture: Capture, y: torch.Tensor) -> dict[str, np.ndarray]:
    settings = settings_of(capture.radar)
    traits = {key: settings.get(key, np.zeros(())) for key in (*_SAME_RADAR, *_SAME_ARRAYS)}
    return traits | {"the shape of a scene": np.array(y.shape[1:])}


def _check_alike(first: Path, ours: dict[str, np.ndarray], path: Path, theirs: dict[str, np.ndarray]) -> None:
    for key, value in ours.items():
        if value.shape != theirs[key].shape or not np.allclose(value, theirs[key], atol=0):
            raise ValueError(
                f"{key} must be the same in every capture, "
                f"got {value.tolist()} in {first} and {theirs[key].tolist()} in {path}"
            )

"""Recordings of TI's DCA1000 capture card. The layouts are those of the readers in TI's report SWRA581."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsbl.io.files import check_size, file_size
from torchsbl.io.keys import Keys, brief, warn
from torchsbl.io.ti_profile import Profile

_BYTES_PER_SAMPLE = 4
# (left, up) in wavelengths on TI's BOOST and ISK boards with three transmitters.
_THREE_TRANSMITTERS = np.array([[0.0, 0.0], [1.0, 0.5], [2.0, 0.0]])


class Recording:
    """Frames that stay on disk. An index or a slice reads complex64 [frames?, loops, tx, rx, samples]."""

    def __init__(self, path: Path, shape: tuple[int, ...], lanes: int, swapped: bool, bits: int) -> None:
        self.shape, self.ndim = torch.Size(shape), len(shape)
        self._path, self._lanes, self._swapped, self._spare_bits = path.resolve(), lanes, swapped, 16 - bits

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: int | slice) -> Tensor:
        # Mapped anew each time, so that the pages of frames already done are let go.
        words = np.memmap(self._path, "<i2", "r", shape=(len(self), 2 * math.prod(self.shape[1:])))[frames]
        words = (np.asarray(words) << self._spare_bits) >> self._spare_bits
        # Each lane sends one word at a time: two samples of a receiver, or one sample of four receivers.
        parts = words.reshape(-1, 2, self._lanes).swapaxes(1, 2)[..., :: -1 if self._swapped else 1]
        values = np.ascontiguousarray(parts, np.float32).view(np.complex64)
        loops, tx, rx, samples = self.shape[1:]
        if self._lanes == 4:
            values = values.reshape(-1, samples, rx).swapaxes(1, 2)
        return torch.from_numpy(
            np.ascontiguousarray(values).reshape(*words.shape[:-1], loops, tx, rx, samples)
        )


def find_profile(path: Path) -> Path:
    """The .cfg file of the same name as a recording, or else the only one beside it."""
    beside = sorted(other for other in path.parent.iterdir() if other.suffix.lower() == ".cfg")
    if named := [other for other in beside if other.stem == path.stem]:
        return named[0]
    if len(beside) != 1:
        raise ValueError(f"{path} needs one .cfg profile, got {len(beside)} beside it: name it with --radar")
    warn(f"{beside[0]} is taken as the profile of {path.name}: name it with --radar to be sure")
    return beside[0]


def open_recording(path: Path, profile: Profile, keys: Keys) -> Recording:
    """The frames of `path`. Element offsets that `keys` lacks are filled in from the profile."""
    if "lvds_lanes" not in keys or "iq_swap" not in keys:
        warn(
            "the profile has no adcbufCfg, so two lanes with I first are assumed: set lvds_lanes and iq_swap"
        )
    lanes = keys.number("lvds_lanes") if "lvds_lanes" in keys else 2
    frame = (profile.loops, len(profile.transmitters), len(profile.receivers), profile.samples)
    if lanes not in (2, 4):
        raise ValueError(f"lvds_lanes must be 2 or 4, got {lanes:g}")
    if frame[2] not in ((4,) if lanes == 4 else (1, 2, 4)):
        raise ValueError(
            f"channelCfg must enable 4 receivers, or 1 or 2 on two lanes, got {frame[2]} on {lanes:g}"
        )
    if lanes == 2 and profile.samples % 2:
        raise ValueError(
            f"profileCfg must have an even number of samples on two lanes, got {profile.samples}"
        )
    shape = (_count_frames(path, frame, profile.frames), *frame)
    recording = Recording(path, shape, int(lanes), keys.flag("iq_swap"), profile.bits)
    _assume_offsets(profile, keys)
    _warn_of_mirror_image(recording[0])
    return recording


def _count_frames(path: Path, frame: tuple[int, ...], asked: int) -> int:
    each, size = _BYTES_PER_SAMPLE * math.prod(frame), file_size(path)
    check_size(f"a frame {list(frame)}", 2 * each)
    count, spare = divmod(size, each)
    # A board that runs until it is stopped may be stopped in the middle of a frame.
    if not count or (spare and asked):
        raise ValueError(
            f"{path} must hold whole frames {list(frame)} of {each} bytes, got {size} bytes: "
            "it is truncated, or the profile is another's"
        )
    if spare:
        warn(f"the last {spare} bytes of {path} are short of a frame and are dropped: check the profile")
    elif asked not in (0, count):
        warn(f"frameCfg asks for {asked} frames but {path} holds {count}: check the profile")
    return count


def _assume_offsets(profile: Profile, keys: Keys) -> None:
    keys.values.setdefault("rx_offsets", 0.5 * np.array(profile.receivers))
    used = sorted(set(profile.transmitters))
    if "tx_offsets" in keys or len(used) > 3:
        keys.array("tx_offsets")
        return
    ranks = [used.index(channel) for channel in profile.transmitters]
    keys.values["tx_offsets"] = offsets = (
        _THREE_TRANSMITTERS[ranks] if len(used) == 3 else 2.0 * np.array(ranks)
    )
    if len(used) > 1:
        shown = offsets.tolist() if offsets.ndim == 2 else brief(offsets)
        warn(f"a profile gives no antenna layout, so tx_offsets {shown} are assumed: set them with --radar")


def _warn_of_mirror_image(frame: Tensor) -> None:
    """Echoes fade with range. With I and Q exchanged they crowd the far end instead."""
    power = (
        torch.fft.fft(frame * torch.hann_window(frame.shape[-1], device="cpu")).abs().square().sum((0, 1, 2))
    )
    near, far = power[2 : len(power) // 4].sum(), power[len(power) - len(power) // 4 + 1 : -1].sum()
    if far > 10 * near:
        warn(
            "the farthest ranges are far stronger than the nearest, as if I and Q were exchanged: try iq_swap"
        )

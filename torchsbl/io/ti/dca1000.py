"""Recordings of TI's DCA1000 capture card."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsbl.io import coding
from torchsbl.io.files import MOST_TEXT_BYTES, check_size, read_text
from torchsbl.io.keys import Keys, warn
from torchsbl.io.settings import listed_elements
from torchsbl.io.ti.lanes import Layout, choose_layout
from torchsbl.io.ti.parts import Parts, is_later_part, parts_of, recording_name
from torchsbl.io.ti.profile import Profile

_BYTES_PER_SAMPLE = 4
_FEWEST_BITS = 12
_GROUP = 4  # samples; every layout repeats after so many
_WORDS_LOOKED_AT = 2**18
# Packet 1, of 1456 bytes, with none before it.
_PACKET_HEADER = (1, 0, 1456, 0, 0, 0, 0)


class Recording:
    """Frames that stay on disk. An index or a slice reads complex64 [frames?, loops, tx, rx, samples]."""

    def __init__(self, parts: Parts, shape: tuple[int, ...], layout: Layout, words: coding.Coding) -> None:
        self.shape, self.ndim = torch.Size(shape), len(shape)
        self._parts, self._layout, self._coding = parts, layout, words

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: int | slice) -> Tensor:
        chosen = np.array(range(len(self))[frames], int)
        adc = np.empty((*chosen.shape, *self.shape[1:]), np.complex64)
        for place, frame in np.ndenumerate(chosen):
            adc[place] = self._frame(int(frame))
        return torch.from_numpy(adc)

    def _frame(self, index: int) -> np.ndarray:
        size = math.prod(self.shape[1:])
        # With an odd count of samples, a frame begins in the middle of a pair.
        skipped = (self._parts.start // _BYTES_PER_SAMPLE + index * size) % self._layout.lanes
        words = self._parts.words(2 * (index * size - skipped), 2 * _GROUP * -(-(skipped + size) // _GROUP))
        samples = self._layout.samples(self._coding.decode(words))[skipped : skipped + size]
        return self._layout.chirps(samples, *self.shape[-2:]).reshape(self.shape[1:])


def is_profile(path: Path) -> bool:
    """Whether `path` is a .cfg, or mmWave Studio's JSON under any name."""
    if path.name.lower().endswith((".cfg", ".mmwave.json")):
        return True
    readable = (
        path.suffix.lower() == ".json" and path.is_file() and 0 < path.stat().st_size <= MOST_TEXT_BYTES
    )
    return readable and '"mmWaveDevices"' in read_text(path)


def find_profile(path: Path) -> Path:
    """The .cfg or .mmwave.json of the same name as a recording, or else the only one beside it."""
    beside = sorted(filter(is_profile, path.parent.iterdir()))
    for name in (path.stem, recording_name(path)):
        if named := [other for other in beside if name in (other.stem, Path(other.stem).stem)]:
            return named[0]
    beside = [other for other in beside if other.suffix.lower() == ".cfg"] or beside
    if len(beside) != 1:
        raise ValueError(
            f"{path} needs one .cfg profile or .mmwave.json, got {len(beside)} beside it: name it with "
            "--radar, or give chirp_loops, adc_samples and the chirp in a radar file"
        )
    warn(f"{beside[0]} is taken as the profile of {path.name}: name it with --radar to be sure")
    return beside[0]


def open_recording(path: Path, keys: Keys, profile: Profile | None) -> Recording:
    """The frames of `path`, and of the parts that follow it."""
    tx, rx = (_count(keys, side) for side in ("tx", "rx"))
    if rx not in (1, 2, 4):
        raise ValueError(f"channelCfg or rx_channels must enable 4 receivers, or 1 or 2, got {rx}")
    keys.values.setdefault("monostatic", True)
    frame = (keys.count("chirp_loops"), tx, rx, keys.count("adc_samples"))
    each, asked = _BYTES_PER_SAMPLE * math.prod(frame), 0 if profile is None else profile.frames
    check_size(f"a frame {list(frame)}", 2 * each)
    parts = parts_of(path, each, asked)
    if tuple(parts.words(0, len(_PACKET_HEADER))) == _PACKET_HEADER:
        raise ValueError(
            f"{path} must hold samples alone, got packet headers: run TI's Packet_Reorder_Zerofill on it"
        )
    shape = (_count_frames(path, parts, frame, 0 if is_later_part(path) else asked), *frame)
    words = _some_chirps(parts, shape)
    code = coding.stated(keys, words)
    if code is None:
        code = _usual_coding(path, keys, words)
    return Recording(parts, shape, choose_layout(keys, code.decode(words), rx, frame[3]), code)


def _count(keys: Keys, side: str) -> int:
    key = f"{side}_channels"
    return (None if key in keys else listed_elements(keys, side)) or len(keys.vector(key))


def _count_frames(path: Path, parts: Parts, frame: tuple[int, ...], asked: int) -> int:
    each = _BYTES_PER_SAMPLE * math.prod(frame)
    count, spare = divmod(max(parts.size, 0), each)
    # A recording may be cut short anywhere, but cannot outgrow its profile by frames and a part.
    if not count or (spare and 0 < asked < count):
        raise ValueError(
            f"{path} must hold {asked or 'whole'} frames {list(frame)} of {each} bytes, "
            f"got {parts.size} bytes: it is truncated, or the profile is another's"
        )
    if asked not in (0, count):
        warn(f"the profile asks for {asked} frames but {path} holds {count}: check that it is the right one")
    if spare:
        warn(f"the last {spare} bytes of {path} are short of a frame and are dropped")
    return count


def _some_chirps(parts: Parts, shape: tuple[int, ...]) -> np.ndarray:
    """The words of runs of whole chirps from all over the recording, any of which may be blank."""
    chirp, chirps = 2 * math.prod(shape[-2:]), math.prod(shape[:-2])
    # A run begins where all layouts do, and so does the next.
    first = next(n for n in range(_GROUP) if not (parts.start // 2 + n * chirp) % 4)
    runs = max((chirps - first) // _GROUP, 1)
    picked = np.unique(np.linspace(0, runs - 1, max(_WORDS_LOOKED_AT // (_GROUP * chirp), 1)).astype(int))
    return np.concatenate([parts.words((first + _GROUP * int(n)) * chirp, _GROUP * chirp) for n in picked])


def _usual_coding(path: Path, keys: Keys, words: np.ndarray) -> coding.Coding:
    """Two's complement of the ADC's bits, unless the words show the recorder's MSBToggle."""
    found = coding.inferred(keys, words)
    if found.bits >= _FEWEST_BITS and (found.name == coding.OFFSET_BINARY or "adc_bits" not in keys):
        coding.warn_of_assumed(path, found)
        return found
    bits = keys.count("adc_bits") if "adc_bits" in keys else 16
    return coding.Coding(coding.TWOS_COMPLEMENT, bits) if bits < 16 else coding.Coding()

"""A recording that TI's recorder cut, without regard for frames, into _Raw_0.bin, _Raw_1.bin and so on."""

import re
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from torchsbl.io.files import file_size
from torchsbl.io.keys import warn

_PART = re.compile(r"(.*_raw_)(0|[1-9]\d*)", re.IGNORECASE)


@dataclass(frozen=True)
class Parts:
    """Files end to end, as one stream of 16-bit words that is read from byte `start` on."""

    paths: tuple[Path, ...]
    sizes: tuple[int, ...]
    start: int = 0

    @property
    def size(self) -> int:
        """Bytes."""
        return sum(self.sizes) - self.start

    def words(self, first: int, length: int) -> np.ndarray:
        """`length` words from the `first` on; zeros past the end."""
        words = np.zeros(length, "<i2")
        buffer, offset = words.view(np.uint8).data, self.start + 2 * first
        for path, size in zip(self.paths, self.sizes, strict=True):
            if (wanted := min(size - offset, len(buffer))) > 0:
                with path.open("rb") as stream:
                    stream.seek(offset)
                    if stream.readinto(buffer[:wanted]) < wanted:
                        raise ValueError(f"{path} must keep its {size} bytes while it is read, got fewer")
                buffer = buffer[wanted:]
            offset = max(offset - size, 0)
        return words


def recording_name(path: Path) -> str:
    """The stem of `path` without the number of its part."""
    match = _PART.fullmatch(path.stem)
    return match[1][: -len("_raw_")] if match else path.stem


def is_later_part(path: Path) -> bool:
    return bool((match := _PART.fullmatch(path.stem)) and int(match[2]))


def parts_of(path: Path, frame: int, asked: int) -> Parts:
    """All parts if `path` is the first, or else that file from its first whole frame of `frame` bytes.

    `asked` is the count of frames that the profile asks for, or 0.
    """
    path, size = path.absolute(), file_size(path)
    match = _PART.fullmatch(path.stem)
    # Parts beside a complete first one are left over from a longer recording.
    if match is None or (size == asked * frame and not int(match[2])):
        return Parts((path,), (size,))

    def part(number: int) -> Path:
        return path.with_stem(f"{match[1]}{number}")

    if not int(match[2]):
        paths = tuple(takewhile(Path.is_file, map(part, count())))
        if part(len(paths) + 1).exists():
            warn(f"{part(len(paths)).name} is missing, so the parts after it are not read")
        return Parts(paths, tuple(other.stat().st_size for other in paths))
    earlier = [*takewhile(Path.is_file, map(part, range(int(match[2]))))]
    if len(earlier) == int(match[2]):
        sizes = tuple(other.stat().st_size for other in earlier)
        first = -(-sum(sizes) // frame)
        warn(f"only {path.name} is read, from frame {first} on: open {part(0).name} for all the parts")
        return Parts((*earlier, path), (*sizes, size), first * frame)
    if size % frame:
        raise ValueError(
            f"{path.name} begins in mid-frame and needs the earlier parts, got no {part(len(earlier)).name}"
        )
    warn(f"{path.name} is assumed to begin with a frame, since {part(len(earlier)).name} is missing")
    return Parts((path,), (size,))

"""What all readers and writers share: the size limit, text in any encoding, atomic writes."""

import json
import os
import re
import sys
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

MOST_BYTES = 4 * 2**30
MOST_TEXT_BYTES = 4 * 2**20
STANDARD_OUTPUT = Path("-")

# What comes along with pasted text: a code fence, a terminal's colours, and characters of no width.
_PASTED = re.compile(r"^ *```\w* *$|\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")


def check_size(what: str, size: int, limit: int = MOST_BYTES) -> None:
    """Refuse `size` bytes past `limit`, before they are read."""
    if size > limit:
        raise ValueError(f"{what} must not pass the limit of {limit >> 20} MiB, got {-(-size >> 20)} MiB")


def file_size(path: Path) -> int:
    """The size in bytes of a file that is not empty."""
    size = path.stat().st_size
    if not size:
        raise ValueError(f"{path} must not be empty, got 0 bytes")
    return size


def read_text(path: Path) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, with typeset spaces and minus signs made plain.

    Keys and numbers are ASCII, so a legacy code page can spoil only comments and the names of variables.
    """
    check_size(str(path), file_size(path), MOST_TEXT_BYTES)
    raw = path.read_bytes()
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    lines = unicodedata.normalize("NFC", text).translate({0xA0: " ", 0x2212: "-"}).splitlines()
    return "\n".join(_PASTED.sub("", line).rstrip() for line in lines)


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` at once, and only if all of it was written.

    The name - stands for standard output.
    """
    if path == STANDARD_OUTPUT:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if path.exists() and not path.is_file():
        # A pipe or a device must be written to, not replaced.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as stream:
            yield stream
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)

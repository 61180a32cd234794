"""MATLAB v5 to v7 files, by way of SciPy.

Its parser indexes a table with each element's type, unchecked, so one damaged byte can end the process.
The tags are therefore checked first, against MathWorks' "MAT-File Format".
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

HEADER = 128
_TAG = 8
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800


def sizes(stream: IO[bytes], size: int, order: str) -> Iterator[int]:
    """The unpacked bytes of each variable, from its tag. SciPy cannot list the sizes inside a struct."""
    for kind, length in _walk(stream, size, order):
        yield _unpacked_length(stream.read(4096), order) if kind == _COMPRESSED else length


def variables(stream: IO[bytes], size: int, order: str) -> Iterator[tuple[str, Any]]:
    """The name and value of each variable. `order` is the byte order, < or >."""
    import scipy.io

    stream.seek(0)
    header = stream.read(HEADER)
    for kind, length in _walk(stream, size, order):
        element = stream.read(length)
        if kind == _COMPRESSED:
            # One byte more than is declared, so that the checksum at the end is reached.
            unpacker, most = zlib.decompressobj(), _TAG + _unpacked_length(element, order) + 1
            element = header + unpacker.decompress(element, most)
            if not unpacker.eof:
                raise EOFError("a compressed variable of the wrong length")
        else:
            element = header + struct.pack(f"{order}II", kind, length) + element
        for inner, body in _elements(memoryview(element)[HEADER:], order):
            _check_matrix(inner, body, order)
        loaded = scipy.io.loadmat(io.BytesIO(element))
        yield from ((name, value) for name, value in loaded.items() if not name.startswith("__"))


def _unpacked_length(packed: bytes, order: str) -> int:
    return struct.unpack(f"{order}II", zlib.decompressobj().decompress(packed[:4096], _TAG))[1]


def _walk(stream: IO[bytes], size: int, order: str) -> Iterator[tuple[int, int]]:
    """The type and length of each variable, with the stream at its first byte."""
    start = HEADER
    while start < size:
        stream.seek(start)
        kind, length = struct.unpack(f"{order}II", stream.read(_TAG))
        yield kind, length
        start += _TAG + length
    if start > size:
        raise EOFError(f"{size} of {start} bytes")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, start)
        small = kind >> 16  # up to four bytes share the tag
        first, length = (start + 4, small) if small else (start + _TAG, length)
        if small > 4 or first + length > len(data):
            raise EOFError("an element longer than its variable")
        yield kind & 0xFFFF, data[first : first + length]
        start = first + length + -(first + length) % _TAG


def _check_matrix(kind: int, body: memoryview, order: str) -> None:
    """Raise unless `body` holds the numeric elements, and then the matrices, that its class calls for."""
    if kind != _MATRIX:
        raise TypeError(f"an element of type {kind} in place of a matrix")
    if not len(body):
        return
    (_, flags), *parts = _elements(body, order)
    word, _ = struct.unpack(f"{order}II", flags)
    group, planes = word & 0xFF, 1 + bool(word & _COMPLEX)
    leading = {_CELL: 2, _STRUCT: 4, _OBJECT: 5, _CHAR: 3, _SPARSE: 4 + planes, _FUNCTION: 2, _OPAQUE: 3}
    numeric = leading.get(group, 2 + planes)
    if len(parts) < numeric or any(kind not in _NUMBERS for kind, _ in parts[:numeric]):
        raise TypeError("a matrix whose elements are not those of its class")
    members = int(group in (_FUNCTION, _OPAQUE))
    if group != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[0][1]) // 4}i", parts[0][1])
        if len(shape) < 2 or min(shape) < 0:
            raise TypeError(f"a matrix of shape {list(shape)}")
        if group in (_CELL, _STRUCT, _OBJECT):
            members = math.prod(shape)
    if group in (_STRUCT, _OBJECT):
        [width] = struct.unpack(f"{order}i", parts[numeric - 2][1])
        members *= len(parts[numeric - 1][1]) // max(width, 1)
    if len(parts) != numeric + members:
        raise TypeError(f"a matrix with {len(parts) - numeric} of {members} members")
    for part in parts[numeric:]:
        _check_matrix(*part, order)

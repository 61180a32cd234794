"""Named arrays out of .npz, .npy and MATLAB files, told apart by content. Nothing is ever unpickled."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchsbl.io import mat5
from torchsbl.io.files import check_size, file_size

Items = list[tuple[str, Any]]

# How Octave's own formats begin: text, binary, HDF5, and any of them zipped.
_OCTAVE = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF", b"\x1f\x8b")
# What the libraries raise on a file that was cut short or overwritten.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    OSError,
    LookupError,
    RuntimeError,
    TypeError,
)


def read_arrays(path: Path) -> Items | np.ndarray:
    """The (name, value) pairs of a file, a struct's as parent.field; or the one array of a .npy file."""
    size = file_size(path)
    with path.open("rb") as stream:
        head = stream.read(mat5.HEADER)
        stream.seek(0)
        try:
            if head.startswith(b"PK"):
                return _read_npz(path, stream)
            if head.startswith(b"\x93NUMPY"):
                check_size(str(path), _declared_bytes(str(path), stream, size))
                return np.load(path, allow_pickle=False)
            if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
                return _read_mat5(path, stream, size, "<" if head.endswith(b"IM") else ">")
            if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
                return _read_mat73(path)
        except _DAMAGE as problem:
            raise _damaged(str(path), problem) from problem
    found = "a pickle, which is never loaded" if head.startswith(b"\x80") else f"one that starts {head[:8]!r}"
    if head.startswith(_OCTAVE):
        found += ": if Octave wrote it, save it again with save -v7"
    raise ValueError(
        f"{path} must be a whole .npz, .npy, MATLAB (v5 to v7.3) or DCA1000 .bin file, got {found}"
    )


def _damaged(what: str, problem: object) -> ValueError:
    return ValueError(f"{what} must be whole, got a truncated or damaged file ({problem})")


def _declared_bytes(what: str, stream: IO[bytes], size: int) -> int:
    """What the header of a .npy stream of `size` bytes asks to have allocated."""
    formats = np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(stream)
    except Exception as problem:  # the header goes through Python's tokeniser, which may raise anything
        raise _damaged(what, problem) from problem
    if dtype.hasobject:
        raise ValueError(f"{what} must be a numeric array, got pickled objects, which are never loaded")
    declared = math.prod(shape) * dtype.itemsize
    check_size(f"{what} of shape {list(shape)}", declared)
    if declared > size - stream.tell():
        raise _damaged(what, f"{size - stream.tell()} of {declared} bytes")
    return declared


def _read_npz(path: Path, stream: IO[bytes]) -> Items:
    with zipfile.ZipFile(stream) as archive:
        members = {
            m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")
        }
        total, items = 0, []
        for name, member in members.items():
            with archive.open(member) as part:
                total += _declared_bytes(f"{name} in {path}", part, member.file_size)
        check_size(f"the arrays in {path}", total)
        for name, member in members.items():
            with archive.open(member) as part:
                items.append((name, np.lib.format.read_array(part, allow_pickle=False)))
    return items


def _read_mat5(path: Path, stream: IO[bytes], size: int, order: str) -> Items:
    check_size(f"the arrays in {path}", sum(mat5.sizes(stream, size, order)))
    try:
        variables = dict(mat5.variables(stream, size, order))
    except MemoryError:
        raise
    except Exception as problem:  # SciPy's parser trips over damage in many ways
        raise _damaged(str(path), problem) from problem
    return [item for name, value in variables.items() for item in _fields(name, value)]


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(value, "toarray"):
        check_size(f"{name} of shape {list(value.shape)}", math.prod(value.shape) * value.dtype.itemsize)
        # SciPy would follow such an index outside the array.
        rows, starts = value.indices, value.indptr
        if (starts[1:] < starts[:-1]).any() or ((rows < 0) | (rows >= value.shape[0])).any():
            raise _damaged(name, "a sparse matrix with an index out of range")
        yield name, value.toarray()
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _read_mat73(path: Path) -> Items:
    import h5py

    datasets = []

    def note(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            datasets.append((name.replace("/", "."), node))

    with h5py.File(path, "r") as file:
        file.visititems(note)
        check_size(
            f"the arrays in {path}", sum(math.prod(d.shape or ()) * d.dtype.itemsize for _, d in datasets)
        )
        return [(name, _from_hdf5(dataset)) for name, dataset in datasets]


def _from_hdf5(dataset: Any) -> np.ndarray:
    """MATLAB stores the axes in reverse, complex numbers as pairs and text as 16-bit codes."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    values = np.asarray(dataset[()]).T
    if values.dtype.names == ("real", "imag"):
        joined = np.empty(values.shape, np.result_type(values.dtype["real"], np.complex64))
        joined.real, joined.imag = values["real"], values["imag"]
        return joined
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array("".join(map(chr, values.ravel())))
    return values

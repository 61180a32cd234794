"""The weights file of `UnrolledSBL`: tensors and integers only, so that reading it runs no code."""

import io
import pickle
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

PACKAGED = "packaged"

_FORMAT_VERSION = 1
_PACKAGED_FILE = Path(__file__).with_name("unrolled.pt")


def write_weights(path: str | PathLike[str], layers: int, tensors: dict[str, Tensor]) -> None:
    """Replace `path` in one move, so that a kill leaves the old file or the new."""
    tensors = {name: tensor.detach().cpu().clone() for name, tensor in tensors.items()}
    content = io.BytesIO()
    torch.save({"format_version": _FORMAT_VERSION, "layers": layers, "tensors": tensors}, content)
    draft = Path(f"{path}.part")
    draft.write_bytes(content.getvalue())
    draft.replace(path)


def read_weights(path: str | PathLike[str]) -> tuple[int, dict[str, Tensor]]:
    """The number of layers and the tensors in a file, or in the package's own if `path` is "packaged"."""
    content = io.BytesIO((_PACKAGED_FILE if path == PACKAGED else Path(path)).read_bytes())
    rule = f"weights must be a file that UnrolledSBL.save wrote, got {path}"
    try:
        stored = torch.load(content, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError) as error:
        raise ValueError(rule) from error
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise ValueError(rule)
    if stored["format_version"] != _FORMAT_VERSION:
        raise ValueError(
            f"weights must have format version {_FORMAT_VERSION}, got {stored['format_version']} in {path}"
        )
    layers, tensors = stored.get("layers"), stored.get("tensors")
    if not isinstance(layers, int) or layers < 1 or not isinstance(tensors, dict) or not tensors:
        raise ValueError(rule)
    if unsound := [n for n, t in tensors.items() if not (isinstance(t, Tensor) and t.isfinite().all())]:
        raise ValueError(f"weights must be finite tensors, but {path} has {', '.join(unsound)}")
    return layers, tensors

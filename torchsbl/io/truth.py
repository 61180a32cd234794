"""The `truth_*` keys of a capture."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsbl.io.keys import UNITS, Keys
from torchsbl.model.radar import Radar
from torchsbl.simulation.truth import Truth


def truth_keys(truth: Truth) -> dict[str, np.ndarray]:
    """Each field under its own name, but for the points: those go axis by axis, in the units of files."""
    found = {name: tensor.numpy(force=True) for name, tensor in truth._tensors().items()}
    for kind in ("", "dense_"):
        points = found.pop(f"{kind}points")
        for index, axis in enumerate(truth.axes):
            found[f"{kind}{axis}_{UNITS[axis][0]}"] = points[..., index] * UNITS[axis][1]
    return {f"truth_{name}": values for name, values in found.items()}


def build_truth(
    keys: Keys, radar: Radar, axes: tuple[str, ...], scenes: tuple[int, ...], snapshots: int
) -> Truth:
    """The truth of `scenes`, () or (n,). Only the points are required."""

    def read(name: str, dtype: type, tail: tuple[int, ...], default: Any = None) -> Tensor:
        key, shape = f"truth_{name}", (*scenes, *tail)
        if key not in keys and (default is not None or not math.prod(shape)):
            return torch.from_numpy(np.full(shape, default or 0, dtype))
        values = keys.array(key, real=False)
        # MATLAB adds and drops unit axes.
        if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(f"{key} must have shape {list(shape)}, got {list(values.shape)}")
        return torch.from_numpy(np.array(values.reshape(shape), dtype, order="C"))

    def points(kind: str) -> Tensor:
        names = [f"{kind}{axis}_{UNITS[axis][0]}" for axis in axes]
        sizes = [keys.array(f"truth_{name}", real=False).size for name in names if f"truth_{name}" in keys]
        slots = (math.ceil(max(sizes, default=0) / math.prod(scenes)),)
        return torch.stack(
            [read(n, float, slots) / UNITS[a][1] for n, a in zip(names, axes, strict=True)], -1
        )

    resolved, dense = points(""), points("dense_")
    count = resolved.shape[-2]
    valid = read("valid", bool, (count,), True)
    return Truth(
        axes=axes,
        points=resolved,
        amplitudes=read("amplitudes", complex, (count, snapshots), math.nan),
        power=read("power", float, (count,), math.nan),
        valid=valid,
        is_target=read("is_target", bool, (count,), True) & valid,
        noise_variance=read("noise_variance", float, (), math.nan),
        dense_points=dense,
        dense_power=read("dense_power", float, (dense.shape[-2],), math.nan),
        tx_errors=read("tx_errors", complex, (radar.tx.size,), 1),
        rx_errors=read("rx_errors", complex, (radar.rx.size,), 1),
    )

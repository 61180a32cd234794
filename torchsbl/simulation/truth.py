"""What a simulation really held."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchsbl.model.axis import axis_index


@dataclass(frozen=True)
class Truth:
    """The scatterers of each trial, laid out like an `Estimate`: targets first, padded with zeros.

    Attributes:
        axes: the names of the D parameters that the radar measures.
        points: radians, hertz and seconds, [trials, K, D].
        amplitudes: complex RCS coefficients β, [trials, K, snapshots].
        power: the variance that they were drawn with, [trials, K].
        valid: the slots in use, [trials, K].
        is_target: [trials, K]. With no Doppler axis, every scatterer is a target.
        noise_variance: per complex sample, [trials].
        dense_points, dense_power: dense clutter and the direct path, [trials, M, D] and [trials, M].
        tx_errors, rx_errors: the complex factor on each element's gain, [trials, elements].
    """

    axes: tuple[str, ...]
    points: Tensor
    amplitudes: Tensor
    power: Tensor
    valid: Tensor
    is_target: Tensor
    noise_variance: Tensor
    dense_points: Tensor
    dense_power: Tensor
    tx_errors: Tensor
    rx_errors: Tensor

    def value(self, axis: str) -> Tensor:
        """One parameter by name, [trials, K]."""
        return self.points[..., axis_index(self.axes, axis)]

    def __getitem__(self, trials: Any) -> "Truth":
        """Some of the trials."""
        return replace(self, **{name: tensor[trials] for name, tensor in self._tensors().items()})

    def to(self, device: torch.device | str) -> "Truth":
        return replace(self, **{name: tensor.to(device) for name, tensor in self._tensors().items()})

    def _tensors(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "axes"}

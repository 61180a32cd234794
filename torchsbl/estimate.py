"""The result that every estimator returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2


class Status(IntEnum):
    """What became of one scene. A report spells it in lower case."""

    OK = 0
    NON_FINITE_SAMPLES = 1
    COMPONENT_LIMIT = 2
    NO_CONVERGENCE = 3
    SILENT_WAVEFORM = 4

    @property
    def remedy(self) -> str:
        """What to do about it."""
        return {
            Status.OK: "",
            Status.NON_FINITE_SAMPLES: "y or x holds NaN or infinity: repair or drop the scene",
            Status.COMPONENT_LIMIT: "echoes are left over: raise max_components or check the setup",
            Status.NO_CONVERGENCE: "the fit was still moving: trust close detections less",
            Status.SILENT_WAVEFORM: "x is all zero: supply the symbols that were sent",
        }[self]


@dataclass(frozen=True)
class Estimate:
    """Up to K components per scene, strongest first, padded with zeros. Radians and SI units.

    An axis that the capture cannot measure is absent from `axes`, and its property is all NaN.

    Attributes:
        axes: the names of the D measured parameters, in the order aod, aod_elevation, aoa,
            aoa_elevation, doppler, delay, range. A monostatic radar has aoa alone, and `aod` repeats it.
        points: [..., K, D].
        covariance: of each point, [..., K, D, D].
        amplitudes: complex RCS coefficients β, [..., K, snapshots].
        valid: the slots in use, [..., K].
        is_target: valid and outside the clutter band, [..., K].
        noise_variance: per complex sample, [...].
        clutter_to_noise: power per sample of the unresolved clutter over the noise's, linear, [...].
        status: a `Status` value, [...].
    """

    axes: tuple[str, ...]
    points: Tensor
    covariance: Tensor
    amplitudes: Tensor
    valid: Tensor
    is_target: Tensor
    noise_variance: Tensor
    clutter_to_noise: Tensor
    status: Tensor
    monostatic: bool = False

    def value(self, axis: str) -> Tensor:
        """One parameter by name, [..., K]."""
        index = self._index(axis)
        return self._unmeasured() if index is None else self.points[..., index]

    def std(self, axis: str) -> Tensor:
        """Its standard deviation, [..., K]."""
        index = self._index(axis)
        if index is None:
            return self._unmeasured()
        # The root has no gradient at the zeros of padded slots.
        return self.covariance[..., index, index].where(self.valid, 1.0).sqrt() * self.valid

    @property
    def aod(self) -> Tensor:
        return self.value("aod")

    @property
    def aoa(self) -> Tensor:
        return self.value("aoa")

    @property
    def doppler(self) -> Tensor:
        return self.value("doppler")

    @property
    def aod_elevation(self) -> Tensor:
        return self.value("aod_elevation")

    @property
    def aoa_elevation(self) -> Tensor:
        return self.value("aoa_elevation")

    @property
    def delay(self) -> Tensor:
        return self.value("delay")

    @property
    def range(self) -> Tensor:
        """FMCW only: half the transmitter-scatterer-receiver path, metres."""
        return self.value("range")

    @property
    def power(self) -> Tensor:
        """Mean |β|² over the snapshots, [..., K]."""
        return abs2(self.amplitudes).mean(-1)

    def __getitem__(self, scenes: Any) -> "Estimate":
        """Some of the scenes; the index applies to the leading axes."""
        self.status[scenes]  # an index that reaches past the scene axes fails here
        return self._map(lambda tensor: tensor[scenes])

    def to(self, device: torch.device | str) -> "Estimate":
        return self._map(lambda tensor: tensor.to(device))

    def detach(self) -> "Estimate":
        return self._map(Tensor.detach)

    @staticmethod
    def cat(parts: Sequence["Estimate"]) -> "Estimate":
        """Estimates of one estimator, joined along their first axis."""
        joined: dict[str, Any] = {n: torch.cat([getattr(p, n) for p in parts]) for n in parts[0]._tensors()}
        return replace(parts[0], **joined)

    def _tensors(self) -> dict[str, Tensor]:
        return {f.name: value for f in fields(self) if isinstance(value := getattr(self, f.name), Tensor)}

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Estimate":
        changed: dict[str, Any] = {name: change(tensor) for name, tensor in self._tensors().items()}
        return replace(self, **changed)

    def _in_precision_of(self, samples: Tensor) -> "Estimate":
        if samples.dtype not in (torch.complex64, torch.float32):
            return self
        single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
        return self._map(lambda tensor: tensor.to(single.get(tensor.dtype, tensor.dtype)))

    def _index(self, axis: str) -> int | None:
        if axis not in _AXES:
            raise ValueError(f"axis must be one of {', '.join(_AXES)}, got {axis!r}")
        axis = axis.replace("aod", "aoa") if self.monostatic else axis
        return self.axes.index(axis) if axis in self.axes else None

    def _unmeasured(self) -> Tensor:
        return torch.full_like(self.points[..., 0], torch.nan)


_AXES = ("aod", "aod_elevation", "aoa", "aoa_elevation", "doppler", "delay", "range")

"""Antenna arrays."""

import math

import torch
from torch import Tensor, nn

from torchsbl.model.tensors import TensorLike, as_tensor, phasor


class Array(nn.Module):
    """A line or planar array. An element responds with gain · exp(+j 2π (left sin az cos el + up sin el)).

    Args:
        offsets: wavelengths, [n] (left of boresight) or [n, 2] (left, up); or a number of elements,
            which then stand at 0, 0.5, 1, …
        position: metres in the world frame, [2] or [3].
        boresight: radians, anticlockwise from +x.
        fov: half-width of the field of view in radians, at most π/2. Default: all that is unambiguous.
        gains: complex calibration, [n].

    Tensors that require gradients keep them, and an `nn.Parameter` of offsets becomes a parameter.
    """

    offsets: Tensor
    position: Tensor | None
    _gains: Tensor | None

    def __init__(
        self,
        offsets: TensorLike | int,
        *,
        position: TensorLike | None = None,
        boresight: float | None = None,
        fov: float | None = None,
        gains: TensorLike | None = None,
    ) -> None:
        super().__init__()
        if isinstance(offsets, int):
            offsets = [0.5 * n for n in range(offsets)]
        offsets = _real("offsets", offsets)
        if offsets.ndim == 0 or not len(offsets) or offsets.shape[1:] not in ((), (2,)):
            raise ValueError(f"offsets must have shape [n] or [n, 2], got {list(offsets.shape)}")
        place = None if position is None else _real("position", position)
        if place is not None and place.shape not in ((2,), (3,)):
            raise ValueError(f"position must have shape [2] or [3], got {list(place.shape)}")
        if boresight is not None and not math.isfinite(boresight):
            raise ValueError(f"boresight must be finite, got {boresight}")
        if fov is not None and not 0 < fov <= math.pi / 2 + 1e-6:
            raise ValueError(f"fov must lie in (0, π/2] radians, got {fov}")
        if isinstance(offsets, nn.Parameter):
            self.offsets = offsets
        else:
            self.register_buffer("offsets", offsets, persistent=False)
        self.register_buffer("position", place, persistent=False)
        # Module casts skip or truncate complex buffers, so the gains are kept as real pairs.
        pairs = None if gains is None else _gain_pairs(gains, len(offsets))
        self.register_buffer("_gains", pairs, persistent=False)
        self.boresight = None if boresight is None else float(boresight)
        self.fov = None if fov is None else float(fov)

    @property
    def size(self) -> int:
        """Number of elements."""
        return len(self.offsets)

    @property
    def gains(self) -> Tensor:
        """Complex gain of each element, [n]."""
        if self._gains is None:
            return torch.ones(self.size, dtype=torch.complex128, device=self.offsets.device)
        return torch.complex(*self._gains.double().unbind(-1))

    @property
    def plane(self) -> Tensor:
        """(left, up) of each element in wavelengths, [n, 2]."""
        offsets = self.offsets.double()
        return offsets if offsets.ndim == 2 else torch.stack([offsets, torch.zeros_like(offsets)], -1)

    def response(self, azimuth: TensorLike, elevation: TensorLike | None = None) -> Tensor:
        """Steering vectors [..., n], gains included, towards angles [...] in radians."""
        az = as_tensor("azimuth", azimuth).to(self.plane)
        el = torch.zeros_like(az) if elevation is None else as_tensor("elevation", elevation).to(az)
        sines = torch.stack(torch.broadcast_tensors(az.sin() * el.cos(), el.sin()), -1)
        return self.gains * phasor(2 * math.pi * sines @ self.plane.T)

    def with_gains(self, gains: TensorLike | None) -> "Array":
        """The same array under another calibration."""
        return Array(
            self.offsets, position=self.position, boresight=self.boresight, fov=self.fov, gains=gains
        )

    def extra_repr(self) -> str:
        return f"elements={self.size}"


def _real(name: str, value: TensorLike) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.is_complex() or not tensor.isfinite().all():
        raise ValueError(f"{name} must be real and finite, got {tensor.tolist()}")
    return tensor if tensor.is_floating_point() else tensor.double()


def _gain_pairs(value: TensorLike, size: int) -> Tensor:
    gains = as_tensor("gains", value)
    if gains.shape != (size,):
        raise ValueError(f"gains must have shape [{size}], one per element, got {list(gains.shape)}")
    if not gains.isfinite().all() or not (gains != 0).any():
        raise ValueError(f"gains must be finite and not all zero, got {gains.tolist()}")
    return torch.view_as_real((gains if gains.is_complex() else gains.to(torch.complex128)).resolve_conj())

"""Argument checks and small tensor helpers that the whole package shares."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

TensorLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]


def as_tensor(name: str, value: TensorLike) -> Tensor:
    """`value` as a tensor. Tensors pass untouched; arrays of any byte order or stride land on the CPU."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be numeric, got dtype {array.dtype}")
    widest = {"f": np.dtype(float), "c": np.dtype(complex)}.get(array.dtype.kind, array.dtype)
    array = array.astype(min(array.dtype, widest).newbyteorder("="), copy=False)
    if not array.flags.writeable or any(step < 0 for step in array.strides):
        array = array.copy()
    return torch.from_numpy(array)


def positive(name: str, value: float) -> float:
    """`value` as a float, if it is finite and above zero."""
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def positive_integer(name: str, value: int) -> int:
    """`value`, if it is an int above zero."""
    if not isinstance(value, int) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value}")
    return value


def probability(name: str, value: float) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return float(value)


def abs2(z: Tensor) -> Tensor:
    """|z|², with a finite gradient at zero."""
    return z.real.square() + z.imag.square()


def energy(z: Tensor, dims: int = 1) -> Tensor:
    """Σ|z|² over the last `dims` axes."""
    return torch.view_as_real(z.resolve_conj()).square().sum(tuple(range(-dims - 1, 0)))


def phasor(phase: Tensor) -> Tensor:
    """exp(j·phase); several times faster than `torch.polar` on a CPU."""
    return torch.complex(phase.cos(), phase.sin())


def constants(values: Sequence[float], device: torch.device) -> Tensor:
    """A float64 vector filled on `device`, so that no copy from the host stalls a GPU."""
    return torch.stack([torch.full((), v, dtype=torch.float64, device=device) for v in values])


def take(values: Tensor, slots: Tensor) -> Tensor:
    """values[b, slots[b, k], ...] for `values` [batch, K, ...] and `slots` [batch, k]."""
    if values.ndim == 2:
        return values.gather(1, slots)
    index = slots.reshape(*slots.shape, *[1] * (values.ndim - 2))
    return values.gather(1, index.expand(-1, -1, *values.shape[2:]))


def pad_slots(values: Tensor, width: int) -> Tensor:
    """`values` [batch, K, ...] with zeros appended along K, up to `width`."""
    if width == values.shape[1]:
        return values
    padding = values.new_zeros(len(values), width - values.shape[1], *values.shape[2:])
    return torch.cat([values, padding], 1)


def diagonal(matrices: Tensor) -> Tensor:
    """The real diagonal [..., n] of Hermitian `matrices` [..., n, n]."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


def cholesky(matrices: Tensor) -> Tensor:
    """Lower factors of positive definite `matrices`, with no check, which would sync."""
    return torch.linalg.cholesky_ex(matrices).L


def indices(mask: Tensor) -> Tensor:
    """Where `mask` [n] holds. This syncs with the host."""
    return mask.nonzero()[:, 0]

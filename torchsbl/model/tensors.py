"""Argument checks and small tensor helpers that the whole package shares."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

TensorLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]

_P = ParamSpec("_P")
_T = TypeVar("_T")
_TABLES_KEPT = 16
_FAKE = torch._C._TorchDispatchModeKey.FAKE
_BULKY = 2**16  # values


def as_tensor(name: str, value: TensorLike | float) -> Tensor:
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


def real_tensor(name: str, value: TensorLike | float) -> Tensor:
    """`value` as a floating-point tensor, if it is real and finite."""
    tensor = as_tensor(name, value)
    if tensor.is_complex() or not tensor.isfinite().all():
        raise ValueError(f"{name} must be real and finite, got {tensor.detach().numpy(force=True)}")
    return tensor if tensor.is_floating_point() else tensor.double()


def positive(name: str, value: float) -> float:
    """`value` as a float, if it is finite and above zero."""
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def positive_integer(name: str, value: int) -> int:
    """`value` as an int, if it is an integer above zero."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value}")
    return int(value)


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
    parts, axes = torch.view_as_real(z.resolve_conj()), tuple(range(-dims - 1, 0))
    if dims > 1 and is_bulky(parts):  # a norm needs no copy, but has no second derivative at zero
        return torch.linalg.vector_norm(parts, dim=axes).square()
    return parts.square().sum(axes)


def conjugated(z: Tensor) -> Tensor:
    """conj(z) in memory, which a batched product is faster on. `vmap` has no rule for `conj_physical`."""
    return z.conj().resolve_conj() if torch._C._are_functorch_transforms_active() else z.conj_physical()


def phasor(phase: Tensor) -> Tensor:
    """exp(j·phase); several times faster than `torch.polar` on a CPU."""
    return torch.complex(phase.cos(), phase.sin())


def constants(values: Sequence[float], device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
    """A vector filled on `device`, so that no copy from the host stalls a GPU."""
    return torch.stack([torch.full((), v, dtype=dtype, device=device) for v in values])


def complex_of(dtype: torch.dtype) -> torch.dtype:
    """The complex type whose parts are `dtype`, which is float32 or float64."""
    return torch.complex64 if dtype == torch.float32 else torch.complex128


def table(values: np.ndarray | Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Real or complex `values` in the precision of `dtype`. They are rounded on the host."""
    array = np.asarray(values)
    kinds = (np.float32, np.complex64) if dtype == torch.float32 else (np.float64, np.complex128)
    return torch.from_numpy(np.array(array, kinds[np.iscomplexobj(array)], order="C")).to(device)


def is_symbolic() -> bool:
    """Whether a graph is being recorded, so that tensors hold no values and the batch may have any size."""
    return torch.compiler.is_compiling() or torch._C._get_dispatch_mode(_FAKE) is not None


def is_traced() -> bool:
    """Whether new tensors belong to a compiler or to a transform of `torch.func`, and must not outlive it."""
    return is_symbolic() or torch._C._are_functorch_transforms_active()


def cached_tables(make: Callable[_P, _T]) -> Callable[_P, _T]:
    """Keep the latest results of `make`, which holds constant tensors and takes hashable arguments."""

    @functools.lru_cache(maxsize=_TABLES_KEPT)
    def kept(*args: Any, **kwargs: Any) -> _T:
        # A tensor that was made in inference mode could not enter a later graph.
        with torch.inference_mode(False):
            return make(*args, **kwargs)

    @functools.wraps(make)
    def tables(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if torch.compiler.is_dynamo_compiling():
            # The host's work stays out of the graph, where it would be repeated in every call.
            return torch.compiler.disable(kept)(*args, **kwargs)  # type: ignore[no-any-return]
        return make(*args, **kwargs) if is_traced() else kept(*args, **kwargs)  # type: ignore[arg-type]

    return tables


def is_bulky(values: Tensor) -> bool:
    """Whether fresh memory for `values` costs more than arithmetic, and `bulk_zeros` may supply it."""
    return not is_traced() and values.numel() >= _BULKY and values.is_cpu and not values.requires_grad


def bulk_zeros(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Complex zeros from NumPy, which asks for huge pages and touches none until it is used."""
    return torch.from_numpy(np.zeros(shape, np.complex64 if dtype == torch.complex64 else np.complex128))


def rows(values: Tensor, scenes: Tensor | slice) -> Tensor:
    """values[scenes]; `index_select` copies whole rows, where indexing goes value by value."""
    return values[scenes] if isinstance(scenes, slice) else values.index_select(0, scenes)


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
    padding = values.new_zeros(values.shape[0], width - values.shape[1], *values.shape[2:])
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

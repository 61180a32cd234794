"""Complex arithmetic and Cholesky factors, in forms that are fast and have finite gradients."""

import torch
from torch import Tensor

from torchsbl._core.memory import is_large_cpu_tensor
from torchsbl._core.tables import cached_tables
from torchsbl._core.torch_private import in_functorch_transform, is_traced

_FEW_VALUES = 256  # up to about so many, the overhead of an operation outweighs its arithmetic


def abs2(z: Tensor) -> Tensor:
    """Return |z|², with a finite gradient at zero."""
    return z.real.square().addcmul(z.imag, z.imag)


def energy(z: Tensor, dims: int = 1) -> Tensor:
    """Return Σ|z|² over the last `dims` axes."""
    parts, axes = torch.view_as_real(z.resolve_conj()), tuple(range(-dims - 1, 0))
    if dims > 1 and is_large_cpu_tensor(parts):  # a norm needs no copy, but has no second derivative at zero
        return torch.linalg.vector_norm(parts, dim=axes).square()
    parts = parts.flatten(-dims - 1)
    return torch.linalg.vecdot(parts, parts)


def largest_magnitude(values: Tensor) -> Tensor:
    """Return the largest absolute value of real `values` along their last axis."""
    if is_traced() or values.numel() > _FEW_VALUES:  # the norm is one operation, but slow for each value
        return values.abs().amax(-1)
    magnitude: Tensor = torch.linalg.vector_norm(values, torch.inf, dim=-1)
    return magnitude


def conjugated(z: Tensor) -> Tensor:
    """Return conj(z) as a copy in memory, on which batched products are faster than on a lazy view."""
    # `vmap` has no rule for `conj_physical`.
    return z.conj().resolve_conj() if in_functorch_transform() else z.conj_physical()


def multiply_temporary(temporary: Tensor, factors: Tensor) -> Tensor:
    """Return `temporary` times `factors`. To save an allocation, this may overwrite `temporary`."""
    return temporary.mul_(factors) if is_large_cpu_tensor(temporary) else temporary * factors


def phasor(phase: Tensor) -> Tensor:
    """Return exp(j·phase). On a CPU this is several times faster than `torch.polar`."""
    return torch.complex(phase.cos(), phase.sin())


def complex_of(dtype: torch.dtype) -> torch.dtype:
    """Return the complex type whose parts have `dtype`, which is float32 or float64."""
    return torch.complex64 if dtype == torch.float32 else torch.complex128


def diagonal(matrices: Tensor) -> Tensor:
    """Return the real diagonal [..., n] of Hermitian `matrices` [..., n, n]."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


@cached_tables
def identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return an identity matrix that is shared between calls, and so must not be modified."""
    return torch.eye(size, dtype=dtype, device=device)


def cholesky(matrices: Tensor) -> Tensor:
    """Return the lower factors of positive definite `matrices`. No check is made, to spare a GPU sync."""
    return torch.linalg.cholesky_ex(matrices).L


def rounding_loading(diagonals: Tensor, plus: Tensor | None = None) -> Tensor:
    """Return the diagonal loading that keeps a rounded Gram matrix with `diagonals` [batch, n] positive.

    To first order this is n ε of each element (Higham, Accuracy and Stability of Numerical Algorithms,
    chapter 10). n is fixed at 16, so that empty slots change no result. A further loading `plus` is added.
    """
    share = 16 * torch.finfo(diagonals.dtype).eps
    return share * diagonals.detach() if plus is None else plus.add(diagonals.detach(), alpha=share)


def safe_divisor(values: Tensor, most: float | None = None) -> Tensor:
    """Floor `values` ≥ 0 so that their squares, in the derivative of a quotient, do not underflow.

    If `most` is given, they are also capped there.
    """
    return values.clamp(torch.finfo(values.dtype).tiny ** 0.5, most)


def loaded_cholesky(matrices: Tensor, loading: Tensor | float = 0.0, relative: float = 0.0) -> Tensor:
    """Return the lower Cholesky factors of Hermitian `matrices` [..., n, n] after diagonal loading.

    Args:
        matrices: only their lower triangles are read.
        loading: what is added to the diagonal. It broadcasts to [..., n].
        relative: the share of each diagonal element that is added to it as well.
    """
    if relative:
        loading = loading + relative * diagonal(matrices)
    size = matrices.shape[-1]
    if not isinstance(loading, Tensor):
        loading = matrices.real.new_full((size,), loading)
    elif loading.shape[-1:] != (size,):
        loading = loading.expand(*loading.shape[:-1], size)
    return cholesky(matrices + torch.diag_embed(loading))

"""Whitening of the time factor against a low-rank disturbance."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsbl.model.tensors import cholesky, diagonal


@dataclass(frozen=True)
class Whitening:
    """W with WᴴW = (I + Q K Qᴴ)⁻¹, a T × T matrix that is never formed.

    Attributes:
        basis: the orthonormal columns Q, [batch, T, m].
        root: the inverse Cholesky factor of I + K, [batch, m, m].
    """

    basis: Tensor
    root: Tensor

    @classmethod
    def of(cls, basis: Tensor, covariance: Tensor) -> "Whitening":
        """For the disturbance K = `covariance` [batch, m, m], relative to the noise."""
        eye = torch.eye(basis.shape[-1], dtype=basis.dtype, device=basis.device)
        return cls(basis, torch.linalg.solve_triangular(cholesky(eye + covariance), eye, upper=False))

    @property
    def log_determinant(self) -> Tensor:
        """log det(I + K), [batch]."""
        return -2 * diagonal(self.root).log().sum(-1)

    def select(self, scenes: Tensor | slice) -> "Whitening":
        return Whitening(self.basis[scenes], self.root[scenes])

    def reduce(self, signals: Tensor) -> Tensor:
        """Qᴴs for each s in `signals` [batch, ..., T], as rows [batch, n, m]."""
        return signals.flatten(1, -2).bmm(self._conjugate)

    def apply(self, signals: Tensor, adjoint: bool = False) -> Tensor:
        """Ws, or Wᴴs, for each s in `signals` [batch, ..., T]."""
        return self._transform(signals, self._update(self.root.conj()) if adjoint else self._forward)

    def undo(self, signals: Tensor) -> Tensor:
        """W⁻¹s."""
        eye = torch.eye(self.root.shape[-1], dtype=self.root.dtype, device=self.root.device)
        inverse = torch.linalg.solve_triangular(self.root, eye, upper=False)
        return self._transform(signals, self._update(inverse.mT))

    @cached_property
    def _conjugate(self) -> Tensor:
        return self.basis.conj_physical()

    @cached_property
    def _forward(self) -> Tensor:
        return self._update(self.root.mT)

    def _update(self, inside: Tensor) -> Tensor:
        """From a signal's part in the basis to its change, if `inside` maps that part: [batch, m, T]."""
        return (inside - torch.eye(inside.shape[-1], device=inside.device)).bmm(self.basis.mT)

    def _transform(self, signals: Tensor, update: Tensor) -> Tensor:
        return signals.flatten(1, -2).baddbmm(self.reduce(signals), update).view(signals.shape)

"""Atoms and their slopes, stored as Kronecker products.

An atom, the echo of one point, is a = s ⊗ t: a space factor s over S channels and a time factor t over T
samples. Inner products factor as ⟨a, a′⟩ = ⟨s, s′⟩ ⟨t, t′⟩, which takes S + T operations in place of S · T.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsbl._core.linalg import conjugated, multiply_temporary
from torchsbl._core.whitening import Whitening


@dataclass(frozen=True)
class Atoms:
    """The echoes of K points and, optionally, their slopes (derivatives per cell) along D axes.

    The columns come in blocks of K: first the atoms, then one block for each axis. Every method returns C = K
    or C = (1 + D) K columns in that order. They are stored as P blocks of Kronecker products.

    Attributes:
        space: the space factors, [batch, P, K, S].
        time: the time factors, [batch, P, K, T].
        tied: the number of slopes that are the sum of two products. A monostatic angle changes both factors,
            so the product rule gives it two terms. The last `tied` of the P blocks are the second terms of
            the blocks 1 … `tied`.
    """

    space: Tensor
    time: Tensor
    tied: int = 0

    def masked(self, active: Tensor) -> "Atoms":
        """Set the columns of the points that are not `active` [batch, K] to zero."""
        return Atoms(self.space * active[:, None, :, None], self.time, self.tied)

    def whitened(self, whitening: Whitening) -> "Atoms":
        """Apply the whitening matrix to every atom and slope."""
        return Atoms(whitening.whiten_space(self.space), whitening.whiten_time(self.time), self.tied)

    def gram(self) -> Tensor:
        """Return the inner products ⟨column i, column j⟩, with column i conjugated, [batch, C, C]."""
        return self.cross(self)

    def cross(self, other: "Atoms") -> Tensor:
        """Return the inner products ⟨column i, column j of `other`⟩, [batch, C, C of other]."""
        space, time = self._conjugates
        space, time = space.bmm(other.space.flatten(1, 2).mT), time.bmm(other.time.flatten(1, 2).mT)
        return other.fold(self.fold(multiply_temporary(space, time), 1), 2)

    def project(self, y: Tensor) -> Tensor:
        """Return ⟨column, snapshot⟩, [batch, C, snapshots], for samples y [batch, snapshots, S, T]."""
        space, time = self._conjugates
        if y.shape[-1] == 1:
            return self.fold(space.bmm(y[..., 0].mT) * time, 1)
        filtered = time.bmm(y.flatten(1, 2).mT).view(-1, *y.shape[1:3])
        return self.fold(filtered.bmm(space.reshape(-1, y.shape[2], 1)).view(*space.shape[:2], y.shape[1]), 1)

    @cached_property
    def _conjugates(self) -> tuple[Tensor, Tensor]:
        """The conjugated factors, [batch, P · K, S] and [batch, P · K, T]."""
        return conjugated(self.space.flatten(1, 2)), conjugated(self.time.flatten(1, 2))

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        """Return the summed echo [batch, snapshots, S, T] for `amplitudes` [batch, K, snapshots]."""
        return (self._weighted_space(amplitudes) @ self.time[:, 0]).unflatten(1, (amplitudes.shape[2], -1))

    def residual(self, y: Tensor, amplitudes: Tensor) -> Tensor:
        """Return y [batch, snapshots, S, T] minus `synthesise(amplitudes)`, in one fused product."""
        return (
            y.flatten(1, 2).baddbmm(self._weighted_space(amplitudes), self.time[:, 0], alpha=-1).view(y.shape)
        )

    def _weighted_space(self, amplitudes: Tensor) -> Tensor:
        """Multiply the space factors by the amplitudes, [batch, snapshots · S, K]."""
        return (amplitudes[..., None] * self.space[:, 0, :, None]).flatten(2).mT

    def dense(self) -> Tensor:
        """Form the columns in full, [batch, C, S · T], with the time index running fastest."""
        return self.fold((self.space[..., None] * self.time[..., None, :]).flatten(3).flatten(1, 2), 1)

    def fold(self, columns: Tensor, dim: int) -> Tensor:
        """Add the two terms of each tied slope, so that the axis `dim` shrinks from P · K to C entries."""
        if not self.tied:
            return columns
        count = self.space.shape[2]
        tied = self.tied * count
        atoms, first_terms, untied, second_terms = columns.split(
            [count, tied, columns.shape[dim] - count - 2 * tied, tied], dim
        )
        return torch.cat([atoms, first_terms + second_terms, untied], dim)

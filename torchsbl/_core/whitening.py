"""Whitening for noise whose covariance is the Kronecker product of a space factor and a time factor.

Disturbances put a `Whitening` on the problem, and the evidence applies it to the samples and the atoms.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from torchsbl._core.batching import select_fields, select_rows
from torchsbl._core.linalg import cholesky, conjugated, diagonal, loaded_cholesky


@dataclass(frozen=True)
class Whitening:
    """W = W_space ⊗ W_time, with (W_timeᴴ W_time)⁻¹ = I + Σ c cᴴ over the rows c of `covariance_factor`.

    W_time = I − U (S + I)⁻ᴴ S⁻¹ Uᴴ, where the columns of U are those rows and S Sᴴ = I + UᴴU.
    This is the square-root form of the Kalman update (Andrews, AIAA Journal, 1968), which needs no T × T
    matrix. A factor that is None is the identity.

    Attributes:
        space: W_space, [batch, S, S]. A channel that is left out has a row and a column of zeros.
        present: the time samples that are not left out, [batch, T].
        covariance_factor: a square root of the coloured covariance over the noise, [batch, m, T / repeats].
        repeats: the samples in a pulse, if that covariance runs over the pulses and is the same for each.
    """

    space: Tensor | None = None
    present: Tensor | None = None
    covariance_factor: Tensor | None = None
    repeats: int = 1

    def followed_by_space(self, matrix: Tensor) -> "Whitening":
        """Return this whitening with `matrix` [batch, S, S] applied after its space factor."""
        return replace(self, space=matrix if self.space is None else matrix @ self.space)

    def with_covariance_factor(self, covariance_factor: Tensor, length: int | None = None) -> "Whitening":
        """Add the rows `covariance_factor` [batch, m, n] to the coloured covariance.

        `length` is the number of time samples T, if that is a multiple of n rather than n itself.
        """
        joined = covariance_factor
        if self.covariance_factor is not None:
            joined = torch.cat([self.covariance_factor, covariance_factor], 1)
        return replace(
            self,
            covariance_factor=joined,
            repeats=1 if length is None else length // covariance_factor.shape[2],
        )

    def select(self, scenes: Tensor | slice) -> "Whitening":
        """Return the whitening of the `scenes`, with any factorisation that is already computed."""
        part = select_fields(self, scenes)
        if "_factors" in vars(self):
            vars(part)["_factors"] = tuple(select_rows(tensor, scenes) for tensor in self._factors)
        return part

    def apply(self, samples: Tensor, adjoint: bool = False) -> Tensor:
        """Return W s, or Wᴴ s if `adjoint`, for `samples` s [batch, columns, S, T]."""
        return self.whiten_time(self.apply_space(samples, adjoint), adjoint)

    def apply_space(self, samples: Tensor, adjoint: bool = False) -> Tensor:
        """Apply W_space alone, or its `adjoint`, to `samples` [batch, columns, S, T]."""
        return (
            samples if self.space is None else (self.space.mH if adjoint else self.space)[:, None] @ samples
        )

    def whiten_space(self, factors: Tensor) -> Tensor:
        """Apply W_space to the atoms' space `factors` [batch, ..., S]."""
        if self.space is None:
            return factors
        return factors.flatten(1, -2).bmm(self.space.mT).view(factors.shape)

    def whiten_time(self, factors: Tensor, adjoint: bool = False) -> Tensor:
        """Apply W_time, or its `adjoint`, to `factors` [batch, ..., T] or [batch, m, T / repeats]."""
        if self.present is None and self.covariance_factor is None:
            return factors
        rows = factors.flatten(1, -2)
        if self.present is not None:
            rows = rows * self.present[:, None, :: self.present.shape[1] // rows.shape[2]]
        if self.covariance_factor is None:
            return rows.reshape(factors.shape)
        left, right, _ = self._factors
        left, right = (right.mH, left.mH) if adjoint else (left, right)
        rows = along_pulses(rows, left.shape[1])
        rows = rows.baddbmm(rows.bmm(left), right, alpha=-1)
        return rows.unflatten(1, (-1, factors.shape[-1] // left.shape[1])).mT.reshape(factors.shape)

    @property
    def factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """`left` [batch, T, m], `right` and the log determinant [batch] of the time factor's covariance.

        An atom's time factor t loses the energy of t @ left.
        """
        left, right, log_determinant = self._factors
        if self.repeats == 1:
            return left, right, log_determinant
        # Every sample of a pulse loses the same energy, so the first is scaled to represent them all.
        left = nn.functional.pad(left[:, :, None] * self.repeats**0.5, (0, 0, 0, self.repeats - 1))
        return left.flatten(1, 2), right, log_determinant * self.repeats

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """`left`, `right` and log det(I + UᴴU). A row t is whitened to t − (t @ left) @ right."""
        assert self.covariance_factor is not None
        rows = self.covariance_factor
        if self.present is not None:
            rows = rows * self.present[:, None, :: self.repeats]
        if rows.shape[1] > rows.shape[2]:
            # A square factor of the same covariance has fewer rows. The loading covers its rounding.
            covariance = rows.mT @ rows.conj()
            rows = loaded_cholesky(covariance, 1e-14 * diagonal(covariance).sum(-1, keepdim=True) + 1e-30).mT
        eye = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        conjugate = conjugated(rows)
        root = cholesky(eye + conjugate @ rows.mT)
        # Solving the transposed system from the right is several times faster.
        left, right = (
            torch.linalg.solve_triangular(m.mT, conjugate.mT, upper=True, left=False)
            for m in (root, root + eye)
        )
        return left, conjugated(right.mT), 2 * diagonal(root).log().sum(-1)


def along_pulses(rows: Tensor, length: int) -> Tensor:
    """Reshape `rows` [batch, n, T] to [batch, n · T / length, length], a row for each sample of a pulse."""
    return rows if rows.shape[2] == length else rows.unflatten(2, (length, -1)).mT.flatten(1, 2)

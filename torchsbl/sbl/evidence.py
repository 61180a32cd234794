"""The objective of every estimator: −log p(Y) for Y ~ CN(0, σ² (C + Ψ diag(1 / ridge) Ψᴴ)).

C is the identity unless the time factor is whitened. `ridge` is σ² z, the noise over each power.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsbl.model.atoms import Atoms
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import cholesky, diagonal, energy
from torchsbl.problem import NOISE_FLOOR, Problem
from torchsbl.sbl.whitening import Whitening

# Per sample. Stands in for zero where the amplitudes are free, and keeps coincident points solvable.
LEAST_RIDGE = 1e-12
_MOST_RIDGE = 1e6
_LEAST_INFORMATION = 1e-2  # per cell²


@dataclass(frozen=True)
class Evidence:
    """The data, as the objective sees them.

    Attributes:
        y: whitened samples [batch, columns, rx, T]; fewer columns than `snapshots` once compressed.
        noise: the noise variance [batch] if it is given; otherwise it is profiled out.
        total: the energy of y, [batch].
    """

    y: Tensor
    dictionary: Dictionary
    noise: Tensor | None
    snapshots: int
    total: Tensor
    whitening: Whitening | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Evidence":
        return cls(problem.y, problem.dictionary, problem.noise, problem.y.shape[1], energy(problem.y, 3))

    @property
    def samples(self) -> int:
        """Complex samples in one snapshot."""
        return self.y.shape[2] * self.y.shape[3]

    def compressed(self) -> "Evidence":
        """The same objective on no more columns than their rank."""
        if self.y.shape[1] <= 2 * self.samples:
            return self
        return replace(self, y=torch.linalg.qr(self.y.flatten(2), mode="r").R.unflatten(2, self.y.shape[2:]))

    def whitened(self, whitening: Whitening | None) -> "Evidence":
        """White-noise evidence under a further disturbance."""
        if whitening is None:
            return self
        y = whitening.apply(self.y)
        return replace(self, y=y, total=energy(y, 3), whitening=whitening)

    def select(self, scenes: Tensor) -> "Evidence":
        """The scenes at the ascending indices `scenes`."""
        if len(scenes) == len(self.y):
            return self
        return Evidence(
            self.y.index_select(0, scenes),
            self.dictionary.select(scenes),
            None if self.noise is None else self.noise[scenes],
            self.snapshots,
            self.total[scenes],
            None if self.whitening is None else self.whitening.select(scenes),
        )

    def atoms(self, coords: Tensor, active: Tensor, slopes: bool = False) -> Atoms:
        """Whitened atoms; zero where not `active`."""
        atoms = self.dictionary.atoms(coords, slopes).masked(active)
        return atoms if self.whitening is None else replace(atoms, time=self.whitening.apply(atoms.time))

    def posterior(
        self, coords: Tensor, active: Tensor, ridge: Tensor | None, slopes: bool = False
    ) -> "Posterior":
        """The amplitudes' posterior at `coords` [batch, K, D]. With no `ridge` [batch, K] they are free."""
        atoms = self.atoms(coords, active, slopes)
        gram, projection, count = atoms.gram(), atoms.project(self.y), coords.shape[1]
        free = ridge is None
        if ridge is None:
            ridge = torch.full_like(coords[..., 0], LEAST_RIDGE * self.samples)
        ridge = ridge.where(active, 1.0)
        factor = cholesky(gram[:, :count, :count] + torch.diag_embed(ridge))
        sigma = torch.cholesky_inverse(factor)
        mean = torch.cholesky_solve(projection[:, :count], factor)
        misfit = self.total - _real_dot(mean, projection[:, :count], 2)
        return Posterior(self, atoms, active, ridge, free, gram, projection, factor, sigma, mean, misfit)


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of the amplitudes, and what follows from it.

    Attributes:
        gram, projection: of the atoms and any slopes, in the order of `Atoms`.
        factor: the Cholesky factor of ΨᴴΨ + diag(ridge), [batch, K, K].
        sigma: its inverse, the posterior covariance over σ².
        mean: [batch, K, columns].
        misfit: Σ yᴴ (I + Ψ diag(1 / ridge) Ψᴴ)⁻¹ y, [batch].
    """

    evidence: Evidence
    atoms: Atoms
    active: Tensor
    ridge: Tensor
    free: bool
    gram: Tensor
    projection: Tensor
    factor: Tensor
    sigma: Tensor
    mean: Tensor
    misfit: Tensor

    @cached_property
    def noise(self) -> Tensor:
        """σ² [batch]: as given, or the value that maximises the evidence."""
        return self._noise(self.misfit, self.evidence.snapshots * self.evidence.samples)

    @cached_property
    def cost(self) -> Tensor:
        """−log evidence in nats, up to a constant; −log likelihood if the amplitudes are free. [batch]."""
        evidence = self.evidence
        volume = evidence.samples * self.noise.log()
        if not self.free:
            volume = volume + (diagonal(self.factor).square() / self.ridge).log().sum(-1)
        if evidence.whitening is not None:
            volume = volume + evidence.y.shape[2] * evidence.whitening.log_determinant
        return evidence.snapshots * volume + self.misfit / self.noise

    @cached_property
    def energies(self) -> Tensor:
        """Σ|mean|² over the snapshots, [batch, K]."""
        return energy(self.mean)

    @cached_property
    def determination(self) -> Tensor:
        """How far the data, not the prior, fix each amplitude: 0 to 1, [batch, K]."""
        return (1 - self.ridge * diagonal(self.sigma)).clamp_min(1e-12)

    def residual_noise(self, axes: int = 0) -> Tensor:
        """σ² [batch] from the residual alone, allowing for the amplitudes and `axes` coordinates a point."""
        snapshots, used = self.evidence.snapshots, self.determination.sum(-1)
        freedom = snapshots * (self.evidence.samples - used) - used * axes / 2
        return self._noise(self.misfit - (self.ridge * self.energies).sum(-1), freedom.clamp_min(0.5))

    def next_ridge(self) -> Tensor:
        """MacKay's fixed-point update of the powers and the noise, [batch, K]."""
        power = self.energies / (self.evidence.snapshots * self.determination)
        ridge = self.residual_noise()[:, None] / power.clamp_min(1e-300)
        return ridge.clamp(LEAST_RIDGE * self.evidence.samples, _MOST_RIDGE * self.evidence.samples)

    def significance(self, refit: bool = False) -> Tensor:
        """Each point's matched-filter power over what noise would give, [batch, K].

        With `refit`, a lower bound on what is left of it once the others may move; that needs slopes.
        """
        variance = self.noise[:, None] * diagonal(self.sigma) * self.determination
        if refit:
            moment = (self.mean @ self.mean.mH).repeat(1, len(self.evidence.dictionary.axes), 1)
            drift = (self.coupling.conj() * moment).real
            spread = (drift * torch.cholesky_solve(drift, self.information)).sum(1)
            variance = variance + 2 * spread / self.energies.clamp_min(1e-300)
        return self.energies / (self.evidence.snapshots * variance)

    def select(self, scenes: Tensor) -> "Posterior":
        """The scenes at the ascending indices `scenes`."""
        if len(scenes) == len(self.mean):
            return self
        parts = {f.name: getattr(self, f.name) for f in fields(self)}
        picked: dict[str, Any] = {
            n: v.index_select(0, scenes) for n, v in parts.items() if isinstance(v, Tensor)
        }
        atoms = Atoms(self.atoms.space[scenes], self.atoms.time[scenes], self.atoms.tied)
        return replace(self, evidence=self.evidence.select(scenes), atoms=atoms, **picked)

    def residual(self) -> Tensor:
        """The whitened samples less the fitted echoes, shaped as y."""
        return self.evidence.y - self.atoms.synthesise(self.mean)

    @cached_property
    def coupling(self) -> Tensor:
        """ΞᴴΨ Σ for the slopes Ξ, [batch, D · K, K]."""
        count = self.mean.shape[1]
        return self.gram[:, count:, :count] @ self.sigma

    @cached_property
    def slope_residual(self) -> Tensor:
        """⟨slope, residual⟩, [batch, D, K, columns]."""
        count = self.mean.shape[1]
        left = torch.baddbmm(self.projection[:, count:], self.gram[:, count:, :count], self.mean, alpha=-1)
        return left.unflatten(1, (-1, count))

    @cached_property
    def slope_gram(self) -> Tensor:
        """The slopes' inner products with the atoms' share taken out, [batch, D, K, D, K]."""
        count = self.mean.shape[1]
        left = self.gram[:, count:, count:] - self.coupling @ self.gram[:, :count, count:]
        return left.unflatten(2, (-1, count)).unflatten(1, (-1, count))

    def descent(self) -> Tensor:
        """−∂cost/∂coords, [batch, D · K], axis by axis."""
        pull = _real_dot(self.mean[:, None], self.slope_residual, 1) / self.noise[:, None, None]
        if not self.free:
            own = diagonal(self.coupling.unflatten(1, pull.shape[1:]))
            pull = pull - self.evidence.snapshots * own
        return 2 * pull.flatten(1)

    def fisher(self) -> Tensor:
        """The Fisher information of the coordinates, amplitudes unknown, [batch, D · K, D · K]."""
        moment = (self.mean @ self.mean.mH).mT * (2 / self.noise)[:, None, None]
        return (self.slope_gram * moment[:, None, :, None]).real.flatten(3).flatten(1, 2)

    @cached_property
    def information(self) -> Tensor:
        """The Cholesky factor of `fisher`, lifted just enough for empty slots and coincident points."""
        fisher = self.fisher()
        lift = 1e-12 * diagonal(fisher).detach().abs() + _LEAST_INFORMATION
        return cholesky(fisher + torch.diag_embed(lift))

    def _noise(self, misfit: Tensor, freedom: Tensor | int) -> Tensor:
        known = self.evidence.noise
        return (misfit / freedom).clamp_min(NOISE_FLOOR) if known is None else known


def _real_dot(a: Tensor, b: Tensor, dims: int) -> Tensor:
    """Re Σ conj(a) b over the last `dims` axes."""
    return (torch.view_as_real(a) * torch.view_as_real(b)).flatten(-dims - 1).sum(-1)

"""The objective of every estimator: −log p(Y) for Y ~ CN(0, σ² (C + Ψ diag(1 / ridge) Ψᴴ)).

C is the identity unless a disturbance colours it. `ridge` is σ² z, the noise over each power.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsbl.model.atoms import Atoms
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import cholesky, diagonal, energy
from torchsbl.solver.problem import NOISE_FLOOR, Problem
from torchsbl.solver.whitening import Whitening

# Per sample. Stands in for zero where the amplitudes are free, and keeps coincident points solvable.
LEAST_RIDGE = 1e-12
_MOST_RIDGE = 1e6
# Of the data's power. Beyond it two points would be cancelling each other to mimic a slope.
_MOST_POWER = 30.0
_LEAST_INFORMATION = 1e-2  # per cell²


@dataclass(frozen=True)
class Evidence:
    """The data, as the objective sees them.

    Attributes:
        y: whitened samples [batch, columns, S, T].
        noise: the noise variance [batch] if it is given; otherwise it is profiled out.
        total: the energy of y, [batch].
        looks: independent draws of the amplitudes, [batch]: `snapshots`, or 1 for coherent echoes.
        observed: the complex samples of all snapshots that hold noise, [batch].
        price: the nats that the disturbances add to the cost, their log determinants included, [batch].
    """

    y: Tensor
    dictionary: Dictionary
    noise: Tensor | None
    snapshots: int
    total: Tensor
    looks: Tensor
    observed: Tensor
    price: Tensor
    whitening: Whitening

    @classmethod
    def of(cls, problem: Problem) -> "Evidence":
        whitening, snapshots = problem.whitening, problem.snapshots
        y = whitening.apply(problem.y)
        total = energy(y, 3)
        zero = torch.zeros_like(total)
        price = zero + problem.price
        if whitening.codes is not None:
            channels = y.shape[2] if whitening.space is None else (whitening.space != 0).any(-1).sum(-1)
            price = price + snapshots * channels * whitening.factors[2]
        looks = zero + snapshots if problem.looks is None else problem.looks
        observed = zero + (snapshots * y.shape[2] * y.shape[3] - problem.absent)
        return cls(y, problem.dictionary, problem.noise, snapshots, total, looks, observed, price, whitening)

    @property
    def samples(self) -> int:
        """Complex samples in one snapshot."""
        return self.y.shape[2] * self.y.shape[3]

    def select(self, scenes: Tensor) -> "Evidence":
        """The scenes at the ascending indices `scenes`."""
        if len(scenes) == len(self.y):
            return self
        parts: dict[str, Any] = {
            name: value.index_select(0, scenes)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(
            self, dictionary=self.dictionary.select(scenes), whitening=self.whitening.select(scenes), **parts
        )

    def atoms(self, coords: Tensor, active: Tensor, slopes: bool = False) -> Atoms:
        """Whitened atoms; zero where not `active`."""
        return self.whitening.of_atoms(self.dictionary.atoms(coords, slopes).masked(active))

    def posterior(
        self, coords: Tensor, active: Tensor, ridge: Tensor | None, slopes: bool = False
    ) -> "Posterior":
        """The amplitudes' posterior at `coords` [batch, K, D]. With no `ridge` [batch, K] they are free."""
        atoms = self.atoms(coords, active, slopes)
        return self.condition(atoms, active, ridge, atoms.gram(), atoms.project(self.y))

    def condition(
        self, atoms: Atoms, active: Tensor, ridge: Tensor | None, gram: Tensor, projection: Tensor
    ) -> "Posterior":
        """The posterior of `atoms` whose `gram` and `projection` of the data are at hand."""
        count = active.shape[1]
        if ridge is None:
            ridge = torch.full_like(active, LEAST_RIDGE * self.samples, dtype=torch.float64)
        ridge = ridge.where(active, 1.0)
        factor = cholesky(gram[:, :count, :count] + torch.diag_embed(ridge))
        sigma = torch.cholesky_inverse(factor)
        mean = torch.cholesky_solve(projection[:, :count], factor)
        misfit = self.total - _real_dot(mean, projection[:, :count], 2)
        return Posterior(self, atoms, active, ridge, gram, projection, factor, sigma, mean, misfit)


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
    gram: Tensor
    projection: Tensor
    factor: Tensor
    sigma: Tensor
    mean: Tensor
    misfit: Tensor

    def select(self, scenes: Tensor) -> "Posterior":
        """The scenes at the ascending indices `scenes`."""
        if len(scenes) == len(self.mean):
            return self
        return self._rebuilt(
            self.evidence.select(scenes), [t.index_select(0, scenes) for t in self._tensors()]
        )

    def overwritten(self, scenes: Tensor, other: "Posterior") -> "Posterior":
        """With the rows `scenes` taken from `other`. This one's memory is reused, so it is spent."""
        for old, new in zip(self._tensors(), other._tensors(), strict=True):
            old.index_copy_(0, scenes, new)
        return self._rebuilt(self.evidence, self._tensors())

    def _tensors(self) -> list[Tensor]:
        return [self.atoms.space, self.atoms.time, *(getattr(self, f.name) for f in fields(self)[2:])]

    def _rebuilt(self, evidence: Evidence, tensors: list[Tensor]) -> "Posterior":
        space, time, *rest = tensors
        return Posterior(evidence, Atoms(space, time, self.atoms.tied), *rest)

    @cached_property
    def noise(self) -> Tensor:
        """σ² [batch]: as given, or the value that maximises the evidence."""
        return self._noise(self.misfit, self.evidence.observed)

    @cached_property
    def cost(self) -> Tensor:
        """−log evidence in nats, up to a constant, [batch]."""
        evidence = self.evidence
        volume = evidence.observed * self.noise.log() + evidence.price
        occam = (diagonal(self.factor).square() / self.ridge).log().sum(-1)
        return volume + evidence.looks * occam + self.misfit / self.noise

    @cached_property
    def moment(self) -> Tensor:
        """Σ conj(mean[i]) mean[j] over the snapshots, [batch, K, K]."""
        return self.mean.conj_physical().bmm(self.mean.mT)

    @cached_property
    def energies(self) -> Tensor:
        """Σ|mean|² over the snapshots, [batch, K]."""
        return energy(self.mean)

    @cached_property
    def determination(self) -> Tensor:
        """How far the data, not the prior, fix each amplitude: 0 to 1, [batch, K]."""
        return (1 - self.ridge * diagonal(self.sigma)).clamp_min(1e-12)

    def residual_noise(self, axes: int = 0, looks: Tensor | None = None) -> Tensor:
        """σ² [batch] from the residual alone.

        It allows for `axes` coordinates and `looks` amplitudes a point; by default one a snapshot.
        """
        evidence, used = self.evidence, self.determination.sum(-1)
        spent = used * ((evidence.snapshots if looks is None else looks) + axes / 2)
        freedom = (evidence.observed - spent).clamp_min(0.5)
        return self._noise(self.misfit - (self.ridge * self.energies).sum(-1), freedom)

    def next_ridge(self) -> Tensor:
        """MacKay's fixed-point update of the powers and the noise, [batch, K]."""
        looks, samples = self.evidence.looks, self.evidence.samples
        spread = (looks * self.residual_noise(looks=looks))[:, None] * self.determination
        energies = self.energies.clamp(1e-300, _MOST_POWER * self.evidence.snapshots)
        return (spread / energies).clamp(LEAST_RIDGE * samples, _MOST_RIDGE * samples)

    def significance(self, refit: bool = False) -> Tensor:
        """Each point's matched-filter power over what noise would give, [batch, K].

        With `refit`, a lower bound on what is left of it once the others may move; that needs slopes.
        """
        variance = self.noise[:, None] * diagonal(self.sigma) * self.determination
        if refit:
            drift = (self.coupling.conj() * self.moment.mT.repeat(1, self.axes, 1)).real
            variance = variance + 2 * self.uncertainty(drift) / self.energies.clamp_min(1e-300)
        return self.energies / (self.evidence.snapshots * variance)

    def residual(self) -> Tensor:
        """The whitened samples less the fitted echoes, shaped as y."""
        return self.atoms.synthesise(-self.mean).add_(self.evidence.y)

    @property
    def axes(self) -> int:
        """D."""
        return len(self.evidence.dictionary.axes)

    @cached_property
    def coupling(self) -> Tensor:
        """ΞᴴΨ Σ for the slopes Ξ, [batch, D · K, K]."""
        count = self.mean.shape[1]
        return self.gram[:, count:, :count].bmm(self.sigma)

    @cached_property
    def slope_residual(self) -> Tensor:
        """⟨slope, residual⟩, [batch, D, K, columns]."""
        count = self.mean.shape[1]
        left = self.projection[:, count:] - self.gram[:, count:, :count].bmm(self.mean)
        return left.unflatten(1, (-1, count))

    @cached_property
    def slope_gram(self) -> Tensor:
        """The slopes' inner products with the atoms' share taken out, [batch, D, K, D, K]."""
        count = self.mean.shape[1]
        left = self.gram[:, count:, count:] - self.coupling.bmm(self.gram[:, :count, count:])
        return left.unflatten(2, (-1, count)).unflatten(1, (-1, count))

    def descent(self) -> Tensor:
        """−∂cost/∂coords, [batch, D · K], axis by axis."""
        pull = _real_dot(self.mean[:, None], self.slope_residual, 1) / self.noise[:, None, None]
        own = diagonal(self.coupling.unflatten(1, pull.shape[1:]))
        return 2 * (pull - self.evidence.looks[:, None, None] * own).flatten(1)

    def ridge_descent(self) -> Tensor:
        """−∂cost/∂log ridge, [batch, K]."""
        prior = self.ridge * self.energies / self.noise[:, None]
        return (self.evidence.looks[:, None] * self.determination - prior) * self.active

    def fisher(self) -> Tensor:
        """The Fisher information of the coordinates, amplitudes unknown, [batch, D · K, D · K]."""
        moment = self.moment * (2 / self.noise)[:, None, None]
        return (self.slope_gram * moment[:, None, :, None]).real.flatten(3).flatten(1, 2)

    @cached_property
    def information(self) -> Tensor:
        """The Cholesky factor of `fisher`, lifted just enough for empty slots and coincident points."""
        fisher = self.fisher()
        lift = 1e-12 * diagonal(fisher).detach().abs() + _LEAST_INFORMATION
        return cholesky(fisher + torch.diag_embed(lift))

    def uncertainty(self, gradients: Tensor) -> Tensor:
        """The variance [batch, n] of functions of the coordinates with `gradients` [batch, D · K, n]."""
        return torch.linalg.solve_triangular(self.information, gradients, upper=False).square().sum(1)

    def _noise(self, misfit: Tensor, freedom: Tensor | int) -> Tensor:
        known = self.evidence.noise
        return (misfit / freedom).clamp_min(NOISE_FLOOR) if known is None else known


def _real_dot(a: Tensor, b: Tensor, dims: int) -> Tensor:
    """Re Σ conj(a) b over the last `dims` axes."""
    return (torch.view_as_real(a) * torch.view_as_real(b)).sum(tuple(range(-dims - 1, 0)))

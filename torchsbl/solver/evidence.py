"""The objective of every estimator: the evidence, which is the likelihood with the amplitudes integrated out.

Each snapshot is y ~ CN(0, σ² (C + Ψ diag(1 / prior_precision) Ψᴴ)). The columns of Ψ are the atoms of the
points, `prior_precision` is σ² over each point's power, and C is the identity unless a disturbance colours
the noise. `Evidence` holds the samples. `Posterior` holds the cost at given points, and its derivatives.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from torchsbl._core.batching import is_whole_batch, select_fields
from torchsbl._core.linalg import (
    conjugated,
    diagonal,
    energy,
    identity,
    loaded_cholesky,
    rounding_loading,
    safe_divisor,
)
from torchsbl._core.whitening import Whitening
from torchsbl.model.atoms import Atoms
from torchsbl.model.dictionary import Dictionary
from torchsbl.solver.problem import NOISE_FLOOR, Problem

# The least prior precision for each sample. It allows an echo 120 dB above the noise, which is beyond
# `NOISE_FLOOR`, so amplitudes with this prior are in effect free.
MIN_PRIOR_PRECISION = 1e-12
# The most power of a point, in units of the data's. Only points that cancel each other exceed it: two real
# echoes in antiphase reach it at about a tenth of a cell, since their sum has (π δ)² / 3 of their power.
_MAX_POWER = 30.0


@dataclass(frozen=True)
class Evidence:
    """The whitened samples, from which `posterior` evaluates the evidence of any points.

    Attributes:
        y: whitened samples [batch, columns, S, T].
        noise: the noise variance [batch] if it is given; otherwise it is profiled out.
        total: the energy of y, [batch].
        looks: independent draws of the amplitudes, [batch]: `snapshots`, or 1 for coherent echoes.
        observed: the complex samples of all snapshots that hold noise, [batch].
        penalty: the nats that the disturbances add to the cost, their log determinants included, [batch].
        has_own_looks: whether `looks` may differ from `snapshots` in any scene.
    """

    y: Tensor
    dictionary: Dictionary
    noise: Tensor | None
    snapshots: int
    total: Tensor
    looks: Tensor
    observed: Tensor
    penalty: Tensor
    whitening: Whitening
    has_own_looks: bool

    @classmethod
    def of(cls, problem: Problem) -> "Evidence":
        """Whiten the samples of `problem`, and add the log determinant of that whitening to the penalty."""
        whitening, snapshots = problem.whitening, problem.snapshots
        y = whitening.apply(problem.y)
        total = energy(y, 3)
        penalty = _per_scene(problem.penalty, total)
        if whitening.covariance_factor is not None:
            channels = y.shape[2] if whitening.space is None else (whitening.space != 0).any(-1).sum(-1)
            penalty = penalty + snapshots * channels * whitening.factors[2]
        return cls(
            y,
            problem.dictionary,
            problem.noise,
            snapshots,
            total,
            looks=_per_scene(snapshots if problem.looks is None else problem.looks, total),
            observed=_per_scene(snapshots * problem.samples - problem.absent, total),
            penalty=penalty,
            whitening=whitening,
            has_own_looks=problem.looks is not None,
        )

    @property
    def samples(self) -> int:
        """Complex samples in one snapshot."""
        return self.y.shape[2] * self.y.shape[3]

    def select(self, scenes: Tensor) -> "Evidence":
        """Return the scenes at the indices `scenes` [n], which may come in any order and may repeat."""
        if is_whole_batch(scenes, len(self.y)):
            return self
        dictionary, whitening = self.dictionary.select(scenes), self.whitening.select(scenes)
        return select_fields(self, scenes, dictionary=dictionary, whitening=whitening)

    def atoms(self, coords: Tensor, active: Tensor, slopes: bool = False) -> Atoms:
        """Return the whitened atoms at `coords` [batch, K, D], which are zero where not `active`."""
        return self.dictionary.atoms(coords, slopes).masked(active).whitened(self.whitening)

    def posterior(
        self, coords: Tensor, active: Tensor, prior_precision: Tensor | None, slopes: bool = False
    ) -> "Posterior":
        """Return the posterior of the amplitudes of some points.

        Args:
            coords: their coordinates in cells, [batch, K, D].
            active: the slots in use, [batch, K].
            prior_precision: σ² over each power, [batch, K]. None gives least-squares amplitudes.
            slopes: also compute the atoms' derivatives, which gradients and covariances need.
        """
        atoms = self.atoms(coords, active, slopes)
        return self.condition(atoms, active, prior_precision, atoms.gram(), atoms.project(self.y))

    def condition(
        self, atoms: Atoms, active: Tensor, prior_precision: Tensor | None, gram: Tensor, projection: Tensor
    ) -> "Posterior":
        """Do as `posterior`, for `atoms` whose `gram` matrix and `projection` of the samples are known."""
        count = active.shape[1]
        if prior_precision is None:
            prior_precision = torch.full_like(
                active, MIN_PRIOR_PRECISION * self.samples, dtype=self.total.dtype
            )
        prior_precision = prior_precision.where(active, 1.0)
        own = gram[:, :count, :count]
        factor = loaded_cholesky(own, rounding_loading(diagonal(own), plus=prior_precision))
        # Products with the inverse factor lose half the digits that products with `sigma` would.
        root = _inverse(factor)
        adjoint, whitened = root.mH.resolve_conj(), root.bmm(projection[:, :count])
        mean = adjoint.bmm(whitened)
        sigma = adjoint.bmm(root)
        parts = atoms, active, prior_precision, gram, projection, factor, root, sigma, mean
        if torch.finfo(prior_precision.dtype).eps < NOISE_FLOOR:
            return Posterior(self, *parts, misfit=self.total - energy(whitened, 2))
        # In single precision that difference would be lost in rounding.
        residual, energies = atoms.residual(self.y, mean), energy(mean)
        posterior = Posterior(self, *parts, misfit=energy(residual, 3) + (prior_precision * energies).sum(-1))
        vars(posterior).update(residual=residual, energies=energies)  # fills the cached properties
        return posterior


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of the amplitudes, and what follows from it.

    Attributes:
        evidence: the samples.
        atoms: the whitened atoms Ψ, and their slopes Ξ if those were asked for.
        active, prior_precision: as in `State`.
        gram, projection: the inner products of `atoms` with each other and with the samples.
        factor: the Cholesky factor of ΨᴴΨ + diag(prior_precision), [batch, K, K].
        root: the inverse of `factor`.
        sigma: rootᴴ root, the posterior covariance over σ².
        mean: the posterior mean of the amplitudes, [batch, K, columns].
        misfit: Σ yᴴ (I + Ψ diag(1 / prior_precision) Ψᴴ)⁻¹ y over the snapshots, [batch].
    """

    evidence: Evidence
    atoms: Atoms
    active: Tensor
    prior_precision: Tensor
    gram: Tensor
    projection: Tensor
    factor: Tensor
    root: Tensor
    sigma: Tensor
    mean: Tensor
    misfit: Tensor

    def select(self, scenes: Tensor) -> "Posterior":
        """Return the scenes at the indices `scenes` [n], which may come in any order and may repeat."""
        if is_whole_batch(scenes, len(self.mean)):
            return self
        return self._rebuilt(
            self.evidence.select(scenes), [t.index_select(0, scenes) for t in self._tensors()]
        )

    def overwritten(self, scenes: Tensor, other: "Posterior") -> "Posterior":
        """Write `other` into the rows `scenes`, in place. Use only the returned posterior afterwards."""
        for old, new in zip(self._tensors(), other._tensors(), strict=True):
            old.index_copy_(0, scenes, new)
        return self._rebuilt(self.evidence, self._tensors())

    def _tensors(self) -> list[Tensor]:
        """List every tensor that has the batch as its first axis."""
        return [self.atoms.space, self.atoms.time, *(getattr(self, f.name) for f in fields(self)[2:])]

    def _rebuilt(self, evidence: Evidence, tensors: list[Tensor]) -> "Posterior":
        """Make a posterior from a list like that of `_tensors`."""
        space, time, *rest = tensors
        return Posterior(evidence, Atoms(space, time, self.atoms.tied), *rest)

    @cached_property
    def noise(self) -> Tensor:
        """σ² [batch]: as given, or the value that maximises the evidence."""
        known = self.evidence.noise
        return (self.misfit / self.evidence.observed).clamp_min(NOISE_FLOOR) if known is None else known

    @cached_property
    def cost(self) -> Tensor:
        """−log evidence in nats, up to a constant, [batch]."""
        evidence = self.evidence
        noise_term = evidence.penalty.addcmul(evidence.observed, self.noise.log())
        log_determinant = (diagonal(self.factor).square() / self.prior_precision).log().sum(-1)
        return noise_term.addcmul(evidence.looks, log_determinant).addcdiv(self.misfit, self.noise)

    @cached_property
    def moment(self) -> Tensor:
        """Σ conj(mean[i]) mean[j] over the snapshots, [batch, K, K]."""
        return conjugated(self.mean).bmm(self.mean.mT)

    @cached_property
    def energies(self) -> Tensor:
        """Σ|mean|² over the snapshots, [batch, K]."""
        return energy(self.mean)

    @cached_property
    def determination(self) -> Tensor:
        """How far the data, not the prior, fix each amplitude: 0 to 1, [batch, K]."""
        undetermined = self.prior_precision * diagonal(self.sigma)
        return (1 - undetermined).clamp_min(torch.finfo(undetermined.dtype).eps)

    def residual_noise(self, axes: int = 0) -> Tensor:
        """Estimate σ² [batch] from the residual and its degrees of freedom, unless it is given.

        Each point uses up `axes` real coordinates and one complex amplitude for each snapshot.
        """
        return self._residual_noise(self.misfit.new_full((), self.evidence.snapshots + axes / 2))

    def mackay_update(self) -> Tensor:
        """Return the prior precisions [batch, K] after MacKay's fixed-point update of powers and noise."""
        looks, samples = self.evidence.looks, self.evidence.samples
        spread = (looks * self._residual_noise(looks))[:, None] * self.determination
        energies = safe_divisor(self.energies, most=_MAX_POWER * self.evidence.snapshots)
        # The upper limit keeps a point 60 dB below the noise at the least, from where it can still recover.
        return (spread / energies).clamp(MIN_PRIOR_PRECISION * samples, MIN_PRIOR_PRECISION**-0.5 * samples)

    def significance(self, refit: bool = False) -> Tensor:
        """Return each point's matched-filter power over the mean that noise would give, [batch, K].

        With `refit`, return a lower bound on that ratio once the other points may move. This needs slopes.
        """
        variance = self.noise[:, None] * diagonal(self.sigma) * self.determination
        if refit:
            gradient = (self.coupling.conj() * self.moment.mT.repeat(1, self.axes, 1)).real
            variance = variance.addcdiv(self.uncertainty(gradient), safe_divisor(self.energies), value=2)
        return self.energies / (self.evidence.snapshots * variance)

    @cached_property
    def residual(self) -> Tensor:
        """The whitened samples less the fitted echoes, [batch, columns, S, T]."""
        return self.atoms.residual(self.evidence.y, self.mean)

    @property
    def axes(self) -> int:
        """The number of axes, D."""
        return len(self.evidence.dictionary.axes)

    @cached_property
    def coupling(self) -> Tensor:
        """ΞᴴΨ Σ for the slopes Ξ, [batch, D · K, K]."""
        return self._overlap.bmm(self.root)

    @cached_property
    def _overlap(self) -> Tensor:
        """ΞᴴΨ rootᴴ: the slopes in the orthonormal basis of the atoms, [batch, D · K, K]."""
        count = self.mean.shape[1]
        return self.gram[:, count:, :count].bmm(self.root.mH)

    @cached_property
    def slope_residual(self) -> Tensor:
        """⟨slope, residual⟩, [batch, D, K, columns]."""
        count = self.mean.shape[1]
        left = self.projection[:, count:].baddbmm(self.gram[:, count:, :count], self.mean, alpha=-1)
        return left.unflatten(1, (-1, count))

    @cached_property
    def slope_gram(self) -> Tensor:
        """The slopes' inner products with the atoms' share taken out, [batch, D, K, D, K]."""
        count = self.mean.shape[1]
        left = self.gram[:, count:, count:].baddbmm(self._overlap, self._overlap.mH, alpha=-1)
        return left.unflatten(2, (-1, count)).unflatten(1, (-1, count))

    def negative_gradient(self) -> Tensor:
        """Return −∂cost/∂coords, [batch, D · K], running through the points for each axis in turn."""
        data_term = _real_dot(self.mean[:, None], self.slope_residual) / self._noise_per_part
        determinant_term = diagonal(self.coupling.unflatten(1, data_term.shape[1:]))
        return data_term.addcmul(self.evidence.looks[:, None, None], determinant_term, value=-2).flatten(1)

    def negative_precision_gradient(self) -> Tensor:
        """Return −∂cost/∂log prior_precision, [batch, K]."""
        prior = self.prior_precision * self.energies / self.noise[:, None]
        return (self.evidence.looks[:, None] * self.determination - prior) * self.active

    def fisher(self) -> Tensor:
        """Return the Fisher information [batch, D · K, D · K] of the coordinates, amplitudes unknown."""
        return self._fisher_products().flatten(3).flatten(1, 2).real

    @cached_property
    def _noise_per_part(self) -> Tensor:
        """σ² / 2, the variance of the real and of the imaginary part of the noise, [batch, 1, 1]."""
        return (self.noise / 2)[:, None, None]

    def _fisher_products(self) -> Tensor:
        """Return the complex terms [batch, D, K, D, K] whose real part is `fisher`."""
        return self.slope_gram * (self.moment / self._noise_per_part)[:, None, :, None]

    def curvature(self) -> Tensor:
        """Return the expected Hessian [batch, D · K, D · K] of the cost in the coordinates, powers held.

        The Slepian-Bangs formula adds 2 L Re{ΞᴴΨΣ ⊙ (ΞᴴΨΣ)ᵀ} to `fisher`, which matters for close points.
        """
        batch, size, count = self.coupling.shape
        left = self.coupling.view(batch, self.axes, count, 1, count)
        right = (self.coupling.mT * self.evidence.looks[:, None, None]).contiguous()
        terms = self._fisher_products().addcmul(left, right.view(batch, 1, count, self.axes, count), value=2)
        return terms.view(batch, size, size).real

    @cached_property
    def information(self) -> Tensor:
        """The Cholesky factor of `fisher`, loaded just enough for empty slots and coincident points.

        The loading is the information of a prior ten cells wide, plus the rounding error of `fisher`.
        """
        return loaded_cholesky(self.fisher(), 10.0**-2 + self.fisher_rounding)

    @cached_property
    def fisher_rounding(self) -> Tensor:
        """How far rounding may have lowered `fisher`, a difference of larger terms, [batch, D · K]."""
        sizes = diagonal(self.gram)[:, self.mean.shape[1] :]
        return rounding_loading(sizes * (self.energies / self._noise_per_part[:, 0]).repeat(1, self.axes))

    @property
    def covariance(self) -> Tensor:
        """The inverse of the loaded `fisher`, in cells², [batch, D · K, D · K]."""
        root = _inverse(self.information)
        return root.mT.bmm(root)

    def uncertainty(self, gradients: Tensor) -> Tensor:
        """Return the variance [batch, n] of n functions of the coordinates.

        `gradients` [batch, D · K, n] holds their derivatives.
        """
        return torch.linalg.solve_triangular(self.information, gradients, upper=False).square().sum(1)

    def _residual_noise(self, per_point: Tensor) -> Tensor:
        """Return the given noise variance, or else the residual's energy over its degrees of freedom.

        A point that the data fully determine takes `per_point` of those, which broadcasts to [batch].
        """
        if self.evidence.noise is not None:
            return self.evidence.noise
        freedom = self.evidence.observed.addcmul(self.determination.sum(-1), per_point, value=-1)
        residual_energy = self.misfit - torch.linalg.vecdot(self.prior_precision, self.energies)
        return (residual_energy / freedom.clamp_min(0.5)).clamp_min(NOISE_FLOOR)


def _inverse(factor: Tensor) -> Tensor:
    """Invert a lower triangular `factor`. `torch.cholesky_inverse` is slower, and wrong in forward mode."""
    eye = identity(factor.shape[-1], factor.dtype, factor.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False, left=False)


def _real_dot(a: Tensor, b: Tensor) -> Tensor:
    """Return Re Σ conj(a) b over the last axis."""
    return torch.linalg.vecdot(torch.view_as_real(a).flatten(-2), torch.view_as_real(b).flatten(-2))


def _per_scene(value: Tensor | float, like: Tensor) -> Tensor:
    """Return `value` as a tensor with the shape [batch] and the type of `like`."""
    return value.to(like.dtype).expand_as(like) if isinstance(value, Tensor) else torch.full_like(like, value)

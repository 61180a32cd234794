"""`Fit`, the points and disturbances of some scenes, with the residual statistics that disturbances share."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsbl._core.batching import is_whole_batch
from torchsbl._core.linalg import conjugated, diagonal
from torchsbl.model.atoms import Atoms
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.problem import Problem
from torchsbl.solver.refine import FEW_STEPS, refine_points
from torchsbl.solver.significance import COARSE_TOLERANCE
from torchsbl.solver.state import State

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Fit:
    """Points and disturbances, fitted to a batch of scenes. Each statistic is computed when first needed.

    Attributes:
        problem: the samples and the dictionary, with all the disturbances applied.
        inputs: for each disturbance, in the order of their application, the problem that it was applied to.
        state: the points, and the parameters of the disturbances.
        posterior: the posterior of the amplitudes at `state`, with slopes.
    """

    problem: Problem
    inputs: dict[Hashable, Problem]
    state: State
    posterior: Posterior
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def evidence(self) -> Evidence:
        """The whitened samples, from which the posterior was computed."""
        return self.posterior.evidence

    @property
    def raw_problem(self) -> Problem:
        """The problem before any disturbance was applied."""
        return next(iter(self.inputs.values()), self.problem)

    @property
    def is_white(self) -> bool:
        """Whether no disturbance has asked for any whitening."""
        return self.evidence.y is self.problem.y

    def output_of(self, disturbance: Hashable) -> Problem:
        """Return the problem just after `disturbance` was applied."""
        stages = [*self.inputs.values(), self.problem]
        return stages[list(self.inputs).index(disturbance) + 1]

    def select(self, scenes: Tensor) -> "Fit":
        """Return the scenes at the indices `scenes` [n], which may come in any order and may repeat."""
        if is_whole_batch(scenes, len(self.problem.y)):
            return self
        inputs = {disturbance: problem.select(scenes) for disturbance, problem in self.inputs.items()}
        return Fit(
            self.problem.select(scenes), inputs, self.state.select(scenes), self.posterior.select(scenes)
        )

    def without(self, points: Tensor) -> "Fit":
        """Remove the `points` [batch, K] and refine the others, while the disturbances are held."""
        fewer = self.state.without(points).packed()
        state, posterior = refine_points(self.evidence, fewer, COARSE_TOLERANCE, steps=FEW_STEPS)
        return Fit(self.problem, self.inputs, state, posterior)

    @cached_property
    def free(self) -> "Fit":
        """The same points with least-squares amplitudes, which are free of any prior.

        Tests use this fit, because its residual is noise however the true amplitudes are distributed.
        """
        prior = self.posterior
        free = self.evidence.condition(prior.atoms, prior.active, None, prior.gram, prior.projection)
        return Fit(self.problem, self.inputs, self.state, free)

    @cached_property
    def noise(self) -> Tensor:
        """The noise variance σ², estimated from the residual alone, [batch]."""
        return self.posterior.residual_noise(self.posterior.axes)

    @property
    def residual(self) -> Tensor:
        """The whitened samples less the fitted echoes, [batch, columns, S, T]."""
        return self.posterior.residual

    @cached_property
    def weighted_residual(self) -> Tensor:
        """C⁻¹ (y − echo) for the noise covariance C, [batch, columns, S, T].

        This is the negative gradient of the misfit with respect to the conjugate echo.
        """
        return self.problem.whitening.apply(self.residual, adjoint=True)

    @cached_property
    def echo(self) -> Tensor:
        """The sum of the fitted echoes, not whitened, [batch, columns, S, T]."""
        if self.is_white:
            return self.problem.y - self.residual
        return self.unwhitened_atoms.synthesise(self.posterior.mean)

    @cached_property
    def unwhitened_atoms(self) -> Atoms:
        """The atoms of the points before whitening. Those of empty slots are zero."""
        if self.is_white:
            return self.posterior.atoms
        return self.problem.dictionary.atoms(self.state.coords).masked(self.state.active)

    @cached_property
    def scatter(self) -> Tensor:
        """The residual's scatter matrix Σ r rᴴ, summed over snapshots and time, [batch, S, S]."""
        rows = self.residual.transpose(1, 2).flatten(2)
        return rows @ conjugated(rows).mT

    @cached_property
    def leverage(self) -> Tensor:
        """The part of the `scatter` of unit noise that the fitted amplitudes absorb, [batch, S, S]."""
        space, time = self.posterior.atoms.space[:, 0], self.posterior.atoms.time[:, 0]
        return self.evidence.snapshots * space.mT @ (self.posterior.sigma * (time @ time.mH)) @ space.conj()

    @property
    def samples_per_channel(self) -> int:
        """The independent samples of one channel, which are the snapshots times the T time samples."""
        return self.evidence.snapshots * self.problem.y.shape[3]

    @cached_property
    def present_channels(self) -> Tensor:
        """The channels that no disturbance has left out, [batch, S]."""
        space = self.problem.whitening.space
        if space is None:
            return torch.ones_like(self.problem.y[:, 0, :, 0], dtype=torch.bool)
        return space.any(-1)

    @cached_property
    def energies(self) -> Tensor:
        """The energy of each point's whitened echo, summed over the snapshots, [batch, K]."""
        posterior = self.posterior
        return posterior.energies * diagonal(posterior.gram)[:, : posterior.active.shape[1]]


def once_per_fit(statistic: Callable[[Fit], _Result]) -> Callable[[Fit], _Result]:
    """Cache a function of a `Fit` on that fit, so that several disturbances can share its work."""

    @functools.wraps(statistic)
    def cached(fit: Fit) -> _Result:
        if statistic not in fit._cache:
            fit._cache[statistic] = statistic(fit)
        result: _Result = fit._cache[statistic]
        return result

    return cached

"""Still scatterers too dense to resolve, perhaps spread in Doppler by wind or by the platform."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.disturbance.diffuse import along_codes, next_level, shares_inside
from torchsbl.disturbance.interface import Disturbance, noted
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.model.tensors import energy
from torchsbl.solver.chance import gamma_level
from torchsbl.solver.fit import Fit, Score
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.state import State

_NARROWEST = 0.04  # Doppler cells rms: a narrower spread stays within the clutter band of 0.05
_DEPTH = 1e-6  # of the largest eigenvalue of a spectrum's correlation: smaller ones are left out
_MOST_CODES = 1500  # rows: their Cholesky factor is most of a fit's time, and grows with their cube


@dataclass(frozen=True)
class DenseClutter(Disturbance):
    """Clutter from all angles and delays with a Gaussian spectrum: I ⊗ level · (xᵀ conj(x)) ⊙ ρ(t − t').

    ρ is a covariance matrix taper (Guerci, 1999). Several spreads together make heavier tails. The level is
    the power per sample over the noise's.

    Attributes:
        spread: the standard deviation of its Doppler, in cells.
    """

    spread: float = 0.0

    @classmethod
    def all_spreads(cls, dictionary: RadarDictionary) -> list["DenseClutter"]:
        """None, and octaves up from the narrowest, while their span leaves half the samples to the noise."""
        if "doppler" not in dictionary.names:
            return []
        codes, length = dictionary.select(slice(0, 1)).still_codes().shape[1:]
        found = [cls()] * (codes < length)
        while found:
            spread = max(2 * found[-1].spread, _NARROWEST)
            # A Gaussian spectrum fills about 6 deviations, and any at all one cell.
            if (6 * spread - 1) * codes > length / 2 or _orders(spread) * codes > _MOST_CODES:
                break
            found.append(cls(spread))
        return found

    @property
    def name(self) -> str:
        return f"DenseClutter{round(self.spread / _NARROWEST)}"

    def codes(self, problem: Problem) -> Tensor:
        """Rows [batch, m, T] whose outer products sum to the covariance at a level of 1."""
        dictionary = problem.dictionary
        assert isinstance(dictionary, RadarDictionary)
        codes = dictionary.still_codes()
        codes = codes * (codes.shape[-1] / energy(codes, 2)).sqrt()[:, None, None]
        if not self.spread:
            return codes
        times = dictionary.times * dictionary.axes[dictionary.names.index("doppler")].cell
        return (codes[:, None] * _tapers(times, self.spread)[:, None]).flatten(1, 2)

    def score(self, fit: Fit) -> Score | None:
        # Any spread has its share at zero Doppler, so scenes without that are spared the wider tests.
        if self.spread and not any(key.startswith("DenseClutter") for key in fit.state.fitted):
            return None
        plain, evidence = self.codes(fit.problem), fit.evidence
        codes, rows = evidence.whitening.in_time(plain), evidence.snapshots * fit.channels.sum(-1)
        seen, dims = along_codes(fit.free.residual, codes, rows)
        # Points can only stand in for clutter that has about as few dimensions as they are.
        if not (dims < 4 * evidence.snapshots * fit.state.count).any():
            return fit.score(seen, dims)
        inside = shares_inside(fit.plain_atoms.time[:, 0], plain) > 0.5
        return fit.score(seen, dims, inside & fit.state.active, evidence.looks)

    def start(self, problem: Problem) -> dict[str, Tensor]:
        return {self.name: torch.zeros_like(problem.y.real[:, 0, 0, 0])}

    def apply(self, problem: Problem, state: State) -> Problem:
        codes = self.codes(problem) * state.fitted[self.name].sqrt()[:, None, None]
        return replace(
            problem, whitening=problem.whitening.with_codes(codes), price=problem.price + gamma_level(0.5)
        )

    def update(self, fit: Fit) -> State:
        level = next_level(fit.posterior, self.codes(fit.problem), fit.state.fitted[self.name])
        return fit.state.with_fitted({self.name: level})

    def report(self, fit: Fit, solution: Solution) -> Solution:
        """A point that is faint beside this clutter could be one of its scatterers, and so within its spread."""
        level, before = fit.state.fitted[self.name], solution.clutter_to_noise
        total = before + level
        power = fit.posterior.energies / (fit.evidence.snapshots * fit.noise[:, None])
        spread = self.spread * (power < level[:, None])
        solution = replace(
            solution, clutter_to_noise=total, clutter_spread=solution.clutter_spread.maximum(spread)
        )
        return noted(solution, dense_clutter=level)


def _orders(spread: float) -> int:
    """The eigenvalues of a Gaussian correlation over a unit span that lie within `_DEPTH` of the largest."""
    return len(_spectrum(spread)[0])


@functools.cache
def _spectrum(spread: float) -> tuple[Tensor, Tensor]:
    """Nyström's weights [orders, nodes] of the Gaussian correlation's eigenfunctions, and the nodes."""
    with torch.inference_mode(False):
        nodes = torch.linspace(-0.5, 0.5, 16 + math.ceil(16 * spread), dtype=torch.float64, device="cpu")
        values, vectors = torch.linalg.eigh(_correlation(nodes[:, None] - nodes, spread))
        kept = values > _DEPTH * values[-1]
        return (vectors[:, kept] * values[kept].rsqrt()).T, nodes


def _tapers(times: Tensor, spread: float) -> Tensor:
    """Rows [orders, T] whose outer products sum to the correlation at `times`, in units of the duration."""
    weights, nodes = (part.to(times) for part in _spectrum(spread))
    return weights @ _correlation(nodes[:, None] - (times - (times.amin() + times.amax()) / 2), spread)


def _correlation(lags: Tensor, spread: float) -> Tensor:
    return (-2 * (math.pi * spread * lags).square()).exp()

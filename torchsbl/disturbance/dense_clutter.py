"""Still scatterers too dense to resolve, perhaps spread in Doppler by wind or by the platform."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.disturbance.diffuse import along_codes, moving, next_level, shares_inside, taper_count, tapers
from torchsbl.disturbance.elements import radar_of
from torchsbl.disturbance.interface import Disturbance, noted
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.model.tensors import energy
from torchsbl.solver.chance import gamma_level
from torchsbl.solver.fit import Fit, Score
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.state import State

# Doppler cells rms. A narrower spread stays within the clutter band of 0.05; a wider one would take slow
# targets for clutter.
_NARROWEST, _WIDEST = 0.04, 2.6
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
        while found and (spread := max(2 * found[-1].spread, _NARROWEST)) < _WIDEST:
            # A Gaussian spectrum fills about 6 deviations, and any at all one cell.
            if (6 * spread - 1) * codes > length / 2 or taper_count(spread) * codes > _MOST_CODES:
                break
            found.append(cls(spread))
        return found

    @property
    def name(self) -> str:
        return f"DenseClutter{round(self.spread / _NARROWEST)}"

    def codes(self, problem: Problem) -> Tensor:
        """Rows [batch, m, T] whose outer products sum to the covariance at a level of 1."""
        dictionary = radar_of(problem)
        codes = dictionary.still_codes()
        codes = codes * (codes.shape[-1] / energy(codes, 2)).sqrt()[:, None, None]
        if not self.spread:
            return codes
        return (codes[:, None] * tapers(dictionary, self.spread)[:, None]).flatten(1, 2)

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
        inside = (shares_inside(fit.plain_atoms.time[:, 0], plain) > 0.5) & fit.state.active
        # A point with most of the power is worth a report, however much is left around it. One that moves
        # was picked from all the Doppler cells, and yet lies where the clutter is.
        inside = inside & (2 * fit.energies < (fit.energies * inside).sum(-1, True) + seen[:, None])
        dictionary = radar_of(fit.problem)
        improbable = moving(dictionary, fit.state) * gamma_level(1.0, dictionary.pulses) / 2
        return fit.score(seen, dims, inside, evidence.looks, improbable)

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

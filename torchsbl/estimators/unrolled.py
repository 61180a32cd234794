"""The block-MM iteration, unrolled to a fixed number of layers whose settings are learnt."""

import math
from dataclasses import replace
from os import PathLike

import torch
from torch import Tensor, nn

from torchsbl.estimate import Status
from torchsbl.estimators.base import Estimator
from torchsbl.estimators.block_grid import greedy_grid, matched_grid
from torchsbl.estimators.block_step import Grid, Layer, fixed_point, gate, iterate
from torchsbl.estimators.weights import PACKAGED, read_weights, write_weights
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import diagonal, positive_integer
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.finish import solution_at
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.scan import Scan
from torchsbl.solver.threshold import peak_ratio

_FALSE_ALARM = 1e-3
_SOFTNESS = 0.2
_STEP_OF = {"aod": 0, "aoa": 1, "doppler": 2, "delay": 2}  # an elevation takes its azimuth's step size
_SETTLED = 3.0  # standard deviations, rms, that a converged fit may still have to go


class UnrolledSBL(Estimator):
    """`layers` block-MM iterations on `max_components` points, seeded greedily from a scan.

    Each layer learns its noise inflation, update exponent, pruning threshold, merging radius and step
    sizes. They have no units, so one set of weights serves any radar. Shapes are fixed and nothing
    syncs with the host.

    The module starts in evaluation mode, where its gates are hard and its settings carry no gradient.
    After `train()` the gates are soft.

    Args:
        radar: the setup.
        max_components: the points that are iterated, and the slots of the result.
        layers: by default as many as the weights have, or 10 without weights.
        weights: "packaged", a file that `save` wrote, or None for the plain iteration.
        power_update: a module that stands in for the fixed-point update. It maps the prior variance,
            the posterior's mean |μ|² and the posterior variance to the new prior variance. Each is
            [batch, points], over the noise after the matched filter, in the dtype of its parameters.
    """

    _inspects_waveform = False

    def __init__(
        self,
        radar: Radar,
        max_components: int = 24,
        *,
        layers: int | None = None,
        weights: str | PathLike[str] | None = PACKAGED,
        power_update: nn.Module | None = None,
    ) -> None:
        super().__init__(radar, max_components)
        if layers is not None:
            positive_integer("layers", layers)
        if power_update is not None and not isinstance(power_update, nn.Module):
            raise TypeError(f"power_update must be an nn.Module, got {type(power_update).__name__}")
        stored_layers, stored = (None, {}) if weights is None else read_weights(weights)
        self.layers = layers or stored_layers or 10
        if stored_layers not in (None, self.layers):
            raise ValueError(
                f"layers must be {stored_layers} for the weights {weights}, got {layers}: pass weights=None"
            )
        # Logarithms of factors on the plain iteration's settings, so zero is neutral.
        shapes = {name: [self.layers] for name in ("inflation", "exponent", "threshold", "radius")}
        shapes |= {"steps": [self.layers, 3], "detection": []}
        device = radar.rx.offsets.device
        self.log_factors = nn.ParameterDict({n: torch.zeros(s, device=device) for n, s in shapes.items()})
        self.power_update = power_update
        if stored:
            self._load(stored, weights)
        self.eval()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the layers' settings, and the parameters of any `power_update`, for `weights=`."""
        write_weights(path, self.layers, self._learnt())

    def _learnt(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.state_dict().items() if not name.startswith("radar.")}

    def _load(self, stored: dict[str, Tensor], source: object) -> None:
        own = self._learnt()
        # Weights of the plain update are a fair start for a module that is yet to be trained.
        if not any(name.startswith("power_update.") for name in stored):
            own = {name: value for name, value in own.items() if not name.startswith("power_update.")}
        shapes = [{(name, value.shape) for name, value in tensors.items()} for tensors in (own, stored)]
        if unfit := sorted({name for name, _ in shapes[0] ^ shapes[1]}):
            raise ValueError(
                f"weights must fit the layers and power_update, but {source} differs in {', '.join(unfit)}"
            )
        self.load_state_dict(stored, strict=False)

    def _chunk_size(self, scene: torch.Size) -> int:
        per_point = 4 * self.max_components + 4 * math.prod(scene[2:]) + scene[0] * scene[1]
        return max(1, min(super()._chunk_size(scene), 2**22 // (self.max_components * per_point)))

    def _solve(self, problem: Problem) -> Solution:
        evidence = Evidence.of(problem)
        grid = self._unroll(evidence)
        posterior = replace(grid, presence=(grid.presence > 0.5).double()).posterior(evidence, slopes=True)
        status = torch.where(_settled(posterior), Status.OK, Status.NO_CONVERGENCE)
        status = status.masked_fill(_left_over(posterior), Status.COMPONENT_LIMIT)
        return replace(solution_at(posterior, grid.coords), status=status)

    def _unroll(self, evidence: Evidence) -> Grid:
        """The grid after the last layer and the detection threshold."""
        factors = {
            name: (value if self.training else value.detach()).double().exp()
            for name, value in self.log_factors.items()
        }
        # A stated noise level is of no use before the fit has converged: the layers anneal on the residual.
        evidence = replace(evidence, noise=None)
        softness, plain = _SOFTNESS * self.training, Layer()
        kinds = [_STEP_OF[name.removesuffix("_elevation")] for name in evidence.dictionary.names]
        grid = greedy_grid(evidence, min(self.max_components, max(1, evidence.samples // 2)))
        for n in range(self.layers):
            layer = Layer(
                inflation=plain.inflation * factors["inflation"][n],
                exponent=plain.exponent * factors["exponent"][n],
                threshold=plain.threshold * factors["threshold"][n],
                radius=plain.radius * factors["radius"][n],
                steps=tuple(factors["steps"][n, kind] for kind in kinds),
                softness=softness,
            )
            grid = iterate(evidence, grid, layer, self._update)
        level = peak_ratio(_FALSE_ALARM, evidence.snapshots, evidence.dictionary.axes) - 1
        detected = gate(_snr(grid, evidence), level * factors["detection"], softness)
        return replace(grid, presence=grid.presence * detected)

    def _update(self, power: Tensor, energy: Tensor, variance: Tensor) -> Tensor:
        if self.power_update is None:
            return fixed_point(power, energy, variance)
        dtype = next(self.power_update.parameters(), power).dtype
        updated = self.power_update(power.to(dtype), energy.to(dtype), variance.to(dtype))
        if updated.shape != power.shape:
            raise ValueError(f"power_update must return shape {list(power.shape)}, got {list(updated.shape)}")
        return updated.double()


def _snr(grid: Grid, evidence: Evidence) -> Tensor:
    """Each point's power over that of the residual after the matched filter, [batch, K]."""
    posterior = grid.posterior(evidence)
    return diagonal(posterior.gram) * grid.power / posterior.residual_noise()[:, None]


def _settled(posterior: Posterior) -> Tensor:
    """Whether a Newton step from here would be within the stated errors, [batch]."""
    descent = posterior.descent().detach()[..., None]
    distance = (descent * torch.cholesky_solve(descent, posterior.information.detach())).sum((1, 2))
    return distance <= _SETTLED**2 * posterior.active.sum(1) * len(posterior.evidence.dictionary.axes)


def _left_over(posterior: Posterior) -> Tensor:
    """Whether the residual holds an echo that noise would hardly ever mimic, [batch]."""
    evidence, residual = posterior.evidence, posterior.residual().detach()
    peak = Scan.of(evidence.dictionary).peaks(evidence.dictionary, residual, 1)
    least = peak_ratio(_FALSE_ALARM**2, evidence.snapshots, evidence.dictionary.axes)
    return matched_grid(evidence, residual, peak, least).presence[:, 0] > 0

"""The base of every estimator: checks, scaling, chunking, units and the clutter rule."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchsbl.estimate import Estimate, Status
from torchsbl.model.ambiguity import blind_to_departure, doppler_limit
from torchsbl.model.radar import Radar
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.model.tensors import TensorLike, as_tensor, energy, pad_slots, positive_integer, take
from torchsbl.solver.problem import NOISE_FLOOR, Problem, Solution

CLUTTER_BAND_CELLS = 0.05
# A target lies this many standard deviations from zero Doppler, and from the clutter band.
SIGMAS, _BAND_SIGMAS = 3.75, 2.5
_SPREADS = 4.5  # the band of spread clutter, whose outliers are resolved as points, over its rms Doppler


class Estimator(nn.Module):
    """Maps samples to an `Estimate` with `max_components` slots. Subclasses supply `_solve`."""

    # Looking for ambiguous waveforms reads x on the host; an estimator that must not sync turns it off.
    _inspects_waveform = True

    def __init__(self, radar: Radar, max_components: int) -> None:
        super().__init__()
        if not isinstance(radar, Radar):
            raise TypeError(f"radar must be a Radar, got {type(radar).__name__}")
        self.radar, self.max_components = radar, positive_integer("max_components", max_components)

    def forward(self, y: TensorLike, x: TensorLike) -> Estimate:
        """Estimate each scene of y [..., snapshots, rx, pulses], sent as x [..., tx, pulses].

        For OFDM, (symbols, subcarriers) stand in place of pulses. The leading axes of x broadcast to
        those of y. Results have the precision of y and lie on the device of the radar.
        """
        y, x, batch = flatten_scenes(self.radar, y, x)
        device = self.radar.rx.offsets.device
        limit, blind = None, False
        if self._inspects_waveform:
            limit, blind = doppler_limit(self.radar, x), blind_to_departure(x)
        size = self._chunk_size(y.shape[1:])
        chunks = (slice(start, start + size) for start in range(0, max(len(y), 1), size))
        parts = [self._estimate(y[chunk].to(device), x[chunk].to(device), limit, blind) for chunk in chunks]
        whole = parts[0] if len(parts) == 1 else Estimate.cat(parts)
        return whole._map(lambda tensor: tensor.reshape((*batch, *tensor.shape[1:])))

    def _solve(self, problem: Problem) -> Solution:
        """At most `max_components` slots per scene."""
        raise NotImplementedError

    def _chunk_size(self, scene: torch.Size) -> int:
        """How many scenes of shape [snapshots, rx, *shape] to solve at once."""
        return max(1, 2**22 // max(math.prod(scene) + 32 * math.prod(scene[2:]), 1024))

    def _estimate(self, y: Tensor, x: Tensor, max_doppler: float | None, blind: bool) -> Estimate:
        if not len(y):
            y, x = y.new_zeros(1, *y.shape[1:]), x.new_ones(1, *x.shape[1:])
            return self._estimate(y, x, max_doppler, blind)[:0]
        problem, fault, y_scale, x_scale = normalise(self.radar, y, x, max_doppler, blind)
        solution = self._solve(problem)
        sound = fault == Status.OK
        solution = replace(
            solution,
            amplitudes=solution.amplitudes * (y_scale / x_scale)[:, None, None],
            valid=solution.valid & (sound & (y_scale > 0))[:, None],
            noise=(solution.noise * y_scale.square()).where(sound, torch.nan),
            status=torch.where(sound, solution.status.where(y_scale > 0, Status.OK), fault),
        )
        return _in_units(problem.dictionary, solution, self.max_components)._in_precision_of(y)


def flatten_scenes(radar: Radar, y: TensorLike, x: TensorLike) -> tuple[Tensor, Tensor, torch.Size]:
    """Checked y [batch, snapshots, rx, *shape] and x [batch, tx, *shape], and the leading shape they had."""
    y, x = as_tensor("y", y), as_tensor("x", x)
    dims, names = len(radar.waveform.dims), ", ".join(radar.waveform.dims)
    if y.ndim < dims + 2 or y.shape[-dims - 1] != radar.rx.size or 0 in y.shape[-dims - 2 :]:
        raise ValueError(
            f"y must have shape [..., snapshots, {radar.rx.size} rx, {names}], got {list(y.shape)}"
        )
    if x.shape[-dims - 1 :] != (radar.tx.size, *y.shape[-dims:]):
        wanted = ", ".join(
            f"{n} {name}" for n, name in zip(y.shape[-dims:], radar.waveform.dims, strict=True)
        )
        raise ValueError(f"x must have shape [..., {radar.tx.size} tx, {wanted}], got {list(x.shape)}")
    batch, sent = y.shape[: -dims - 2], x.shape[: -dims - 1]
    if len(sent) > len(batch) or any(n not in (1, m) for n, m in zip(sent[::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"the leading axes of x must broadcast to those of y, {list(batch)}, got {list(sent)}"
        )
    scene, symbols = y.shape[len(batch) :], x.shape[len(sent) :]
    return y.reshape(-1, *scene), x.expand(*batch, *symbols).reshape(-1, *symbols), batch


def normalise(
    radar: Radar, y: Tensor, x: Tensor, max_doppler: float | None = None, blind: bool = False
) -> tuple[Problem, Tensor, Tensor, Tensor]:
    """The problem of flat y and x; each scene's fault as a `Status`; the scales taken out of y and of atoms.

    A faulty scene is replaced by an empty one. The scale of an all-zero y is zero.
    """
    dictionary = RadarDictionary.build(radar, x, max_doppler, blind)
    y, sent = y.flatten(3).to(torch.complex128), dictionary.x
    y_power = energy(y.detach(), 3) / y[0].numel()
    x_power = energy(sent.detach(), 2) / sent.shape[2] * energy(dictionary.rx_gains.detach()) / y.shape[2]
    fault = torch.where(
        (y_power + x_power).isfinite(), (x_power == 0) * Status.SILENT_WAVEFORM, Status.NON_FINITE_SAMPLES
    )
    sound = fault == Status.OK
    y_scale, x_scale = y_power.where(sound, 0.0).sqrt(), x_power.where(sound, 1.0).sqrt()
    divisor = y_scale.where(y_scale > 0, 1.0)
    y = y.where(sound[:, None, None, None], 0.0) * (1 / divisor)[:, None, None, None]
    sent = sent.where(sound[:, None, None], 1.0) * (1 / x_scale)[:, None, None]
    known = radar.noise_variance
    noise = None if known is None else (known / divisor.square()).clamp_min(NOISE_FLOOR)
    return Problem(y, replace(dictionary, x=sent), noise, y.shape[1]), fault, y_scale, x_scale


def clutter_band(dictionary: RadarDictionary) -> float:
    """Half-width of the clutter band, in Doppler cells."""
    band = dictionary.radar.clutter_doppler
    return (
        CLUTTER_BAND_CELLS if band is None else band / dictionary.axes[dictionary.names.index("doppler")].cell
    )


def _in_units(dictionary: RadarDictionary, solution: Solution, width: int) -> Estimate:
    """Drop what lies outside the search limits, tell targets from clutter, sort, and leave cells behind."""
    coords, amplitudes = dictionary.wrap(solution.coords), solution.amplitudes
    # A whole period leaves an atom as it was, but for a phase if the first element is off the lattice.
    turned = dictionary.phasors((solution.coords - coords).detach() * (dictionary.period > 0))
    amplitudes = amplitudes * turned[0][..., :1] * turned[1][..., :1]
    margin = SIGMAS * solution.covariance.detach().diagonal(dim1=-2, dim2=-1).sqrt()
    inside = dictionary.clamp(coords)
    valid = solution.valid & ((coords - inside).abs() <= margin + 1e-9).all(-1)
    is_target = valid
    if "doppler" in dictionary.names:
        axis = dictionary.names.index("doppler")
        deviation = margin[..., axis] / SIGMAS
        band = (_SPREADS * solution.clutter_spread).clamp_min(clutter_band(dictionary))
        edge = (band + _BAND_SIGMAS * deviation).maximum(margin[..., axis])
        is_target = valid & (coords[..., axis].abs() > edge)
    points, jacobian = dictionary.to_points(inside, margin / SIGMAS)
    order = energy(amplitudes.detach()).where(valid, -1.0).argsort(dim=1, descending=True, stable=True)

    def slots(values: Tensor) -> Tensor:
        kept = values.where(valid.reshape(*valid.shape, *[1] * (values.ndim - 2)), values.new_zeros(()))
        return pad_slots(take(kept, order), width)

    return Estimate(
        axes=dictionary.names,
        points=slots(points),
        covariance=slots(jacobian @ (solution.covariance + solution.blur) @ jacobian.mT),
        amplitudes=slots(amplitudes),
        valid=slots(valid),
        is_target=slots(is_target),
        noise_variance=solution.noise,
        clutter_to_noise=solution.clutter_to_noise.clone(),
        status=solution.status,
        monostatic=dictionary.radar.monostatic,
        disturbances={name: value.clone() for name, value in solution.disturbances.items()},
    )

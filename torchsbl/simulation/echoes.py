"""From a radar and a scene to samples with known truth."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsbl.model.radar import Radar
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.model.tensors import TensorLike, as_tensor
from torchsbl.model.waveforms import OFDM
from torchsbl.simulation.draws import Draws
from torchsbl.simulation.faults import Faults
from torchsbl.simulation.receiver import Receiver
from torchsbl.simulation.scene import Scene
from torchsbl.simulation.truth import Truth

_VALUES_PER_CHUNK = 2**20
_PAPER_SCENE = Scene()


class Simulation(NamedTuple):
    """y [trials, snapshots, rx, pulses] and x [trials, tx, pulses], both complex128, and what they hold.

    For OFDM, (symbols, subcarriers) stand in place of pulses.
    """

    y: Tensor
    x: Tensor
    truth: Truth


def simulate(
    radar: Radar,
    scene: Scene = _PAPER_SCENE,
    trials: int | Iterable[int] = 1,
    *,
    seed: int = 0,
    x: TensorLike | None = None,
) -> Simulation:
    """Simulate `trials` of `scene`, on the device of `radar`. The global random state is left alone.

    An OFDM echo that is delayed past the prefix stays cyclic: inter-symbol interference is not simulated.

    Args:
        trials: how many, or which: trial n of a seed is the same in whatever batch it is drawn.
        x: symbols [tx, pulses] to send in every trial in place of random QPSK. They are sent as they
            are, so the scene's SCNR and number of pulses have no effect.
    """
    numbers = _trial_numbers(trials, seed)
    sent = _template(radar, scene, x)
    draw = Draws(radar, scene, RadarDictionary.build(radar, sent).axes, tuple(sent.shape[2:]))
    points = sum(draw.counts) + scene.dense_count * (scene.dense_clutter_db is not None)
    size = max(1, _VALUES_PER_CHUNK // (sent[0, 0].numel() * (points + scene.snapshots * radar.rx.size)))
    parts = []
    for start in range(0, len(numbers), size):
        chunk = numbers[start : start + size]
        drawn = [draw(seed, trial) for trial in chunk]
        stacked = {
            key: torch.from_numpy(np.stack([d[key] for d in drawn])).to(sent.device) for key in drawn[0]
        }
        receiver = Receiver(radar, scene.faults, scene.noise_variance, seed, chunk, draw.shape)
        parts.append(_observe(radar, scene, stacked, None if x is None else sent, receiver))
    ys, xs, truths = zip(*parts, strict=True)
    return Simulation(torch.cat(ys), torch.cat(xs), Truth.cat(truths))


def _trial_numbers(trials: int | Iterable[int], seed: int) -> list[int]:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be an integer, not negative, got {seed!r}")
    listed = range(trials) if isinstance(trials, int | np.integer) else trials
    numbers = np.array(list(listed) if isinstance(listed, Iterable) else [])
    if numbers.ndim != 1 or not len(numbers) or numbers.dtype.kind not in "iu" or numbers.min() < 0:
        raise ValueError(f"trials must be a positive count or some trial numbers from 0 up, got {trials!r}")
    return numbers.tolist()


def _template(radar: Radar, scene: Scene, x: TensorLike | None) -> Tensor:
    """Symbols [1, tx, *shape]: the user's, or ones in the shape of those to be drawn."""
    device, dims = radar.rx.offsets.device, radar.waveform.dims
    if x is None:
        shape = (scene.symbols, scene.subcarriers) if isinstance(radar.waveform, OFDM) else (scene.pulses,)
        return torch.ones(1, radar.tx.size, *shape, dtype=torch.complex128, device=device)
    x = as_tensor("x", x)
    if x.ndim != 1 + len(dims) or len(x) != radar.tx.size or not x.numel():
        raise ValueError(f"x must have shape [{radar.tx.size} tx, {', '.join(dims)}], got {list(x.shape)}")
    return x.to(device, torch.complex128)[None]


def _observe(
    radar: Radar, scene: Scene, drawn: dict[str, Tensor], sent: Tensor | None, receiver: Receiver
) -> Simulation:
    x = math.sqrt(scene.symbol_energy) * drawn["symbols"]
    if sent is not None:
        x = sent.expand_as(x)
    elif x[0].numel() == 1:
        x = x.abs().to(torch.complex128)
    tx_errors, rx_errors = drawn["errors"].split([radar.tx.size, radar.rx.size], 1)
    ideal = RadarDictionary.build(radar, x)
    real = replace(ideal, x=ideal.x * tx_errors[..., None], rx_gains=ideal.rx_gains * rx_errors)
    amplitudes = drawn["amplitudes"] * drawn["power"].sqrt()[..., None]
    dense = drawn["dense_amplitudes"] * drawn["dense_power"].sqrt()[..., None]
    noise = math.sqrt(scene.noise_variance) * drawn["noise"]
    echoes = [
        real.atoms(real.to_coords(points)).synthesise(weights)
        for points, weights in ((drawn["points"], amplitudes), (drawn["dense_points"], dense))
        if points.shape[1]
    ]
    y = sum(echoes, noise) if scene.faults == Faults() else receiver(sum(echoes, 0 * noise), noise)
    valid = drawn["valid"]
    moving = torch.arange(valid.shape[1], device=y.device) < scene.targets.most
    truth = Truth(
        axes=ideal.names,
        points=drawn["points"],
        amplitudes=amplitudes,
        power=drawn["power"],
        valid=valid,
        is_target=valid & moving if "doppler" in ideal.names else valid,
        noise_variance=y.real.new_full((len(y),), scene.noise_variance),
        dense_points=drawn["dense_points"],
        dense_power=drawn["dense_power"],
        tx_errors=tx_errors,
        rx_errors=rx_errors,
    )
    return Simulation(y.unflatten(-1, ideal.shape), x, truth)

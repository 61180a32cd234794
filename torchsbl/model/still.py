"""The covariance of still clutter that is spread evenly over all directions and delays, as low-rank roots."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsbl.model.layout import Layout
from torchsbl.model.sampling import band_profiles
from torchsbl.model.tensors import cached_tables, table
from torchsbl.model.waveforms import Pulses, delay_profiles

if TYPE_CHECKING:
    from torchsbl.model.radar_dictionary import RadarDictionary

_NEGLIGIBLE = 1e-8  # of the clutter's power: 20 dB below the noise under clutter that is 60 dB above it
_MOST_VALUES = 2**24  # of one scene's echoes


def codes(dictionary: "RadarDictionary") -> Tensor:
    """Rows [batch, q, samples of x] for the time factor, whatever the receiver."""
    rows, waveform = dictionary.x, dictionary.radar.waveform
    if not isinstance(waveform, Pulses):
        profiles = delay_profiles(waveform, dictionary.shape, dictionary.dtype, dictionary.device)
        profiles = profiles.to(rows.dtype).repeat(1, dictionary.pulses)
        if dictionary.coded:
            rows = dictionary.to_time((rows[:, :, None] * profiles).flatten(1, 2))
        else:
            rows = profiles.expand(dictionary.scenes, -1, -1)
    if not dictionary.moves:
        return rows
    return (rows[:, :, None] * _ridge(dictionary)).flatten(1, 2)


def rank(dictionary: "RadarDictionary") -> int:
    """How many rows `codes` has."""
    count, waveform = dictionary.transmitters if dictionary.coded else 1, dictionary.radar.waveform
    if not isinstance(waveform, Pulses):
        count *= len(delay_profiles(waveform, dictionary.shape, dictionary.dtype, dictionary.device))
    return count * (len(_ridge(dictionary)) if dictionary.moves else 1)


def echoes(dictionary: "RadarDictionary") -> Tensor:
    """Echoes [batch, q, S, T] that span the clutter ridge. q is the largest rank in the batch."""
    points, weights = _quadrature(dictionary)
    roots = []
    for scene in range(dictionary.scenes):
        part = dictionary.select(slice(scene, scene + 1))
        atoms = part.atoms(part.to_coords(points[None]))
        factors = atoms.space.shape[-1], atoms.time.shape[-1]
        if len(points) * math.prod(factors) > _MOST_VALUES:
            raise ValueError(f"the clutter ridge needs {len(points)} echoes of {math.prod(factors)} samples")
        rows = atoms.dense()[0].detach() * weights.sqrt()[:, None]
        if len(rows) > rows.shape[1]:
            values, vectors = torch.linalg.eigh(rows.mT @ rows.conj())
            rows = (vectors * values.clamp_min(0).sqrt()).mT
        else:
            values, vectors = torch.linalg.eigh(rows @ rows.mH)
            rows = vectors.mH @ rows
        roots.append(rows[values > _NEGLIGIBLE * values.sum()].flip(0))
    return torch.nn.utils.rnn.pad_sequence(roots, batch_first=True).unflatten(2, factors)


def _quadrature(dictionary: "RadarDictionary") -> tuple[Tensor, Tensor]:
    """Still points [n, D] and their weights [n], even in angle and delay, by Gauss-Legendre on each axis."""
    duration = 1 / dictionary.axes[dictionary.names.index("doppler")].cell if dictionary.moves else 0.0
    deep = {axis.name for aperture in dictionary.layout.apertures if aperture.deep for axis in aperture.axes}
    ticks, shares = [], []
    for axis in dictionary.axes:
        low, high, turns = axis.low, axis.high, axis.cells
        if axis in dictionary.angle_axes:
            high = math.pi if axis.name in deep and axis.period < math.inf else math.pi / 2
            drift = dictionary.radar.platform_dopplers.get(axis.name.removesuffix("_elevation"), 0.0)
            low, turns = -high, 2 * high * (1 / axis.cell + drift * duration)
        # A rule of n nodes integrates about 2n / π turns of phase.
        nodes, share = np.polynomial.legendre.leggauss(1 if axis.name == "doppler" else int(1.6 * turns) + 4)
        ticks.append((low + high) / 2 + nodes * (high - low) / 2)
        shares.append(share / 2)
    points, weights = (
        np.stack(np.meshgrid(*v, indexing="ij"), -1).reshape(-1, len(v)) for v in (ticks, shares)
    )
    kind = dictionary.dtype, dictionary.device
    return table(points, *kind), table(weights.prod(1), *kind)


def _ridge(dictionary: "RadarDictionary") -> Tensor:
    return _doppler_profiles(dictionary.layout, sum(dictionary.radar.platform_dopplers.values()))


@cached_tables
def _doppler_profiles(layout: Layout, reach: float) -> Tensor:
    """Rows [q, samples of x] that span the Dopplers within ±`reach` hertz."""
    times = layout.waveform.doppler_times(layout.shape)
    rows = np.repeat(band_profiles(times, reach), len(layout.times) // len(times), 1)
    return table(rows, layout.times.dtype, layout.times.device)

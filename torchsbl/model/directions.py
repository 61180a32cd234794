"""Between a radar's coordinates and a user's points: sines and angles, and the Doppler of its own motion.

Coordinates hold the Doppler that an echo has. Points hold what is left once the platforms' share is out.
"""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsbl.model.arrays import direction, direction_slopes, in_space, seen_from
from torchsbl.model.radar import LIGHT_SPEED

if TYPE_CHECKING:
    from torchsbl.model.radar_dictionary import RadarDictionary

_LEAST_COSINE = 1e-6


def sine_names(dictionary: "RadarDictionary") -> list[str]:
    """The axes whose coordinates are direction sines."""
    return [axis.name for end in dictionary.layout.apertures if not end.deep for axis in end.axes]


def to_coords(dictionary: "RadarDictionary", points: Tensor) -> Tensor:
    """Cells [..., D] of `points` [..., D] in radians, hertz and seconds."""
    given = dict(zip(dictionary.names, points.to(dictionary.dtype).unbind(-1), strict=True))
    linear = dict(given)
    for name in sine_names(dictionary):
        elevation = given.get(f"{name}_elevation")
        linear[name] = given[name].sin() if elevation is None else given[name].sin() * elevation.cos()
    if dictionary.moves:
        linear["doppler"] = given["doppler"] + platform_doppler(dictionary, given)[0]
    return torch.stack(list(linear.values()), -1) / dictionary.cell


def to_points(
    dictionary: "RadarDictionary", coords: Tensor, deviation: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Points [..., D] in radians, hertz and seconds, and their Jacobian [..., D, D] per cell."""
    points, rows = to_angles(dictionary, coords, deviation)
    if dictionary.moves:
        share, slopes = platform_doppler(dictionary, points)
        own, period = points["doppler"] - share, dictionary.axes[dictionary.names.index("doppler")].period
        points["doppler"] = own if period == math.inf else own - period * (own.detach() / period).round()
        for name, slope in slopes.items():
            rows["doppler"] = rows["doppler"] - slope[..., None] * rows[name]
    return torch.stack(list(points.values()), -1), torch.stack(list(rows.values()), -2)


def to_angles(
    dictionary: "RadarDictionary", coords: Tensor, deviation: Tensor | None = None
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """By name, each axis [...] with sines turned into angles, and its slopes per cell [..., D].

    At endfire an angle's slope is infinite, but its error only grows to the root of its sine's.
    Given that `deviation` [..., D] in cells, the slopes stop there.
    """
    linear = dict(zip(dictionary.names, (coords * dictionary.cell).unbind(-1), strict=True))
    unit = dict(zip(dictionary.names, torch.diag(dictionary.cell), strict=True))
    points, rows = dict(linear), {name: row.expand_as(coords) for name, row in unit.items()}
    for name in sine_names(dictionary):
        value, row = linear[name], rows[name]
        if (up := linear.get(f"{name}_elevation")) is not None:
            across = _cosine(up)
            value = (value / across).clamp(-1, 1)
            row = (row + (value * up / across)[..., None] * unit[f"{name}_elevation"]) / across[..., None]
        cosine = slope = _cosine(value)
        if deviation is not None:
            error = (row.detach() * deviation).norm(dim=-1)
            slope = cosine.maximum((error / 2).sqrt()).maximum(error / math.pi)
        points[name], rows[name] = torch.atan2(value, cosine), row / slope[..., None]
    return points, rows


def platform_doppler(
    dictionary: "RadarDictionary", angles: dict[str, Tensor]
) -> tuple[Tensor, dict[str, Tensor]]:
    """f = Σ u · v / λ in hertz over the moving ends, for `angles` [batch, ...], and its slope by each angle.

    u points from an end to the scatterer, and is level where no elevation is measured.
    """
    share = torch.zeros_like(next(iter(angles.values())))
    slopes: dict[str, Tensor] = {}
    for end in dictionary.radar.platform_dopplers:
        azimuth, up = angles[end], f"{end}_elevation"
        elevation, drift = angles.get(up, torch.zeros_like(azimuth)), dictionary.radar.drift(end, share.dtype)
        drift = drift.view(-1, *[1] * (azimuth.ndim - 1), 3) if drift.ndim > 1 else drift
        share = share + (direction(azimuth, elevation) * drift).sum(-1)
        pairs = zip((end, up), direction_slopes(azimuth, elevation), strict=True)
        slopes |= {name: (turn * drift).sum(-1) for name, turn in pairs if name in angles}
    return share, slopes


def direct_path(dictionary: "RadarDictionary") -> Tensor:
    """Coordinates [D] of the path from transmitter to receiver, or [batch, D] if the placement varies."""
    radar, unknown = dictionary.radar, dictionary.cell.new_full((), torch.nan)
    known = {"doppler": unknown if dictionary.moves and not radar.monostatic else torch.zeros_like(unknown)}
    if radar.monostatic:
        known["delay"] = known["doppler"]
    elif radar.tx.position is not None and radar.rx.position is not None:
        baseline = in_space(radar.rx.position.to(unknown)) - in_space(radar.tx.position.to(unknown))
        length = baseline.norm(dim=-1)
        known |= {"delay": length / LIGHT_SPEED, "doppler": torch.zeros_like(length)}
        for end in radar.apertures:
            if (boresight := radar.placement(end.name, "boresight")) is None:
                continue
            towards = seen_from(boresight, baseline if end.name == "aod" else -baseline) / length[..., None]
            left, up, forward = towards.unbind(-1)
            known[end.name] = torch.atan2(left, forward) if end.deep else left
            known[f"{end.name}_elevation"] = up.asin() if end.deep else up
            if end.name in radar.platform_dopplers:
                known["doppler"] = known["doppler"] + (towards * radar.drift(end.name, left.dtype)).sum(-1)
    values = torch.broadcast_tensors(*(known.get(name, unknown) for name in dictionary.names))
    return torch.stack(values, -1) / dictionary.cell


def _cosine(sine: Tensor) -> Tensor:
    return (1 - sine.square()).clamp_min(_LEAST_COSINE**2).sqrt()

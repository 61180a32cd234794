"""The panels of a scene's picture."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle

from torchsbl.frames.objects import OUTLINE
from torchsbl.geometry import can_locate, velocity
from torchsbl.io.capture import Capture
from torchsbl.io.report import COVARIANCE, Columns
from torchsbl.io.table import labels
from torchsbl.model.arrays import direction
from torchsbl.model.radar import Radar
from torchsbl.plots.backdrops import beam_scan, range_angle, range_doppler_map

_LABELS = {
    "aod_deg": "departure angle (deg)",
    "aoa_deg": "arrival angle (deg)",
    "aod_elevation_deg": "departure elevation (deg)",
    "aoa_elevation_deg": "arrival elevation (deg)",
    "velocity_mps": "velocity (m/s)",
    "delay_s": "delay (ns)",
    "range_m": "range (m)",
    "power_db": "power (dB)",
    **{f"{name}_m": f"{name} (m)" for name in "xyz"},
}
STYLES: dict[str, dict[str, Any]] = {
    "target": {"marker": "o", "color": "#d55e00", "zorder": 4},
    "clutter": {"marker": "s", "color": "#0072b2", "zorder": 3},
}
_RING: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "linewidths": 0.7, "s": 70, "zorder": 5}
_NINETY_FIVE = math.sqrt(-2 * math.log(0.05))
_SCAN_DB, _DEEPEST_DB = 50, 140  # below the peak
_SHOWN_DB = 30
_MOST_LABELS = 8


@dataclass(frozen=True)
class Shown:
    """The scene at `index` of a capture with a scene axis: its detections, objects and true scatterers."""

    radar: Radar
    capture: Capture | None
    index: int
    axes: tuple[str, ...]
    found: Columns
    objects: Columns | None
    truth: Columns | None


def panels_of(scene: Shown) -> list[Callable[[Axes, Shown], None]]:
    """The panels that suit what the radar measured."""
    axes, panels = scene.axes, list[Callable[[Axes, Shown], None]]()
    angle = next((f"{a}_deg" for a in ("aoa", "aod", "aoa_elevation", "aod_elevation") if a in axes), None)
    if can_locate(scene.radar, axes):
        panels += [partial(_map, up="y"), *([partial(_map, up="z")] if "z_m" in scene.found else [])]
    elif "aod" in axes and "aoa" in axes:
        panels.append(partial(_view, across="aoa_deg", up="aod_deg"))
    if "range" in axes and "aoa" in axes:
        panels.append(_range_angle)
    if "doppler" in axes:
        panels += [partial(_view, across=angle, up="velocity_mps")] if angle else []
        panels += [partial(_view, across="delay_s", up="velocity_mps")] if "delay" in axes else []
        panels += [_range_doppler] if "range" in axes else []
    for name in ("aod", "aoa"):
        if name in axes and f"{name}_elevation" in axes and (name == "aoa" or "aoa_elevation" not in axes):
            panels.append(partial(_view, across=f"{name}_deg", up=f"{name}_elevation_deg"))
    if axes == ("aoa",):
        panels.append(_directions)
    lone = angle or {"range": "range_m", "delay": "delay_s"}.get(axes[-1], "velocity_mps")
    return panels or [partial(_view, across=lone, up="power_db")]


def _view(axes: Axes, scene: Shown, across: str, up: str) -> None:
    """Two columns against each other, with bars of two standard deviations; weak echoes are drawn small."""

    def column(columns: Columns, key: str) -> np.ndarray:
        return columns.get(key, np.zeros(len(columns["kind"]))) * (1e9 if key.startswith("delay") else 1)

    def bar(key: str) -> np.ndarray:
        return 2 * np.nan_to_num(column(scene.found, "_std_".join(key.rsplit("_", 1))), posinf=0)

    x, y = column(scene.found, across), column(scene.found, up)
    below = np.nan_to_num(scene.found["power_db"][:1] - scene.found["power_db"])
    areas = np.interp(below, (0, 40), (5.5, 1.5)) ** 2
    for kind, style in STYLES.items():
        if (chosen := scene.found["kind"] == kind).any():
            axes.scatter(x[chosen], y[chosen], s=areas[chosen], label=kind, **style)
    if scene.truth is not None:
        axes.scatter(column(scene.truth, across), column(scene.truth, up), label="truth", **_RING)
    if up == "velocity_mps":
        axes.axhline(0, color="0.6", linewidth=0.8)
    axes.margins(0.12)
    axes.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
    if across.endswith("deg"):
        axes.set_xlim(
            limit := _half_width(scene, across), -limit
        )  # as seen from behind the array: positive angles lie to the left
    if up.endswith("deg"):
        axes.set_ylim(-_half_width(scene, up), _half_width(scene, up))
    if across != "x_m":
        limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
        axes.errorbar(x, y, bar(up), bar(across), "none", ecolor="0.5", elinewidth=0.6)
        axes.set(**limits)
    if scene.objects is None or across != "x_m":
        _number_targets(axes, scene.found, x, y)


def _half_width(scene: Shown, key: str) -> int:
    """Degrees: 180 for the azimuth of an array that has depth, and so tells front from back; else 90."""
    return 180 if any(end.deep and key == f"{end.name}_deg" for end in scene.radar.apertures) else 90


def _number_targets(axes: Axes, found: Columns, x: np.ndarray, y: np.ndarray) -> None:
    """A target has the table's number in every panel.

    Of a crowd only the strongest are numbered, and of an object only its strongest.
    """
    names, targets = labels(found["kind"]), np.flatnonzero(found["kind"] == "target")
    if "object" in found and len(targets) > _MOST_LABELS:
        owners = [owner or 0 for owner in found["object"][targets]]
        targets = targets[[owners.index(owner) for owner in sorted(set(owners) - {0})]]
    for turn, index in enumerate(targets[:_MOST_LABELS]):
        if np.isfinite(x[index] + y[index]):
            offset = ((7, 5), (-12, 5), (7, -12), (-12, -12))[turn % 4]
            axes.annotate(names[index], (x[index], y[index]), offset, textcoords="offset points", zorder=6)


def _map(axes: Axes, scene: Shown, up: str) -> None:
    """The plan view, or with z up the side view."""
    radar, plane = scene.radar, [0, "xyz".index(up)]
    _view(axes, scene, "x_m", f"{up}_m")
    named = {"radar": (radar.rx, radar.tx)} if radar.monostatic else {"tx": (radar.tx,), "rx": (radar.rx,)}
    for name, arrays in named.items():
        given = next((a.position.tolist() for a in arrays if a.position is not None), [0.0, 0.0])
        place = np.array([*given, 0.0])[plane]
        axes.scatter(place[0], place[1], marker="^", color="k", s=60, zorder=5)
        axes.annotate(name, tuple(place), (0, -15), textcoords="offset points", ha="center")
    axes.set_aspect("equal", adjustable="datalim")
    centres = np.stack([scene.found["x_m"], scene.found[f"{up}_m"]], -1)
    if scene.objects is not None and len(scene.objects["id"]):
        _objects(axes, scene, centres)
        return
    factor = _ellipses(axes, centres, scene.found[COVARIANCE][:, plane][:, :, plane])
    axes.set_title("95% error ellipses" + f", magnified {factor:g} times" * (factor > 1), fontsize="medium")


def _ellipses(axes: Axes, centres: np.ndarray, covariances: np.ndarray) -> float:
    """Draw them magnified until they can be seen, and say by how much."""
    known = np.isfinite(covariances).all((1, 2))
    # One that is wider than the map would only veil the others.
    span = max(axes.dataLim.width, axes.dataLim.height)
    known &= 2 * _NINETY_FIVE * np.sqrt(np.trace(covariances, axis1=1, axis2=2)) < span
    if not known.any():
        return 1.0
    variances, directions = np.linalg.eigh(covariances[known])
    sizes = 2 * _NINETY_FIVE * np.sqrt(variances.clip(1e-18))
    room = 0.12 * span / np.quantile(sizes[:, 1], 0.9)
    factor = max(f for power in range(5) for step in (1, 2, 5) if (f := step * 10**power) <= max(room, 1))
    for centre, (minor, major), turn in zip(centres[known], factor * sizes, directions, strict=True):
        angle = math.degrees(math.atan2(turn[1, 1], turn[0, 1]))
        axes.add_artist(Ellipse(tuple(centre), major, minor, angle=angle, fc="#88888830", ec="0.35", lw=0.8))
    return factor


def _objects(axes: Axes, scene: Shown, centres: np.ndarray) -> None:
    """The extent of each object as a box, the strongest with their numbers."""
    assert scene.objects is not None
    margin = 0.015 * max(axes.dataLim.width, axes.dataLim.height)
    for number in scene.objects["id"]:
        power = np.where(scene.found["object"] == number, scene.found["power_db"], -np.inf)
        own = centres[power > power.max() + 10 * math.log10(OUTLINE)]
        low, high = own.min(0) - margin, own.max(0) + margin
        axes.add_patch(Rectangle(low, *(high - low), fill=False, ec="0.15", lw=0.9, zorder=5, label="object"))
        if number <= _MOST_LABELS:
            text, corner = f"object {number}", (high[0], low[1] if number % 2 else high[1])
            axes.annotate(
                text,
                corner,
                (2, -8 if number % 2 else 1),
                textcoords="offset points",
                fontsize="small",
                zorder=6,
            )
    axes.set_title("objects", fontsize="medium")


def _range_angle(axes: Axes, scene: Shown) -> None:
    _view(axes, scene, "aoa_deg", "range_m")
    if (capture := scene.capture) and capture.adc is not None and capture.chirp is not None:
        limit = math.radians(_half_width(scene, "aoa_deg"))
        ranges, angles, power = range_angle(scene.radar, capture.chirp, capture.adc[scene.index], limit)
        _backdrop(axes, np.degrees(angles), ranges, power, "best velocity", saturate=False)


def _range_doppler(axes: Axes, scene: Shown) -> None:
    """The map repeats beyond the dashed lines, since a transform over the loops cannot tell those apart."""
    _view(axes, _as_heard(scene), "velocity_mps", "range_m")
    if scene.radar.platform_dopplers:
        axes.set_xlabel("velocity relative to the radar (m/s)")
    if not (capture := scene.capture) or capture.adc is None or capture.chirp is None:
        return
    ranges, speeds, power = range_doppler_map(scene.radar, capture.chirp, capture.adc[scene.index])
    period = len(speeds) * (speeds[1] - speeds[0])
    reach = max(period / 2, 1.1 * abs(_as_heard(scene).found["velocity_mps"]).max(initial=0))
    folds = np.arange(-math.ceil(reach / period), math.ceil(reach / period) + 1)
    tiled = (period * folds[:, None] + speeds).ravel()
    _backdrop(axes, tiled, ranges, np.tile(power, len(folds)), "all channels", saturate=True)
    for edge in period * (folds[1:] - 0.5):
        axes.axvline(edge, color="0.3", linewidth=0.8, linestyle="--")
    axes.set_xlim(-reach, reach)


def _as_heard(scene: Shown) -> Shown:
    """With the platforms' share back in the velocities, as a range-Doppler map has it."""

    def heard(columns: Columns) -> Columns:
        hertz = columns["doppler_hz"]
        for end in scene.radar.platform_dopplers:
            angles = (columns.get(f"{end}{part}_deg", 0 * hertz) for part in ("", "_elevation"))
            towards = direction(*(torch.from_numpy(np.nan_to_num(a)).deg2rad() for a in angles))
            hertz = hertz + (towards @ scene.radar.drift(end, towards.dtype).cpu()).numpy(force=True)
        return columns | {"velocity_mps": velocity(scene.radar, hertz)}

    return replace(scene, found=heard(scene.found), truth=scene.truth and heard(scene.truth))


def _backdrop(
    axes: Axes, across: np.ndarray, ranges: np.ndarray, power: np.ndarray, label: str, saturate: bool
) -> None:
    """Greys from the peak down; or, to show faint echoes, from the noise up while strong ones `saturate`."""
    level = _decibels(power, _DEEPEST_DB)
    level = level - np.quantile(level, 0.75)  # the receiver's filters may have emptied half of the bins
    top = _SHOWN_DB if saturate else max(level.max(), _SHOWN_DB)
    style: dict[str, Any] = {"cmap": "Greys", "vmin": top - _SHOWN_DB - 2, "vmax": top, "rasterized": True}
    mesh = axes.pcolormesh(across, ranges, level, zorder=0, **style)
    axes.figure.colorbar(mesh, ax=axes, label=f"{label}: dB over the background", extend="max")
    axes.set_ylim(0, ranges[-1])


def _directions(axes: Axes, scene: Shown) -> None:
    if capture := scene.capture:
        covariance, x = capture.covariance, torch.ones(scene.radar.tx.size, 1, device="cpu")
        if covariance is not None:
            covariance = covariance[scene.index]
        elif capture.y is not None and capture.x is not None:
            y, x = capture.y[scene.index, ..., 0].cpu().to(torch.complex128), capture.x[scene.index].cpu()
            covariance = y.T @ y.conj() / len(y)
        # Behind a combiner the elements are not seen one by one.
        if covariance is not None and scene.radar.rx_combiner is None:
            angles, power = beam_scan(scene.radar, covariance, x, math.radians(_half_width(scene, "aoa_deg")))
            axes.plot(np.degrees(angles), _decibels(power, _SCAN_DB), color="0.55", lw=1, label="beam scan")
    _view(axes, scene, "aoa_deg", "power_db")


def _decibels(power: np.ndarray, depth: float) -> np.ndarray:
    power = np.nan_to_num(power.astype(float), posinf=0)
    return 10 * np.log10(power.clip(max(power.max() * 10 ** (-depth / 10), 1e-300)))

"""The picture of one scene: a map, and views of what the radar measured. Importing this loads Matplotlib."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from torchsbl.estimate import Estimate
from torchsbl.geometry import can_locate
from torchsbl.io.capture import Capture
from torchsbl.io.files import atomic
from torchsbl.io.report import COVARIANCE, Columns, Report
from torchsbl.io.spectra import beam_scan, range_angle
from torchsbl.simulation.truth import Truth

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
_STYLES: dict[str, dict[str, Any]] = {
    "target": {"marker": "o", "color": "#d55e00", "zorder": 4},
    "clutter": {"marker": "s", "color": "#0072b2", "zorder": 3},
}
_RING: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "linewidths": 0.7, "s": 70, "zorder": 5}
_NINETY_FIVE = math.sqrt(-2 * math.log(0.05))
_DYNAMIC_RANGE_DB = 50
_MOST_LABELS = 8


@dataclass(frozen=True)
class _Scene:
    """A capture with a scene axis, the scene that is drawn, its detections and its true scatterers."""

    capture: Capture
    index: int
    axes: tuple[str, ...]
    found: Columns
    truth: Columns | None


def write_picture(path: Path, capture: Capture, report: Report, scene: int) -> None:
    """Save the picture of one scene in the format that `path` ends in."""
    figure = picture(capture, report, scene)
    with atomic(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=120)


def picture(capture: Capture, report: Report, scene: int) -> Figure:
    capture, part = capture._batched(), report.part(scene)
    truth = None if capture.truth is None else _true_columns(capture, capture.truth[scene : scene + 1])
    shown = _Scene(capture, scene, report.axes, part.detections, truth)
    panels = _panels(shown)
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(5.2 * columns, 7.5), 4.2 * rows + 0.4), layout="constrained")
    legend: dict[str, Any] = {}
    for place, draw in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        draw(axes, shown)
        axes.grid(alpha=0.25)
        legend |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=6, frameon=False)
    if len(report) > 1 or part.scenes["status"][0] != "ok":
        figure.suptitle(f"scene {scene}: {part.scenes['status'][0]}")
    return figure


def _true_columns(capture: Capture, truth: Truth) -> Columns:
    """The truth goes through the same conversion as the detections."""
    exact, zero = torch.diag_embed(torch.zeros_like(truth.points)), torch.zeros_like(truth.noise_variance)
    masks = truth.valid, truth.is_target
    estimate = Estimate(truth.axes, truth.points, exact, truth.amplitudes, *masks, zero, zero, zero.long())
    return Report.of(capture.radar, estimate).detections


def _panels(scene: _Scene) -> list[Callable[[Axes, _Scene], None]]:
    axes, panels = scene.axes, list[Callable[[Axes, _Scene], None]]()
    angle = next((f"{a}_deg" for a in ("aoa", "aod", "aoa_elevation", "aod_elevation") if a in axes), None)
    if can_locate(scene.capture.radar, axes):
        panels += [partial(_map, up="y"), *([partial(_map, up="z")] if "z_m" in scene.found else [])]
    elif "aod" in axes and "aoa" in axes:
        panels.append(partial(_view, across="aoa_deg", up="aod_deg"))
    if "range" in axes and "aoa" in axes:
        panels.append(_range_angle)
    if "doppler" in axes:
        panels += [partial(_view, across=angle, up="velocity_mps")] if angle else []
        panels += [
            partial(_view, across=k, up="velocity_mps") for k in ("delay_s", "range_m") if k in scene.found
        ]
    for name in ("aod", "aoa"):
        if name in axes and f"{name}_elevation" in axes and (name == "aoa" or "aoa_elevation" not in axes):
            panels.append(partial(_view, across=f"{name}_deg", up=f"{name}_elevation_deg"))
    if axes == ("aoa",):
        panels.append(_directions)
    return panels or [
        partial(_view, across=angle or ("range_m" if "range" in axes else "velocity_mps"), up="power_db")
    ]


def _view(axes: Axes, scene: _Scene, across: str, up: str) -> None:
    """Two columns against each other, with bars of two standard deviations; weak echoes are drawn small."""

    def column(columns: Columns, key: str) -> np.ndarray:
        return columns.get(key, np.zeros(len(columns["kind"]))) * (1e9 if key.startswith("delay") else 1)

    def bar(key: str) -> np.ndarray:
        return 2 * np.nan_to_num(column(scene.found, "_std_".join(key.rsplit("_", 1))), posinf=0)

    x, y = column(scene.found, across), column(scene.found, up)
    below = np.nan_to_num(scene.found["power_db"][:1] - scene.found["power_db"])
    areas = np.interp(below, (0, 40), (5.5, 1.5)) ** 2
    for kind, style in _STYLES.items():
        if (chosen := scene.found["kind"] == kind).any():
            axes.scatter(x[chosen], y[chosen], s=areas[chosen], label=kind, **style)
    if scene.truth is not None:
        axes.scatter(column(scene.truth, across), column(scene.truth, up), label="truth", **_RING)
    if up == "velocity_mps":
        axes.axhline(0, color="0.6", linewidth=0.8)
    axes.margins(0.12)
    axes.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
    if across.endswith("deg"):
        axes.set_xlim(90, -90)  # as seen from behind the array: positive angles lie to the left
    if up.endswith("deg"):
        axes.set_ylim(-90, 90)
    if across != "x_m":
        limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
        axes.errorbar(x, y, bar(up), bar(across), "none", ecolor="0.5", elinewidth=0.6)
        axes.set(**limits)
    _number_targets(axes, scene.found, x, y)


def _number_targets(axes: Axes, found: Columns, x: np.ndarray, y: np.ndarray) -> None:
    """The same number marks a target in every panel; 1 is the strongest. A crowd goes unnumbered."""
    targets = np.flatnonzero(found["kind"] == "target")
    for number, index in enumerate(targets if len(targets) <= _MOST_LABELS else [], 1):
        if np.isfinite(x[index] + y[index]):
            offset = (7, 5) if number % 2 else (-12, 5)
            axes.annotate(str(number), (x[index], y[index]), offset, textcoords="offset points", zorder=6)


def _map(axes: Axes, scene: _Scene, up: str) -> None:
    """The plan view, or with z up the side view."""
    radar, plane = scene.capture.radar, [0, "xyz".index(up)]
    _view(axes, scene, "x_m", f"{up}_m")
    named = {"radar": (radar.rx, radar.tx)} if radar.monostatic else {"tx": (radar.tx,), "rx": (radar.rx,)}
    for name, arrays in named.items():
        given = next((a.position.tolist() for a in arrays if a.position is not None), [0.0, 0.0])
        place = np.array([*given, 0.0])[plane]
        axes.scatter(place[0], place[1], marker="^", color="k", s=60, zorder=5)
        axes.annotate(name, tuple(place), (0, -15), textcoords="offset points", ha="center")
    axes.set_aspect("equal", adjustable="datalim")
    centres = np.stack([scene.found["x_m"], scene.found[f"{up}_m"]], -1)
    factor = _ellipses(axes, centres, scene.found[COVARIANCE][:, plane][:, :, plane])
    axes.set_title("95% error ellipses" + f", magnified {factor:g} times" * (factor > 1), fontsize="medium")


def _ellipses(axes: Axes, centres: np.ndarray, covariances: np.ndarray) -> float:
    """Draw them magnified until they can be seen, and say by how much."""
    known = np.isfinite(covariances).all((1, 2))
    if not known.any():
        return 1.0
    variances, directions = np.linalg.eigh(covariances[known])
    sizes = 2 * _NINETY_FIVE * np.sqrt(variances.clip(1e-18))
    room = 0.12 * max(axes.dataLim.width, axes.dataLim.height) / np.quantile(sizes[:, 1], 0.9)
    factor = max(f for power in range(5) for step in (1, 2, 5) if (f := step * 10**power) <= max(room, 1))
    for centre, (minor, major), turn in zip(centres[known], factor * sizes, directions, strict=True):
        angle = math.degrees(math.atan2(turn[1, 1], turn[0, 1]))
        axes.add_artist(Ellipse(tuple(centre), major, minor, angle=angle, fc="#88888830", ec="0.35", lw=0.8))
    return factor


def _range_angle(axes: Axes, scene: _Scene) -> None:
    capture = scene.capture
    assert capture.adc is not None and capture.chirp is not None
    ranges, angles, power = range_angle(capture.radar, capture.chirp, capture.adc[scene.index])
    level = _decibels(power)
    style: dict[str, Any] = {"cmap": "Greys", "vmin": -_DYNAMIC_RANGE_DB, "vmax": 10, "rasterized": True}
    mesh = axes.pcolormesh(np.degrees(angles), ranges, level - level.max(), **style)
    axes.figure.colorbar(mesh, ax=axes, label="matched filter, best velocity (dB)").ax.set_ylim(top=0)
    _view(axes, scene, "aoa_deg", "range_m")
    axes.set_ylim(0, ranges[-1])


def _directions(axes: Axes, scene: _Scene) -> None:
    capture = scene.capture
    assert capture.y is not None and capture.x is not None
    angles, power = beam_scan(capture.radar, capture.y[scene.index], capture.x[scene.index])
    axes.plot(np.degrees(angles), _decibels(power), color="0.55", lw=1, label="beam scan")
    _view(axes, scene, "aoa_deg", "power_db")


def _decibels(power: np.ndarray) -> np.ndarray:
    power = np.nan_to_num(power, posinf=0)
    return 10 * np.log10(power.clip(max(power.max() * 10 ** (-_DYNAMIC_RANGE_DB / 10), 1e-300)))

"""Whole figures: one scene, and a recording over time."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsbl.estimate import Estimate
from torchsbl.io.capture import Capture
from torchsbl.io.files import atomic
from torchsbl.io.report import Columns, Report
from torchsbl.io.table import scene_name
from torchsbl.model.radar import Radar
from torchsbl.plots.panels import STYLES, Shown, panels_of
from torchsbl.simulation.truth import Truth

_POWER_RANGE_DB = 30


def scene(source: Capture | Radar, result: Estimate | Report, index: int = 0) -> Figure:
    """The picture of one scene: a map, and views of what the radar measured.

    Args:
        source: the radar; or the capture, which adds its truth and a conventional image as backdrop.
        result: what was found in it.
        index: the scene, in both.
    """
    radar = source.radar if isinstance(source, Capture) else source
    capture = source._batched() if isinstance(source, Capture) else None
    report = result if isinstance(result, Report) else Report.of(radar, result)
    if capture is not None and capture._scenes != len(report):
        raise ValueError(f"the result must have the capture's {capture._scenes} scenes, got {len(report)}")
    part, radar = report.part(index), radar.for_scenes(torch.tensor(index))
    truth = _true_columns(radar, capture.truth[index : index + 1]) if capture and capture.truth else None
    objects = part.rows["objects"].columns if "objects" in part.rows else None
    shown = Shown(radar, capture, index, report.axes, part.detections, objects, truth)
    panels = panels_of(shown)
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
    if len(report) > 1 or report.numbers[index] or part.scenes["status"][0] != "ok":
        figure.suptitle(f"{scene_name(report.numbers[index], part)}: {part.scenes['status'][0]}")
    return figure


def doppler_time(report: Report) -> Figure:
    """Each detection's Doppler against its scene's `time_s`, or else against the scene's number."""
    if "doppler" not in report.axes:
        raise ValueError(f"the report must have a doppler axis, got {', '.join(report.axes)}")
    found, when = report.detections, report.scenes.get("time_s", report.numbers)
    times, hertz, moving = when.repeat(np.diff(report.starts)), found["doppler_hz"], found["kind"] == "target"
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    axes = figure.add_subplot(
        xlabel="time (s)" if "time_s" in report.scenes else "scene", ylabel="Doppler (Hz)"
    )
    axes.axhline(0, color="0.6", linewidth=0.8)
    if not moving.all():
        axes.scatter(times[~moving], hertz[~moving], s=5, label="clutter", **STYLES["clutter"])
    if moving.any():
        order = np.flatnonzero(moving)[found["power_db"][moving].argsort()]  # the strongest on top
        power = found["power_db"][order]
        least = max(power[0], power[-1] - _POWER_RANGE_DB)
        style: dict[str, Any] = {"cmap": "plasma_r", "vmin": least, "zorder": 4, "label": "target"}
        dots = axes.scatter(times[order], hertz[order], s=16, c=power, **style)
        figure.colorbar(dots, ax=axes, label="power (dB)")
    if (flagged := report.scenes["status"] != "ok").any():
        along = axes.get_xaxis_transform()
        axes.plot(when[flagged], np.full(flagged.sum(), 0.02), "kx", transform=along, label="status not ok")
    axes.update_datalim(np.c_[when, 0 * when])
    axes.autoscale_view()
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure`, atomically, in the format that `path` ends in."""
    with atomic(Path(path)) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower() or "png", dpi=120)


def _true_columns(radar: Radar, truth: Truth) -> Columns:
    """The truth goes through the same conversion as the detections."""
    exact, zero = torch.diag_embed(torch.zeros_like(truth.points)), torch.zeros_like(truth.noise_variance)
    masks = truth.valid, truth.is_target
    estimate = Estimate(truth.axes, truth.points, exact, truth.amplitudes, *masks, zero, zero, zero.long())
    return Report.of(radar, estimate).detections

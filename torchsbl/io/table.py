"""A report as text for the terminal."""

import math
from collections.abc import Iterator

import numpy as np

from torchsbl.estimate import Status
from torchsbl.io.report import Report

# The stem and unit of a column in the report; its heading, its unit here, and the factor to that.
_COLUMNS = (
    ("aod", "deg", "aod", "deg", 1.0),
    ("aod_elevation", "deg", "aod elevation", "deg", 1.0),
    ("aoa", "deg", "aoa", "deg", 1.0),
    ("aoa_elevation", "deg", "aoa elevation", "deg", 1.0),
    ("doppler", "hz", "doppler", "Hz", 1.0),
    ("velocity", "mps", "velocity", "m/s", 1.0),
    ("delay", "s", "delay", "ns", 1e9),
    ("range", "m", "range", "m", 1.0),
    *((name, "m", name, "m", 1.0) for name in "xyz"),
)
_MOST_DECIMALS = 5
_SCENES_NAMED = 5


def table(report: Report, most: int | None = None) -> Iterator[str]:
    """The lines that show the first `most` scenes, or all; then a count, and what to do about any trouble."""
    shown = min(len(report), most or len(report))
    for index in range(shown):
        scene = report.part(index)
        yield _heading(index, scene)
        yield from _rows(scene)
        yield ""
    if len(report) > 1:
        yield f"{len(report)} scenes{f' ({shown} shown)' * (shown < len(report))}: {_count(report)}"
    for status in Status:
        scenes = np.flatnonzero(report.scenes["status"] == status.name.lower())
        if status.remedy and len(scenes):
            named = ", ".join(map(str, scenes[:_SCENES_NAMED])) + ", ..." * (len(scenes) > _SCENES_NAMED)
            yield f"{status.name.lower()} in {len(scenes)} of {len(report)} (scene {named}): {status.remedy}"


def _count(report: Report) -> str:
    targets = int((report.detections["kind"] == "target").sum())
    return f"{targets} target{'s' * (targets != 1)}, {report.starts[-1] - targets} clutter"


def _heading(index: int, scene: Report) -> str:
    status, noise, clutter = (scene.scenes[k][0] for k in ("status", "noise_variance", "clutter_to_noise_db"))
    parts = [f"scene {index}: {status}", _count(scene)]
    parts += [f"noise variance {noise:.3g}"] * math.isfinite(noise)
    parts += [f"dense clutter to noise {clutter:.1f} dB"] * math.isfinite(clutter)
    return ", ".join(parts)


def _rows(scene: Report) -> list[str]:
    found = scene.detections
    if not len(found["kind"]):
        return []
    columns = [["kind", "", *found["kind"]], ["power", "dB", *(f"{p:.1f}" for p in found["power_db"])]]
    for stem, unit, title, shown_unit, factor in _COLUMNS:
        values = found.get(f"{stem}_{unit}")
        # The departure angle of a monostatic radar only repeats the arrival angle.
        repeats = stem.startswith("aod") and stem not in scene.axes
        if values is not None and np.isfinite(values).any() and not repeats:
            columns.append(
                [title, shown_unit, *_cells(factor * values, factor * found[f"{stem}_std_{unit}"])]
            )
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]


def _cells(values: np.ndarray, stds: np.ndarray) -> list[str]:
    """Value ± deviation, with decimals enough to show the smallest deviation."""
    known = stds[np.isfinite(stds) & (stds > 0)]
    decimals = int(np.clip(np.ceil(-np.log10(known.min() / 2)), 0, _MOST_DECIMALS)) if len(known) else 2
    errors = [f"{std:.{decimals}f}" for std in stds]
    width = max(map(len, errors))
    return [
        f"{value:z.{decimals}f} ± {error:>{width}}" if math.isfinite(value) else "-"
        for value, error in zip(values, errors, strict=True)
    ]

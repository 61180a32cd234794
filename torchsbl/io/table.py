"""A report as text for the terminal."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np

from torchsbl.estimate import Status
from torchsbl.io.report import Columns, Report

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
_WIDTH, _GAP = 100, "  "
_MOST_DECIMALS = 5
_SCENES_NAMED = 5

_Column = list[str]  # heading, unit, cells


def table(report: Report, most: int | None = None) -> Iterator[str]:
    """The lines that show the first `most` scenes, or all; then a count, and what to do about any trouble."""
    shown, numbers = min(len(report), most or len(report)), report.numbers
    for index in range(shown):
        scene = report.part(index)
        yield from _wrapped(_heading(numbers[index], scene))
        for text in scene.rows["disturbances"].columns["text"]:
            yield from _wrapped(f"disturbance: {text}")
        if "objects" in scene.rows and len((objects := scene.rows["objects"].columns)["id"]):
            yield from _lines(_object_columns(objects))
            yield ""
        if len(scene.detections["kind"]):
            yield from _lines(_detection_columns(scene))
        yield ""
    if len(report) > 1:
        yield f"{len(report)} scenes{f' ({shown} shown)' * (shown < len(report))}: {_count(report)}"
    names, counts = np.unique(report.rows["disturbances"].columns["name"], return_counts=True)
    if shown < len(report) and len(names):
        yield from _wrapped("disturbances: " + ", ".join(map("{} in {}".format, names, counts)))
    for status in Status:
        scenes = numbers[report.scenes["status"] == status.name.lower()]
        if status.remedy and len(scenes):
            named = ", ".join(map(str, scenes[:_SCENES_NAMED])) + ", ..." * (len(scenes) > _SCENES_NAMED)
            where = f"{status.name.lower()} in {len(scenes)} of {len(report)} (scene {named})"
            yield from _wrapped(f"{where}: {status.remedy}")


def labels(kinds: np.ndarray) -> list[str]:
    """What tables and pictures call one scene's detections: targets 1, 2, … and clutter c1, c2, …"""
    is_target = kinds == "target"
    numbers = np.where(is_target, is_target.cumsum(), (~is_target).cumsum())
    return [f"{'' if target else 'c'}{number}" for target, number in zip(is_target, numbers, strict=True)]


def scene_name(number: int, scene: Report) -> str:
    """ "scene 3", or "scene 3 at 1.25 s" if it is a window of a recording."""
    return f"scene {number}" + "".join(f" at {time:.6g} s" for time in scene.scenes.get("time_s", ()))


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=_GAP, break_on_hyphens=False)


def _count(report: Report) -> str:
    targets = int((report.detections["kind"] == "target").sum())
    counts = {"object": report.rows["objects"].starts[-1]} if "objects" in report.rows else {}
    parts = [
        f"{count} {noun}{'s' * int(count != 1)}" for noun, count in (counts | {"target": targets}).items()
    ]
    return ", ".join([*parts, f"{report.starts[-1] - targets} clutter"])


def _heading(number: int, scene: Report) -> str:
    status, noise, clutter = (scene.scenes[k][0] for k in ("status", "noise_variance", "clutter_to_noise_db"))
    parts = [f"{scene_name(number, scene)}: {status}", _count(scene)]
    parts += [f"noise variance {noise:.3g}"] * math.isfinite(noise)
    parts += [f"dense clutter to noise {clutter:.1f} dB"] * math.isfinite(clutter)
    return ", ".join(parts)


def _object_columns(found: Columns) -> list[_Column]:
    columns = [["object", "", *map(str, found["id"])], _plain("power", "dB", found["power_db"], 1)]
    placed = [name for name in "xyz" if np.isfinite(found.get(f"{name}_m", np.nan)).any()]
    columns += [_plain(name, "m", found[f"{name}_m"], 2) for name in [*placed, "range"]]
    columns.append(_plain("velocity", "m/s", found["velocity_mps"], 2))
    columns += [_plain(f"{name} extent", "m", found[f"{name}_extent_m"], 2) for name in placed]
    return [*columns, ["targets", "", *map(str, found["detection_count"])]]


def _detection_columns(scene: Report) -> list[_Column]:
    found = scene.detections
    columns = [["#", "", *labels(found["kind"])], ["kind", "", *found["kind"]]]
    if any(found.get("object", ())):
        columns.append(["object", "", *(str(owner or "-") for owner in found["object"])])
    columns.append(_plain("power", "dB", found["power_db"], 1))
    for stem, unit, title, shown_unit, factor in _COLUMNS:
        values = found.get(f"{stem}_{unit}")
        # The departure angle of a monostatic radar only repeats the arrival angle.
        repeats = stem.startswith("aod") and stem not in scene.axes
        if values is not None and np.isfinite(values).any() and not repeats:
            columns.append(
                [title, shown_unit, *_cells(factor * values, factor * found[f"{stem}_std_{unit}"])]
            )
    for spare in ("doppler", "kind"):  # the velocity and the label say the same
        columns = columns if _fits(columns) else [column for column in columns if column[0] != spare]
    # A position's errors follow from the others'.
    bare = [
        [cell.partition(" ±")[0] for cell in column] if column[0] in "xyz" else column for column in columns
    ]
    return bare if _fits(bare) and not _fits(columns) else columns


def _fits(columns: list[_Column]) -> bool:
    return sum(max(map(len, column)) + len(_GAP) for column in columns) - len(_GAP) <= _WIDTH


def _lines(columns: list[_Column]) -> Iterator[str]:
    """Columns that do not fit go below the others, with the first column again."""
    blocks = [columns[:1]]
    for column in columns[1:]:
        if not _fits([*blocks[-1], column]):
            blocks.append(columns[:1])
        blocks[-1].append(column)
    for block in blocks:
        widths = [max(map(len, column)) for column in block]
        yield from (_GAP.join(map(str.rjust, row, widths)).rstrip() for row in zip(*block, strict=True))


def _plain(title: str, unit: str, values: np.ndarray, decimals: int) -> _Column:
    return [
        title,
        unit,
        *(f"{value:z.{decimals}f}" if math.isfinite(value) else "-" for value in values.tolist()),
    ]


def _cells(values: np.ndarray, stds: np.ndarray) -> list[str]:
    """Value ± deviation, with decimals enough to show the smallest deviation."""
    known = stds[np.isfinite(stds) & (stds > 0)]
    decimals = int(np.clip(np.ceil(-np.log10(known.min() / 2)), 0, _MOST_DECIMALS)) if len(known) else 2
    errors = [f"{std:.{decimals}f}" if std < 1e6 else f"{std:.0e}" for std in stds.tolist()]
    width = max(map(len, errors))
    return [
        f"{value:z.{decimals}f} ± {error:>{width}}" if math.isfinite(value) else "-"
        for value, error in zip(values.tolist(), errors, strict=True)
    ]

"""Curves with confidence bands, from the rows of a table."""

import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsbl.experiments.evaluation.study import Row

_UNITS = {"deg": "°", "mps": "m/s", "m": "m", "s": "s", "db": "dB", "cells": "cells"}
_WORDS = {"aod": "AoD", "aoa": "AoA"} | {
    word: word.upper() for word in ("rmse", "nmse", "rcs", "scnr", "snr")
}
_PHRASES = {
    "false_per_scene": "false targets per scene",
    "spectral_efficiency": "spectral efficiency (bit/s/Hz)",
    "flagged_rate": "share of scenes flagged",
    "silent_rate": "share wrong, with the status ok",
}
_DASHES = ("-", ":", "--", "-.")
# A method has one colour and marker in every figure. Any other gets one of the spares, by its name.
_METHODS = {
    "FastSBL": ("C0", "o"),
    "BlockMMSBL": ("C1", "s"),
    "BlockMMSBL.published": ("C2", "^"),
    "NewtonisedOMP": ("C3", "v"),
    "MUSIC": ("C4", "D"),
    "SOMP": ("C5", "P"),
    "MFOCUSS": ("C6", "X"),
    "UnrolledSBL": ("C8", "*"),
    "OnGridSBL": ("C7", "h"),
}
_SPARES = (("navy", "<"), ("darkgreen", ">"), ("darkred", "p"), ("C9", "d"))


def panels(count: int, across: int = 3) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    down = math.ceil(count / across)
    figure = Figure(figsize=(4.1 * across + 0.4, 3.2 * down + 0.7), layout="constrained")
    return figure, [figure.add_subplot(down, across, n + 1) for n in range(count)]


def caption(column: str) -> str:
    """A column's name as an axis label: aod_rmse_deg is "AoD RMSE (°)"."""
    *words, last = (_WORDS.get(word, word) for word in column.split("_"))
    return _PHRASES.get(column) or " ".join([*words, f"({_UNITS[last]})" if last in _UNITS else last])


def styles(series: Sequence[str]) -> dict[str, dict[str, Any]]:
    """How each series is drawn. Variants of a method, "Method, variant", differ in their dashes."""
    looks: dict[str, dict[str, Any]] = {}
    for name in series:
        method = name.split(",")[0]
        colour, marker = _METHODS.get(method, _SPARES[zlib.crc32(method.encode()) % len(_SPARES)])
        variant = sum(look["color"] == colour for look in looks.values())
        looks[name] = {
            "color": colour,
            "marker": marker,
            "linestyle": _DASHES[variant % len(_DASHES)],
            "ms": 6 if looks else 4,
            "mfc": "none",
            "zorder": 3 - len(looks) / 100,
        }
    return looks


def curves(axes: Axes, rows: Sequence[Row], x: str, y: str, series: str = "method") -> None:
    """One curve of `y` against `x` for each value of `series`. A series has one style in all panels."""
    names = list(dict.fromkeys(row[series] for row in rows))
    references = [name for name in names if "CRB" in name or name.startswith("perfect")]
    looks = styles([name for name in names if name not in references])
    for name in names:
        own = sorted((row for row in rows if row[series] == name and y in row), key=lambda row: row[x])
        if not own:
            continue
        across, up, low, high = (
            np.array([row.get(key, math.nan) for row in own], float)
            for key in (x, y, f"{y}_low", f"{y}_high")
        )
        if name in references:
            axes.plot(
                across, up, _DASHES[references.index(name) % 4], color="black", lw=1, label=name, zorder=4
            )
            continue
        axes.plot(across, up, label=name, **looks[name])
        # A rate of none or all has a one-sided interval, which would only tint the panel.
        inside = (low < up) & (up < high - 1e-9)
        axes.fill_between(
            across, low, high, where=inside.tolist(), alpha=0.12, lw=0, color=looks[name]["color"]
        )
    axes.set(xlabel=caption(x), ylabel=caption(y))
    axes.grid(alpha=0.3)
    if "_rmse" in y and any(0 < row.get(y, 0) < math.inf for row in rows):
        axes.set_yscale("log")
    elif y == "false_per_scene":
        axes.set_yscale("symlog", linthresh=0.01)
        axes.set_ylim(bottom=-0.001)


def sweep(rows: Sequence[Row], x: str, ys: Sequence[str], series: str = "method", across: int = 3) -> Figure:
    """A panel for each of `ys` that was measured."""
    measured = [y for y in ys if any(y in row for row in rows)]
    figure, grid = panels(len(measured), across)
    for axes, y in zip(grid, measured, strict=True):
        curves(axes, rows, x, y, series)
    return with_legend(figure)


def with_legend(figure: Figure) -> Figure:
    """One legend under all the panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    across = max(1, round(figure.get_figwidth() / 2.8))
    figure.legend(entries.values(), list(entries), loc="outside lower center", ncols=across, frameon=False)
    return figure

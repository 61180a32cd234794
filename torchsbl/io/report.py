"""An estimate as columns in the units of files, and those as JSON and CSV."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import torch
from torch import Tensor

from torchsbl.estimate import Estimate, Status
from torchsbl.geometry import locate_points, velocity
from torchsbl.io.files import atomic
from torchsbl.io.keys import UNITS
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import abs2

REPORT_VERSION = 1
COVARIANCE = "position_covariance_m2"

Columns = dict[str, np.ndarray]

_SCENES_PER_BLOCK = 256
_STATUS_NAMES = np.array([status.name.lower() for status in Status])


@dataclass(frozen=True)
class Report:
    """Columns by their JSON names. NaN stands for null.

    Attributes:
        axes: what the radar measured.
        scenes: [scenes] each.
        detections: [detections] each, scene after scene, strongest first.
        starts: where each scene's detections start, and where the last end, [scenes + 1].
    """

    axes: tuple[str, ...]
    scenes: Columns
    detections: Columns
    starts: np.ndarray

    @classmethod
    def of(cls, radar: Radar, estimate: Estimate) -> "Report":
        """The report of an `estimate` with one scene axis."""
        estimate = estimate.detach().to("cpu")
        scenes = {
            "status": _STATUS_NAMES[estimate.status.numpy()],
            "noise_variance": estimate.noise_variance.double().numpy(),
            "clutter_to_noise_db": _decibels(estimate.clutter_to_noise).numpy(),
        }
        starts = np.r_[0, estimate.valid.sum(1).cumsum(0).numpy()]
        return cls(estimate.axes, scenes, _detections(radar, estimate), starts)

    @classmethod
    def cat(cls, parts: Sequence["Report"]) -> "Report":
        def joined(columns: list[Columns]) -> Columns:
            return {name: np.concatenate([part[name] for part in columns]) for name in columns[0]}

        counts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
        scenes, detections = joined([p.scenes for p in parts]), joined([p.detections for p in parts])
        return cls(parts[0].axes, scenes, detections, counts.cumsum())

    def __len__(self) -> int:
        return len(self.starts) - 1

    def part(self, first: int, count: int = 1) -> "Report":
        """`count` scenes from the `first` on, or as many as there are."""
        starts = self.starts[first : first + count + 1]
        scenes = {name: column[first : first + count] for name, column in self.scenes.items()}
        detections = {name: column[starts[0] : starts[-1]] for name, column in self.detections.items()}
        return Report(self.axes, scenes, detections, starts - starts[0])

    def write_json(self, path: Path) -> None:
        with atomic(path) as stream:
            stream.write(b'{"format_version":%d,"scenes":[' % REPORT_VERSION)
            for first, block in self._blocks():
                stream.write(b"," * bool(first) + orjson.dumps(block._as_objects())[1:-1])
            stream.write(b"]}\n")

    def write_csv(self, path: Path) -> None:
        """One row per detection; a scene with none has one row, which ends after the scene's own columns."""
        with atomic(path) as stream:
            for first, block in self._blocks():
                columns, text = block._as_cells(first), io.StringIO()
                rows = zip(*columns.values(), strict=True)
                csv.writer(text, lineterminator="\n").writerows(rows if first else [columns, *rows])
                stream.write(text.getvalue().encode())

    def _blocks(self) -> Iterator[tuple[int, "Report"]]:
        """Python objects take many times the memory of the columns, so they are made a block at a time."""
        for first in range(0, len(self), _SCENES_PER_BLOCK):
            yield first, self.part(first, _SCENES_PER_BLOCK)

    def _as_objects(self) -> list[dict[str, Any]]:
        columns = {name: column.tolist() for name, column in self.detections.items()}
        for index in np.flatnonzero(np.isnan(self.detections["x_m"])).tolist():
            columns[COVARIANCE][index] = None
        rows = _rows(columns)
        scenes = {name: column.tolist() for name, column in self.scenes.items()}
        return _rows(scenes | {"detections": [rows[a:b] for a, b in pairwise(self.starts.tolist())]})

    def _as_cells(self, first: int) -> dict[str, list[Any]]:
        counts, flat = np.diff(self.starts), dict(self.detections)
        covariance = flat.pop(COVARIANCE)
        for i, j in combinations(range(covariance.shape[-1]), 2):
            flat[f"{'xyz'[i]}{'xyz'[j]}_covariance_m2"] = covariance[:, i, j]
        own = {"format_version": np.full(len(self), REPORT_VERSION), "scene": first + np.arange(len(self))}
        cells = {name: _cells(column).repeat(counts.clip(1)) for name, column in (own | self.scenes).items()}
        cells |= {name: np.insert(_cells(c), self.starts[:-1][counts == 0], "") for name, c in flat.items()}
        return {name: column.tolist() for name, column in cells.items()}


def _rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    names = tuple(columns)
    return [dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _cells(column: np.ndarray) -> np.ndarray:
    return (
        np.where(np.isfinite(column), column.astype(object), "")
        if column.dtype == float
        else column.astype(object)
    )


def _decibels(power: Tensor) -> Tensor:
    return (10 * power.double().log10()).where(power > 0, torch.nan)


def _detections(radar: Radar, estimate: Estimate) -> Columns:
    used = estimate.valid.nonzero(as_tuple=True)
    points, covariance = estimate.points[used].double(), estimate.covariance[used].double()
    stds, nothing = covariance.diagonal(dim1=1, dim2=2).sqrt(), torch.full_like(points[:, 0], torch.nan)
    planar = any(axis.endswith("elevation") for axis in estimate.axes)
    found = {"power_db": _decibels(abs2(estimate.amplitudes[used].to(torch.complex128)).mean(-1))}
    for axis, (unit, scale) in UNITS.items():
        index = estimate._index(axis)
        if index is not None or axis in ("aod", "aoa", "doppler") or (planar and axis.endswith("elevation")):
            found[f"{axis}_{unit}"] = nothing if index is None else scale * points[:, index]
            found[f"{axis}_std_{unit}"] = nothing if index is None else scale * stds[:, index]
    found["velocity_mps"] = velocity(radar, found["doppler_hz"])
    found["velocity_std_mps"] = velocity(radar, found["doppler_std_hz"])
    place = locate_points(radar, estimate.axes, points, covariance)
    for index, name in enumerate("xyz"[: place.position.shape[-1]]):
        found[f"{name}_m"] = place.position[:, index]
        found[f"{name}_std_m"] = place.covariance[:, index, index].sqrt()
    found |= {COVARIANCE: place.covariance, "tx_range_m": place.tx_range, "rx_range_m": place.rx_range}
    found["sum_range_m"] = place.sum_range
    kind = np.where(estimate.is_target[used].numpy(), "target", "clutter")
    return {"kind": kind} | {name: column.numpy() for name, column in found.items()}

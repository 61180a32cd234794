"""The starting points of the block iteration: spread evenly as in the paper, or at the peaks of a scan."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchsbl._core.linalg import energy
from torchsbl._core.tables import constant_vector
from torchsbl.estimators.block.step import MovingGrid
from torchsbl.model.dictionary import Dictionary
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.problem import NOISE_FLOOR
from torchsbl.solver.scan import Scan

_PEAKS_PER_SCAN = 4  # further peaks of one scan would mostly be sidelobes of the first


def spread_points(dictionary: Dictionary, count: int) -> Tensor:
    """Return `count` points [batch, count, D] in cells that are evenly spaced along every axis.

    No two of them share a coordinate.
    """
    device = dictionary.device
    spans = constant_vector([axis.cells for axis in dictionary.axes], device)
    shares = torch.from_numpy(latin_hypercube(count, len(spans))).to(device)
    return (dictionary.centre + spans * (shares - 0.5)).expand(dictionary.scenes, -1, -1)


def matched_grid(evidence: Evidence, residual: Tensor, coords: Tensor, least: float) -> MovingGrid:
    """Make a grid whose points have their matched-filter power, and whose noise is all of `residual`.

    Args:
        evidence: gives the atoms.
        residual: whitened samples, [batch, columns, S, T].
        coords: the points in cells, [batch, K, D].
        least: a point is present only if its power is more than this many times that of the noise.
    """
    atoms = evidence.atoms(coords, torch.ones_like(coords[..., 0], dtype=torch.bool))
    size = (energy(atoms.space) * energy(atoms.time))[:, 0].clamp_min(1e-30)
    noise = (energy(residual, 3) / (evidence.snapshots * evidence.samples)).clamp_min(NOISE_FLOOR)
    ratio = energy(atoms.project(residual)) / (evidence.snapshots * noise[:, None] * size)
    return MovingGrid(
        coords, ratio.clamp_min(1e-3) * noise[:, None] / size, (ratio > least).to(ratio.dtype), noise
    )


def with_peaks(
    evidence: Evidence, scan: Scan, grid: MovingGrid | None, count: int, least: float = 0.0
) -> MovingGrid:
    """Add the `count` highest peaks of the residual to `grid`. With no grid, take the peaks of the data.

    A new point is present only if its power is more than `least` times that of the noise.
    """
    residual = evidence.y if grid is None else grid.posterior(evidence).residual
    new = matched_grid(evidence, residual, scan.peaks(evidence.dictionary, residual.detach(), count), least)
    return new if grid is None else grid.joined(new)


def greedy_grid(evidence: Evidence, count: int) -> MovingGrid:
    """Make a grid of `count` points from the highest peaks of the data, then of their residual, and so on."""
    scan = Scan.of(evidence.dictionary)
    grid = with_peaks(evidence, scan, None, min(_PEAKS_PER_SCAN, count))
    for start in range(_PEAKS_PER_SCAN, count, _PEAKS_PER_SCAN):
        grid = with_peaks(evidence, scan, grid, min(_PEAKS_PER_SCAN, count - start))
    return grid


@functools.lru_cache(maxsize=16)
def latin_hypercube(count: int, axes: int) -> np.ndarray:
    """Return a Latin hypercube [count, axes] in (0, 1), ordered as Roberts' low-discrepancy sequence."""
    ratio = 2.0
    for _ in range(64):  # the root of r^axes = r + 1: the golden ratio for two axes
        ratio = (1 + ratio) ** (1 / max(axes, 2))
    steps = np.r_[1 / count, ratio ** -np.arange(1.0, axes)]
    ranks = (np.outer(np.arange(count), steps) % 1).argsort(0).argsort(0)
    return (ranks + 0.5) / count

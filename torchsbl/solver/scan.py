"""Scanning a residual with the matched filter on a grid, to find where new points should start."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl._core.linalg import largest_magnitude
from torchsbl._core.whitening import Whitening
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.matched import MatchedFilter, PowerBlock

# The last dimension of the grid is cut into segments that each offer their maximum as a candidate. There are
# at least this many in the whole grid, so that neighbouring echoes seldom share one.
_MIN_SEGMENTS = 128
_MOST_CANDIDATES = 1024  # kept from one block of the grid to the next, which bounds the memory
_MIN_SEPARATION = 0.9  # cells: grid points that are nearer than about a cell lie on the same lobe


@dataclass(frozen=True)
class Scan:
    """Picks peaks from a model's matched filter.

    In `peaks`, shapes are fixed and no value is read on the host.
    """

    filter: MatchedFilter

    @classmethod
    def of(cls, dictionary: Dictionary) -> "Scan":
        """Build the scan of `dictionary`, which also serves any selection of its scenes."""
        return cls(dictionary.matched_filter())

    @property
    def is_large(self) -> bool:
        """Whether `shortlisted_peaks` would save most of a costly scan."""
        return self.filter.is_large

    def peaks(
        self, dictionary: Dictionary, residual: Tensor, count: int, whitening: Whitening | None = None
    ) -> Tensor:
        """Return the coordinates [batch, count, D] of the highest peaks, a cell or more apart, best first.

        Args:
            dictionary: that of the scenes in `residual`.
            residual: the samples to scan, [batch, snapshots, S, T].
            count: how many peaks. If there are fewer, the highest is repeated.
            whitening: what has been applied to `residual`, and so must be applied to the atoms.
        """
        wanted = 1 + self.filter.crowd * (count - 1)
        found = [
            self._highest(blocks, wanted) for blocks in self.filter.powers(dictionary, residual, whitening)
        ]
        heights, places = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
        rows, columns, depth = self.filter.parts
        pair = places // len(depth)
        coords = rows[pair // len(columns)] + columns[pair % len(columns)] + depth[places % len(depth)]
        return coords if heights.shape[1] == count == 1 else _separate(dictionary, heights, coords, count)

    def shortlisted_peaks(
        self, dictionary: Dictionary, residual: Tensor, count: int, whitening: Whitening | None
    ) -> Tensor:
        """Do as `peaks`, but search only the strongest rows of the grid. This can miss a faint echo."""
        found = []
        # The scenes are taken singly, because their rows differ and one fills the memory of a scan.
        for n, shortlist in enumerate(self.filter.shortlists(dictionary, residual, whitening)):
            scene = slice(n, n + 1)
            own = None if whitening is None else whitening.select(scene)
            found.append(Scan(shortlist).peaks(dictionary.select(scene), residual[scene], count, own))
        return torch.cat(found)

    def _highest(self, blocks: Iterable[PowerBlock], count: int) -> tuple[Tensor, Tensor]:
        """Return the heights and flat grid indices [batch, n] of the `count` best segments of each block."""
        rows, columns, depth = (len(part) for part in self.filter.parts)
        wanted = min(depth, math.ceil(_MIN_SEGMENTS / (rows * columns)))
        segments = next(n for n in range(wanted, depth + 1) if depth % n == 0)
        best, first = None, 0
        for power, gain in blocks:
            power = power.unflatten(3, (segments, -1))
            heights = (power.amax(-1) * gain).flatten(1)
            heights, order = heights.topk(min(count, heights.shape[1]))
            scenes = torch.arange(power.shape[0], device=power.device)[:, None]
            if power.is_contiguous():
                flat = order.add(scenes, alpha=math.prod(power.shape[1:4])).flatten()
                winners = power.flatten(0, 3).index_select(0, flat).unflatten(0, order.shape)
            else:
                winners = power[
                    scenes, order // (columns * segments), order // segments % columns, order % segments
                ]
            places = winners.max(-1).indices.add(order, alpha=depth // segments)
            if best is not None:
                heights, places = torch.cat([best[0], heights], 1), torch.cat([best[1], places + first], 1)
            if heights.shape[1] > max(count, _MOST_CANDIDATES):
                heights, order = heights.topk(max(count, _MOST_CANDIDATES))
                places = places.gather(1, order)
            best, first = (heights, places), first + power.shape[1] * columns * depth
        assert best is not None
        return best


def _separate(dictionary: Dictionary, heights: Tensor, coords: Tensor, count: int) -> Tensor:
    """Choose the `count` highest of `coords` [batch, n, D], skipping those within a cell of a higher one."""
    peaks = [take_slots(coords, heights.argmax(1, keepdim=True))]
    # Only the first may lie outside the limits: a later one could be its exact alias.
    heights = heights.masked_fill(largest_magnitude(coords - dictionary.clamp(coords)) > 1e-4, -torch.inf)
    later_heights = []
    for _ in range(count - 1):
        near = largest_magnitude(dictionary.difference(coords, peaks[-1])) < _MIN_SEPARATION
        heights = heights.masked_fill(near, -torch.inf)
        height, slot = heights.max(1, keepdim=True)
        peaks.append(take_slots(coords, slot))
        later_heights.append(height)
    if not later_heights:
        return peaks[0]
    later = torch.cat(peaks[1:], 1).where(torch.cat(later_heights, 1)[..., None] > -torch.inf, peaks[0])
    return torch.cat([peaks[0], later], 1)

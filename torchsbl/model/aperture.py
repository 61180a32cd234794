"""Which angles a set of elements measures, how finely, and with what ambiguity. Worked out on the host."""

import math
from dataclasses import dataclass

import numpy as np

from torchsbl.model.axis import Axis, centred_grid, extent

_SAME_RESPONSE = 0.999
_FLAT = 1e-6  # wavelengths


@dataclass(frozen=True)
class Aperture:
    """The direction to a scatterer from one end of a radar, or from both if they share a place.

    Attributes:
        name: aod or aoa.
        axes: the azimuth, the elevation, both or neither.
        deep: the elements differ in `forward`. The axes are then the angles themselves. Otherwise they
            are the direction sines, left and up, in which the phases are linear.
    """

    name: str
    axes: tuple[Axis, ...]
    deep: bool

    @classmethod
    def of(cls, name: str, places: np.ndarray, fov: float | None) -> "Aperture":
        """For elements at `places` [n, 3] (left, up, forward), in wavelengths."""
        spread = np.ptp(places, axis=0) > _FLAT
        rank = int(np.linalg.matrix_rank(places - places.mean(0), tol=_FLAT))
        if rank == 1 and (spread.sum() > 1 or spread[2]):
            raise ValueError(
                f"offsets must not lie on one slanted line, which measures no {name}: give a level line as "
                f"offsets to the left and turn its boresight, got {places.tolist()}"
            )
        if not spread[2]:
            labels = zip((name, f"{name}_elevation"), places.T, spread, strict=False)
            return cls(name, tuple(_sine_axis(label, along, fov) for label, along, ok in labels if ok), False)
        if not spread[0]:
            raise ValueError(
                f"offsets must not lie in the upright plane through the boresight, which cannot tell left "
                f"from right in {name}: give them as (left, up) and turn the boresight by 90°"
            )
        # A tilted panel has depth, yet cannot tell its two sides apart.
        widest = math.pi / 2 if spread[1] and rank == 2 else math.pi
        return cls(name, _angle_axes(name, places, min(fov or widest, widest), bool(spread[1])), True)

    def beams(self, density: int = 1) -> np.ndarray:
        """The grid [n, axes] in cells that a scan steers to: all that is visible, whatever the limits."""
        if not self.axes:
            return np.zeros((1, 0))
        if self.deep:
            ticks = [centred_grid(self.axes[0], 2 * math.pi, density)]
            for axis in self.axes[1:]:
                edges = centred_grid(axis, math.pi, density)
                ticks.append((edges[1:] + edges[:-1]) / 2)  # at a pole the azimuth would have no slope
        else:
            ticks = [centred_grid(axis, 2.0, density) for axis in self.axes]
        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks))
        cells = np.array([axis.cell for axis in self.axes])
        if not self.deep:
            # The corners of a square of sines point nowhere.
            grid = grid[np.linalg.norm((abs(grid) - cells / 4).clip(0), axis=1) <= 1]
        return grid / cells


def _sine_axis(name: str, offsets: np.ndarray, fov: float | None) -> Axis:
    length, period = extent(offsets), _period(offsets)
    high = min(period / 2, 1.0 if fov is None else math.sin(min(fov, math.pi / 2)))
    steps = np.arange(1 / length, min(period / 2, 2.0), 1 / (4 * length))
    places, counts = np.unique(offsets.round(6), return_counts=True)
    sidelobe = abs(np.exp(2j * np.pi * np.outer(steps, places)) @ counts).max(initial=0) / len(offsets)
    return Axis(name, 1 / length, -high, high, period, sidelobe)


def _period(offsets: np.ndarray) -> float:
    """The least step of the direction sine that leaves the response as it was, if one is in reach."""
    places = np.unique((offsets - offsets.min()).round(6))
    steps = np.arange(1, math.floor(2.5 * places[-1]) + 1) / places[-1]
    repeats = abs(np.exp(2j * np.pi * np.outer(steps, places)).mean(1)) > _SAME_RESPONSE
    return float(steps[repeats][0]) if repeats.any() else math.inf


def _angle_axes(name: str, places: np.ndarray, fov: float, tall: bool) -> tuple[Axis, ...]:
    """A cell is the finest in any direction: that of the longest aperture which a turn can sweep."""

    def cell(parts: np.ndarray) -> float:
        return min(1 / math.sqrt(12 * np.linalg.eigvalsh(np.cov(parts.T, bias=True))[-1]), math.pi / 2)

    sidelobe = _sidelobe(places, cell(places), tall)
    azimuth = Axis(name, cell(places[:, ::2]), -fov, fov, 2 * math.pi, sidelobe)
    high = min(fov, math.pi / 2)
    return (azimuth, Axis(f"{name}_elevation", cell(places), -high, high)) if tall else (azimuth,)


def _sidelobe(places: np.ndarray, cell: float, tall: bool) -> float:
    """The highest local maximum, but for the main lobe, of beams steered to a dozen directions."""
    steps = math.ceil(3 * math.pi / cell)
    az = np.arange(2 * steps)[:, None] * math.pi / steps
    el = ((np.arange(steps) + 0.5) / steps - 0.5) * math.pi if tall else np.zeros(1)
    towards = np.stack(np.broadcast_arrays(np.sin(az) * np.cos(el), np.sin(el), np.cos(az) * np.cos(el)), -1)
    rows, columns = np.arange(12) * len(az) // 12, (np.arange(12) % 3 + 1) * len(el) // 4
    weights = np.exp(-2j * np.pi * places @ towards[rows, columns].T) / len(places)
    beams = np.stack([abs(np.exp(2j * np.pi * row @ places.T) @ weights) for row in towards])
    around = np.pad(np.maximum.reduce([np.roll(beams, n, 0) for n in (-1, 0, 1)]), ((0, 0), (1, 1), (0, 0)))
    peaks = beams >= np.maximum.reduce([around[:, :-2], around[:, 1:-1], around[:, 2:]])
    peaks[rows, columns, np.arange(12)] = False
    return float(beams[peaks].max(initial=0))

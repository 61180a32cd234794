"""One parameter of an echo."""

import math
from dataclasses import dataclass

import numpy as np

OVERSAMPLING = 2  # grid points to a cell


@dataclass(frozen=True)
class Axis:
    """A parameter that is searched and estimated.

    Attributes:
        name: what results call it.
        cell: one resolution cell, the step after which an echo no longer resembles itself. If the parameter
            p turns N evenly spaced samples by exp(j 2π p n), it is 1 / N. Solvers work in cells.
        low, high: the search limits.
        period: the step after which the echo repeats, but for a common factor; infinite if it never does.
        sidelobe: the highest sidelobe within a period, as an amplitude, if known. High ones refine the scan.

    A radar's axes are in hertz, seconds and direction sines; in radians for an array with depth.
    """

    name: str
    cell: float
    low: float
    high: float
    period: float = math.inf
    sidelobe: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"an axis must have a name, got {self.name!r}")
        for field in ("cell", "low", "high", "period", "sidelobe"):
            object.__setattr__(self, field, float(getattr(self, field)))
        if not 0 < self.cell < math.inf:
            raise ValueError(f"the cell of {self.name} must be positive and finite, got {self.cell}")
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"{self.name} must have finite limits, low < high, got {self.low}, {self.high}")
        if not self.high - self.low <= self.period * (1 + 1e-6):
            raise ValueError(
                f"the limits of {self.name} must span at most its period, {self.period:g}, "
                f"got {self.low:g} to {self.high:g}; an axis that never repeats has the period math.inf"
            )

    @property
    def cells(self) -> float:
        """Resolution cells between the limits."""
        return (self.high - self.low) / self.cell


def axis_index(names: tuple[str, ...], axis: str) -> int:
    """The place of `axis` among `names`, if it is one of them."""
    if axis not in names:
        raise ValueError(f"axis must be one of {', '.join(names)}, got {axis!r}")
    return names.index(axis)


def oversampling(axis: Axis) -> int:
    """Grid points to a cell. The nearer a sidelobe comes to the main lobe, the less a grid may lose of it."""
    return OVERSAMPLING * (1 + (axis.sidelobe > 0.7) + 2 * (axis.sidelobe > 0.9))


def centred_grid(axis: Axis, span: float, density: int = 1) -> np.ndarray:
    """Evenly spaced values that cover ±`span` / 2 or one period, with zero at the index len // 2.

    `density` is a factor on the usual number of them.
    """
    per_unit = density * oversampling(axis) / axis.cell
    if axis.period <= span * (1 + 1e-6):
        count = math.ceil(per_unit * axis.period - 1e-6)
        return (np.arange(count) - count // 2) * (axis.period / count)
    half = math.ceil(per_unit * span / 2 - 1e-6)
    return np.arange(-half, half + 1) * (span / (2 * half))


def extent(places: np.ndarray) -> float:
    """The length of the filled aperture that resolves as finely as samples at `places` [n] do."""
    count = len(np.unique((places / np.ptp(places)).round(7)))
    return float(max(np.ptp(places) * count / (count - 1), math.sqrt(12) * places.std()))

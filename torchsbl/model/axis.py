"""One parameter that a radar measures."""

from dataclasses import dataclass

import torch
from torch import Tensor

OVERSAMPLING = 2


@dataclass(frozen=True)
class Axis:
    """A parameter axis, in its linear unit: a direction sine, hertz or seconds.

    Attributes:
        name: aod, aod_elevation, aoa, aoa_elevation, doppler or delay.
        cell: one resolution cell. Solvers work in cells.
        low, high: the search limits.
        period: the step after which the echo repeats; infinite if it never does.
        sidelobe: an array's highest sidelobe within a period, as an amplitude.
    """

    name: str
    cell: float
    low: float
    high: float
    period: float
    sidelobe: float = 0.0

    @property
    def cells(self) -> float:
        """Resolution cells between the limits."""
        return (self.high - self.low) / self.cell


def axis_index(names: tuple[str, ...], axis: str) -> int:
    """The place of `axis` among `names`, if it is one of them."""
    if axis not in names:
        raise ValueError(f"axis must be one of {', '.join(names)}, got {axis!r}")
    return names.index(axis)


def centred_grid(count: int, step: float, device: torch.device) -> Tensor:
    """`count` values `step` apart, with zero at index count // 2."""
    return (torch.arange(count, dtype=torch.float64, device=device) - count // 2) * step

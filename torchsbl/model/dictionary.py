"""The signal model as solvers see it: from coordinates to atoms, for a batch of scenes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchsbl.model.atoms import Atoms
from torchsbl.model.axis import Axis


@dataclass(frozen=True)
class Dictionary(ABC):
    """Maps coordinates [batch, K, D], in resolution cells along `axes`, to atoms.

    Attributes:
        cell: one cell in each axis's unit, [D].
        low, centre, period: the lower search limit, the middle of the search and the period (zero
            where there is none), in cells, [D].
        rival_lobes: the scenes [batch] that a solver has marked as having high sidelobes.
    """

    axes: tuple[Axis, ...]
    cell: Tensor
    low: Tensor
    centre: Tensor
    period: Tensor
    rival_lobes: Tensor

    @abstractmethod
    def atoms(self, coords: Tensor, slopes: bool = False) -> Atoms:
        """The atoms at `coords` [batch, K, D], with their slopes if asked."""

    @abstractmethod
    def select(self, scenes: Tensor | slice) -> Self:
        """The dictionary of some of the scenes."""

    @abstractmethod
    def centred(self) -> Self:
        """With slopes that may leave out the turn of an atom as a whole, which no evidence depends on."""

    @abstractmethod
    def to_coords(self, points: Tensor) -> Tensor:
        """Cells [..., D] of `points` [..., D] in the user's units."""

    @abstractmethod
    def to_points(self, coords: Tensor, deviation: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Points [..., D] in the user's units, and their Jacobian [..., D, D] per cell."""

    @property
    @abstractmethod
    def requires_grad(self) -> bool:
        """Whether autograd follows anything that the atoms depend on."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def wrap(self, coords: Tensor) -> Tensor:
        """`coords` moved by whole periods to the period around the middle of the search."""
        return self.centre + self.difference(coords, self.centre)

    def clamp(self, coords: Tensor) -> Tensor:
        """`coords` moved to within the search limits."""
        return coords.clamp(self.low, 2 * self.centre - self.low)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """a − b in cells, the short way round on periodic axes."""
        gap = a - b
        return gap - self.period * (gap.detach() / self.period.clamp_min(1e-9)).round()

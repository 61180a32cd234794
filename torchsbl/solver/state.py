"""The state of a search."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl.model.tensors import indices, pad_slots, take

_SLOTTED = ("coords", "ridge", "active")


@dataclass(frozen=True)
class State:
    """The points of each scene and what was fitted beside them. Slots that are not active are ignored.

    Attributes:
        coords: cells, [batch, K, D].
        ridge: noise over power, [batch, K].
        active: [batch, K].
        cost: −log evidence, [batch].
        converged: [batch].
        diffuse: the level of each group of diffuse power, [batch, groups].
        log_gains: element errors, complex [batch, rx + tx], or [batch, 0] if none are fitted.
    """

    coords: Tensor
    ridge: Tensor
    active: Tensor
    cost: Tensor
    converged: Tensor
    diffuse: Tensor
    log_gains: Tensor

    @classmethod
    def at(cls, coords: Tensor, ridge: Tensor, active: Tensor) -> "State":
        """Points in white noise, not yet fitted."""
        cost, none = torch.full_like(ridge[:, 0], torch.inf), ridge[:, :0]
        return cls(
            coords, ridge, active, cost, torch.ones_like(active[:, 0]), none, none.to(torch.complex128)
        )

    @property
    def count(self) -> Tensor:
        """Active points, [batch]."""
        return self.active.sum(-1)

    def select(self, scenes: Tensor) -> "State":
        """The scenes at the ascending indices `scenes`."""
        return self if len(scenes) == len(self.cost) else State(*(t[scenes] for t in vars(self).values()))

    def updated(self, scenes: Tensor, other: "State") -> "State":
        """With the scenes at the ascending indices `scenes` replaced by those of `other`."""
        if len(scenes) == len(self.cost):
            return other
        if not len(scenes):
            return self
        width = max(self.active.shape[1], other.active.shape[1])
        pairs = zip(vars(self._widened(width)).values(), vars(other._widened(width)).values(), strict=True)
        return State(*(old.index_copy(0, scenes, new) for old, new in pairs))

    def packed(self, most: int | None = None) -> "State":
        """The first `most` active points at the front, in as few slots as hold them (at least one)."""
        width = max(int(self.count.max()), 1)
        if width == self.active.shape[1] <= (most or width) and self.active.all():
            return self
        slots = (~self.active).byte().argsort(dim=1, stable=True)[:, : min(width, most or width)]
        return replace(self, **{name: take(getattr(self, name), slots) for name in _SLOTTED})

    def by_size(self) -> list[Tensor]:
        """The scenes in groups whose counts lie within a factor of two or so."""
        sizes = (self.count + 1).clamp_min(3).double().log2().floor()
        return [indices(sizes == size) for size in sizes.unique()]

    def extended(self, coords: Tensor, ridge: Tensor, active: Tensor) -> "State":
        """With further slots."""
        return replace(
            self,
            coords=torch.cat([self.coords, coords], 1),
            ridge=torch.cat([self.ridge, ridge], 1),
            active=torch.cat([self.active, active], 1),
        )

    def _widened(self, width: int) -> "State":
        if width == self.active.shape[1]:
            return self
        return replace(self, **{name: pad_slots(getattr(self, name), width) for name in _SLOTTED})

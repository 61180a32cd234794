"""The state of a search: the points of each scene, and the parameters of its disturbances.

Scenes have different numbers of points, so each has K slots and a mask of those in use.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchsbl._core.batching import (
    is_whole_batch,
    pad_slots,
    select_each,
    select_fields,
    take_slots,
    true_indices,
    update_each,
    used_slots_first,
)

# What is fitted of one disturbance: a named tuple of tensors that all begin with the batch axis.
Parameters: TypeAlias = tuple[Tensor, ...]

_PER_SCENE = ("coords", "prior_precision", "active", "cost", "converged")
# The work of a fit grows with the square of the slots. The overhead of one more batch equals that of about so
# many pairs of slots, summed over the scenes.
_PAIRS_PER_BATCH = 3000


@dataclass(frozen=True)
class State:
    """The points of each scene and what was fitted beside them. Its methods return changed copies.

    Attributes:
        coords: the coordinates in cells, [batch, K, D].
        prior_precision: the noise variance over the prior variance of each amplitude, [batch, K].
        active: the slots that hold a point, [batch, K]. The others are ignored.
        cost: −log evidence in nats, as of the last fit, [batch].
        converged: whether the last fit reached its tolerance, [batch].
        fitted: the parameters of each disturbance, with the disturbance itself as the key.
    """

    coords: Tensor
    prior_precision: Tensor
    active: Tensor
    cost: Tensor
    converged: Tensor
    fitted: dict[Hashable, Parameters] = field(default_factory=dict)

    @classmethod
    def at(cls, coords: Tensor, prior_precision: Tensor, active: Tensor) -> "State":
        """Make a state of points in white noise that have not been fitted yet."""
        return cls(
            coords,
            prior_precision,
            active,
            torch.full_like(prior_precision[:, 0], torch.inf),
            torch.ones_like(active[:, 0]),
        )

    @cached_property
    def count(self) -> Tensor:
        """The number of points in each scene, [batch]."""
        return self.active.sum(-1)

    def with_fitted(self, disturbance: Hashable, parameters: Parameters) -> "State":
        """Set the `parameters` of one `disturbance`."""
        return replace(self, fitted=self.fitted | {disturbance: parameters})

    def without(self, points: Tensor) -> "State":
        """Remove the points that the mask `points` [batch, K] marks. Their slots stay, empty."""
        return replace(self, active=self.active & ~points)

    def select(self, scenes: Tensor) -> "State":
        """Return the scenes at the indices `scenes` [n], which may come in any order and may repeat."""
        if is_whole_batch(scenes, len(self.cost)):
            return self
        fitted = {key: select_each(values, scenes) for key, values in self.fitted.items()}
        return select_fields(self, scenes, fitted=fitted)

    def updated(self, scenes: Tensor, other: "State") -> "State":
        """Return a copy in which the distinct `scenes` [n], in any order, are the n scenes of `other`."""
        if is_whole_batch(scenes, len(self.cost)):
            return other
        if not len(scenes):
            return self
        width = max(self.active.shape[1], other.active.shape[1])
        old, new = self._widened(width), other._widened(width)
        parts: dict[str, Any] = {
            n: getattr(old, n).index_copy(0, scenes, getattr(new, n)) for n in _PER_SCENE
        }
        fitted = {key: update_each(values, scenes, new.fitted[key]) for key, values in old.fitted.items()}
        return State(**parts, fitted=fitted)

    def where(self, keep: Tensor, other: "State") -> "State":
        """Take this state in the scenes that `keep` [batch] marks, and `other` in the rest."""
        rest = true_indices(~keep)
        return self.updated(rest, other.select(rest))

    def packed(self, most: int | None = None) -> "State":
        """Move the points to the front, in as few slots as hold them: at least one, and at most `most`."""
        if (most is None or self.active.shape[1] <= most) and self.active.all():
            return self
        width = max(int(self.count.max()), 1)
        slots = used_slots_first(self.active)[:, : min(width, most or width)]
        return self._slotted(lambda values: take_slots(values, slots))

    def smallest(self, among: Tensor) -> Tensor:
        """Return the indices of the scenes `among` [batch] that are best fitted next, as one batch.

        These are the scenes with few points, if their empty slots would cost more than a batch of their own.
        Otherwise they are all.
        """
        scenes = true_indices(among)
        if len(scenes) * self.active.shape[1] ** 2 < _PAIRS_PER_BATCH:
            return scenes
        counts = self.count[scenes]
        ascending = counts.sort().values
        # The n smallest scenes need only as many slots as the n-th has points.
        sizes = torch.arange(1, len(scenes) + 1, device=scenes.device)
        saved_pairs, last = (sizes * (ascending[-1] ** 2 - ascending**2)).max(0)
        return scenes if saved_pairs < _PAIRS_PER_BATCH else scenes[counts <= ascending[last]]

    def extended(self, coords: Tensor, prior_precision: Tensor, active: Tensor) -> "State":
        """Append n slots, given by `coords` [batch, n, D], `prior_precision` and `active` [batch, n]."""
        return replace(
            self,
            coords=torch.cat([self.coords, coords], 1),
            prior_precision=torch.cat([self.prior_precision, prior_precision], 1),
            active=torch.cat([self.active, active], 1),
        )

    def _widened(self, width: int) -> "State":
        """Append empty slots up to `width`."""
        if width == self.active.shape[1]:
            return self
        return self._slotted(lambda values: pad_slots(values, width))

    def _slotted(self, change: Callable[[Tensor], Tensor]) -> "State":
        """Apply `change` to every field that has slots."""
        return replace(
            self,
            coords=change(self.coords),
            prior_precision=change(self.prior_precision),
            active=change(self.active),
        )

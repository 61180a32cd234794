"""The unit of work of the selection loop: scenes that have the same disturbances and are fitted together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

from torch import Tensor

from torchsbl._core.batching import select_fields
from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.interface import AnyDisturbance
from torchsbl.selection.joint_model import JointModel, JointSearch
from torchsbl.solver.problem import Problem
from torchsbl.solver.state import State

# Marks the ghosts [batch, K] of a fit: the points that only absorb a small error of the model. The estimator
# drops them after the loop, so the loop skips their fine fit where it can.
GhostFinder: TypeAlias = Callable[[Fit], Tensor]
# A ghost adds no more to the fit than the model error holds. Scenes in which every point adds more than this
# share (−13 dB) of the strongest are not tested, which spares most scenes the cost of the test.
MAX_GHOST_SHARE = 0.05


@dataclass(frozen=True)
class SceneGroup:
    """Scenes under one model, with as many points as `search` allows for now.

    Attributes:
        indices: the places of the scenes in the whole batch, [batch].
        problem: their samples, before any disturbance is applied.
        search: holds their model and their present allowance of points.
        state: their points, and the parameters of their disturbances.
        cut_short: where a further point would have been added but for the allowance, [batch].
        used: the candidate disturbances that are not to be tried, such as those that are or have been in the
            model, [batch, candidates].
        evident: the disturbances that show in the raw samples. They stay without a likelihood test.
        max_points: the limit up to which the allowance may be raised.
    """

    indices: Tensor
    problem: Problem
    search: JointSearch
    state: State
    cut_short: Tensor
    used: Tensor
    evident: tuple[AnyDisturbance, ...]
    max_points: int

    @property
    def model(self) -> JointModel:
        return self.search.model

    @property
    def awaits_points(self) -> Tensor:
        """The scenes [batch] that were cut short by an allowance which can still be raised."""
        return self.cut_short & (self.search.limit < self.max_points)

    def select(self, scenes: Tensor) -> "SceneGroup":
        """Return the scenes at the places `scenes` [n] within this group."""
        problem, state = self.problem.select(scenes), self.state.select(scenes).packed()
        return select_fields(self, scenes, problem=problem, state=state)

    def with_disturbances(self, disturbances: tuple[AnyDisturbance, ...]) -> "SceneGroup":
        """Return the same points under other `disturbances`. New ones get their initial parameters."""
        model = JointModel(disturbances)
        state = model.initial_state(self.problem, self.state)
        return replace(self, search=self.search.using(model), state=state)

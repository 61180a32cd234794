"""The selection loop, which decides which points and which disturbances each scene has.

`SelectionLoop.run` performs steps 1 to 7 of `FastSBL`, under the names that its docstring and docs/method.md
give them. The estimator drops the ghosts afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl._core.batching import true_indices
from torchsbl.disturbance.interface import AnyDisturbance
from torchsbl.selection.beam_search import escape_sidelobes
from torchsbl.selection.group import GhostFinder, SceneGroup
from torchsbl.selection.joint_model import JointModel, JointSearch
from torchsbl.selection.report import Outcome, report
from torchsbl.selection.screening import score_disturbances
from torchsbl.selection.settle import settle
from torchsbl.selection.trials import try_disturbances, try_other_starts
from torchsbl.solver.order import OrderSearch
from torchsbl.solver.problem import Problem
from torchsbl.solver.state import State

# The points that may be added before any disturbance is scored. Clean scenes seldom need more, and in a
# disturbed scene each further point is a wasted fit.
_FIRST_ALLOWANCE = 12


@dataclass(frozen=True)
class SelectionLoop:
    """Explains each scene by points and by any of the candidate disturbances.

    Attributes:
        candidates: the disturbances that a scene may have, in the order in which they are undone.
        false_alarm: the probability that noise adds a point to a scene.
        max_points: the most points in a scene.
        starting_points: gives the points from which the first search grows, or None for no points. It gets
            the problem with its evident disturbances applied, and the search.
        find_ghosts: marks the ghosts of a fit, or is None if the caller will drop none. They stay in the
            outcomes, but may be spared the fine fit, and no disturbance is tried that could explain only a
            part of them.
    """

    candidates: tuple[AnyDisturbance, ...]
    false_alarm: float
    max_points: int
    starting_points: Callable[[Problem, JointSearch], State | None] = lambda problem, search: None
    find_ghosts: GhostFinder | None = None

    def run(self, problem: Problem) -> list[Outcome]:
        """Return the results of all scenes, in groups. Each scene is in exactly one `Outcome`.

        A scene leaves each pass through the loop in one of three ways. It returns to the work list with one
        more disturbance, it returns with a larger allowance of points, or it is reported. The loop ends
        because a disturbance can join a scene only once, and the allowance is bounded.
        """
        work_list = [self._grow(*group) for group in self._group_scenes(problem)]
        outcomes: list[Outcome] = []
        while work_list:
            group = escape_sidelobes(work_list.pop())
            group, settled = settle(group, self.find_ghosts)
            scores = score_disturbances(self.candidates, group, settled)
            with_new_disturbance, is_improved = try_disturbances(self.candidates, group, settled, scores)
            with_more_points, is_extended = _raise_allowance(group, ~is_improved)
            outcomes += report(group, settled, is_final=~(is_improved | is_extended))
            work_list += with_new_disturbance + with_more_points
        return outcomes

    def _group_scenes(self, problem: Problem) -> list[tuple[Tensor, Problem, tuple[AnyDisturbance, ...]]]:
        """Group the scenes by the disturbances that are evident in their raw samples, and by their rivals.

        Returns:
            Each group's indices, its problem and its evident disturbances. Many snapshots are compressed to
            their sums, unless that could hide a disturbance.
        """
        evident = [pair for candidate in self.candidates for pair in candidate.detect(problem)]
        needs_snapshots = torch.zeros(len(problem.y), dtype=torch.bool, device=problem.y.device)
        if problem.compressible:
            for candidate in self.candidates:
                needed = candidate.needs_snapshots(problem)
                if needed is not None:
                    needs_snapshots = needs_snapshots | needed
        traits = torch.stack([needs_snapshots, *(scenes for _, scenes in evident)], 1)
        if problem.rival_points is not None:
            traits = torch.cat([traits, problem.rival_points[:, None]], 1)
        groups = []
        for row in sorted(set(map(tuple, traits.tolist()))):
            keeps_snapshots, *is_present = row[: 1 + len(evident)]
            indices = true_indices((traits == traits.new_tensor(row)).all(1))
            present = tuple(found for (found, _), has in zip(evident, is_present, strict=True) if has)
            part = problem.select(indices)
            groups.append((indices, part if keeps_snapshots else part.compressed(), present))
        return groups

    def _grow(self, indices: Tensor, problem: Problem, evident: tuple[AnyDisturbance, ...]) -> SceneGroup:
        """Find the first points of a group, beside its `evident` disturbances alone."""
        model = JointModel(evident)
        state = model.initial_state(problem)
        corrected = model.apply(problem, state)
        # This may be the second fit of a level array, with the elevation free. If the first one explained the
        # scene with `rival_points` points and no disturbance, this one can win only by doing the same.
        rival_points = 0 if problem.rival_points is None else int(problem.rival_points[0])
        # One point more than the rival's may be needed on the way, and removed again.
        max_points = min(self.max_points, rival_points + 1) if rival_points else self.max_points
        full_search = OrderSearch.of(model, corrected, self.false_alarm, max_points)
        search = replace(full_search, limit=min(full_search.limit, _FIRST_ALLOWANCE))
        points = self.starting_points(corrected, search)
        if points is not None:
            state = replace(points, fitted=state.fitted)
        grown = search.grow(problem, state)
        for disturbance in evident:
            grown = try_other_starts(search, problem, disturbance, grown)
        entries = {disturbance.catalogue_entry for disturbance in evident}
        used = indices.new_tensor([candidate in entries or rival_points > 0 for candidate in self.candidates])
        used = used.bool().expand(len(indices), -1)
        return SceneGroup(
            indices, problem, search, grown.state, grown.cut_short, used, evident, full_search.limit
        )


def _raise_allowance(group: SceneGroup, eligible: Tensor) -> tuple[list[SceneGroup], Tensor]:
    """Double the allowance of the `eligible` scenes [batch] that were cut short, and grow them further.

    Returns:
        A list of those scenes as one group, empty if there are none, and their mask [batch].
    """
    is_extended = group.awaits_points & eligible
    if not is_extended.any():
        return [], is_extended
    part = group.select(true_indices(is_extended))
    # The strong echoes are fitted by now, so further peaks are seldom sidelobes, and each fit is costly.
    limit = min(part.max_points, 2 * part.search.limit)
    search = replace(part.search, limit=limit, addition_threshold=part.search.detection_threshold)
    state, cut_short = search.grow(part.problem, part.state)
    return [replace(part, search=search, state=state, cut_short=cut_short)], is_extended

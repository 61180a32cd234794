"""The layers of `UnrolledSBL`: the schedule that is fixed, and the loop that makes each layer's moves.

`Layers.run` follows the iteration that the docstring of `UnrolledSBL` writes out. Each setting of a layer is
a default value times a learnt factor.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsbl._core.linalg import diagonal
from torchsbl.estimators.block.grid import greedy_grid
from torchsbl.estimators.block.step import (
    IterationSettings,
    MovingGrid,
    PowerUpdate,
    block_iteration,
    gate,
    merge_close_points,
)
from torchsbl.estimators.ghosts.decision import GhostTest
from torchsbl.estimators.unrolled.clutter import Clutter
from torchsbl.estimators.unrolled.gates import Gates
from torchsbl.estimators.unrolled.ghosts import Subtracted, subtract_ghosts
from torchsbl.estimators.unrolled.moves import LayerState, add, drop, packed, refine, split
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.lobes import newton_step_to_peaks
from torchsbl.solver.problem import Problem
from torchsbl.solver.scan import Scan
from torchsbl.solver.threshold import max_identifiable_points

# The moves that a layer can make. Weight files list them in this order.
MOVES = ("add", "split", "block", "refine", "drop", "clutter")
# The layers hold at least this many points if the result has the slots, since narrower ones save little time.
MIN_CAPACITY = 12

# Which of a layer's three step sizes an axis takes. An elevation takes that of its azimuth.
_STEP_INDEX, _OTHER_STEP_INDEX = {"aod": 0, "aoa": 1}, 2
# The share of the penalty that a new point must gain. It is below 1 because between its grid points the scan
# loses about 1 dB on each axis.
_ENTRY_SHARE = 0.5
# A peak with less than this share of the best one's energy may be its sidelobe. A short network has too
# few layers to remove it again.
_SHARE_OF_FIRST = 0.25
# Marquardt's damping. It is small enough for points a tenth of a cell apart to converge.
_DAMPING = 1e-3
# Points closer than this many cells are merged. It is the least distance that a split puts between two.
_MERGE_RADIUS = 0.01
# The peaks that a scan offers beyond the number that may be added. The highest peak on the scan's grid need
# not be the highest after refinement, and under a prior it is even less likely to be the best.
_SPARE_PEAKS, _SPARE_PEAKS_WITH_PRIOR = 4, 13

# The learnt factors of one layer, by name.
_LayerFactors = Mapping[str, Tensor]


@dataclass(frozen=True)
class Stage:
    """The part of one layer that is not learnt.

    Attributes:
        grows: whether the layer may make new points.
        additions: how many new points may come from a scan. If it is zero, the layer does not scan.
        width: the number of slots.
        drop_share: the share of the detection penalty that a point must gain to stay.
    """

    grows: bool
    additions: int
    width: int
    drop_share: float


def schedule(layers: int, slots: int, max_points: int) -> list[Stage]:
    """Plan the width and the moves of each layer.

    The cost of a step grows with the square of the width, and a scan costs as much as three steps. So the
    early layers are narrow, and after the first two only every second layer scans. The last fifth of the
    layers only converge. Echoes that are still missing count as noise and lower every point's gain, so the
    share of the penalty that a point must gain starts low and rises to 1.

    Args:
        layers: the number of layers.
        slots: the slots of the result. The widest layer has half as many, but at least `MIN_CAPACITY`.
        max_points: the most points that the samples can identify.

    Returns:
        One stage for each layer.
    """
    capacity = max(MIN_CAPACITY, slots // 2)
    growing_layers = layers - layers // 5
    per_scan = math.ceil(capacity / min(4, layers))  # four scans can fill the widest layer
    stages = []
    for index in range(layers):
        grows = index < growing_layers
        scans = grows and (index < 2 or index % 2 == 0)
        width = per_scan + math.ceil((capacity - per_scan) * index / max(1, growing_layers - 1))
        stages.append(
            Stage(
                grows=grows,
                additions=per_scan if scans else 0,
                width=min(width, capacity, slots, max_points),
                drop_share=min(1.0, (index + 1) / growing_layers),
            )
        )
    return stages


@dataclass(frozen=True)
class Layers:
    """The network, with the settings of one call.

    Attributes:
        moves: the members of `MOVES` that the layers make.
        factors: the learnt factors on the default settings. Each is [layers, ...], but for the scalar
            "detection", which multiplies the final threshold.
        slots: the slots of the result.
        gates: the tests that a point must pass.
        update: the rule that gives the new powers.
        ghost_test: marks the points that are subtracted before the last scan, or None.
    """

    moves: tuple[str, ...]
    factors: Mapping[str, Tensor]
    slots: int
    gates: Gates
    update: PowerUpdate
    ghost_test: GhostTest | None = None

    def run(self, problem: Problem, scan: Scan) -> tuple[MovingGrid, Clutter | None, Subtracted | None]:
        """Pass a batch of scenes through all layers.

        Args:
            problem: the scenes.
            scan: the matched-filter scan of their dictionary.

        Returns:
            The points after the last layer, the dense clutter if that was fitted, and the ghosts that were
            subtracted, if the layers looked for any.
        """
        # Until the fit has converged, the residual is above any known noise level. Taking the noise from the
        # residual makes the thresholds fall as the fit improves.
        problem = replace(problem, noise=None)
        evidence = Evidence.of(problem)
        state = self._initial_state(evidence)
        clutter = Clutter.of(problem) if "clutter" in self.moves else None
        axes = evidence.dictionary.names
        max_points = max_identifiable_points(evidence.samples, evidence.snapshots, len(axes))
        stages = schedule(len(self.factors["exponent"]), self.slots, max_points)
        last_scan = max(index for index, stage in enumerate(stages) if stage.additions)
        subtracted, evaluated_at = None, state.grid.coords

        for index, stage in enumerate(stages):
            factors = {name: values[index] for name, values in self.factors.items() if values.ndim}
            layer = self._block_settings(factors, axes)
            is_first = index == 0

            must_add = None
            if self.ghost_test is not None and index == last_scan and not is_first and "add" in self.moves:
                state, subtracted = subtract_ghosts(self.ghost_test, problem, state, evaluated_at)
                problem = replace(problem, y=subtracted.y)
                evidence = evidence if clutter is not None else Evidence.of(problem)
                # The scan may use every slot for faint echoes. A split would only replace the ghosts.
                must_add = subtracted.number > 0
                stage = replace(stage, width=stages[-1].width)
            grid = state.grid
            if stage.grows:
                grid = self._add_or_split(state, scan, stage, factors, is_first, must_add)
            if clutter is not None and not is_first:
                clutter = clutter.updated(state.posterior, factors["clutter"], self.gates.softness)
                evidence = Evidence.of(clutter.applied(problem))
            if "block" in self.moves:
                grid = block_iteration(evidence, grid, layer, self.update)
            state, evaluated_at = self._refine(evidence, grid, layer, factors), grid.coords
            if "drop" in self.moves:
                state = self._drop_and_merge(state, stage, layer, factors)

        return (state.grid if "drop" in self.moves else self._threshold_powers(state)), clutter, subtracted

    def _initial_state(self, evidence: Evidence) -> LayerState:
        """Start with one empty slot or, if the layers cannot add points, with a scan's peak in each slot."""
        if "add" in self.moves:
            one = torch.ones_like(evidence.total[:, None])
            grid = MovingGrid(evidence.dictionary.centre * one[..., None], one, 0 * one, one[:, 0])
        else:
            grid = greedy_grid(evidence, min(self.slots, max(1, evidence.samples // 2)))
        first_layer_splits = "add" not in self.moves and "split" in self.moves
        posterior = grid.posterior(evidence, slopes=first_layer_splits)
        return LayerState(grid, posterior, torch.zeros_like(grid.noise))

    def _block_settings(self, factors: _LayerFactors, axes: tuple[str, ...]) -> IterationSettings:
        """Multiply the default settings of the power update and of the steps by one layer's factors."""
        default = IterationSettings()
        step_indices = [_STEP_INDEX.get(name.removesuffix("_elevation"), _OTHER_STEP_INDEX) for name in axes]
        return IterationSettings(
            inflation=default.inflation * factors["inflation"],
            exponent=default.exponent * factors["exponent"],
            threshold=default.threshold * factors["threshold"],
            radius=default.radius * factors["radius"],
            steps=tuple(factors["steps"][index] for index in step_indices),
            softness=self.gates.softness,
        )

    def _add_or_split(
        self,
        state: LayerState,
        scan: Scan,
        stage: Stage,
        factors: _LayerFactors,
        is_first: bool,
        must_add: Tensor | None,
    ) -> MovingGrid:
        """Add peaks of the residual or split a point, whichever explains more in each scene.

        After ghosts were subtracted, `must_add` [batch] marks the scenes that had any. None of their points
        is split. In every scene, all spare peaks of that scan but one may then be added, however faint.
        """
        grid = state.grid
        width = stage.width if "add" in self.moves else grid.power.shape[1]
        added: MovingGrid | None = None
        best_ratio: Tensor | float = 0.0
        if "add" in self.moves and stage.additions:
            peaks = self._residual_peaks(state, scan, stage.additions)
            count = stage.additions if must_add is None else stage.additions + _SPARE_PEAKS - 1
            share_of_first = _SHARE_OF_FIRST if must_add is None else 0.0
            added, best_ratio = add(
                state, self.gates, _ENTRY_SHARE * factors["add"], peaks, count, share_of_first
            )
            if is_first:
                return packed(added, width)
            if must_add is not None:
                best_ratio = best_ratio.masked_fill(must_add[:, None], math.inf)
        if "split" in self.moves:
            grid, was_split = split(state, self.gates, _ENTRY_SHARE * factors["split"], best_ratio, width)
            if added is None:
                return packed(grid, width)
            added = replace(added, presence=added.presence * (was_split == 0))
        return grid if added is None else packed(grid.joined(added), width)

    def _residual_peaks(self, state: LayerState, scan: Scan, additions: int) -> Tensor:
        """Scan the residual for candidates [batch, M, D], and move each one Newton step off the grid."""
        evidence, residual = state.posterior.evidence, state.posterior.residual
        spare = _SPARE_PEAKS if self.gates.log_prior is None else _SPARE_PEAKS_WITH_PRIOR
        peaks = scan.peaks(evidence.dictionary, residual, additions + spare, evidence.whitening)
        return newton_step_to_peaks(evidence, residual, peaks)

    def _refine(
        self, evidence: Evidence, grid: MovingGrid, layer: IterationSettings, factors: _LayerFactors
    ) -> LayerState:
        """Evaluate the posterior at `grid`, and take the refinement step if the layers make that move."""
        needs_slopes = "refine" in self.moves or "split" in self.moves or self.ghost_test is not None
        posterior = grid.posterior(evidence, slopes=needs_slopes)
        if "refine" not in self.moves:
            return LayerState(grid, posterior, torch.zeros_like(grid.noise))
        return refine(posterior, grid, layer, _DAMPING * factors["refine"], self.update)

    def _drop_and_merge(
        self, state: LayerState, stage: Stage, layer: IterationSettings, factors: _LayerFactors
    ) -> LayerState:
        """Drop the points that gain too little and, in the last layers, merge those that coincide."""
        share = stage.drop_share * factors["drop"] if stage.drop_share < 1 else self.factors["detection"]
        grid = drop(state.posterior, state.grid, self.gates, share)
        if not stage.grows:  # in earlier layers, the halves of a split may still be moving apart
            radius = _MERGE_RADIUS * factors["radius"]
            grid = merge_close_points(state.posterior.evidence, grid, replace(layer, radius=radius))
        return replace(state, grid=grid)

    def _threshold_powers(self, state: LayerState) -> MovingGrid:
        """Keep the points whose SNR passes the detection threshold. This ends layers that drop nothing."""
        grid, posterior = state.grid, state.posterior
        atom_energies = diagonal(posterior.gram)[:, : grid.power.shape[1]]
        snr = atom_energies * grid.power / posterior.residual_noise()[:, None]
        min_snr = (self.gates.detection_threshold - 1) * self.factors["detection"]
        return replace(grid, presence=grid.presence * gate(snr, min_snr, self.gates.softness))

"""GOSPA for points that are only partly present."""

import torch
from torch import Tensor

from torchsbl.estimate import Status
from torchsbl.estimators.base import flatten_scenes, normalise
from torchsbl.estimators.unrolled import UnrolledSBL
from torchsbl.model.tensors import TensorLike, as_tensor, positive
from torchsbl.simulation.metrics import assign
from torchsbl.solver.evidence import Evidence

_LEAST_SQUARE = 1e-6  # cells²: keeps the root's gradient finite in a scene that is empty or exact


def soft_gospa(
    estimator: UnrolledSBL,
    y: TensorLike,
    x: TensorLike,
    points: TensorLike,
    valid: TensorLike,
    cutoff: float = 0.5,
) -> Tensor:
    """The loss [...] of each scene, in resolution cells: GOSPA (p = 2, α = 2) over targets and clutter.

    A miss and a false point each cost `cutoff`² / 2 under the root. After `estimator.train()` a point is
    present with the probability that its soft gates leave it, and the cost is the expected one.

    Args:
        y, x: as for the estimator.
        points: the true scatterers [..., K, D] in radians, hertz and seconds, in any order.
        valid: the slots in use, [..., K].
    """
    device = estimator.radar.rx.offsets.device
    y, x, batch = flatten_scenes(estimator.radar, y, x)
    problem, fault, _, _ = normalise(estimator.radar, y.to(device), x.to(device))
    dictionary = problem.dictionary
    points, valid = as_tensor("points", points).to(device), as_tensor("valid", valid).to(device).bool()
    if valid.shape[:-1] != batch or points.shape != (*valid.shape, len(dictionary.axes)):
        raise ValueError(
            f"points and valid must have shapes {[*batch, 'K', len(dictionary.axes)]} and {[*batch, 'K']}, "
            f"got {list(points.shape)} and {list(valid.shape)}"
        )
    if fault.any():
        raise ValueError(f"every scene must be sound, but {Status(int(fault.max())).remedy}")
    points, valid = points.reshape(len(y), *points.shape[-2:]), valid.reshape(len(y), valid.shape[-1])
    if not points[valid].isfinite().all():
        raise ValueError("points must be finite where they are valid")
    grid = estimator._unroll(Evidence.of(problem))
    true = dictionary.to_coords(points.where(valid[..., None], 0.0))
    squares = dictionary.difference(grid.coords[:, None], true[:, :, None]).square().sum(-1)
    cost = expected_cost(squares, valid, grid.presence, positive("cutoff", cutoff))
    return (cost + _LEAST_SQUARE).sqrt().reshape(batch)


def expected_cost(squares: Tensor, valid: Tensor, presence: Tensor, cutoff: float) -> Tensor:
    """GOSPA² [batch] under the best pairing, for squared distances [batch, true, found]."""
    # A pair turns a miss and a false point into a distance, as often as the point is present.
    saving = presence[:, None] * (cutoff**2 - squares).clamp_min(0.0)
    left = (cutoff**2 - saving.detach()).clamp_min(0.0).sqrt()
    slot, paired = assign(left, valid, torch.ones_like(presence, dtype=torch.bool), cutoff)
    saved = (saving.gather(2, slot[..., None])[..., 0] * paired).sum(1)
    return (cutoff**2 / 2 * (valid.sum(1) + presence.sum(1)) - saved).clamp_min(0.0)

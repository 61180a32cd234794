"""From the detections of a raw frame to its moving things."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsbl.estimate import Estimate
from torchsbl.geometry import locate, velocity
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import positive


@dataclass(frozen=True)
class Objects:
    """The moving things of each frame in N slots, strongest first, in SI units. Unused slots hold NaN.

    Means and spreads are over a thing's detections, weighted by their power.

    Attributes:
        position: in the world frame, [..., N, 2 or 3]. NaN if the radar measures no angle.
        covariance: of `position`: the detections' own and their scatter, [..., N, 2 or 3, 2 or 3].
        extent: the sides of the box around the detections, along the world's axes, [..., N, 2 or 3].
        range, velocity: half the path, and the rate at which that shortens, [..., N].
        velocity_std: the detections' own and their scatter, [..., N].
        power: the sum of |β|², [..., N].
        valid: the slots in use, [..., N].
        owner: for each slot of the estimate, the slot of its object, or −1, [..., K].
    """

    position: Tensor
    covariance: Tensor
    extent: Tensor
    range: Tensor
    velocity: Tensor
    velocity_std: Tensor
    power: Tensor
    valid: Tensor
    owner: Tensor


def find_objects(radar: Radar, estimate: Estimate, *, size: float = 0.8) -> Objects:
    """Group the targets of raw frames. Without a Doppler axis nothing is known to move, and there are none.

    Args:
        size: how far apart, in metres, the neighbouring parts of a slow thing may lie.
    """
    if "range" not in estimate.axes:
        raise ValueError(f"the estimate must be of raw frames, with a range axis, got {estimate.axes}")
    size, shape, slots = positive("size", size), estimate.shape, estimate.valid.shape[-1]
    estimate = estimate._map(lambda t: t.detach().reshape(shape.numel(), *t.shape[len(shape) :]))
    moving = (estimate.is_target & ("doppler" in estimate.axes)).cpu().numpy()
    place = locate(radar, estimate)
    speed, speed_std = (velocity(radar, hertz) for hertz in (estimate.doppler, estimate.std("doppler")))
    parts = place.position, place.covariance, estimate.range, speed, speed_std, estimate.power
    position, covariance, reach, speeds, stds, power = (part.double().cpu().numpy() for part in parts)
    owner, found = np.full(moving.shape, -1), []
    for frame, chosen in enumerate(moving):
        each = [part[frame, chosen] for part in (position, covariance, reach, speeds, stds, power)]
        owner[frame, chosen] = labels = _groups(*each, size)
        found.append(
            [_summary(*(part[labels == n] for part in each)) for n in range(labels.max(initial=-1) + 1)]
        )
    width, dims = max([1, *map(len, found)]), position.shape[-1]
    fields = [
        np.full((len(found), width, *tail), np.nan) for tail in [(dims,), (dims, dims), (dims,), *[()] * 4]
    ]
    for frame, things in enumerate(found):
        for field, values in zip(fields, zip(*things, strict=True), strict=False):
            field[frame, : len(things)] = values
    tensors = [torch.from_numpy(f).to(estimate.points).reshape(*shape, *f.shape[1:]) for f in fields]
    owners = torch.from_numpy(owner).to(estimate.points.device).reshape(*shape, slots)
    return Objects(*tensors, ~tensors[-1].isnan(), owners)


def _groups(
    position: np.ndarray,
    covariance: np.ndarray,
    reach: np.ndarray,
    speed: np.ndarray,
    speed_std: np.ndarray,
    power: np.ndarray,
    size: float,
) -> np.ndarray:
    """The group [n] of each detection, numbered from the strongest group."""
    if not len(power):
        return np.zeros(0, int)
    apart = np.linalg.norm(position[:, None] - position, axis=-1)
    apart = np.where(np.isnan(apart), abs(reach[:, None] - reach), apart)
    distance = np.hypot(apart / size, (speed[:, None] - speed) / 1.5)
    distance[np.triu_indices(len(power))] = np.inf
    root = np.arange(len(power))
    for index in np.flatnonzero(distance.min(1) < 1):
        root[index] = root[distance[index].argmin()]
    _, labels = np.unique(root, return_inverse=True)
    return (-np.bincount(labels, power)).argsort(kind="stable").argsort()[labels]


def _summary(
    position: np.ndarray,
    covariance: np.ndarray,
    reach: np.ndarray,
    speed: np.ndarray,
    speed_std: np.ndarray,
    power: np.ndarray,
) -> tuple[np.ndarray | float, ...]:
    """The leading fields of `Objects` for one group."""
    weights = power / power.sum()
    centre, mean_speed = weights @ position, weights @ speed
    offsets = position - centre
    spread = np.einsum("n,nij->ij", weights, covariance + offsets[:, :, None] * offsets[:, None])
    speed_spread = np.sqrt(weights @ (speed_std**2 + (speed - mean_speed) ** 2))
    return centre, spread, np.ptp(position, axis=0), weights @ reach, mean_speed, speed_spread, power.sum()

"""From a false-alarm probability to the peak that a new point must reach."""

import functools
import math

from torchsbl.model.axis import Axis


@functools.lru_cache(maxsize=256)
def peak_ratio(false_alarm: float, snapshots: int, axes: tuple[Axis, ...]) -> float:
    """The matched-filter power, over its mean, that noise exceeds somewhere with probability `false_alarm`.

    Summed over the snapshots that power is a Gamma field, and the leading terms of its expected Euler
    characteristic count the peaks above a level.
    """
    low, high = float(snapshots), 3.0 * snapshots - 3 * math.log(false_alarm) + 100
    for _ in range(50):
        level = (low + high) / 2
        roughness = math.sqrt(math.pi / 3) * (level - snapshots + 1) / math.sqrt(level)
        log_tail = (
            snapshots * math.log(level) - level - math.lgamma(snapshots) - math.log(level - snapshots + 1)
        )
        log_peaks = log_tail + sum(math.log1p(axis.cells * roughness) for axis in axes)
        low, high = (level, high) if log_peaks > math.log(false_alarm) else (low, level)
    return high / snapshots

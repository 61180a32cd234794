"""A whole capture through a named estimator, a batch at a time."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from tqdm import tqdm

from torchsbl.estimate import Estimate
from torchsbl.estimators.base import Estimator
from torchsbl.estimators.block_mm import BlockMMSBL
from torchsbl.estimators.fast import FastSBL
from torchsbl.estimators.unrolled import UnrolledSBL
from torchsbl.frames.estimator import FrameEstimator
from torchsbl.io import Capture
from torchsbl.io.report import Report
from torchsbl.model.ambiguity import doppler_limit

# Each with the samples in a batch: a second or a few of work, between steps of the progress bar.
ESTIMATORS: dict[str, tuple[type[Estimator], int]] = {
    "fast": (FastSBL, 2_400_000),
    "block-mm": (BlockMMSBL, 150_000),
    "unrolled": (UnrolledSBL, 150_000),
}


def report_of(capture: Capture, name: str = "fast", device: str = "cpu", **options: Any) -> Report:
    """Estimate every scene. `options` that are not None go to the estimator."""
    capture, parts = capture._batched(), []
    build, samples = ESTIMATORS[name]
    radar = capture.radar
    if not build._inspects_waveform:
        radar = radar.replace(max_doppler=doppler_limit(radar, capture._symbols) or radar.max_doppler)
    estimator = build(radar, **{key: value for key, value in options.items() if value is not None})
    estimates = _estimates(estimator.to(device).eval(), capture, samples)
    with (
        torch.no_grad(),
        tqdm(total=capture._scenes, unit="scene", delay=0.5, leave=False, disable=None) as bar,
    ):
        for estimate in estimates:
            parts.append(Report.of(radar, estimate))
            bar.update(len(parts[-1]))
    return Report.cat(parts)


def _estimates(estimator: Estimator, capture: Capture, samples: int) -> Iterator[Estimate]:
    if capture.y is not None and capture.x is not None:
        size = max(1, samples // math.prod(capture.y.shape[1:]))
        yield from map(estimator, capture.y.split(size), capture.x.split(size))
    elif capture.adc is not None and capture.chirp is not None:
        frames = FrameEstimator(estimator, capture.chirp)
        yield from (frames(capture.adc[index : index + 1]) for index in range(len(capture.adc)))

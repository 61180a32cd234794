"""Calibrate arrays with 1 dB and 10° rms element errors from unlabelled scenes; hold the result to the bound.

python examples/self_calibration.py
"""

import math
import time

import numpy as np
import torch

from torchsbl import Array, FastSBL, Radar, calibrate
from torchsbl.bounds import deterministic_crb
from torchsbl.simulation import Interval, Scene, paper_radar, score, simulate

SCENE = Scene.scattered(scnr_db=-10.0)


def with_errors(array: Array, rng: np.random.Generator) -> Array:
    """The errors less their phase ramp, which no unlabelled scene can tell from a turn of the array."""
    offsets, phases = array.offsets.numpy(), math.radians(10) * rng.normal(size=array.size)
    phases -= np.polyval(np.polyfit(offsets, phases, 1), offsets)
    return array.with_gains(10 ** (rng.normal(size=array.size) / 20) * np.exp(1j * phases))


def errors(assumed: Radar, actual: Radar, trials: int, seed: int) -> tuple[torch.Tensor, ...]:
    """Per trial: Σ (error / root bound)² on each axis, targets detected and present, false targets."""
    y, x, truth = simulate(actual, SCENE, trials, seed=seed)
    result = score(actual, x, truth, FastSBL(assumed)(y, x))
    bound = deterministic_crb(actual, x, truth.points, truth.amplitudes, valid=truth.valid)
    ratios = result.error.square() / bound.covariance.diagonal(dim1=-2, dim2=-1)
    squares = ratios.where(result.detected[..., None], 0.0).sum(1)
    return squares, result.detected.sum(1), truth.is_target.sum(1), result.false_targets


def main(arrays: int = 4, scenes: int = 200, trials: int = 100) -> dict[str, list[Interval]]:
    nominal, rng, seconds = paper_radar(), np.random.default_rng(0), 0.0
    runs: dict[str, list[tuple[torch.Tensor, ...]]] = {"none": [], "learnt": [], "true": []}
    for n in range(arrays):
        actual = nominal.replace(tx=with_errors(nominal.tx, rng), rx=with_errors(nominal.rx, rng))
        y, x, _ = simulate(actual, SCENE, scenes, seed=2 * n)
        start = time.process_time()
        learnt = calibrate(nominal, y, x)
        seconds += time.process_time() - start
        for name, assumed in zip(runs, (nominal, learnt, actual), strict=True):
            runs[name].append(errors(assumed, actual, trials, seed=2 * n + 1))
    print(f"{seconds / arrays:.1f} s a calibration\n\n| Gains | aod | aoa | Doppler | Detected | False |")
    print("|---" * 6 + "|")
    ratios = {}
    for name, parts in runs.items():
        squares, detected, present, false = (torch.cat(column) for column in zip(*parts, strict=True))
        ratios[name] = [Interval.of_mean(axis, detected).sqrt() for axis in squares.T]
        cells = [name, *(f"{ratio:.2f}" for ratio in ratios[name]), f"{detected.sum()} of {present.sum()}"]
        print("|", " | ".join(cells), f"| {false.sum()} |")
    return ratios


if __name__ == "__main__":
    main()

"""Calibrate arrays with 1 dB and 10° rms element errors from unlabelled scenes; hold the result to the bound.

python examples/self_calibration.py
"""

import math
import time
from collections import defaultdict

import numpy as np
import torch

from torchsbl import Array, FastSBL, Radar, UnrolledSBL, calibrate
from torchsbl.bounds import deterministic_crb
from torchsbl.simulation import Interval, Scene, paper_radar, score, simulate

SCENE = Scene.scattered(scnr_db=-10.0)


def with_errors(array: Array, rng: np.random.Generator) -> Array:
    """The errors less their phase ramp, which no unlabelled scene can tell from a turn of the array."""
    offsets, phases = array.offsets.numpy(), math.radians(10) * rng.normal(size=array.size)
    phases -= np.polyval(np.polyfit(offsets, phases, 1), offsets)
    return array.with_gains(10 ** (rng.normal(size=array.size) / 20) * np.exp(1j * phases))


def measure(estimator: FastSBL | UnrolledSBL, actual: Radar, trials: int, seed: int) -> list[torch.Tensor]:
    """Per trial: Σ (error / root bound)² on each axis, targets detected and present, false ones, seconds."""
    y, x, truth = simulate(actual, SCENE, trials, seed=seed)
    start = time.process_time()
    estimate = estimator(y, x)
    seconds = torch.full((trials,), (time.process_time() - start) / trials)
    result = score(actual, x, truth, estimate)
    bound = deterministic_crb(actual, x, truth.points, truth.amplitudes, valid=truth.valid)
    ratios = result.error.square() / bound.covariance.diagonal(dim1=-2, dim2=-1)
    squares = ratios.where(result.detected[..., None], 0.0).sum(1)
    return [squares, result.detected.sum(1), truth.is_target.sum(1), result.false_targets, seconds]


def report(runs: dict[str, list[list[torch.Tensor]]]) -> dict[str, list[Interval]]:
    """Print a table, and return the rms of error over root bound on each axis."""
    print("| Estimator, gains | aod | aoa | Doppler | Detected | False targets | ms a scene |")
    print("|---" * 7 + "|")
    ratios = {}
    for name, parts in runs.items():
        squares, detected, present, false, seconds = (torch.cat(rows) for rows in zip(*parts, strict=True))
        ratios[name] = [Interval.of_mean(axis, detected).sqrt() for axis in squares.T]
        cells = [name, *(f"{ratio:.2f}" for ratio in ratios[name]), f"{detected.sum()} of {present.sum()}"]
        print("|", " | ".join(cells), f"| {false.sum()} | {1e3 * seconds.mean():.1f} |")
    return ratios


def main(arrays: int = 4, scenes: int = 200, trials: int = 100) -> dict[str, list[Interval]]:
    nominal, rng, runs = paper_radar(), np.random.default_rng(0), defaultdict(list)
    for n in range(arrays):
        actual = nominal.replace(tx=with_errors(nominal.tx, rng), rx=with_errors(nominal.rx, rng))
        y, x, _ = simulate(actual, SCENE, scenes, seed=2 * n)
        start = time.process_time()
        learnt = calibrate(nominal, y, x)
        left = torch.outer(learnt.tx.gains / actual.tx.gains, learnt.rx.gains / actual.rx.gains)
        decibels, degrees = 20 * left.abs().log10().std(), left.angle().rad2deg().std()
        print(f"{time.process_time() - start:.1f} s; channels left {decibels:.3f} dB and {degrees:.3f}° rms")
        for kind in (FastSBL, UnrolledSBL):
            for name, assumed in (("none", nominal), ("learnt", learnt), ("true", actual)):
                runs[f"`{kind.__name__}`, {name}"].append(measure(kind(assumed), actual, trials, 2 * n + 1))
    return report(runs)


if __name__ == "__main__":
    main()

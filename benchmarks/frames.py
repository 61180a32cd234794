"""The figures of docs/frames.md: sensitivity, close pairs, stated errors and time, on simulated raw frames.

python benchmarks/frames.py
"""

import math
import time

import numpy as np
import torch
from torch import Tensor

from torchsbl import Array, Chirp, Estimate, FastSBL, FrameEstimator, Pulses, Radar
from torchsbl.frames import simulate_frame

RADAR = Radar(77e9, Pulses(60e-6), Array([0.0, 2.0]), Array(4), monostatic=True)
CHIRP = Chirp(21e12, 4e6)
ESTIMATOR = FrameEstimator(FastSBL(RADAR), CHIRP)
SAMPLES, FRAMES = 64 * 8 * 128, 100
RNG = np.random.default_rng(0)


def frames(
    metres: np.ndarray, sines: np.ndarray, speeds: np.ndarray, snr_db: float, loops: int = 64
) -> Tensor:
    """Of scatterers [frames, K] of random phase, each `snr_db` above the noise when 64 loops are summed."""
    towards = np.stack([np.sqrt(1 - sines**2), sines], -1)
    amplitudes = math.sqrt(10 ** (snr_db / 10) / SAMPLES) * np.exp(2j * np.pi * RNG.random(metres.shape))
    each = zip(metres[..., None] * towards, -speeds[..., None] * towards, amplitudes, strict=True)
    return torch.stack(
        [simulate_frame(RADAR, CHIRP, *one, loops=loops, seed=n) for n, one in enumerate(each)]
    )


def drawn(count: int = FRAMES, points: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ranges, direction sines and speeds."""
    shape = count, points
    return RNG.uniform(2, 26, shape), RNG.uniform(-0.7, 0.7, shape), RNG.uniform(1, 4, shape)


def matched(estimate: Estimate, metres: np.ndarray, sines: np.ndarray, slack: float) -> Tensor:
    """Whether each frame's targets include every scatterer, within 0.1 m and `slack` in its sine."""
    near = (estimate.range[:, None] - torch.tensor(metres)[..., None]).abs() < 0.1
    near &= (estimate.aoa.sin()[:, None] - torch.tensor(sines)[..., None]).abs() < slack
    return (near & estimate.is_target[:, None]).any(-1).all(-1)


def main() -> None:
    torch.set_num_threads(1)
    for snr in (14, 16, 18, 20):
        metres, sines, speeds = drawn()
        found = matched(ESTIMATOR(frames(metres, sines, speeds, snr)), metres, sines, 0.1)
        print(f"one mover at {snr} dB: {found.double().mean():.0%} found")
    for beams in (0.7, 0.35):
        metres, sines, speeds = (values.repeat(2, 1) for values in drawn())
        sines = sines + np.array([0, beams / 4])
        found = matched(ESTIMATOR(frames(metres, sines, speeds, 42)), metres, sines, beams / 16)
        print(f"a pair {beams} beams apart in one cell, at 42 dB each: {found.double().mean():.0%} parted")
    metres, sines, speeds = drawn()
    estimate = ESTIMATOR(frames(metres, sines, speeds, 30))
    for axis, true in (
        ("range", metres),
        ("aoa", np.arcsin(sines)),
        ("doppler", 2 * speeds / RADAR.wavelength),
    ):
        ratio = (estimate.value(axis)[:, 0] - torch.tensor(true[:, 0])) / estimate.std(axis)[:, 0]
        print(
            f"one mover at 30 dB, rms error over stated error in {axis}: {ratio.square().mean().sqrt():.2f}"
        )
    adc = frames(*drawn(16, 30), 30, loops=255)
    ESTIMATOR(adc[0])
    for part in (adc[:1], adc):
        start = time.process_time()
        ESTIMATOR(part)
        each = 1e3 * (time.process_time() - start) / len(part)
        print(f"30 movers, 255 loops, {len(part)} frames a call: {each:.0f} ms a frame")


if __name__ == "__main__":
    main()

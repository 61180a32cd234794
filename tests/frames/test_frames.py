"""Raw frames, dechirped from the definition."""

import math

import numpy as np
import pytest
import torch

from torchsbl import Array, BlockMMSBL, Chirp, FastSBL, FrameEstimator, Pulses, Radar, Status, locate

RADAR = Radar(77e9, Pulses(92e-6), Array([0.0, 2.0]), Array(4), monostatic=True)
CHIRP = Chirp(60e12, 2.5e6)
LOOPS, SAMPLES = 32, 64
BIN = 299_792_458.0 * 2.5e6 / (2 * 60e12 * SAMPLES)


def frames(objects, count=1, errors=0.0):
    """`objects` are (amplitude, metres, radians, m/s), over noise of unit variance."""
    rng = np.random.default_rng(0)

    def noise(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)

    loop, tx, rx, sample = np.ogrid[:LOOPS, :2, :4, :SAMPLES]
    echo = np.zeros((LOOPS, 2, 4, SAMPLES), complex)
    for amplitude, metres, angle, speed in objects:
        cycles = (2 * tx + 0.5 * rx) * math.sin(angle) + 2 * speed / RADAR.wavelength * 92e-6 * (
            2 * loop + tx
        )
        echo += amplitude * np.exp(2j * np.pi * (cycles - metres / BIN * sample / SAMPLES))
    return (echo * (1 + errors * noise(count, 1, 2, 4, 1))).conj() + noise(count, *echo.shape)


@pytest.mark.parametrize(("build", "errors"), [(FastSBL, 0.0), (FastSBL, 0.08), (BlockMMSBL, 0.0)])
def test_each_object_is_reported_once_with_its_range(build, errors):
    objects = [(300.0, 20.5 * BIN, -0.3, 1.5), (10j, 41.27 * BIN, 0.5, 0.0), (1.0, 20.9 * BIN, 0.4, -2.5)]
    estimate = FrameEstimator(build(RADAR), CHIRP)(frames(objects, errors=errors)[0])
    assert estimate.status == Status.OK and estimate.valid.sum() == 3
    assert estimate.is_target[:3].tolist() == [True, False, True]
    amplitudes, metres, angles, speeds = (np.array(column) for column in zip(*objects, strict=True))
    np.testing.assert_allclose(estimate.range[:3], metres, atol=0.05 * BIN)
    np.testing.assert_allclose(estimate.doppler[:3] * RADAR.wavelength / 2, speeds, atol=0.01)
    np.testing.assert_allclose(estimate.amplitudes[:3, 0], amplitudes, rtol=0.1 + 3 * errors)
    expected = metres[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    np.testing.assert_allclose(locate(RADAR, estimate).position[:3], expected, atol=0.01 + errors)
    assert estimate.noise_variance == pytest.approx(1.0, abs=0.1)


def test_the_stated_range_error_is_honest():
    estimate = FrameEstimator(FastSBL(RADAR), CHIRP)(frames([(0.2, 30.3 * BIN, 0.1, 2.0)], count=40))
    assert (estimate.valid.sum(-1) == 1).all()
    assert 0.7 < ((estimate.range - 30.3 * BIN) / estimate.std("range"))[:, 0].square().mean().sqrt() < 1.3


def test_empty_and_bad_frames():
    adc = torch.from_numpy(frames([], count=3)).cfloat()
    adc[1], adc[2, 0, 0, 0, 0] = 0, math.nan
    estimate = FrameEstimator(FastSBL(RADAR), CHIRP)(adc)
    assert estimate.status.tolist() == [Status.OK, Status.OK, Status.NON_FINITE_SAMPLES]
    assert not estimate.valid.any() and estimate.points.dtype == torch.float32


def test_too_few_slots_are_reported():
    adc = frames([(1.0, 10 * BIN, 0.0, 1.0), (2.0, 40 * BIN, 0.0, 1.0)])
    estimate = FrameEstimator(FastSBL(RADAR), CHIRP, max_detections=1)(adc)
    assert estimate.status.item() == Status.COMPONENT_LIMIT
    assert estimate.range.item() == pytest.approx(40 * BIN, abs=0.01)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"adc must have shape \[..., loops, 2 tx, 4 rx, samples\]"):
        FrameEstimator(FastSBL(RADAR), CHIRP)(torch.ones(8, 4, 2, 16))


@pytest.mark.parametrize(
    "objects",
    [
        [(100.0, 20.3 * BIN, 0.26, 0.0), (1.0, 23 * BIN, -0.7, 0.25)],
        [(1.0, 20.3 * BIN, 0.26, 2.0), (0.9, 20.3 * BIN, 0.26, 2.3)],
        [(2.0, 10 * BIN, 0.0, 1.0), (1.0, 63.6 * BIN, -0.4, 4.0)],
    ],
    ids=["beside a wall", "within a cell", "in the last half bin"],
)
def test_what_a_bin_resolves_the_frame_keeps(objects):
    estimate = FrameEstimator(FastSBL(RADAR), CHIRP)(frames(objects)[0])
    assert estimate.range[estimate.valid].tolist() == pytest.approx([o[1] for o in objects], abs=0.2 * BIN)

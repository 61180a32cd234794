"""Raw frames, dechirped from the definition."""

import math

import numpy as np
import pytest
import torch

from torchsbl import Array, BlockMMSBL, Chirp, FastSBL, FrameEstimator, Pulses, Radar, Status, locate
from torchsbl.findings import describe
from torchsbl.frames import find_objects
from torchsbl.frames.window import window_kernel

RADAR = Radar(77e9, Pulses(92e-6), Array([0.0, 2.0]), Array(4), monostatic=True)
CHIRP = Chirp(60e12, 2.5e6)
LOOPS, SAMPLES = 32, 64
BIN = 299_792_458.0 * 2.5e6 / (2 * 60e12 * SAMPLES)


def frames(objects, count=1, errors=0.0, radar=RADAR, loops=LOOPS, noise=1.0):
    """`objects` are (amplitude, metres, radians, m/s), level with the radar, in noise of rms `noise`."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)

    tx, rx = (array.offsets.reshape(array.size, -1)[:, 0].numpy() for array in (radar.tx, radar.rx))
    times = 92e-6 * np.arange(loops * len(tx)).reshape(loops, -1, 1)
    echo = np.zeros((loops, len(tx), len(rx), SAMPLES), complex)
    for amplitude, metres, angle, speed in objects:
        cycles = (tx[:, None] + rx) * math.sin(angle) + 2 * speed / radar.wavelength * times
        doppler_share = 2 * speed / radar.wavelength / CHIRP.sample_rate
        beat = np.exp(2j * np.pi * (doppler_share - metres / BIN / SAMPLES) * np.arange(SAMPLES))
        walk = speed * (times[..., None] - times.mean()) / BIN * (np.arange(SAMPLES) / SAMPLES - 0.5)
        echo += amplitude * np.exp(2j * np.pi * (cycles[..., None] + walk)) * beat
    gains = 1 + errors * normal(count, 1, len(tx), len(rx), 1)
    return (echo * gains).conj() + noise * normal(count, *echo.shape)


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


def estimate_frames(adc, radar=RADAR, **settings):
    return FrameEstimator(FastSBL(radar, **settings), CHIRP)(adc)


def assert_finds_exactly(estimate, objects, radar=RADAR, degrees=1.0):
    """Each of `objects` once, as what it is, and nothing else."""
    assert estimate.status == Status.OK and estimate.valid.sum() == len(objects), str(estimate)
    seen = torch.stack(
        [estimate.range / BIN, estimate.aoa.rad2deg(), estimate.doppler * radar.wavelength / 2], 1
    )
    for _, metres, angle, speed in objects:
        gaps = (seen - torch.tensor([metres / BIN, math.degrees(angle), speed])).nan_to_num().abs()
        [slot] = ((gaps < torch.tensor([0.2, degrees, 0.1])).all(1) & estimate.valid).nonzero()[:, 0]
        assert estimate.is_target[slot] == (speed != 0)


def test_the_kernel_is_the_transform_of_a_tone():
    for length, tapered in ((33, True), (64, True), (4, False)):
        shape = window_kernel(length, tapered, torch.float64, torch.device("cpu"))
        window = np.hanning(length + 1)[:-1] if tapered else np.ones(length)
        tones, offsets = np.array([[-1.3217], [0.4], [0.4 + 1e-3]]), shape.offsets.numpy()
        spectrum = np.fft.fft(
            window / np.linalg.norm(window) * np.exp(2j * np.pi * tones * np.arange(length) / length)
        )
        value, slope = shape.at(torch.from_numpy(tones[:, 0])).unbind(1)
        np.testing.assert_allclose(
            value.numpy() * np.exp(1j * shape.phase_per_bin * (tones - offsets)),
            spectrum[:, offsets],
            atol=1e-5,
        )
        np.testing.assert_allclose((slope[1] + slope[2]) / 2, (value[2] - value[1]) / 1e-3, atol=0.02)


@pytest.mark.parametrize("errors", [0.0, 0.1])
def test_all_stated_errors_are_honest(errors):
    objects = [
        (30.0, 10.4 * BIN, 0.5, 0.0),
        (5.0, 21.2 * BIN, -0.4, 8.0),
        (2, 33 * BIN, 0, 0),
        (0.3, 45.7 * BIN, 0.1, -2),
    ]
    estimate = estimate_frames(frames(objects, count=40, errors=errors))
    assert (estimate.valid.sum(-1) == 4).all()
    _, metres, angles, speeds = torch.tensor(objects).T
    for axis, true in (("range", metres), ("aoa", angles), ("doppler", 2 * speeds / RADAR.wavelength)):
        assert (
            0.65
            < ((estimate.value(axis)[:, :4] - true) / estimate.std(axis)[:, :4]).square().mean().sqrt()
            < 1.4
        )
    if errors:  # 13 of the 16 real numbers can be seen
        assert estimate.disturbances["element_errors"].median() == pytest.approx(
            0.1 * (13 / 32) ** 0.5, rel=0.25
        )
    else:
        assert not estimate.disturbances


@pytest.mark.parametrize("speed", [2.0, 8.0], ids=["slow", "beyond the alias"])
@pytest.mark.parametrize("phase", [0.0, 1.5, 3.1, 4.6])
def test_a_pair_within_a_beam_is_parted_whatever_its_phase(speed, phase):
    objects = [(3.0, 20.3 * BIN, 0.1, speed), (3 * np.exp(1j * phase), 20.3 * BIN, 0.27, speed)]
    assert_finds_exactly(estimate_frames(frames(objects)[0]), objects)


def test_a_pair_is_parted_on_a_board_with_errors():
    still = [
        (10.0, n * BIN, angle, 0.0) for n, angle in ((8.2, -0.5), (31.6, 0.6), (44.1, 0.0), (55.4, -0.2))
    ]
    objects = [(3.0, 20.3 * BIN, 0.1, 2.0), (3j, 20.3 * BIN, 0.27, 2.0), *still]
    assert_finds_exactly(estimate_frames(frames(objects, errors=0.15)[0]), objects, degrees=2)


def test_the_shoulder_of_a_stronger_echo_is_found():
    objects = [(10.0, 20 * BIN, 0.5, 2.0), (3.0, 22.3 * BIN, -0.3, 2.1)]
    assert_finds_exactly(estimate_frames(frames(objects)[0]), objects)


def test_a_mover_beyond_the_search_limit_leaves_no_ghost():
    objects = [(1.0, 10 * BIN, 0.2, 1.0), (3.0, 30 * BIN, 0.0, 8.0)]
    assert_finds_exactly(estimate_frames(frames(objects)[0], RADAR.replace(max_doppler=2500.0)), objects[:1])


@pytest.mark.parametrize(
    "tx, rx, loops",
    [
        ([0.0], [0, 0.5, 1, 1.5], 32),
        ([0.0, 2, 4], [0, 0.5, 1, 1.5], 12),
        ([0.0, 2], [0, 0.5, 1, 1.5], 3),
        ([[0, 0], [1, 0.5], [2, 0]], [[0, 0], [0.5, 0], [1, 0], [1.5, 0]], 16),
        (2.0 * np.arange(12), [0, 0.5, 1, 1.5], 10),
    ],
)
def test_other_boards(tx, rx, loops):
    radar = RADAR.replace(tx=Array(tx), rx=Array(rx))
    objects = [(20.0, 9.3 * BIN, -0.6, 0.0), (8.0, 25.6 * BIN, 0.3, 7.5), (5.0, 47.1 * BIN, 0.1, -2.2)]
    assert_finds_exactly(estimate_frames(frames(objects, radar=radar, loops=loops)[0], radar), objects)


def test_one_loop_states_no_velocity_and_lets_none_bend_an_angle():
    estimate = estimate_frames(frames([(20.0, 30.3 * BIN, 0.3, 3.0)], loops=1)[0])
    assert estimate.axes == ("aoa", "range") and estimate.valid.sum() == 1
    assert abs(estimate.aoa[0] - 0.3) < min(4 * estimate.std("aoa")[0], 0.01)
    assert not find_objects(RADAR, estimate).valid.any()


def test_real_samples_give_each_echo_once():
    objects = [(200.0, 6.3 * BIN, 0.3, 0.0), (5.0, 25.6 * BIN, -0.3, 1.5)]
    estimate = estimate_frames((frames(objects)[0].real + 2048).round().astype(np.uint16))
    assert_finds_exactly(estimate, objects)
    np.testing.assert_allclose(estimate.amplitudes[:2, 0], [200, 5], rtol=0.05)
    assert estimate.noise_variance == pytest.approx(0.5 + 1 / 12, rel=0.1)


def test_strong_still_echoes_of_a_real_board_give_no_target():
    """Leakage and two reflectors under phase noise, drift, a spur, a bent ramp and an I/Q image."""
    rng = np.random.default_rng(1)
    echoes = frames(
        [(1e3, 0.4 * BIN, 0, 0), (1e3, 12.4 * BIN, 0.3, 0), (1e2, 37.7 * BIN, -0.2, 0)], 8, 0.1, noise=0
    )
    chirps, shape = np.arange(2 * LOOPS).reshape(LOOPS, 2, 1, 1), (8, 2 * LOOPS)
    drift = (rng.normal(0, 1e-3, (*shape, 2)) @ [1, 1j]).cumsum(1) + 2e-3j * rng.standard_normal(shape)
    turns = 4e-3 * np.sin(0.9 * chirps) + rng.normal(0, 2e-3, (8, LOOPS, 2, 1, SAMPLES))
    echoes = echoes * np.exp(
        drift.reshape(8, LOOPS, 2, 1, 1) + 1j * (turns + 0.1 * np.linspace(-1, 1, SAMPLES) ** 2)
    )
    estimate = estimate_frames(echoes + 0.01 * echoes.conj() + frames([], 8))
    assert not estimate.is_target.any() and (estimate.valid.sum(1) == 3).all()
    assert estimate.power[:, 2].sqrt().tolist() == pytest.approx([100] * 8, rel=0.15)


def test_a_moving_radar_sees_still_things_as_clutter():
    speeds, angles = np.array([9.0, 3.0]), np.array([-0.7, 0.1, 0.6, 0.3])
    objects = [(3.0, (10 + 12 * n) * BIN, angle, 1.5 * (n == 3)) for n, angle in enumerate(angles)]
    adc = [
        frames([(a, m, angle, v + own * math.cos(angle)) for a, m, angle, v in objects])[0] for own in speeds
    ]
    radar = RADAR.replace(rx=Array(4, velocity=np.c_[speeds, 0 * speeds]))
    for estimate in estimate_frames(np.array(adc), radar):
        assert_finds_exactly(estimate, objects)


def test_there_is_no_cap_on_detections():
    rng, radar = np.random.default_rng(0), RADAR.replace(tx=Array(1))
    cell = radar.wavelength / (2 * 128 * 92e-6)
    grid = [(4 + 4.1 * r, 6.2 * d + 3) for r in range(15) for d in range(-10, 10)]
    objects = [(np.exp(6j * rng.random()), r * BIN, rng.uniform(-1, 1), d * cell) for r, d in grid]
    estimate = estimate_frames(frames(objects, radar=radar, loops=128)[0].astype(np.complex64), radar)
    assert estimate.status == Status.OK and estimate.is_target.sum() == 300


def test_too_few_components_are_reported():
    adc = frames([(3.0, 20.3 * BIN, 0.1, 2.0), (3j, 20.3 * BIN, 0.6, 2.0)])[0]
    assert estimate_frames(adc, max_components=1).status == Status.COMPONENT_LIMIT


def test_false_alarm_trades_faint_echoes_against_noise():
    adc = frames([(0.05, 30.3 * BIN, 0.1, 2.0)], count=40).astype(np.complex64)
    strict, lax = (estimate_frames(adc, false_alarm=probability) for probability in (1e-6, 0.1))
    near = [(e.valid & ((e.range - 30.3 * BIN).abs() < BIN)).sum() for e in (strict, lax)]
    assert strict.valid.sum() == near[0] < near[1] - 5 and lax.valid.sum() - near[1] <= 4


STILL = [(50.0, n * BIN, angle, 0.0) for n, angle in ((8.2, -0.5), (21.6, 0.6), (34.1, 0.0), (55.4, -0.2))]


def test_what_is_wrong_with_a_board_is_said():
    intact = frames(STILL)[0]
    clipped = intact.real.clip(-120, 120) + 1j * intact.imag.clip(-120, 120)
    scrambled = intact * np.exp(1j * np.array([[0, 2.5, -1, 1.9], [0.4, 0.2, 3, -2]]))[..., None]
    estimate = estimate_frames(
        np.array([intact.round(), clipped, scrambled, intact * np.array([[1], [1], [0], [1]])])
    )
    assert estimate.status.tolist() == [Status.OK, Status.MODEL_MISMATCH, Status.MODEL_MISMATCH, Status.OK]
    count = (abs(intact.real) >= 120).sum() + (abs(intact.imag) >= 120).sum()
    assert estimate.disturbances["clipped_samples"].tolist() == [0, count, 0, 0]
    assert "receiver 2 is dead" in [entry["text"] for entry in describe(estimate[3].disturbances)]
    assert_finds_exactly(estimate[3], STILL)


@pytest.mark.parametrize("scale", [1e-25, 1e15])
def test_the_result_depends_on_neither_scale_nor_other_frames(scale):
    adc = frames(STILL, count=3, errors=0.1).astype(np.complex64)
    alone, among = estimate_frames(adc[1] * np.float32(scale)), estimate_frames(adc)[1]
    torch.testing.assert_close(alone.points, among.points, rtol=0, atol=1e-3)
    torch.testing.assert_close(alone.amplitudes / scale, among.amplitudes, rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_frame_without_noise(dtype):
    objects = [(1.0, 20.5 * BIN, -0.3, 1.5), (0.1, 41.27 * BIN, 0.5, 0.0), (1e-3, 50 * BIN, 0.0, -7.0)]
    assert_finds_exactly(estimate_frames(frames(objects, noise=0)[0].astype(dtype)), objects, degrees=0.01)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"waveform": Pulses(times=[0, 1e-4, 3e-4])}, "one interval"),
        ({"rx_combiner": np.eye(4) + 0j}, "rx_combiner"),
        ({"rx": Array([[0, 0, 0], [0.5, 0, 0], [0, 0, 0.5], [0.5, 0, 0.5]])}, "line or planar"),
    ],
)
def test_a_radar_that_gives_no_raw_frames_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        FrameEstimator(FastSBL(RADAR.replace(**changes)), CHIRP)


def test_a_radar_that_is_changed_in_place_gets_a_new_setup():
    radar = RADAR.replace(rx=Array(4, gains=torch.ones(4, dtype=torch.complex128)))
    estimator, adc = FrameEstimator(FastSBL(radar), CHIRP), frames([(3.0, 20 * BIN, 0.3, 1.0)])
    before = estimator(adc)
    radar.rx.calibration.mul_(2)
    after = estimator(adc)
    assert float(before.power[0, 0] / after.power[0, 0]) == pytest.approx(4, rel=1e-3)


def test_a_chirp_may_be_given_as_arrays():
    chirp = Chirp(np.array(60e12), torch.tensor(2.5e6), range_bias=np.array(0.0), image_band=np.array(False))
    estimate = FrameEstimator(FastSBL(RADAR), chirp)(frames([(3.0, 20 * BIN, 0.3, 0.0)]))
    assert float(estimate.range[0, 0]) == pytest.approx(20 * BIN, abs=0.05 * BIN)

"""Estimates from each kind of radar, of echoes written from the definitions."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from torchsbl import (
    OFDM,
    Array,
    BlockMMSBL,
    ChannelEstimates,
    FastSBL,
    Pulses,
    Radar,
    Status,
    UnrolledSBL,
    locate,
)
from torchsbl.baselines import SOMP, NewtonisedOMP
from torchsbl.bounds import deterministic_crb
from torchsbl.geometry import bearings, locate_points
from torchsbl.simulation import paper_radar, simulate

PULSES = Pulses(40e-6)
RING = [[0.5 * math.sin(a), 0.0, 0.5 * math.cos(a)] for a in 2 * np.pi * np.arange(7) / 7]
CYLINDER = [*RING, *([left, 0.4, forward] for left, _, forward in RING)]
POINT = {
    "aod": 0.3,
    "aoa": -0.5,
    "aod_elevation": 0.1,
    "aoa_elevation": 0.3,
    "doppler": 3500.0,
    "delay": 3e-7,
}


def observed(gaussian, echo, snapshots=4, noise=0.01):
    amplitudes = gaussian(1, snapshots)
    y = torch.tensordot(amplitudes.T, torch.from_numpy(echo)[None], 1)
    return y + noise * gaussian(*y.shape), amplitudes


@pytest.mark.filterwarnings("ignore::torchsbl.AmbiguityWarning")
def test_a_lone_echo_is_found_within_its_bound(setup, gaussian, defined_echo):
    radar, x, dictionary = setup
    point = {name: POINT[name] for name in dictionary.names}
    y, amplitudes = observed(gaussian, defined_echo(radar, x[0], **point))
    estimate = FastSBL(radar)(y, x[0])
    bound = deterministic_crb(radar, x[0], [list(point.values())], amplitudes, 1e-4)
    assert estimate.is_target.sum() == estimate.valid.sum() == 1
    for name, value in point.items():
        assert abs(estimate.value(name)[0] - value) < 4 * bound.std(name)
    torch.testing.assert_close(estimate.amplitudes[:1], amplitudes, atol=0.05, rtol=0)
    if len(point) < 4:
        coarse = SOMP(radar, 1)(y, x[0]).points[None]
        assert (
            dictionary.select(slice(1)).to_coords(coarse).sub(dictionary.to_coords(bound.points)).abs().max()
            < 0.5
        )


@pytest.mark.parametrize(("offsets", "elevation"), [(RING, None), (CYLINDER, 0.5), (CYLINDER, -1.4)])
def test_an_array_with_depth_sees_behind_itself(offsets, elevation, gaussian):
    radar, azimuths = Radar(868e6, Pulses(), Array(1), Array(offsets)), np.radians([130.0, -179.9, 60.0])
    echoes = radar.rx.response(azimuths, None if elevation is None else np.full(3, elevation))
    y = gaussian(3, 20, 1) * echoes[:, None] + 0.001 * gaussian(3, 20, radar.rx.size)
    estimate = FastSBL(radar)(y[..., None], [[1]])
    assert estimate.axes == ("aoa", "aoa_elevation")[: 1 + (elevation is not None)]
    np.testing.assert_allclose(estimate.aoa[estimate.valid], azimuths, atol=1.5e-3)
    np.testing.assert_allclose(estimate.aoa_elevation[:, 0], elevation or np.nan, atol=1e-3)


@pytest.mark.parametrize(("tx", "rx"), [(4, RING), (RING, CYLINDER), (RING, RING)])
def test_positions_behind_a_ring_are_located_with_the_covariance_of_autograd(tx, rx):
    tx, rx = Array(tx, position=[0, 0, 2.0], boresight=0.2), Array(rx, position=[30, 5, 1.0], boresight=2.5)
    radar = Radar(3e9, OFDM(1e5, 2e-6), tx, rx)
    names = [axis.name for axis in radar.angle_axes]
    place = torch.tensor([55.0, -20.0, 6.0], dtype=torch.float64)[: len(names)]
    for axes in (names, [*names, "delay"]):
        measure = lambda position, axes=axes: torch.stack([bearings(radar, position)[name] for name in axes])  # noqa: E731
        covariance = torch.diag(torch.tensor([1e-4] * len(names) + [1e-17], dtype=torch.float64)[: len(axes)])
        location, slopes = (
            locate_points(radar, axes, measure(place), covariance),
            torch.func.jacrev(measure)(place),
        )
        assert measure(place)[1].abs() > math.pi / 2
        torch.testing.assert_close(location.position, place)
        torch.testing.assert_close(
            location.covariance, (slopes.T @ covariance.inverse() @ slopes).inverse(), rtol=1e-5, atol=1e-7
        )


@pytest.mark.parametrize("monostatic", [False, True])
def test_still_things_are_clutter_to_a_moving_radar(monostatic, gaussian, defined_echo):
    ends = (Array(4, boresight=0.4, velocity=[50.0, 30.0]) for _ in range(2))
    radar, x = Radar(30e9, Pulses(60e-6), *ends, monostatic=monostatic, max_doppler=2e3), gaussian(4, 16)
    points = [(-0.2, 0.1, 0.0), (0.7, -0.6, 1500.0), (0.3, 0.8, 5000.0)]
    y = sum(observed(gaussian, defined_echo(radar, x, aod=d, aoa=a, doppler=f))[0] for d, a, f in points)
    estimate = FastSBL(radar)(y, x)
    assert sorted(estimate.doppler[estimate.valid].tolist()) == pytest.approx([0, 1500], abs=3)
    assert estimate.doppler[estimate.is_target].tolist() == pytest.approx([1500], abs=3)


def test_a_path_before_zero_delay_is_found_in_channel_estimates(gaussian, defined_echo):
    radar = Radar(5e9, ChannelEstimates(312.5e3 * np.r_[-28:-1:2, -1, 1:28:2, 28]), Array(1), Array(3))
    y, _ = observed(gaussian, defined_echo(radar, np.ones((1, 1, 30)), aoa=0.2, delay=-20e-9))
    estimate = FastSBL(radar)(y)
    assert estimate.axes == ("aoa", "delay")
    assert estimate.delay[estimate.valid].tolist() == pytest.approx([-20e-9], abs=1e-10)


def test_staggered_pulses_reach_past_their_mean_rate(gaussian, defined_echo):
    times = 40e-6 * (np.arange(24) + 0.4 * np.sin(np.arange(24) ** 2))
    radar, x = Radar(30e9, Pulses(times=times), Array(1), Array(2), max_doppler=40e3), np.ones((1, 24))
    estimate = FastSBL(radar)(observed(gaussian, defined_echo(radar, x, doppler=31e3))[0], x)
    assert estimate.doppler[estimate.valid].tolist() == pytest.approx([31e3], abs=3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("pilots", [False, True])
def test_a_band_that_lies_elsewhere_names_the_key(centred, pilots, gaussian, defined_echo):
    x = torch.ones(1, 4, 32) if pilots else gaussian(1, 4, 32).sgn()
    right, wrong = (
        Radar(30e9, OFDM(120e3, 2e-6, centred=c), Array(1), Array(2)) for c in (centred, not centred)
    )
    y, _ = observed(gaussian, defined_echo(right, x, aoa=0.2, doppler=900.0, delay=1.15e-6), noise=1.0)
    SOMP(right, 1)(y, x)
    with pytest.warns(UserWarning, match=f"set ofdm_centred to {str(centred).lower()}"):
        SOMP(wrong, 1)(y, x)


@pytest.mark.parametrize("build", [FastSBL, NewtonisedOMP])
@pytest.mark.parametrize("snapshots", [3, 40])
def test_a_covariance_gives_what_its_snapshots_give(build, snapshots, gaussian):
    radar = Radar(1e9, Pulses(), Array(1), Array(8))
    y = 3 * gaussian(2, snapshots, 2) @ radar.rx.response([0.5, -0.3]) + 0.1 * gaussian(2, snapshots, 8)
    direct, brief = (
        build(radar)(y[..., None], [[1]]),
        build(radar).from_covariance(y.mT @ y.conj() / snapshots, snapshots),
    )
    assert direct.valid.sum() == 4
    for name in ("aoa", "power", "covariance", "noise_variance"):
        torch.testing.assert_close(getattr(brief, name), getattr(direct, name), rtol=1e-3, atol=1e-9)


def test_what_is_no_covariance_is_refused_or_flagged():
    estimator = FastSBL(Radar(1e9, Pulses(), Array(1), Array(2)))
    with pytest.raises(ValueError, match="Hermitian and positive semidefinite"):
        estimator.from_covariance([[1.0, 2.0], [2.0, 1.0]], 10)
    estimate = estimator.from_covariance(torch.eye(2) * torch.tensor([math.nan, 0, 1])[:, None, None], 10)
    assert estimate.status.tolist() == [Status.NON_FINITE_SAMPLES, Status.OK, Status.OK]
    assert estimate.noise_variance[1:].tolist() == pytest.approx([0, 1])


def test_values_for_each_scene_give_what_a_radar_for_each_gives(gaussian, defined_echo, monkeypatch):
    gains, x, real = 1 + 0.3 * gaussian(2, 3, 4), gaussian(3, 8), gaussian(5, 3, 2).real

    def radar(at=(slice(None),) * 2):
        rx = Array(
            4,
            gains=gains[at],
            position=(real[0] + torch.tensor([50, 0]))[at[1]],
            boresight=(3 + real[1, :, 0] / 9)[at[1]],
            velocity=real[2][at[1]],
        )
        return Radar(
            30e9,
            PULSES,
            Array(3, position=[0, 0], boresight=0.0),
            rx,
            noise_variance=1e-4 * (1 + real[3, :, 0].abs())[at[1]],
        )

    places = list(np.ndindex(2, 3))
    scenes = [
        observed(gaussian, defined_echo(radar(at), x, aod=0.5, aoa=-0.6, doppler=900.0)) for at in places
    ]
    y, amplitudes = (torch.stack(part).unflatten(0, (2, 3)) for part in zip(*scenes, strict=True))
    monkeypatch.setattr(FastSBL, "_chunk_size", lambda self, scene: 4)
    whole = FastSBL(radar())(y, x)
    bound = deterministic_crb(radar(), x, [[0.5, -0.6, 900.0]], amplitudes).location()
    for at in places[1::2]:
        alone = FastSBL(radar(at))(y[at], x)
        torch.testing.assert_close(whole[at].points, alone.points)
        torch.testing.assert_close(whole[at].noise_variance, alone.noise_variance)
        torch.testing.assert_close(
            locate(radar(), whole).position[at][0], locate(radar(at), alone).position[0]
        )
        own = deterministic_crb(radar(at), x, [[0.5, -0.6, 900.0]], amplitudes[at]).location()
        torch.testing.assert_close(bound.covariance[at], own.covariance)
    with pytest.raises(ValueError, match=r"must broadcast to those of y, \[3\], got \[2, 3\]"):
        FastSBL(radar())(y[0], x)


def test_a_state_dict_carries_the_gains_and_one_without_them_keeps_them():
    given = np.array([1j, 2.0])
    plain, calibrated = (FastSBL(Radar(3e10, PULSES, Array(1), Array(2, gains=g))) for g in (None, given))
    calibrated.load_state_dict(plain.state_dict())
    plain.load_state_dict(calibrated.state_dict())
    assert plain.radar.rx.gains.tolist() == calibrated.radar.rx.gains.tolist() == [1j, 2]
    calibrated.load_state_dict({"radar.rx.calibration": torch.ones(2)})
    assert calibrated.radar.rx.gains.tolist() == [1, 1] and given.tolist() == [1j, 2]
    with pytest.raises(RuntimeError, match="calibration"):
        FastSBL(Radar(3e10, PULSES, Array(1), Array(3))).load_state_dict(plain.state_dict())


@pytest.mark.parametrize(
    "cast", [nn.Module.half, nn.Module.float, lambda m: m.to(torch.bfloat16), copy.deepcopy]
)
def test_casts_and_copies_keep_the_geometry_and_the_parameters(cast):
    gains = nn.Parameter(torch.tensor([1j, 2 - 1j]))
    rx = Array([0.1, 0.6], position=[1000.1, 0.3], gains=gains)
    radar = cast(Radar(3e10, PULSES, Array(np.int64(6)), rx, rx_combiner=[[0.1j, 1.0]]))
    assert radar.rx.position.tolist() == [1000.1, 0.3] and radar.rx.offsets.tolist() == [0.1, 0.6]
    assert [p.tolist() for p in radar.parameters()] == [[1j, 2 - 1j]] and radar.tx.size == 6
    assert radar.rx_combiner.tolist() == [[0.1j, 1.0]] and radar.to("meta").rx_combiner.is_meta


@pytest.mark.parametrize("build", [FastSBL, BlockMMSBL, UnrolledSBL])
def test_the_default_dtype_changes_nothing(build):
    radar = paper_radar().replace(waveform=Pulses(41e-6))  # whose tables no other test has made
    y, x, _ = simulate(radar)
    torch.set_default_dtype(torch.float64)
    try:
        wide = build(radar)(y, x)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(wide.points, build(radar)(y, x).points)


def test_a_long_capture_has_its_amplitudes_and_zeros_in_the_empty_slots(gaussian):
    radar, amplitudes = Radar(1e9, Pulses(), Array(1), Array(3)), gaussian(2**16, 1)
    y = amplitudes * radar.rx.response([0.5]) + 1e-3 * gaussian(2**16, 3)
    found = FastSBL(radar, max_components=3)(y[..., None], [[1]]).amplitudes
    torch.testing.assert_close(found, nn.functional.pad(amplitudes.T, (0, 0, 0, 2)), atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Pulses(1.0, times=[0, 1]), "an interval or times, got both"),
        (lambda: Pulses(times=[0, 2, 1]), "times must ascend"),
        (lambda: ChannelEstimates([0, 1e6, 1e6]), "subcarriers must all differ"),
        (lambda: Radar(1e9, PULSES, Array(1), Array([[0, 0, 0], [0, 0, 0.5]])), "one slanted line"),
        (lambda: Radar(1e9, PULSES, Array(1), Array(2), rx_combiner=np.ones((2, 3))), r"\[chains, 2 rx\]"),
        (lambda: Radar(1e9, PULSES, Array(1), Array(2, velocity=[1, 0])), "a moving rx needs a boresight"),
        (lambda: Radar(1e9, PULSES, Array(1), Array(2), noise_variance=[1, 0]), "noise_variance must be pos"),
        (lambda: run(Pulses()), "needs an interval or times for its 3 pulses"),
        (lambda: run(Pulses(times=[0, 1])), "times must list all 3 pulses"),
        (lambda: run(PULSES, rx_combiner=np.ones((4, 2, 2))), "weights for all 3 pulses"),
        (lambda: run(PULSES, Array(1, boresight=0, velocity=[1, 0])), "moving tx depends on aod"),
    ],
)
def test_bad_setups_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def run(waveform, tx=None, **options):
    return FastSBL(Radar(1e9, waveform, tx or Array(1), Array(2), **options))(
        np.ones((1, 2, 3)), np.ones((1, 3))
    )

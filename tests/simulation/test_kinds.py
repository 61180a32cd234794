"""Every kind of radar, and a signal model: the samples against the echo written out, and their score."""

import math

import numpy as np
import pytest
import torch

from torchsbl import OFDM, Array, Axis, ChannelEstimates, Estimate, Pulses, Radar, SignalModel
from torchsbl.simulation import (
    Faults,
    Fixed,
    Scattered,
    Scene,
    hybrid_radar,
    paper_radar,
    ring_finder,
    score,
    simulate,
)

AOD, AOA, VELOCITY, DELAY = 0.3, -0.5, 6.0, 4e-7
ONE = Scene(Fixed(aod=[AOD], aoa=[AOA], velocity=[VELOCITY], delay=[DELAY]), Fixed(), noise_variance=0.0)
TIMES, TONES = np.array([0, 31, 83, 112, 166]) * 1e-6, np.array([-3, -1, 2, 7]) * 1e5
LINK = Radar(30e9, ChannelEstimates(TONES, times=TIMES), Array(2), Array(3))


class Logarithm(SignalModel):
    """Not finite at zero, which empty slots hold."""

    axes = (Axis("pitch", 0.03, 1.0, 2.0),)

    def forward(self, points):
        return torch.exp(2j * math.pi * points.log() * torch.arange(32))


def turn(cycles):
    return np.exp(2j * np.pi * cycles)


def line(count, angle):
    return turn(0.5 * np.arange(count) * math.sin(angle))


def assert_echo(radar, expected, scene=ONE):
    y, x, truth = simulate(radar, scene)
    np.testing.assert_allclose(y[0, 0], truth.amplitudes[0, 0, 0].item() * expected(x[0].numpy()), atol=1e-9)


def test_pulses_at_any_times_on_a_moving_receiver():
    radar = Radar(30e9, Pulses(times=TIMES), Array(2), Array(3, boresight=math.pi / 2, velocity=(0, 20)))
    doppler = (2 * VELOCITY + 20 * math.cos(AOA)) / radar.wavelength
    assert_echo(radar, lambda x: np.outer(line(3, AOA), line(2, AOD) @ x * turn(doppler * TIMES)))


def test_a_combiner_that_changes_with_each_pulse():
    radar = hybrid_radar(tx=2, rx=8, chains=3, pulses=5)
    weights, times = radar.rx_combiner.numpy(), 40e-6 * np.arange(5)
    np.testing.assert_allclose(weights[2] @ weights[2].conj().T, np.eye(3), atol=1e-12)
    heard = (weights @ line(8, AOA)).T
    assert_echo(radar, lambda x: heard * (line(2, AOD) @ x) * turn(2 * VELOCITY / radar.wavelength * times))
    jammed = Scene(Fixed(), Fixed(), faults=Faults(jammer_db=200, jammer_aoa=AOA))
    signal = simulate(radar, jammed).y[0, 0].numpy() / heard
    np.testing.assert_allclose(signal[1:], signal[:-1], rtol=1e-6)


def test_channel_estimates():
    parts = line(3, AOA), line(2, AOD), turn(2 * VELOCITY / LINK.wavelength * TIMES), turn(-DELAY * TONES)
    assert_echo(LINK, lambda x: np.einsum("r,t,p,s->rtps", *parts))
    weak, strong = (simulate(LINK, ONE.replace(scnr_db=db)).y for db in (0, 20))
    torch.testing.assert_close(strong, 10 * weak)


def test_the_faults_of_channel_estimates_go_by_receiver_and_packet():
    faults = Faults(dead_channels=[1], lost_pulses=[3], timing_jitter=5e-8)
    ratio = (simulate(LINK, ONE.replace(faults=faults)).y / simulate(LINK, ONE).y)[0, 0].numpy()
    assert not ratio[1].any() and not ratio[:, :, 3].any()
    delays = np.angle(ratio[::2, :, :3]) / TONES
    assert np.ptp(delays, axis=(0, 1, 3)).max() < 1e-15 < np.ptp(delays)


def test_centred_ofdm():
    radar = Radar(30e9, OFDM(120e3, 2e-6, centred=True), Array(1), Array(1))
    tones, times = 120e3 * np.arange(-4, 4), np.arange(8) / (8 * 120e3)
    waves = turn(np.outer(tones, times - DELAY)) * turn(2 * VELOCITY / radar.wavelength * times)
    assert_echo(radar, lambda x: x @ waves / math.sqrt(8), ONE.replace(symbols=1, subcarriers=8))


def test_a_ring_alone_takes_a_source_from_behind():
    behind = Scene.direction_finding(targets=Fixed(aoa=[2.3]), noise_variance=0.0)
    places = np.arange(8) * math.pi / 4
    assert_echo(ring_finder(8), lambda x: turn(2 / math.pi * np.cos(2.3 - places))[:, None], behind)
    for targets in (behind.targets, Scattered(aoa=(0, 2.3))):
        with pytest.raises(ValueError, match="front from back"):
            simulate(paper_radar(), Scene(targets))


def test_a_signal_model_is_drawn_within_its_limits():
    y, x, truth = simulate(Logarithm(), Scene.sources(noise_variance=0.0), 64)
    pitch = truth.value("pitch")[truth.valid]
    assert x is None and 1 <= pitch.min() < 1.05 and 1.95 < pitch.max() <= 2 and not truth.valid.all()
    torch.testing.assert_close(y, truth.amplitudes.mT @ Logarithm()(truth.points.clamp_min(1)))
    narrow = simulate(Logarithm(), Scene.sources(targets=Scattered((3, 3), limits=[(1.2, 1.3)]))).truth
    assert ((narrow.points - 1.25).abs() <= 0.05).all()


@pytest.mark.parametrize("model", [Logarithm(), LINK, ring_finder()], ids=["model", "csi", "ring"])
def test_errors_are_scored_on_the_models_own_axes(model):
    _, x, truth = simulate(model, Scene.sources(targets=Scattered((1, 1))), 4)
    step = torch.zeros_like(truth.points).index_fill(-1, torch.tensor(0), 0.003)
    result = score(model, x, truth, Estimate.from_points(truth.points + step, axes=truth.axes))
    assert result.detected.all()
    torch.testing.assert_close(result.error, step)


@pytest.mark.parametrize(
    ("scene", "message"),
    [
        (Scene(), "Scene.sources"),
        (Scene.sources(faults=Faults(jitter=0.1)), "cannot have faults"),
        (Scene.sources(targets=Fixed(points=[(1.0, 2.0)])), "one entry for each of pitch"),
        (Scene.sources(targets=Fixed(points=[(-1.0,)])), r"not finite at the point \[-1.0\]"),
    ],
)
def test_a_scene_that_a_model_cannot_have_is_refused(scene, message):
    with pytest.raises(ValueError, match=message):
        simulate(Logarithm(), scene)

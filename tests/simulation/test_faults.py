"""Each fault against what it must do to the samples of the same trial without it."""

import math

import numpy as np
import pytest
import torch

from torchsbl.simulation import Faults, Fixed, Scene, ofdm_radar, paper_radar, simulate

RADAR, EMPTY = paper_radar(), Scene(Fixed(), Fixed(), noise_variance=4.0)
NOISELESS = Scene(scnr_db=None, noise_variance=0.0)


def pair(scene, radar=RADAR, trials=8, **faults):
    """(faulty, sound) samples."""
    return (simulate(radar, s, trials).y.numpy() for s in (scene.replace(faults=Faults(**faults)), scene))


def test_a_released_seed_gives_its_samples():
    y = simulate(RADAR, Scene.scattered(dense_clutter_db=0), [3], seed=7).y
    assert complex(y.sum()) == pytest.approx((-101.15290925470364 + 250.47392697187948j), rel=1e-12)


def test_a_trial_is_the_same_in_any_batch():
    scene = Scene(faults=Faults(jammer_db=10, bursts=2, loss_rate=0.1, phase_noise=0.1, clip_level=2))
    torch.testing.assert_close(simulate(RADAR, scene, [2]).y, simulate(RADAR, scene, 3).y[2:])


def test_a_jammer_is_a_plane_wave_at_its_level():
    added = np.subtract(*pair(EMPTY, jammer_db=20, jammer_aoa=math.radians(30)))
    np.testing.assert_allclose(added[:, :, 1:], 1j * added[:, :, :-1])  # π sin 30° an element
    assert np.mean(abs(added) ** 2) == pytest.approx(400, rel=0.1)


def test_each_channel_has_its_own_noise_level():
    decibels = 20 * np.log10(abs(np.divide(*pair(EMPTY, noise_spread_db=6))))
    assert np.ptp(decibels, axis=(1, 3)).max() < 1e-9 and 5 < abs(decibels).max() <= 6


def test_bursts_hit_so_many_pulses():
    added = np.subtract(*pair(EMPTY, trials=64, bursts=3, burst_db=30))
    assert (added.any(2).sum((1, 2)) == 3).all()
    assert np.mean(abs(added[added != 0]) ** 2) == pytest.approx(4000, rel=0.2)


def test_lost_pulses_are_zeros_and_the_rest_is_untouched():
    y, sound = pair(Scene(), lost_pulses=[5, 6], loss_rate=0.25)
    assert not y[..., 5:7].any() and (y[..., 7:] == 0).all(2).mean() == pytest.approx(0.25, abs=0.06)
    np.testing.assert_allclose(y[y != 0], sound[y != 0])


def test_a_dead_channel_keeps_its_noise():
    y, sound = pair(Scene(scnr_db=None), dead_channels=[3])
    np.testing.assert_allclose(y[:, :, 3], (sound - simulate(RADAR, NOISELESS, 8).y.numpy())[:, :, 3])
    np.testing.assert_allclose(y[:, :, :3], sound[:, :, :3])


def test_an_offset_is_constant_in_each_channel():
    added = np.subtract(*pair(EMPTY, offset_db=20))
    np.testing.assert_allclose(abs(added), 20)
    assert added.std((1, 3)).max() < 1e-9 < added.std(2).min()


@pytest.mark.parametrize("spread", [0, 0.3])
def test_an_image_is_a_multiple_of_the_conjugate(spread):
    y, sound = pair(Scene(), trials=32, image_db=-20, image_spread=spread)
    kappa = (y - sound) / sound.conj()
    assert kappa.std((1, 3)).max() < 1e-9
    assert np.sqrt(kappa.var(2, ddof=1).mean()) == pytest.approx(0.1 * spread, abs=0.004)
    assert abs(kappa.mean(2)).mean() == pytest.approx(0.1, rel=0.05)


def test_jitter_is_white_and_phase_noise_a_walk():
    white, walk = (np.divide(*pair(NOISELESS, **{name: 0.1})) for name in ("jitter", "phase_noise"))
    assert white.std(2).max() < 1e-9
    assert np.angle(white).std() == pytest.approx(0.1, rel=0.1)
    assert np.angle(white[..., 4:] / white[..., :-4]).std() == pytest.approx(0.1 * 2**0.5, rel=0.15)
    assert np.angle(walk[..., 4:] / walk[..., :-4]).std() == pytest.approx(0.1 * 4**0.5, rel=0.15)


def test_a_carrier_offset_is_a_doppler_of_everything():
    radar, still = ofdm_radar(), Scene(Fixed(aoa=[0.3], delay=[4e-7]), Fixed(), noise_variance=0.0)
    moving = still.replace(targets=Fixed(aoa=[0.3], delay=[4e-7], velocity=[300 * radar.wavelength / 2]))
    np.testing.assert_allclose(next(pair(still, radar, 1, carrier_offset=300)), simulate(radar, moving).y)


def test_timing_and_gain_err_symbol_by_symbol():
    scene = Scene(Fixed(aoa=[0.3]), Fixed(), noise_variance=0.0)
    y, sound = pair(scene, ofdm_radar(tx=1), timing_jitter=2e-8, gain_jitter_db=1)
    ratio = np.fft.fft(y) / np.fft.fft(sound)
    delays = -np.angle(ratio[..., 1:] / ratio[..., :-1]) / (2 * np.pi * 120e3)
    assert delays.std((2, 4)).max() < 1e-15 and delays.std() == pytest.approx(2e-8, rel=0.1)
    assert (20 * np.log10(abs(ratio))).std() == pytest.approx(1, rel=0.1)


def test_filtered_snapshots_keep_their_power_and_follow_a_sinc():
    y, _ = pair(EMPTY.replace(snapshots=256, pulses=2), bandwidth=0.25)
    lags = [np.mean(y * np.roll(y, lag, 1).conj()).real for lag in range(5)]
    np.testing.assert_allclose(lags, 4 * np.sinc(0.25 * np.arange(5)), atol=0.2)


def test_clipping_cuts_i_and_q_at_a_multiple_of_their_rms():
    y, sound = (part.view(float) for part in pair(Scene(), trials=1, clip_level=1.5))
    limit = 1.5 * np.sqrt(np.mean(sound**2))
    np.testing.assert_allclose(y, sound.clip(-limit, limit))


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"dead_channels": [6]}, "between 0 and 5"),
        ({"lost_pulses": 2}, "list of indices"),
        ({"bursts": 97}, "96 pulses"),
        ({"image_db": 25}, "below 0 dB"),
        ({"jitter": None}, "not negative"),
        ({"bandwidth": 0}, "above 0"),
        ({"timing_jitter": 1e-9}, "subcarriers"),
    ],
)
def test_an_impossible_fault_is_refused(faults, message):
    with pytest.raises(ValueError, match=message):
        simulate(RADAR, Scene(faults=Faults(**faults)))

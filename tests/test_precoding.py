from dataclasses import replace

import numpy as np
import pytest
import torch

from torchsbl.baselines import NewtonisedOMP
from torchsbl.precoding import channel_matrix, hybrid_beamformer, spectral_efficiency
from torchsbl.simulation import Fixed, Scene, paper_radar, planar_radar, simulate

RADAR = paper_radar()


def rate(truth, known, rf_chains, streams, snr=1.0):
    beams = hybrid_beamformer(RADAR, known, rf_chains, streams)
    return spectral_efficiency(channel_matrix(RADAR, truth), beams.precoder, beams.combiner, snr)


@pytest.mark.parametrize("radar", [RADAR, planar_radar()], ids=["line", "planar"])
def test_the_channel_carries_x_to_the_simulated_echo(radar):
    y, x, truth = simulate(radar, Scene.scattered(clutter=Fixed(), noise_variance=0), 3)
    channel = channel_matrix(radar, truth, snapshot=2, time=5 * 40e-6)
    torch.testing.assert_close(channel @ x[..., 5, None], y[:, 2, :, 5, None])


def test_one_path_gets_the_full_gain_of_both_arrays():
    truth = simulate(RADAR, Scene(Fixed(aod=[0.7], aoa=[-0.4], velocity=[5]))).truth
    expected = (1 + 0.1 * 36 * truth.amplitudes[:, 0, -1].abs() ** 2).log2()
    torch.testing.assert_close(rate(truth, truth, 1, 1, snr=0.1), expected)


def test_a_chain_for_every_path_equals_digital_eigenbeams():
    truth = simulate(RADAR, trials=8).truth
    beams, gains = hybrid_beamformer(RADAR, truth, 3, 2), torch.linalg.svdvals(channel_matrix(RADAR, truth))
    torch.testing.assert_close(rate(truth, truth, 3, 2), (1 + gains[:, :2] ** 2 / 2).log2().sum(1))
    np.testing.assert_allclose(torch.cat([beams.rf_precoder, beams.rf_combiner]).abs(), 1)
    np.testing.assert_allclose(beams.precoder.norm(dim=(1, 2)), 1)


def test_the_rate_is_the_textbook_determinant_for_any_combiner():
    h, f, w = np.random.default_rng(0).standard_normal((3, 4, 4, 2)).view(complex)[..., 0]
    f, w = f[:, :2], w[:, :2]
    heard = w.conj().T @ h @ f
    expected = np.log2(np.linalg.det(np.eye(2) + 3 * np.linalg.inv(w.conj().T @ w) @ heard @ heard.conj().T))
    assert spectral_efficiency(h, f, w, 3).item() == pytest.approx(expected.real)


def test_estimates_come_close_to_perfect_knowledge():
    y, x, truth = simulate(RADAR, trials=16)
    share = rate(truth, NewtonisedOMP(RADAR)(y, x), 3, 2).mean() / rate(truth, truth, 3, 2).mean()
    assert 0.99 < share <= 1


def test_no_detections_give_a_poor_link_and_not_a_broken_one():
    truth = simulate(RADAR, trials=4).truth
    blind = replace(truth, points=0 * truth.points, is_target=truth.is_target & False)
    assert (rate(truth, blind, 3, 2) < rate(truth, truth, 3, 2)).all()


def test_bad_input_names_its_cause():
    truth = simulate(RADAR).truth
    with pytest.raises(ValueError, match="streams ≤ rf_chains ≤ 5"):
        hybrid_beamformer(RADAR, truth, 2, 3)
    with pytest.raises(ValueError, match="snapshot must index one of 6"):
        channel_matrix(RADAR, truth, snapshot=6)
    with pytest.raises(ValueError, match="snr must be linear"):
        rate(truth, truth, 2, 2, snr=-3)
    with pytest.raises(ValueError, match="shapes must be"):
        spectral_efficiency(np.eye(4), np.eye(3), np.eye(4), 1)

"""The atoms against echoes written from the definitions."""

import math

import numpy as np
import pytest
import torch

from torchsbl import OFDM, Array, Pulses, Radar
from torchsbl.model.radar_dictionary import RadarDictionary

LINE, OTHER = [0.0, 0.4, 1.1, 1.5], [0.2, -0.3, -0.8]
SQUARE = [[0.0, 0.0], [0.5, 0.0], [0.0, 0.5], [0.5, 0.6]]
PULSES, TONES = Pulses(40e-6), OFDM(120e3, 1 / 480e3)
SETUPS = {
    "bistatic": (Radar(30e9, PULSES, Array(OTHER), Array(LINE)), (5,)),
    "monostatic": (Radar(30e9, PULSES, Array(OTHER), Array(LINE), monostatic=True), (5,)),
    "monostatic planar": (Radar(30e9, PULSES, Array(OTHER), Array(SQUARE), monostatic=True), (5,)),
    "line to planar": (Radar(30e9, PULSES, Array(OTHER), Array(SQUARE)), (5,)),
    "ofdm": (Radar(30e9, TONES, Array(SQUARE), Array(LINE)), (3, 8)),
    "direction finding": (Radar(30e9, PULSES, Array(1), Array(LINE)), (1,)),
}


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def echo(radar, x, **point):
    dictionary = RadarDictionary.build(radar, torch.as_tensor(x)[None])
    points = torch.tensor([[[point[name] for name in dictionary.names]]], dtype=torch.float64)
    return dictionary.atoms(dictionary.to_coords(points)).dense().view(radar.rx.size, -1).numpy()


def test_signs_on_a_case_worked_by_hand():
    # At 30°, half a wavelength to the left leads by a quarter turn; so does 6250 Hz in 40 µs.
    radar = Radar(30e9, PULSES, Array([0.0, -0.5]), Array([0.0, 0.5]))
    seen = echo(radar, torch.eye(2), aod=math.pi / 6, aoa=math.pi / 6, doppler=6250.0)
    np.testing.assert_allclose(seen, [[1, -1j * 1j], [1j, 1j]], atol=1e-12)


def test_planar_echo_with_gains_follows_the_definition():
    tx_gains, rx_gains, x = gaussian(3, seed=1).numpy(), gaussian(4, seed=2).numpy(), gaussian(3, 5).numpy()
    radar = Radar(30e9, PULSES, Array(OTHER, gains=tx_gains), Array(SQUARE, gains=rx_gains))
    sines = [math.sin(-0.7) * math.cos(0.4), math.sin(0.4)]
    received = rx_gains * np.exp(2j * np.pi * np.array(SQUARE) @ sines)
    sent = (tx_gains * np.exp(2j * np.pi * np.array(OTHER) * math.sin(0.3))) @ x
    expected = np.outer(received, sent * np.exp(2j * np.pi * 900.0 * 40e-6 * np.arange(5)))
    seen = echo(radar, x, aod=0.3, aoa=-0.7, aoa_elevation=0.4, doppler=900.0)
    np.testing.assert_allclose(seen, expected, atol=1e-12)


def test_ofdm_echo_equals_a_time_domain_link_with_a_real_prefix():
    """This also pins the phase step between symbols to T_s + T_cp."""
    tones, prefix, fine, lag, doppler = 16, 4, 8, 21, 9000.0
    x = gaussian(2, 3, tones).numpy()
    x[..., [0, 5, 15]] = 0
    bodies = np.fft.ifft(np.tensordot(np.exp(1j * np.pi * np.arange(2) * math.sin(0.5)), x, 1), tones * fine)
    bodies *= fine * math.sqrt(tones)
    stream = np.concatenate([bodies[:, -prefix * fine :], bodies], 1).ravel()
    tick = 1 / (120e3 * tones * fine)
    heard = np.concatenate([np.zeros(lag), stream[:-lag]])
    heard = heard * np.exp(2j * np.pi * doppler * tick * (np.arange(len(stream)) - prefix * fine))
    kept = heard.reshape(3, -1)[:, prefix * fine :: fine].ravel()
    expected = np.outer(np.exp(1j * np.pi * np.arange(3) * math.sin(-0.2)), kept)
    seen = echo(
        Radar(30e9, TONES, Array(2), Array(3)), x, aod=0.5, aoa=-0.2, doppler=doppler, delay=lag * tick
    )
    np.testing.assert_allclose(seen, expected, atol=1e-10)


@pytest.fixture(params=SETUPS)
def setup(request):
    radar, shape = SETUPS[request.param]
    dictionary = RadarDictionary.build(radar, gaussian(2, radar.tx.size, *shape))
    return dictionary, 0.3 * gaussian(2, 3, len(dictionary.axes), seed=3).real


def test_slopes_are_the_derivatives_of_the_atoms(setup):
    dictionary, coords = setup
    slopes = dictionary.atoms(coords, slopes=True).dense()[:, 3:].split(3, 1)
    for slope, along in zip(slopes, torch.eye(coords.shape[-1], dtype=torch.float64), strict=True):
        ahead, behind = (dictionary.atoms(coords + h * along).dense() for h in (1e-6, -1e-6))
        torch.testing.assert_close(slope, (ahead - behind) / 2e-6, atol=1e-6, rtol=0)


def test_factored_products_equal_dense_ones(setup):
    dictionary, coords = setup
    atoms = dictionary.atoms(coords, slopes=True)
    dense, amplitudes = atoms.dense(), gaussian(2, 3, 4, seed=4)
    y = gaussian(2, 4, dictionary.legs[0], dictionary.legs[2], seed=5)
    torch.testing.assert_close(atoms.gram(), dense.conj() @ dense.mT)
    torch.testing.assert_close(atoms.project(y), dense.conj() @ y.flatten(2).mT)
    torch.testing.assert_close(atoms.synthesise(amplitudes).flatten(2), amplitudes.mT @ dense[:, :3])
    torch.testing.assert_close(dictionary.per_transmitter(coords).sum(2), atoms.time[:, 0])


def test_points_invert_coordinates_with_the_jacobian_of_autograd(setup):
    dictionary, coords = setup
    points, jacobian = dictionary.to_points(coords[0, 0])
    torch.testing.assert_close(dictionary.to_coords(points), coords[0, 0])
    expected = torch.autograd.functional.jacobian(lambda c: dictionary.to_points(c)[0], coords[0, 0])
    torch.testing.assert_close(jacobian, expected)

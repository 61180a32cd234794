"""Radars of every kind, and their echoes written from the definitions."""

import math

import numpy as np
import pytest
import torch

from torchsbl import OFDM, Array, ChannelEstimates, Pulses, Radar
from torchsbl.model.radar_dictionary import RadarDictionary

_RNG = np.random.default_rng(0)


def _gaussian(*shape):
    return _RNG.normal(size=(*shape, 2)) @ [1, 1j]


LINE, OTHER = [0.0, 0.4, 1.1, 1.5], [0.2, -0.3, -0.8]
SQUARE = [[0.0, 0.0], [0.5, 0.0], [0.0, 0.5], [0.5, 0.6]]
RING = [[0.4 * math.sin(a), 0.0, 0.4 * math.cos(a)] for a in 2 * np.pi * np.arange(5) / 5]
SOLID = [[0.0, 0.0, 0.0], [0.4, 0.0, 0.1], [0.0, 0.4, 0.0], [0.1, 0.1, 0.4], [0.4, 0.4, 0.4]]
PULSES, TONES, CENTRED = Pulses(40e-6), OFDM(120e3, 1 / 480e3), OFDM(120e3, 1 / 480e3, centred=True)
STAGGERED = Pulses(times=7 + 40e-6 * np.array([0, 1.2, 1.9, 3.3, 4.0]))
GAPPED = Pulses(times=40e-6 * np.r_[0:20, 23:40])
CSI = ChannelEstimates(1e6 * np.array([-3.5, -2.5, -0.5, 1.5, 2.5, 3.5]), times=[0, 1e-4, 2.3e-4, 3e-4])
WIDE = ChannelEstimates(1e6 * np.r_[-20:0, 1:21], 1e-4)
PLACED = {"boresight": 0.7, "velocity": [9.0, -4.0, 1.0]}


def _radar(waveform, tx, rx, placement=None, **options):
    ends = (Array(o, gains=1 + 0.2 * _gaussian(len(o)), **placement or {}) for o in (tx, rx))
    return Radar(30e9, waveform, *ends, **options)


SETUPS = {
    "bistatic": (_radar(PULSES, OTHER, LINE), (5,)),
    "long": (_radar(PULSES, OTHER, LINE), (40,)),
    "monostatic": (_radar(PULSES, OTHER, LINE, monostatic=True), (5,)),
    "monostatic planar": (_radar(PULSES, OTHER, SQUARE, monostatic=True), (5,)),
    "line to planar": (_radar(PULSES, OTHER, SQUARE), (5,)),
    "ofdm": (_radar(TONES, SQUARE, LINE), (3, 8)),
    "centred ofdm": (_radar(CENTRED, OTHER, LINE), (2, 35)),
    "direction finding": (_radar(Pulses(), [0.0], LINE), (1,)),
    "ring": (_radar(Pulses(), [0.0], RING), (1,)),
    "ring to solid": (_radar(PULSES, RING, SOLID), (6,)),
    "monostatic solid": (_radar(PULSES, OTHER, SOLID, monostatic=True), (5,)),
    "staggered": (_radar(STAGGERED, OTHER, LINE), (5,)),
    "gapped": (_radar(GAPPED, OTHER, LINE), (37,)),
    "fixed combiner": (_radar(PULSES, OTHER, LINE, rx_combiner=_gaussian(3, 4)), (5,)),
    "changing combiner": (_radar(PULSES, OTHER, LINE, rx_combiner=_gaussian(7, 2, 4)), (7,)),
    "monostatic combiner": (
        _radar(PULSES, OTHER, LINE, monostatic=True, rx_combiner=_gaussian(7, 2, 4)),
        (7,),
    ),
    "ofdm combiner": (_radar(TONES, OTHER, LINE, rx_combiner=_gaussian(3, 2, 4)), (3, 8)),
    "csi": (_radar(CSI, OTHER, LINE), (4, 6)),
    "wide csi": (_radar(WIDE, [0.0], LINE), (2, 40)),
    "monostatic csi": (_radar(CSI, OTHER, LINE, monostatic=True), (4, 6)),
    "csi combiner": (_radar(CSI, OTHER, LINE, rx_combiner=_gaussian(4, 2, 4)), (4, 6)),
    "moving": (_radar(PULSES, OTHER, SQUARE, PLACED), (5,)),
    "moving monostatic ring": (_radar(PULSES, [0.0], RING, PLACED, monostatic=True), (5,)),
}


@pytest.fixture
def gaussian():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, dtype=torch.complex128, generator=generator)


@pytest.fixture(params=SETUPS)
def setup(request, gaussian):
    """A radar, the symbols of two scenes, and their dictionary."""
    radar, shape = SETUPS[request.param]
    x = gaussian(2, radar.tx.size, *shape)
    x = torch.ones_like(x) if isinstance(radar.waveform, ChannelEstimates) else x
    return radar, x, RadarDictionary.build(radar, x)


@pytest.fixture
def defined_echo():
    return _defined_echo


def _defined_echo(radar, x, **point):
    """[channels, *shape] of one scatterer; for channel estimates [rx, tx, *shape]."""
    waveform, x, doppler, responses = radar.waveform, np.asarray(x), point.get("doppler", 0.0), []
    for array, name in ((radar.tx, "aoa" if radar.monostatic else "aod"), (radar.rx, "aoa")):
        az, el = point.get(name, 0.0), point.get(f"{name}_elevation", 0.0)
        left, up, forward = array.places.numpy().T
        phases = (left * np.sin(az) + forward * np.cos(az)) * np.cos(el) + up * np.sin(el)
        responses.append(array.gains.numpy() * np.exp(2j * np.pi * phases))
        if array.velocity is not None:
            bearing = az + array.boresight
            sight = np.array([np.cos(bearing) * np.cos(el), np.sin(bearing) * np.cos(el), np.sin(el)])
            doppler += sight[: len(array.velocity)] @ array.velocity.numpy() / radar.wavelength
    (sent, heard), count = responses, x.shape[-1]
    if isinstance(waveform, OFDM):
        tones, within = np.arange(count) - waveform.centred * (count // 2), np.arange(count) / count
        delayed = np.tensordot(sent, x, 1) * np.exp(
            -2j * np.pi * tones * waveform.subcarrier_spacing * point["delay"]
        )
        samples = delayed @ np.exp(2j * np.pi * np.outer(tones, within)) / math.sqrt(count)
        times = waveform.interval * np.arange(x.shape[1])[:, None] + within / waveform.subcarrier_spacing
    else:
        times = np.array(waveform.times or (waveform.interval or 0) * np.arange(x.shape[1]))
        times, samples = times - times[0], np.tensordot(sent, x, 1)
    if isinstance(waveform, ChannelEstimates):
        delayed = np.exp(-2j * np.pi * np.array(waveform.subcarriers) * point["delay"])
        times, samples = times[:, None], sent[:, None, None] * delayed
    echo = np.multiply.outer(heard, samples * np.exp(2j * np.pi * doppler * times))
    if radar.rx_combiner is None:
        return echo
    weights, pulses = radar.rx_combiner.expand(x.shape[1], -1, -1).numpy(), -len(x.shape[1:])
    return np.moveaxis(np.einsum("ucr,r...u->c...u", weights, np.moveaxis(echo, pulses, -1)), -1, pulses)

"""Argument checks, ambiguous setups and search limits."""

import math

import pytest
import torch

from torchsbl import OFDM, AmbiguityWarning, Array, FastSBL, Pulses, Radar
from torchsbl.simulation import Fixed, Scene, paper_radar, simulate

PULSES = Pulses(40e-6)
IN_TURN = torch.eye(3).repeat(1, 16)
pytestmark = pytest.mark.filterwarnings("error::torchsbl.AmbiguityWarning")


def found(radar, targets, x=None):
    y, x, _ = simulate(radar, Scene(targets, Fixed(), scnr_db=0.0), x=x)
    return FastSBL(radar)(y, x)[0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Array([]), r"offsets must have shape"),
        (lambda: Array([0, math.nan]), "offsets must be real and finite"),
        (lambda: Array(3, gains=[1, 1]), r"gains must have shape \[3\]"),
        (lambda: Array(3, fov=60), "fov must lie in"),
        (lambda: Array(3, position=[1]), "position must have shape"),
        (lambda: Pulses(0), "interval must be positive and finite, got 0"),
        (lambda: OFDM(120e3, 1.0), "cyclic_prefix must not exceed a symbol"),
        (lambda: Radar(-1, PULSES, Array(2), Array(2)), "carrier must be positive"),
        (lambda: Radar(3e10, PULSES, Array(2), Array([[0, 0], [0.5, 0.5]])), "one slanted line"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_cast_keeps_the_phase_of_the_gains():
    array = Array(2, gains=[1j, 2 - 1j]).float().double()
    assert array.gains.tolist() == [1j, 2 - 1j]


def test_grating_lobes_warn_until_the_field_of_view_rules_them_out():
    wide, target = [0.0, 1.0, 2.0, 3.0], Fixed(aod=(0.2,), aoa=(0.3,), velocity=(8,))
    with pytest.warns(AmbiguityWarning, match=r"±30\.0°: set rx_fov_deg"):
        found(Radar(3e10, PULSES, Array(4), Array(wide)), target)
    estimate = found(Radar(3e10, PULSES, Array(4), Array(wide, fov=0.5)), target)
    assert estimate.aoa[estimate.valid].tolist() == pytest.approx([0.3], abs=0.005)


def test_transmitters_in_turn_warn_where_angle_mimics_doppler():
    radar, target = paper_radar(3, 4), Fixed(aod=(0.6,), aoa=(-0.3,), velocity=(12,))
    with pytest.warns(AmbiguityWarning, match="max_doppler_hz"):
        by_default = found(radar, target, IN_TURN)
    for estimate in (by_default, found(radar.replace(max_doppler=4000.0), target, IN_TURN)):
        assert estimate.aod[estimate.valid].tolist() == pytest.approx([0.6], abs=0.03)


def test_a_virtual_array_tells_the_aliases_apart():
    radar = Radar(3e10, PULSES, Array([0.0, 2.0, 4.0]), Array(4), monostatic=True)
    estimate = found(radar, Fixed(aoa=(0.3,), velocity=(50,)), IN_TURN)
    assert (estimate.doppler[estimate.valid] * radar.wavelength / 2).tolist() == pytest.approx([50], abs=0.1)
    assert torch.equal(estimate.aod, estimate.aoa)


def test_an_echo_from_outside_the_limits_leaves_nothing_inside():
    radar = Radar(3e10, PULSES, Array(6), Array(6, fov=0.5), max_doppler=3000.0)
    targets = Fixed(aod=(0.2, 0.1, -0.4), aoa=(0.3, 1.0, 0.0), velocity=(8, 5, 40), gain_db=(0, 30, 30))
    estimate = found(radar, targets)
    assert estimate.aoa[estimate.valid].tolist() == pytest.approx([0.3], abs=0.005)


@pytest.mark.parametrize("x", [torch.tensor([[1.0], [-1.0]]), torch.tensor([[1.0], [-1.0]]).repeat(1, 8)])
def test_one_signal_on_all_transmitters_measures_no_departure_angle(x):
    y = torch.exp(1j * math.pi * math.sin(0.4) * torch.arange(6.0))[None, :, None] * x[0]
    estimate = FastSBL(paper_radar(2, 6))(y, x)
    assert "aod" not in estimate.axes and estimate.aod.isnan().all()
    assert estimate.aoa[estimate.valid].tolist() == pytest.approx([0.4], abs=1e-4)


def test_the_stated_error_stays_an_angle_at_endfire():
    radar = Radar(3e10, PULSES, Array(4), Array(0.4 * torch.arange(6)))
    y, x, _ = simulate(radar, Scene(Fixed(aod=(0.2,), aoa=(math.pi / 2,), velocity=(8,)), Fixed()), 16)
    estimate = FastSBL(radar)(y, x)
    error, stated = math.pi / 2 - estimate.aoa[:, 0], estimate.std("aoa")[:, 0]
    assert estimate.valid[:, 0].all() and (error < 4 * stated).all() and (stated < 0.1).all()


@pytest.mark.parametrize(
    ("silent", "axis"), [((slice(1, None, 2),), "aod"), ((slice(None), slice(1, None, 2)), "doppler")]
)
def test_regular_silences_warn_of_the_ambiguity_that_they_make(silent, axis):
    radar = paper_radar()
    x = simulate(radar).x[0]
    x[silent] = 0
    with pytest.warns(AmbiguityWarning, match=f"different {axis} give"):
        found(radar, Fixed(aod=(0.2,), aoa=(0.3,), velocity=(8,)), x)

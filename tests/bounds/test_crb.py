import math

import numpy as np
import pytest
import torch
from torch.func import jacfwd

from torchsbl import Array, Pulses, Radar
from torchsbl.bounds import (
    deterministic_crb,
    known_amplitude_crb,
    rcs_bayesian_crb,
    stochastic_crb,
    uncorrelated_crb,
)
from torchsbl.simulation import (
    Scattered,
    Scene,
    direction_finder,
    ofdm_radar,
    paper_radar,
    planar_radar,
    simulate,
)

RADARS = {
    "line": paper_radar(3, 3),
    "ofdm": ofdm_radar(2, 2),
    "planar": planar_radar(2),
    "monostatic": Radar(30e9, Pulses(40e-6), Array([0.0, 1.5]), Array(3), monostatic=True),
}
SMALL = Scene(
    Scattered((2, 2)), Scattered((2, 2)), snapshots=3, pulses=6, symbols=2, subcarriers=4, scnr_db=-10
)
NOISE = 0.7


def columns(radar, x, axes, points):
    """Unit echoes [samples, K], written from the definitions."""
    given = dict(zip(axes, points.T, strict=True))

    def steer(array, name):
        az, el = given[name], given.get(f"{name}_elevation", 0 * given[name])
        left, up = array.plane.T[:, :, None]
        return torch.exp(2j * math.pi * (left * az.sin() * el.cos() + up * el.sin()))

    sent = torch.einsum("tk,t...->...k", steer(radar.tx, "aod" if "aod" in axes else "aoa"), x)
    time = radar.waveform.interval * torch.arange(x.shape[1]).double()[:, None]
    if "delay" in axes:
        n = torch.arange(x.shape[2]).double()[:, None]
        sent = torch.fft.ifft(
            sent * torch.exp(-2j * math.pi * 120e3 * n * given["delay"]), dim=1, norm="ortho"
        )
        time = time[..., None] + n / (120e3 * len(n))
    moved = (sent * torch.exp(2j * math.pi * time * given["doppler"])).flatten(0, -2)
    return (steer(radar.rx, "aoa")[:, None] * moved).flatten(0, 1)


class Case:
    """Two targets, and two more points that are either nuisances or coloured noise."""

    def __init__(self, radar, coloured):
        _, x, truth = simulate(radar, SMALL, seed=2)
        self.radar, self.x, self.axes, count = radar, x[0], truth.axes, 2 if coloured else 4
        self.points, self.amplitudes = truth.points[0, :count], truth.amplitudes[0, :count]
        self.clutter = (truth.points[0, 2:], truth.power[0, 2:]) if coloured else None
        ground = self.columns(truth.points[0, 2:]) * truth.power[0, 2:].sqrt() * coloured
        self.noise = ground @ ground.mH + NOISE * torch.eye(len(ground)).double()

    def columns(self, points):
        return columns(self.radar, self.x, self.axes, points.reshape(-1, len(self.axes)))

    def slopes(self, function, *nuisances):
        """Of a complex function of the points and nuisances, along each real parameter."""
        arguments = self.points.flatten(), *nuisances
        parts = jacfwd(lambda *a: torch.view_as_real(function(*a)), tuple(range(len(arguments))))(*arguments)
        return torch.view_as_complex(torch.cat([p.flatten(3) for p in parts], 3).movedim(3, 0).contiguous())

    def check(self, bound, fisher):
        scale = fisher.diagonal().rsqrt()
        inverse = torch.linalg.inv(fisher * scale * scale[:, None]) * scale * scale[:, None]
        size = len(self.axes)
        for k, found in enumerate(bound.covariance):
            expected = inverse[k * size : (k + 1) * size, k * size : (k + 1) * size]
            unit = torch.outer(*[expected.diagonal().sqrt()] * 2)
            torch.testing.assert_close(found / unit, expected / unit, atol=1e-7, rtol=0)


@pytest.fixture(params=[(name, coloured) for name in RADARS for coloured in (False, True)], ids=str)
def case(request):
    return Case(RADARS[request.param[0]], request.param[1])


@pytest.mark.parametrize("crb", [deterministic_crb, known_amplitude_crb])
def test_conditional_bounds_match_a_fisher_matrix_by_autograd(case, crb):
    def mean(points, pairs=None):
        return case.columns(points) @ (case.amplitudes if pairs is None else torch.complex(*pairs.unbind(-1)))

    slopes = case.slopes(mean, *[torch.view_as_real(case.amplitudes)] * (crb is deterministic_crb))
    fisher = 2 * torch.einsum("pil,ij,qjl->pq", slopes.conj(), case.noise.inverse(), slopes).real
    case.check(crb(case.radar, case.x, case.points, case.amplitudes, NOISE, clutter=case.clutter), fisher)


@pytest.mark.parametrize("crb", [stochastic_crb, uncorrelated_crb])
def test_stochastic_bounds_match_a_fisher_matrix_by_autograd(case, crb):
    prior = case.amplitudes @ case.amplitudes.mH / 3
    free = prior.real.triu() + prior.imag.tril(-1) if crb is stochastic_crb else prior.diagonal().real

    def covariance(points, free, scale):
        upper = free.triu(1) - 1j * free.tril(-1).T if free.ndim == 2 else torch.zeros_like(prior)
        sources = upper + upper.mH + torch.diag(free.diagonal() if free.ndim == 2 else free)
        return case.columns(points) @ sources @ case.columns(points).mH + scale * case.noise

    one = torch.ones(1).double()
    turned = covariance(case.points, free, one).inverse() @ case.slopes(covariance, free, one)
    fisher = 5 * torch.einsum("pij,qji->pq", turned, turned).real
    sources = prior if crb is stochastic_crb else free
    case.check(crb(case.radar, case.x, case.points, sources, 5, NOISE, clutter=case.clutter), fisher)


@pytest.mark.parametrize(
    ("crb", "sources", "degrees"),
    [
        (uncorrelated_crb, (np.ones(3), 10), [0.07660, 0.14164, 0.14347]),
        (deterministic_crb, (np.fft.fft(np.eye(10))[:3],), [0.07639, 0.14273, 0.14453]),
    ],
)
def test_direction_finding_bounds_match_doatools(crb, sources, degrees, device):
    bound = crb(direction_finder().to(device), [[1]], np.radians([[-20.3], [10.7], [15.2]]), *sources, 0.1)
    assert bound.std("aoa").rad2deg().tolist() == pytest.approx(degrees, abs=1e-5)


def test_the_papers_bound_lies_well_below_the_one_that_can_be_reached():
    radar = paper_radar()
    _, x, truth = simulate(radar, trials=200)
    papers = known_amplitude_crb(radar, x, truth.points, truth.amplitudes, valid=truth.is_target)
    ours = deterministic_crb(radar, x, truth.points, truth.amplitudes)
    ratios = [(ours.std(a)[:, :3].norm() / papers.std(a).norm()).item() for a in truth.axes]
    assert all(1.4 < ratio < 3 for ratio in ratios)


def test_the_posterior_mean_attains_the_bayesian_bound_and_not_the_papers_formula():
    radar, x = paper_radar(), simulate(paper_radar(), Scene(scnr_db=-35)).x[0]
    y, _, truth = simulate(radar, Scene(noise_variance=4.0), 1000, x=x)
    atoms, power = columns(radar, x, truth.axes, truth.points[0]), truth.power[0]
    gain = power[:, None] * atoms.mH @ ((atoms * power) @ atoms.mH + 4 * torch.eye(96)).inverse()
    errors = (gain @ y.flatten(2).mT - truth.amplitudes).abs().square().sum(-1).mean(0)
    bound = rcs_bayesian_crb(radar, x, truth.points[0], power, 6, 4.0)
    torch.testing.assert_close(errors, bound, rtol=0.05, atol=0)
    assert 6 * (atoms.mH @ atoms + power.diag()).inverse().trace().real < errors.sum() / 10


def all_bounds(radar, x, points, amplitudes, **options):
    prior = amplitudes @ amplitudes.mH / 6
    yield deterministic_crb(radar, x, points, amplitudes, **options)
    yield stochastic_crb(radar, x, points, prior, 6, **options)
    yield uncorrelated_crb(radar, x, points, prior.diagonal(0, -2, -1).real, 6, **options)
    yield known_amplitude_crb(radar, x, points, amplitudes, **options)


def test_padding_and_batch_mates_change_nothing_and_gradients_stay_finite():
    _, x, truth = simulate(paper_radar(), Scene.scattered(), 6)
    points = truth.points.clone().requires_grad_()
    shaped = (t.unflatten(0, (2, 3)) for t in (x, points, truth.amplitudes + 1))
    whole, used = all_bounds(paper_radar(), *shaped, valid=truth.valid.view(2, 3, -1)), truth.valid[4]
    alone = all_bounds(paper_radar(), x[4], truth.points[4, used], truth.amplitudes[4, used] + 1)
    for batch, single in zip(whole, alone, strict=True):
        torch.testing.assert_close(batch.covariance[1, 1, used], single.covariance, atol=0, rtol=1e-7)
        assert not batch.covariance[1, 1, ~used].any()
        assert torch.autograd.grad(batch.std("aod").sum(), points)[0].isfinite().all()


@pytest.mark.parametrize("element", [0, 3])
def test_one_live_transmitter_leaves_only_the_departure_angle_unbounded(element):
    _, x, truth = simulate(paper_radar())
    x = x * (torch.arange(6) == element)[:, None]
    lone = paper_radar().replace(tx=Array(1))
    found = all_bounds(paper_radar(), x, truth.points, truth.amplitudes)
    turned = truth.amplitudes * paper_radar().tx.response(truth.value("aod"))[..., element, None]
    expected = list(all_bounds(lone, x[:, element, None], truth.points[..., 1:], turned))[:3]
    for bound, reduced in zip(found, expected, strict=False):
        assert bound.std("aod").isinf().all()
        torch.testing.assert_close(bound.std("doppler"), reduced.std("doppler"), atol=0, rtol=1e-5)


def test_coincident_and_silent_points_are_unbounded_and_the_others_are_not():
    _, x, truth = simulate(paper_radar())
    points, amplitudes = (
        truth.points[0, [0, 0, 2, 3, 4]],
        truth.amplitudes[0] * (torch.arange(5) < 4)[:, None],
    )
    for bound in list(all_bounds(paper_radar(), x[0], points, amplitudes))[:3]:
        assert bound.std("aoa").isinf().tolist() == [True, True, False, False, True]


def test_the_bound_on_a_close_pair_grows_as_one_over_the_gap_until_it_is_infinite():
    def bound(gap):
        return (
            deterministic_crb(direction_finder(), [[1]], [[0.0], [gap / 8]], np.eye(2)).std("aoa")[0].item()
        )

    assert bound(2e-3) == pytest.approx(10 * bound(2e-2), rel=1e-3)
    assert all(math.isinf(bound(gap)) for gap in (1e-4, 1e-6, 1e-9))


def test_a_source_at_end_fire_and_more_sources_than_elements_are_unbounded():
    end_fire = deterministic_crb(direction_finder(), [[1]], [[math.pi / 2], [0.3]], np.eye(2))
    crowded = deterministic_crb(direction_finder(4), [[1]], np.linspace(-1, 1, 5)[:, None], np.eye(5))
    assert end_fire.std("aoa").isinf().tolist() == [True, False] and crowded.std("aoa").isinf().all()


def test_units_do_not_matter():
    _, x, truth = simulate(ofdm_radar())
    plain = deterministic_crb(ofdm_radar(), x, truth.points, truth.amplitudes)
    tiny = deterministic_crb(ofdm_radar(), 1e-9 * x, truth.points, 1e-5 * truth.amplitudes, 1e-28)
    torch.testing.assert_close(tiny.std("delay"), plain.std("delay"), atol=0, rtol=1e-7)


def test_velocity_and_position_follow_by_the_chain_rule():
    radar = paper_radar()
    _, x, truth = simulate(radar)
    bound = deterministic_crb(radar, x[0], truth.points[0], truth.amplitudes[0])

    def place(angles):
        reach = 95 * (-angles[1]).sin() / (angles[0] - angles[1]).sin()
        return reach * torch.stack([angles[0].cos(), angles[0].sin()])

    jacobian = jacfwd(place)(truth.points[0, 0, :2])
    expected = jacobian @ bound.covariance[0, :2, :2] @ jacobian.T
    torch.testing.assert_close(bound.location().covariance[0], expected, atol=0, rtol=1e-6)
    torch.testing.assert_close(bound.velocity_std(), bound.std("doppler") * 299_792_458 / 60e9)


def test_gradients_match_finite_differences():
    case = Case(RADARS["line"], coloured=True)

    def stds(x, offsets):
        radar = case.radar.replace(rx=Array(offsets, position=(95, 0), boresight=math.pi))
        bounds = list(all_bounds(radar, x, case.points, case.amplitudes, clutter=case.clutter))
        return torch.cat([bound.std("aoa") for bound in bounds] + [bounds[0].location().covariance[:, 0, 0]])

    inputs = case.x.clone().requires_grad_(), case.radar.rx.offsets.clone().requires_grad_()
    assert torch.autograd.gradcheck(stds, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": [[20.0]]}, "within ±π/2 radians"),
        ({"points": [[0.1, 0.2]]}, "points must end in the 1 axes aoa"),
        ({"points": np.zeros((0, 1))}, "points must have at least one row"),
        ({"points": [[math.nan]]}, "points must be finite"),
        ({"points": np.zeros((2, 1, 1)), "noise_variance": np.ones(3)}, "must broadcast"),
        ({"x": np.ones((2, 1))}, "x must have 1 transmitters"),
        ({"source_covariance": np.eye(2)}, "source_covariance must have 1 rows"),
        ({"source_covariance": [[-1.0]]}, "positive semidefinite"),
        ({"snapshots": 0}, "snapshots must be a positive integer"),
        ({"noise_variance": 0.0}, "noise_variance must be positive"),
        ({"clutter": ([[0.5]], [-3.0])}, "clutter power must be real and not negative"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    arguments = {"x": [[1]], "points": [[0.1]], "source_covariance": [[1.0]], "snapshots": 4}
    with pytest.raises(ValueError, match=message):
        stochastic_crb(direction_finder(), **arguments | change)

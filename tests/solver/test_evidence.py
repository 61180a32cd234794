"""The objective and its parts against dense formulas and autograd."""

import math
from dataclasses import replace

import pytest
import torch
from torchsbl.solver.diffuse import Diffuse, spreads

from torchsbl import Array, Pulses, Radar
from torchsbl.disturbance.element_gains import GainSystem
from torchsbl.estimators.base import normalise
from torchsbl.model.tensors import energy
from torchsbl.simulation import ofdm_radar, paper_radar, planar_radar
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.scan import Scan
from torchsbl.solver.state import State
from torchsbl.solver.threshold import peak_ratio

MONOSTATIC = Radar(77e9, Pulses(1e-4), Array([0.0, 1.5]), Array(3), monostatic=True)
SETUPS = {
    "short": (paper_radar(2, 3), (6,)),
    "long": (paper_radar(2, 3), (40,)),
    "monostatic": (MONOSTATIC, (40,)),
    "ofdm": (ofdm_radar(2, 2), (4, 16)),
    "planar": (planar_radar(2), (10,)),
}


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def example(name, snapshots=3):
    radar, shape = SETUPS[name]
    y, x = gaussian(1, snapshots, radar.rx.size, *shape), gaussian(1, radar.tx.size, *shape, seed=1)
    evidence = Evidence.of(normalise(radar, y, x)[0])
    coords = 0.6 * gaussian(1, 3, len(evidence.dictionary.axes), seed=2).real
    state = State.at(coords, torch.tensor([[0.5, 2.0, 7.0]]).double(), torch.tensor([[True, True, False]]))
    return evidence, replace(state, diffuse=torch.tensor([[0.05, 3.0]]).double())


def whitened(evidence, state):
    return evidence.whitened(Diffuse.of(evidence, state).whitening(state.diffuse))


def dense_whitener(whitening):
    return whitening.apply(torch.eye(whitening.basis.shape[1], dtype=torch.complex128)[None])[0].T


@pytest.mark.parametrize("name", SETUPS)
def test_cost_is_the_gaussian_negative_log_density(name):
    evidence, state = example(name)
    coloured = whitened(evidence, state)
    posterior = coloured.posterior(state.coords, state.active, state.ridge)
    whitener, atoms = (
        dense_whitener(coloured.whitening),
        evidence.dictionary.atoms(state.coords).dense()[0, :2],
    )
    covariance = torch.kron(torch.eye(evidence.y.shape[2]), (whitener.mH @ whitener).inverse().contiguous())
    covariance = posterior.noise * (covariance + atoms.T @ (atoms.conj() / state.ridge[0, :2, None]))
    y = evidence.y[0].flatten(1).T
    expected = (
        3 * torch.linalg.slogdet(covariance)[1] + (y.conj() * torch.linalg.solve(covariance, y)).sum().real
    )
    torch.testing.assert_close(posterior.cost[0], expected)


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize("looks", [1.0, 3.0])
def test_descent_is_the_gradient_of_the_cost(name, looks):
    evidence, state = example(name)
    evidence = replace(whitened(evidence, state), looks=torch.tensor([looks]).double())
    coords, log_ridge = state.coords.requires_grad_(), state.ridge.log().requires_grad_()
    posterior = evidence.posterior(coords, state.active, log_ridge.exp(), slopes=True)
    by_coords, by_ridge = torch.autograd.grad(posterior.cost, (coords, log_ridge))
    torch.testing.assert_close(posterior.descent(), -by_coords.mT.flatten(1))
    torch.testing.assert_close(posterior.ridge_descent(), -by_ridge)


def test_compressed_snapshots_keep_the_cost():
    evidence, state = example("short", snapshots=60)
    small = evidence.compressed()
    assert small.y.shape[1] == 18
    torch.testing.assert_close(
        *(e.posterior(state.coords, state.active, state.ridge).cost for e in (small, evidence))
    )


def test_spread_ground_has_a_gaussian_spectrum():
    evidence, state = example("long")
    diffuse = Diffuse.of(evidence, replace(state, diffuse=torch.zeros(1, 6).double()))
    x, lags = evidence.dictionary.x[0], (torch.arange(40)[:, None] - torch.arange(40)) / 40
    for shape, spread in zip(diffuse.shapes[0, 1:], spreads(5), strict=True):
        expected = (x.T @ x.conj()) * torch.exp(-2 * (math.pi * spread * lags) ** 2)
        torch.testing.assert_close(
            diffuse.basis[0] @ shape @ diffuse.basis[0].mH, expected, atol=0.02, rtol=0
        )


def test_ofdm_ground_spans_still_echoes_at_any_delay_in_the_prefix():
    evidence, state = example("ofdm")
    whitening = Diffuse.of(evidence, state).whitening(torch.tensor([[0.0, 1e8]]).double())
    coords = torch.tensor([[[0.3, 0.1, 0.0, delay] for delay in (0.0, 0.4, 2.5, 4.0)]]).double()
    time = evidence.dictionary.atoms(coords).time
    assert (energy(whitening.apply(time)) < 1e-6 * energy(time)).all()


@pytest.mark.parametrize("name", ["short", "monostatic"])
def test_gain_system_is_the_schur_complement_of_a_dense_jacobian(name):
    evidence, state = example(name)
    evidence = replace(evidence, looks=0 * evidence.looks)  # the likelihood alone
    coords, active = state.coords[:, :2], state.active[:, :2]
    posterior = evidence.posterior(coords, active, None, slopes=True)
    errors = 2 * sum(evidence.dictionary.legs[:2])

    def model(flat):
        gains, shift, change = flat.split([errors, coords.numel(), 12])
        dictionary = evidence.dictionary.with_errors(torch.complex(*gains.chunk(2))[None])
        amplitudes = posterior.mean + torch.complex(*change.chunk(2)).view(1, 2, 3)
        return torch.view_as_real(
            dictionary.atoms(coords + shift.view_as(coords)).synthesise(amplitudes)
        ).flatten()

    jacobian = torch.func.jacfwd(model)(torch.zeros(errors + coords.numel() + 12).double())
    own, others = jacobian.tensor_split([errors], 1)
    own = own - others @ torch.linalg.lstsq(others, own).solution
    system, scale = GainSystem.of(posterior, coords), 2 / posterior.noise
    torch.testing.assert_close(system.curvature[0], scale * own.T @ own, atol=0.03, rtol=0)
    residual = torch.view_as_real(posterior.residual()).flatten()
    torch.testing.assert_close(system.descent[0], scale * own.T @ residual, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.parametrize("coloured", [False, True])
def test_scan_finds_the_peak_of_the_dense_matched_filter(name, coloured):
    evidence, state = example(name)
    evidence = whitened(evidence, state) if coloured and name != "ofdm" else evidence
    scan = Scan.of(evidence.dictionary)
    grid = (scan.parts[0][:, None, None] + scan.parts[1][:, None] + scan.parts[2]).flatten(0, 2)[None]
    atoms = evidence.atoms(grid, torch.ones(grid.shape[:2], dtype=torch.bool))
    power = energy(atoms.project(evidence.y)) / energy(atoms.dense())
    peaks = scan.peaks(evidence.dictionary, evidence.y, 2, evidence.whitening)
    torch.testing.assert_close(peaks[0, 0], grid[0, power.argmax()])
    assert evidence.dictionary.difference(*peaks[0]).abs().max() >= 0.9


@pytest.mark.parametrize("snapshots", [1, 8])
def test_noise_passes_the_threshold_as_often_as_asked(snapshots):
    axes = Radar(3e10, Pulses(1.0), Array(1), Array(32))._angle_axes
    spectrum = torch.fft.fft(gaussian(4000, snapshots, 32), 256).abs().square().mean(1) / 32
    assert (spectrum.amax(1) > peak_ratio(0.05, snapshots, tuple(axes))).double().mean() == pytest.approx(
        0.05, abs=0.012
    )


@pytest.mark.parametrize("name", ["short", "ofdm"])
def test_still_power_of_noise_has_the_stated_mean_and_variance(name):
    dictionary = example(name)[0].dictionary
    noise = gaussian(6000, 1, dictionary.legs[2], seed=7)
    x = dictionary.x.expand(6000, -1, -1)
    seen, mean, variance = dictionary.radar.waveform._still_power(noise, x, dictionary.shape)
    assert seen.mean() / mean[0] == pytest.approx(1, abs=0.03)
    assert seen.var() / variance[0] == pytest.approx(1, abs=0.1)

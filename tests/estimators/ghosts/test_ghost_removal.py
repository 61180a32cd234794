"""The estimators drop the ghosts of model errors, keep real scatterers, and state honest errors."""

import math

import pytest
import torch

from torchsbl import BlockMMSBL, FastSBL, Status, UnrolledSBL
from torchsbl.estimators.ghosts.size import error_density
from torchsbl.findings import describe
from torchsbl.simulation import Fixed, ModelErrors, Scene, direction_finder, paper_radar, score, simulate
from torchsbl.solver.evidence import Evidence

RADAR, EXACT_RADAR = paper_radar(), paper_radar(model_error_db=-math.inf)
MOVERS = Fixed(aod=(0.2, 0.7, 0.5), aoa=(-0.3, -0.8, -0.1), velocity=(12.0, -20.0, 25.0), gain_db=(0, 0, -20))
SCENE = Scene(MOVERS, Fixed(aod=(0.4,), aoa=(-0.6,)), scnr_db=-10.0, pulses=32)


def imperfect(kind, level_db=-20.0, trials=6, scene=SCENE):
    return simulate(RADAR, scene.replace(model_errors=ModelErrors(kind, level_db)), trials)


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (FastSBL, "vibration"),
        (BlockMMSBL, "vibration"),
        (UnrolledSBL, "patterns"),
        (UnrolledSBL, "positions"),
    ],
)
def test_ghosts_are_dropped_and_a_mover_as_faint_as_they_are_stays(estimator, kind):
    y, x, truth = imperfect(kind)
    estimate, unprotected = estimator(RADAR)(y, x), estimator(EXACT_RADAR)(y, x)
    result = score(RADAR, x, truth, estimate)
    assert score(RADAR, x, truth, unprotected).false_targets.sum() >= 12
    assert result.false_targets.sum() <= 1 and result.detected.sum() >= 17
    assert "model_error" not in unprotected.disturbances
    power, ghosts = estimate.disturbances["model_error"].T
    assert (ghosts >= 1).equal(unprotected.valid.sum(1) > truth.valid.sum(1))
    assert ((power > 5e-4) & (power < 1.5e-2)).all()
    (finding,) = (f for f in describe(estimate[0].disturbances) if f["name"] == "model_error")
    assert finding["size"] == pytest.approx(10 * math.log10(power[0]))
    assert f"{ghosts[0]:.0f} ghost" in finding["text"]


@pytest.mark.parametrize("estimator", [FastSBL, UnrolledSBL])
@pytest.mark.parametrize("changes", [{}, {"snapshots": 1}, {"coherent": True}])
def test_an_exact_scene_with_a_faint_mover_before_a_wall_is_left_as_it_is(estimator, changes):
    walker = Fixed(aod=(0.2, 0.4), aoa=(-0.3, -0.6), velocity=(12.0, -20.0), gain_db=(0, -18))
    y, x, _ = simulate(RADAR, SCENE.replace(targets=walker, **changes), 8)
    estimate, unprotected = estimator(RADAR)(y, x), estimator(EXACT_RADAR)(y, x)
    assert estimate.valid.equal(unprotected.valid) and estimate.is_target.sum() >= 13
    assert (
        (estimate.points - unprotected.points).abs() <= 0.5 * estimate.covariance.diagonal(0, -2, -1).sqrt()
    ).all()
    assert not estimate.disturbances.get("model_error", torch.zeros(1)).any()


@pytest.mark.parametrize("level_db", [-20.0, -30.0])
def test_the_stated_errors_include_the_model_error(level_db):
    y, x, truth = imperfect("patterns", level_db, 24, SCENE.replace(scnr_db=-3.0))

    def over_stated(radar):
        estimate = UnrolledSBL(radar)(y, x)
        result = score(radar, x, truth, estimate)
        stated = estimate.covariance.diagonal(0, -2, -1).sqrt().take_along_dim(result.slot[..., None], 1)
        return (result.error / stated)[result.detected].clamp(-6, 6).square().mean(0).sqrt().max()

    assert 0.6 < over_stated(RADAR) < 1.6 < over_stated(EXACT_RADAR)


def test_dropping_the_ghosts_does_not_displace_a_faint_mover():
    y, x, truth = imperfect("vibration", -17.0, 12)
    estimates = FastSBL(RADAR)(y, x), FastSBL(EXACT_RADAR)(y, x)
    results = [score(RADAR, x, truth, estimate) for estimate in estimates]
    stated = estimates[1].covariance.diagonal(0, -2, -1).sqrt().take_along_dim(results[1].slot[..., None], 1)
    moved = ((results[0].error - results[1].error) / stated)[:, 2]
    found = (results[0].detected & results[1].detected)[:, 2]
    assert found.sum() >= 10 and moved[found].square().mean().sqrt() < 0.3


def test_the_tilt_measures_a_ramp_of_gain_along_its_own_axis():
    mover = Fixed(aod=(0.2,), aoa=(-0.3,), velocity=(12.0,))
    y, x, _ = simulate(RADAR, Scene(mover, Fixed(), scnr_db=40.0, pulses=32), 2)
    ramp = 0.03 * torch.linspace(-1, 1, 32, dtype=torch.float64)
    network = UnrolledSBL(RADAR, max_components=1)
    problem = network.problem(y * (1 + ramp), x)[0]
    grid = network.unroll(problem)
    posterior = grid.posterior(Evidence.of(problem), slopes=True)
    density, is_seen = error_density(posterior, grid.coords, posterior.residual, posterior.noise)
    # The ramp fills one real dimension, so a complex one would hold twice its power.
    expected = 2 * float(ramp.square().mean())
    assert is_seen.all() and density[:, 1, 2].tolist() == pytest.approx([expected] * 2, rel=0.35)
    assert (density[:, 1, :2] < 0.15 * expected).all()


def test_subtracting_ghosts_in_the_layers_frees_slots_for_more_points():
    y, x, _ = imperfect("patterns", -16.0, 8, SCENE.replace(scnr_db=-3.0))
    estimate = UnrolledSBL(RADAR)(y, x)
    assert (estimate.valid.sum(1) + estimate.disturbances["model_error"][:, 1]).max() > 12


def test_a_declared_error_limits_what_may_be_dropped():
    y, x, _ = imperfect("vibration")
    dropped = [
        UnrolledSBL(paper_radar(model_error_db=db))(y, x).disturbances["model_error"][:, 1]
        for db in (-50.0, -18.0)
    ]
    assert dropped[0].sum() == 0 and dropped[1].sum() >= 6


@pytest.mark.parametrize("estimator", [FastSBL, UnrolledSBL])
def test_in_direction_finding_the_declared_error_decides(estimator):
    sources = Fixed(aoa=(-0.4, 0.3), gain_db=(0, -15))
    scene = Scene.direction_finding(targets=sources, target_power_db=25.0, snapshots=50)
    y, x, _ = simulate(direction_finder(10), scene.replace(coherent=True), 4)  # multipath 15 dB down
    for level_db, count in ((None, 2), (-26.0, 2), (-15.0, 1)):
        assert (estimator(direction_finder(10, model_error_db=level_db))(y, x).valid.sum(1) == count).all()
    # An independent source is kept even below the declared error.
    y, x, _ = simulate(direction_finder(10), scene.replace(model_errors=ModelErrors("patterns", -26.0)), 4)
    for level_db in (-26.0, -15.0):
        estimate = estimator(direction_finder(10, model_error_db=level_db))(y, x)
        assert (estimate.valid.sum(1) == 2).all() and (estimate.status == Status.OK).all()


def test_a_declared_error_adds_the_variance_of_its_formula():
    scene = Scene.direction_finding(targets=Fixed(aoa=(0.0,)), target_power_db=30.0)
    y, x, _ = simulate(direction_finder(8), scene)
    plain, declared = (
        FastSBL(direction_finder(8, model_error_db=db))(y, x).std("aoa")[0, 0] for db in (None, -20.0)
    )
    # ε² ‖a‖² / (2 n ‖a′⊥‖²), where the phase of element m turns by π m for each radian.
    assert declared**2 - plain**2 == pytest.approx(0.01 / (2 * 8 * math.pi**2 * (8**2 - 1) / 12), rel=1e-2)


@pytest.mark.parametrize("estimator", [FastSBL, UnrolledSBL])
def test_the_refitted_points_are_differentiable_in_the_samples(estimator):
    y, x, _ = imperfect("vibration", trials=1)
    direction = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))

    def angle(step):
        estimate = estimator(RADAR)(y + step * direction, x)
        assert estimate.disturbances["model_error"][0, 1] > 0
        return estimate.aoa[0, 0]

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(angle(step), step)
    above, below = (angle(step + change).detach() for change in (1e-4, -1e-4))
    assert float(slope) == pytest.approx(float(above - below) / 2e-4, rel=0.02)

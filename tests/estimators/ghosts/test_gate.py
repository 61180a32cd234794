"""The gate as a module: its files, a user's replacement, and the algebra of the declared error."""

import itertools

import pytest
import torch
from torch import nn

from torchsbl import GhostGate, Status, UnrolledSBL
from torchsbl.estimators.ghosts.declared import MARGIN, explained_by_stronger
from torchsbl.estimators.ghosts.features import ghost_features
from torchsbl.estimators.ghosts.points import RankedPoints
from torchsbl.simulation import Fixed, ModelErrors, Scene, paper_radar, simulate
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.finish import solution_at

RADAR = paper_radar()


class Constant(nn.Module):
    def __init__(self, log_odds):
        super().__init__()
        self.log_odds = nn.Parameter(torch.tensor(log_odds))

    def forward(self, per_axis, per_pair, is_parent):
        return self.log_odds.expand(is_parent.shape[:2])


@pytest.fixture(scope="module")
def samples():
    return simulate(RADAR, Scene(scnr_db=-8.0, model_errors=ModelErrors("patterns", -22.0)), 6)[:2]


@pytest.fixture(scope="module")
def points(samples):
    network = UnrolledSBL(RADAR, weights=None)
    problem = network.problem(*samples)[0]
    grid = network.unroll(problem)
    posterior = grid.posterior(Evidence.of(problem), slopes=True)
    return RankedPoints.of(solution_at(posterior, grid.coords), posterior)


def test_the_order_of_the_axes_and_the_empty_slots_do_not_matter(points):
    gate, (per_axis, per_pair, is_parent) = GhostGate.load(), ghost_features(points)
    log_odds, count = gate(per_axis, per_pair, is_parent), int(points.valid[0].sum())
    trimmed = (feature[:1, :count, :count] for feature in (per_axis.flip(3), per_pair, is_parent))
    torch.testing.assert_close(gate(*trimmed)[0, 1:], log_odds[0, 1:count], atol=1e-3, rtol=1e-3)
    assert count < points.valid.shape[1] and (log_odds[~points.valid] < 0).all()


def test_the_mirror_images_agree_with_a_loop_over_the_points(points):
    energies, variance = points.echoes[0].abs().square().sum(-1), points.variance[0].sum(-1).clamp_min(1e-6)
    count = int(points.valid[0].sum())
    # Put point 2 nearly opposite point 1 about point 0.
    coords = points.gaps[:, :, 0].clone()
    coords[:, 2] = variance[2].sqrt() - coords[:, 1]
    points = points._replace(gaps=coords[:, :, None] - coords[:, None])
    expected = torch.zeros(count, count, 2, dtype=torch.float64)
    for i, j, k in itertools.permutations(range(count), 3):
        distance = (coords[0, i] + coords[0, k] - 2 * coords[0, j]).square().sum()
        in_place = (-0.2 * distance / (variance[i] + variance[k])).exp()
        in_power = (-(energies[i] / energies[k]).log().square()).exp()
        expected[i, j] = expected[i, j].maximum(torch.stack([in_place, in_place * in_power]))
    found = ghost_features(points, torch.float64).per_pair[0, :count, :count, 25:]
    is_pair = ~torch.eye(count, dtype=torch.bool)
    assert expected[1, 0, 0] > 0.5
    torch.testing.assert_close(found[is_pair], expected[is_pair], atol=1e-6, rtol=0)


def test_the_test_of_a_declared_error_agrees_with_its_dense_formula(points):
    headroom, innovations = points.threshold - points.snapshots, points.innovations()
    expected = torch.zeros_like(points.valid)
    for scene, slot in points.valid.nonzero().tolist():
        stronger, added = innovations[scene, :slot], innovations[scene, slot]
        covariance = torch.eye(6) + MARGIN * 1e-3 / headroom * stronger.T @ stronger.conj()
        statistic = (added.conj() @ torch.linalg.solve(covariance, added)).real
        expected[scene, slot] = statistic < min(points.threshold, added.norm() ** 2 - headroom / 2)
    assert expected.any() and (points.valid & ~expected).any()
    assert explained_by_stronger(innovations, points.snapshots, points.threshold, 1e-3).equal(expected)


def test_a_users_gate_decides_and_is_saved_with_the_layers(samples, tmp_path):
    network = UnrolledSBL(RADAR, ghost_gate=Constant(1.0))
    assert (network(*samples).valid.sum(1) == 1).all()
    network.save(tmp_path / "own.pt")
    assert UnrolledSBL(RADAR, weights=tmp_path / "own.pt", ghost_gate=Constant(-1.0)).ghost_gate.log_odds == 1
    with pytest.raises(ValueError, match="another class: pass it as ghost_gate"):
        UnrolledSBL(RADAR, weights=tmp_path / "own.pt")


def test_a_target_in_doubt_stays_and_flags_its_scene_but_clutter_does_not():
    clutter = Fixed(aod=(0.4, 0.9), aoa=(-0.6, -0.1), gain_db=(10, 0))
    for targets, doubt in ((Fixed(aod=(0.1,), aoa=(-0.9,), velocity=(20.0,)), True), (Fixed(), False)):
        y, x, _ = simulate(RADAR, Scene(targets, clutter, scnr_db=-10.0), 2)
        sure, unsure = (UnrolledSBL(RADAR, ghost_gate=Constant(odds))(y, x) for odds in (-5.0, -0.5))
        assert (sure.status == Status.OK).all() and unsure.points.equal(sure.points)
        assert (unsure.status == (Status.MODEL_MISMATCH if doubt else Status.OK)).all()


def test_weights_and_state_dicts_carry_their_gate_or_the_lack_of_one(samples, tmp_path):
    counts = []
    for gate in (None, False):
        network, blank = UnrolledSBL(RADAR, ghost_gate=gate), UnrolledSBL(RADAR, ghost_gate=gate is False)
        network.save(tmp_path / "weights.pt")
        blank.load_state_dict(network.state_dict())
        expected = network(*samples)
        for loaded in (UnrolledSBL(RADAR, weights=tmp_path / "weights.pt"), blank):
            assert loaded(*samples).points.equal(expected.points)
        counts.append(expected.valid.sum())
    assert counts[0] < counts[1]


def test_building_a_network_leaves_the_random_state_alone():
    state = torch.get_rng_state()
    assert not any(weight.requires_grad for weight in UnrolledSBL(RADAR).ghost_gate.parameters())
    assert torch.get_rng_state().equal(state)


def test_a_gate_of_the_wrong_shape_or_type_is_named(samples):
    class Unreduced(nn.Module):
        def forward(self, per_axis, per_pair, is_parent):
            return per_pair[..., 0]

    with pytest.raises(ValueError, match="ghost_gate must return shape"):
        UnrolledSBL(RADAR, ghost_gate=Unreduced())(*samples)
    with pytest.raises(TypeError, match="ghost_gate must be an nn.Module"):
        UnrolledSBL(RADAR, ghost_gate="packaged")


def test_a_gate_file_is_read_back_and_any_other_is_refused(tmp_path):
    gate, path = GhostGate(6), tmp_path / "gate.pt"
    gate.save(path)
    torch.testing.assert_close(GhostGate.load(path).state_dict(), gate.state_dict())
    torch.save(torch.load(path) | {"gate_format_version": 99}, path)
    with pytest.raises(ValueError, match="format version 1, got 99"):
        GhostGate.load(path)
    UnrolledSBL(RADAR).save(path)
    with pytest.raises(ValueError, match="must be a file that GhostGate.save wrote"):
        GhostGate.load(path)

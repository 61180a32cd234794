import copy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchsbl import Array, Pulses, Radar, Status
from torchsbl.estimators.base import normalise
from torchsbl.estimators.block_grid import greedy_grid
from torchsbl.estimators.block_step import Layer, iterate
from torchsbl.estimators.unrolled import UnrolledSBL
from torchsbl.simulation import (
    Scattered,
    Scene,
    direction_finder,
    ofdm_radar,
    paper_radar,
    planar_radar,
    score,
    simulate,
)
from torchsbl.solver.evidence import Evidence

SCATTERED = Scene.scattered(scnr_db=-10.0)
MOVERS = SCATTERED.replace(targets=Scattered(speed=(10.0, 29.0)))
SETUPS = {
    "paper": (paper_radar(), SCATTERED),
    "larger": (paper_radar(10, 12), SCATTERED.replace(scnr_db=-15.0)),
    "ofdm": (ofdm_radar(), MOVERS.replace(scnr_db=-15.0, snapshots=2, subcarriers=16)),
    "planar": (planar_radar(), MOVERS),
    "monostatic": (Radar(30e9, Pulses(40e-6), Array([0.0, 2.0, 4.0]), Array(4), monostatic=True), MOVERS),
    "direction finding": (direction_finder(), Scene.direction_finding()),
    "stated noise": (paper_radar().replace(noise_variance=1.0), SCATTERED),
}


class Scaled(nn.Module):
    """The fixed-point update, times a factor."""

    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))

    def forward(self, power, energy, variance):
        return self.factor * energy * power / (power - variance).clamp_min(1e-12)


def test_neutral_layers_are_plain_iterations():
    radar = paper_radar()
    y, x, _ = simulate(radar, SCATTERED, 4)
    evidence = Evidence.of(normalise(radar, y, x)[0])
    grid = greedy_grid(evidence, 24)
    for _ in range(6):
        grid = iterate(evidence, grid, Layer())
    unrolled = UnrolledSBL(radar, layers=6, weights=None)._unroll(evidence)
    for name in ("coords", "power", "noise"):
        torch.testing.assert_close(getattr(unrolled, name), getattr(grid, name), rtol=1e-12, atol=1e-12)
    assert (unrolled.presence <= grid.presence).all() and unrolled.presence.any(1).all()


def test_the_packaged_weights_halve_the_gospa_of_untrained_layers():
    radar = paper_radar()
    y, x, truth = simulate(radar, SCATTERED, 96)
    trained, plain = (score(radar, x, truth, UnrolledSBL(radar, weights=w)(y, x)) for w in ("packaged", None))
    assert trained.mean_gospa.high < plain.mean_gospa.low / 2
    assert trained.detection_rate.value > 0.97 and trained.false_per_scene.value < 0.15


@pytest.mark.parametrize("name", SETUPS)
def test_the_same_weights_serve_any_radar(name, device):
    radar, scene = SETUPS[name]
    y, x, truth = simulate(radar, scene, 12)
    estimate = UnrolledSBL(copy.deepcopy(radar)).to(device)(y.numpy(), x.numpy())
    result = score(radar, x, truth, estimate.to("cpu"))
    assert result.detection_rate.value > 0.9 and result.false_per_scene.value < 0.4
    assert not estimate.points.requires_grad


def test_scenes_are_independent_in_either_precision():
    radar = paper_radar()
    y, x, _ = simulate(radar, SCATTERED, 5)
    y[1, 0, 0, 0], y[2], x[3] = torch.inf, 0.0, 0.0
    estimator = UnrolledSBL(radar)
    together, single = estimator(y, x), estimator(y.cfloat(), x.cfloat())
    assert together.status[1:4].tolist() == [Status.NON_FINITE_SAMPLES, Status.OK, Status.SILENT_WAVEFORM]
    assert not together.valid[1:4].any()
    torch.testing.assert_close(estimator(y[4], x[4]).points, together.points[4])
    assert single.amplitudes.dtype == torch.complex64
    torch.testing.assert_close(single.aoa.double(), together.aoa, rtol=0, atol=1e-4)


def test_noise_alone_gives_no_detections():
    empty = Scattered(count=(0, 0))
    y, x, _ = simulate(paper_radar(), Scene(empty, empty), 64)
    assert UnrolledSBL(paper_radar())(y, x).valid.sum() <= 1


def test_a_fit_that_is_cut_short_says_so():
    radar = paper_radar()
    y, x, _ = simulate(radar, Scene(scnr_db=10.0), 4)
    assert (UnrolledSBL(radar, layers=1, weights=None)(y, x).status != Status.OK).all()
    assert (UnrolledSBL(radar, max_components=2)(y, x).status == Status.COMPONENT_LIMIT).all()
    assert (UnrolledSBL(radar, power_update=Scaled(torch.nan))(y, x).status != Status.OK).all()


class Watch(TorchDispatchMode):
    """Collects the operations that would make a GPU and its host wait for each other."""

    def __init__(self):
        super().__init__()
        self.syncs = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        source, copied = args[0] if args else None, "copy" in str(operation)
        if "check_errors" in str(operation) or (copied and source.device != result.device):
            self.syncs.append(operation)
        return result


@pytest.mark.parametrize("name", ["paper", "ofdm", "planar", "monostatic", "direction finding"])
def test_nothing_syncs_with_the_host(name):
    """Meta tensors hold no values, so any branch on the data or shape that depends on them would raise."""
    radar, scene = SETUPS[name]
    y, x = (tensor.to("meta") for tensor in simulate(radar, scene, 2)[:2])
    estimator = UnrolledSBL(copy.deepcopy(radar), 8, layers=1, weights=None).to("meta")
    with Watch() as watch:
        estimate = estimator(y, x)
    assert estimate.valid.shape == (2, 8) and estimate.valid.is_meta and not watch.syncs


class WithoutCudaRuntime(TorchFunctionMode):
    """A CPU build cannot index a fake CUDA tensor. Such calls are checked here and run on meta tensors."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError as error:
            assert "not linked with support for cuda" in str(error)
        assert all(leaf.is_cuda for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)), function
        return twin(function(*twin(args, "meta"), **(kwargs or {})), "cuda")


def twin(tree, device):
    return tree_map_only(torch.Tensor, lambda t: torch.empty(t.shape, dtype=t.dtype, device=device), tree)


def test_it_runs_on_fake_cuda_tensors():
    estimator = UnrolledSBL(paper_radar(), 8, layers=1, weights=None)
    with FakeTensorMode(), WithoutCudaRuntime():
        state = dict(estimator.named_parameters()) | dict(estimator.named_buffers())
        y, x = (torch.empty(s, dtype=torch.complex64, device="cuda") for s in ((2, 6, 6, 16), (2, 6, 16)))
        estimate = torch.func.functional_call(estimator, twin(state, "cuda"), (y, x))
    assert estimate.points.device.type == "cuda" and estimate.points.shape == (2, 8, 3)


def test_the_default_device_plays_no_part():
    radar = paper_radar()
    y, x, _ = simulate(radar, SCATTERED, 2)
    with torch.device("meta"):
        estimate = UnrolledSBL(radar)(y, x)
    assert torch.equal(estimate.points, UnrolledSBL(radar)(y, x).points)


def test_gradients_of_the_layers_match_finite_differences():
    radar = paper_radar(4, 4)
    y, x, _ = simulate(radar, Scene(scnr_db=-15.0, pulses=8), 2)
    estimator = UnrolledSBL(radar, 6, layers=2, weights=None).double().train()
    evidence = Evidence.of(normalise(radar, y, x)[0])

    def output():
        grid = estimator._unroll(evidence)
        return (grid.coords.sum(-1) * grid.presence).sum()

    output().backward()
    for name, values in estimator.log_factors.items():
        ends = []
        for step in (1e-6, -1e-6):
            values.data.fill_(step)
            ends.append(output().item())
        values.data.zero_()
        assert float(values.grad.sum()) == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-3, abs=1e-7), name
        assert values.grad.any(), name


def test_a_module_stands_in_for_the_power_update():
    radar = paper_radar()
    y, x, _ = simulate(radar, Scene(), 2)
    plain = UnrolledSBL(radar)(y, x)
    torch.testing.assert_close(UnrolledSBL(radar, power_update=Scaled().double())(y, x).points, plain.points)
    assert not UnrolledSBL(radar, power_update=Scaled(1e-9))(y, x).valid.any()


def test_weights_come_back_from_a_file(tmp_path):
    saved = UnrolledSBL(paper_radar(), layers=3, weights=None, power_update=Scaled(1.5))
    nn.init.constant_(saved.log_factors["steps"], 0.3)
    saved.save(tmp_path / "w.pt")
    loaded = UnrolledSBL(paper_radar(4, 4), weights=tmp_path / "w.pt", power_update=Scaled())
    assert loaded.layers == 3
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict())
    with pytest.raises(ValueError, match="power_update.factor"):
        UnrolledSBL(paper_radar(), weights=tmp_path / "w.pt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "UnrolledSBL.save"),
        (b"some text", "UnrolledSBL.save"),
        ({"format_version": 1, "layers": 1, "tensors": Path()}, "UnrolledSBL.save"),
        ({"weight": torch.ones(1)}, "UnrolledSBL.save"),
        ({"format_version": 2}, "format version 1, got 2"),
        ({"format_version": 1, "layers": 1, "tensors": {"a": torch.tensor(torch.nan)}}, "finite"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    path = tmp_path / "w.pt"
    path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
    with pytest.raises(ValueError, match=message):
        UnrolledSBL(paper_radar(), weights=path)


def test_layers_must_suit_the_weights():
    with pytest.raises(ValueError, match="weights=None"):
        UnrolledSBL(paper_radar(), layers=4)

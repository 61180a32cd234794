"""What the tests of disturbances share."""

import torch

from torchsbl import FastSBL, Status
from torchsbl.findings import describe
from torchsbl.simulation import Faults, Scattered, Scene, score, simulate

MOVERS, STILL = Scattered((3, 3), (6.0, 29.0)), Scattered((3, 3), (0.0, 0.0))
STREET = Scene(MOVERS, STILL, scnr_db=-10.0, pulses=32, direct_path_db=20.0)


def run(radar, scene, trials=4, **faults):
    y, x, truth = simulate(radar, scene.replace(faults=Faults(**faults)), trials, seed=1)
    estimate = FastSBL(radar)(y, x)
    return estimate, score(radar, x, truth, estimate)


def assert_right(estimate, result):
    """Every target and no other, with the status `ok` and errors of about the stated size."""
    assert torch.equal(result.detected, result.is_target) and not result.false_targets.any()
    assert (estimate.status == Status.OK).all()
    deviation = torch.stack([estimate.std(axis).gather(1, result.slot) for axis in estimate.axes], -1)
    assert 0.4 < (result.error / deviation)[result.detected].square().mean().sqrt() < 1.7


def findings(estimate, scene=0):
    """Those of one scene, by name."""
    return {entry["name"]: entry for entry in describe(estimate[scene].disturbances)}

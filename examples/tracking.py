"""Feed detections, each with its own covariance, to a Stone Soup tracker, and draw the tracks.

pip install '.[tracking]'
python examples/tracking.py [tracks.png]
"""

import sys
from datetime import datetime, timedelta

import numpy as np
import torch
from matplotlib.figure import Figure
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

from torchsbl import Estimate, FastSBL, Radar
from torchsbl.geometry import bearings, locate
from torchsbl.simulation import Fixed, Scene, paper_radar, simulate

Scan = tuple[datetime, set[Detection]]

SECONDS = 0.1 * np.arange(30)
STARTS = np.array([[15.0, 20.0], [45.0, 50.0], [60.0, 18.0]])
VELOCITIES = np.array([[3.0, 8.0], [-4.0, -7.0], [4.0, 6.0]])
PATHS = STARTS + SECONDS[:, None, None] * VELOCITIES  # [scans, targets, 2]
POSITION = (0, 2)  # the tracker's state is (x, vx, y, vy)


def observe(radar: Radar) -> Estimate:
    """One scene per scan, among the paper's clutter, all estimated in one batch."""
    now, soon = (bearings(radar, PATHS + step * VELOCITIES)["range"].numpy() for step in (0, 1e-3))
    scenes = [
        simulate(radar, Scene(Fixed(positions=places, velocity=closing), scnr_db=-20), [scan])
        for scan, (places, closing) in enumerate(zip(PATHS, (now - soon) / 1e-3, strict=True))
    ]
    return FastSBL(radar)(torch.cat([s.y for s in scenes]), torch.cat([s.x for s in scenes]))


def to_scans(radar: Radar, estimate: Estimate) -> list[Scan]:
    """The located targets of each scene as Stone Soup detections."""
    location, scans = locate(radar, estimate), []
    for scan, chosen in enumerate(estimate.is_target & location.valid):
        time = datetime(2000, 1, 1) + timedelta(seconds=SECONDS[scan])
        pairs = zip(
            location.position[scan, chosen].numpy(), location.covariance[scan, chosen].numpy(), strict=True
        )
        found = {Detection(p, time, measurement_model=LinearGaussian(4, POSITION, c)) for p, c in pairs}
        scans.append((time, found))
    return scans


def track(scans: list[Scan]) -> list[Track]:
    """Kalman filters with global nearest-neighbour association. A track needs three detections."""
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2))
    updater = KalmanUpdater(measurement_model=None)  # each detection brings its own
    shared = {
        "data_associator": GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 5)),
        "deleter": UpdateTimeStepsDeleter(5),
        "updater": updater,
    }
    prior = GaussianState(np.zeros(4), np.diag([0, 100, 0, 100]))
    initiator = MultiMeasurementInitiator(prior_state=prior, min_points=3, **shared)
    tracker = MultiTargetTracker(initiator=initiator, detector=scans, **shared)
    tracks = {found for _, current in tracker for found in current}
    return sorted(tracks, key=lambda found: found[0].state_vector[0, 0])


def draw(scans: list[Scan], tracks: list[Track], path: str) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    points = np.hstack([detection.state_vector for _, found in scans for detection in found])
    axes.plot(*points, ".", color="0.5", markersize=4, label="detections")
    axes.plot(*PATHS.transpose(2, 0, 1), "k--", linewidth=0.7)[0].set_label("true paths")
    for number, found in enumerate(tracks, 1):
        states = np.hstack([state.state_vector[POSITION, :] for state in found])
        axes.plot(*states, marker="o", markevery=[-1], label=f"track {number}")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=120)


def main(path: str = "tracks.png") -> list[Track]:
    radar = paper_radar()
    scans = to_scans(radar, observe(radar))
    tracks = track(scans)
    for number, found in enumerate(tracks, 1):
        x, vx, y, vy = found.state_vector.ravel()
        print(f"track {number}: at ({x:.1f}, {y:.1f}) m, moving ({vx:.1f}, {vy:.1f}) m/s")
    draw(scans, tracks, path)
    return tracks


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""Feed the objects of raw frames, each with its own covariance, to a Stone Soup tracker; draw the tracks.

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

from torchsbl import Array, Chirp, Estimate, FastSBL, FrameEstimator, Pulses, Radar
from torchsbl.frames import find_objects, simulate_frame

Scan = tuple[datetime, set[Detection]]

RADAR = Radar(77e9, Pulses(60e-6), tx=Array([0.0, 2.0]), rx=Array(4), monostatic=True)
CHIRP = Chirp(21e12, 4e6)

SECONDS = 0.1 * np.arange(24)
# A walker, a cyclist and a car: where each starts, its velocity, and its scatterers around its middle.
STARTS = np.array([[4.0, -3.0], [7.0, 5.0], [26.0, -1.0]])
VELOCITIES = np.array([[1.2, 0.4], [4.0, 1.0], [-9.0, 0.0]])
SHAPES = [
    [[0, 0.1], [0, -0.1]],
    [[-0.6, 0], [0, 0], [0.6, 0]],
    [[-1.5, 0.6], [-0.5, -0.6], [0.5, -0.6], [1.5, 0.6]],
]
POSTS = np.array([[6.0, -6.0], [12.0, -7.0], [20.0, 12.0]])
PATHS = STARTS + SECONDS[:, None, None] * VELOCITIES  # [frames, things, 2]
POSITION = (0, 2)  # the tracker's state is (x, vx, y, vy)


def observe() -> Estimate:
    """A raw frame at each time, all estimated in one batch."""
    frames = []
    for seed, middles in enumerate(PATHS):
        places = np.vstack([*map(np.add, middles, SHAPES), POSTS])
        velocities = np.vstack([VELOCITIES.repeat(list(map(len, SHAPES)), 0), 0 * POSTS])
        frames.append(simulate_frame(RADAR, CHIRP, places, velocities, np.full(len(places), 0.2), seed=seed))
    return FrameEstimator(FastSBL(RADAR), CHIRP)(torch.stack(frames))


def to_scans(estimate: Estimate) -> list[Scan]:
    """The objects of each frame as Stone Soup detections."""
    objects, scans = find_objects(RADAR, estimate), []
    for seconds, used, places, spreads in zip(
        SECONDS, objects.valid, objects.position, objects.covariance, strict=True
    ):
        time = datetime(2000, 1, 1) + timedelta(seconds=seconds)
        pairs = zip(places[used].double().numpy(), spreads[used].double().numpy(), strict=True)
        scans.append(
            (time, {Detection(p, time, measurement_model=LinearGaussian(4, POSITION, c)) for p, c in pairs})
        )
    return scans


def track(scans: list[Scan]) -> list[Track]:
    """Kalman filters with global nearest-neighbour association. A track needs three objects."""
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2))
    updater = KalmanUpdater(measurement_model=None)  # each object brings its own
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
    axes.plot(*points, ".", color="0.5", markersize=4, label="objects")
    axes.plot(*PATHS.transpose(2, 0, 1), "k--", linewidth=0.7)[0].set_label("true paths")
    for number, found in enumerate(tracks, 1):
        states = np.hstack([state.state_vector[POSITION, :] for state in found])
        axes.plot(*states, marker="o", markevery=[-1], label=f"track {number}")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=120)


def main(path: str = "tracks.png") -> list[Track]:
    scans = to_scans(observe())
    tracks = track(scans)
    for number, found in enumerate(tracks, 1):
        x, vx, y, vy = found.state_vector.ravel()
        print(f"track {number}: at ({x:.1f}, {y:.1f}) m, moving ({vx:.1f}, {vy:.1f}) m/s")
    draw(scans, tracks, path)
    return tracks


if __name__ == "__main__":
    main(*sys.argv[1:2])

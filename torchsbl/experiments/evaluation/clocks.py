"""Errors against the phase noise between two oscillators, beside the bound and a shared clock."""

import math
from dataclasses import replace

from matplotlib.figure import Figure

from torchsbl.experiments.evaluation.measures import CRB, accuracy, bound
from torchsbl.experiments.evaluation.plotting import sweep
from torchsbl.experiments.evaluation.study import Experiment, Point, Row, Study, point

_UNTOLD = "taken as shared"
_PANELS = (
    "aoa_rmse_deg",
    "velocity_rmse_mps",
    "detection_rate",
    "false_per_scene",
    "flagged_rate",
    "silent_rate",
)


def _points(study: Study) -> list[Point]:
    steps, faults = study.values("phase_noise_deg"), study.scene.faults
    if min(steps) <= 0:
        raise ValueError(f"experiment.phase_noise_deg must be positive, got {steps}")
    if (study.scene.dense_clutter_db, study.scene.direct_path_db) != (None, None):
        raise ValueError(
            "the clocks' bound takes clutter points alone, not dense_clutter_db or direct_path_db"
        )
    free, shared = (replace(study, model=study.radar.replace(shared_clock=truly)) for truly in (False, True))
    locked = replace(faults, carrier_offset=0.0, phase_noise=0.0, timing_jitter=0.0, gain_jitter_db=0.0)
    steady, points = study.scene.replace(faults=locked), []

    def at_every_step(label: str, work: Point) -> Point:
        return lambda: [{"method": label, "phase_noise_deg": step} | row for row in work() for step in steps]

    for method in study.methods:
        for name, told, share in (
            ("free clocks", free, 1),
            (_UNTOLD, shared, study.options["untold"]),
        ):
            for step in steps if share else ():
                scene = study.scene.replace(faults=replace(faults, phase_noise=math.radians(step)))
                labels = {"method": f"{method.label}, {name}", "phase_noise_deg": step}
                points.append(
                    point(labels, accuracy, told, scene, replace(method, share=share * method.share))
                )
        points.append(
            at_every_step(f"{method.label}, shared clock", point({}, accuracy, shared, steady, method))
        )
    for name, told in (("free clocks", free), ("shared clock", shared)):
        points.append(at_every_step(f"{CRB}, {name}", point({}, bound, told, steady, CRB)))
    return points


def _draw(study: Study, rows: list[Row]) -> Figure:
    # Errors a hundred times the bound would hide the others.
    shown = [
        {k: v for k, v in row.items() if "_rmse" not in k or not row["method"].endswith(_UNTOLD)}
        for row in rows
    ]
    figure = sweep(shown, "phase_noise_deg", _PANELS)
    for axes in figure.axes:
        axes.set(xscale="log", xlabel="phase noise, rms step from pulse to pulse (°)")
    return figure


PHASE_NOISE = Experiment(_points, _draw)

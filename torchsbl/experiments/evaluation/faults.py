"""Detection and false targets under each fault of a receiver, which no method is told of."""

import numpy as np
from matplotlib.figure import Figure

from torchsbl.experiments.evaluation.measures import accuracy
from torchsbl.experiments.evaluation.plotting import caption, styles, with_legend
from torchsbl.experiments.evaluation.study import Experiment, Point, Row, Study, point
from torchsbl.experiments.scenes import scene_from_keys
from torchsbl.simulation import simulate

_PANELS = ("detection_rate", "false_per_scene", "flagged_rate", "silent_rate")


def _points(study: Study) -> list[Point]:
    cases = study.options["cases"]
    if not isinstance(cases, dict) or not cases:
        raise ValueError(f"experiment.cases must map names to the keys of scene.faults, got {cases}")
    scenes = {
        name: study.scene.replace(faults=scene_from_keys(faults=keys).faults) for name, keys in cases.items()
    }
    for scene in scenes.values():
        simulate(study.radar, scene)  # fails now if the radar has no such channel or pulse
    return [
        point({"method": method.label, "fault": name}, accuracy, study, scene, method)
        for method in study.methods
        for name, scene in scenes.items()
    ]


def _draw(study: Study, rows: list[Row]) -> Figure:
    faults, looks = list(study.options["cases"]), styles([method.label for method in study.methods])
    figure = Figure(figsize=(13, 1.5 + 0.42 * len(faults)), layout="constrained")
    grid = figure.subplots(1, len(_PANELS), sharey=True)
    for axes, key in zip(grid, _PANELS, strict=True):
        for index, (label, look) in enumerate(looks.items()):
            own = [row for row in rows if row["method"] == label]
            value, low, high = (np.array([row[key + end] for row in own]) for end in ("", "_low", "_high"))
            height = np.arange(len(faults)) + 0.7 * ((index + 0.5) / len(looks) - 0.5)
            axes.hlines(height, low, high, color=look["color"], alpha=0.4)
            axes.plot(value, height, label=label, **look | {"linestyle": "none"})
        for band in range(1, len(faults), 2):
            axes.axhspan(band - 0.5, band + 0.5, color="0.94", zorder=0)
        axes.set(xlabel=caption(key), xlim=(-0.04, 1.04))
        axes.grid(axis="x", alpha=0.3)
    grid[1].set_xscale("symlog", linthresh=0.1)
    grid[1].set_xlim(-0.01, 1.5 * max(1, *(row["false_per_scene"] for row in rows)))
    grid[0].set_yticks(range(len(faults)), [name.replace("_", " ") for name in faults])
    grid[0].set_ylim(len(faults) - 0.5, -0.5)
    return with_legend(figure)


FAULTS = Experiment(_points, _draw)

"""Detection against false alarms, as each method's `false_alarm` is turned."""

from functools import partial

from matplotlib.figure import Figure

from torchsbl.experiments.evaluation.measures import columns, detection_columns
from torchsbl.experiments.evaluation.plotting import curves, panels, with_legend
from torchsbl.experiments.evaluation.study import Experiment, Method, Point, Record, Row, Study, point
from torchsbl.simulation import Fixed, Interval, Simulation, score


def _points(study: Study) -> list[Point]:
    points = []
    for method in study.methods:
        for asked in study.values("false_alarm"):
            turned = method.using(false_alarm=asked)
            turned.build(study.model)  # fails now if the method has no such argument
            points.append(point({"method": method.label, "false_alarm": asked}, _rates, study, turned))
    return points


def _rates(study: Study, method: Method) -> list[Row]:
    """On the scene, and for the false-alarm rate on the same scene without its targets."""
    scenes = study.scene, study.scene.replace(targets=Fixed())
    full, empty = (study.collect(scene, partial(_counts, study, method), method.share) for scene in scenes)
    trials = len(empty["false_targets"])
    alarms = Interval.of_rate(int(empty["false_targets"].count_nonzero()), trials)
    return [{"trials": trials} | columns("false_alarm_rate", alarms) | detection_columns(full)]


def _counts(study: Study, method: Method, batch: Simulation) -> Record:
    result = score(study.model, batch.x, batch.truth, method(study.model, batch), study.cutoff)
    return {"detected": result.detected, "is_target": result.is_target, "false_targets": result.false_targets}


def _draw(study: Study, rows: list[Row]) -> Figure:
    figure, (empty, full, promise) = panels(3)
    curves(empty, rows, "false_alarm_rate", "detection_rate")
    curves(full, rows, "false_per_scene", "detection_rate")
    curves(promise, rows, "false_alarm", "false_alarm_rate")
    asked = sorted(study.values("false_alarm"))
    promise.plot(asked, asked, "k:", label="as asked")
    promise.set(xscale="log", xlabel="false_alarm asked for", ylabel="false-alarm rate without targets")
    empty.set(xlabel="false-alarm rate without targets")
    # Linear near zero, so that a rate of none is drawn too.
    for set_scale in (empty.set_xscale, full.set_xscale, promise.set_yscale):
        set_scale("symlog", linthresh=asked[0], linscale=0.3)
    empty.set_xlim(left=0)
    full.set_xlim(left=0)
    promise.set_ylim(bottom=0)
    return with_legend(figure)


DETECTION = Experiment(_points, _draw)

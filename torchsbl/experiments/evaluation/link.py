"""The spectral efficiency of hybrid beams that are built from the estimates."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchsbl.estimate import Estimate
from torchsbl.experiments.evaluation.measures import columns
from torchsbl.experiments.evaluation.plotting import sweep
from torchsbl.experiments.evaluation.study import Experiment, Method, Point, Record, Row, Study, point
from torchsbl.precoding import channel_matrix, hybrid_beamformer, spectral_efficiency
from torchsbl.simulation import Interval, Simulation, Truth


def _points(study: Study) -> list[Point]:
    points = []
    for method in study.methods:
        on_grid = "oversampling" in method.config
        for factor in study.values("oversampling") if on_grid else [None]:
            label = f"{method.label}, {factor:g}× grid" if on_grid else method.label
            sized = method.using(oversampling=factor) if on_grid else method
            points.append(point({"method": label}, _efficiency, study, sized))
    return [*points, point({"method": "perfect knowledge"}, _efficiency, study, None)]


def _efficiency(study: Study, method: Method | None) -> list[Row]:
    radar, snrs, time = study.radar, study.values("link_snr_db"), study.radar.waveform.typical_interval
    chains, streams = study.options["rf_chains"], study.options["streams"]

    def measure(batch: Simulation) -> Record:
        channel, rates = channel_matrix(radar, batch.truth, time=time), {}
        known: dict[str, Estimate | Truth] = {
            "perfect": batch.truth,
            "rate": batch.truth if method is None else method(radar, batch),
        }
        for name, scene in known.items():
            beams = hybrid_beamformer(radar, scene, chains, streams, time=time)
            link = channel, beams.precoder, beams.combiner
            rates[name] = torch.stack([spectral_efficiency(*link, 10 ** (db / 10)) for db in snrs], 1)
        return rates

    record = study.collect(study.scene, measure, 1.0 if method is None else method.share)
    return [_row(db, record["rate"][:, i], record["perfect"][:, i]) for i, db in enumerate(snrs)]


def _row(snr_db: float, rates: Tensor, perfect: Tensor) -> Row:
    row = {"link_snr_db": snr_db, "trials": len(rates)} | columns(
        "spectral_efficiency", Interval.of_mean(rates)
    )
    # Trial by trial against the same channels, which takes their fading out of the comparison.
    return row | columns("share_of_perfect", Interval.of_mean(rates, perfect))


def _draw(study: Study, rows: list[Row]) -> Figure:
    return sweep(rows, "link_snr_db", ["spectral_efficiency", "share_of_perfect"])


SPECTRAL_EFFICIENCY = Experiment(_points, _draw)

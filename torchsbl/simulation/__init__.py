"""Scenes with known truth, and the metrics that hold an estimate against it."""

from torchsbl.simulation.echoes import Simulation, simulate
from torchsbl.simulation.faults import Faults
from torchsbl.simulation.intervals import Interval
from torchsbl.simulation.metrics import Score, score
from torchsbl.simulation.radars import (
    direction_finder,
    hybrid_radar,
    ofdm_radar,
    paper_radar,
    planar_radar,
    ring_finder,
)
from torchsbl.simulation.scene import Fixed, Scattered, Scene
from torchsbl.simulation.truth import Truth

__all__ = [
    "Faults",
    "Fixed",
    "Interval",
    "Scattered",
    "Scene",
    "Score",
    "Simulation",
    "Truth",
    "direction_finder",
    "hybrid_radar",
    "ofdm_radar",
    "paper_radar",
    "planar_radar",
    "ring_finder",
    "score",
    "simulate",
]

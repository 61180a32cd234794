"""Kinds of scene on which the search needs its heuristics, each as a radar and a scene."""

from torchsbl import Array
from torchsbl.simulation import Faults, Fixed, ModelErrors, Scattered, Scene, direction_finder, paper_radar

PAPER, FIVE = paper_radar(), direction_finder(5)
SPARSE = PAPER.replace(rx=Array([0.0, 0.5, 3.0, 6.0, 9.0, 12.0]))
STREET = Scene(
    Scattered((3, 3), (6.0, 29.0)), Scattered((3, 3), (0.0, 0.0)), -10.0, pulses=32, direct_path_db=20.0
)
MOVERS = Scene(Scattered((5, 5), (4.0, 29.0)), Fixed())
SOURCES = Scene(Fixed(aoa=(0.35, -0.58)), Fixed(), scnr_db=None, snapshots=256, pulses=1)
BEAM = Scattered((5, 5), (4.0, 29.0), aoa=(-0.7, -0.6))
DENSE = Scene(Scattered((14, 14), (4.0, 29.0)), Scattered((4, 4), (0.0, 0.0)), pulses=32)
FOUR = Fixed(aoa=(-0.8, -0.2, 0.3, 0.9))
DEAD = Faults(dead_channels=(2,))

SCENES = {
    "close": (PAPER, Scene.close()),
    "one snapshot": (PAPER, MOVERS.replace(snapshots=1)),
    "one beam": (PAPER, Scene(BEAM, Fixed(), snapshots=1)),
    "eight in a beam": (
        PAPER,
        Scene(Scattered((8, 8), (4.0, 29.0), aoa=(-0.7, -0.5)), Fixed(), coherent=True, pulses=24),
    ),
    "coherent beam": (PAPER, Scene(BEAM, Fixed(), coherent=True, scnr_db=-10.0)),
    "dense": (PAPER, DENSE),
    "dense in two snapshots": (PAPER, DENSE.replace(snapshots=2, scnr_db=10.0)),
    "coupling": (PAPER, STREET.replace(direct_path_db=None, model_errors=ModelErrors("coupling", -20.0))),
    "short": (PAPER, Scene(Scattered((3, 3), (4.0, 29.0)), Fixed(), snapshots=1, pulses=8, scnr_db=3.0)),
    "sparse": (SPARSE, MOVERS.replace(snapshots=1, scnr_db=-8.0)),
    "four of five": (FIVE, SOURCES.replace(targets=FOUR, snapshots=20, target_power_db=15.0)),
    "dead of five": (FIVE, SOURCES.replace(faults=DEAD)),
    "dead and coherent": (FIVE, SOURCES.replace(coherent=True, target_power_db=20.0, faults=DEAD)),
    "gains of five": (FIVE, SOURCES.replace(gain_error_db=1.0, phase_error=0.15)),
    "noise of five": (FIVE, SOURCES.replace(faults=Faults(noise_spread_db=6.0))),
    "dead channel": (PAPER, STREET.replace(faults=DEAD, direct_path_db=None, scnr_db=0.0)),
    "jammer": (PAPER, STREET.replace(faults=Faults(jammer_db=30.0))),
    "weak jammer": (PAPER, STREET.replace(snapshots=1, scnr_db=-3.0, faults=Faults(jammer_db=3.0))),
    "burst": (PAPER, Scene.scattered(snapshots=2, faults=Faults(bursts=2, burst_db=30.0))),
    "strong burst": (PAPER, Scene.scattered(snapshots=1, faults=Faults(bursts=1, burst_db=60.0))),
    "jitter": (PAPER, STREET.replace(snapshots=1, faults=Faults(jitter=0.1))),
    "strong jitter": (PAPER, STREET.replace(faults=Faults(jitter=0.1))),
    "plain": (PAPER, Scene.scattered()),
    "six pulses": (PAPER, Scene(Scattered((2, 3), (4.0, 29.0)), Fixed(), snapshots=1, pulses=6, scnr_db=8.0)),
    "sparse and dense": (
        SPARSE,
        Scene(Scattered((8, 8), (4.0, 29.0)), Scattered((6, 6), (0.0, 0.0)), snapshots=1, pulses=32),
    ),
    "gains": (PAPER, Scene.scattered(snapshots=1, scnr_db=5.0, gain_error_db=1.0, phase_error=0.12)),
    "patterns": (PAPER, STREET.replace(direct_path_db=None, model_errors=ModelErrors("patterns", -20.0))),
    "three faults": (
        PAPER,
        STREET.replace(faults=Faults(jitter=0.1, dead_channels=(2,)), gain_error_db=0.5, phase_error=0.05),
    ),
    "clutter": (PAPER, Scene.scattered(scnr_db=-10.0, dense_clutter_db=20.0)),
    "clutter and direct path": (PAPER, STREET.replace(pulses=64, dense_clutter_db=20.0)),
}

"""Trained and untrained layers beside the published recursion and FastSBL, on scenes that training never saw.

python examples/learning_comparison.py [weights.pt]
"""

import math
import sys
import time

from torchsbl import Array, BlockMMSBL, FastSBL, Radar, UnrolledSBL
from torchsbl.simulation import Interval, Scene, paper_radar, score, simulate

# SCNR in decibels and elements in each array. Training sees −25 to 5 dB, and 6 elements.
CONDITIONS = ((-10.0, 6), (15.0, 6), (-10.0, 10))


def narrowed(radar: Radar) -> Radar:
    """Told where the scatterers can be, so that the published grid is as dense as it may be."""
    tx, rx = (Array(array.offsets, fov=math.radians(61)) for array in (radar.tx, radar.rx))
    return radar.replace(tx=tx, rx=rx, max_doppler=6000.0)


def compare(scnr_db: float, elements: int, weights: str, trials: int) -> dict[str, Interval]:
    """Print a row for each estimator and return its GOSPA. The slow published recursion gets fewer scenes."""
    radar, gospa = paper_radar(elements, elements), {}
    for name, estimator, count in (
        ("10 trained layers", UnrolledSBL(radar, weights=weights), trials),
        ("10 untrained layers", UnrolledSBL(radar, weights=None), trials),
        ("published, 200 iterations", BlockMMSBL.published(narrowed(radar)), max(2, trials // 32)),
        ("`FastSBL`", FastSBL(radar), trials),
    ):
        y, x, truth = simulate(radar, Scene.scattered(scnr_db=scnr_db), count, seed=1)
        start = time.process_time()
        estimate = estimator(y, x)
        milliseconds = 1e3 * (time.process_time() - start) / count
        result = score(radar, x, truth, estimate)
        gospa[name] = result.mean_gospa
        figures = f"{result.mean_gospa:.4f} | {result.detection_rate:.3f} | {result.false_per_scene:.3f}"
        print(f"| {name} | {figures} | {milliseconds:.1f} |", flush=True)
    return gospa


def main(weights: str = "packaged") -> None:
    for scnr_db, elements in CONDITIONS:
        print(f"\nSCNR {scnr_db:g} dB, {elements} × {elements} elements\n")
        print("| Estimator | GOSPA, cells | Detected | False targets a scene | ms a scene |")
        print("|---" * 5 + "|")
        compare(scnr_db, elements, weights, trials=1024)


if __name__ == "__main__":
    main(*sys.argv[1:2])

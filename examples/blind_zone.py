"""Can a reconfigurable surface find what a wall hides from the transmitter? Three targets and their bound.

python examples/blind_zone.py
"""

import math

import torch
from matplotlib.figure import Figure

from torchsbl import FastSBL, locate
from torchsbl.bounds import deterministic_crb
from torchsbl.geometry import bearings, locate_points
from torchsbl.models import ReconfigurableSurface
from torchsbl.simulation import Fixed, Scene, paper_radar, score, simulate

TARGETS, DOPPLERS = [(25.0, 20.0), (38.0, 36.0), (50.0, 28.0)], [1000.0, -1800.0, 600.0]
SURFACE, WALL = (28.0, -10.0), [(14.0, 6.0), (14.0, 36.0)]


def main(trials: int = 100) -> tuple[float, Figure]:
    """The rms of the position error over its root bound, and the picture."""
    phases = ReconfigurableSurface.random_phases(pulses=32, columns=32)
    model = ReconfigurableSurface(paper_radar(max_doppler=3000), SURFACE, math.radians(105), phases)
    seen = bearings(model.link, TARGETS)
    points = torch.stack([seen["aod"], seen["aoa"], torch.tensor(DOPPLERS)], -1)
    # Against a target that the transmitter lights directly, 50 m from both arrays.
    gain_db = 20 * (model.spreading(TARGETS) * 50**2).log10()
    y, _, truth = simulate(model, Scene(Fixed(points=points, gain_db=gain_db), Fixed(), scnr_db=0), trials)
    estimate = FastSBL(model)(y)
    bound = deterministic_crb(model, None, truth.points, truth.amplitudes)

    result, found = score(model, None, truth, estimate), locate(model.link, estimate)
    least = locate_points(model.link, bound.axes, bound.points, bound.covariance)
    errors = found.position.take_along_dim(result.slot[..., None], 1) - least.position
    variances = least.covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    ratio = float((errors.square().sum(-1) / variances)[result.detected].mean().sqrt())
    print(
        f"detected {result.detection_rate}, error {ratio:.2f} bounds of {variances.mean(0).sqrt().numpy()} m"
    )

    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.fill([14, 75, 75, 17.5, 14], [6, 32.1, 45, 45, 36], "0.9", label="hidden")
    axes.plot(*zip(*WALL, strict=True), "k", lw=3, label="wall")
    for target in TARGETS:
        axes.plot(*zip((0, 0), SURFACE, target, (95, 0), strict=True), "0.6", lw=0.6)
    for name, place, style in (
        ("transmitter", (0, 0), "r>"),
        ("surface", SURFACE, "rs"),
        ("receiver", (95, 0), "r<"),
    ):
        axes.plot(*place, style, ms=9, label=name)
    axes.plot(*found.position[found.valid].T, "C0.", ms=3, alpha=0.5, label="FastSBL")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return ratio, figure


if __name__ == "__main__":
    main()[1].savefig("blind_zone.png", dpi=90)

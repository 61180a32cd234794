"""When does a band become too wide to ignore beam squint? One path at 50°, with and without it in the model.

python examples/beam_squint.py
"""

import math

import numpy as np
from matplotlib.figure import Figure

from torchsbl import FastSBL
from torchsbl.bounds import deterministic_crb
from torchsbl.models import WideBand
from torchsbl.simulation import Fixed, Scene, simulate

CARRIER, ELEMENTS, TONES, AOA = 30e9, 32, 16, math.radians(50)


def main(
    shares: tuple[float, ...] = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2), trials: int = 64
) -> tuple[dict, Figure]:
    """For each ratio of bandwidth to carrier: the angle's rms error in degrees, and the paths reported."""
    errors: dict[str, list[float]] = {"with squint": [], "squint ignored": [], "bound": []}
    paths: dict[str, list[float]] = {"with squint": [], "squint ignored": []}
    for share in shares:
        spacing = share * CARRIER / TONES
        band = {
            "array": ELEMENTS,
            "subcarriers": spacing * (np.arange(TONES) - (TONES - 1) / 2),
            "max_delay": 0.5 / spacing,
        }
        model = WideBand(CARRIER, **band)
        narrow = WideBand(1e6 * CARRIER, **band)  # the same offsets in wavelengths, and no squint
        y, _, truth = simulate(model, Scene.sources(targets=Fixed(points=[(AOA, 0.2 / spacing)])), trials)
        for name, assumed in (("with squint", model), ("squint ignored", narrow)):
            estimate = FastSBL(assumed, max_components=8)(y)
            errors[name].append(math.degrees((estimate.aoa[:, 0] - AOA).square().mean().sqrt()))
            paths[name].append(float(estimate.valid.sum() / trials))
        bound = deterministic_crb(model, None, truth.points, truth.amplitudes)
        errors["bound"].append(math.degrees(bound.std("aoa").square().mean().sqrt()))

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, style in (("with squint", "C0o-"), ("squint ignored", "C0o:")):
        left.loglog(shares, errors[name], style, mfc="none", label=f"FastSBL, {name}")
        right.semilogx(shares, paths[name], style, mfc="none")
    left.loglog(shares, errors["bound"], "k", lw=1, label="CRB")
    left.set(xlabel="bandwidth / carrier", ylabel="AoA RMSE of the strongest path (°)")
    right.set(xlabel="bandwidth / carrier", ylabel="paths reported, of one")
    left.legend(frameon=False)
    return {"errors": errors, "paths": paths}, figure


if __name__ == "__main__":
    figures, picture = main()
    print(figures)
    picture.savefig("beam_squint.png", dpi=90)

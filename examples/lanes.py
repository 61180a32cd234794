"""Learn where a site's traffic is, and find fainter targets there than FastSBL can.

python examples/lanes.py
"""

import numpy as np
import torch

from torchsbl import FastSBL, MixturePrior, UnrolledSBL
from torchsbl.experiments.training import prior_loss
from torchsbl.simulation import (
    Fixed,
    Scene,
    Score,
    Simulation,
    Truth,
    paper_radar,
    score,
    simulate,
)

RADAR = paper_radar()  # the transmitter stands at (0, 0) m and the receiver at (95, 0) m
LANES = np.array([[[45.0, 55.0], [20.0, 12.0]], [[62.0, 60.0], [75.0, 22.0]]])  # from and to, in metres
WIDTH, SPEEDS = 3.5, (11.0, 17.0)  # metres, and metres per second along the lane
FAINT = Scene(clutter=Fixed(), scnr_db=-37.5)
FALSE_ALARM = 0.01  # FastSBL stays well below what it is allowed, so it is allowed more


def traffic(trials: int, seed: int, sense: int = 1) -> Simulation:
    """Scenes with one vehicle somewhere on each lane. With a `sense` of −1 they drive the wrong way."""
    rng, parts = np.random.default_rng(seed), []
    run = LANES[:, 1] - LANES[:, 0]
    heading = run / np.linalg.norm(run, axis=1, keepdims=True)
    for trial in range(trials):
        along, across, speed = rng.uniform((0, -WIDTH / 2, SPEEDS[0]), (1, WIDTH / 2, SPEEDS[1]), (2, 3)).T
        places = LANES[:, 0] + along[:, None] * run + across[:, None] * heading[:, ::-1] * (1, -1)
        sights = np.array([[[0.0, 0.0]], [[95.0, 0.0]]]) - places
        closing = speed * (sights * heading / np.linalg.norm(sights, axis=2, keepdims=True)).sum(2).mean(0)
        parts.append(
            simulate(RADAR, FAINT.replace(targets=Fixed(places, sense * closing)), [trial], seed=seed)
        )
    y, x, truths = zip(*parts, strict=True)
    return Simulation(torch.cat(y), torch.cat(x), Truth.cat(truths))


def learn(scenes: Simulation, steps: int) -> MixturePrior:
    prior = MixturePrior(axes=3)
    network, optimiser = UnrolledSBL(RADAR, prior=prior), torch.optim.Adam(prior.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss = prior_loss(network, scenes.y, scenes.x, scenes.truth.points, scenes.truth.valid)
        loss.backward()
        optimiser.step()
        schedule.step()
    print(f"The prior narrows the search {(-loss).exp():.0f} times.")
    return prior


def main(labelled: int = 256, steps: int = 200, trials: int = 4096) -> dict[str, list[Score]]:
    """Print a row for each estimator, and return its scores in lane and the wrong way."""
    prior = learn(traffic(labelled, seed=0), steps)
    unseen, scores = (traffic(trials, seed=1), traffic(trials, seed=2, sense=-1)), {}
    print("| Estimator | In lane: detected | False targets a scene | Wrong way: detected | False targets |")
    print("|---" * 5 + "|")
    for name, estimator in (
        ("`FastSBL`", FastSBL(RADAR, 5 * FALSE_ALARM)),
        ("`UnrolledSBL`", UnrolledSBL(RADAR, false_alarm=FALSE_ALARM, precision="single")),
        ("with the prior", UnrolledSBL(RADAR, false_alarm=FALSE_ALARM, precision="single", prior=prior)),
    ):
        with torch.no_grad():
            scores[name] = [score(RADAR, x, truth, estimator(y, x)) for y, x, truth in unseen]
        cells = (f"{s.detection_rate:.3f} | {s.false_per_scene:.4f}" for s in scores[name])
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return scores


if __name__ == "__main__":
    main()

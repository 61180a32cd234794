"""Swap a small network into the power update of the paper's block iteration, and train it alone.

python examples/power_update.py
"""

import torch
from torch import Tensor, nn

from torchsbl import UnrolledSBL
from torchsbl.experiments.training import soft_gospa
from torchsbl.simulation import Interval, Scene, paper_radar, score, simulate

SCENE = Scene.scattered(scnr_db=-10.0)


class CorrectedFixedPoint(nn.Module):
    """MacKay's update times a learnt factor, which starts at one."""

    def __init__(self) -> None:
        super().__init__()
        last = nn.Linear(16, 1)
        for values in last.parameters():
            nn.init.zeros_(values)
        self.network = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), last)

    def forward(self, power: Tensor, energy: Tensor, variance: Tensor) -> Tensor:
        """All are [batch, points], over the noise after the matched filter."""
        determined = (1 - variance / power).clamp_min(1e-6)
        # A point that shares an echo with another has a large variance; a sidelobe is weak beside the top.
        features = torch.stack([energy, variance, energy.amax(-1, keepdim=True).expand_as(energy)], -1)
        return energy / determined * self.network(features.log1p() / 4)[..., 0].exp()


def main(steps: int = 100, batch: int = 16, trials: int = 256) -> tuple[Interval, Interval]:
    torch.manual_seed(0)
    radar, update = paper_radar(), CorrectedFixedPoint()
    estimator = UnrolledSBL(radar, 16, layers=6, weights=None, power_update=update, moves=["block"])
    estimator.log_factors.requires_grad_(False)
    unseen = simulate(radar, SCENE, trials, seed=1)

    @torch.no_grad()
    def gospa() -> Interval:
        return score(radar, unseen.x, unseen.truth, estimator.eval()(unseen.y, unseen.x)).mean_gospa

    before, optimiser = gospa(), torch.optim.Adam(update.parameters(), 0.01)
    estimator.train()
    for step in range(steps):
        y, x, truth = simulate(radar, SCENE, range(step * batch, (step + 1) * batch))
        optimiser.zero_grad()
        soft_gospa(estimator, y, x, truth.points, truth.valid).mean().backward()
        nn.utils.clip_grad_norm_(update.parameters(), 0.1)
        optimiser.step()
    after = gospa()
    print(f"GOSPA in cells on {trials} unseen scenes: {before} before training, {after} after")
    return before, after


if __name__ == "__main__":
    main()

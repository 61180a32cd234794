"""The default estimator."""

from contextlib import nullcontext

import torch

from torchsbl.estimator import Estimator
from torchsbl.model.radar import Radar
from torchsbl.problem import Problem, Solution
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.field import conclude, first_search
from torchsbl.sbl.implicit import wants_gradients
from torchsbl.sbl.search import Search


class FastSBL(Estimator):
    """Greedy off-grid sparse Bayesian learning: scan, add, refine, and keep the order with most evidence.

    Args:
        radar: the setup.
        false_alarm: the probability that noise adds a detection to a scene.
        max_components: the slots of the result, targets and clutter together.
    """

    def __init__(self, radar: Radar, false_alarm: float = 1e-3, max_components: int = 24) -> None:
        super().__init__(radar, max_components)
        if not 0 < false_alarm < 1:
            raise ValueError(f"false_alarm must lie between 0 and 1, got {false_alarm}")
        self.false_alarm = false_alarm

    def _solve(self, problem: Problem) -> Solution:
        evidence = Evidence.of(problem)
        # Inference mode spares each of the many small operations its bookkeeping.
        with nullcontext() if wants_gradients(evidence) else torch.inference_mode():
            with torch.no_grad():
                data = evidence.compressed()
                search = Search.of(data, self.false_alarm, self.max_components)
                state, cut_short = first_search(search, data).grow(data)
            return conclude(problem, search, state, cut_short)

"""The default estimator."""

from dataclasses import replace

import torch

from torchsbl.estimate import Status
from torchsbl.estimator import Estimator
from torchsbl.model.radar import Radar
from torchsbl.problem import Problem, Solution
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.finish import finish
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
        with torch.no_grad():
            data = evidence.compressed()
            search = Search.of(data, self.false_alarm, self.max_components)
            state, cut_short = search.grow(data)
            import os

            if os.environ.get("EV"):
                state = search.prune(data, state).packed()
            state = search.with_free_amplitudes(data).prune(data, state).packed()
        solution = finish(evidence, state)
        return replace(solution, status=solution.status.masked_fill(cut_short, Status.COMPONENT_LIMIT))

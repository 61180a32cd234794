"""The default estimator."""

from contextlib import nullcontext
from dataclasses import replace

import torch

from torchsbl.estimator import Estimator
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import probability
from torchsbl.problem import Problem, Solution
from torchsbl.sbl.evidence import Evidence
from torchsbl.sbl.field import conclude, first_search
from torchsbl.sbl.implicit import wants_gradients
from torchsbl.sbl.lobes import has_rival_lobes, warn_of_twins
from torchsbl.sbl.search import Search
from torchsbl.sbl.state import State


class Searching(Estimator):
    """An estimator that grows a set of points from some start, and concludes from it."""

    def __init__(self, radar: Radar, false_alarm: float = 1e-3, max_components: int = 24) -> None:
        super().__init__(radar, max_components)
        self.false_alarm = probability("false_alarm", false_alarm)

    def _start(self, data: Evidence, search: Search) -> State:
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Solution:
        dictionary = replace(problem.dictionary.centred(), rival_lobes=has_rival_lobes(problem.dictionary))
        problem = replace(problem, dictionary=dictionary)
        evidence = Evidence.of(problem)
        # Inference mode spares each of the many small operations its bookkeeping.
        with nullcontext() if wants_gradients(evidence) else torch.inference_mode():
            with torch.no_grad():
                warn_of_twins(dictionary)
                data = evidence.compressed()
                search = Search.of(data, self.false_alarm, self.max_components)
                first = first_search(search, data)
                state, cut_short = first.grow(data, self._start(data, first))
            return conclude(problem, search, state, cut_short)


class FastSBL(Searching):
    """Greedy off-grid sparse Bayesian learning: scan, add, refine, and keep the order with most evidence.

    Args:
        radar: the setup.
        false_alarm: the probability that noise adds a detection to a scene.
        max_components: the slots of the result, targets and clutter together.
    """

    def _start(self, data: Evidence, search: Search) -> State:
        return search.model.start(data)

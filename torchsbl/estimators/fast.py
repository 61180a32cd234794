"""The default estimator."""

from contextlib import nullcontext
from dataclasses import replace

import torch

from torchsbl.estimate import Status
from torchsbl.estimators.base import Estimator
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import probability
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.finish import finish
from torchsbl.solver.gradients import wants_gradients
from torchsbl.solver.lobes import with_lobes_marked
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.search import Search
from torchsbl.solver.state import State


class Searching(Estimator):
    """An estimator that grows a set of points from some start, and concludes from it."""

    def __init__(self, radar: Radar, false_alarm: float = 1e-3, max_components: int = 24) -> None:
        super().__init__(radar, max_components)
        self.false_alarm = probability("false_alarm", false_alarm)

    def _start(self, data: Evidence, search: Search) -> State:
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Solution:
        problem = replace(problem, dictionary=with_lobes_marked(problem.dictionary.centred()))
        evidence = Evidence.of(problem)
        # Inference mode spares each of the many small operations its bookkeeping.
        with nullcontext() if wants_gradients(evidence) else torch.inference_mode():
            with torch.no_grad():
                data = Evidence.of(problem.compressed())
                search = Search.of(data, self.false_alarm, self.max_components)
                state, cut_short = search.grow(data, self._start(data, search))
                state = search.prune(data, state)
            solution = finish(evidence, state)
        return replace(solution, status=solution.status.masked_fill(cut_short, Status.COMPONENT_LIMIT))


class FastSBL(Searching):
    """Greedy off-grid sparse Bayesian learning: scan, add, refine, and keep the order with most evidence.

    Args:
        radar: the setup.
        false_alarm: the probability that noise adds a detection to a scene.
        max_components: the slots of the result, targets and clutter together.
    """

    def _start(self, data: Evidence, search: Search) -> State:
        return search.model.start(data)

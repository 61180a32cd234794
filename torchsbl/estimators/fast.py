"""The default estimator."""

from dataclasses import replace

import torch

from torchsbl.disturbance.catalogue import candidates
from torchsbl.estimate import Status
from torchsbl.estimators.base import Estimator
from torchsbl.model.radar import Radar
from torchsbl.model.tensors import probability
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.explain import Explainer, Outcome, final
from torchsbl.solver.gradients import differentiable, wants_gradients
from torchsbl.solver.lobes import with_lobes_marked
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.search import Search
from torchsbl.solver.state import State


class Searching(Estimator):
    """An estimator that grows a set of points from some start, and concludes from it."""

    def __init__(self, radar: Radar, false_alarm: float = 1e-3, max_components: int = 24) -> None:
        super().__init__(radar, max_components)
        self.false_alarm = probability("false_alarm", false_alarm)

    def _start(self, data: Evidence, search: Search) -> State | None:
        """The points from which the search grows, if any."""
        return None

    def _solve(self, problem: Problem) -> Solution:
        problem = replace(problem, dictionary=problem.dictionary.centred())
        gradients, solution = wants_gradients(problem), Solution.empty(problem)
        # Inference mode spares each of the many small operations its bookkeeping.
        with torch.no_grad() if gradients else torch.inference_mode():
            outcomes = self._outcomes(problem)
        with torch.inference_mode(not gradients):
            for outcome in outcomes:
                solution = solution.updated(outcome.scenes, _finished(problem, outcome, gradients))
        snapshots, axes = problem.snapshots, len(problem.dictionary.axes)
        # Even one point would leave less than a complex sample of noise.
        if problem.noise is None and 2 * snapshots * (problem.samples - 1) - axes < 2:
            return replace(solution, status=torch.full_like(solution.status, Status.UNKNOWN_NOISE))
        return replace(solution, status=solution.status.clone())

    def _outcomes(self, problem: Problem) -> list[Outcome]:
        problem = replace(problem, dictionary=with_lobes_marked(problem.dictionary))
        return final(
            Explainer(candidates(problem), self.false_alarm, self.max_components, self._start)(problem)
        )


class FastSBL(Searching):
    """Greedy off-grid sparse Bayesian learning: scan, add, refine, and keep the order with most evidence.

    Args:
        radar: the setup.
        false_alarm: the probability that noise adds a detection to a scene.
        max_components: the slots of the result, targets and clutter together.
    """


def _finished(problem: Problem, outcome: Outcome, gradients: bool) -> Solution:
    """The solution of `outcome`, with an amplitude for each snapshot and with any `gradients`."""
    scenes, model, fit, solution = outcome
    problem = replace(problem.select(scenes), looks=fit.evidence.looks)
    compressed = fit.problem.y.shape[1] < problem.y.shape[1]
    if gradients:
        fit = differentiable(model, problem.compressed() if compressed else problem, fit.state)
        solution = replace(model.solution(fit), status=solution.status, blur=solution.blur)
    if compressed or fit.problem.snapshots < problem.snapshots:
        return replace(solution, amplitudes=model.amplitudes(problem, fit.state, fit.posterior))
    return solution

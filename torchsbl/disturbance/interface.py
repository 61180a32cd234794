"""The interface between a disturbance and the selection loop.

To add a disturbance, subclass `Disturbance`, list it in `catalogue`, and describe its finding in
`torchsbl.findings.scene`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar, cast

from torch import Tensor

from torchsbl.disturbance.fit import Fit
from torchsbl.disturbance.scoring import DisturbanceScore
from torchsbl.solver.problem import Problem, Solution
from torchsbl.solver.state import Parameters, State

P = TypeVar("P", bound=Parameters)


class NoParameters(NamedTuple):
    """The parameters of a disturbance that has nothing to fit."""


class Disturbance(ABC, Generic[P]):
    """Something in the samples beside point echoes and white noise.

    An instance holds only settings, and the other disturbances that it depends on. What is fitted is a named
    tuple of type P, whose tensors all begin with the batch axis. A `State` stores it under the instance.

    The selection loop calls the methods at these times:

    1. Once, on the raw samples: `detect` and `needs_snapshots`.
    2. On each settled fit that lacks the disturbance: `score`.
    3. When the disturbance joins a model, by detection or on trial: `initial_parameters`, and after the first
       search under that model, `other_starts`.
    4. In every evaluation of the evidence: `apply`. In every cycle of a fit: `update`.
    5. On the final fit, again after ghosts are dropped, and again for gradients: `report`. It must therefore
       be repeatable and differentiable.

    Attributes:
        is_noise: whether the disturbance is random power in some subspace, which could absorb whole echoes.
    """

    is_noise: ClassVar[bool] = False

    @property
    def catalogue_entry(self) -> "AnyDisturbance":
        """The candidate that this instance represents. It is another one only if `detect` made this one."""
        return self

    @property
    def prerequisite(self) -> "Prerequisite | None":
        """The earlier candidate that decides in which scenes this one is scored, or None for all scenes."""
        return None

    def detect(self, problem: Problem) -> Iterator[tuple["AnyDisturbance", Tensor]]:
        """Find the scenes in which the disturbance is evident before any fit.

        Yields:
            An instance, usually this one, and the scenes [batch] in which it is enabled without a likelihood
            test.
        """
        yield from ()

    def needs_snapshots(self, problem: Problem) -> Tensor | None:
        """Mark the scenes [batch] in which compressing the snapshots could hide it. None means no scene."""
        return None

    def score(self, fit: Fit) -> DisturbanceScore | None:
        """Estimate from the residual what the disturbance would gain. None means that it cannot be tested."""
        return None

    @abstractmethod
    def initial_parameters(self, problem: Problem) -> P:
        """Return the parameters from which a fit starts. For a trial, they leave the samples unchanged."""

    def other_starts(self, problem: Problem, state: State) -> Iterator["OtherStart"]:
        """Offer further starts, in case the first search has ended in a local optimum at `state`."""
        yield from ()

    @abstractmethod
    def apply(self, problem: Problem, state: State) -> Problem:
        """Return `problem` with this disturbance's correction or whitening, and its penalty in nats added."""

    def update(self, fit: Fit) -> State | None:
        """Return the state of `fit` with better parameters. Leave this out if there are none to fit."""
        return None

    @abstractmethod
    def report(self, fit: Fit, solution: Solution) -> Solution:
        """Return `solution` with this disturbance's finding, and with any uncertainty that it adds."""

    def parameters(self, state: State) -> P:
        """Return this disturbance's parameters in `state`."""
        return cast(P, state.fitted[self])


AnyDisturbance: TypeAlias = Disturbance[Any]


class OtherStart(NamedTuple):
    """A further start of the search. Points are grown while the parameters are held, and then all are fitted.

    Attributes:
        scenes: the scenes to search again, [batch].
        parameters: those of the disturbance to start from, for the whole batch.
        most_points: how many points may be grown before the parameters are fitted, or None for any number.
    """

    scenes: Tensor
    parameters: Parameters
    most_points: int | None = None


class Prerequisite(NamedTuple):
    """A condition for scoring a costly candidate.

    A scene meets it once it can no longer try `disturbance`: it has used it, or its ghosts rule it out.

    Attributes:
        disturbance: a cheaper candidate that comes earlier in the catalogue.
        met_by_score: whether a positive score of that candidate meets the condition too.
    """

    disturbance: AnyDisturbance
    met_by_score: bool


def with_findings(solution: Solution, **sizes: Tensor) -> Solution:
    """Add findings to `solution`, under the names that `torchsbl.findings` describes.

    Each of the `sizes` is [batch, ...]. Sizes that several disturbances give under one name are summed.
    """
    known = solution.disturbances
    added = {name: known[name] + size if name in known else size for name, size in sizes.items()}
    return replace(solution, disturbances=known | added)

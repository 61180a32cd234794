"""Cramér-Rao bounds for any radar or signal model: batched, differentiable, in double precision."""

from torchsbl.bounds.bound import Bound
from torchsbl.bounds.crb import (
    deterministic_crb,
    known_amplitude_crb,
    rcs_bayesian_crb,
    stochastic_crb,
    uncorrelated_crb,
)

__all__ = [
    "Bound",
    "deterministic_crb",
    "known_amplitude_crb",
    "rcs_bayesian_crb",
    "stochastic_crb",
    "uncorrelated_crb",
]

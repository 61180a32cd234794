"""A phase of each pulse's own, common to all echoes: what jitter and free clocks share."""

import torch
from torch import Tensor

from torchsbl.model.tensors import abs2, phasor
from torchsbl.solver.fit import Fit


def by_pulse(values: Tensor, pulses: int) -> Tensor:
    """The sums [batch, columns, pulses] of `values` [batch, columns, S, T]."""
    return values.sum(2).unflatten(-1, (pulses, -1)).sum(-1)


def turned_back(y: Tensor, phases: Tensor) -> Tensor:
    """y [batch, columns, S, T] with the `phases` [batch, columns, pulses] taken out."""
    return (y.unflatten(-1, (phases.shape[-1], -1)) * phasor(-phases)[:, :, None, :, None]).flatten(3)


def phase_errors(fit: Fit, pulses: int) -> tuple[Tensor, Tensor]:
    """The phase [batch, columns, pulses] by which each pulse leads its prediction, and its precision.

    The prediction s is the samples less their posterior noise, so it holds dense clutter too. The phase
    is arg ⟨s, y⟩, and its Fisher information 2 |s|² / σ².
    """
    y, whitening = fit.problem.y, fit.problem.whitening
    heard = whitening.across(y)
    predicted = heard - whitening.in_time(fit.residual, adjoint=True)
    if whitening.present is not None:
        predicted = predicted * whitening.present[:, None, None]
    precision = 2 * by_pulse(abs2(predicted), pulses) / fit.noise[:, None, None]
    return torch.angle(by_pulse(predicted.conj() * heard, pulses)), precision

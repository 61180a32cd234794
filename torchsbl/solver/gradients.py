"""Gradients of a fitted state by implicit differentiation, at a cost that ignores how it was found."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.state import State

_NEWTON_STEPS = 4


def wants_gradients(evidence: Evidence) -> bool:
    """Whether autograd is following the samples or the model."""
    return torch.is_grad_enabled() and (evidence.y.requires_grad or evidence.dictionary.requires_grad)


def differentiable(evidence: Evidence, state: State) -> State:
    """The stationary point at `state`, polished, with dθ = H⁻¹ d(descent) for the exact Hessian H.

    θ is the coordinates, axis by axis, and then the log ridges.
    """

    def unpack(flat: Tensor) -> State:
        rows = flat.unflatten(1, (-1, state.active.shape[1]))
        return replace(state, coords=rows[:, :-1].mT, ridge=rows[:, -1].exp())

    def slope(flat: Tensor) -> tuple[Tensor, Posterior]:
        at = unpack(flat)
        posterior = evidence.posterior(at.coords, at.active, at.ridge, slopes=True)
        return torch.cat([posterior.descent(), posterior.ridge_descent()], 1), posterior

    log_ridge = state.ridge.where(state.active, 1.0).log()
    flat = torch.cat([state.coords.mT.flatten(1), log_ridge], 1).detach()
    for _ in range(_NEWTON_STEPS):
        descent, posterior = slope(flat.requires_grad_())
        factor, regular = _hessian_factor(descent, flat, posterior)
        with torch.no_grad():
            step = torch.cholesky_solve(descent[..., None], factor)[..., 0]
            close = regular & ((step * descent).sum(-1) < 1) & (step.abs().amax(-1) < 1)
            flat = flat + step.where(close[:, None], 0.0)
    descent = slope(flat)[0]
    return unpack(flat + torch.cholesky_solve((descent - descent.detach())[..., None], factor)[..., 0])


def _hessian_factor(descent: Tensor, flat: Tensor, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Its Cholesky factor, and where that exists. Elsewhere, as at coincident points, Fisher's stands in."""
    rows = [torch.autograd.grad(column.sum(), flat, retain_graph=True)[0] for column in descent.T]
    unused = torch.diag_embed(~posterior.active.repeat(1, posterior.axes + 1)).double()
    exact, failed = torch.linalg.cholesky_ex(unused - torch.stack(rows, 1))
    stand_in = torch.diag_embed(posterior.evidence.looks.sqrt()[:, None].expand_as(flat))
    size = posterior.information.shape[-1]
    stand_in[:, :size, :size] = posterior.information.detach()
    return exact.where((failed == 0)[:, None, None], stand_in), failed == 0

"""`GhostGate`, the small network that tells ghosts from scatterers, and the file of its weights."""

import functools
import io
import math
import pickle
from os import PathLike
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn

from torchsbl._core.checks import positive_integer
from torchsbl._core.saving import save_atomically
from torchsbl.estimators.ghosts.features import AXIS_FEATURES, PAIR_FEATURES

_FORMAT_VERSION = 1  # it stands for the meaning of the features too
_PACKAGED_FILE = Path(__file__).with_name("gate.pt")
# The bound on the log odds of a pair, which keeps the odds within the range of single precision.
_MAX_SCORE = 30.0
# The learnt numbers that say what kind of ghost a point is, and what the second pass gets from the first.
_DESCRIPTION = 7
_CONTEXT_FEATURES = 4 * (1 + _DESCRIPTION)


class GhostGate(nn.Module):
    """A learnt detection threshold that depends on the other points of the scene.

    A small error of the model leaves a part of each strong echo unexplained, and the solver fits that part
    with weaker points. Such a ghost shares most factors of its echo with its parent, and an independent
    scatterer does not. So the threshold has to be high only for points that resemble a stronger one.

    The network scores each point i as the ghost of each stronger point j. It embeds the features of each axis
    alone and pools them, so the number of axes is free. The log odds of a point are log Σⱼ exp(scoreᵢⱼ). A
    second pass scores the pairs again, knowing from the first how many ghosts the scene and the parent have,
    and of what kind. The ghosts of one scene have one cause, so a point that is unlike them is probably real.

    Any module with the same `forward` can take its place in `UnrolledSBL`. `GhostFeatures` lists the
    features.

    Args:
        width: the number of hidden units for each pair of points. Each axis has half as many.

    Raises:
        ValueError: if `width` is not a positive integer.

    Example:
        >>> from torchsbl import GhostGate, UnrolledSBL
        >>> from torchsbl.simulation import paper_radar
        >>> estimator = UnrolledSBL(paper_radar(), ghost_gate=GhostGate.load())
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width = positive_integer("width", width)
        per_axis = (width + 1) // 2
        self.embed_axis = nn.Linear(AXIS_FEATURES, per_axis)
        self.embed_pair = nn.Linear(2 * per_axis + PAIR_FEATURES, width)
        self.mix = nn.Linear(width, width)
        self.first_score = nn.Linear(width, 1)
        self.describe = nn.Linear(width, _DESCRIPTION)
        self.add_context = nn.Linear(width + _CONTEXT_FEATURES, width)
        self.mix_context = nn.Linear(width, per_axis)
        self.correction = nn.Linear(per_axis, 1)

    def forward(self, per_axis: Tensor, per_pair: Tensor, is_parent: Tensor) -> Tensor:
        """Score the K points of each scene, which are sorted by falling power.

        Args:
            per_axis: the features of point i beside point j along each axis, [batch, K, K, D, 9].
            per_pair: their other features, [batch, K, K, 27].
            is_parent: whether both slots hold a point and j is the stronger, [batch, K, K].

        Returns:
            The log odds that each point is a ghost, [batch, K]. Points above zero are dropped.
        """
        # Only the pairs with j < i are evaluated, as a list of P. That halves the work. The features come
        # first from here on, [features, batch, P], so that every step works on long rows.
        count = is_parent.shape[1]
        weaker, stronger = torch.tril_indices(count, count, -1, device=is_parent.device)
        listed = weaker * count + stronger
        per_axis, per_pair, is_parent = (
            values.flatten(-2).gather(-1, listed.expand(*values.shape[:-2], -1))
            for values in (per_axis.permute(3, 4, 0, 1, 2), per_pair.movedim(3, 0), is_parent)
        )
        slots = torch.arange(count, device=is_parent.device)
        by_weaker, by_stronger = ((slots[:, None] == ends).to(per_pair.dtype) for ends in (weaker, stronger))

        axes = [_applied(self.embed_axis, features).relu_() for features in per_axis]
        pooled = functools.reduce(torch.add, axes), functools.reduce(torch.maximum, axes)
        hidden = _applied(self.embed_pair, *pooled, per_pair).relu_()
        hidden = _applied(self.mix, hidden).relu_()
        scores = _applied(self.first_score, hidden)[0]
        descriptions = _applied(self.describe, hidden).tanh().where(is_parent, 0.0)
        context = _context(_odds(scores, is_parent), descriptions, by_weaker, by_stronger)
        hidden = _applied(self.add_context, hidden, torch.cat(context)).relu_()
        scores = scores + _applied(self.correction, _applied(self.mix_context, hidden).relu_())[0]
        return (_odds(scores, is_parent) @ by_weaker.mT + math.exp(-_MAX_SCORE)).log()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights to a file, atomically.

        Args:
            path: the file, which is replaced if it exists.

        Raises:
            OSError: if the file cannot be written.
        """
        tensors = {name: tensor.detach().cpu().clone() for name, tensor in self.state_dict().items()}
        save_atomically({"gate_format_version": _FORMAT_VERSION, "tensors": tensors}, path)

    @classmethod
    def load(cls, path: str | PathLike[str] | None = None) -> Self:
        """Read a trained gate. Its parameters are frozen; call `requires_grad_()` to train it further.

        Args:
            path: a file that `save` wrote. By default it is the gate that comes with the package.

        Returns:
            The gate, on the CPU and in single precision.

        Raises:
            OSError: if the file cannot be read.
            ValueError: if it holds no gate, has an unknown version, or holds values that are not finite.
        """
        return cls.of_tensors(_packaged_tensors() if path is None else _read_tensors(Path(path)))

    @classmethod
    def of_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        """Build a frozen gate from a copy of its state dict, without using the global random state.

        Raises:
            ValueError: if `tensors` is not the state dict of a `GhostGate`.
        """
        try:
            with torch.device("meta"):
                gate = cls(len(tensors["mix.bias"]))
            gate.load_state_dict({name: tensor.clone() for name, tensor in tensors.items()}, assign=True)
        except (KeyError, RuntimeError, TypeError) as error:
            raise ValueError("the tensors are not those of a GhostGate") from error
        return gate.requires_grad_(False)


@functools.cache
def packaged_gate(device: torch.device) -> GhostGate:
    """Return the gate that comes with the package, on `device`. It is shared, so it must not be changed."""
    with torch.inference_mode(False):
        return GhostGate.load().to(device)


def _applied(layer: nn.Linear, *parts: Tensor) -> Tensor:
    """Apply `layer` to the features of all `parts`, each [features, batch, P], without joining them."""
    weights = layer.weight.split([len(part) for part in parts], 1)
    result = weights[0].mm(parts[0].flatten(1)).add_(layer.bias[:, None])
    for weight, part in zip(weights[1:], parts[1:], strict=True):
        result = result.addmm_(weight, part.flatten(1))
    return result.view(len(result), *parts[0].shape[1:])


def _odds(scores: Tensor, is_parent: Tensor) -> Tensor:
    """Turn the `scores` [batch, P] of the pairs into odds, which are finite and positive."""
    bounded = _MAX_SCORE * (scores / _MAX_SCORE).tanh()
    return bounded.where(is_parent, -_MAX_SCORE).exp()


def _context(
    odds: Tensor, descriptions: Tensor, by_weaker: Tensor, by_stronger: Tensor
) -> tuple[Tensor, ...]:
    """Tell each pair (i, j) what the first pass found in the rest of its scene.

    Args:
        odds: that i is a ghost of j, [batch, P].
        descriptions: of the kind of ghost that it would be, [_DESCRIPTION, batch, P].
        by_weaker, by_stronger: 1 where a point is the i of a pair, and where it is the j, [K, P].

    Returns:
        The number and the mean description of four sets of ghosts, each [1 + _DESCRIPTION, batch, P]: all
        but i, the other ghosts of j, the point j itself, and the point i itself.
    """
    probability = odds / (1 + odds @ by_weaker.mT @ by_weaker)
    of_pair = torch.cat([probability[None], probability * descriptions])
    of_point = of_pair @ by_weaker.mT
    own, others = _summary(of_point), _summary(of_point.sum(2, keepdim=True) - of_point)
    siblings = _summary(of_pair @ by_stronger.mT @ by_stronger - of_pair)
    return others @ by_weaker, siblings, own @ by_stronger, own @ by_weaker


def _summary(sums: Tensor) -> Tensor:
    """Scale the `sums` [1 + _DESCRIPTION, ...] of some ghosts' probabilities and descriptions to features."""
    number = sums[:1].clamp_min(0)
    return torch.cat([number.log1p(), sums[1:] * (2 / (1 + number))])


@functools.cache
def _packaged_tensors() -> dict[str, Tensor]:
    """Read the packaged weights once."""
    with torch.inference_mode(False):
        return _read_tensors(_PACKAGED_FILE)


def _read_tensors(path: Path) -> dict[str, Tensor]:
    """Read and check the state dict in a file that `GhostGate.save` wrote. This runs no stored code."""
    content = io.BytesIO(path.read_bytes())
    not_a_gate = f"{path} must be a file that GhostGate.save wrote"
    try:
        stored = torch.load(content, map_location="cpu", weights_only=True)
        version, tensors = stored["gate_format_version"], dict(stored["tensors"])
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError) as error:
        raise ValueError(not_a_gate) from error
    if version != _FORMAT_VERSION:
        raise ValueError(f"a ghost gate must have format version {_FORMAT_VERSION}, got {version} in {path}")
    if not all(isinstance(tensor, Tensor) and tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"the weights in {path} must be finite tensors")
    return tensors

"""What a solver is given and what it hands back: a flat batch, in cells, at unit power."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import pad_slots

# Relative to the data's power. Below it, rounding of single-precision samples and cancellation in
# the double-precision evidence would pass for echoes.
NOISE_FLOOR = 1e-10


@dataclass(frozen=True)
class Problem:
    """Finite scenes, scaled so that y and a typical atom have unit power per sample.

    Attributes:
        y: complex128 [batch, snapshots, rx, T].
        noise: the noise variance [batch] on that scale, if the radar states it.
    """

    y: Tensor
    dictionary: Dictionary
    noise: Tensor | None

    def select(self, scenes: Tensor | slice) -> "Problem":
        noise = None if self.noise is None else self.noise[scenes]
        return replace(self, y=self.y[scenes], dictionary=self.dictionary.select(scenes), noise=noise)


@dataclass(frozen=True)
class Solution:
    """Components in any order. Slots that are not valid may hold anything finite.

    Attributes:
        coords: cells, [batch, K, D].
        covariance: cells², [batch, K, D, D].
        blur: what a suspected second scatterer adds to it. It has no say in what is clutter.
        amplitudes: [batch, K, snapshots].
        valid: [batch, K].
        noise, clutter_to_noise, status: [batch].
        clutter_spread: the rms Doppler, in cells, of the unresolved clutter that each point could
            be a part of, [batch, K].
    """

    coords: Tensor
    covariance: Tensor
    blur: Tensor
    amplitudes: Tensor
    valid: Tensor
    noise: Tensor
    clutter_to_noise: Tensor
    status: Tensor
    clutter_spread: Tensor

    @classmethod
    def empty(cls, problem: Problem) -> "Solution":
        """No components in any scene."""
        batch, snapshots = problem.y.shape[:2]
        coords = problem.y.real.new_zeros(batch, 1, len(problem.dictionary.axes))
        none = coords[:, 0, 0]
        amplitudes = problem.y.new_zeros(batch, 1, snapshots)
        return cls(
            coords,
            coords.diag_embed(),
            coords.diag_embed(),
            amplitudes,
            coords[..., 0].bool(),
            none,
            none,
            none.long(),
            coords[..., 0],
        )

    def select(self, scenes: Tensor) -> "Solution":
        return Solution(*(tensor[scenes] for tensor in vars(self).values()))

    def updated(self, scenes: Tensor, other: "Solution") -> "Solution":
        """With the scenes at the indices `scenes` replaced by those of `other`."""
        width = max(self.valid.shape[1], other.valid.shape[1])
        old, new = (
            [t if t.ndim == 1 else pad_slots(t, width) for t in vars(s).values()] for s in (self, other)
        )
        return Solution(*(whole.index_copy(0, scenes, part) for whole, part in zip(old, new, strict=True)))

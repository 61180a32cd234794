"""Finding the points that share one factor of their atoms, so that only the other can tell them apart."""

from torch import Tensor

from torchsbl._core.batching import take_slots
from torchsbl._core.linalg import energy, safe_divisor
from torchsbl.model.atoms import Atoms
from torchsbl.solver.coherence import correlation


def fullest_beam(atoms: Atoms, edge: float = 0.5) -> tuple[Tensor, Tensor]:
    """Find the beam that is centred on a point and holds the most points. `edge` is as in `same_beam`.

    Returns:
        The points in it, [batch, K], and its space factor with unit norm, [batch, 1, S].
    """
    beams = same_beam(atoms, edge)
    fullest = beams.sum(-1).argmax(-1, keepdim=True)
    direction = take_slots(atoms.space[:, 0], fullest)
    return take_slots(beams, fullest)[:, 0], direction * safe_divisor(energy(direction)).rsqrt()[..., None]


def same_beam(atoms: Atoms, edge: float = 0.5) -> Tensor:
    """Mark the pairs of points [batch, K, K] in each other's beam, out to the relative power `edge`."""
    space = atoms.space[:, 0]
    return correlation(space @ space.mH) > edge


def same_time_factor(atoms: Atoms) -> Tensor:
    """Mark the pairs of points [batch, K, K] whose time factors share more than half of their power."""
    time = atoms.time[:, 0]
    return correlation(time @ time.mH) > 0.5

"""Diffuse power, which no point describes. Dense clutter and extended objects share this code.

Whatever its angles, an echo at one Doppler is a combination of the transmitted codes, shifted by that
Doppler. So power from all angles adds I ⊗ level · Σ c cᴴ to the noise covariance, where the "codes" c are
rows over the time samples. Shapes are fixed and nothing is read on the host, so `UnrolledSBL` uses this too.
"""

import functools
import math

import torch
from torch import Tensor

from torchsbl._core.linalg import conjugated, energy, loaded_cholesky, safe_divisor
from torchsbl._core.whitening import along_pulses
from torchsbl.model.radar_dictionary import RadarDictionary
from torchsbl.solver.evidence import Posterior
from torchsbl.solver.problem import NOISE_FLOOR

_SPECTRUM_DEPTH = 1e-6  # a Doppler spectrum is modelled down to 60 dB below its peak
_WEAK_DIRECTION = 0.1  # a direction with this share of the codes' typical power lies half inside their span


def energy_along_codes(residual: Tensor, codes: Tensor, rows: Tensor | int) -> tuple[Tensor, Tensor]:
    """Measure the energy of a residual along some codes.

    For noise this is a weighted sum of exponential variables. It is scaled to have the mean and variance of a
    Gamma variable, whose shape is the effective number of dimensions (Satterthwaite, 1946).

    Args:
        residual: whitened, [batch, columns, S, T].
        codes: whitened, [batch, m, T / step], where the step is that of `samples_per_code_entry`.
        rows: the independent rows of T samples in the residual, a number or [batch].

    Returns:
        The energy [batch], and the dimensions [batch] that hold it.
    """
    adjoint, length = conjugated(codes).mT, codes.shape[2]
    trace, trace_of_square = energy(codes, 2), safe_divisor(energy(codes @ adjoint, 2))
    weighted = energy(along_pulses(residual.flatten(1, 2), length).bmm(adjoint), 2)
    dimensions = rows * (residual.shape[3] // length) * trace.square() / trace_of_square
    return weighted * trace / trace_of_square, dimensions


def update_diffuse_level(posterior: Posterior, codes: Tensor, level: Tensor) -> Tensor:
    """Improve the level of diffuse power by one step of MacKay's update.

    The update multiplies. So it is applied to the level plus an offset of about the noise, which lets the
    level reach zero and leave it.

    Args:
        posterior: the fit whose whitening includes the `codes` at the present `level`.
        codes: not whitened, [batch, m, T / step].
        level: the diffuse power over that of the noise, [batch]. The result has the same shape.
    """
    evidence, atoms, whitening = posterior.evidence, posterior.atoms, posterior.evidence.whitening
    length, slots = codes.shape[2], posterior.active.shape[1]
    offset = energy(codes, 2) / safe_divisor(energy(codes @ codes.mH, 2))
    adjoint = conjugated(whitening.whiten_time(codes)).mT
    along_codes = along_pulses(posterior.residual.flatten(1, 2), length).bmm(adjoint)
    observed = energy(along_codes, 2) / posterior.noise

    # The model expects the noise along the codes, less what the amplitudes absorb of it.
    space = atoms.space[:, 0]
    time = along_pulses(atoms.time[:, 0], length).bmm(adjoint).unflatten(1, (slots, -1)).flatten(2)
    absorbed = (posterior.sigma * (space @ space.mH) * (time @ time.mH)).real.sum((1, 2))
    channels = space.shape[-1] if whitening.space is None else whitening.space.any(-1).sum(-1)
    rows = evidence.snapshots * channels * (evidence.y.shape[3] // length)
    expected = safe_divisor(rows * energy(adjoint, 2) - evidence.looks * absorbed)

    ratio = observed / expected
    if evidence.noise is None:
        # The noise estimate falls as the level rises. Allowing for that makes a start from zero converge in a
        # few steps.
        dimensions = ((level + offset) * expected).minimum(evidence.observed - 1)
        noise_ratio = (evidence.observed - ratio * dimensions) / (evidence.observed - dimensions)
        ratio = ratio / noise_ratio.clamp_min(0.1)
    return ((level + offset) * ratio - offset).clamp(0.0, 1 / NOISE_FLOOR)


def share_in_span(time: Tensor, codes: Tensor) -> Tensor:
    """Return the share [batch, K] of each row of `time` [batch, K, T] that the strong `codes` span."""
    gram = codes.conj() @ codes.mT
    products = codes.conj() @ along_pulses(time, codes.shape[2]).mT
    loading = _WEAK_DIRECTION * energy(gram, 2) / safe_divisor(energy(codes, 2))
    factor = loaded_cholesky(gram, safe_divisor(loading)[:, None])
    inside = energy(torch.linalg.solve_triangular(factor, products, upper=False).mT)
    return inside.unflatten(1, (time.shape[1], -1)).sum(-1) / safe_divisor(energy(time))


def samples_per_code_entry(dictionary: RadarDictionary) -> int:
    """Return how many of the T time samples share one entry of a code.

    This is 1, except in channel estimates. Diffuse power may have any delay there, so a code has one entry
    for each packet.
    """
    return (
        1
        if dictionary.sums_transmitters or dictionary.has_switched_combiner
        else len(dictionary.times) // dictionary.pulses
    )


def doppler_tapers(dictionary: RadarDictionary, spread: float) -> Tensor:
    """Factor the correlation in time of a Gaussian Doppler spectrum that has `spread` cells rms.

    Returns:
        Real rows [`taper_count`, T / step], whose outer products sum to the correlation matrix.
    """
    cell = dictionary.axes[dictionary.names.index("doppler")].cell
    times = dictionary.times[:: samples_per_code_entry(dictionary)] * cell
    centred_times = times - (times.amin() + times.amax()) / 2
    weights, nodes = (part.to(times) for part in _nystroem_weights(spread))
    return weights @ _gaussian_correlation(nodes[:, None] - centred_times, spread)


def taper_count(spread: float) -> int:
    """Return the number of rows that `doppler_tapers` gives for a `spread` in cells."""
    weights, _ = _nystroem_weights(spread)
    return len(weights)


@functools.cache
def _nystroem_weights(spread: float) -> tuple[Tensor, Tensor]:
    """Return Nyström's weights [tapers, n] for the correlation's main eigenfunctions, and their nodes [n]."""
    with torch.inference_mode(False):  # the cached tensors may later be used with autograd
        nodes = torch.linspace(-0.5, 0.5, 16 + math.ceil(16 * spread), dtype=torch.float64, device="cpu")
        values, vectors = torch.linalg.eigh(_gaussian_correlation(nodes[:, None] - nodes, spread))
        kept = values > _SPECTRUM_DEPTH * values[-1]
        return (vectors[:, kept] * values[kept].rsqrt()).T, nodes


def _gaussian_correlation(lags: Tensor, spread: float) -> Tensor:
    """Return the correlation at `lags`, which are in units of one over the Doppler cell."""
    return (-2 * (math.pi * spread * lags).square()).exp()

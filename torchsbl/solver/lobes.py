"""Setups whose sidelobes rival the main lobe: sparse arrays, and codes that a Doppler shift permutes."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchsbl.model.ambiguity import AmbiguityWarning
from torchsbl.model.atoms import Atoms
from torchsbl.model.dictionary import Dictionary
from torchsbl.model.tensors import abs2, cholesky, diagonal, energy, indices, take
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.problem import Problem
from torchsbl.solver.scan import Scan

_GRATING = 0.5  # an array's sidelobe, as an amplitude
_PERMUTED = 0.6  # share of the codes' correlation that a Doppler shift keeps
_MOST_CODES = 16
_SAME_ECHO = 0.995
_NEWTON_STEPS = 2
_RIVALS = 12


def has_rival_lobes(dictionary: Dictionary) -> Tensor:
    """Where [batch] a sidelobe on a grid point could beat a main lobe between two.

    Transmitters that fire in turn do not count: their aliases have a rule of their own.
    """
    x = dictionary.x.detach()
    if any(axis.sidelobe > _GRATING for axis in dictionary.axes):
        return torch.ones_like(x[:, 0, 0], dtype=torch.bool)
    if len(dictionary.shape) > 1 or x.shape[2] < 4:
        return torch.zeros_like(x[:, 0, 0], dtype=torch.bool)
    codes = x[:, :_MOST_CODES].to(torch.complex64)
    kept = abs2(
        dictionary.radar.waveform._doppler_filter(codes[:, :, None] * codes[:, None].conj(), dictionary.shape)
    )
    kept = kept.sum((1, 2))
    middle = kept.shape[1] // 2
    return (kept[:, : middle - 1].amax(-1) > _PERMUTED * kept[:, middle]) & ~in_turn(dictionary)


def in_turn(dictionary: Dictionary) -> Tensor:
    """Whether several transmitters fire one at a time in a fixed cycle, [batch]."""
    firing, turns = dictionary.x != 0, dictionary.legs[1]
    cyclic = (firing[..., turns:] == firing[..., :-turns]).flatten(1).all(-1)
    return cyclic & (firing.sum(1) == 1).all(-1) & (len(dictionary.shape) == 1 and turns > 1)


def polished(evidence: Evidence, residual: Tensor, peaks: Tensor) -> tuple[Tensor, Tensor]:
    """Each of `peaks` [batch, M, D] moved to the top of its own lobe of `residual`, and the energy there."""
    batch, count, axes = peaks.shape
    every = torch.ones_like(peaks[..., 0], dtype=torch.bool)
    for _ in range(_NEWTON_STEPS):
        atoms = evidence.atoms(peaks, every, slopes=True)
        space, time = (part.transpose(1, 2).flatten(0, 1)[:, :, None] for part in (atoms.space, atoms.time))
        gram = Atoms(space, time, atoms.tied).gram()
        matched = atoms.project(residual).unflatten(1, (-1, count)).transpose(1, 2).flatten(0, 1)
        size = gram[:, :1, :1].real.clamp_min(1e-300)
        amplitudes, coupling = matched[:, :1] / size, gram[:, 1:, :1]
        pull = ((matched[:, 1:] - coupling * amplitudes) @ amplitudes.mH).real
        curvature = (gram[:, 1:, 1:] - coupling @ coupling.mH / size).real + 1e-9 * size * torch.eye(
            axes, device=peaks.device
        )
        step = (
            torch.cholesky_solve(pull, cholesky(curvature)) / energy(amplitudes).clamp_min(1e-300)[..., None]
        )
        peaks = peaks + step.nan_to_num(0.0, 0.0, 0.0).clamp(-0.3, 0.3).view(batch, count, axes)
    atoms = evidence.atoms(peaks, every)
    return peaks, energy(atoms.project(residual)) / diagonal(atoms.gram()).clamp_min(1e-300)


def best_lobes(scan: Scan, evidence: Evidence, residual: Tensor, count: int) -> Tensor:
    """The `count` highest peaks [batch, count, D] of `residual`, compared at their tops."""
    dictionary = evidence.dictionary
    peaks = scan.peaks(dictionary, residual, max(count, _RIVALS), evidence.whitening)
    peaks, heights = polished(evidence, residual, peaks)
    return take(peaks, heights.argsort(dim=1, descending=True, stable=True)[:, :count])


def residual_peaks(scan: Scan, posterior: Posterior, count: int, level: float) -> Tensor:
    """The highest peaks [batch, count, D] of the residual, with what care each scene needs. This syncs.

    A peak whose power is `level` times the noise's is beyond doubt, so it need not be the very highest.
    """
    evidence = posterior.evidence
    dictionary, residual = evidence.dictionary, posterior.residual()
    if not scan.is_large:
        peaks = scan.peaks(dictionary, residual, count, evidence.whitening)
        if len(close := indices(dictionary.rival_lobes)):
            peaks[close] = best_lobes(scan, evidence.select(close), residual[close], count)
        return peaks
    peaks = scan.shortlisted_peaks(dictionary, residual, count, evidence.whitening)
    best = evidence.atoms(peaks[:, :1], torch.ones_like(posterior.active[:, :1]))
    power = energy(best.project(residual), 2) / (evidence.snapshots * diagonal(best.gram())[:, 0])
    if len(faint := indices(power < level * posterior.noise)):
        part = evidence.select(faint)
        peaks[faint] = scan.peaks(part.dictionary, residual[faint], count, part.whitening)
    return peaks


def with_lobes_marked(dictionary: Dictionary) -> Dictionary:
    """`dictionary` ready for `residual_peaks`. Warns if two points give the same echo. This syncs."""
    dictionary = replace(dictionary, rival_lobes=has_rival_lobes(dictionary))
    with torch.no_grad():
        warn_of_twins(dictionary)
    return dictionary


def warn_of_twins(dictionary: Dictionary) -> None:
    """Warn if two points within the search limits give the first scene the same echo.

    This catches what the nominal layout does not show: silent elements, pulses or tones, and codes.
    """
    dictionary = dictionary.select(slice(0, 1))
    x, silent = dictionary.x, (dictionary.x == 0).any() | (dictionary.rx_gains == 0).any()
    if not silent | dictionary.rival_lobes[0]:
        return
    share = 0.6 if any("elevation" in name for name in dictionary.names) else 0.87
    reach = share * (dictionary.centre - dictionary.low)
    point, one = (dictionary.centre + reach)[None, None], torch.ones_like(silent).view(1, 1)
    echo = dictionary.atoms(point).synthesise(one[..., None].to(x.dtype))
    evidence = Evidence.of(Problem(echo, dictionary, None, 1))
    peaks, heights = polished(evidence, echo, Scan.of(dictionary).peaks(dictionary, echo, _RIVALS))
    peaks = dictionary.wrap(peaks)
    gaps = dictionary.difference(peaks, point)[0].abs()
    twins = (
        (heights > _SAME_ECHO * evidence.total)[0]
        & (gaps.amax(-1) > 0.9)
        & (peaks == dictionary.clamp(peaks)).all(-1)[0]
    )
    if twins.any():
        names = [
            name
            for name, moved in zip(dictionary.names, (gaps[twins] > 0.2).any(0).tolist(), strict=True)
            if moved
        ]
        warnings.warn(
            f"scatterers of different {' and '.join(names)} give this radar and waveform the same echo, so "
            "either may be reported: narrow tx_fov_deg, rx_fov_deg or max_doppler_hz, or make the silent "
            "elements, pulses or tones and the codes irregular",
            AmbiguityWarning,
            stacklevel=2,
        )

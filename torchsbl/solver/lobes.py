"""Finding the right peak when sidelobes are nearly as high as the main lobe.

This happens with sparse arrays, and with codes that a Doppler shift permutes. The highest point of the scan's
grid may then lie on a sidelobe, so several peaks are refined and compared at their tops.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchsbl._core.batching import take_slots, true_indices
from torchsbl._core.linalg import diagonal, energy, loaded_cholesky, rounding_loading, safe_divisor
from torchsbl.model.ambiguity_warning import AmbiguityWarning
from torchsbl.model.atoms import Atoms
from torchsbl.model.dictionary import Dictionary
from torchsbl.solver.evidence import Evidence, Posterior
from torchsbl.solver.problem import Problem
from torchsbl.solver.scan import Scan

_HIGH_SIDELOBE = 0.25  # of an echo's power: such a lobe on a grid point may beat a main lobe between two
# Of an echo's power. A measured lobe this high counts even if the layout alone shows no high sidelobes.
_NEAR_ALIAS = 0.5
_SAME_ECHO = 0.995  # of an echo's power: a point that explains this much cannot be told from the true one
# The share of the way to another lobe at which a dip is sought. A third lobe could lie at a simple fraction.
_DIP_POSITION = 0.62
# The test echo's distance from the middle of the search along every axis, as a share of the half-width.
# Aliases come into view near the edge, but two coordinates that are limited to a disc end at 1 / √2.
_PROBE_SHARE = 0.6
_NEWTON_STEPS = 2  # enough to reach the top from a grid point, which is at most a quarter of a cell away
_MAX_NEWTON_STEP = 0.3  # cells: a longer step could leave the lobe
_LOBES_COMPARED = 12  # grid peaks that are refined before the highest is chosen


def newton_step_to_peaks(evidence: Evidence, residual: Tensor, peaks: Tensor) -> Tensor:
    """Move each of `peaks` [batch, M, D] one Newton step towards the top of its own lobe.

    `residual` [batch, columns, S, T] is whitened as the samples of `evidence` are.
    """
    count, tiny = peaks.shape[1], torch.finfo(peaks.dtype).tiny ** 0.5
    atoms = evidence.atoms(peaks, torch.ones_like(peaks[..., 0], dtype=torch.bool), slopes=True)
    # Each peak is fitted alone, as a scene of its own.
    space, time = (part.transpose(1, 2).flatten(0, 1)[:, :, None] for part in (atoms.space, atoms.time))
    gram = Atoms(space, time, atoms.tied).gram()
    matched = atoms.project(residual).unflatten(1, (-1, count)).transpose(1, 2).flatten(0, 1)
    atom_energy = gram[:, :1, :1].real.clamp_min(tiny)
    amplitudes, coupling = matched[:, :1] / atom_energy, gram[:, 1:, :1]
    negative_gradient = ((matched[:, 1:] - coupling * amplitudes) * amplitudes.conj()).real.sum(
        -1, keepdim=True
    )
    curvature = (gram[:, 1:, 1:] - coupling * coupling.mH / atom_energy).real
    factor = loaded_cholesky(curvature, 1e-9 * atom_energy[:, 0] + rounding_loading(diagonal(gram)[:, 1:]))
    step = torch.cholesky_solve(negative_gradient, factor) / energy(amplitudes).clamp_min(tiny)[..., None]
    return peaks + step.nan_to_num(0.0, 0.0, 0.0).clamp(-_MAX_NEWTON_STEP, _MAX_NEWTON_STEP).view_as(peaks)


def refine_peaks(evidence: Evidence, residual: Tensor, peaks: Tensor) -> tuple[Tensor, Tensor]:
    """Move each of `peaks` [batch, M, D] to the top of its own lobe of the whitened `residual`.

    Returns:
        The coordinates [batch, M, D], and the energy [batch, M] that a point there would explain.
    """
    for _ in range(_NEWTON_STEPS):
        peaks = newton_step_to_peaks(evidence, residual, peaks)
    atoms = evidence.atoms(peaks, torch.ones_like(peaks[..., 0], dtype=torch.bool))
    return peaks, energy(atoms.project(residual)) / safe_divisor(diagonal(atoms.gram()))


def _best_lobes(scan: Scan, evidence: Evidence, residual: Tensor, count: int) -> Tensor:
    """Return the `count` highest peaks [batch, count, D] of `residual`, compared at their tops."""
    dictionary = evidence.dictionary
    peaks = scan.peaks(dictionary, residual, max(count, _LOBES_COMPARED), evidence.whitening)
    peaks, heights = refine_peaks(evidence, residual, peaks)
    return take_slots(peaks, heights.argsort(dim=1, descending=True, stable=True)[:, :count])


def residual_peaks(scan: Scan, posterior: Posterior, count: int, level: float) -> Tensor:
    """Return the coordinates [batch, count, D] of the residual's highest peaks.

    A large grid is first scanned only in its strongest rows, and in full only if no certain echo is there.
    This reads values on the host.

    Args:
        scan: the scan of the posterior's dictionary.
        posterior: gives the residual.
        count: how many peaks.
        level: the power, over that of noise, above which a peak is certainly an echo.
    """
    evidence = posterior.evidence
    dictionary, residual = evidence.dictionary, posterior.residual
    if not scan.is_large:
        scenes = true_indices(dictionary.high_sidelobes)
        if len(scenes) == len(residual):
            return _best_lobes(scan, evidence, residual, count)
        peaks = scan.peaks(dictionary, residual, count, evidence.whitening)
        if len(scenes):
            peaks[scenes] = _best_lobes(scan, evidence.select(scenes), residual[scenes], count)
        return peaks
    peaks = scan.shortlisted_peaks(dictionary, residual, count, evidence.whitening)
    best = evidence.atoms(peaks[:, :1], torch.ones_like(posterior.active[:, :1]))
    power = energy(best.project(residual), 2) / (evidence.snapshots * diagonal(best.gram())[:, 0])
    faint = true_indices(power < level * posterior.noise)
    if len(faint):
        part = evidence.select(faint)
        peaks[faint] = scan.peaks(part.dictionary, residual[faint], count, part.whitening)
    return peaks


def mark_high_sidelobes(dictionary: Dictionary) -> Dictionary:
    """Return `dictionary` with its `high_sidelobes` set, as `residual_peaks` needs.

    This reads values on the host, and gives an `AmbiguityWarning` if two points have the same echo.
    """
    marks = dictionary.known_high_sidelobes()
    if marks is None or dictionary.may_be_ambiguous() or marks[0]:
        with torch.no_grad():
            highest = _highest_sidelobe(dictionary.select(slice(0, 1)))
        if marks is None:
            marks = torch.full_like(dictionary.high_sidelobes, highest > _HIGH_SIDELOBE)
        else:
            marks = marks | (highest > _NEAR_ALIAS)
    return replace(dictionary, high_sidelobes=marks)


def _highest_sidelobe(dictionary: Dictionary) -> float:
    """Return the largest share of a test echo's power that a point a cell or more away explains.

    This finds what the nominal layout does not show, such as the effect of missing samples and of codes. It
    warns if the share is nearly one.
    """
    half_width = dictionary.centre - dictionary.low
    point = (dictionary.centre + _PROBE_SHARE * half_width)[None, None]
    atoms = dictionary.atoms(point)
    echo = atoms.synthesise(atoms.time.new_ones(1, 1, 1))
    evidence = Evidence.of(Problem(echo, dictionary, None, 1))
    peaks, heights = refine_peaks(
        evidence, echo, Scan.of(dictionary).peaks(dictionary, echo, _LOBES_COMPARED)
    )
    peaks = dictionary.wrap(peaks)
    gaps = dictionary.difference(peaks, point)[0].abs()
    is_apart = (gaps.amax(-1) > 0.9) & (peaks == dictionary.clamp(peaks)).all(-1)[0]
    # A peak with no dip between it and the echo lies on a broad main lobe, unless it is an exact alias.
    between = dictionary.atoms(point + _DIP_POSITION * dictionary.difference(peaks, point))
    has_dip = energy(between.project(echo)) < heights * diagonal(between.gram())
    shares = heights[0] / evidence.total
    shares = shares.where(is_apart & (has_dip[0] | (shares > 1 - 1e-6)), 0.0)
    is_alias = shares > _SAME_ECHO
    if is_alias.any():
        moved = (gaps[is_alias] > 0.2).any(0).tolist()
        names = [name for name, differs in zip(dictionary.names, moved, strict=True) if differs]
        warnings.warn(
            f"scatterers of different {' and '.join(names)} give the same echo, so either may be reported: "
            f"{dictionary.ambiguity_remedy}",
            AmbiguityWarning,
            stacklevel=2,
        )
    return float(shares.max())

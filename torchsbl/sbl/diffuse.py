"""Power that no point describes, as a disturbance I_rx ⊗ K of the time factor.

Whatever its angles, an echo at one Doppler lies in the row space of x shifted by that Doppler. So
K is a sum of groups, each with a level that the evidence fits:

- the halo: that space around every moving point, in proportion to its power. It holds channel errors and
  the extent of an object;
- the ground: that space at zero Doppler, for clutter too dense to resolve. Further groups spread it
  under Gaussian spectra, each twice as wide as the last; their mixtures have heavier tails too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsbl.model.tensors import constants, diagonal, energy, phasor
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.state import State
from torchsbl.sbl.whitening import Whitening

STILL = 0.1  # Doppler cells
_NARROWEST = 0.04  # Doppler cells
_ROOM = 3
_MOST_HALO = 0.1  # of the points' power
_MOST_LEVEL = 1e10


@dataclass(frozen=True)
class Diffuse:
    """The groups, halo first, in an orthonormal `basis` [batch, T, m]: `shapes` is [batch, groups, m, m].

    A ground level is its power per sample over the noise's; the halo's is its share of the points'.
    """

    basis: Tensor
    shapes: Tensor

    @classmethod
    def of(cls, evidence: Evidence, state: State) -> "Diffuse":
        """As many groups as `state.diffuse` has levels, the halo being around its points."""
        dictionary = evidence.dictionary
        scale = halo_powers(evidence, state).sqrt()[..., None, None]
        halo = (dictionary.per_transmitter(state.coords) * scale).flatten(1, 2)
        halo = halo if _most_halos(evidence) else halo[:, :0]
        groups = state.diffuse.shape[1] - 1
        tapers = polynomials(evidence, polynomials_for(groups))
        ground = (still_codes(evidence)[:, None] * tapers[:, None]).flatten(1, 2)
        codes = torch.cat([halo, ground], 1).mT
        basis, codes = _orthonormal(codes)
        halo, ground = codes.tensor_split([halo.shape[1]], -1)
        by_order = ground.unflatten(-1, (len(tapers), -1))
        mixed = [
            (mix.to(codes) @ by_order).flatten(2) for mix in _spread_covariances(evidence, tapers, groups)
        ]
        return cls(basis, torch.stack([halo @ halo.mH, *(part @ ground.mH for part in mixed)], 1))

    def whitening(self, levels: Tensor) -> Whitening:
        """Against the groups at `levels` [batch, groups]."""
        covariance = levels[:, None].to(self.shapes) @ self.shapes.flatten(2)
        return Whitening.of(self.basis, covariance.view_as(self.shapes[:, 0]))

    def ground_whitening(self, levels: Tensor) -> Whitening:
        """Against the ground alone."""
        return self.whitening(torch.cat([torch.zeros_like(levels[:, :1]), levels[:, 1:]], 1))

    def fit(self, evidence: Evidence, state: State, iterations: int = 4) -> State:
        """`state` with levels and powers nearer to those that the white-noise `evidence` favours."""
        for _ in range(iterations):
            whitened = evidence.whitened(self.whitening(state.diffuse))
            posterior = whitened.posterior(state.coords, state.active, state.ridge)
            state = replace(
                state, diffuse=self.step(posterior, state.diffuse)[0], ridge=posterior.next_ridge()
            )
        return state

    def step(self, posterior: Posterior, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The next levels after those that whiten `posterior`, and the nats [batch] that they promise.

        This is MacKay's update on levels shifted by about the noise, so that zero is reached and left.
        """
        moments = torch.view_as_real(_moments(posterior)).flatten(2)
        seen, expected = (moments @ torch.view_as_real(self.shapes).flatten(2).mT).unbind(1)
        shifted = levels + self._shift
        following = (shifted * seen / expected.clamp_min(1e-300) - self._shift).clamp(0.0, _MOST_LEVEL)
        following[:, 0] = following[:, 0].clamp_max(_MOST_HALO)
        change = ((following + self._shift).clamp_min(1e-300) / shifted.clamp_min(1e-300)).log()
        return following, (change.square() * shifted * expected).sum(-1) / 2

    @cached_property
    def _shift(self) -> Tensor:
        """The level [batch, groups] at which each equals the noise, shared among those that overlap."""
        flat = torch.view_as_real(self.shapes).flatten(2)
        overlap = flat @ flat.mT
        unit = diagonal(self.shapes).sum(-1) / diagonal(overlap).clamp_min(1e-300)
        return unit.square() * diagonal(overlap) / (overlap @ unit[..., None])[..., 0].clamp_min(1e-300)


def doppler_cells(evidence: Evidence, state: State) -> Tensor:
    """How far each point lies from zero Doppler, [batch, K]."""
    dictionary = evidence.dictionary
    return dictionary.wrap(state.coords)[..., dictionary.names.index("doppler")].abs()


def halo_powers(evidence: Evidence, state: State) -> Tensor:
    """The power over the noise of each point with a halo, [batch, K]. The ground covers a still point's."""
    moving = state.active & (doppler_cells(evidence, state) > STILL)
    power = (evidence.looks / evidence.snapshots)[:, None] / state.ridge.where(moving, torch.inf)
    return power * (power.argsort(descending=True, stable=True).argsort() < _most_halos(evidence))


def _most_halos(evidence: Evidence) -> int:
    """Only the strongest points have halos: ones that span most samples could not be told from noise."""
    _, transmitters, length = evidence.dictionary.legs[:3]
    most = length // (_ROOM * transmitters)
    return most if most > 1 else 0


def spreads(groups: int) -> list[float]:
    """The standard deviation of each ground group's Doppler, in cells."""
    return [0.0, *(_NARROWEST * 2**n for n in range(groups - 1))]


def polynomials_for(groups: int) -> int:
    """How many polynomials of time follow the widest of `groups` down to about −50 dB."""
    return math.ceil(3 + 12 * spreads(groups)[-1]) if groups > 1 else 1


def still_codes(evidence: Evidence) -> Tensor:
    """Rows [batch, q, T] that span the echo of still ground, at unit power per sample."""
    dictionary = evidence.dictionary
    still = dictionary.radar.waveform._still_codes(dictionary.x, dictionary.shape)
    return still * (still.shape[-1] / energy(still, 2)).sqrt()[:, None, None]


def polynomials(evidence: Evidence, count: int) -> Tensor:
    """The first `count` polynomials that are orthogonal over the samples, [count, T], at unit power."""
    times = _times(evidence)
    if count == 1:
        return torch.ones_like(times)[None]
    degrees = torch.arange(min(count, len(times)), device=times.device)
    legendre = torch.special.legendre_polynomial_p(2 * times[:, None] / times[-1] - 1, degrees)
    return torch.linalg.qr(legendre).Q.T * math.sqrt(len(times))


def _orthonormal(codes: Tensor) -> tuple[Tensor, Tensor]:
    """A basis [batch, T, m] that holds the columns `codes` [batch, T, n], and them in that basis."""
    length, count = codes.shape[1:]
    if count >= length:
        return torch.eye(length, dtype=codes.dtype, device=codes.device).expand(len(codes), -1, -1), codes
    if not codes.requires_grad:
        return torch.linalg.qr(codes)
    # The gradient of QR needs full rank, which empty slots deny it.
    rows, columns = (
        torch.arange(1, n + 1, dtype=torch.float64, device=codes.device) for n in (length, count)
    )
    return torch.linalg.qr(codes + 1e-8 * phasor(torch.outer(rows.square(), columns)))


def _times(evidence: Evidence) -> Tensor:
    """When each sample is taken, [T], in units of one over the Doppler cell."""
    dictionary = evidence.dictionary
    cell = dictionary.axes[dictionary.names.index("doppler")].cell
    return cell * dictionary.radar.waveform._times(dictionary.shape, evidence.y.device)


def _spread_covariances(evidence: Evidence, tapers: Tensor, groups: int) -> Tensor:
    """Each group's correlation over time, in terms of the polynomials `tapers`: [groups, n, n]."""
    if groups == 1:
        return tapers.new_ones(1, 1, 1)
    times = _times(evidence)
    nodes = torch.linspace(-6, 6, 97, dtype=times.dtype, device=times.device)
    weights = (-nodes.square() / 2).softmax(0)
    dopplers = constants(spreads(groups), times.device)[:, None] * nodes
    lines = phasor(2 * math.pi * dopplers[..., None] * times) @ tapers.T.to(torch.complex128) / len(times)
    return ((lines.mH * weights) @ lines).real


def _moments(posterior: Posterior) -> Tensor:
    """The scatter of C⁻¹y in the basis, as seen and as the model expects: [batch, 2, m, m]."""
    evidence, whitening = posterior.evidence, posterior.evidence.whitening
    assert whitening is not None
    root = whitening.root
    left = whitening.reduce(posterior.residual()) @ root.conj()
    seen = left.mT @ left.conj() / posterior.noise[:, None, None]
    space, time = posterior.atoms.space[:, 0], whitening.reduce(posterior.atoms.time[:, 0]) @ root.conj()
    fitted = time.mT @ (posterior.sigma * (space @ space.mH)) @ time.conj()
    rows = evidence.snapshots * evidence.y.shape[2]
    return torch.stack([seen, rows * root.mH @ root - evidence.looks[:, None, None] * fitted], 1)

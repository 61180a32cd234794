"""Power that no point describes, as a disturbance I_rx ⊗ K of the time factor.

Whatever its angles, an echo at one Doppler lies in the row space of x shifted by that Doppler. So
K is a sum of groups, each with a level that the evidence fits:

- the halo: that space around every moving point, in proportion to its power. It holds channel errors and
  the extent of an object;
- the ground: that space at zero Doppler, for clutter too dense to resolve. Further groups, under
  Legendre polynomials of time, give it a Doppler spread of any shape.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsbl.model.tensors import diagonal, energy
from torchsbl.sbl.evidence import Evidence, Posterior
from torchsbl.sbl.state import State
from torchsbl.sbl.whitening import Whitening

STILL = 0.1  # Doppler cells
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
        groups = [halo, *ground_codes(evidence, state.diffuse.shape[1] - 1)]
        codes = torch.cat(groups, 1).mT
        length, count = codes.shape[1:]
        if count < length:
            basis, codes = torch.linalg.qr(codes)
        else:
            basis = torch.eye(length, dtype=codes.dtype, device=codes.device).expand(len(codes), -1, -1)
        parts = codes.split([group.shape[1] for group in groups], -1)
        return cls(basis, torch.stack([part @ part.mH for part in parts], 1))

    def whitening(self, levels: Tensor) -> Whitening:
        """Against the groups at `levels` [batch, groups]."""
        covariance = levels[:, None].to(self.shapes) @ self.shapes.flatten(2)
        return Whitening.of(self.basis, covariance.view_as(self.shapes[:, 0]))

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
        """The level [batch, groups] at which a group equals the noise, shared out among those that overlap."""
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
    return (evidence.looks / evidence.snapshots)[:, None] / state.ridge.where(moving, torch.inf)


def ground_codes(evidence: Evidence, orders: int) -> list[Tensor]:
    """For each polynomial order, rows [batch, q, T] that span the ground's echo, at unit power per sample."""
    dictionary = evidence.dictionary
    waveform = dictionary.radar.waveform
    still = waveform._still_codes(dictionary.x, dictionary.shape)
    still = still * (still.shape[-1] / energy(still, 2)).sqrt()[:, None, None]
    times = waveform._times(dictionary.shape, still.device)
    tapers = (torch.special.legendre_polynomial_p(2 * times / times[-1] - 1, n) for n in range(orders))
    return [still * (taper / taper.square().mean().sqrt()) for taper in tapers]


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

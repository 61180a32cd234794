"""The bound under free clocks, against the inverse of a Fisher matrix from autograd."""

import math

import pytest
import torch

from torchsbl import OFDM, Array, ChannelEstimates, Pulses, Radar
from torchsbl.bounds import deterministic_crb

TONES = torch.tensor([-2e6, -1e6, 1e6, 2e6, 3e6], dtype=torch.float64)
TIMES = 1e-4 * torch.tensor([0.0, 1.0, 2.2, 3.0], dtype=torch.float64)
POINTS = torch.tensor([[0.4, 2100.0, 2e-7], [-0.1, 0.0, 5e-8], [-0.7, -900.0, -1e-7]], dtype=torch.float64)
UNITS = torch.tensor([1.0, 1e3, 1e-7], dtype=torch.float64)


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("tones", [TONES, None], ids=["channel estimates", "pulses"])
def test_free_clocks_are_nuisances(tones):
    axes, kinds = (2, 1) if tones is None else (3, 3)
    points, amplitudes, hertz = POINTS[:, :axes], gaussian(3, 2), TONES[:1] * 0 if tones is None else tones

    def samples(flat):
        place, beta, clocks = flat.split([3 * axes, 12, 8 * kinds])
        place = torch.nn.functional.pad(points + place.view(3, axes) * UNITS[:axes], (0, 3 - axes))
        aoa, doppler, delay = place.T[..., None, None, None]
        cycles = 0.5 * torch.arange(4)[:, None, None] * aoa.sin() + doppler * TIMES[:, None] - delay * hertz
        beta = amplitudes + torch.view_as_complex(beta.view(3, 2, 2).clone())
        echo = torch.einsum("kl,krun->lrun", beta, torch.exp(2j * math.pi * cycles))
        phase, gain, timing = (*clocks.view(kinds, 2, 1, 4, 1), 0, 0)[:3]
        return torch.view_as_real(echo * torch.exp(gain + 1j * (phase + timing * 1e-6 * hertz))).flatten()

    slopes = torch.autograd.functional.jacobian(samples, torch.zeros(3 * axes + 12 + 8 * kinds).double())
    slopes[:, axes + 1 : 2 * axes] = 0
    variance = torch.linalg.pinv(2 * slopes.T @ slopes / 0.3, rtol=1e-12).diagonal()[: 3 * axes]
    waveform = Pulses(times=TIMES) if tones is None else ChannelEstimates(tones, times=TIMES)
    radar = Radar(5e9, waveform, Array(1), Array(4))
    arguments = torch.ones(1, 4) if tones is None else None, points, amplitudes, 0.3
    free = deterministic_crb(radar.replace(shared_clock=False), *arguments).covariance
    torch.testing.assert_close(free, deterministic_crb(radar, *arguments, clock_reference=1).covariance)
    seen = free.diagonal(dim1=1, dim2=2) / UNITS[:axes] ** 2
    torch.testing.assert_close(seen, variance.view(3, axes), rtol=1e-5, atol=1e-12)


def test_with_nothing_still_only_the_angles_have_a_bound():
    radar = Radar(5e9, OFDM(1e6, 3e-7), Array(1), Array(4), shared_clock=False)
    points = torch.cat([POINTS[::2].abs(), torch.zeros(1, 3)])
    bound = deterministic_crb(radar, gaussian(1, 4, 8), points, gaussian(3, 2), valid=[True, True, False])
    assert bound.std("aoa")[:2].isfinite().all() and bound.std("delay")[:2].isinf().all()
    assert bound.std("doppler")[:2].isinf().all()
    with pytest.raises(ValueError, match="clock_reference must index a valid one of 3"):
        deterministic_crb(radar, gaussian(1, 4, 8), points, gaussian(3, 2), clock_reference=3)

"""The beam search and its tests of a crowded beam, on points that are placed by hand."""

import pytest
import torch

from torchsbl import FastSBL
from torchsbl.selection.beam_search import beam_search, crowded_points, has_overfitted_beam
from torchsbl.selection.joint_model import JointModel
from torchsbl.simulation import paper_radar, simulate
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.order import OrderSearch
from torchsbl.solver.problem import Problem
from torchsbl.solver.state import State

RADAR = paper_radar()  # 16 pulses: six points crowd a beam, and eight coherent ones could fit anything
DICTIONARY = FastSBL(RADAR).problem(*simulate(RADAR, trials=1)[:2])[0].dictionary


def in_one_beam(count):
    """Points at one arrival angle, spread over Doppler and departure angle."""
    coords = torch.zeros(1, count, 3, dtype=torch.float64)
    coords[..., DICTIONARY.names.index("doppler")] = torch.linspace(-5.0, 5.3, count)
    coords[..., DICTIONARY.names.index("aod")] = torch.linspace(0.0, 11.0, count).sin()
    return State.at(coords, torch.full_like(coords[..., 0], 1e-2), torch.ones(1, count, dtype=torch.bool))


def echoes_of(state, snapshots, is_coherent=False):
    generator = torch.Generator().manual_seed(0)
    count = state.active.shape[1]
    amplitudes = torch.randn(1, count, snapshots, dtype=torch.complex128, generator=generator)
    if is_coherent:
        amplitudes = amplitudes[..., :1].sgn() * amplitudes[:, :1].sgn()
    y = DICTIONARY.atoms(state.coords).synthesise(amplitudes / count**0.5)
    noise = 0.03 * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return Problem(y + noise, DICTIONARY, None, snapshots)


@pytest.mark.parametrize(("count", "crowded"), [(5, 0), (6, 6)])
def test_a_beam_is_crowded_from_three_eighths_of_its_time_samples(count, crowded):
    state = in_one_beam(count)
    assert crowded_points(Evidence.of(echoes_of(state, 1)), state).sum() == crowded


@pytest.mark.parametrize(
    ("count", "snapshots", "is_coherent", "is_overfitted"),
    [
        (7, 1, True, False),
        (8, 1, True, True),
        (8, 60, True, True),
        (8, 60, False, False),
        (8, 4000, False, False),
        (15, 60, False, True),
    ],
)
def test_independent_snapshots_identify_more_points_in_a_beam(count, snapshots, is_coherent, is_overfitted):
    state = in_one_beam(count)
    evidence = Evidence.of(echoes_of(state, snapshots, is_coherent))
    posterior = evidence.posterior(state.coords, state.active, state.prior_precision)
    assert has_overfitted_beam(posterior, state).item() == is_overfitted


def test_a_crowd_of_wrong_points_is_replaced_by_the_true_ones():
    truth = in_one_beam(3)
    truth.coords[..., DICTIONARY.names.index("doppler")] *= 0.55
    problem = echoes_of(truth, 1, is_coherent=True)
    search = OrderSearch.of(JointModel(), problem, 1e-3, 12)
    found, is_improved = beam_search(search, problem, in_one_beam(8))
    gaps = DICTIONARY.difference(truth.coords[:, :, None], found.coords[:, None]).abs().amax(-1)
    assert is_improved.item() and found.count.item() == 3
    assert gaps.amin(-1).max() < 0.05


def test_points_that_are_no_crowd_are_left_alone():
    truth = in_one_beam(3)
    problem = echoes_of(truth, 1)
    search = OrderSearch.of(JointModel(), problem, 1e-3, 12)
    found, is_improved = beam_search(search, problem, truth)
    assert not is_improved.item() and torch.equal(found.coords, truth.coords)

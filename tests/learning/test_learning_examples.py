"""Each example at a small size."""

import runpy
from pathlib import Path


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def test_a_network_in_the_power_update_learns():
    before, after = example("power_update")["main"](steps=25, batch=8, trials=48)
    assert after.high < before.low


def test_the_designed_waveform_locates_better():
    random, designed = example("waveform_design")["main"](steps=30, trials=96)
    assert designed.high < random.low


def test_calibration_brings_the_error_back_to_the_bound():
    ratios = example("self_calibration")["main"](arrays=1, scenes=30, trials=40)
    assert max(ratio.value for ratio in ratios["`FastSBL`, learnt"]) < 1.2
    assert ratios["`UnrolledSBL`, learnt"][0].value < ratios["`UnrolledSBL`, none"][0].value


def test_trained_layers_beat_untrained_ones_and_the_published_recursion():
    gospa = example("learning_comparison")["compare"](-10.0, 6, "packaged", trials=64)
    assert 2 * gospa["10 trained layers"].high < gospa["10 untrained layers"].low
    assert gospa["10 trained layers"].high < gospa["published, 200 iterations"].value

"""Speed and memory of the estimators: `python benchmarks/run.py [--device cuda] [SECTION ...]`."""

import argparse
import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from recursion import recursion

from torchsbl import OFDM, Array, BlockMMSBL, Chirp, FastSBL, FrameEstimator, Pulses, Radar, UnrolledSBL
from torchsbl.baselines import MUSIC, NewtonisedOMP
from torchsbl.bounds import deterministic_crb
from torchsbl.estimators.base import Estimator, normalise
from torchsbl.simulation import (
    Fixed,
    Scattered,
    Scene,
    direction_finder,
    paper_radar,
    planar_radar,
    score,
    simulate,
)
from torchsbl.solver.scan import Scan

_MOVERS = Scattered(count=(3, 3), speed=(10.0, 29.0))
_STILL = Scattered(count=(2, 2), speed=(0.0, 0.0))


def seconds(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The best wall time of `work`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gigabytes(device: str) -> float:
    """Of this process so far."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def measure(
    estimator: Estimator, scene: Scene, trials: int, device: str, repeats: int = 3
) -> tuple[float, str]:
    """Seconds a scene, on complex64 samples, and the accuracy in words."""
    radar = estimator.radar.cpu()
    y, x, truth = simulate(radar, scene, trials)
    bound = deterministic_crb(radar, x, truth.points, truth.amplitudes, valid=truth.valid)
    samples, sent, estimator = (
        y.to(device, torch.complex64),
        x.to(device, torch.complex64),
        estimator.to(device),
    )
    with torch.no_grad():
        took, estimate = seconds(lambda: estimator(samples, sent), repeats)
    result = score(radar.cpu(), x, truth, estimate.to("cpu"))
    ratios = [result.error[..., n] / bound.std(axis) for n, axis in enumerate(result.axes)]
    error = max(ratio[result.detected].square().mean().sqrt() for ratio in ratios)
    detected, false = result.detected.sum() / truth.is_target.sum(), result.false_targets.double().mean()
    return took / trials, f"detected {detected:.3f}  false {false:.3f}  error/bound {error:.2f}"


def show(name: str, took: float, note: str) -> None:
    print(f"{name:42}{1e3 * took:10.3f} ms   {note}", flush=True)


def reference(device: str) -> None:
    """The paper's scene at −3 dB, against its recursion."""
    radar = paper_radar()
    y, x, _ = simulate(radar, Scene(), 4096)
    yardstick = seconds(lambda: recursion(y[0].numpy(), x[0].numpy()), 4)[0]
    show("published recursion, NumPy", yardstick, "")
    rows = {
        "FastSBL, 4096 scenes": (FastSBL(radar), 4096),
        "BlockMMSBL, 512 scenes": (BlockMMSBL(radar), 512),
        "UnrolledSBL, 512 scenes": (UnrolledSBL(radar), 512),
        "Newtonised OMP, 512 scenes": (NewtonisedOMP(radar), 512),
        "MUSIC, told the count, 512 scenes": (MUSIC(radar, 5), 512),
    }
    for name, (estimator, trials) in rows.items():
        took, accuracy = measure(estimator, Scene(), trials, device)
        show(name, took, f"{yardstick / took:6.0f} x   {accuracy}")
    alone, y, x = FastSBL(radar).to(device), y.to(device), x.to(device)
    took = float(np.median([seconds(lambda n=n: alone(y[n], x[n]))[0] for n in range(32)]))
    show("FastSBL, one scene alone (median of 32)", took, f"{yardstick / took:6.0f} x")
    problem = normalise(radar, y, x)[0]
    scan = Scan.of(problem.dictionary)
    took = seconds(lambda: scan.peaks(problem.dictionary, problem.y, 1))[0] / len(y)
    show("floor: one matched-filter pass", took, f"{yardstick / took:6.0f} x")


def directions(device: str) -> None:
    """Plain direction finding, against root-MUSIC."""
    from doa_py.algorithm import root_music
    from doa_py.arrays import UniformLinearArray

    radar, scene = direction_finder(), Scene.direction_finding()
    show("FastSBL, 4096 scenes", *measure(FastSBL(radar), scene, 4096, device))
    y, x, truth = simulate(radar.cpu(), scene, 4096)
    line = UniformLinearArray(radar.rx.size, 3e8 / radar.carrier / 2)  # doa-py rounds the speed of light
    scenes = y[..., 0].mT.conj().resolve_conj().numpy()  # and takes the opposite sign
    took, angles = seconds(lambda: [root_music(one, 3, line, radar.carrier, "rad") for one in scenes])
    bound = deterministic_crb(radar, x, truth.points, truth.amplitudes).std("aoa")
    error = (torch.from_numpy(np.array(angles)) - truth.points[..., 0]) / bound
    show(
        "root-MUSIC of doa-py, told the count",
        took / len(y),
        f"error/bound {error.square().mean().sqrt():.2f}",
    )


def scaling(device: str) -> None:
    """Ten times the batch, the snapshots and the sub-pulses."""
    estimator = FastSBL(paper_radar())
    base = measure(estimator, Scene(), 512, device)[0]
    show("512 scenes", base, "")
    larger = {
        "batch": (Scene(), 5120),
        "snapshots": (Scene(snapshots=60), 512),
        "sub-pulses": (Scene(pulses=160), 512),
    }
    for name, (scene, trials) in larger.items():
        took = measure(estimator, scene, trials, device)[0]
        show(f"ten times the {name}", took, f"{took * trials / (base * 512):.1f} times the time")


def memory(device: str) -> None:
    """100,000 of the paper's scenes in one call."""
    radar, count, block = paper_radar(), 100_000, 500
    y, x = (
        torch.empty(count, *part.shape[1:], dtype=torch.complex64, device=device)
        for part in simulate(radar)[:2]
    )
    for start in range(0, count, block):
        y[start : start + block], x[start : start + block], _ = simulate(
            radar, trials=range(start, start + block)
        )
    before = peak_gigabytes(device)
    took, estimate = seconds(lambda: FastSBL(radar).to(device)(y, x), 1)
    output = sum(part.nbytes for part in vars(estimate).values() if isinstance(part, torch.Tensor)) / 1e9
    show(
        "100,000 scenes",
        took / count,
        f"{peak_gigabytes(device) - before - output:.2f} GB beyond input and output",
    )


def fmcw(device: str) -> None:
    """A 255 × 2 × 4 × 128 frame on an imperfect board, with clutter in every range bin."""
    radar = Radar(77e9, Pulses(92e-6), Array([0.0, 2.0]), Array(4), monostatic=True)
    rng, still, moving = np.random.default_rng(0), 600, 8
    ranges, sines = rng.uniform(2, 120, still + moving), rng.uniform(-0.8, 0.8, still + moving)
    turns = np.r_[np.zeros(still), rng.uniform(0.02, 0.2, moving)]
    levels = np.r_[rng.normal(-5, 8, still), rng.uniform(-15, 20, moving)]
    amplitudes = 10 ** (levels / 20) * np.exp(2j * math.pi * rng.random(still + moving))
    legs = (
        2 * np.outer(turns, range(255)),
        np.outer(turns + 2 * sines, range(2)),
        np.outer(sines / 2, range(4)),
    )
    legs = [np.exp(2j * math.pi * leg) for leg in (*legs, -np.outer(ranges / 128, range(128)))]
    echo = np.einsum("k,kl,kt,kr,ks->ltrs", amplitudes, *legs, optimize="greedy")
    noise, errors = (
        rng.normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2) for shape in (echo.shape, (2, 4, 1))
    )
    adc = torch.from_numpy((echo * (1 + 0.1 * errors)).conj() + noise).to(device, torch.complex64)
    estimator = FrameEstimator(FastSBL(radar), Chirp(60e12, 2.5e6)).to(device)
    took, estimate = seconds(lambda: estimator(adc), 2)
    found = f"{int(estimate.is_target.sum())} targets reported for {moving}"
    show("one frame", took, f"{peak_gigabytes(device):.2f} GB   {found}")


def ofdm(device: str) -> None:
    """4 × 8 antennas, 1024 subcarriers, 14 symbols, a prefix of a quarter symbol, 2 snapshots."""
    radar = Radar(30e9, OFDM(120e3, 1 / 480e3), Array(4), Array(8))
    _large(radar, Scene(_MOVERS, _STILL, scnr_db=-25.0, snapshots=2, symbols=14, subcarriers=1024), device)


def planar(device: str) -> None:
    """Two 8 × 8 arrays, 128 sub-pulses, 6 snapshots."""
    _large(planar_radar(8), Scene(_MOVERS, _STILL, scnr_db=-35.0, pulses=128), device)


def field(device: str) -> None:
    """The paper's radar on scenes that need a second search."""
    scenes = {
        "dense clutter and a direct path": Scene(
            _MOVERS, Fixed(), dense_clutter_db=20.0, direct_path_db=40.0
        ),
        "one snapshot": Scene.scattered(snapshots=1),
        "coherent echoes": Scene.scattered(coherent=True, scnr_db=-10.0),
    }
    for name, scene in scenes.items():
        show(name, *measure(FastSBL(paper_radar()), scene, 256, device, repeats=1))


def _large(radar: Radar, scene: Scene, device: str) -> None:
    took, accuracy = measure(FastSBL(radar), scene, 4, device, repeats=1)
    show("4 scenes", took, f"{peak_gigabytes(device):.2f} GB   {accuracy}")


def main() -> None:
    sections = {f.__name__: f for f in (reference, directions, scaling, memory, fmcw, ofdm, planar, field)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)} (default: all)"
    )
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads; times a scene")
    for name in arguments.sections or sections:
        print(f"\n{name}: {sections[name].__doc__}", flush=True)
        # A process each, so that no section inherits another's peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(sections[name], arguments.device).result()


if __name__ == "__main__":
    main()

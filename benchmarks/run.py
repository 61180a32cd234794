"""Measure the speed and memory of the estimators, with their accuracy beside each time.

Run it from the top of the checkout, for the usual sections or for those that are named. `--help` lists them.

    python benchmarks/run.py [--device cuda] [SECTION ...]

A section is a function of the device that prints its rows, and its docstring is its heading. To add one,
write that function and list it in `SECTIONS`, or in `SLOW_SECTIONS` if it should run only when it is named.
"""

import argparse
import multiprocessing
import resource
import runpy
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from recursion import recursion
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from torchsbl import (
    OFDM,
    Array,
    BlockMMSBL,
    ChannelEstimates,
    Chirp,
    Estimate,
    FastSBL,
    FrameEstimator,
    Pulses,
    Radar,
    SignalModel,
    UnrolledSBL,
)
from torchsbl.baselines import MUSIC, NewtonisedOMP
from torchsbl.bounds import deterministic_crb
from torchsbl.estimators.base import Estimator, normalise
from torchsbl.frames import simulate_frame
from torchsbl.models import NearField
from torchsbl.simulation import (
    Faults,
    Fixed,
    ModelErrors,
    Scattered,
    Scene,
    Truth,
    direction_finder,
    paper_radar,
    planar_radar,
    score,
    simulate,
)
from torchsbl.solver.evidence import Evidence
from torchsbl.solver.refine import scoring_step
from torchsbl.solver.scan import Scan

# The scatterers of the larger scenes.
_TARGETS = Scattered(count=(3, 3), speed=(10.0, 29.0))
_CLUTTER = Scattered(count=(2, 2), speed=(0.0, 0.0))


def best_time(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Call `work` several times, and return its shortest wall time in seconds and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_gigabytes(device: str) -> float:
    """Return the most memory that this process has used so far on `device`."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def measure(
    estimator: Estimator, scene: Scene, trials: int, device: str, repeats: int = 3
) -> tuple[float, str]:
    """Time `estimator` on complex64 samples. Return the seconds per scene and a summary of its accuracy."""
    radar = estimator.radar.cpu()
    y, x, truth = simulate(radar, scene, trials)
    inputs = [part.to(device, torch.complex64) for part in (y, x) if part is not None]
    estimator = estimator.to(device)
    with torch.no_grad():
        elapsed, estimate = best_time(lambda: estimator(*inputs), repeats)
    return elapsed / trials, accuracy(radar.cpu(), x, truth, estimate.cpu())


def accuracy(radar: Radar | SignalModel, x: Tensor | None, truth: Truth, estimate: Estimate) -> str:
    """Summarise the detection rate, false targets, flagged scenes, and error on the worst axis."""
    bound = deterministic_crb(radar, x, truth.points, truth.amplitudes, valid=truth.valid)
    result = score(radar, x, truth, estimate)
    ratios = [result.error[..., n] / bound.std(axis) for n, axis in enumerate(result.axes)]
    error = max(ratio[result.detected].square().mean().sqrt() for ratio in ratios)
    detected, false = result.detected.sum() / truth.is_target.sum(), result.false_targets.double().mean()
    flagged = (estimate.status != 0).double().mean()
    return f"detected {detected:.3f}  false {false:.3f}  flagged {flagged:.3f}  error/bound {error:.2f}"


def print_row(name: str, elapsed: float, note: str) -> None:
    """Print one result, with `elapsed` seconds shown as milliseconds."""
    print(f"{name:46}{1e3 * elapsed:10.4f} ms   {note}", flush=True)


def reference(device: str) -> None:
    """The paper's scene at −3 dB, with the speed-up over the paper's iteration in NumPy."""
    radar = paper_radar()
    y, x, _ = simulate(radar, Scene(), 4096)
    baseline = best_time(lambda: recursion(y[0].numpy(), x[0].numpy()), 4)[0]
    print_row("published recursion, NumPy", baseline, "")
    rows = {
        "FastSBL, 4096 scenes": (FastSBL(radar), 4096),
        "BlockMMSBL, 512 scenes": (BlockMMSBL(radar), 512),
        "UnrolledSBL, 512 scenes": (UnrolledSBL(radar), 512),
        "UnrolledSBL, single precision, 512 scenes": (UnrolledSBL(radar, precision="single"), 512),
        "Newtonised OMP, 512 scenes": (NewtonisedOMP(radar), 512),
        "MUSIC, told the count, 512 scenes": (MUSIC(radar, 5), 512),
    }
    for name, (estimator, trials) in rows.items():
        elapsed, summary = measure(estimator, Scene(), trials, device)
        print_row(name, elapsed, f"{baseline / elapsed:6.0f} x   {summary}")
    y, x = y.to(device), x.to(device)
    problem = normalise(radar, y, x)[0]
    scan = Scan.of(problem.dictionary)
    elapsed = best_time(lambda: scan.peaks(problem.dictionary, problem.y, 1))[0] / len(y)
    print_row("floor: one matched-filter pass", elapsed, f"{baseline / elapsed:6.0f} x")


def directions(device: str) -> None:
    """Plain direction finding, compared with root-MUSIC and ESPRIT on the same scenes."""
    from doa_py.algorithm import esprit, root_music
    from doa_py.arrays import UniformLinearArray

    radar, scene = direction_finder(), Scene.direction_finding()
    print_row("FastSBL, 4096 scenes", *measure(FastSBL(radar), scene, 4096, device))
    y, x, truth = simulate(radar.cpu(), scene, 4096)
    line = UniformLinearArray(radar.rx.size, 3e8 / radar.carrier / 2)  # doa-py rounds the speed of light
    scenes = y[..., 0].mT.conj().resolve_conj().numpy()  # and takes the opposite sign
    bound = deterministic_crb(radar, x, truth.points, truth.amplitudes).std("aoa")

    def solve_all(method: Callable[..., np.ndarray]) -> np.ndarray:
        return np.array([method(one, truth.points.shape[1], line, radar.carrier, "rad") for one in scenes])

    for name, method in (("root-MUSIC", root_music), ("ESPRIT", esprit)):
        elapsed, angles = best_time(partial(solve_all, method), 2)
        error = (torch.from_numpy(angles) - truth.points[..., 0]) / bound
        summary = f"error/bound {error.square().mean().sqrt():.2f}"
        print_row(f"{name} of doa-py, told the count", elapsed / len(y), summary)


def scaling(device: str) -> None:
    """How the time grows with ten times the batch, the snapshots or the sub-pulses."""
    estimator = FastSBL(paper_radar())
    base = measure(estimator, Scene(), 256, device)[0]
    print_row("256 scenes", base, "")
    larger = {
        "batch": (Scene(), 2560),
        "snapshots": (Scene(snapshots=60), 256),
        "sub-pulses": (Scene(pulses=160), 256),
    }
    for name, (scene, trials) in larger.items():
        elapsed = measure(estimator, scene, trials, device, repeats=2)[0]
        print_row(f"ten times the {name}", elapsed, f"{elapsed * trials / (base * 256):.1f} times the time")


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
    elapsed, estimate = best_time(lambda: FastSBL(radar).to(device)(y, x), 1)
    output = sum(part.nbytes for part in vars(estimate).values() if isinstance(part, torch.Tensor)) / 1e9
    print_row(
        "100,000 scenes",
        elapsed / count,
        f"{peak_gigabytes(device) - before - output:.2f} GB beyond input and output",
    )


def alone(device: str) -> None:
    """The latency of one scene in a call, on one thread: the median of 200 scenes."""
    torch.set_num_threads(1)
    recorded = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "one_scene.py"))["recorded"]
    setups = (
        ("direction finding", direction_finder(), Scene.direction_finding(), 4, ("add", "refine", "drop")),
        ("the paper's scene", paper_radar(), Scene(), 6, ("add", "split", "refine", "drop")),
    )
    for name, radar, scene, layers, moves in setups:
        y, x, truth = simulate(radar, scene, 200)
        short = UnrolledSBL(radar, 6, layers=layers, weights=None, moves=moves)
        routes: dict[str, Callable[..., Estimate]] = {"FastSBL": FastSBL(radar)}
        for label, network in (("10 layers", UnrolledSBL(radar)), (f"{layers} layers", short)):
            elapsed, routes[f"{label}, recorded"] = best_time(partial(recorded, network, y[0], x[0]), 1)
            print(f"recording {label} takes {elapsed:.0f} s")
        for label, route in routes.items():
            times, parts = zip(
                *(best_time(partial(route, *one), 1) for one in zip(y, x, strict=True)), strict=True
            )
            print_row(
                f"{name}, {label}", float(np.median(times)), accuracy(radar, x, truth, Estimate.stack(parts))
            )
        print_row(f"{name}, FastSBL, 16 a call", *measure(FastSBL(radar), scene, 16, "cpu"))


def compiled(device: str) -> None:
    """What torch.compile gains on a Fisher scoring step, and on a Gram matrix in real arithmetic."""
    radar = paper_radar()
    y, x, _ = simulate(radar, Scene(), 1024)
    evidence = Evidence.of(FastSBL(radar).to(device).problem(y, x)[0])
    coords = torch.randn(1024, 5, 3, dtype=torch.float64, device=device)
    loading = torch.ones_like(coords[..., 0])

    def step(y: Tensor, coords: Tensor) -> Tensor:
        posterior = replace(evidence, y=y).posterior(coords, loading > 0, loading, slopes=True)
        descent = posterior.negative_gradient()
        return coords + scoring_step(posterior.curvature(), descent, torch.zeros_like(descent), 3)[0]

    def real_gram(real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
        """Form a Gram matrix from real and imaginary parts [atoms, samples, batch]."""
        across, down = real[:, None], imag[:, None]
        return (across * real + down * imag).sum(2), (across * imag - down * real).sum(2)

    atoms = torch.randn(1024, 20, 16, dtype=torch.complex128, device=device)
    inputs, pairs = (evidence.y, coords), torch.view_as_real(atoms).permute(3, 1, 2, 0).contiguous()
    versions = {
        "step": (partial(step, *inputs), partial(torch.compile(make_fx(step)(*inputs)), *inputs)),
        "Gram matrix": (lambda: atoms.conj_physical() @ atoms.mT, partial(torch.compile(real_gram), *pairs)),
    }
    for name, (plain, optimised) in versions.items():
        print_row(f"{name}, eager", best_time(plain, 20)[0] / 1024, "")
        first = best_time(optimised, 1)[0]
        print_row(f"{name}, compiled", best_time(optimised, 20)[0] / 1024, f"{first:.0f} s to compile")


def long(device: str) -> None:
    """2²⁰ snapshots of five channels, compared with the time to form their covariance."""
    radar = direction_finder(5)
    y, x, _ = simulate(radar, Scene(Fixed(aoa=(0.4, -0.5)), Fixed(), None, snapshots=2**20, pulses=1))
    y, x, estimator = y.to(device), x.to(device), FastSBL(radar).to(device)
    rows = y[0, :, :, 0].cpu().numpy()
    elapsed, floor = best_time(lambda: estimator(y, x))[0], best_time(lambda: rows.T @ rows.conj())[0]
    print_row("one capture", elapsed, f"{elapsed / floor:.1f} times the covariance in NumPy")


def model(device: str, scale: int = 1) -> None:
    """A near-field `SignalModel` of 64 elements, with 4 snapshots."""
    _measure_large(NearField(30e9, 64 * scale, min_range=scale**2), Scene.sources(snapshots=4), device, 64)


def model10(device: str) -> None:
    """The near-field model with ten times the elements."""
    model(device, 10)


def csi(device: str, scale: int = 1) -> None:
    """Channel estimates: 2 × 4 antennas, 32 packets, 52 subcarriers."""
    tones = 312.5e3 / scale * np.r_[-26 * scale : 0, 1 : 26 * scale + 1]
    radar = Radar(30e9, ChannelEstimates(tones, 100e-6), Array(2), Array(4))
    targets = replace(_TARGETS, speed=(5.0, 20.0), delay=(5e-8, 1e-6))
    clutter = replace(_CLUTTER, delay=(5e-8, 1e-6))
    _measure_large(radar, Scene(targets, clutter, scnr_db=-20.0, snapshots=1, pulses=32), device)


def csi10(device: str) -> None:
    """The channel estimates with ten times the subcarriers."""
    csi(device, 10)


def frame(device: str, scale: int = 1) -> None:
    """A raw frame of 255 loops, 2 × 4 antennas and 128 samples, with 8 targets among 60 clutter points."""
    radar = Radar(77e9, Pulses(60e-6), Array([0.0, 2.0]), Array(4), monostatic=True)
    chirp, rng, count = Chirp(21e12 / scale, 4e6), np.random.default_rng(0), 68
    angles = rng.uniform(-0.8, 0.8, count)
    speeds = rng.uniform(1, 4, count) * (np.arange(count) < 8)
    towards = np.c_[np.cos(angles), np.sin(angles)]
    points = (
        rng.uniform(2, 26 * scale, (count, 1)) * towards,
        speeds[:, None] * towards,
        rng.uniform(0.2, 1, count),
    )
    adc = simulate_frame(radar, chirp, *points, loops=255, samples=128 * scale).to(device, torch.complex64)
    estimator = FrameEstimator(FastSBL(radar), chirp).to(device)
    elapsed, estimate = best_time(lambda: estimator(adc))
    found = f"{int(estimate.is_target.sum())} targets reported for 8"
    print_row("one frame", elapsed, f"{peak_gigabytes(device):.2f} GB   {found}")


def frame10(device: str) -> None:
    """The raw frame with ten times the samples, which reach ten times as far."""
    frame(device, 10)


def ofdm(device: str) -> None:
    """4 × 8 antennas, 1024 subcarriers, 14 symbols, a prefix of a quarter symbol, 2 snapshots."""
    radar = Radar(30e9, OFDM(120e3, 1 / 480e3), Array(4), Array(8))
    _measure_large(
        radar, Scene(_TARGETS, _CLUTTER, scnr_db=-25.0, snapshots=2, symbols=14, subcarriers=1024), device
    )


def planar(device: str) -> None:
    """Two 8 × 8 arrays, 128 sub-pulses, 6 snapshots."""
    _measure_large(planar_radar(8), Scene(_TARGETS, _CLUTTER, scnr_db=-35.0, pulses=128), device, trials=1)


def field(device: str) -> None:
    """The paper's radar on harder scenes."""
    scenes = {
        "dense clutter and a direct path": Scene(
            _TARGETS, Fixed(), dense_clutter_db=20.0, direct_path_db=40.0
        ),
        "one snapshot": Scene.scattered(snapshots=1),
        "coherent echoes": Scene.scattered(coherent=True, scnr_db=-10.0),
        "14 targets and 4 clutter points, 32 pulses": Scene(
            Scattered((14, 14), (4.0, 29.0)), Scattered((4, 4), (0.0, 0.0)), pulses=32
        ),
        "a jammer, 32 pulses": Scene(
            _TARGETS, _CLUTTER, pulses=32, faults=Faults(jammer_db=20.0, jammer_aoa=0.6)
        ),
        "an imperfect array, 32 pulses": Scene(
            _TARGETS, _CLUTTER, scnr_db=-10.0, pulses=32, model_errors=ModelErrors("patterns", (-30.0, -17.0))
        ),
        "a burst, 32 pulses": Scene(_TARGETS, _CLUTTER, pulses=32, faults=Faults(bursts=1, burst_db=60.0)),
    }
    for name, scene in scenes.items():
        print_row(name, *measure(FastSBL(paper_radar()), scene, 128, device, repeats=2))


def _measure_large(radar: Radar | SignalModel, scene: Scene, device: str, trials: int = 4) -> None:
    """Print the time, memory and accuracy of `FastSBL` on a few large scenes."""
    elapsed, summary = measure(FastSBL(radar), scene, trials, device, repeats=2)
    print_row(f"{trials} scenes", elapsed, f"{peak_gigabytes(device):.2f} GB   {summary}")


SECTIONS = (
    reference,
    directions,
    field,
    long,
    scaling,
    model,
    model10,
    csi,
    csi10,
    frame,
    frame10,
    ofdm,
    planar,
)
SLOW_SECTIONS = (alone, memory, compiled)


def main() -> None:
    sections = {section.__name__: section for section in (*SECTIONS, *SLOW_SECTIONS)}
    usual = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections",
        nargs="*",
        metavar="SECTION",
        help=f"{', '.join(sections)} (default: all but the last {len(SLOW_SECTIONS)})",
    )
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    unknown = set(arguments.sections) - set(sections)
    if unknown:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads; times a scene")
    for name in arguments.sections or usual:
        print(f"\n{name}: {sections[name].__doc__}", flush=True)
        # Each runs in a new process, so that no section inherits another's peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            elapsed, _ = best_time(pool.submit(sections[name], arguments.device).result, 1)
        print(f"this section took {elapsed:.0f} s")


if __name__ == "__main__":
    main()

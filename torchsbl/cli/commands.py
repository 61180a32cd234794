"""What each subcommand does. The docstrings are the help."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from torchsbl import simulation
from torchsbl.cli.batches import report_of, reports
from torchsbl.cli.gains import write_gains
from torchsbl.cli.stops import unhurried, until_stopped
from torchsbl.cli.windows import Windows
from torchsbl.io import Capture, load_capture, save_capture
from torchsbl.io.capture_file import SAVED_FORMATS
from torchsbl.io.files import STANDARD_OUTPUT, check_size
from torchsbl.io.report import Report
from torchsbl.io.table import table
from torchsbl.model.radar import Radar

# A Doppler cell of the OFDM radar is 60 m/s wide, so the paper's slow targets would pass for clutter.
_FAST = simulation.Fixed(positions=((20.0, 45.0), (55.0, 20.0), (75.0, 60.0)), velocity=(15.0, 25.0, -20.0))
_ALOFT = simulation.Fixed(
    positions=((20.0, 18.0, 6.0), (45.0, 35.0, 25.0), (60.0, -12.0, 12.0)), velocity=(5.0, 2.0, -10.0)
)
PRESETS: dict[str, tuple[Callable[[], Radar], simulation.Scene]] = {
    "paper": (simulation.paper_radar, simulation.Scene()),
    "ofdm": (simulation.ofdm_radar, simulation.Scene(_FAST, snapshots=2)),
    "planar": (simulation.planar_radar, simulation.Scene(_ALOFT, pulses=24)),
}

_PICTURE_FORMATS = (".png", ".pdf", ".svg")
_SCENES_BESIDE_A_FILE = 3


def estimate(
    capture: Path,
    json: Path | None,
    csv: Path | None,
    plot: Path | None,
    plot_scene: int | None,
    scenes: slice,
    window: int | None,
    window_step: int | None,
    radar: list[Path],
    device: str,
    estimator: str,
    false_alarm: float | None,
    max_components: int | None,
) -> None:
    """Print the targets and clutter in a capture."""
    _check_device(device)
    _check_outputs({"--json": json, "--csv": csv, "--plot": plot}, [capture, *radar])
    _check_suffix("--plot", plot, _PICTURE_FORMATS)
    if window is None and window_step is not None:
        raise ValueError(f"--window-step needs --window, got only a step of {window_step}")
    loaded = load_capture(capture, radar)
    source = loaded if window is None else Windows(loaded, window, window_step or window)
    count = len(source) if isinstance(source, Windows) else source._scenes
    chosen = _chosen(count, scenes, plot_scene, capture)
    options = {"false_alarm": false_alarm, "max_components": max_components}
    parts, stop = until_stopped(reports(source, chosen, estimator, device, **options))
    with unhurried():
        report = Report.cat(parts)
        writers = [
            (path, write) for path, write in ((json, report.write_json), (csv, report.write_csv)) if path
        ]
        # Ctrl-C also ends whatever reads the pipe, so files come first.
        for path, write in sorted(writers, key=lambda writer: writer[0] == STANDARD_OUTPUT):
            write(path)
    if plot and stop is None:
        _draw(plot, source, report, plot_scene)
    if STANDARD_OUTPUT not in (json, csv):
        lines = table(report, _SCENES_BESIDE_A_FILE if json or csv else None)
        sys.stdout.writelines(f"{line}\n" for line in lines)
    if stop is not None:
        done = chosen.start + len(report)
        stop.add_note(
            f"the report holds scenes {chosen.start}:{done}; for the rest, run with "
            f"--scenes {done}:{chosen.stop}{' into another file' * bool(json or csv)}"
        )
        raise stop


def simulate(out: Path, preset: str, scenes: int, scnr_db: float, seed: int) -> None:
    """Write a simulated capture, with its truth."""
    _check_outputs({"OUT": out}, [])
    _check_suffix("OUT", out, SAVED_FORMATS)
    one = _simulated(preset, 1, scnr_db, seed)
    assert one.y is not None and one.x is not None and one.truth is not None
    each = sum(tensor.nbytes for tensor in (one.y, one.x, *one.truth._tensors().values()))
    check_size(f"a capture of {scenes} --scenes", scenes * each)
    save_capture(out, _simulated(preset, scenes, scnr_db, seed))
    print(f"wrote {scenes} scene{'s' * (scenes > 1)} to {out}")


def demo(plot: Path) -> None:
    """Simulate the paper's scene, estimate it, print the table and save the picture."""
    _check_outputs({"--plot": plot}, [])
    _check_suffix("--plot", plot, _PICTURE_FORMATS)
    capture = _simulated("paper", 1, -3.0, 0)
    report = report_of(capture)
    _draw(plot, capture, report, None)
    print(*table(report), f"wrote the picture to {plot}", sep="\n")


def calibrate(captures: list[Path], out: Path, radar: list[Path], device: str) -> None:
    """Learn the gain and phase of each element from captures, and write them for --radar."""
    _check_device(device)
    _check_outputs({"--out": out}, [*captures, *radar])
    _check_suffix("--out", out, (".yaml", ".yml"))
    print(*write_gains(out, {path: load_capture(path, radar) for path in captures}, device), sep="\n")


def _simulated(preset: str, scenes: int, scnr_db: float, seed: int) -> Capture:
    build, scene = PRESETS[preset]
    radar = build()
    y, x, truth = simulation.simulate(radar, scene.replace(scnr_db=scnr_db), scenes, seed=seed)
    return Capture(radar, y, x, truth=truth)


def _chosen(count: int, scenes: slice, drawn: int | None, capture: Path) -> range:
    if not (chosen := range(count)[scenes]):
        raise ValueError(f"--scenes must begin below the {count} scenes of {capture}, got {scenes.start}")
    if drawn is not None and drawn not in chosen:
        rule = (
            f"among --scenes {chosen.start}:{chosen.stop}"
            if len(chosen) < count
            else f"below the {count} scenes"
        )
        raise ValueError(f"--plot-scene must be {rule} of {capture}, got {drawn}")
    return chosen


def _draw(path: Path, source: Capture | Windows, report: Report, scene: int | None) -> None:
    """One `scene`; by default the first in the report, or of windows, Doppler against time."""
    from torchsbl import plots

    if isinstance(source, Windows) and scene is None:
        plots.save(plots.doppler_time(report), path)
        return
    first = int(report.scenes["scene"][0])
    scene = first if scene is None else scene
    part = source.part if isinstance(source, Windows) else source._part
    plots.save(plots.scene(part(scene, scene + 1), report.part(scene - first), 0), path)


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, dtype=torch.complex128, device=name).cpu()
    except Exception as problem:  # each backend fails in its own way
        reason = str(problem).partition("\n")[0][:120]
        raise ValueError(
            f"--device must be available here, in double precision, got {name} ({reason})"
        ) from None


def _check_suffix(flag: str, path: Path | None, suffixes: Sequence[str]) -> None:
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, got {path}")


def _check_outputs(outputs: dict[str, Path | None], inputs: Sequence[Path]) -> None:
    """Fail before the work, not after it."""
    taken = dict.fromkeys(inputs, "an input")
    for flag, path in outputs.items():
        if path is None:
            continue
        if path == STANDARD_OUTPUT:
            if path in taken:
                raise ValueError(f"{flag} must not share standard output with {taken[path]}")
            taken[path] = flag
            continue
        for other, owner in taken.items():
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(f"{flag} must not overwrite {owner}, got {path}")
        if flag in ("--json", "--csv") and path.suffix.lower() in (".npz", ".npy", ".mat", ".bin", ".cfg"):
            raise ValueError(f"{flag} must not have the name of an input, got {path}")
        folder, is_stream = path.resolve().parent, path.exists() and not path.is_file()
        if path.is_dir() or not (is_stream or (folder.is_dir() and os.access(folder, os.W_OK))):
            raise ValueError(f"{flag} must be a file in a folder that exists and can be written, got {path}")
        taken[path] = flag

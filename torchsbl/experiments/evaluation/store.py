"""The output folder of a run: finished points, from which it resumes, and the results."""

import contextlib
import csv
import functools
import hashlib
import importlib.util
import io
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from matplotlib.figure import Figure

from torchsbl.experiments.evaluation.study import Row
from torchsbl.io.files import atomic

FORMAT_VERSION = 1
# These say where and how a run is carried out, and change none of its results.
_NEUTRAL = ("output_dir", "batch_size", "fabric")


class Store:
    """Holds `<experiment>.csv`, `<experiment>.png`, `config.yaml`, and `points/` with a file a point."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, self.name = config, config["experiment"]["name"]
        settings = dict(_leaves({key: value for key, value in config.items() if key not in _NEUTRAL}))
        self.identity = {"format_version": FORMAT_VERSION, "source code": _source_digest(settings)} | settings
        digest = hashlib.sha256(json.dumps(self.identity, sort_keys=True).encode()).hexdigest()
        given = config["output_dir"]
        self.folder = (
            Path("outputs", self.name, digest[:8]) if given is None else Path(str(given)).expanduser()
        )

    def open(self) -> dict[int, list[Row]]:
        """Claim the folder for this run, and return the points that an earlier start of it finished."""
        points, claim = self.folder / "points", self.folder / "points" / "run.json"
        if not claim.exists():
            if any(points.glob("[0-9]*.json")):
                raise ValueError(f"{points} holds points of an unknown run: delete it or change output_dir")
            points.mkdir(parents=True, exist_ok=True)
            _write(claim, json.dumps(self.identity))
        earlier = _read(claim)
        if changed := [key for key in earlier | self.identity if earlier.get(key) != self.identity.get(key)]:
            raise ValueError(
                f"{self.folder} holds a run that differs in {', '.join(changed[:5])}: "
                f"change output_dir, or delete {points} to start again"
            )
        return {int(path.stem): _read(path) for path in points.glob("[0-9]*.json")}

    def save_point(self, index: int, rows: list[Row]) -> None:
        _write(self.folder / "points" / f"{index}.json", json.dumps(rows))

    def save_config(self) -> None:
        _write(self.folder / "config.yaml", yaml.safe_dump(self.config, sort_keys=False))

    def save_table(self, rows: list[Row]) -> Path:
        text, path = io.StringIO(), self.folder / f"{self.name}.csv"
        writer = csv.DictWriter(
            text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
        _write(path, text.getvalue())
        return path

    def save_figure(self, figure: Figure) -> Path:
        path = self.folder / f"{self.name}.png"
        with atomic(path) as stream:
            figure.savefig(stream, format="png", dpi=90)
        return path


def _cell(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return "" if math.isnan(value) else f"{value:.6g}"


def _write(path: Path, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged: delete it") from None


def _leaves(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        # The order of the rivals and cases is that of the points, so it is part of a run's identity.
        if isinstance(value, dict) and key not in ("rivals", "cases"):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value)


def _source_digest(settings: dict[str, str]) -> str:
    """Of this package, the module of each `_target_` and each file that a setting names."""
    named = (
        _module_file(value) if key.endswith("_target_") and not value.startswith("torchsbl.") else value
        for key, value in sorted(settings.items())
    )
    return _digest(
        [_package_digest(), *(Path(n).read_bytes() for n in named if n and os.path.isfile(n))]
    ).hex()


@functools.cache
def _package_digest() -> bytes:
    files = sorted(Path(__file__).resolve().parents[2].rglob("*"))
    return _digest([path.read_bytes() for path in files if path.suffix in (".py", ".pt")])


def _digest(contents: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(content).digest() for content in contents)).digest()


def _module_file(target: str) -> str | None:
    """The file of the longest leading part of `target` that is a module."""
    while target := target.rpartition(".")[0]:
        with contextlib.suppress(ImportError, ValueError):
            if spec := importlib.util.find_spec(target):
                return spec.origin
    return None

"""A `Scene` from the keys of a config file, which uses degrees and puts the unit in the name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from torchsbl.simulation import Fixed, Scattered, Scene

_UNITS = {
    "positions": "m",
    "velocity": "mps",
    "speed": "mps",
    "delay": "s",
    "doppler_spread": "hz",
} | dict.fromkeys(("aod", "aoa", "aod_elevation", "aoa_elevation", "elevation", "phase_error"), "deg")


def scene_from_keys(**keys: Any) -> Scene:
    """The keys are the fields of `Scene`, with their units: `phase_error_deg`, `doppler_spread_hz`.

    `targets` and `clutter` are mappings: of a `Scattered` if they have a `count`, else of a `Fixed`.
    """
    for name in {"targets", "clutter"} & set(keys):
        group = keys[name] or {}
        if not isinstance(group, Mapping):
            raise ValueError(f"{name} must be a mapping, got {group!r}")
        keys[name] = _build(Scattered if "count" in group else Fixed, group)
    return _build(Scene, keys)


def _build(kind: type, keys: Mapping[str, Any]) -> Any:
    names = {f"{f.name}_{_UNITS[f.name]}" if f.name in _UNITS else f.name: f.name for f in fields(kind)}
    if unknown := set(keys) - set(names):
        raise ValueError(
            f"the keys of {kind.__name__} are {', '.join(names)}, got {', '.join(sorted(unknown))}"
        )
    return kind(**{names[k]: np.radians(v).tolist() if k.endswith("_deg") else v for k, v in keys.items()})

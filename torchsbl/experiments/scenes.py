"""A `Scene` from the keys of a config file, which uses degrees and puts the unit in the name."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from torchsbl.simulation import Faults, Fixed, Scattered, Scene

_UNITS = {
    "positions": "m",
    "velocity": "mps",
    "speed": "mps",
    "delay": "s",
    "doppler_spread": "hz",
    "carrier_offset": "hz",
    "timing_jitter": "s",
}
_UNITS |= dict.fromkeys(("aod", "aoa", "aod_elevation", "aoa_elevation", "elevation", "jammer_aoa"), "deg")
_UNITS |= dict.fromkeys(("phase_error", "jitter", "phase_noise"), "deg")


def scene_from_keys(**keys: Any) -> Scene:
    """The keys are the fields of `Scene`, with their units: `phase_error_deg`, `doppler_spread_hz`.

    `targets` and `clutter` are mappings: of a `Scattered` if they have a `count`, else of a `Fixed`.
    `faults` is a mapping of a `Faults`.
    """
    for name in {"targets", "clutter", "faults"} & set(keys):
        group = keys[name] or {}
        if not isinstance(group, Mapping):
            raise ValueError(f"{name} must be a mapping, got {group!r}")
        keys[name] = _build(Faults if name == "faults" else Scattered if "count" in group else Fixed, group)
    return _build(Scene, keys)


def _build(kind: type, keys: Mapping[str, Any]) -> Any:
    names = {f"{f.name}_{_UNITS[f.name]}" if f.name in _UNITS else f.name: f.name for f in fields(kind)}
    if unknown := set(keys) - set(names):
        raise ValueError(
            f"the keys of {kind.__name__} are {', '.join(names)}, got {', '.join(sorted(unknown))}"
        )
    return kind(**{names[key]: _in_si_units(key, value) for key, value in keys.items()})


def _in_si_units(key: str, value: Any) -> Any:
    if value is None or not key.endswith("_deg"):
        return value
    try:
        return np.radians(value).tolist()
    except TypeError:
        raise ValueError(f"{key} must be numeric, got {value!r}") from None

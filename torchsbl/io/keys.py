"""The keys of a capture, and checked access to their values."""

import difflib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FORMAT_VERSION = 2

# The unit of each axis in files, and how many of it make one of Python's.
_DEGREES = ("deg", float(np.degrees(1.0)))
UNITS = dict.fromkeys(("aod", "aod_elevation", "aoa", "aoa_elevation"), _DEGREES) | {
    "doppler": ("hz", 1.0),
    "delay": ("s", 1.0),
    "range": ("m", 1.0),
}

SAMPLES = ("y", "adc", "csi", "covariance")
_ARRAY_KEYS = ("offsets", "position", "boresight_deg", "fov_deg", "gains", "velocity_mps", "channels")
_TRUTH_KEYS = ("amplitudes", "power", "valid", "is_target", "noise_variance", "dense_power")
SETTINGS = (
    *("x", "carrier_hz", "pulse_interval_s", "pulse_times_s", "snapshots", "rx_combiner", "shared_clock"),
    *("subcarrier_spacing_hz", "cyclic_prefix_s", "ofdm_centred", "subcarrier_hz", "max_delay_s"),
    *("slope_hz_per_s", "sample_rate_hz", "range_bias_m", "board", "element_spacing_m"),
    *("monostatic", "max_doppler_hz", "noise_variance", "clutter_doppler_hz"),
    *(f"{side}_{key}" for side in ("tx", "rx") for key in _ARRAY_KEYS),
    *("y_axes", "x_axes", "adc_axes", "csi_axes", "sample_coding", "adc_bits"),
    *("lvds_lanes", "iq_swap", "lvds_reordered", "chirp_loops", "adc_samples"),
)
KEYS = (
    *(*SAMPLES, *SETTINGS),
    *(f"truth_{key}" for key in (*_TRUTH_KEYS, "tx_errors", "rx_errors")),
    *(f"truth_{kind}{axis}_{unit}" for kind in ("", "dense_") for axis, (unit, _) in UNITS.items()),
)
# In a radar file, `adc_variable: adcData` says which variable of the capture file is the key `adc`.
VARIABLE = "_variable"
RADAR_KEYS = (*SETTINGS, *(key + VARIABLE for key in KEYS))

# Two ways to say one thing: a later file's key displaces these of an earlier one.
_DISPLACES = {
    "pulse_times_s": ("pulse_interval_s",),
    "pulse_interval_s": ("pulse_times_s",),
    "board": ("tx_offsets", "rx_offsets"),
    **{key + VARIABLE: (key,) for key in SETTINGS},
}
_SINCE_VERSION_2 = (
    *("csi", "covariance", "pulse_times_s", "rx_combiner", "shared_clock", "ofdm_centred"),
    *("tx_velocity_mps", "rx_velocity_mps", "range_bias_m"),
)
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class CaptureWarning(UserWarning):
    """A capture was read, but something in it looks like a mistake."""


def warn(message: str) -> None:
    warnings.warn(message, CaptureWarning, stacklevel=2)


@dataclass
class Keys:
    """The values gathered from a capture and its radar files. Every error names key, rule and value."""

    values: dict[str, Any] = field(default_factory=dict)
    strays: dict[str, str] = field(default_factory=dict)
    quiet: bool = False  # gives no warning of unknown keys

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def update(self, source: str, items: Iterable[tuple[str, Any]], known: tuple[str, ...] = KEYS) -> None:
        """Take in the items of one file, over what is there. None or an empty array restores the default."""
        pairs = [(str(name), str(name).strip().lower(), value) for name, value in items]
        _check_version(source, Keys({key: value for _, key, value in pairs}))
        spelt: dict[str, str] = {}
        for name, key, value in pairs:
            if key in spelt:
                raise ValueError(f"{key} must appear once in {source}, got {spelt[key]} and {name}")
            if key in known:
                spelt[key] = name
                self.values[key] = value
                if value is None or (key not in (*SAMPLES, "x") and getattr(value, "size", 1) == 0):
                    del self.values[key]
            elif key in KEYS:
                raise ValueError(f"{source} must hold only settings, got {name}: that belongs in the capture")
            elif key != "format_version":
                self._note_stray(source, name, known)
        for key in spelt.keys() & _DISPLACES.keys() & self.values.keys():
            for other in set(_DISPLACES[key]) - spelt.keys():
                self.values.pop(other, None)

    def array(self, key: str, *, real: bool = True) -> np.ndarray:
        """Numbers of any shape. Real ones are finite and in double precision."""
        values = _numbers(key, self._required(key))
        if not real:
            return values
        if np.iscomplexobj(values) and values.imag.any() or not np.isfinite(values).all():
            raise ValueError(f"{key} must be real and finite, got {brief(values)}")
        return values.real.astype(float)

    def vector(self, key: str, *, real: bool = True) -> np.ndarray:
        """A row or a column, as [n]."""
        values = self.array(key, real=real)
        if values.size != max(values.shape, default=1):
            raise ValueError(f"{key} must be a vector, got shape {list(values.shape)}")
        return values.ravel()

    def number(self, key: str) -> float:
        values = self.array(key)
        if values.size != 1:
            raise ValueError(f"{key} must be one number, got {brief(values)}")
        return values.item()

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise ValueError(f"{key} must be positive, got {value:g}")
        return value

    def count(self, key: str) -> int:
        if not (value := self.positive(key)).is_integer():
            raise ValueError(f"{key} must be a whole number, got {value:g}")
        return int(value)

    def words(self, key: str) -> list[str]:
        """Names, as a list or as text with commas or spaces between them."""
        return " ".join(map(str, np.ravel(self._required(key)))).replace(",", " ").split()

    def flag(self, key: str, default: bool = False) -> bool:
        """True or false, as a word or a number."""
        given = np.ravel(self.values.get(key, default)).tolist()
        word = str(given[0]).strip().lower() if len(given) == 1 else None
        flags = _WORDS | {"1": True, "1.0": True, "0": False, "0.0": False}
        if word not in flags:
            raise ValueError(f"{key} must be true or false, got {brief(given)}")
        return flags[word]

    def _required(self, key: str) -> Any:
        if key not in self.values:
            hint = "" if key not in SETTINGS else ": add it, or supply it with --radar"
            hint = f": is {self.strays[key]} meant?" if key in self.strays else hint
            raise ValueError(f"{key} is required, got {', '.join(self.values) or 'no known key'}{hint}")
        return self.values[key]

    def _note_stray(self, source: str, name: str, known: tuple[str, ...]) -> None:
        nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)[0]
        if difflib.SequenceMatcher(None, name.lower(), nearest).ratio() > 0.6:
            self.strays[nearest] = name
        if not self.quiet:
            warn(f"{source}: unknown key {name} is ignored; the nearest known key is {nearest}")


def version_of(content: Mapping[str, Any]) -> int:
    """The oldest format that holds `content`, so that a release which would misread it refuses it."""
    real_frames = "adc" in content and not np.iscomplexobj(content["adc"])
    return 2 if real_frames or any(key in content for key in _SINCE_VERSION_2) else 1


def brief(values: Any) -> str:
    """A value, short enough for a message."""
    flat = np.ravel(values)
    shown = ", ".join(f"{v:g}" if isinstance(v, float | complex) else repr(v)[:40] for v in flat[:6].tolist())
    return shown if len(flat) == 1 else f"[{shown}{', …' * (len(flat) > 6)}]"


def _check_version(source: str, keys: Keys) -> None:
    version = keys.number("format_version") if "format_version" in keys else 1
    if version not in range(1, FORMAT_VERSION + 1):
        advice = ": upgrade torchsbl" if version > FORMAT_VERSION else ""
        raise ValueError(f"format_version of {source} must be 1 to {FORMAT_VERSION}, got {version:g}{advice}")


def _numbers(key: str, value: Any) -> np.ndarray:
    try:
        values = np.asarray(value)
    except ValueError:
        raise ValueError(f"{key} must be a rectangular array, got rows of unequal length") from None
    if values.dtype.kind == "U":
        values = np.array([_parse(key, text) for text in values.ravel().tolist()]).reshape(values.shape)
        return values if values.imag.any() else values.real
    if values.dtype.kind not in "biufc":
        raise ValueError(
            f"{key} must be a numeric array, got a cell, struct or object of type {values.dtype}"
        )
    return values


def _parse(key: str, text: str) -> complex:
    """30e9, 1-2j, or 1 - 2i as MATLAB prints it."""
    tight = text.strip().replace(" + ", "+").replace(" - ", "-")
    try:
        return complex(tight[:-1] + "j" if tight.endswith("i") else tight)
    except ValueError:
        raise ValueError(f"{key} must be a number such as 1.5e3, with no unit, got {text[:40]!r}") from None

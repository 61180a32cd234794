"""From the keys of a capture to a `Radar`, and back."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchsbl.io.keys import Keys, brief, warn
from torchsbl.io.slips import warn_of_placement, warn_of_units
from torchsbl.model.arrays import Array
from torchsbl.model.radar import Radar
from torchsbl.model.waveforms import OFDM, ChannelEstimates, Chirp, Pulses

MOST_ELEMENTS = 1024
MOST_WAVELENGTHS = 4096

_KEY_OF = {"times": "pulse_times_s", "subcarriers": "subcarrier_hz"}


def build_radar(keys: Keys, tx: int, rx: int, pulses: int, scenes: int = 1) -> Radar:
    """The radar of `scenes` from `tx` transmitters at `rx` receivers or chains, each of `pulses` in a row."""
    clutter = keys.number("clutter_doppler_hz") if "clutter_doppler_hz" in keys else None
    if clutter is not None and clutter < 0:
        raise ValueError(f"clutter_doppler_hz must not be negative, got {clutter:g}")
    combiner = _combiner(keys, rx, pulses)
    noise = _numbers(keys, "noise_variance", scenes)
    if noise is not None and np.min(noise) <= 0:
        raise ValueError(f"noise_variance must be positive, got {brief(noise)}")
    radar = Radar(
        keys.positive("carrier_hz"),
        _waveform(keys, pulses),
        _array(keys, "tx", tx, scenes),
        _array(keys, "rx", rx if combiner is None else combiner.shape[-1], scenes),
        monostatic=keys.flag("monostatic"),
        max_doppler=keys.positive("max_doppler_hz") if "max_doppler_hz" in keys else None,
        noise_variance=noise,
        clutter_doppler=clutter,
        rx_combiner=combiner,
        shared_clock=keys.flag("shared_clock", True),
    )
    warn_of_units(keys, radar, pulses)
    warn_of_placement(keys, radar)
    return radar


def build_chirp(keys: Keys) -> Chirp:
    bias = keys.number("range_bias_m") if "range_bias_m" in keys else 0.0
    return Chirp(keys.positive("slope_hz_per_s"), keys.positive("sample_rate_hz"), range_bias=bias)


def settings_of(radar: Radar, chirp: Chirp | None = None) -> dict[str, np.ndarray]:
    """The keys that describe `radar`, defaults left out."""
    waveform = radar.waveform
    found: dict[str, Any] = {
        "carrier_hz": radar.carrier,
        "monostatic": radar.monostatic or None,
        "max_doppler_hz": radar.max_doppler,
        "noise_variance": radar.noise_variance,
        "clutter_doppler_hz": radar.clutter_doppler,
        "rx_combiner": radar.rx_combiner,
        "shared_clock": None if radar.shared_clock else False,
    }
    if isinstance(waveform, OFDM):
        found |= {
            "subcarrier_spacing_hz": waveform.subcarrier_spacing,
            "cyclic_prefix_s": waveform.cyclic_prefix,
            "ofdm_centred": waveform.centred or None,
        }
    else:
        found |= {"pulse_interval_s": waveform.interval, "pulse_times_s": waveform.times}
    if isinstance(waveform, ChannelEstimates):
        found |= {"subcarrier_hz": waveform.subcarriers, "max_delay_s": waveform.max_delay}
    if chirp is not None:
        found |= {"slope_hz_per_s": chirp.slope, "sample_rate_hz": chirp.sample_rate}
        found["range_bias_m"] = chirp.range_bias or None
    for side, array in (("tx", radar.tx), ("rx", radar.rx)):
        found |= {
            f"{side}_offsets": array.offsets,
            f"{side}_position": array.position,
            f"{side}_velocity_mps": array.velocity,
            f"{side}_boresight_deg": None if array.boresight is None else np.degrees(_host(array.boresight)),
            f"{side}_fov_deg": None if array.fov is None else min(math.degrees(array.fov), _widest(array)),
            f"{side}_gains": array.gains if (array.gains != 1).any() else None,
        }
    return {key: _host(value) for key, value in found.items() if value is not None}


def listed_elements(keys: Keys, side: str, expected: int = 0) -> int | None:
    """How many elements the offsets of one side list, if there are any."""
    return len(_offsets(keys, side, expected)) if f"{side}_offsets" in keys else None


def _host(value: Any) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)


def _widest(array: Array) -> float:
    return 180.0 if array.offsets.shape[1:] == (3,) else 90.0


def _offsets(keys: Keys, side: str, expected: int) -> np.ndarray:
    key = f"{side}_offsets"
    if key not in keys:
        return 0.5 * np.arange(expected)
    offsets = keys.array(key)
    # [1, 2] is one element of a plane or a row of two on a line; the samples say which.
    if offsets.ndim == 2 and offsets.shape[1] in (2, 3) and (len(offsets) > 1 or expected == 1):
        return offsets
    if offsets.size != max(offsets.shape, default=1):
        raise ValueError(f"{key} must have shape [n], [n, 2] or [n, 3], got {list(offsets.shape)}")
    return offsets.ravel()


def _numbers(keys: Keys, key: str, scenes: int) -> Any:
    """One float for all scenes, or [scenes]; None if absent."""
    if key not in keys:
        return None
    if len(values := keys.vector(key)) not in (1, scenes):
        each = f" or one for each of {scenes} scenes" * (scenes > 1)
        raise ValueError(f"{key} must be one number{each}, got {brief(values)}")
    return values.item() if len(values) == 1 else values


def _vectors(keys: Keys, key: str, scenes: int, lengths: tuple[int, ...], real: bool = True) -> Any:
    """One vector [n] for all scenes, or [scenes, n]; None if absent."""
    if key not in keys:
        return None
    values = keys.array(key, real=real).astype(float if real else complex)
    if values.size == max(values.shape, default=1) and values.size in lengths:
        return values.ravel()
    if values.shape not in [(scenes, length) for length in lengths]:
        shapes = [[n] for n in lengths] + [[scenes, n] for n in lengths if scenes > 1]
        raise ValueError(f"{key} must have shape {' or '.join(map(str, shapes))}, got {list(values.shape)}")
    return values


def _combiner(keys: Keys, chains: int, pulses: int) -> np.ndarray | None:
    if "rx_combiner" not in keys:
        return None
    weights = keys.array("rx_combiner", real=False)
    if weights.shape[:-1] not in ((chains,), (pulses, chains)):
        raise ValueError(
            f"rx_combiner must have shape [{pulses} pulses?, {chains} chains, rx], got {list(weights.shape)}"
        )
    return weights.astype(complex)


def _waveform(keys: Keys, pulses: int) -> Pulses | OFDM | ChannelEstimates:
    if "subcarrier_spacing_hz" in keys or "cyclic_prefix_s" in keys:
        return _ofdm(keys)
    interval, times = None, None
    if "pulse_times_s" in keys:
        if "pulse_interval_s" in keys:
            warn("pulse_interval_s is ignored, since pulse_times_s is given")
        if len(times := keys.vector("pulse_times_s")) != pulses:
            raise ValueError(f"pulse_times_s must time the {pulses} pulses or packets, got {len(times)}")
    elif pulses > 1 or "pulse_interval_s" in keys:
        interval = keys.positive("pulse_interval_s")
    limit = keys.positive("max_delay_s") if "max_delay_s" in keys else None
    try:
        if "csi" in keys:
            return ChannelEstimates(keys.vector("subcarrier_hz"), interval, times=times, max_delay=limit)
        return Pulses(interval, times=times)
    except ValueError as problem:
        name, _, rule = str(problem).partition(" ")
        raise ValueError(f"{_KEY_OF.get(name, name)} {rule}") from None


def _ofdm(keys: Keys) -> OFDM:
    spacing, prefix = keys.positive("subcarrier_spacing_hz"), keys.positive("cyclic_prefix_s")
    for key in ("pulse_interval_s", "pulse_times_s", "adc", "csi", "covariance"):
        if key in keys:
            raise ValueError(
                f"{key} must be absent from an OFDM capture, got it beside subcarrier_spacing_hz"
            )
    if prefix * spacing > 1:
        raise ValueError(f"cyclic_prefix_s must not exceed a symbol, {1 / spacing:g} s, got {prefix:g}")
    return OFDM(spacing, prefix, centred=keys.flag("ofdm_centred"))


def _array(keys: Keys, side: str, count: int, scenes: int) -> Array:
    offsets = _offsets(keys, side, count)
    if len(offsets) != count:
        raise ValueError(
            f"{side}_offsets must list the {count} {side} elements of the samples, got {len(offsets)}"
        )
    if count > MOST_ELEMENTS:
        raise ValueError(f"{side} must not pass the limit of {MOST_ELEMENTS} elements, got {count}")
    if (span := np.ptp(offsets, axis=0).max()) > MOST_WAVELENGTHS:
        raise ValueError(
            f"{side}_offsets must not pass the limit of {MOST_WAVELENGTHS} wavelengths, got {span:g}"
        )
    fov, widest = f"{side}_fov_deg", 180 if offsets.shape[1:] == (3,) else 90
    if fov in keys and keys.positive(fov) > widest:
        raise ValueError(f"{fov} is a half-width and must be at most {widest}, got {keys.number(fov):g}")
    boresight = _numbers(keys, f"{side}_boresight_deg", scenes)
    given: dict[str, Any] = {
        "position": _vectors(keys, f"{side}_position", scenes, (2, 3)),
        "velocity": _vectors(keys, f"{side}_velocity_mps", scenes, (2, 3)),
        "boresight": None if boresight is None else boresight * (math.pi / 180),
        "fov": math.radians(keys.number(fov)) if fov in keys else None,
        "gains": _vectors(keys, f"{side}_gains", scenes, (count,), real=False),
    }
    try:
        return Array(offsets, **given)
    except ValueError as problem:
        raise ValueError(f"{side}_{problem}") from None

"""From the keys of a capture to a `Radar`, and back."""

import math
from typing import Any

import numpy as np

from torchsbl.io.keys import Keys, brief, warn
from torchsbl.model.arrays import Array
from torchsbl.model.radar import LIGHT_SPEED, Radar
from torchsbl.model.waveforms import OFDM, Chirp, Pulses

MOST_ELEMENTS = 1024
MOST_WAVELENGTHS = 4096

# Below these a value was most likely typed in the unit that data sheets use.
_TOO_SMALL = {
    "carrier_hz": (1e6, "GHz or MHz", "hertz"),
    "subcarrier_spacing_hz": (1e3, "kHz", "hertz"),
    "slope_hz_per_s": (1e6, "MHz/µs", "hertz per second"),
    "sample_rate_hz": (4e4, "ksps or Msps", "hertz"),
    "tx_fov_deg": (1.6, "radians", "degrees"),
    "rx_fov_deg": (1.6, "radians", "degrees"),
}
_LONGEST_INTERVAL = 0.03


def build_radar(keys: Keys, tx: int, rx: int, pulses: int) -> Radar:
    """The radar of samples from `tx` transmitters at `rx` receivers, over `pulses` in a row."""
    clutter = keys.number("clutter_doppler_hz") if "clutter_doppler_hz" in keys else None
    if clutter is not None and clutter < 0:
        raise ValueError(f"clutter_doppler_hz must not be negative, got {clutter:g}")
    radar = Radar(
        keys.positive("carrier_hz"),
        _waveform(keys),
        _array(keys, "tx", tx),
        _array(keys, "rx", rx),
        monostatic=keys.flag("monostatic"),
        max_doppler=keys.positive("max_doppler_hz") if "max_doppler_hz" in keys else None,
        noise_variance=keys.positive("noise_variance") if "noise_variance" in keys else None,
        clutter_doppler=clutter,
    )
    _warn_of_units(keys, pulses)
    _warn_of_placement(keys, radar)
    return radar


def build_chirp(keys: Keys) -> Chirp:
    return Chirp(keys.positive("slope_hz_per_s"), keys.positive("sample_rate_hz"))


def settings_of(radar: Radar, chirp: Chirp | None = None) -> dict[str, np.ndarray]:
    """The keys that describe `radar`, defaults left out."""
    waveform = radar.waveform
    found: dict[str, Any] = {
        "carrier_hz": radar.carrier,
        "monostatic": radar.monostatic or None,
        "max_doppler_hz": radar.max_doppler,
        "noise_variance": radar.noise_variance,
        "clutter_doppler_hz": radar.clutter_doppler,
    }
    if isinstance(waveform, OFDM):
        found |= {
            "subcarrier_spacing_hz": waveform.subcarrier_spacing,
            "cyclic_prefix_s": waveform.cyclic_prefix,
        }
    else:
        found["pulse_interval_s"] = waveform.interval
    if chirp is not None:
        found |= {"slope_hz_per_s": chirp.slope, "sample_rate_hz": chirp.sample_rate}
    for side, array in (("tx", radar.tx), ("rx", radar.rx)):
        gains = array.gains.numpy(force=True)
        found |= {
            f"{side}_offsets": array.offsets.numpy(force=True),
            f"{side}_position": None if array.position is None else array.position.numpy(force=True),
            f"{side}_boresight_deg": None if array.boresight is None else math.degrees(array.boresight),
            f"{side}_fov_deg": None if array.fov is None else min(math.degrees(array.fov), 90.0),
            f"{side}_gains": gains if (gains != 1).any() else None,
        }
    return {key: np.asarray(value) for key, value in found.items() if value is not None}


def element_count(keys: Keys, side: str, expected: int) -> int:
    """How many elements the offsets of one side list; `expected` if there are none."""
    return len(_offsets(keys, side, expected))


def _offsets(keys: Keys, side: str, expected: int) -> np.ndarray:
    key = f"{side}_offsets"
    if key not in keys:
        return 0.5 * np.arange(expected)
    offsets = keys.array(key)
    # [1, 2] is one element of a plane or a row of two on a line; the samples say which.
    if offsets.ndim == 2 and offsets.shape[1] == 2 and (len(offsets) > 1 or expected == 1):
        return offsets
    if offsets.size != max(offsets.shape, default=1):
        raise ValueError(f"{key} must have shape [n] or [n, 2], got {list(offsets.shape)}")
    return offsets.ravel()


def _waveform(keys: Keys) -> Pulses | OFDM:
    if "subcarrier_spacing_hz" not in keys and "cyclic_prefix_s" not in keys:
        return Pulses(keys.positive("pulse_interval_s"))
    spacing, prefix = keys.positive("subcarrier_spacing_hz"), keys.positive("cyclic_prefix_s")
    for key in ("pulse_interval_s", "adc"):
        if key in keys:
            raise ValueError(
                f"{key} must be absent from an OFDM capture, got it beside subcarrier_spacing_hz"
            )
    if prefix * spacing > 1:
        raise ValueError(f"cyclic_prefix_s must not exceed a symbol, {1 / spacing:g} s, got {prefix:g}")
    return OFDM(spacing, prefix)


def _array(keys: Keys, side: str, count: int) -> Array:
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
    position, boresight, fov, gains = (
        f"{side}_{k}" for k in ("position", "boresight_deg", "fov_deg", "gains")
    )
    if fov in keys and keys.positive(fov) > 90:
        raise ValueError(f"{fov} is a half-width and must be at most 90, got {keys.number(fov):g}")
    given: dict[str, Any] = {
        "position": keys.vector(position) if position in keys else None,
        "boresight": math.radians(keys.number(boresight)) if boresight in keys else None,
        "fov": math.radians(keys.number(fov)) if fov in keys else None,
        "gains": keys.vector(gains, real=False).astype(complex) if gains in keys else None,
    }
    try:
        return Array(offsets, **given)
    except ValueError as problem:
        raise ValueError(f"{side}_{problem}") from None


def _warn_of_units(keys: Keys, pulses: int) -> None:
    def suspect(key: str, seems: str, unit: str) -> None:
        warn(f"{key} is {brief(keys.array(key))}, which looks like {seems}: it is read as {unit}")

    for key, (least, seems, unit) in _TOO_SMALL.items():
        if key in keys and keys.number(key) < least:
            suspect(key, seems, unit)
    if pulses > 1 and "pulse_interval_s" in keys and keys.number("pulse_interval_s") > _LONGEST_INTERVAL:
        suspect("pulse_interval_s", "milliseconds or microseconds", "seconds")
    for side in ("tx", "rx"):
        if _looks_like_metres(_offsets(keys, side, 1), LIGHT_SPEED / keys.number("carrier_hz")):
            suspect(f"{side}_offsets", "metres", "wavelengths")
        if (key := f"{side}_boresight_deg") in keys:
            eighths = abs(keys.number(key)) / (math.pi / 4)
            if 0 < round(eighths) <= 8 and abs(eighths - round(eighths)) < 3e-3:
                suspect(key, "radians", "degrees")


def _looks_like_metres(offsets: np.ndarray, wavelength: float) -> bool:
    """Elements closer than any antenna is small, or half a wavelength apart if the unit were the metre."""
    gaps = np.concatenate([np.diff(np.unique(column.round(6))) for column in np.atleast_2d(offsets.T)])
    if not len(gaps):
        return False
    return bool(gaps.max() < 0.1 or (gaps.max() < 0.25 and np.allclose(gaps, wavelength / 2, rtol=0.02)))


def _warn_of_placement(keys: Keys, radar: Radar) -> None:
    tx, rx = radar.tx, radar.rx
    placed = tx.position is not None and rx.position is not None
    apart = placed and not np.allclose(keys.vector("tx_position")[:2], keys.vector("rx_position")[:2])
    if radar.monostatic:
        turned = tx.boresight is not None and rx.boresight is not None and tx.boresight != rx.boresight
        if apart or turned:
            warn("monostatic is true but tx and rx are placed differently: the receiver's placement is used")
        return
    needed = [f"{side}_position" for side in ("tx", "rx")]
    needed += [f"{side}_boresight_deg" for side, array in (("tx", tx), ("rx", rx)) if array.size > 1]
    missing = [key for key in needed if key not in keys]
    if missing and (len(missing) < len(needed) or "adc" in keys):
        warn(f"no positions are reported without {', '.join(missing)}, unless monostatic is true")
    elif placed and not apart:
        warn("tx_position and rx_position coincide: set monostatic to true if the boresights do too")

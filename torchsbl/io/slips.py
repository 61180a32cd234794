"""Settings that can be read, but look like slips."""

import math

import numpy as np

from torchsbl.io.keys import Keys, brief, warn
from torchsbl.model.radar import Radar

# Below these a value was most likely typed in the unit that data sheets use.
_TOO_SMALL = {
    "carrier_hz": (1e6, "GHz or MHz", "hertz"),
    "subcarrier_spacing_hz": (1e3, "kHz", "hertz"),
    "subcarrier_hz": (1e3, "indices, kHz or MHz", "hertz"),
    "slope_hz_per_s": (1e6, "MHz/µs", "hertz per second"),
    "sample_rate_hz": (4e4, "ksps or Msps", "hertz"),
    "tx_fov_deg": (1.6, "radians", "degrees"),
    "rx_fov_deg": (1.6, "radians", "degrees"),
}
_LONGEST_INTERVAL = 0.03
_BORESIGHTS = ("tx_boresight_deg", "rx_boresight_deg")


def warn_of_units(keys: Keys, radar: Radar, pulses: int) -> None:
    def suspect(key: str, seems: str, unit: str) -> None:
        warn(f"{key} is {brief(keys.array(key))}, which looks like {seems}: it is read as {unit}")

    for key, (least, seems, unit) in _TOO_SMALL.items():
        if key in keys and abs(keys.array(key)).max() < least:
            suspect(key, seems, unit)
    if "subcarrier_hz" in keys and keys.vector("subcarrier_hz").min() > radar.carrier / 2:
        suspect("subcarrier_hz", "radio frequencies", "offsets from the carrier")
    for key in ("pulse_interval_s", "pulse_times_s"):
        if pulses > 1 and key in keys and radar.waveform.typical_interval > _LONGEST_INTERVAL:
            suspect(key, "milliseconds or microseconds", "seconds")
    for side, array in (("tx", radar.tx), ("rx", radar.rx)):
        if f"{side}_offsets" in keys and _looks_like_metres(array.offsets.numpy(), radar.wavelength):
            suspect(f"{side}_offsets", "metres", "wavelengths")
        if (key := f"{side}_boresight_deg") in keys:
            eighths = abs(keys.array(key)) / (math.pi / 4)
            if 0 < eighths.max().round() <= 8 and abs(eighths - eighths.round()).max() < 3e-3:
                suspect(key, "radians", "degrees")


def _looks_like_metres(offsets: np.ndarray, wavelength: float) -> bool:
    """Whether neighbours are oddly spaced in wavelengths, and as usual if the unit were the metre."""
    places = np.unique(offsets.reshape(len(offsets), -1).round(6), axis=0)
    if len(places) < 2:
        return False
    gap = np.sort(np.linalg.norm(places[:, None] - places, axis=-1))[:, 1].max()
    metres = gap / wavelength
    usual = abs(4 * gap - round(4 * gap)) < 0.02  # a whole number of quarter wavelengths
    # Antennas are no smaller than 0.1 wavelengths, and seldom closer than 0.25.
    return bool(gap < 0.1 or (not usual and (abs(metres - 0.5) < 0.01 or gap < 0.25 <= metres <= 0.55)))


def warn_of_placement(keys: Keys, radar: Radar) -> None:
    tx, rx = radar.tx, radar.rx
    places = [array.position[..., :2] for array in (tx, rx) if array.position is not None]
    placed = len(places) == 2
    apart = placed and not np.allclose(places[0].numpy(), places[1].numpy())
    if radar.monostatic:
        turned = (
            all(key in keys for key in _BORESIGHTS) and np.not_equal(*map(keys.vector, _BORESIGHTS)).any()
        )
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

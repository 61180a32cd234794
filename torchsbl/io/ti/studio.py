"""mmWave Studio's .mmwave.json, put as the commands of a .cfg profile: both set the same registers."""

import json
import re
from pathlib import Path
from typing import Any

from torchsbl.io.files import read_text

# The fields that are each command's arguments, in order. None marks one that is not read.
_PROFILE = (
    *("profileId", "startFreqConst_GHz", "idleTimeConst_usec", "adcStartTimeConst_usec", "rampEndTime_usec"),
    *(None, None, "freqSlopeConst_MHz_usec", None, "numAdcSamples", "digOutSampleRate"),
)
_CHIRP = (
    *("chirpStartIdx", "chirpEndIdx", "profileId", "startFreqVar_MHz", "freqSlopeVar_KHz_usec"),
    *("idleTimeVar_usec", "adcStartTimeVar_usec", "txEnable"),
)
_FRAME = ("chirpStartIdx", "chirpEndIdx", "numLoops", "numFrames")
_ADC_DATA_ALONE = 1
# Comment lines, and commas after a last item. No field that is read holds text that this could spoil.
_HAND_EDITS = re.compile(r"^[ \t]*//.*|,(?=\s*[]}])", re.MULTILINE)


def studio_commands(path: Path) -> dict[str, list[list[float]]]:
    """The arguments of each line that a .cfg with the same settings would have, by command."""
    try:
        root = json.loads(_HAND_EDITS.sub("", read_text(path)))
    except (json.JSONDecodeError, RecursionError) as problem:
        raise ValueError(f"{path} must be JSON, got {problem}") from None

    def field(node: Any, *names: str) -> Any:
        for name in names:
            if not isinstance(node, dict) or name not in node:
                raise ValueError(f"{name} is required in {path}, as in mmWave Studio's .mmwave.json")
            node = node[name]
        return node

    def listed(node: Any, name: str) -> list[Any]:
        if not isinstance(nodes := field(node, name), list) or not nodes:
            raise ValueError(f"{name} in {path} must be a list that is not empty, got {str(nodes)[:40]}")
        return nodes

    def numbers(node: Any, *names: str | None) -> list[float]:
        return [0.0 if name is None else _number(path, name, field(node, name)) for name in names]

    if len(devices := listed(root, "mmWaveDevices")) > 1:
        raise ValueError(f"{path} must describe one device, got a cascade of {len(devices)}")
    radio, stream = field(devices[0], "rfConfig"), field(devices[0], "rawDataCaptureConfig")
    if isinstance(radio, dict) and (kind := radio.get("waveformType")) not in (None, "legacyFrameChirp"):
        raise ValueError(f"waveformType in {path} must be legacyFrameChirp, got {kind}")
    if numbers(field(stream, "rlDevDataPathCfg_t"), "transferFmtPkt0") != [_ADC_DATA_ALONE]:
        raise ValueError(f"transferFmtPkt0 in {path} must select ADC data alone (0x1)")
    return {
        "channelCfg": [numbers(field(radio, "rlChanCfg_t"), "rxChannelEn", "txChannelEn")],
        "adcCfg": [numbers(field(radio, "rlAdcOutCfg_t", "fmt"), "b2AdcBits", "b2AdcOutFmt")],
        "adcbufCfg": [numbers(field(stream, "rlDevDataFmtCfg_t"), None, "iqSwapSel", "chInterleave", None)],
        "profileCfg": [numbers(field(p, "rlProfileCfg_t"), *_PROFILE) for p in listed(radio, "rlProfiles")],
        "chirpCfg": [numbers(field(c, "rlChirpCfg_t"), *_CHIRP) for c in listed(radio, "rlChirps")],
        "frameCfg": [numbers(field(radio, "rlFrameCfg_t"), *_FRAME)],
    }


def _number(path: Path, name: str, value: Any) -> float:
    """Masks are written in hexadecimal."""
    try:
        number = float(int(value, 16) if str(value).strip().lower().startswith("0x") else value)
        if abs(number) < 1e12:
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} in {path} must be a number, got {str(value)[:40]!r}")

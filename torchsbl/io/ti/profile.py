"""The settings of a TI radar: the mmWave SDK's .cfg profile, or mmWave Studio's .mmwave.json."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchsbl.io.files import read_text
from torchsbl.io.keys import warn
from torchsbl.io.ti.boards import Board
from torchsbl.io.ti.studio import studio_commands

# The least number of arguments of each command that is read.
_ARGUMENTS = {
    "channelCfg": 2,
    "adcCfg": 2,
    "adcbufCfg": 4,
    "profileCfg": 11,
    "chirpCfg": 8,
    "frameCfg": 4,
    "lvdsStreamCfg": 4,
    "dfeDataOutputMode": 1,
    "antGeometry0": 4,
    "antGeometry1": 4,
    "antPhaseRot": 4,
    "compRangeBiasAndRxChanPhase": 1,
}
# Commands that only the low-power devices have, whose frames are bursts of chirps.
_LOW_POWER = ("chirpComnCfg", "chirpTimingCfg")
# The line that TI's demo visualiser puts at the head of a profile, for a device with antennas on its package.
_PLATFORM = re.compile(r"^\W*Platform:\s*xWR(18|68)\w\w_AOP", re.IGNORECASE | re.MULTILINE)
# A comment, or the prompt in a copy of the board's console.
_NOT_COMMAND = re.compile(r"(%|#|//).*|^\s*\w+:/>")
_RECEIVERS = 4
_ADC_BITS = {0: 12, 1: 14, 2: 16}
_MOST_CHIRPS = 512


@dataclass(frozen=True)
class Profile:
    """What a profile says about a recording.

    Attributes:
        settings: the capture keys that it fixes.
        frames: how many were asked for; 0 if the board ran until it was stopped.
        geometry: the places that antGeometry0 and antGeometry1 give.
        compensation: the factor [tx, rx] that the board puts on each channel's samples, unless all are 1.
        platform: the board that a comment names.
    """

    settings: dict[str, Any]
    frames: int
    geometry: Board | None
    compensation: np.ndarray | None
    platform: str | None

    @classmethod
    def read(cls, path: Path) -> "Profile":
        commands = _Commands(path)
        _check_stream(commands)
        first, last, loops, frames = commands.whole("frameCfg", 0, 1, 2, 3)
        commands.require("frameCfg", first <= last < _MOST_CHIRPS and loops > 0, "name some chirps and loops")
        number, order = _firing_order(commands, range(first, last + 1))
        commands.keep("profileCfg", number)
        _, start, idle, adc_start, ramp, _, _, slope, _, _, rate = commands.last("profileCfg")[:11]
        [samples], [receivers] = commands.whole("profileCfg", 9), commands.whole("channelCfg", 0)
        sound = min(start, ramp, slope, samples, rate) > 0 and idle >= 0
        commands.require("profileCfg", sound, "have a positive frequency, ramp, slope, sample count and rate")
        commands.require("channelCfg", 0 < receivers < 16, "enable some of the four receivers")
        settings: dict[str, Any] = {
            # Phase across loops and elements follows the frequency at the middle of the sampled ramp.
            "carrier_hz": 1e9 * start + 1e6 * slope * (adc_start + 1e3 * (samples - 1) / (2 * rate)),
            "pulse_interval_s": 1e-6 * (idle + ramp),
            "slope_hz_per_s": 1e12 * slope,
            "sample_rate_hz": 1e3 * rate,
            "monostatic": True,
        }
        if "adcbufCfg" in commands.lines:
            _, swapped, planes = commands.last("adcbufCfg")[-4:-1]
            settings |= {"iq_swap": swapped, "lvds_lanes": 2 if planes else 4}
        cycle = next(n for n in range(1, len(order) + 1) if order == order[:n] * (len(order) // n))
        settings |= {
            "tx_channels": np.array(order[:cycle]) + 1,
            "rx_channels": np.array([n + 1 for n in range(_RECEIVERS) if receivers >> n & 1]),
            "chirp_loops": loops * len(order) // cycle,
            "adc_samples": samples,
        }
        if "adcCfg" in commands.lines and (bits := _ADC_BITS[commands.whole("adcCfg", 0)[0]]) < 16:
            settings["adc_bits"] = bits
        if "compRangeBiasAndRxChanPhase" in commands.lines:
            settings["range_bias_m"] = commands.last("compRangeBiasAndRxChanPhase")[0]
        geometry = _geometry(commands, order[:cycle])
        return cls(settings, frames, geometry, _compensation(commands), commands.platform)


class _Commands:
    """The arguments of each line, by command. As on the board, a later line overrides an earlier one."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[str, list[list[float]]] = defaultdict(list)
        self.platform: str | None = None
        if path.suffix.lower() == ".json":
            self.lines |= studio_commands(path)
            return
        names, text = {name.lower(): name for name in _ARGUMENTS}, read_text(path)
        if found := _PLATFORM.search(text):
            self.platform = f"xwr{found[1]}43aop"
        for number, line in enumerate(text.splitlines(), 1):
            command, *words = _NOT_COMMAND.sub("", line).split() or [""]
            if command.lower() in map(str.lower, _LOW_POWER):
                raise ValueError(
                    f"{path} must be a profile of an xWR12xx to xWR68xx, got {command} on line {number}: "
                    "those of the xWRL6432, xWRL1432 and xWRL6844 are not read"
                )
            if (name := names.get(command.lower())) is not None:
                self.lines[name].append(self._arguments(name, words, number))

    def last(self, name: str) -> list[float]:
        if not self.lines.get(name):
            raise ValueError(
                f"{name} is required in {self.path}, got {', '.join(self.lines) or 'no command'}"
            )
        return self.lines[name][-1]

    def whole(self, name: str, *places: int) -> list[int]:
        values = [self.last(name)[place] for place in places]
        self.require(name, all(v >= 0 and v.is_integer() for v in values), "have whole counts and masks")
        return [int(value) for value in values]

    def keep(self, name: str, number: float) -> None:
        """Forget the lines of a command whose first argument is not `number`."""
        self.lines[name] = [line for line in self.lines[name] if line[0] == number] or [self.last(name)]
        self.require(name, self.last(name)[0] == number, f"define number {number:g}")

    def require(self, name: str, holds: bool, rule: str, line: list[float] | None = None) -> None:
        if not holds:
            given = " ".join(f"{value:g}" for value in line or self.last(name))
            raise ValueError(f"{name} in {self.path} must {rule}, got {given}")

    def _arguments(self, name: str, words: list[str], number: int) -> list[float]:
        try:
            values = [float(word) for word in words]
        except ValueError:
            values = []
        if len(values) < _ARGUMENTS[name] or not all(abs(value) < 1e12 for value in values):
            raise ValueError(
                f"{name} on line {number} of {self.path} must have {_ARGUMENTS[name]} numbers or more, "
                f"got {' '.join(words)!r}"
            )
        return values


def _check_stream(commands: _Commands) -> None:
    """Refuse what would put anything but plain complex samples into the file."""
    rules = {
        "dfeDataOutputMode": (lambda v: v[0] == 1, "select plain frames (1)"),
        "adcCfg": (lambda v: v[0] in _ADC_BITS and v[1] in (1, 2), "select complex samples of 12 to 16 bits"),
        "adcbufCfg": (lambda v: v[-4] == 0 and {v[-3], v[-2]} <= {0, 1}, "select complex samples"),
        "lvdsStreamCfg": (lambda v: v[1] == v[3] == 0 and v[2] <= 1, "stream ADC data alone (-1 0 1 0)"),
    }
    for name, (holds, rule) in rules.items():
        if name in commands.lines:
            commands.require(name, holds(commands.last(name)), rule)


def _firing_order(commands: _Commands, indices: range) -> tuple[float, tuple[int, ...]]:
    """The number of the profile that the chirps of a loop share, and the transmitter of each."""
    number, order = None, []
    for index in indices:
        lines = [line for line in commands.lines["chirpCfg"] if line[0] <= index <= line[1]]
        commands.require("chirpCfg", bool(lines), f"define chirp {index}")
        chirp = lines[-1]
        number = chirp[2] if number is None else number
        commands.require(
            "chirpCfg", chirp[2] == number and not any(chirp[3:7]), "keep all chirps alike", chirp
        )
        commands.require("chirpCfg", chirp[7] in (1, 2, 4, 8), "fire one transmitter at a time", chirp)
        order.append(int(chirp[7]).bit_length() - 1)
    return number or 0, tuple(order)


def _by_channel(commands: _Commands, name: str, values: np.ndarray) -> np.ndarray:
    """`values` as [tx, rx]: the four receivers of TX1 come first."""
    commands.require(name, len(values) > 0 and not len(values) % _RECEIVERS, "list four channels for each tx")
    return values.reshape(-1, _RECEIVERS)


def _geometry(commands: _Commands, order: tuple[int, ...]) -> Board | None:
    """antGeometry0 counts half wavelengths to the right, and antGeometry1 upwards."""
    names = ("antGeometry0", "antGeometry1")
    if not any(name in commands.lines for name in names):
        return None
    right, up = (_by_channel(commands, name, np.array(commands.last(name))) for name in names)
    commands.require(names[1], up.shape == right.shape, f"list as many channels as {names[0]}")
    places = np.stack([0 - right, up], -1)
    tx, rx = places[:, 0] - places[0, 0], places[0]
    commands.require(names[0], np.allclose(tx[:, None] + rx, places), "be sums of tx and rx places")
    if order != tuple(range(len(order))):
        warn(f"{names[0]} is assumed to list TX1, TX2 and so on, and not the order in which they fire")
    return Board(tuple(map(tuple, tx.tolist())), tuple(map(tuple, rx.tolist())))


def _compensation(commands: _Commands) -> np.ndarray | None:
    factors = []
    if (name := "antPhaseRot") in commands.lines:
        factors.append(_by_channel(commands, name, np.array(commands.last(name))))
    if (name := "compRangeBiasAndRxChanPhase") in commands.lines:
        pairs = np.array(commands.last(name)[1:])
        commands.require(name, not len(pairs) % 2, "give a bias, then each channel's real and imaginary part")
        factors.append(_by_channel(commands, name, pairs.view(complex)))
    if all((factor == 1).all() for factor in factors):
        return None
    tx = min(map(len, factors))
    return np.prod([factor[:tx] for factor in factors], axis=0)

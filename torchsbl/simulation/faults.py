"""What real receivers and links do to the samples. The radar is told none of it."""

import math
from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Any number of faults at once; by default none. A pulse is also an OFDM symbol or a packet.

    Each fault has a random stream of its own, so the echoes, the noise and the other faults of a trial
    stay as they are when it is set. Levels in decibels are powers per sample above the noise's.

    Attributes:
        jammer_db: a plane wave of white Gaussian noise.
        jammer_aoa: where it comes from, radians. None draws it anew in each trial.
        noise_spread_db: each channel's noise power is drawn evenly within this much, up and down.
        bursts, burst_db: so many pulses of a trial, in any snapshots, are hit by Gaussian interference
            at that level, each from a direction of its own.
        lost_pulses: the pulses, from 0, that are zeros in every snapshot.
        loss_rate: the probability that any one pulse of any one snapshot is zeros.
        dead_channels: the receive channels, from 0, that hold their noise alone.
        offset_db: a constant in each channel, with a phase of its own.
        image_db: I/Q imbalance turns y into y + κ conj(y). This is |κ|², below 0 dB; its phase is random.
        image_spread: the rms share by which each channel's κ departs from that.
        jitter: rms phase error, radians, independent from pulse to pulse and common to the channels.
        bandwidth: the share of the snapshot rate that a low-pass filter passes, of echoes and noise
            alike. Their power is kept, and so that share of the snapshots is independent.
        clip_level: I and Q are cut off at this multiple of their rms.
        carrier_offset: hertz by which the transmitter's oscillator is above the receiver's.
        phase_noise: rms step, radians, of the random walk of phase between the oscillators from one pulse
            to the next: √(2π · linewidth · interval). Each snapshot has its own walk.
        timing_jitter: rms error, seconds, of each OFDM symbol's or packet's timing.
        gain_jitter_db: rms error of each pulse's gain, as from an automatic gain control.
    """

    jammer_db: float | None = None
    jammer_aoa: float | None = None
    noise_spread_db: float = 0.0
    bursts: int = 0
    burst_db: float = 40.0
    lost_pulses: tuple[int, ...] = ()
    loss_rate: float = 0.0
    dead_channels: tuple[int, ...] = ()
    offset_db: float | None = None
    image_db: float | None = None
    image_spread: float = 0.0
    jitter: float = 0.0
    bandwidth: float = 1.0
    clip_level: float | None = None
    carrier_offset: float = 0.0
    phase_noise: float = 0.0
    timing_jitter: float = 0.0
    gain_jitter_db: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.default == ():
                places = np.asarray(value)
                if places.ndim != 1 or (places.size and (places.dtype.kind not in "iu" or places.min() < 0)):
                    raise ValueError(f"{name} must be a list of indices from 0 up, got {value!r}")
                object.__setattr__(self, name, tuple(places.tolist()))
            elif value is not None or field.default is not None:
                rule, holds = _RULES.get(name, ("not negative", lambda v: v >= 0))
                if not (isinstance(value, int | float | np.number) and math.isfinite(value) and holds(value)):
                    raise ValueError(f"{name} must be {rule}, got {value!r}")


_RULES = dict.fromkeys(
    ("jammer_db", "jammer_aoa", "burst_db", "offset_db", "carrier_offset"), ("finite", lambda v: True)
) | {
    "bursts": ("a whole number, not negative", lambda v: isinstance(v, int | np.integer) and v >= 0),
    "loss_rate": ("a probability", lambda v: 0 <= v <= 1),
    "image_db": ("below 0 dB", lambda v: v < 0),
    "bandwidth": ("above 0 and at most 1", lambda v: 0 < v <= 1),
    "clip_level": ("positive", lambda v: v > 0),
}

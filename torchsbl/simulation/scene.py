"""What a simulated radar looks at. Radians and SI units; powers in decibels of mean |β|²."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchsbl.simulation.faults import Faults


@dataclass(frozen=True)
class Fixed:
    """Scatterers that stand in the same places in every trial. Each field has one entry per scatterer.

    Give `positions`, or the angles and delays themselves, or `points`. A field left out is zero, and one
    that the radar cannot measure is ignored.

    Attributes:
        positions: metres, (x, y) or (x, y, z).
        velocity: half the rate at which the path shortens, metres per second.
        gain_db: each one's power above that of its kind.
        points: rows along the axes of the radar or of a `SignalModel`, in their units.
    """

    positions: tuple[tuple[float, ...], ...] = ()
    velocity: tuple[float, ...] = ()
    aod: tuple[float, ...] = ()
    aoa: tuple[float, ...] = ()
    aod_elevation: tuple[float, ...] = ()
    aoa_elevation: tuple[float, ...] = ()
    delay: tuple[float, ...] = ()
    gain_db: tuple[float, ...] = ()
    points: tuple[tuple[float, ...], ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for name in vars(self):
            _freeze(self, name, ndim=2 if name in ("positions", "points") else 1)
        lengths = {name: len(value) for name, value in vars(self).items() if value}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"every field must have one entry per scatterer, got lengths {lengths}")
        if self.positions and len(self.positions[0]) not in (2, 3):
            raise ValueError(f"positions must be (x, y) or (x, y, z), got {self.positions[0]}")
        if self.positions and (both := set(lengths) - {"positions", "velocity", "gain_db"}):
            raise ValueError(f"positions already fix {', '.join(sorted(both))}: give one or the other")
        if self.points and (both := set(lengths) - {"points", "gain_db"}):
            raise ValueError(f"points already fix {', '.join(sorted(both))}: give one or the other")
        _check_angles(self, "aod", "aoa", "aod_elevation", "aoa_elevation")

    @property
    def most(self) -> int:
        """The number of scatterers."""
        return max(len(value) for value in vars(self).values())


@dataclass(frozen=True)
class Scattered:
    """Scatterers drawn anew in every trial. Each field is the (low, high) of a uniform distribution.

    The default angles meet in front of both arrays of the ready-made radars.

    Attributes:
        count: how many, both ends included.
        speed: |velocity| in metres per second; the sign is random.
        elevation: drawn apart for the two arrays.
        delay: seconds, drawn apart from the angles.
        gain_db: power above that of their kind.
        limits: a (low, high) for each axis, in place of the speed, angles and delay. A `SignalModel`
            takes these alone, and by default its own search limits.
    """

    count: tuple[int, int] = (1, 5)
    speed: tuple[float, float] = (2.0, 29.0)
    aod: tuple[float, float] = (math.radians(5), math.radians(60))
    aoa: tuple[float, float] = (math.radians(-60), math.radians(-5))
    elevation: tuple[float, float] = (-math.pi / 4, math.pi / 4)
    delay: tuple[float, float] = (3e-7, 1.8e-6)
    gain_db: tuple[float, float] = (0.0, 0.0)
    limits: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for name in vars(self):
            for span in _freeze(self, name, ndim=2) if name == "limits" else [_freeze(self, name, ndim=1)]:
                if len(span) != 2 or span[0] > span[1]:
                    raise ValueError(f"{name} must be (low, high), got {span}")
        if self.count[0] < 0 or any(n != int(n) for n in self.count):
            raise ValueError(f"count must be whole and not negative, got {self.count}")
        object.__setattr__(self, "count", tuple(int(n) for n in self.count))
        _check_angles(self, "aod", "aoa", "elevation")

    @property
    def most(self) -> int:
        """The largest number of scatterers."""
        return self.count[1]


def _freeze(group: Fixed | Scattered, name: str, ndim: int) -> tuple[Any, ...]:
    """Store a field, given as any array-like, as nested tuples of floats."""
    given = getattr(group, name)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.size and (values.ndim != ndim or not np.isfinite(values).all()):
        raise ValueError(f"{name} must be a list of {'rows of ' * (ndim - 1)}finite numbers, got {given}")
    frozen = tuple(tuple(row) if ndim == 2 else row for row in values.tolist())
    object.__setattr__(group, name, frozen)
    return frozen


def _check_angles(group: Fixed | Scattered, *names: str) -> None:
    for name in names:
        limit, text = (math.pi / 2, "π/2") if name.endswith("elevation") else (math.pi, "π")
        if any(abs(angle) > limit for angle in getattr(group, name)):
            raise ValueError(f"{name} must lie within ±{text} radians, got {getattr(group, name)}")


_POLAR = ((20.66, 52.64), (25.11, 54.73), (51.13, 12.08))
_PAPER_TARGETS = Fixed(
    positions=tuple((r * math.cos(math.radians(a)), r * math.sin(math.radians(a))) for r, a in _POLAR),
    velocity=(5.0, 2.0, -10.0),
)
_PAPER_CLUTTER = Fixed(positions=((30.0, 25.0), (70.0, 30.0)))


@dataclass(frozen=True)
class Scene:
    """A scene and how it is observed. The default is the paper's, at an SCNR of −3 dB.

    Amplitudes are complex Gaussian and drawn anew in each snapshot. The symbols are random QPSK,
    ±√E ± j√E, with SCNR = E · target power / (clutter power + noise variance). So the SCNR sets only the
    transmit energy, and clutter echoes grow with it as the targets' do. Channel estimates and a
    `SignalModel` have no symbols: their amplitudes take the factor √(2E).

    Attributes:
        scnr_db: None sends symbols of unit power.
        pulses: sub-pulses or packets per snapshot, unless the radar lists their times or has
            combiner weights for each; an OFDM radar sends `symbols` × `subcarriers` instead.
        coherent: all amplitudes follow one sequence, each with a phase of its own.
        dense_clutter_db: total power, above a target's, of `dense_count` scatterers at all angles and delays.
        doppler_spread: the standard deviation of their Doppler, hertz.
        direct_path_db: power, above a target's, of the path from transmitter to receiver.
        gain_error_db, phase_error: rms error of each element, drawn per trial and unknown to the radar.
        faults: of the receiver and the link.
    """

    targets: Fixed | Scattered = _PAPER_TARGETS
    clutter: Fixed | Scattered = _PAPER_CLUTTER
    scnr_db: float | None = -3.0
    target_power_db: float = 10.0
    clutter_power_db: float = 12.0
    noise_variance: float = 1.0
    snapshots: int = 6
    pulses: int = 16
    symbols: int = 8
    subcarriers: int = 32
    coherent: bool = False
    dense_clutter_db: float | None = None
    dense_count: int = 300
    doppler_spread: float = 0.0
    direct_path_db: float | None = None
    gain_error_db: float = 0.0
    phase_error: float = 0.0
    faults: Faults = field(default_factory=Faults, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("targets", "clutter"):
                rule, sound = "Fixed or Scattered", isinstance(value, Fixed | Scattered)
            elif name == "faults":
                rule, sound = "Faults", isinstance(value, Faults)
            elif name in ("snapshots", "pulses", "symbols", "subcarriers", "dense_count"):
                rule, sound = "a positive integer", isinstance(value, int | np.integer) and int(value) > 0
            elif name in ("noise_variance", "doppler_spread", "gain_error_db", "phase_error"):
                rule, sound = "finite and not negative", _is_finite(value) and value >= 0
            else:
                optional = name in ("scnr_db", "dense_clutter_db", "direct_path_db")
                rule, sound = "finite", _is_finite(value) or (optional and value is None)
            if not sound:
                raise ValueError(f"{name} must be {rule}, got {value!r}")

    @property
    def symbol_energy(self) -> float:
        """E, the energy of each of a symbol's two bits."""
        if self.scnr_db is None:
            return 0.5
        disturbance = 10 ** (self.clutter_power_db / 10) + self.noise_variance
        return 10 ** ((self.scnr_db - self.target_power_db) / 10) * disturbance

    def replace(self, **changes: Any) -> "Scene":
        """The scene with some fields changed."""
        return replace(self, **changes)

    @classmethod
    def close(cls, **changes: Any) -> "Scene":
        """The paper's three targets within a metre and 3 m/s of each other."""
        targets = Fixed(positions=((12.5, 16.95), (12.5, 17.3), (12.5, 16.375)), velocity=(2.0, 3.0, 5.0))
        return cls(targets).replace(**changes)

    @classmethod
    def scattered(cls, **changes: Any) -> "Scene":
        """One to five targets and up to three clutter points, anywhere."""
        return cls(Scattered(), Scattered(count=(0, 3), speed=(0.0, 0.0))).replace(**changes)

    @classmethod
    def direction_finding(cls, **changes: Any) -> "Scene":
        """Sources at −20.3°, 10.7° and 15.2°, each 10 dB above the noise per element, in 10 snapshots."""
        sources = Fixed(aoa=tuple(math.radians(angle) for angle in (-20.3, 10.7, 15.2)))
        return cls(sources, Fixed(), scnr_db=None, snapshots=10, pulses=1).replace(**changes)

    @classmethod
    def sources(cls, **changes: Any) -> "Scene":
        """For a `SignalModel`: one to three echoes anywhere within its limits, each of unit mean |β|²."""
        return cls(Scattered(count=(1, 3)), Fixed(), scnr_db=None, target_power_db=0.0).replace(**changes)


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float | np.number) and math.isfinite(value)

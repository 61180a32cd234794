"""What `Estimate.disturbances` holds, and the same in words. Elements, pulses and snapshots count from 0."""

import cmath
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from torch import Tensor

_Finding = tuple[float, str, str]  # size, unit, text

_MOST_LISTED = 6
_DEAD = 0.1  # an amplitude gain: 20 dB down
_DB = 20 / math.log(10)  # in a neper


def describe(disturbances: Mapping[str, Tensor]) -> list[dict[str, Any]]:
    """The disturbances of one scene, each as its `name`, `size`, `unit` and a `text` for people."""
    return [
        dict(zip(("name", "size", "unit", "text"), (name, *_WORDS[name](value.detach().cpu())), strict=True))
        for name, value in sorted(disturbances.items())
        if value.any()
    ]


def _level(what: str, against: str, ratio: Tensor) -> _Finding:
    size = 10 * math.log10(float(ratio.max()))
    return size, "dB", f"{what}, {abs(size):.1f} dB {'below' if size < 0 else 'above'} {against}"


def _angle(what: str, radians: Tensor) -> _Finding:
    size = math.degrees(float(radians))
    return size, "deg", f"{what} of {size:.3g}° rms"


def _quantity(text: str, unit: str, value: Tensor) -> _Finding:
    return float(value), unit, text.format(float(value))


def _numbered(noun: str, numbers: list[int]) -> str:
    """ "pulse 5", "pulses 5 and 6", "pulses 1, 2, 3 and 9 more"."""
    words = [str(n) for n in numbers[:_MOST_LISTED]]
    words += [f"{len(numbers) - _MOST_LISTED} more"] * (len(numbers) > _MOST_LISTED)
    return f"{noun} {words[0]}" if len(words) == 1 else f"{noun}s {', '.join(words[:-1])} and {words[-1]}"


def _pulses(fate: str, mask: Tensor) -> _Finding:
    snapshots, pulses = (mask.any(dim).nonzero()[:, 0].tolist() for dim in (1, 0))
    if mask[snapshots].all():
        which = _numbered("snapshot", snapshots)
    elif mask[:, pulses].all():
        which = _numbered("pulse", pulses)
    else:
        which = f"{_numbered('pulse', pulses)} in {_numbered('snapshot', snapshots)}"
    return int(mask.sum()), "pulses", f"{which} {fate}"


def _elements(noun: str, errors: Tensor) -> _Finding:
    def sentences() -> Iterator[str]:
        gains = {n: 1 + complex(error) for n, error in enumerate(errors.tolist()) if error}
        if dead := [n for n, gain in gains.items() if abs(gain) < _DEAD]:
            yield f"{_numbered(noun, dead)} {'is' if len(dead) == 1 else 'are'} dead"
        for n, gain in gains.items():
            if n not in dead:
                size, phase = 20 * math.log10(abs(gain)), math.degrees(cmath.phase(gain))
                yield f"{noun} {n} is off by {size:.1f} dB and {phase:.0f}°"

    return int((errors != 0).sum()), "elements", "; ".join(sentences())


def _element_errors(rms: Tensor) -> _Finding:
    size = math.degrees(float(rms))
    return size, "deg", f"element errors of about {_DB * float(rms):.2g} dB and {size:.2g}° rms"


def _unequal(noun: str, levels: Tensor) -> _Finding:
    size = 10 * math.log10(float(levels.max() / levels[levels > 0].min()))
    return (
        size,
        "dB",
        f"the noise of the {noun}s differs by {size:.1f} dB, {noun} {int(levels.argmax())} loudest",
    )


# Each name with what its tensor holds for one scene. Powers are linear ratios.
_WORDS: dict[str, Callable[[Tensor], _Finding]] = {
    # []: power per sample over the noise's
    "dense_clutter": partial(_level, "dense clutter", "the noise"),
    "interference": partial(_level, "noise that is correlated across the receivers", "their own"),
    "constant_offset": partial(_level, "a constant offset", "the noise"),
    # []: power over that of the echoes
    "iq_image": partial(_level, "an I/Q image", "the signal"),
    "extended_objects": partial(_level, "diffuse power of extended objects", "their points"),
    # []: rms of the log gain's real and of its imaginary part
    "element_errors": _element_errors,
    # [elements]: the complex gain less 1
    "faulty_receivers": partial(_elements, "receiver"),
    "faulty_transmitters": partial(_elements, "transmitter"),
    # [channels]: a mask, where chains or pairs of elements take the place of receivers
    "dead_channels": lambda dead: _elements("channel", -dead.double()),
    # [receivers]: noise power over the median one's
    "unequal_noise": partial(_unequal, "receiver"),
    # [snapshots, pulses]: a mask
    "lost_pulses": partial(_pulses, "lost"),
    "outlying_pulses": partial(_pulses, "left out as outlying"),
    # []: radians rms; of the phase itself, and of its step from pulse to pulse
    "phase_jitter": partial(_angle, "pulse-to-pulse jitter"),
    "phase_noise": partial(_angle, "free clocks, with phase steps"),
    # []: nepers rms
    "gain_jitter": lambda rms: _quantity(
        "a gain that varies by {:.2g} dB rms from pulse to pulse", "dB", _DB * rms
    ),
    # []
    "carrier_offset": partial(_quantity, "a carrier offset of {:.1f} Hz", "Hz"),
    "direct_path_doppler": partial(
        _quantity, "the direct path has a Doppler of {:.1f} Hz: set shared_clock: false", "Hz"
    ),
    "timing_jitter": partial(_quantity, "timing that differs by {:.3g} s rms from packet to packet", "s"),
    "clipped_samples": partial(_quantity, "{:.0f} clipped I or Q samples", "samples"),
    "filtered_snapshots": partial(
        _quantity, "filtered snapshots, worth {:.0f} independent ones", "snapshots"
    ),
}

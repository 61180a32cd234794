"""Arrays whose axes a radar file names, such as `adc_axes: [samples, loops, rx, tx]`."""

import numpy as np

from torchsbl.io.keys import Keys

_OTHER_NAMES = {"frame": "frames", "scene": "scenes", "loop": "loops", "sample": "samples", "chirp": "chirps"}
# An axis that runs over two, the second fastest.
_JOINED = {"chirps": ("loops", "tx"), "channels": ("tx", "rx")}


def in_order(keys: Keys, key: str, values: np.ndarray, order: tuple[str, ...], tx: int | None) -> np.ndarray:
    """`values` with the axes `order`, of which the first is optional. Others that they lack have length 1.

    An axis `iq` of length 2 becomes the real and imaginary parts. `tx` is the count of transmitters, if the
    settings tell it.
    """
    names = [_OTHER_NAMES.get(word, word) for word in map(str.lower, keys.words(f"{key}_axes"))]
    joined = {name: pair for name, pair in _JOINED.items() if set(pair) <= set(order)}
    parts = [part for name in names for part in joined.get(name, (name,))]
    if len(set(parts)) < len(parts) or not set(parts) <= {*order, "iq"}:
        raise ValueError(
            f"{key}_axes must name each of {', '.join([*order, *joined, 'iq'])} at most once, "
            f"got {', '.join(names)}"
        )
    # MATLAB drops trailing unit axes, and gives a vector two.
    shape = values.shape if values.ndim <= len(names) else values.squeeze().shape
    if len(shape) > len(names) or (len(shape) < len(names) and values.ndim > len(names)):
        raise ValueError(f"{key}_axes must name the axes of {list(values.shape)}, got {', '.join(names)}")
    lengths: list[int] = []
    for name, length in zip(names, (*shape, *[1] * len(names)), strict=False):
        lengths += _split(key, name, length, tx) if name in joined else [length]
    values = values.reshape(lengths)
    if "iq" in parts:
        values = _from_pairs(key, np.moveaxis(values, parts.index("iq"), 0))
        parts.remove("iq")
    wanted = order if order[0] in parts else order[1:]
    parts += [name for name in wanted if name not in parts]
    values = values.reshape(*values.shape, *[1] * (len(parts) - values.ndim))
    return values.transpose([parts.index(name) for name in wanted])


def _split(key: str, name: str, length: int, tx: int | None) -> list[int]:
    count = tx or 1
    if length % count:
        raise ValueError(f"the {name} of {key} must be a multiple of the {count} transmitters, got {length}")
    return [length // count, count] if name == "chirps" else [count, length // count]


def _from_pairs(key: str, pairs: np.ndarray) -> np.ndarray:
    if len(pairs) != 2 or np.iscomplexobj(pairs):
        raise ValueError(f"the iq axis of {key} must hold 2 real numbers, got {len(pairs)} of {pairs.dtype}")
    values = np.empty(pairs.shape[1:], np.result_type(pairs, np.complex64))
    values.real, values.imag = pairs
    return values

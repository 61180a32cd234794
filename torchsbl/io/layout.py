"""Which axis of the samples is which. MATLAB drops trailing unit axes, and the paper stacks two of them."""

import numpy as np

from torchsbl.io.axes import in_order
from torchsbl.io.coding import decoded
from torchsbl.io.keys import Keys, warn
from torchsbl.io.settings import listed_elements

_PULSES = ("[scenes?, snapshots, rx, pulses]", "[scenes?, tx, pulses]")
_OFDM = ("[scenes?, snapshots, rx, symbols, samples]", "[scenes?, tx, symbols, subcarriers]")
_FRAMES = ("frames", "loops", "tx", "rx", "samples")
_CSI = ("scenes", "snapshots", "rx", "tx", "packets", "subcarriers")

# How an array might be read: in words, and as a view with the standard axes.
_Readings = dict[str, np.ndarray]


def arrange_echoes(keys: Keys, bare: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Complex y and x with the standard axes. A reading other than the literal one must be the only one.

    Of a single pulse, x may be left out if y is `bare`, from a .npy file, or has its axes named.
    """
    dims = 2 if "subcarrier_spacing_hz" in keys else 1
    seen, sent = (("symbols", "samples"), ("symbols", "subcarriers")) if dims == 2 else [("pulses",)] * 2
    y = decoded(keys, "y", _samples(keys, "y", ("scenes", "snapshots", "rx", *seen)))
    if (bare or "y_axes" in keys) and y.ndim > 2 and y.shape[-1] == 1:
        keys.values.setdefault("x", np.ones((1, 1)))
    x = _samples(keys, "x", ("scenes", "tx", *sent))
    fault = _fault(keys, y, x, dims)
    if fault is not None:
        others = _other_readings(keys, y, x) if dims == 1 else {}
        if not others:
            raise ValueError(fault)
        if len(others) > 1:
            raise ValueError(
                f"the axis order of y {list(y.shape)} and x {list(x.shape)} is ambiguous "
                f"({'; or '.join(others)}): give y_axes, or rx_offsets and tx_offsets"
            )
        [(y, x)] = others.values()
    return _complex("y", y), _complex("x", x)


def arrange_frames(keys: Keys) -> np.ndarray:
    """Complex or real adc [frames?, loops, tx, rx, samples]."""
    adc = _samples(keys, "adc", _FRAMES)
    if adc.ndim not in (4, 5):
        raise ValueError(
            f"adc must have shape [frames?, loops, tx, rx, samples], got {list(adc.shape)}: set adc_axes"
        )
    adc = decoded(keys, "adc", adc)
    if _has_imaginary_part(adc):
        return _complex("adc", adc)
    single = np.result_type(adc.real, np.float32) == np.float32
    return np.require(adc.real, np.float32 if single else np.float64, ["C", "W", "A"])


def arrange_csi(keys: Keys) -> np.ndarray:
    """Complex csi [scenes?, snapshots, rx, tx, packets, subcarriers]."""
    csi, tones = _samples(keys, "csi", _CSI), len(keys.vector("subcarrier_hz"))
    if csi.ndim not in (5, 6) or csi.shape[-1] != tones:
        raise ValueError(
            f"csi must have shape [scenes?, snapshots, rx, tx, packets, {tones} subcarriers], "
            f"got {list(csi.shape)}: set csi_axes"
        )
    return _complex("csi", decoded(keys, "csi", csi))


def arrange_covariance(keys: Keys) -> np.ndarray:
    """Complex covariance [scenes?, rx, rx]."""
    values = _samples(keys, "covariance", ())
    if values.ndim not in (2, 3) or values.shape[-1] != values.shape[-2]:
        raise ValueError(f"covariance must have shape [scenes?, rx, rx], got {list(values.shape)}")
    return _complex("covariance", values)


def _samples(keys: Keys, key: str, order: tuple[str, ...]) -> np.ndarray:
    values = keys.array(key, real=False)
    if not values.size:
        raise ValueError(f"{key} must not be empty, got shape {list(values.shape)}")
    if f"{key}_axes" not in keys:
        return values
    tx = len(keys.vector("tx_channels")) if "tx_channels" in keys else listed_elements(keys, "tx")
    return in_order(keys, key, values, order, tx)


def _has_imaginary_part(values: np.ndarray) -> bool:
    return bool(np.iscomplexobj(values) and (values.flat[0].imag or values.imag.any()))


def _complex(key: str, values: np.ndarray) -> np.ndarray:
    # Real symbols are ordinary. Real samples have lost the sign of every angle and Doppler shift.
    if key != "x" and not _has_imaginary_part(values):
        warn(f"{key} is real-valued, so every echo has a mirror image: store I + jQ")
    single = values.dtype.kind in "fc" and np.finfo(values.dtype).bits <= 32
    return np.require(values, np.complex64 if single else np.complex128, ["C", "W", "A"])


def _fault(keys: Keys, y: np.ndarray, x: np.ndarray, dims: int) -> str | None:
    """Why y and x cannot be taken as they stand, if they cannot. `dims` axes end both."""
    y_form, x_form = _PULSES if dims == 1 else _OFDM
    shapes = f"y {list(y.shape)} and x {list(x.shape)}"
    if x.ndim - dims not in (1, 2):
        return f"x must have shape {x_form}, got {list(x.shape)}"
    if y.ndim - dims not in (2, 3):
        stacked = " or [rx · pulses, snapshots]" * (dims == 1)
        return f"y must have shape {y_form}{stacked}, to agree with x and rx_offsets, got {shapes}"
    if y.shape[-dims:] != x.shape[-dims:]:
        return f"y {y_form} and x {x_form} must end alike, got {shapes}"
    if x.shape[: -dims - 1] not in ((), (1,), y.shape[: -dims - 2]):
        return f"x {x_form} must have one scene or as many as y {y_form}, got {shapes}"
    for side, name, form, values in (("rx", "y", y_form, y), ("tx", "x", x_form, x)):
        count = values.shape[-dims - 1]
        if side == "rx" and "rx_combiner" in keys:
            if (weights := keys.array("rx_combiner", real=False).shape)[-2:-1] != (count,):
                return f"rx_combiner [pulses?, chains, rx] must have {count} chains, got {list(weights)}"
        elif (listed := listed_elements(keys, side, count) or count) != count:
            return (
                f"{side}_offsets must list the {count} {side} elements of {name} {list(values.shape)}, "
                f"read as {form}, got {listed}"
            )
    return None


def _other_readings(keys: Keys, y: np.ndarray, x: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    found = {}
    for sent in _symbol_readings(x):
        tx, pulses = sent.shape[-2:]
        for words, seen in _sample_readings(y, pulses).items():
            # One pulse measures neither Doppler nor departure, so it is sent from one element to several.
            sensible = pulses > 1 or ((tx == 1 or "tx_offsets" in keys) and seen.shape[-2] > 1)
            if sensible and _fault(keys, seen, sent, 1) is None:
                found[f"y as {words} with {seen.shape[-2]} rx, {pulses} pulses"] = seen, sent
    return found


def _symbol_readings(x: np.ndarray) -> list[np.ndarray]:
    if x.ndim < 2:
        return [x.reshape(1, -1)]
    if x.ndim > 2 or x.size == 1:
        return [x]
    return [x, x[..., None], *([x.T] if x.shape[1] == 1 else [])]


def _sample_readings(y: np.ndarray, pulses: int) -> _Readings:
    if y.ndim > 2:
        dropped = {"[scenes, snapshots, rx]": y[..., None]} if pulses == 1 and y.ndim == 3 else {}
        return {"[scenes?, snapshots, rx, pulses]": y} | dropped
    if y.size == max(y.shape, default=1):
        y, plain = y.reshape(-1, 1), {}
    else:
        plain = {"[snapshots, rx]": y[..., None]} if pulses == 1 else {"[rx, pulses]": y[None]}
    if len(y) % pulses:
        return plain
    return plain | {"[rx · pulses, snapshots]": y.T.reshape(y.shape[1], pulses, -1).swapaxes(1, 2)}

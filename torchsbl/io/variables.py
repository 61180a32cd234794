"""Which variable of a file is which key."""

import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np

from torchsbl.io.containers import Items
from torchsbl.io.keys import KEYS, SAMPLES, VARIABLE, Keys, warn

_MOST_LISTED = 12


def keyed(source: str, items: Items, settings: Keys) -> Items:
    """The variables of a file under the keys that they stand for.

    A variable is the key that `settings` name it as, or else that of its own name. A struct's fields count
    too, unless one repeats a key of the top level or of the struct with the samples: then none does.
    """
    named = {
        key: _find(source, items, key + VARIABLE, settings) for key in KEYS if key + VARIABLE in settings
    }
    groups: dict[str, Items] = defaultdict(list)
    for name, value in items:
        parent, _, leaf = name.rpartition(".")
        # A file whose variables have to be named is another program's, so the rest are no misspelt keys.
        if not named or (_is_key(leaf) and _key(leaf) not in named and name not in named.values()):
            groups[parent].append((leaf, value))
    if chosen := [name for key, name in named.items() if key in SAMPLES]:
        main = chosen[0].rpartition(".")[0]
        for parent in {"", main}:
            groups[parent] = [item for item in groups[parent] if _key(item[0]) not in SAMPLES]
    else:
        main = _holder_of_samples(source, items, groups, settings)
    values = dict(items)
    taken = [(key, values[name]) for key, name in named.items()] + groups.pop(main, []) + groups.pop("", [])
    repeats = {_key(name) for name, _ in taken}.intersection(KEYS).union(SAMPLES)
    for parent, fields in groups.items():
        if clash := next((name for name, _ in fields if _key(name) in repeats), None):
            warn(f"{source}: the struct {parent} is ignored, since {parent}.{clash} is not the capture's")
        else:
            taken += [(name if _is_key(name) else f"{parent}.{name}", value) for name, value in fields]
    return taken


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().lower()


def _is_key(name: str) -> bool:
    return _key(name) in (*KEYS, "format_version")


def _find(source: str, items: Items, key: str, settings: Keys) -> str:
    wanted = " ".join(settings.words(key))
    names = [name for name, _ in items if name == wanted] or [n for n, _ in items if _key(n) == _key(wanted)]
    if len(names) != 1:
        advice = ": save the radar file as UTF-8" * ("\ufffd" in wanted)
        raise ValueError(f"{key} must name one of {_listing(items)} in {source}, got {wanted}{advice}")
    return names[0]


def _holder_of_samples(source: str, items: Items, groups: dict[str, Items], settings: Keys) -> str:
    """The struct that holds the samples; "" for the top level."""
    held = [(p, n, v) for p, fields in groups.items() for n, v in fields if _key(n) in SAMPLES]
    if not held:
        largest = max(items, key=_size, default=("NAME", None))[0]
        kind = next((kind for kind in SAMPLES[1:] if kind in largest.lower()), kind_of_samples(settings))
        raise ValueError(
            f"one of {', '.join(SAMPLES)} is required in {source}, got {_listing(items)}: name the variable "
            f"and its axes with --radar, such as {kind}{VARIABLE}: {largest}"
        )
    if any(not parent for parent, _, _ in held):
        return ""
    # A real y is more likely a coordinate.
    held = [(p, n, v) for p, n, v in held if _key(n) != "y" or np.iscomplexobj(v)] or held
    if len({parent for parent, _, _ in held}) > 1:
        names = " and ".join(f"{parent}.{name}" for parent, name, _ in held)
        raise ValueError(
            f"{source} must hold one set of samples, got {names}: choose with {_key(held[0][1])}{VARIABLE}"
        )
    return held[0][0]


def kind_of_samples(settings: Keys) -> str:
    """The key of samples that come without a name, by the settings that only one kind has."""
    signs = {"y_axes": "y", "adc_axes": "adc", "csi_axes": "csi"}
    signs |= {"slope_hz_per_s": "adc", "subcarrier_hz": "csi", "snapshots": "covariance"}
    return next((kind for key, kind in signs.items() if key in settings), "y")


def _size(item: tuple[str, Any]) -> int:
    return np.size(item[1])


def _listing(items: Items) -> str:
    shown = sorted(items, key=_size, reverse=True)[:_MOST_LISTED]
    more = f" and {len(items) - len(shown)} more" * (len(items) > len(shown))
    return ", ".join(f"{name} {list(np.shape(value))}" for name, value in shown) + more or "no variable"

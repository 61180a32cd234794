"""The order of the words in a DCA1000 recording, and how the samples tell it."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from torchsbl.io.keys import Keys, warn

# Between two wrong layouts of white noise, the log-likelihood of K range bins differs by about √(2K).
_DECISIVE = 10
_QUANTISATION = 1 / 6  # variance of a rounded complex sample


@dataclass(frozen=True)
class Layout:
    """How words make samples.

    Attributes:
        lanes: 2 carry one receiver's chirp after another's; 4 carry four receivers, sample by sample.
        reordered: I and Q alternate, as TI's command-line recorder leaves them by default (reorderEnable).
            Otherwise each lane sends an I and then each a Q, as in TI's report SWRA581.
        swapped: Q comes before I.
    """

    lanes: int = 2
    reordered: bool = False
    swapped: bool = False

    def samples(self, words: np.ndarray) -> np.ndarray:
        """Complex64 [n], in the order sent, of `words` [2 n] that fill each lane alike."""
        pairs = words.reshape(-1, 2, 1 if self.reordered else self.lanes).swapaxes(1, 2)
        return np.ascontiguousarray(pairs[..., :: -1 if self.swapped else 1], np.float32).view("c8").ravel()

    def chirps(self, samples: np.ndarray, rx: int, length: int) -> np.ndarray:
        """`samples` [n] as [chirps, rx, length]."""
        if self.lanes == 4:
            return np.ascontiguousarray(samples.reshape(-1, length, rx).swapaxes(1, 2))
        return samples.reshape(-1, rx, length)


def choose_layout(keys: Keys, words: np.ndarray, rx: int, length: int) -> Layout:
    """The layout that `keys` state; what they leave open is judged from `words`, whole chirps from the start.

    A wrong layout gives each echo images at other ranges. All are permutations of the same words, so for
    Gaussian samples of unknown spectrum P the likeliest has the least Σ log P (Whittle's likelihood).
    """
    stated: dict[str, object] = {}
    if "lvds_lanes" in keys:
        if (lanes := keys.number("lvds_lanes")) not in (2, 4):
            raise ValueError(f"lvds_lanes must be 2 or 4, got {lanes:g}")
        stated["lanes"] = int(lanes)
    if "lvds_reordered" in keys:
        stated["reordered"] = keys.flag("lvds_reordered")
    if stated.get("lanes") == 4 and rx != 4:
        raise ValueError(f"channelCfg must enable 4 receivers on four lvds_lanes, got {rx}")
    layouts = [Layout(*choice) for choice in product((2, 4) if rx == 4 else (2,), (False, True))]
    spectra = {layout: _spectrum(layout, words, rx, length) for layout in layouts}
    # In standard deviations of what noise alone would do.
    cost = {
        k: len(words) / (2 * length) * np.log(p).sum() / math.sqrt(2 * length) for k, p in spectra.items()
    }
    allowed = [k for k in layouts if all(getattr(k, name) == value for name, value in stated.items())]
    chosen, *rivals = [k for k in allowed if cost[k] < min(map(cost.__getitem__, allowed)) + _DECISIVE]
    if rivals:
        warn(f"the samples do not show their layout, so it is assumed: set {_as_keys(chosen)} to be sure")
    if cost[best := min(layouts, key=cost.__getitem__)] < cost[chosen] - _DECISIVE:
        warn(f"the samples are read with {_as_keys(chosen)}, but look like {_as_keys(best)}")
    return Layout(chosen.lanes, chosen.reordered, _is_swapped(keys, spectra[chosen]))


def _as_keys(layout: Layout) -> str:
    return f"lvds_lanes: {layout.lanes} and lvds_reordered: {str(layout.reordered).lower()}"


def _spectrum(layout: Layout, words: np.ndarray, rx: int, length: int) -> np.ndarray:
    """The mean power [length] over range, with I first."""
    chirps = layout.chirps(layout.samples(words), rx, length)
    window = np.hanning(length + 2)[1:-1]
    return np.square(abs(np.fft.fft(chirps * window))).mean((0, 1)) / (window @ window) + _QUANTISATION


def _is_swapped(keys: Keys, power: np.ndarray) -> bool:
    """Echoes fade with range. Exchanging I and Q mirrors the spectrum, so that they crowd the far end."""
    quarter = len(power) // 4
    first, second = power[2:quarter].sum(), power[::-1][1 : max(quarter - 1, 1)].sum()
    if "iq_swap" not in keys:
        swapped = bool(second > 10 * first)
        warn(f"{'IQ'[swapped]} is assumed to come first: set iq_swap: {str(swapped).lower()} to be sure")
        return swapped
    near, far = (second, first) if keys.flag("iq_swap") else (first, second)
    if far > 10 * near:
        warn(
            "the farthest ranges are far stronger than the nearest, as if I and Q were exchanged: try iq_swap"
        )
    return keys.flag("iq_swap")

"""ADC words that were stored as the wrong kind of integer."""

from dataclasses import dataclass

import numpy as np

from torchsbl.io.keys import Keys, warn

SIGNED, TWOS_COMPLEMENT, OFFSET_BINARY = "signed", "twos_complement", "offset_binary"
_USUAL_BITS = (16, 14, 12, 10, 8)
# Receivers are AC-coupled, so the right coding has the least power. Misreading can lower it too, but even
# for a full-scale tone only by 0.5 / (1.5 − 4/π) = 2.2.
_POWER_RATIO = 4
_LOOKED_AT = 2**14


@dataclass(frozen=True)
class Coding:
    """How the low `bits` of a word stand for a signed sample. `SIGNED` words are taken as they are."""

    name: str = SIGNED
    bits: int = 16

    def decode(self, words: np.ndarray) -> np.ndarray:
        """The samples, as floats, of real `words`."""
        if self.name == SIGNED:
            return words
        words, half = words.astype(np.result_type(words, np.float32)), 2 ** (self.bits - 1)
        return np.mod(words + half if self.name == TWOS_COMPLEMENT else words, 2 * half) - half

    def __str__(self) -> str:
        return f"sample_coding: {self.name} and adc_bits: {self.bits}"


def decoded(keys: Keys, key: str, samples: np.ndarray) -> np.ndarray:
    """Real or complex `samples` as signed values. Only raw frames are decoded without a key."""
    some = samples.flat[:: -(-samples.size // _LOOKED_AT) | 1]
    parts = (
        (np.real, np.imag)
        if np.iscomplexobj(some) and (some.imag.any() or samples.imag.any())
        else (np.real,)
    )
    words = np.concatenate([part(some) for part in parts])
    if "sample_coding" not in keys and inferred(keys, words).name == SIGNED:
        return samples
    # The extremes of all the samples bound the length of a word.
    words = np.append(words, [end(part(samples)) for part in parts for end in (np.min, np.max)])
    coding = stated(keys, words)
    if coding is None:
        coding = inferred(keys, words)
        if coding.name != SIGNED and key != "adc":
            warn(f"{key} looks like unsigned ADC words, but is read as it is: set {coding}, or else signed")
            return samples
        warn_of_assumed(key, coding)
    if coding.name == SIGNED:
        return samples
    real = coding.decode(samples.real)
    return real + 1j * coding.decode(samples.imag) if len(parts) == 2 else real


def stated(keys: Keys, words: np.ndarray) -> Coding | None:
    """The coding that `sample_coding` names, if it is there. Bits left out are judged from `words`."""
    if "sample_coding" not in keys:
        return None
    name, names = "_".join(keys.words("sample_coding")).lower(), (SIGNED, TWOS_COMPLEMENT, OFFSET_BINARY)
    if name not in names:
        raise ValueError(f"sample_coding must be {' or '.join(names)}, got {name}")
    if name == SIGNED:
        return Coding()
    if not (options := [Coding(name, bits) for bits in _widths(keys, words)]):
        raise ValueError(
            f"sample_coding {name} needs whole words of at most 16 bits, or adc_bits, "
            f"got samples from {words.min():g} to {words.max():g}"
        )
    return _likeliest(options, words)


def inferred(keys: Keys, words: np.ndarray) -> Coding:
    """The coding under which real `words` lie about zero."""
    options = [Coding(n, bits) for bits in _widths(keys, words) for n in (TWOS_COMPLEMENT, OFFSET_BINARY)]
    if not options or words.min() == words.max():
        return Coding()
    best = _likeliest(options, words)
    return best if _POWER_RATIO * _power(best.decode(words)) < _power(words) else Coding()


def warn_of_assumed(what: object, coding: Coding) -> None:
    if coding.name != SIGNED:
        warn(f"{what} looks like unsigned ADC words and is read with {coding}: set these to be sure")


def _widths(keys: Keys, words: np.ndarray) -> list[int]:
    """The word lengths that `words` may have. Those of 16 bits may have been taken for signed."""
    if "adc_bits" in keys and not 2 <= keys.count("adc_bits") <= 32:
        raise ValueError(f"adc_bits must lie between 2 and 32, got {keys.count('adc_bits')}")
    if words.dtype == bool or not (np.isfinite(words).all() and (words == words.round()).all()):
        return []
    if "adc_bits" in keys:
        return [keys.count("adc_bits")]
    low, high = float(words.min()), float(words.max())
    return [bits for bits in _USUAL_BITS if high < 2**bits and low >= (-(2**15) if bits == 16 else 0)]


def _likeliest(options: list[Coding], words: np.ndarray) -> Coding:
    """The one that wraps no sample around, so has the least variance; and of those, the least offset."""

    def spread(coding: Coding) -> tuple[float, float]:
        values = coding.decode(words)
        return float(np.var(values - values[0], dtype=float)), _power(values)

    return min(options, key=spread)


def _power(values: np.ndarray) -> float:
    return float(np.square(values, dtype=float).mean())

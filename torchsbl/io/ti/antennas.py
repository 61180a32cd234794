"""The offsets and gains of a TI radar's channels, from its board's name or its profile."""

import numpy as np

from torchsbl.io.keys import Keys, brief, warn
from torchsbl.io.ti.boards import BOARDS, Board, named_board, place_elements, recognised
from torchsbl.io.ti.dca1000 import Recording
from torchsbl.io.ti.profile import Profile

# A channel error 20 dB down moves an angle by about a twentieth of a beam.
_SEPARABLE = 0.1


def describe_antennas(keys: Keys, profile: Profile | None, tx: int, rx: int) -> None:
    """Fill in the offsets and gains that `keys` lack, for samples of `tx` transmitters and `rx` receivers."""
    board = _board(keys, profile)
    if board is None and profile is None and not isinstance(keys.values.get("adc"), Recording):
        return
    keys.values.setdefault("monostatic", True)
    channels = {side: _channels(keys, side, count, board) for side, count in (("tx", tx), ("rx", rx))}
    if board is None:
        _assume_offsets(keys, channels)
    else:
        place_elements(keys, board, channels)
    gains = _gains(profile, board, channels)
    for side, values in zip(("tx", "rx"), gains, strict=False):
        keys.values.setdefault(f"{side}_gains", values)


def _board(keys: Keys, profile: Profile | None) -> Board | None:
    if "board" in keys:
        return named_board(keys)
    if profile is not None and profile.geometry is not None:
        return recognised(profile.geometry, keys)
    if profile is not None and profile.platform in BOARDS and "rx_offsets" not in keys:
        warn(f"the board is assumed to be {profile.platform}, from the profile's comment: set board")
        return BOARDS[profile.platform]
    return None


def _channels(keys: Keys, side: str, count: int, board: Board | None) -> np.ndarray:
    """The channel, from 0, of each transmitter or receiver in the samples."""
    key = f"{side}_channels"
    if key in keys:
        channels = listed_channels(keys, key)
        if len(channels) == count:
            return channels
        if f"{side}_offsets" not in keys:
            warn(f"{key} {brief(channels + 1)} is ignored, since the samples have {count} {side}")
    places = np.array(getattr(board, side, ())).reshape(-1, 2)
    if count >= len(places) or f"{side}_offsets" in keys:
        return np.arange(count)
    # TI's profiles for two transmitters fire the pair that stands level.
    level = np.flatnonzero(places[:, 1] == places[0, 1])
    channels = level if len(level) == count else np.arange(count)
    if count > 1:
        warn(f"{key} {brief(channels + 1)} are assumed: set them, in the order of the samples")
    return channels


def listed_channels(keys: Keys, key: str) -> np.ndarray:
    """The channels that `key` numbers from 1, numbered from 0."""
    numbers = keys.vector(key)
    if (numbers != numbers.round()).any() or not 1 <= numbers.min() <= numbers.max() <= 4:
        raise ValueError(f"{key} must be whole numbers from 1 to 4, got {brief(numbers)}")
    return numbers.astype(int) - 1


def _assume_offsets(keys: Keys, channels: dict[str, np.ndarray]) -> None:
    """Those of the BOOST boards, at half a wavelength."""
    used, ranks = np.unique(channels["tx"], return_inverse=True)
    if len(used) > 3:
        keys.array("tx_offsets")
    three = np.array(BOARDS["xwr1843boost"].tx) / 2
    usual = {
        "tx_offsets": three[ranks] if len(used) == 3 else 2.0 * ranks,
        "rx_offsets": 0.5 * channels["rx"],
    }
    assumed = {key: offsets for key, offsets in usual.items() if key not in keys}
    keys.values |= assumed
    if shown := [f"{key} {offsets.tolist()}" for key, offsets in assumed.items() if len(offsets) > 1]:
        warn(f"no antenna layout is given, so {' and '.join(shown)} are assumed: set board, or the offsets")


def _gains(profile: Profile | None, board: Board | None, channels: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The gains of the transmitters and of the receivers, or none if all are 1."""
    tx, rx = channels["tx"], channels["rx"]
    factors = None if profile is None else profile.compensation
    if factors is None or tx.max() >= len(factors) or rx.max() >= factors.shape[1]:
        inverted = board is not None and min(board.rx_signs) < 0 and rx.max() < len(board.rx_signs)
        return [np.ones(len(tx)), np.array(board.rx_signs)[rx]] if board and inverted else []
    if not (factors := factors[np.ix_(tx, rx)]).all():
        raise ValueError(
            f"compRangeBiasAndRxChanPhase must not be 0 for a channel in use, got {brief(factors)}"
        )
    # The board multiplies its samples by the factors, and a sample is the conjugate of the echo.
    response = 1 / factors.conj()
    left, sizes, right = np.linalg.svd(response)
    if (rest := np.linalg.norm(sizes[1:]) / sizes[0]) > _SEPARABLE:
        warn(
            f"the profile's calibration is {rest:.0%} from a product of tx and rx gains: the nearest is used"
        )
    return [g * np.sqrt(len(g)) * np.exp(-1j * np.angle(g[0])) for g in (left[:, 0], right[0])]

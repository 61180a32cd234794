"""The antennas of TI's evaluation boards.

Places and the 60 GHz spacings are those of antenna_geometry.c in the mmWave SDK and the Radar Toolbox; signs
are the antPhaseRot of TI's people-tracking profiles. TI counts places leftwards and downwards.
"""

import re
from dataclasses import dataclass

import numpy as np

from torchsbl.io.keys import Keys, brief, warn
from torchsbl.model.radar import LIGHT_SPEED

Places = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Board:
    """Each channel's place, (left, up) in steps of `spacing` metres; None where TI states no spacing."""

    tx: Places
    rx: Places = ((0, 0), (1, 0), (2, 0), (3, 0))
    spacing: float | None = None
    rx_signs: tuple[int, ...] = (1, 1, 1, 1)
    band_ghz: tuple[int, int] = (76, 81)

    def has_places_of(self, other: "Board") -> bool:
        return all(
            len(a) == len(b) and not np.ptp(np.subtract(a, b), axis=0).any()
            for a, b in ((self.tx, other.tx), (self.rx, other.rx))
        )


_THREE: Places = ((0, 0), (2, 1), (4, 0))
_SIXTY = (57, 64)
BOARDS = {
    "xwr1443boost": Board(_THREE),
    "xwr1642boost": Board(((0, 0), (4, 0))),
    "xwr1843boost": Board(_THREE),
    "xwr1843aop": Board(((0, 0), (0, -1), (0, -2)), ((3, 0), (2, 0), (1, 0), (0, 0))),
    "xwr6843isk": Board(_THREE, spacing=2.5e-3, band_ghz=_SIXTY),
    "xwr6843ods": Board(
        ((0, 0), (2, 0), (2, -2)), ((0, 0), (0, -1), (1, -1), (1, 0)), 2.426e-3, (1, -1, -1, 1), _SIXTY
    ),
    "xwr6843aop": Board(
        ((0, 0), (2, -2), (0, -2)), ((1, -1), (1, 0), (0, -1), (0, 0)), 2.5e-3, (1, -1, 1, -1), _SIXTY
    ),
}


def named_board(keys: Keys) -> Board:
    """The board that the key `board` names, spelt as on TI's pages: IWR6843ISK-ODS, AWR1843AOPEVM."""
    given = " ".join(keys.words("board"))
    name = re.sub(r"^[aix]?wr|^(?=\d)", "xwr", re.sub(r"[\W_]|evm$", "", given.lower())).replace(
        "iskods", "ods"
    )
    board = BOARDS.get(name) or BOARDS.get(f"{name}boost")
    if board is None:
        names = ", ".join(f"i{name[1:]}" for name in BOARDS)
        raise ValueError(f"board must be one of {names}, or its awr twin, got {given}: or give the offsets")
    if not _in_band(board, keys):
        low, high = board.band_ghz
        raise ValueError(
            f"carrier_hz of the board {given} must be {low} to {high} GHz, got {keys.number('carrier_hz'):g}"
        )
    return board


def recognised(board: Board, keys: Keys) -> Board:
    """The evaluation board with the places of `board`, which gives it a spacing; or else `board`."""
    return next((b for b in BOARDS.values() if _in_band(b, keys) and b.has_places_of(board)), board)


def place_elements(keys: Keys, board: Board, channels: dict[str, np.ndarray]) -> None:
    """Fill in the offsets that `keys` lack, for `channels` of each side, numbered from 0."""
    missing = [side for side in channels if f"{side}_offsets" not in keys]
    spacing = keys.positive("element_spacing_m") if "element_spacing_m" in keys else board.spacing
    if missing and spacing is None:
        warn("the board's elements are assumed to be half a wavelength apart: set element_spacing_m")
    step = 0.5 if spacing is None else spacing * keys.positive("carrier_hz") / LIGHT_SPEED
    for side in missing:
        places = np.array(getattr(board, side), float)
        if channels[side].max() >= len(places):
            raise ValueError(
                f"{side}_channels must be 1 to {len(places)} on this board, got {brief(channels[side] + 1)}"
            )
        offsets = step * places[channels[side]]
        keys.values[f"{side}_offsets"] = offsets if np.ptp(offsets[:, 1]) else offsets[:, 0]


def _in_band(board: Board, keys: Keys) -> bool:
    return board.band_ghz[0] <= keys.positive("carrier_hz") / 1e9 <= board.band_ghz[1]

"""Signal models that a `Radar` cannot express. Each is written as a user's own would be."""

from torchsbl.models.near_field import NearField
from torchsbl.models.surface import ReconfigurableSurface
from torchsbl.models.wide_band import WideBand

__all__ = ["NearField", "ReconfigurableSurface", "WideBand"]

"""Rival estimators. All but `NewtonisedOMP` are told the number of scatterers, clutter points included."""

from torchsbl.baselines.music import MUSIC
from torchsbl.baselines.nomp import NewtonisedOMP
from torchsbl.baselines.reweighted import MFOCUSS, OnGridSBL
from torchsbl.baselines.somp import SOMP

__all__ = ["MFOCUSS", "MUSIC", "SOMP", "NewtonisedOMP", "OnGridSBL"]

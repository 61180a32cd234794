"""Off-grid sparse Bayesian learning for bistatic MIMO radar."""

from torchsbl.estimate import Estimate, Status
from torchsbl.model.ambiguity import AmbiguityWarning
from torchsbl.model.arrays import Array
from torchsbl.model.radar import Radar
from torchsbl.model.waveforms import OFDM, Chirp, Pulses
from torchsbl.sbl.fast import FastSBL

__all__ = ["OFDM", "AmbiguityWarning", "Array", "Chirp", "Estimate", "FastSBL", "Pulses", "Radar", "Status"]

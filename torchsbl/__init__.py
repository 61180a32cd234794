"""Off-grid sparse Bayesian learning for bistatic MIMO radar."""

from torchsbl.calibration import calibrate
from torchsbl.estimate import Estimate, Status
from torchsbl.fmcw import FrameEstimator
from torchsbl.geometry import Location, locate
from torchsbl.io import Capture, CaptureWarning, load_capture, save_capture
from torchsbl.model.ambiguity import AmbiguityWarning
from torchsbl.model.arrays import Array
from torchsbl.model.radar import Radar
from torchsbl.model.waveforms import OFDM, Chirp, Pulses
from torchsbl.sbl.block_mm import BlockMMSBL
from torchsbl.sbl.fast import FastSBL
from torchsbl.sbl.unrolled import UnrolledSBL

__all__ = [
    "OFDM",
    "AmbiguityWarning",
    "Array",
    "BlockMMSBL",
    "Capture",
    "CaptureWarning",
    "Chirp",
    "Estimate",
    "FastSBL",
    "FrameEstimator",
    "Location",
    "Pulses",
    "Radar",
    "Status",
    "UnrolledSBL",
    "calibrate",
    "load_capture",
    "locate",
    "save_capture",
]

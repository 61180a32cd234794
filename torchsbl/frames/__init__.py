"""Raw FMCW frames: `torchsbl.FrameEstimator` finds their scatterers, and `find_objects` groups them."""

from torchsbl.frames.objects import Objects, find_objects
from torchsbl.frames.synthesis import simulate_frame

__all__ = ["Objects", "find_objects", "simulate_frame"]

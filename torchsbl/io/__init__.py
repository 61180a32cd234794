"""Capture files in; reports and pictures out."""

from torchsbl.io.capture import Capture, load_capture, save_capture
from torchsbl.io.keys import CaptureWarning

__all__ = ["Capture", "CaptureWarning", "load_capture", "save_capture"]

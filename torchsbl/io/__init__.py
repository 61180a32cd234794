"""Capture files in; reports out."""

from torchsbl.io.capture import Capture
from torchsbl.io.capture_file import load_capture, save_capture
from torchsbl.io.keys import CaptureWarning
from torchsbl.io.report import Report

__all__ = ["Capture", "CaptureWarning", "Report", "load_capture", "save_capture"]

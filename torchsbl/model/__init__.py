"""Arrays, waveforms and the echo of a point scatterer."""

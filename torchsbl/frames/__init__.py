"""Raw FMCW frames."""

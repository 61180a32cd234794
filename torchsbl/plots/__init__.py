"""Pictures of results, as Matplotlib figures. Importing this loads Matplotlib; `import torchsbl` does not."""

from torchsbl.plots.figures import doppler_time, save, scene

__all__ = ["doppler_time", "save", "scene"]

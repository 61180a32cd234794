"""Training of `UnrolledSBL`. The loss needs PyTorch alone; `run` needs the `experiments` extra."""

from torchsbl.experiments.training.loss import soft_gospa

__all__ = ["soft_gospa"]

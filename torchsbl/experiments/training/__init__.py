"""Training of `UnrolledSBL`. The losses need PyTorch alone; `run` needs the `experiments` extra."""

from torchsbl.experiments.training.loss import prior_loss, soft_gospa

__all__ = ["prior_loss", "soft_gospa"]

"""The evaluations and training. Their modules need the `experiments` extra."""

from torchsbl.experiments.scenes import scene_from_keys

__all__ = ["scene_from_keys"]

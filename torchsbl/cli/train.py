"""The training command."""

from typing import Any

from torchsbl.cli.hydra_app import launch


def main() -> None:
    launch("train", _task)


def _task(config: Any) -> None:
    from torchsbl.experiments.training.run import train

    train(config)

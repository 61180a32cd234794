"""One training run, from its config."""

import math
import pickle
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from hydra.utils import instantiate
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from omegaconf import DictConfig, OmegaConf

from torchsbl.estimators.unrolled import UnrolledSBL
from torchsbl.experiments.training.data import Recorded, Simulated
from torchsbl.experiments.training.module import Schedule, Trainee

_T = TypeVar("_T")

_FORMAT_VERSION = 1
_LONGEST_GRADIENT = 0.1  # a scene on the edge of a gate has a gradient far above the others'


def train(config: DictConfig) -> None:
    """Train as conf/train.yaml describes, from the checkpoint in `output_dir` if there is one."""
    folder, schedule = Path(config.output_dir), _built("training", Schedule, config.training)
    scenes = _scenes(config, schedule)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.seed)
        estimator = _built(
            "estimator", instantiate(config.estimator, _partial_=True), {"radar": scenes.radar}
        )
    if not isinstance(estimator, UnrolledSBL):
        raise ValueError(f"estimator must be an UnrolledSBL, got {type(estimator).__name__}")
    record, checkpoint = _Record(config, estimator), folder / "last.ckpt"
    if checkpoint.exists():
        record.check(checkpoint)
    trainer = _trainer(config, schedule, record)
    if schedule.scenes_per_epoch % trainer.world_size or schedule.validation_scenes % trainer.world_size:
        raise ValueError(
            f"scenes_per_epoch and validation_scenes must divide among {trainer.world_size} processes, "
            f"got {schedule.scenes_per_epoch} and {schedule.validation_scenes}"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec")
        warnings.filterwarnings("ignore", "Checkpoint directory .* is not empty")
        trainer.fit(
            Trainee(estimator, scenes, schedule), ckpt_path=checkpoint if checkpoint.exists() else None
        )


def _trainer(config: DictConfig, schedule: Schedule, record: Callback) -> Trainer:
    fixed = partial(
        Trainer,
        max_epochs=schedule.epochs,
        logger=CSVLogger(config.output_dir, "logs"),
        callbacks=[record, ModelCheckpoint(config.output_dir, "last", enable_version_counter=False)],
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
    )
    if taken := sorted(set(config.trainer) & set(fixed.keywords)):
        raise ValueError(f"trainer must leave {', '.join(taken)} to this command")
    defaults = {
        "gradient_clip_val": _LONGEST_GRADIENT,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return _built("trainer", fixed, {**defaults, **config.trainer})


def _built(key: str, kind: Callable[..., _T], arguments: Mapping[Any, Any]) -> _T:
    try:
        return kind(**arguments)
    except (TypeError, MisconfigurationException) as error:
        raise ValueError(f"{key}: {error}") from error


def _scenes(config: DictConfig, schedule: Schedule) -> Simulated | Recorded:
    if not isinstance(config.seed, int) or config.seed < 0:
        raise ValueError(f"seed must be an integer, not negative, got {config.seed}")
    if captures := config.captures:
        paths = [captures] if isinstance(captures, str) else list(captures)
        return Recorded(paths, schedule.validation_scenes, config.seed)
    span = config.scnr_db
    span = (span, span) if isinstance(span, int | float) else span and tuple(span)
    return Simulated(instantiate(config.radar), instantiate(config.scene), span, config.seed)


class _Record(Callback):
    """Writes the config and the best weights, and stamps checkpoints with the settings that made them."""

    def __init__(self, config: DictConfig, estimator: UnrolledSBL) -> None:
        self.config, self.estimator, self.folder = config, estimator, Path(config.output_dir)
        self.best = math.inf
        settings: Any = OmegaConf.to_container(config, resolve=True)
        # A run may be made longer, or move to another machine.
        del settings["output_dir"], settings["trainer"], settings["training"]["epochs"]
        self.stamp = {"format_version": _FORMAT_VERSION, **settings}

    def check(self, path: Path) -> None:
        """Refuse a checkpoint of another run, or one that holds more than tensors and plain values."""
        try:
            stamp = dict(torch.load(path, map_location="cpu", weights_only=True)["torchsbl"])
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} must be a checkpoint of this command: remove it to start anew"
            ) from error
        if changed := [key for key, value in self.stamp.items() if stamp.get(key) != value]:
            raise ValueError(f"{path} is of a run with another {', '.join(changed)}: choose a new output_dir")

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.folder.mkdir(parents=True, exist_ok=True)
            OmegaConf.save(self.config, self.folder / "config.yaml", resolve=True)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        # The gradient does not see a point jump to another echo, so a late epoch can be a worse one.
        if (loss := float(trainer.callback_metrics["validation_gospa"])) < self.best:
            self.best = loss
            if trainer.is_global_zero:
                self.estimator.save(self.folder / "weights.pt")

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"]

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["torchsbl"] = self.stamp

"""What a run leaves on disk: a folder of its own, and a checkpoint that loads."""

import io
import os
import pickle
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from ..errors import writing
from .checkpoints import LAST, PREVIOUS, Origin

ROOT_OPTION = "--trainer.default_root_dir"


def new_version(parent: Path) -> Path:
    """Claim the next `version_N`. Only one of two runs that start together can make a folder."""
    parent.mkdir(parents=True, exist_ok=True)
    numbers = (path.name.removeprefix("version_") for path in parent.glob("version_*"))
    versions = count(max(map(int, filter(str.isdecimal, numbers)), default=-1) + 1)
    while True:
        with suppress(FileExistsError):
            (folder := parent / f"version_{next(versions)}").mkdir()
            return folder


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, so a kill at any moment leaves the older file whole.

    Lightning's own writes in the system's temporary folder, and copies if that is another disk.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        path, partial = Path(path), Path(f"{path}.partial")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with writing(path, ROOT_OPTION), partial.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                os.fsync(file.fileno())
            if path.match(str(LAST)) and path.exists():
                (path.parent / PREVIOUS.parent).mkdir(exist_ok=True)
                path.replace(path.parent / PREVIOUS)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


class LastCheckpoint(Checkpoint):
    """Saves when training starts and after each epoch, so never in the middle of a step."""

    def __init__(self, path: Path, origin: Origin) -> None:
        self.path, self.origin = path, origin

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    on_train_epoch_end = on_train_start

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["config"], checkpoint["folders"] = self.origin
        # `save_hyperparameters` keeps a Path or a module as it is, and torch.load then turns the
        # whole file down. Store them as LightningCLI does, which `load_from_checkpoint` can read.
        for prefix, section in (("", "model"), ("datamodule_", "data")):
            if not _loads_safely(checkpoint.get(key := f"{prefix}hyper_parameters")):
                given = self.origin.settings[section]
                checkpoint[key] = {
                    "_class_path": given["class_path"],
                    "_instantiator": "lightning.pytorch.cli.instantiate_module",
                    **given.get("init_args", {}),
                    **given.get("dict_kwargs", {}),
                }
                checkpoint.pop(f"{prefix}hparams_type", None)


def _loads_safely(value: Any) -> bool:
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        return False
    return True

"""Scoring and exporting AutoAdam's average of the weights, while training goes on from its own."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.distributed.fsdp import FSDPModule

from ..optim.auto_adam import AutoAdam
from .batch_statistics import RecentBatches, Statistics, load_statistics, statistics_of
from .patching import replaced

CHECKPOINT_KEY = "torchopt_ext.training_statistics"


class AverageSupport(Callback):
    """The model holds the average during validation, in every checkpoint, and after the fit.

    So a checkpoint's `state_dict` is the model that was validated. The weights that train are then
    in the optimizer's state, and their BatchNorm statistics under `CHECKPOINT_KEY`.
    """

    def __init__(self) -> None:
        self._undo = ExitStack()
        self._optimizers: list[AutoAdam] = []  # those that average, while the trainer fits
        self._batches = RecentBatches()
        self._training_statistics: Statistics = {}  # set aside while the average is in the model
        self._refreshed: tuple[int, Statistics] = -1, {}  # the average's, at that global step

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop()
        self._optimizers = [
            optimizer
            for optimizer in trainer.optimizers
            if isinstance(optimizer, AutoAdam) and any(g["average"] for g in optimizer.param_groups)
        ]
        self._use_weights(trainer)  # after a resume
        self._training_statistics = {}
        if not self._optimizers:
            return
        # No hook comes before a checkpoint reads the weights.
        save = partial(self._save_checkpoint, trainer, trainer.save_checkpoint)
        self._undo.enter_context(replaced(trainer, "save_checkpoint", save))
        if not pl_module.automatic_optimization and statistics_of(pl_module):
            warnings.warn(
                "Under manual optimization training_step cannot be run again, so AutoAdam's "
                "average is scored with the BatchNorm statistics from training. After the fit, "
                "refresh them with torch.optim.swa_utils.update_bn(loader, model).",
                stacklevel=2,
            )

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._optimizers and pl_module.automatic_optimization:
            self._batches.record(trainer, batch, batch_idx)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._use_average(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._use_weights(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._use_average(trainer)
        self._stop()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._stop()  # the other ranks may not be here to refresh the statistics with

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._training_statistics:
            checkpoint[CHECKPOINT_KEY] = self._training_statistics

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._training_statistics = checkpoint.get(CHECKPOINT_KEY, {})

    def _save_checkpoint(
        self, trainer: Trainer, usual: Callable[..., None], *arguments: Any, **options: Any
    ) -> None:
        with ExitStack() as afterwards:
            if not self._holds_average():
                afterwards.callback(self._use_weights, trainer)
                self._use_average(trainer)
            usual(*arguments, **options)

    def _holds_average(self) -> bool:
        return any(not g["training"] for each in self._optimizers for g in each.param_groups)

    @torch.inference_mode(False)  # which validation turns on
    def _use_average(self, trainer: Trainer) -> None:
        if not self._optimizers or self._holds_average():
            return
        module = trainer.lightning_module
        self._training_statistics = statistics_of(module)
        _reshard(module)
        for optimizer in self._optimizers:
            optimizer.eval()
        step, statistics = self._refreshed
        if step == trainer.global_step:
            load_statistics(module, statistics)
        else:
            self._batches.refresh_statistics(trainer)
            _reshard(module)

    @torch.inference_mode(False)
    def _use_weights(self, trainer: Trainer) -> None:
        if not self._holds_average():
            return
        module = trainer.lightning_module
        self._refreshed = trainer.global_step, statistics_of(module)
        _reshard(module)
        for optimizer in self._optimizers:
            optimizer.train()
        load_statistics(module, self._training_statistics)
        self._training_statistics = {}

    def _stop(self) -> None:
        self._undo.close()
        self._optimizers, self._batches, self._refreshed = [], RecentBatches(), (-1, {})


def _reshard(module: nn.Module) -> None:
    """After a forward pass with no backward, FSDP2 would go on using the weights it gathered."""
    for part in module.modules():
        if isinstance(part, FSDPModule):
            part.reshard()

"""Callbacks that pace a run's logging, stop it if it fails, and resume it in mid-epoch."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from torchopt_ext import Status
from torchopt_ext.lightning import ReportLogger

from .errors import UsageError

POINTS_AN_EPOCH = 5
LONGEST_INTERVAL = 50  # steps; Lightning's own default
CHECK_EVERY = 50  # batches; a check waits for the device
STATISTICS = ("running_mean", "running_var")
NO_STEP = (Status.NOT_FINITE, Status.SKIPPED, Status.LINE_SEARCH_FAILED)


class LogInterval(Callback):
    """Chooses `log_every_n_steps` once the length of an epoch is known."""

    def __init__(self, reports: ReportLogger) -> None:
        self.reports = reports

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        interval = max(1, int(min(steps / POINTS_AN_EPOCH, LONGEST_INTERVAL)))
        trainer.log_every_n_steps = interval  # type: ignore[attr-defined]
        self.reports.every_n_steps = interval


class StopOnFailure(Callback):
    """Raises once the weights are not finite, or a whole epoch's steps have been cancelled."""

    def __init__(self) -> None:
        self._loss: Tensor | None = None
        self._at_start: list[float] = []
        self._at_epoch_start: list[float] = []

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        self._at_start = self._at_epoch_start = _checked_norms(trainer, model)

    def on_before_backward(self, trainer: Trainer, model: LightningModule, loss: Tensor) -> None:
        self._loss = loss.detach()

    def on_train_batch_end(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        if (trainer.fit_loop.batch_idx + 1) % CHECK_EVERY == 0:
            _checked_norms(trainer, model)

    def on_save_checkpoint(self, trainer: Trainer, model: LightningModule, *_: Any) -> None:
        _checked_norms(trainer, model)

    def on_train_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        before, self._at_epoch_start = self._at_epoch_start, _checked_norms(trainer, model)
        # Only for NaN: a model may skip its first epochs, and a line search may end at a kink.
        if trainer.is_last_batch:
            epoch = f"epoch {trainer.current_epoch}"
            self._require_a_step(trainer, before, epoch, [Status.NOT_FINITE])

    def on_train_end(self, trainer: Trainer, model: LightningModule) -> None:
        self._require_a_step(trainer, self._at_start, "the run", NO_STEP)

    def _require_a_step(
        self, trainer: Trainer, before: list[float], span: str, failures: Sequence[Status]
    ) -> None:
        status = self._last_status(trainer)
        failed = status in failures and self._at_epoch_start == before
        if trainer.strategy.reduce_boolean_decision(failed, all=False):
            raise UsageError(f"every step of {span} was cancelled. {status.message}")

    def _last_status(self, trainer: Trainer) -> Status:
        report = getattr(next(iter(trainer.optimizers), None), "report", None)
        status = getattr(report, "status", Status.RUNNING)
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        overflows = scaler is not None and scaler.get_scale() < 1  # it halves at each skipped step
        if status is not Status.RUNNING:
            return status
        if self._loss is None:
            return Status.SKIPPED if trainer.lightning_module.automatic_optimization else status
        return Status.NOT_FINITE if overflows or not self._loss.isfinite().all() else status


def _checked_norms(trainer: Trainer, model: LightningModule) -> list[float]:
    """The norm of each trained tensor. Raises if one is not finite, or a BatchNorm statistic."""
    weights = [p.detach() for p in model.parameters() if p.requires_grad and not is_lazy(p)]
    statistics = [
        b for key, b in model.named_buffers() if key.endswith(STATISTICS) and not is_lazy(b)
    ]
    norms = [float(each.abs().sum(dtype=torch.float32)) for each in weights + statistics]
    if not trainer.strategy.reduce_boolean_decision(math.isfinite(sum(norms))):
        raise UsageError(
            f"training diverged: after {trainer.global_step:,} steps the model holds NaN or "
            "infinity. Check the data, or start again with a lower lr."
        )
    return norms[: len(weights)]


class ExactResume(Callback):
    """Makes a resumed run go on with the very next batch, wherever a limit stopped it.

    Left alone, Lightning drops the rest of the epoch, or fills it with the epoch's first batches.
    """

    def __init__(self) -> None:
        self._batches_to_skip = 0
        self._generator: Tensor | None = None

    def on_save_checkpoint(self, trainer: Trainer, model: LightningModule, saved: Any) -> None:
        states = trainer.strategy.all_gather(torch.get_rng_state().to(trainer.strategy.root_device))
        saved["generators"] = states.view(trainer.world_size, -1).cpu()

    def on_load_checkpoint(self, trainer: Trainer, model: LightningModule, saved: Any) -> None:
        if trainer.state.fn != "fit" or "loops" not in saved:
            return
        loop = saved["loops"]["fit_loop"]
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        if batches["is_last_batch"] and epochs["total"]["processed"] >= epochs["total"]["started"]:
            _count_epochs(epochs, unfinished=0)
            batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
        elif (seen := batches["current"]["processed"]) and not batches["is_last_batch"]:
            _count_epochs(epochs, unfinished=1)
            self._batches_to_skip = 0 if "combined_loader" in loop["state_dict"] else seen
            if len(saved.get("generators", ())) == trainer.world_size:
                self._generator = saved["generators"][trainer.global_rank].cpu().clone()

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        if self._batches_to_skip:
            fetcher: Any = trainer.fit_loop._data_fetcher
            rest = iter(fetcher.iterator.__next__, None)  # its own `__iter__` would start afresh
            fetcher.iterator = islice(rest, self._batches_to_skip - fetcher.fetched, None)
            if fetcher.fetched:  # a loader with no length is read one batch ahead
                next(fetcher)
        if self._generator is not None:
            torch.set_rng_state(self._generator)
        self._batches_to_skip, self._generator = 0, None


def _count_epochs(progress: dict[str, dict[str, int]], unfinished: int) -> None:
    for count in progress.values():
        count["processed"] = count["completed"] = count["started"] - unfinished

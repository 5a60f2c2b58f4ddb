"""What the recipes share: choosing the optimizer, and logging accepted points only."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor

from .batches import derived_seed
from .schedule import Progress, scheduled

__all__ = ["Recipe"]


class Recipe(LightningModule, ABC):
    """A model that any optimizer trains under automatic optimization.

    A subclass writes `measure`. The attributes are set by the command, or by hand before `fit`.

    Attributes:
        make_optimizer: Builds the optimizer from the parameters.
        make_scheduler: Builds a scheduler that steps once an epoch. It takes the place of `anneal`.
        anneal: Whether `lr` falls to zero along half a cosine, step by step, over the run.
        progress: The share of the run that is done after so many steps, if `anneal` should not
            take it from the trainer's limits.
        closure_calls: Calls of `training_step` so far, trials included.
        own_data: In a recipe that has its own loaders, what they hold, in words.
    """

    def __init__(self) -> None:
        super().__init__()
        self.make_optimizer: OptimizerCallable = torch.optim.AdamW
        self.make_scheduler: LRSchedulerCallable | None = None
        self.anneal = False
        self.progress: Progress | None = None
        self.closure_calls = 0
        self.own_data: str | None = None
        self._seed = torch.initial_seed()
        self._accepted: dict[str, Tensor] = {}
        self._epoch: list[dict[str, Tensor]] = []

    @abstractmethod
    def measure(self, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        """The `loss` on a batch, and any other metric to log."""

    def setup(self, stage: str) -> None:
        # Lightning loads a checkpoint before it casts the model, which would round float64 weights.
        self.trainer.precision_plugin.convert_module(self)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        metrics = self.measure(batch)
        batches: Any = self._trainer and self.trainer.fit_loop.epoch_loop.batch_progress.total
        if batches and batches.started == batches.processed:  # a refresh of BatchNorm, not a step
            return metrics["loss"]
        self.closure_calls += 1
        # A step's first call is at the point that the last step accepted. The others are trials.
        if not self._accepted:
            self._accepted = {name: value.detach().clone() for name, value in metrics.items()}
        return metrics["loss"]

    def on_train_batch_end(self, outputs: Any, batch: Sequence[Tensor], batch_idx: int) -> None:
        metrics, self._accepted = self._accepted, {}
        self._epoch.append(metrics)
        # One `log` costs about as much as a step of these models, so call it only when it is read.
        interval = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.trainer.should_stop or (interval and self.global_step % interval == 0):
            for name, value in metrics.items():
                self.log(f"train/{name}", value, prog_bar=name == "loss")
            self.log("train/closure_calls", float(self.closure_calls))

    def on_train_epoch_end(self) -> None:
        steps, self._epoch = self._epoch, []
        for name in steps[0] if steps else ():
            mean = torch.stack([metrics[name] for metrics in steps]).mean()
            self.log(f"train/{name}_epoch", mean, sync_dist=True)

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._score("val", batch)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self._score("test", batch)

    def _score(self, group: str, batch: Sequence[Tensor]) -> None:
        for name, value in self.measure(batch).items():
            tag, size = f"{group}/{name}", len(batch[0])
            self.log(tag, value, prog_bar=name != "loss", batch_size=size, sync_dist=True)

    def on_train_epoch_start(self) -> None:
        # Checkpoints hold no generator, so dropout's masks are made to depend on the epoch alone.
        torch.manual_seed(derived_seed(self._seed, self.current_epoch, self.global_rank, 1))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["closure_calls"] = self.closure_calls

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.closure_calls = checkpoint.get("closure_calls", 0)

    def configure_optimizers(self) -> Any:
        return scheduled(self, self.make_optimizer, self.make_scheduler, self.anneal, self.progress)

"""Training one model with one optimizer until a budget of passes over the data is spent."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torchopt_ext.lightning import OptimizerSupport

from ..batches import Slices
from ..classifiers import Classifier
from ..data import Images

POINTS_ON_A_CURVE = 30


@dataclass(frozen=True)
class Entrant:
    """An optimizer, with the batch size that suits it. None is the whole training set."""

    label: str
    optimizer: Callable[..., torch.optim.Optimizer]
    batch_size: int | None
    options: dict[str, Any] = field(default_factory=dict)
    small_model: bool = False
    max_steps: int = -1


class Standing(NamedTuple):
    passes: float
    seconds: float
    train_loss: float
    val_accuracy: float


def score(model: Classifier, batches: Any) -> dict[str, float]:
    """The mean of each metric over all samples, in evaluation mode."""
    was_training = model.training
    model.eval()
    totals: dict[str, Tensor] = {}
    samples = 0
    with torch.no_grad():
        for batch in batches:
            samples += len(batch[0])
            for name, value in model.measure([each.to(model.device) for each in batch]).items():
                totals[name] = totals.get(name, 0) + value * len(batch[0])
    model.train(was_training)
    return {name: float(total) / samples for name, total in totals.items()}


class Budget(Callback):
    """Stops training after `passes` over the training set, and traces the curve off the clock.

    A closure call costs its batch, and so does a product with the Hessian.
    """

    def __init__(self, passes: float, data: Images, show: Callable[[Standing], None]) -> None:
        self.passes, self.data, self.show = passes, data, show
        self.curve: list[Standing] = []
        self.spent, self.products, self._started = 0.0, 0, 0.0
        self.support = OptimizerSupport()

    def share_spent(self, step: int) -> float:
        return self.spent / self.passes

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trace(trainer, pl_module, seconds=0.0)

    def on_train_batch_end(
        self, trainer: Trainer, model: Any, outputs: Any, batch: Sequence[Tensor], batch_idx: int
    ) -> None:
        if report := getattr(trainer.optimizers[0], "report", None):
            self.products += int(report.details.get("cg_iterations", 0))
        calls = model.closure_calls + self.products
        self.spent = calls * len(batch[0]) / len(self.data.splits.train.labels)
        trainer.should_stop = self.spent >= self.passes or trainer.global_step == trainer.max_steps
        last = self.curve[-1]
        if trainer.should_stop or self.spent - last.passes >= self.passes / POINTS_ON_A_CURVE:
            if model.device.type != "cpu":
                torch.accelerator.synchronize()
            self._trace(trainer, model, last.seconds + time.perf_counter() - self._started)

    def _trace(self, trainer: Trainer, model: Any, seconds: float) -> None:
        self.support.on_validation_start(trainer, model)  # which puts in an average of the weights
        loss = score(model, Slices(self.data.splits.train))["loss"]
        accuracy = score(model, self.data.val_dataloader())["accuracy"]
        self.support.on_validation_end(trainer, model)
        self.curve.append(Standing(self.spent, seconds, loss, accuracy))
        self.show(self.curve[-1])
        for logger in trainer.loggers:
            metrics = {"by_pass/train_loss": loss, "by_pass/val_accuracy": accuracy}
            logger.log_metrics(metrics, step=round(self.spent))
        self._started = time.perf_counter()

"""Learning-rate schedules, in the form that `configure_optimizers` returns."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable, ReduceLROnPlateau
from torch.optim.lr_scheduler import LambdaLR

from .errors import UsageError

Progress = Callable[[int], float]
"""The share of a run that is done after a number of steps."""


def scheduled(
    model: LightningModule,
    make_optimizer: OptimizerCallable,
    make_scheduler: LRSchedulerCallable | None,
    anneal: bool,
    progress: Progress | None = None,
) -> Any:
    """The model's optimizer, and a scheduler that steps once an epoch if one is given.

    Otherwise, with `anneal`, `lr` falls to zero along half a cosine, step by step.
    """
    optimizer = make_optimizer(model.parameters())
    if make_scheduler:
        scheduler = make_scheduler(optimizer)
        monitor = scheduler.monitor if isinstance(scheduler, ReduceLROnPlateau) else None
        return [optimizer], [{"scheduler": scheduler, "monitor": monitor}]
    if not anneal:
        return optimizer
    # Counting the steps opens the loaders, which must wait until a checkpoint has given them back
    # their positions. So the first step's rate is found without it.
    done = cache(partial(_progress_of, model.trainer))

    def factor(step: int) -> float:
        return (1 + math.cos(math.pi * min((progress or done())(step), 1))) / 2 if step else 1

    cosine = LambdaLR(optimizer, factor)
    return [optimizer], [{"scheduler": cosine, "interval": "step"}]


def _progress_of(trainer: Trainer) -> Progress:
    """Progress in steps. If their number is unknown, in epochs, and failing that in time."""
    steps, epochs = trainer.estimated_stepping_batches, trainer.max_epochs
    if 0 <= steps < math.inf:
        return lambda step: step / max(steps, 1)
    if epochs and epochs > 0:  # a loader with no length
        return lambda _: trainer.current_epoch / epochs
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
            limit = timer.time_elapsed() + remaining
            # Each rank has its own clock, and all of them must use the same rate.
            return lambda _: trainer.strategy.broadcast(
                timer.time_elapsed() / limit if limit else 1
            )
    raise UsageError(
        "the cosine schedule needs a run that ends. Set --trainer.max_epochs, max_steps or "
        "max_time, or --anneal false."
    )

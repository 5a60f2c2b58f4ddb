"""The one callback that does whatever an optimizer needs from a trainer."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, Trainer

from .averaging import AverageSupport
from .line_search import LineSearchSupport
from .supply_loss import SupplyLoss

# Each part is a callback that meets one need, and does nothing for an optimizer without that need.
PARTS: tuple[type[Callback], ...] = (SupplyLoss, LineSearchSupport, AverageSupport)


class OptimizerSupport(Callback):
    """Look at the trainer's optimizers, and do what each needs.

    It does nothing where nothing is needed, so it is safe in any config.

    - A line-search optimizer gets a closure under `16-mixed`, and one that covers all of a step's
      micro-batches under `accumulate_grad_batches`. There `Newton` and `NewtonCG` get
      `recompute=True`. Trial points are kept out of `self.log` and the module's torchmetrics.
    - With `AutoAdam(average=True)`, the model holds the average during validation, in every
      checkpoint's `state_dict`, and after the fit. BatchNorm's statistics are measured for it by
      running `training_step` again on the last 20 batches (at most 256 MB of them are kept), with
      `self.log`, torchmetrics, buffers and random numbers left as they were.
    - `PolyakAdam` gets its loss, as from `SupplyLoss`.

    Example:
        >>> trainer = Trainer(accumulate_grad_batches=4, callbacks=OptimizerSupport(), logger=False)
    """

    def __init__(self) -> None:
        self._parts = [part() for part in PARTS]


def _passed_to_parts(hook: str) -> Callable[..., None]:
    def call(self: OptimizerSupport, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        # If a config lists this callback twice, the second must not do the work again.
        if self is next(each for each in callbacks if isinstance(each, OptimizerSupport)):
            for part in self._parts:
                getattr(part, hook)(trainer, *args, **kwargs)

    return call


for _hook in vars(Callback):
    if _hook.startswith(("on_", "setup", "teardown")) and any(_hook in vars(p) for p in PARTS):
        setattr(OptimizerSupport, _hook, _passed_to_parts(_hook))

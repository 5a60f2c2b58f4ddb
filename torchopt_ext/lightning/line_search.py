"""Giving a line search a closure for the whole step, under accumulation and fp16 too."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.core.optimizer import do_nothing_closure
from lightning.pytorch.plugins import MixedPrecision, Precision
from torch import Tensor
from torch.optim import Optimizer

from ..optim.closure.diagnostics import missing_closure
from ..optim.closure.evaluation import Closure
from ..optim.search_optimizer import SearchOptimizer
from .batches import BatchKeeper
from .patching import replaced, unlogged
from .window import Window


class LineSearchSupport(Callback):
    """While the trainer fits, this stands in for two methods of its strategy and its plugin.

    No hook would do: none sees the closure, and under `16-mixed` Lightning withholds it.
    """

    def __init__(self) -> None:
        self._undo = ExitStack()
        self._window: Window | None = None
        self._keeper = BatchKeeper()
        self._run_again: Callable[[], Any] | None = None  # the batch of a step that has only one

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._undo.close()
        self._keeper, self._run_again = BatchKeeper(), None
        if any(isinstance(optimizer, SearchOptimizer) for optimizer in trainer.optimizers):
            for owner, name, ours in (
                (trainer.strategy, "training_step", self._training_step),
                (trainer.precision_plugin, "optimizer_step", self._optimizer_step),
            ):
                method = partial(ours, trainer, getattr(owner, name))
                self._undo.enter_context(replaced(owner, name, method))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._window = None  # an epoch may have been cut short

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._undo.close()
        self._window = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.on_train_end(trainer, pl_module)

    def _training_step(self, trainer: Trainer, usual: Callable[..., Any], *arguments: Any) -> Any:
        if not trainer.lightning_module.automatic_optimization:
            return usual(*arguments)
        if trainer.accumulate_grad_batches > 1:
            self._window = self._window or Window(trainer.strategy, self._keeper)
            return self._window.record(usual, *arguments)
        if self._run_again:
            return self._run_again()
        output, self._run_again = self._keeper.run(usual, *arguments)
        return output

    def _optimizer_step(
        self,
        trainer: Trainer,
        usual: Callable[..., Any],
        optimizer: Optimizer,
        model: LightningModule,
        closure: Closure,
        **options: Any,
    ) -> Any:
        if not isinstance(optimizer, SearchOptimizer):
            return usual(optimizer, model=model, closure=closure, **options)
        if closure is do_nothing_closure:  # manual optimization
            raise missing_closure(optimizer._name)
        plugin, calls = trainer.precision_plugin, count(1)

        def logged_once() -> Any:
            if next(calls) == 2:
                stack.enter_context(unlogged(model))
            return closure()

        self._run_again = None
        with ExitStack() as stack:
            stack.callback(setattr, self, "_run_again", None)
            if trainer.accumulate_grad_batches > 1:
                closure = stack.enter_context(self._whole_window(trainer, optimizer, closure))
            if isinstance(plugin, MixedPrecision) and plugin.scaler is not None:
                optimizer.attach(scaler=plugin.scaler)
                closure = partial(_unscaled, closure, plugin.scaler, optimizer)
                usual = partial(Precision.optimizer_step, plugin)  # which passes the closure on
            return usual(optimizer, model=model, closure=logged_once, **options)

    @contextmanager
    def _whole_window(
        self, trainer: Trainer, optimizer: SearchOptimizer, last: Closure
    ) -> Iterator[Closure]:
        """Finish Lightning's pass with its `last` micro-batch, and yield a closure for them all."""
        last()
        window, self._window, record = self._window, None, optimizer._record
        assert window is not None
        for options in (optimizer.defaults, *optimizer.param_groups):
            if "recompute" in options:
                options["recompute"] = True

        def closure() -> Tensor | None:
            if record.trainers_loss is not None:
                return record.trainers_loss
            with unlogged(trainer.lightning_module):
                return window.repeat(optimizer)

        record.trainers_loss = window.recorded_loss(trainer.accumulate_grad_batches)
        restore = window.snapshot()
        try:
            yield closure
        finally:
            record.trainers_loss = None
            restore()


def _unscaled(closure: Closure, scaler: torch.GradScaler, optimizer: Optimizer) -> Any:
    """Lightning's hooks and its clipping, which follow the closure, expect the true gradient."""
    loss = closure()
    scaler.unscale_(optimizer)
    return loss

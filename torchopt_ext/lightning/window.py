"""The micro-batches of one optimizer step, kept so that a line search can run them again."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.strategies import ParallelStrategy, Strategy
from torch import Tensor
from torch.optim import Optimizer

from ..optim.closure.buffers import snapshot_buffers
from ..optim.objective.replay import Restore, snapshot_device_generator, snapshot_host_generators
from .batches import BatchKeeper, tensors_in

_NONE_ON_ONE_RANK = (
    "training_step returned None at a trial point of the line search, which the other ranks cannot "
    "follow. Return the loss, even if it is NaN."
)


@dataclass
class MicroBatch:
    training_step: Callable[[], Any]
    rows: int  # 0 if its tensors differ in length
    restore_generators: Restore
    loss: Tensor  # in Lightning's own pass


class Window:
    """Records Lightning's pass over the micro-batches, and repeats it at other parameters.

    The window's loss is the mean of theirs, weighted by their rows: that of the one large batch.
    """

    def __init__(self, strategy: Strategy, keeper: BatchKeeper) -> None:
        self.strategy, self.keeper = strategy, keeper
        self.parts: list[MicroBatch] = []
        self._restore_buffers = self._snapshot_buffers()

    def record(self, training_step: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        """Run `training_step`, and keep the micro-batch unless that returns None."""
        restore_generators = self._snapshot_generators()
        lengths = {len(tensor) for tensor in tensors_in(batch) if tensor.ndim}
        output, run_again = self.keeper.run(training_step, batch, *rest)
        if isinstance(loss := _loss_in(output), Tensor):
            rows = lengths.pop() if len(lengths) == 1 else 0
            self.parts.append(
                MicroBatch(run_again, rows, restore_generators, loss.detach().clone())
            )
        return output

    def recorded_loss(self, full_size: int) -> Tensor | None:
        """The window's loss, if `.grad` holds its gradient: Lightning weighs each part 1/size."""
        regular = self._divisors() == [full_size] * full_size
        if not self.strategy.reduce_boolean_decision(regular):
            return None
        return _total([part.loss / full_size for part in self.parts])

    def repeat(self, optimizer: Optimizer) -> Tensor | None:
        """Compute the loss and gradient again, with one micro-batch's graph at a time."""
        optimizer.zero_grad()
        self._restore_buffers()
        losses = []
        for part, divisor in zip(self.parts, self._divisors(), strict=True):
            part.restore_generators()
            with self._reduction(is_due=part is self.parts[-1]):
                if (loss := _loss_in(part.training_step())) is None:
                    if getattr(self.strategy, "world_size", 1) > 1:
                        raise RuntimeError(_NONE_ON_ONE_RANK)
                    return None  # at a trial point, which then counts as too far
                loss = loss / divisor
                losses.append(loss.detach().clone())
                self.strategy.backward(loss, optimizer)
        return _total(losses) if losses else None

    def snapshot(self) -> Restore:
        """Of all that `repeat` winds back."""
        return _together(self._snapshot_buffers(), self._snapshot_generators())

    def _divisors(self) -> list[float]:
        rows = [part.rows for part in self.parts]
        return [sum(rows) / each if all(rows) else len(rows) for each in rows]

    def _reduction(self, is_due: bool) -> AbstractContextManager[Any]:
        if is_due or not isinstance(self.strategy, ParallelStrategy):
            return nullcontext()
        return self.strategy.block_backward_sync()

    def _snapshot_buffers(self) -> Restore:
        assert self.strategy.lightning_module is not None
        return snapshot_buffers(list(self.strategy.lightning_module.modules()))

    def _snapshot_generators(self) -> Restore:
        devices = {torch.device("cpu"), self.strategy.root_device}
        return _together(snapshot_host_generators(), *map(snapshot_device_generator, devices))


def _loss_in(output: Any) -> Any:
    return output.get("loss") if isinstance(output, Mapping) else output


def _total(losses: list[Tensor]) -> Tensor:
    return torch.stack([loss.reshape(()) for loss in losses]).sum()


def _together(*restores: Restore) -> Restore:
    return lambda: [restore() for restore in restores]

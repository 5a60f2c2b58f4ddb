"""Giving `PolyakAdam` the loss where Lightning hides it."""

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from ..optim.polyak_adam import PolyakAdam


class SupplyLoss(Callback):
    """Give `PolyakAdam` the loss where Lightning hides it, and the gradient before clipping.

    It is needed under `16-mixed`, `accumulate_grad_batches`, `gradient_clip_val` and manual
    optimization, and `OptimizerSupport` includes it. It sums the losses that were differentiated
    since the last optimizer step. It does nothing for other optimizers, and never syncs with the
    host.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(accumulate_grad_batches=4, callbacks=[SupplyLoss()], logger=False)
    """

    def __init__(self) -> None:
        self._losses: list[Tensor] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._losses = []

    def on_before_backward(
        self, trainer: Trainer, pl_module: LightningModule, loss: Tensor
    ) -> None:
        if not any(isinstance(optimizer, PolyakAdam) for optimizer in trainer.optimizers):
            return
        loss = loss.detach().to(torch.promote_types(loss.dtype, torch.float32), copy=True)
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        if scaler is not None:
            loss /= scaler.scale(torch.ones_like(loss))  # `get_scale` would sync with the host
        self._losses.append(loss)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer
    ) -> None:
        losses, self._losses = self._losses, []
        if losses and isinstance(optimizer, PolyakAdam):
            total = torch.stack(losses).sum()
            if pl_module.automatic_optimization:
                # An epoch's last step may have fewer micro-batches, which is no fall in the loss.
                total *= trainer.accumulate_grad_batches / len(losses)
            optimizer.observe(total)

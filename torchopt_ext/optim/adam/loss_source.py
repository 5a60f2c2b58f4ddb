"""Where PolyakAdam gets its loss: from an argument, from `observe`, or from the closure."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .single_call import Call

_CALLBACK = "add torchopt_ext.lightning.SupplyLoss() to the callbacks"
NO_LOSS = f"""PolyakAdam sizes its step from the loss, and was given none.
- In your own loop, call optimizer.step(loss=loss), or scaler.step(optimizer, loss=loss).
- Under accelerate or Fabric, call optimizer.step(lambda: loss.detach()).
- Under Fabric's 16-mixed, call optimizer.observe(loss, gradient=False) before optimizer.step().
- Under Lightning's Trainer, {_CALLBACK}.
- Hugging Face's Trainer, ignite and Pyro never pass the loss: use AutoAdam, which needs none."""
_ACCUMULATED = f"""The closure added to a gradient that was already there, so its loss is only \
part of the one that PolyakAdam needs.
- If that was not meant, call optimizer.zero_grad() in the closure.
- To accumulate, call backward outside the closure, and return the sum over the micro-batches: \
optimizer.step(lambda: total.detach()).
- With Lightning's accumulate_grad_batches, {_CALLBACK}."""


@dataclass(eq=False)
class LossSource:
    observed: tuple[Tensor | float, Tensor | None] | None = None  # a loss and a gradient norm
    has_given: bool = False  # once it has, a closure that only returns None is a skipped batch
    zeroes_in_place: bool = False

    def take(self, loss: Tensor | float | None, call: Call) -> tuple[Any, Tensor | None]:
        """This step's loss, if there is one, and the gradient's norm if that was observed."""
        (observed, norm), self.observed = self.observed or (None, None), None
        loss = observed if loss is None else loss
        if loss is not None or call.loss is None:
            return loss, norm
        if call.added is not None:
            if call.added:
                raise ValueError(_ACCUMULATED)
            self.zeroes_in_place = True  # so that the host syncs only this once
        return call.loss, norm

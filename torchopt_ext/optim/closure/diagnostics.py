"""The warnings and errors that a closure can earn. Nothing here changes a result."""

import math
import warnings
from typing import Any

from torch import Tensor
from torch.autograd.graph import Node

from ... import torch_compat
from ..objective import Point
from ..objective.graph import no_second_derivative
from ..objective.trial_errors import UnsupportedClosure
from .facts import SAME_LOSS, ClosureFacts
from .stack import scaler_is_stepping

_CALLBACK = "Under Lightning, add torchopt_ext.lightning.OptimizerSupport() to the callbacks."
_ATTACH = "optimizer.attach(scaler=scaler)"
_ACCUMULATED = (
    "Gradients were already there when the closure's backward began, as under gradient "
    "accumulation (accumulate_grad_batches) or without zero_grad(). This optimizer calls the "
    f"closure again, so one call must cover the whole batch. {_CALLBACK} Elsewhere, zero the "
    "gradients and loop over the micro-batches inside the closure."
)
_FORWARD_OUTSIDE = (
    "The closure uses a forward pass that ran outside it, so its loss does not follow the "
    "parameters. Move the whole forward pass, from the model's call to the loss, into the closure. "
    "Detach anything that is carried over from an earlier pass, such as an RNN's hidden state. "
    "If you call torch.autograd.backward, which older torch hides, use loss.backward() instead."
)
_CLIPPED = (
    "The closure clips the gradient. The line search needs true slopes, so the clipping is "
    "ignored; the search itself keeps each step safe."
)
_EDITED = (
    "The closure changes .grad after backward. The changed gradient is used, but the Hessian is "
    "that of the loss. Put the change into the loss, or freeze with requires_grad_(False)."
)
_MOVED = (
    "The closure changes the parameters, which the line search cannot follow. For bounds, use "
    "LBFGS with lower and upper; make any other change between steps."
)
_NOT_REPEATED = (
    "The micro-batches gave another loss when they were run again. That is harmless if random "
    "numbers cause it. But training_step must not depend on state that is set for each batch "
    "outside it."
)
_OTHER_LOSS = (
    "The closure returns another number than the one that it calls backward on, so the line "
    "search may fail. Return the whole loss that is differentiated."
)


class Diagnostics:
    """Judges one optimizer's closure, and gives each warning once.

    Attributes:
        forward_is_inside: Whether a trial has been seen to read the parameters anew.
    """

    def __init__(self, second_order: bool) -> None:
        self.second_order, self.forward_is_inside = second_order, False
        self._said: set[str] = set()

    def warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, stacklevel=2)

    def check_facts(self, facts: ClosureFacts, has_scaler: bool) -> None:
        if facts.moves_parameters:
            self.warn_once(_MOVED)
        if facts.returns_its_loss:
            return
        if facts.scales_its_loss and not has_scaler:
            raise UnsupportedClosure(
                "The closure scales its loss with a GradScaler that the optimizer does not know "
                f"of. Call {_ATTACH} before the first step."
            )
        if self.second_order and facts.backwards > 1 and facts.outside_leaves:
            raise no_second_derivative("a graph that detach() has split. Keep it in one piece")

    def check_gradient(self, point: Point, facts: ClosureFacts) -> None:
        """Read the flags that came to the host with an evaluation of the gradient."""
        if point.scalars.get("leftover"):
            raise RuntimeError(_ACCUMULATED)
        if point.value == math.inf:
            return
        if point.scalars.get("clipped"):
            self.warn_once(_CLIPPED)
        if point.scalars.get("edited"):
            if self.second_order:
                self.warn_once(_EDITED)
        elif not facts.returns_its_loss:
            self.warn_once(_OTHER_LOSS)

    def check_repetition(self, gap: float, size: float) -> None:
        """`gap` lies between the loss of a trainer's own pass and that of the closure."""
        if gap > SAME_LOSS * size:
            self.warn_once(_NOT_REPEATED)

    def check_readers(self, first: set[Node], trial: set[Node]) -> None:
        """Compare the nodes that read the parameters, before and after those have moved."""
        if trial <= first:
            raise UnsupportedClosure(_FORWARD_OUTSIDE)
        self.forward_is_inside = True


def check_loss(loss: Any) -> None:
    if isinstance(loss, Tensor):
        if loss.numel() != 1 or loss.is_complex():
            raise ValueError(
                f"The loss must be one real number, not a {loss.dtype} tensor of shape "
                f"{tuple(loss.shape)}. Reduce it, for instance with .mean() or .abs().sum()."
            )
    elif loss is not None and not hasattr(loss, "__float__"):
        raise TypeError(f"The closure must return the loss, not a {type(loss).__name__}.")


def check_error(error: Exception, is_repeat: bool) -> None:
    """Name the cause of an error from autograd, if that is a forward pass outside the closure."""
    if torch_compat.is_freed_graph(error) or (is_repeat and torch_compat.is_stale_graph(error)):
        raise UnsupportedClosure(_FORWARD_OUTSIDE) from error


def missing_closure(name: str) -> TypeError:
    remedy = (
        f"A GradScaler (fp16, 16-mixed) passes none. {_CALLBACK} In your own loop, call {_ATTACH} "
        "once, and then optimizer.step(closure) in place of scaler.step and scaler.update."
        if scaler_is_stepping()
        else "If the training loop is not yours and passes none, as with Hugging Face's Trainer, "
        "use AutoAdam or SingleBetaAdam."
    )
    return TypeError(
        f"{name} evaluates the loss several times in a step, so call step(closure) with a function "
        f"that computes the loss and returns it. {remedy}"
    )

"""One call of the closure: its loss, and the gradient from before anything edited it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ... import torch_compat
from .. import distributed
from ..objective import Layout, Need
from ..objective.graph import Backward, GradientGraph
from ..objective.replay import Replay, snapshot_generator
from ..objective.trial_errors import is_fatal
from .diagnostics import check_loss
from .facts import ClosureFacts, Inspector
from .interception import Interception
from .scaling import LossScaling

Closure = Callable[[], Any]

_HARMLESS = (Tensor.detach, Tensor.item, Tensor.__float__)


@dataclass(eq=False)
class Evaluation:
    """Runs the closure once, whether it calls backward, sets `.grad` or only returns the loss.

    Attributes:
        outline: If given, `Need.GRAPH` keeps no graph, and only adds the names of its nodes here.
        readers: If given, it collects the autograd nodes that read the parameters.
        gradient: `.grad` as the last backward left it: averaged by DDP, and not yet clipped.
        leftover: If positive, `.grad` was not zero when the closure's first backward began.
        touched: Whether the closure went on after its last backward, and may have edited `.grad`.
    """

    layout: Layout
    need: Need
    facts: ClosureFacts
    replay: Replay
    is_repeat: bool
    scaling: LossScaling | None
    inspector: Inspector | None = None
    outline: GradientGraph | None = None
    readers: set[Node] | None = None

    loss: Any = None
    gradient: Tensor | None = None
    graph: GradientGraph = field(default_factory=GradientGraph)
    leftover: Tensor | None = None
    touched: bool = False
    scale: float = 1.0
    backwards: int = 0

    def grads(self) -> list[Tensor | None]:
        return [param.grad for param in self.layout.params]

    def skips_backward(self) -> bool:
        is_optional = self.facts.backward_is_optional and not self.facts.hooks_need_gradient
        return self.need is Need.VALUE and is_optional

    def take_gradient(self) -> None:
        """Count what is in `.grad` as the result of a backward."""
        self.gradient, self.touched = self.layout.flatten(self.grads()).detach(), False

    def run(self, closure: Closure) -> None:
        self._old_grads, self.scale = self.grads(), self.scaling.scale if self.scaling else 1.0
        with torch.enable_grad(), Interception(self._on_backward, self._on_operation):
            self.loss = closure()
        check_loss(self.loss)
        if self.inspector:
            self.inspector.see_result(self.loss)
            self.facts = self.inspector.facts

    def complete(self) -> None:
        """Get the gradient of a closure that did not call backward."""
        if self.backwards or self.gradient is not None or self.loss is None:
            return
        pairs = list(zip(self.grads(), self._old_grads, strict=True))
        assigned = any(new is not None and new is not old for new, old in pairs)
        if getattr(self.loss, "requires_grad", False) and not assigned:
            for param in self.layout.params:
                param.grad = None
            # Other tensors' gradients are not ours to fill, but DDP and that checkpoint need them.
            inputs = None if self.facts.ranks or self.facts.reentrant else self.layout.params
            with torch.enable_grad():
                self._on_backward(Backward([self.loss], [None], inputs=inputs))
        elif any(new is not None for new, _ in pairs):
            self.take_gradient()
        else:
            raise RuntimeError(
                "The closure gave no gradient. Call loss.backward() in it, or return a loss that "
                "autograd can trace to the parameters (no detach, item or inference_mode)."
            )

    def loss_tensor(self) -> Tensor:
        """This rank's loss as a 0-d tensor, at least as precise as the parameters."""
        dtype, device = self.layout.dtype, self.layout.device
        if not isinstance(self.loss, Tensor):
            value = torch.nan if self.loss is None else float(self.loss)
            return torch.full((), value, dtype=dtype, device=device)
        loss = distributed.local(self.loss)
        if loss.ndim or loss.dtype != dtype or loss.device != device:
            loss = loss.reshape(()).to(device, torch.promote_types(loss.dtype, dtype))
        return loss

    def _on_operation(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self.inspector:
            self.inspector.see_operation(func, args, kwargs)
        if self.gradient is not None and func not in _HARMLESS:
            self.touched = True
        if kwargs and (generator := kwargs.get("generator")) is not None:
            self.replay.add(generator, partial(snapshot_generator, generator))
        if self.need is not Need.GRAPH:
            return func(*args, **kwargs)
        func = _weight_norm if torch_compat.is_fused_weight_norm(func) else func
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.requires_grad:
            self.graph.bytes += result.numel() * result.element_size()
        return result

    def _on_backward(self, backward: Backward) -> None:
        self.backwards += 1
        if self.inspector:
            self.inspector.see_backward(backward)
            self.facts = self.inspector.facts
        if self.readers is not None:
            self.readers |= _readers(backward, set(self.layout.params))
        if self.scaling and not self.facts.scales_its_loss:
            backward = replace(backward, roots=self.scaling.scaler.scale(list(backward.roots)))
        self._differentiate(backward)

    def _differentiate(self, backward: Backward) -> None:
        if self.skips_backward():
            self._pass_over(backward)
            return
        if self.backwards == 1:
            self._deal_with_leftovers()
        if self.need is Need.GRAPH and self.outline is None:
            backward.run_keeping_graph(self.graph)
        else:
            if self.need is Need.GRAPH and self.outline:
                backward.describe(self.outline)
            backward.run()
        self.take_gradient()

    def _pass_over(self, backward: Backward) -> None:
        """Leave things much as `backward` would, without its cost."""
        for param, grad in zip(self.layout.params, self._old_grads, strict=True):
            param.grad = grad  # clipping and hooks that follow expect some gradient
        if self.facts.backwards > 1:  # a batch is split because its graphs do not fit together
            try:
                backward.free(self.layout.params, self.facts.hooks_need_gradient)
            except Exception as error:
                if is_fatal(error) or self.facts.hooks_need_gradient:
                    raise
                self.facts = replace(self.facts, hooks_need_gradient=True)

    def _deal_with_leftovers(self) -> None:
        grads = self.grads()
        if all(grad is None for grad in grads):
            return
        with torch.no_grad():
            if self.is_repeat:
                for grad in filter(torch.is_tensor, grads):
                    distributed.local(grad).zero_()
            else:
                self.leftover = self.layout.flatten(grads).count_nonzero()


def _readers(backward: Backward, params: set[Tensor]) -> set[Node]:
    """The nodes of the operations that took one of `params` as an input."""
    return {
        node
        for node in backward.nodes
        if any(torch_compat.leaf_of(parent) in params for parent, _ in node.next_functions)
    }


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """torch's fused weight norm differentiates twice without an error, but wrongly."""
    return v * (g / torch.norm_except_dim(v, 2, dim))

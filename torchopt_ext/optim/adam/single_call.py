"""Calling a closure once, whether or not it calls `backward` itself."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...torch_compat import is_freed_graph


class Call(NamedTuple):
    loss: Any = None
    differentiated: bool = False  # whether the call made a gradient
    added: Tensor | None = None  # if backward met a `.grad`: whether that was non-zero


def call_once(
    closure: Callable[[], Any], params: Sequence[Tensor], *, watch_adding: bool = False
) -> Call:
    """Call `closure`, and leave the gradient of its loss in `.grad`."""
    before = {p: weakref.ref(_owner(p.grad)) for p in params if p.grad is not None}
    reached: list[Tensor] = []
    added: dict[Tensor, Tensor | None] = {}

    def look(param: Tensor, _: Tensor) -> None:
        if not reached:
            added[param] = None if param.grad is None else param.grad.any()

    with ExitStack() as hooks, torch.enable_grad():
        for param in before:  # their gradients may be refilled in place
            hooks.enter_context(param.register_post_accumulate_grad_hook(reached.append))
            if watch_adding:
                hooks.enter_context(param.register_hook(partial(look, param)))
        loss = closure()

    if reached:
        return Call(loss, True, added.get(reached[0]))
    after = ((p, _owner(p.grad)) for p in params if p.grad is not None)
    if any(p not in before or owner is not before[p]() for p, owner in after):
        return Call(loss, True)
    if params and isinstance(loss, Tensor) and loss.requires_grad:
        return Call(loss, _backward(loss, params))
    return Call(loss)


def _owner(grad: Tensor) -> object:
    """What holds the entries of `grad`. FSDP1 makes new views of old gradients in `forward`."""
    return grad.untyped_storage() if type(grad) is Tensor and grad.layout is torch.strided else grad


def _backward(loss: Tensor, params: Sequence[Tensor]) -> bool:
    found = [param.grad for param in params]
    for param in params:
        param.grad = None
    try:
        loss.backward()
    except BaseException as error:
        for param, grad in zip(params, found, strict=True):
            param.grad = grad
        # `loss.backward(); step(lambda: loss)` hands over a spent graph and a ready gradient.
        if not is_freed_graph(error):
            raise
        return False
    return True

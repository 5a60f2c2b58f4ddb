"""Catching a closure's calls of `backward`, for the length of one call and on one thread."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..objective.graph import Backward

_SET_GRAD = Tensor.grad.__set__  # type: ignore[union-attr]


def _set_grad(tensor: Tensor, grad: Tensor | None) -> None:
    tensor.grad = grad


def _as_tuple(value: Any) -> tuple[Any, ...]:
    value = list(value.values()) if isinstance(value, dict) else value
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _dispatch(handler: Callable[[Backward], None], roots: Any, options: dict[str, Any]) -> None:
    roots = _as_tuple(roots)
    weights, inputs = options.get("gradient", options.get("grad_tensors")), options.get("inputs")
    handler(
        Backward(
            roots,
            (None,) * len(roots) if weights is None else _as_tuple(weights),
            options.get("retain_graph"),
            options.get("create_graph", False),
            None if inputs is None else _as_tuple(inputs) or None,
        )
    )


@cache
def _uncompiled_call() -> Callable[..., Any]:
    # Made on first use, since wrapping imports the compiler.
    return torch.compiler.disable(lambda function, *args: function(*args))


class Interception(TorchFunctionMode):
    """Hands `backward` to one function, and shows every other tensor operation to another."""

    def __init__(
        self,
        on_backward: Callable[[Backward], None],
        on_operation: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any],
    ) -> None:
        super().__init__()
        self.on_backward = on_backward
        self.on_operation = on_operation
        self.uncompiled = _uncompiled_call()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self.uncompiled(_dispatch, self.on_backward, args[0], kwargs)
        if torch.compiler.is_compiling():
            if func == _SET_GRAD:  # the compiler cannot trace it from inside a mode
                return self.uncompiled(_set_grad, *args)
            return func(*args, **kwargs)
        return self.on_operation(func, args, kwargs)

"""Finding the `GradScaler` of accelerate and of Fabric, which would stop a closure on its way."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch.optim import Optimizer

from ... import torch_compat
from .stack import callers


def scaler_of_caller(optimizer: Optimizer) -> torch.GradScaler | None:
    """The scaler of a wrapper round `optimizer` whose `step` is running, as accelerate's."""
    for code, owner in callers():
        if code.co_name == "step" and getattr(owner, "optimizer", None) is optimizer:
            scaler = getattr(owner, "scaler", None)
            return scaler if isinstance(scaler, torch.GradScaler) else None
    return None


def past_fabrics_scaler(step: Callable[..., Any]) -> Callable[..., Any]:
    """Fabric's `step`, with the closure carried past the scaler, which would refuse it."""

    @wraps(step)
    def new_step(wrapper: Any, closure: Callable[[], Any] | None = None) -> Any:
        scaler = torch_compat.scaler_of_fabric(wrapper)
        if scaler is None or closure is None:
            return step(wrapper, closure)
        wrapper.attach(scaler=scaler)
        with wrapper.optimizer.register_step_pre_hook(lambda _, args, __: ((*args, closure), {})):
            return step(wrapper)

    return new_step

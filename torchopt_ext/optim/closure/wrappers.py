"""Finding the `GradScaler` of accelerate and of Fabric, which would stop a closure on its way."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch.optim import Optimizer

from ... import torch_compat
from .stack import callers


def scaler_of_caller(optimizer: Optimizer) -> torch.GradScaler | None:
    """The scaler of a wrapper round `optimizer` whose method is running, as accelerate's."""
    for _, owner in callers():
        attributes = getattr(owner, "__dict__", {})
        if attributes.get("optimizer") is optimizer and attributes.get("scaler") is not None:
            return attributes["scaler"]
    return None


def past_fabrics_scaler(step: Callable[..., Any]) -> Callable[..., Any]:
    """Fabric's `step`, but for handing the closure to a scaler, which would refuse it."""

    @wraps(step)
    def new_step(wrapper: Any, closure: Callable[[], Any] | None = None) -> Any:
        scaler = torch_compat.scaler_of_fabric(wrapper)
        if scaler is None or closure is None:
            return step(wrapper, closure)
        wrapper.attach(scaler=scaler)
        return wrapper.optimizer.step(closure)

    return new_step

"""Changing what a trainer or a module does, for the length of a block."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric


@contextmanager
def unlogged(module: LightningModule) -> Iterator[None]:
    """Within this block nothing counts towards `self.log` or the module's torchmetrics."""
    states = [
        (metric, name, value.clone() if isinstance(value, Tensor) else list(value))
        for metric in module.modules()
        if isinstance(metric, Metric)
        for name, value in metric.metric_state.items()
    ]
    try:
        with replaced(module, "log", _log_nothing):
            yield
    finally:
        for metric, name, value in states:
            setattr(metric, name, value)


@torch.compiler.disable  # compiled code breaks its graph here, as it does at the real `log`
def _log_nothing(*arguments: Any, **options: Any) -> None: ...


@contextmanager
def replaced(owner: object, name: str, method: Callable[..., Any]) -> Iterator[None]:
    attributes = vars(owner)
    own = {name: attributes[name]} if name in attributes else {}
    attributes[name] = method
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(own)

"""Changing what a trainer or a module does, for the length of a block."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric


@contextmanager
def unlogged(module: LightningModule) -> Iterator[None]:
    """Within this block nothing counts towards `self.log` or the module's torchmetrics."""
    with ExitStack() as stack:
        stack.enter_context(replaced(module, "log", _log_nothing))
        for metric in (each for each in module.modules() if isinstance(each, Metric)):
            for name, state in metric.metric_state.items():
                scratch = state.clone() if isinstance(state, Tensor) else list(state)
                stack.enter_context(replaced(metric, name, scratch))
        yield


@torch.compiler.disable  # compiled code breaks its graph here, as it does at the real `log`
def _log_nothing(*arguments: Any, **options: Any) -> None: ...


@contextmanager
def replaced(owner: object, name: str, value: Any) -> Iterator[None]:
    attributes = vars(owner)
    own = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(own)

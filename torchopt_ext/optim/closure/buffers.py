"""Snapshots of the tensors that a closure changes on the side."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ..objective.replay import Restore
from ..packing import clone_together, copy_together


def _is_writable(buffer: Tensor) -> bool:
    return (
        not nn.parameter.is_lazy(buffer)
        and buffer.layout is torch.strided
        and not buffer.is_inference()
        and 0 not in buffer.stride()
    )


def snapshot_buffers(modules: Sequence[nn.Module]) -> Restore:
    places = [
        (module, name, buffer)
        for module in modules
        for name, buffer in module.named_buffers(recurse=False)
        if _is_writable(buffer)
    ]
    values = clone_together([buffer for _, _, buffer in places])

    def restore() -> None:
        for (module, name, buffer), value in zip(places, values, strict=True):
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if buffer.shape != value.shape:
                buffer.data = torch.empty_like(value)
        # Through `.data`, so that a live BatchNorm graph stays valid.
        copy_together((buffer.data for _, _, buffer in places), values)

    return restore


def snapshot_gradient(leaf: Tensor) -> Restore:
    return partial(setattr, leaf, "grad", None if leaf.grad is None else leaf.grad.clone())

"""BatchNorm's running statistics, measured anew for weights that never ran in training."""

import inspect
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from ..optim.closure.buffers import snapshot_buffers
from ..optim.objective.replay import snapshot_device_generator, snapshot_host_generators
from .patching import unlogged

Statistics = dict[str, Tensor]  # by the buffers' names

MOST_BATCHES = 20  # their mean is as steady as a running mean at BatchNorm's default momentum
MOST_BYTES = 1 << 28  # they stay on the device; large batches are fewer, and need to be


def statistics_of(module: nn.Module) -> Statistics:
    return {
        name: buffer.clone()
        for prefix, layer in _tracking_layers(module).items()
        for name, buffer in layer.named_buffers(prefix, recurse=False)
    }


@torch.no_grad()
def load_statistics(module: nn.Module, statistics: Statistics) -> None:
    for name, value in statistics.items():
        module.get_buffer(name).copy_(value)


class RecentBatches:
    """The last training batches. Reading the loader again would disturb its order and workers."""

    def __init__(self) -> None:
        self._batches: deque[tuple[Any, int]] = deque()
        self._modes: dict[nn.Module, bool] = {}  # `training`, in the last training step
        self._is_needed: bool | None = None

    def record(self, trainer: Trainer, batch: Any, index: int) -> None:
        module = trainer.lightning_module
        if self._is_needed is None:
            self._is_needed = bool(_tracking_layers(module))
        if not self._is_needed or batch is None:  # a step that takes `dataloader_iter` has none
            return
        self._modes = {part: part.training for part in module.modules()}
        copy, size = _copied(batch)
        self._batches.append((copy, index))
        # No more than an epoch, so that a run resumed at an epoch's end measures the same.
        most = min(MOST_BATCHES, trainer.num_training_batches, MOST_BYTES // max(size, 1))
        while len(self._batches) > max(most, 1):
            self._batches.popleft()

    def refresh_statistics(self, trainer: Trainer) -> None:
        """Set the statistics to their means over these batches and all ranks. Change no more."""
        if not self._batches:
            return
        module, strategy = trainer.lightning_module, trainer.strategy
        layers = {name: x for name, x in _tracking_layers(module).items() if self._modes.get(x)}
        if not layers:  # they are frozen
            return
        # A forward pass may communicate, so all ranks make equally many.
        held = torch.tensor(len(self._batches), device=strategy.root_device)
        batches = list(self._batches)[-int(strategy.all_gather(held).min()) :]
        takes_index = len(inspect.signature(module.training_step).parameters) > 1
        with ExitStack() as undo:
            undo.callback(snapshot_buffers(list(module.modules())))
            undo.callback(_set, "training", {part: part.training for part in self._modes})
            undo.callback(_set, "momentum", {layer: layer.momentum for layer in layers.values()})
            undo.callback(snapshot_host_generators())
            for device in {torch.device("cpu"), strategy.root_device}:
                undo.callback(snapshot_device_generator(device))
            undo.enter_context(unlogged(module))
            _set("training", self._modes)
            for count, (batch, index) in enumerate(batches, 1):
                _set("momentum", dict.fromkeys(layers.values(), 1 / count))
                with trainer.precision_plugin.train_step_context():
                    module.training_step(_copied(batch)[0], *[index] * takes_index)
            measured = {
                name: strategy.reduce(buffer.clone(), reduce_op="mean")
                for name, buffer in _means_and_variances(layers)
            }
        load_statistics(module, measured)


def _tracking_layers(module: nn.Module) -> dict[str, nn.Module]:
    parts = module.named_modules()
    return {name: part for name, part in parts if getattr(part, "track_running_stats", False)}


def _means_and_variances(layers: dict[str, nn.Module]) -> Iterator[tuple[str, Tensor]]:
    for prefix, layer in layers.items():
        for name in ("running_mean", "running_var"):
            yield f"{prefix}.{name}", layer.get_buffer(name)


def _set(attribute: str, values: dict[nn.Module, Any]) -> None:
    for module, value in values.items():
        setattr(module, attribute, value)


def _copied(batch: Any) -> tuple[Any, int]:
    """A copy, since `training_step` may change its batch in place, and the bytes in its tensors."""
    sizes = []

    def clone(tensor: Tensor) -> Tensor:
        sizes.append(tensor.nbytes if tensor.layout is torch.strided else 0)
        return tensor.clone()

    return apply_to_collection(batch, Tensor, clone, allow_frozen=True), sum(sizes)

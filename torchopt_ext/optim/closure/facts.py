"""What an optimizer finds out about its closure by watching one call."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast
from weakref import ref

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from ... import torch_compat
from .. import distributed
from ..objective import Layout
from ..objective.graph import Backward
from ..objective.replay import Replay, snapshot_device_generator
from .buffers import snapshot_buffers
from .stack import callers

SAME_LOSS = 0.03  # wide enough for micro-batch losses that were added up in half precision


@dataclass(frozen=True)
class ClosureFacts:
    """What holds of the closure from step to step. It keeps no module or tensor alive.

    Watching is slow and must run uncompiled, so it is done on the first call, and again only when
    a parameter comes into use that belongs to no known module.
    """

    inspected: bool = False
    compiled: bool = False
    under_ddp: bool = False
    recurrent: bool = False
    reentrant: bool = False
    moves_parameters: bool = False
    scales_its_loss: bool = False  # with a GradScaler
    returns_its_loss: bool = True  # the one that it differentiates
    backwards: int = 1  # in one call; one for each micro-batch
    backward_is_optional: bool = False
    hooks_need_gradient: bool = False  # whether one has failed on a gradient of None
    draws_on_host: bool = False  # from Python's or NumPy's generator
    repeats_trainers_pass: bool | None = None  # whether a call gives the loss of a trainer's pass
    coarsest_eps: float = 0.0  # among the tensors that the gradient flows through
    devices: frozenset[torch.device] = frozenset()
    ranks: distributed.Groups = ()  # that share the problem
    ranks_were_named: bool = False
    param_ids: frozenset[int] = frozenset()
    modules: Mapping[int, ref[nn.Module]] = field(default_factory=dict)
    with_buffers: tuple[ref[nn.Module], ...] = ()
    outside_leaves: tuple[ref[Tensor], ...] = ()  # get a gradient, but are not the optimizer's

    def knows(self, module: nn.Module) -> bool:
        return id(module) in self.modules and self.modules[id(module)]() is module

    def including(self, root: nn.Module) -> "ClosureFacts":
        """These facts, and what follows from the closure's use of `root`."""
        new = [module for module in root.modules() if not self.knows(module)]
        for module in new:
            if type(module).__name__ == distributed.FSDP1:  # if gc.freeze() hid it from the search
                group = cast(ProcessGroup, module.process_group)
                partition = distributed.Partition(distributed.FSDP1, group)
                distributed.require_whole_model("A line search", partition)
        with_buffers = (m for m in new if next(m.buffers(recurse=False), None) is not None)
        return replace(
            self,
            under_ddp=self.under_ddp or _has(new, nn.parallel.DistributedDataParallel),
            recurrent=self.recurrent or _has(new, nn.RNNBase),
            param_ids=self.param_ids.union(map(id, root.parameters())),
            modules={**self.modules, **{id(module): ref(module) for module in new}},
            with_buffers=(*self.with_buffers, *map(ref, with_buffers)),
        )


def alive(references: Iterable[ref[Any]]) -> list[Any]:
    return [found for reference in references if (found := reference()) is not None]


class Inspector:
    """Watches one call and adds to `facts`. What it meets goes into `replay` before it changes."""

    def __init__(self, facts: ClosureFacts, layout: Layout, replay: Replay) -> None:
        self.facts, self.layout, self.replay = facts, layout, replay
        self._differentiated: list[Tensor] = []
        self._leaves: set[Tensor | None] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        with (
            torch.compiler.set_stance("force_eager"),
            nn.modules.module.register_module_forward_pre_hook(lambda m, _: self._meet(m)),
            torch_compat.ignoring(torch_compat.GLOBAL_HOOKS_WARNING),
        ):
            yield

    def see_operation(self, func: Callable[..., Any], args: Sequence[Any], kwargs: Any) -> None:
        # A forward hook misses a module entered by another method, such as a `training_step`.
        for code, owner in callers():
            if torch_compat.is_compiler_frame(code):
                self._note(compiled=True)
            elif isinstance(owner, torch.GradScaler) and code.co_name == "scale":
                self._note(scales_its_loss=True)
            elif isinstance(owner, nn.Module) and code.co_name != "__init__":
                self._meet(owner)
        tensors = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)]
        if kwargs.get("device") is not None:  # a tensor resolves "cuda" to "cuda:0"
            tensors.append(torch.empty(0, device=kwargs["device"]))
        for tensor in tensors:
            self._note(devices=self.facts.devices | {tensor.device})
            self.replay.add(tensor.device, partial(snapshot_device_generator, tensor.device))
            if tensor.requires_grad and tensor.is_floating_point():
                self._note(coarsest_eps=max(self.facts.coarsest_eps, torch.finfo(tensor.dtype).eps))
        in_place = not self.layout.sharded and torch_compat.is_projection_in_place(func)
        if in_place and any(_shares_start(args[0], param) for param in self.layout.params):
            self._note(moves_parameters=True)

    def see_backward(self, backward: Backward) -> None:
        self._differentiated.append(distributed.local(backward.value().detach()))
        if backward.inputs is not self.layout.params:
            self._leaves.update(map(torch_compat.leaf_of, backward.nodes))

    def forget_backwards(self) -> None:
        self._differentiated.clear()

    def see_result(self, loss: Any) -> None:
        """Note what the optimizer must know before it calls backward on `loss` itself."""
        if not self.facts.ranks:
            modules = alive(self.facts.modules.values())
            self._note(ranks=distributed.data_groups(self.layout.params, modules))
        if not self._differentiated and getattr(loss, "requires_grad", False):
            names = {node.name() for node in Backward([loss], [None]).nodes}
            self._note(reentrant=torch_compat.REENTRANT_CHECKPOINT_NODE in names)

    def conclude(self, loss: Tensor, scale: float) -> ClosureFacts:
        """The facts after a call that returned `loss`, with `scale` as the attached scaler's."""
        outside = self._leaves - {None, *self.layout.params}
        backwards = len(self._differentiated)
        if backwards:
            parts = torch.stack([part.to(loss) for part in self._differentiated])
            parts = parts / scale if self.facts.scales_its_loss else parts
            sums = torch.stack([loss, parts.sum(), parts.abs().sum()])
            returned, differentiated, size = distributed.mean_(sums, self.facts.ranks).tolist()
            self._note(returns_its_loss=not abs(returned - differentiated) > SAME_LOSS * size)
        # Micro-batches only add up, unless a later backward builds on an earlier one.
        independent = self.facts.returns_its_loss and not self.facts.moves_parameters
        used = (param for param in self.layout.params if param.grad is not None)
        return replace(
            self.facts,
            inspected=True,
            backwards=backwards,
            # After a forward with no backward, FSDP2 would go on using the old parameters.
            backward_is_optional=(backwards == 1 or (backwards > 1 and independent))
            and not (outside or self.layout.sharded),
            param_ids=self.facts.param_ids.union(map(id, used)),
            outside_leaves=tuple(ref(leaf) for leaf in outside if leaf is not None),
        )

    def _note(self, **found: Any) -> None:
        if any(getattr(self.facts, name) != value for name, value in found.items()):
            self.facts = replace(self.facts, **found)

    def _meet(self, module: nn.Module) -> None:
        if hasattr(module, "training") and not self.facts.knows(module):
            known = len(self.facts.with_buffers)
            self.facts = self.facts.including(module)
            new = alive(self.facts.with_buffers[known:])
            self.replay.add(id(module), partial(snapshot_buffers, new))


def _has(modules: Iterable[nn.Module], kind: type) -> bool:
    return any(isinstance(module, kind) for module in modules)


def _shares_start(tensor: Any, param: Tensor) -> bool:
    try:
        return tensor.data_ptr() == param.data_ptr() != 0
    except (AttributeError, RuntimeError):  # not every tensor has memory of its own
        return False

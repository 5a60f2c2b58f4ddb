"""Finding the processes that share a problem, and agreeing with them.

Parameters are spread over ranks in three ways. DDP keeps a whole copy on each. A DTensor (FSDP2,
tensor parallelism) says in its placements how it is split. FSDP1 and `ZeroRedundancyOptimizer` hand
each rank's optimizer plain tensors that are only a part of the model, and do not say so.
FSDP1 and DeepSpeed also join the weights into flat vectors, even on one rank.
"""

import gc
import inspect
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

Groups: TypeAlias = Sequence["dist.ProcessGroup"]

FSDP1 = "FullyShardedDataParallel"
ZERO = "ZeroRedundancyOptimizer"


def is_sharded(tensor: Tensor) -> bool:
    """Whether `tensor` is a DTensor, as under FSDP2 or tensor parallelism."""
    return hasattr(tensor, "device_mesh")


def local(tensor: Tensor) -> Tensor:
    """This rank's shard of a DTensor, sharing its memory; any other tensor as it is."""
    return tensor.to_local() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def placed_like(param: Any, grad: Any) -> Tensor:
    """`grad`, split over the ranks as `param` is. All ranks must call this together.

    Under tensor parallelism a replicated parameter may get a gradient that is still to be summed.
    """
    if is_sharded(grad) and grad.placements != param.placements:
        return grad.redistribute(placements=param.placements)
    return grad


def by_sharding(params: Iterable[Tensor]) -> dict[Groups, list[Tensor]]:
    """`params`, keyed by the groups over which a sum over their local shards must be completed.

    Plain and replicated parameters come under `()`. The order is the same on every rank.
    """
    found: dict[Groups, list[Tensor]] = defaultdict(list)
    for param in params:
        found[_splitting_groups(param)].append(param)
    return found


def shard_groups(params: Iterable[Tensor]) -> list["dist.ProcessGroup"]:
    """Every group that splits some parameter.

    They complete any maximum. They complete a sum only if `by_sharding` has one key.
    """
    return list(dict.fromkeys(group for groups in by_sharding(params) for group in groups))


def _splitting_groups(param: Any) -> Groups:
    placements = enumerate(param.placements if is_sharded(param) else ())
    return tuple(param.device_mesh.get_group(i) for i, how in placements if not how.is_replicate())


def data_groups(
    params: Sequence[Tensor], modules: Iterable[object] | None = None
) -> list["dist.ProcessGroup"]:
    """The groups of ranks that share `params`, over which the loss must be averaged.

    An initialised process group is not enough: its ranks may each have their own problem. A
    parameter does not know its DDP wrapper, so that is looked up among `modules`, or else among all
    live objects. The latter is slow: call it once.
    """
    if not _has_other_ranks():
        return []
    meshes = dict.fromkeys(p.device_mesh for p in params if is_sharded(p))  # type: ignore[attr-defined]
    groups = [group for mesh in meshes for group in mesh.get_all_groups()]
    if plain := [param for param in params if not is_sharded(param)]:
        if (wrapper := _wrapper_of(plain, DistributedDataParallel, modules)) is not None:
            groups.append(wrapper.process_group)
        elif not groups and modules is None and gc.get_freeze_count():
            warnings.warn(
                "No DDP wrapper was found, but gc.freeze() may hide one. If the ranks share this "
                "model, call optimizer.attach(process_group=...).",
                stacklevel=2,
            )
    return list(dict.fromkeys(groups))


class Partition(NamedTuple):
    """A wrapper that gives each rank's optimizer a part of the model."""

    wrapper: str  # FSDP1 or ZERO
    group: "dist.ProcessGroup"
    params: Sequence[Tensor] = ()  # all that get gradients here: under ZeRO, other ranks' too


def find_partition(
    optimizer: Optimizer, modules: Iterable[object] | None = None
) -> Partition | None:
    """The FSDP1 or ZeRO wrapper that splits the model, if any. All ranks get the same answer.

    Call it inside `step`, since ZeRO is looked for among the callers. FSDP1 is looked for as DDP is
    in `data_groups`, so call it once.
    """
    if not _has_other_ranks():
        return None
    # A class that was never imported has no instances, and these are slow to import.
    if zero := getattr(sys.modules.get("torch.distributed.optim"), ZERO, None):
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            caller = frame.f_locals.get("self") if frame.f_code.co_name == "step" else None
            if isinstance(caller, zero) and caller.optim is optimizer:
                return Partition(ZERO, caller.process_group, _parameters(caller))
    if fsdp := getattr(sys.modules.get("torch.distributed.fsdp"), FSDP1, None):
        params = _parameters(optimizer)
        if (wrapper := _wrapper_of(params, fsdp, modules)) is not None:
            return Partition(FSDP1, wrapper.process_group, params)
    return None


def require_whole_model(name: str, partition: Partition | None) -> None:
    """Raise if the optimizer called `name`, which needs all parameters, has only a part of them."""
    if partition is not None:
        raise RuntimeError(
            f"{name} chooses one step for the whole model, and {partition.wrapper} gives each rank "
            "only a part of it. Use DDP or FSDP2 (torch.distributed.fsdp.fully_shard; in "
            f"Lightning, ModelParallelStrategy), or keep {partition.wrapper} and use "
            "SingleBetaAdam."
        )


def require_shapes(name: str, optimizer: Optimizer, given: Mapping[int, torch.Size]) -> None:
    """Raise if the weights of the optimizer called `name` have been joined into flat vectors.

    `given` has the shape, by `id`, of each parameter that the optimizer was built with. DeepSpeed
    puts vectors in their place afterwards, and under `zero.Init` they were empty from the start.
    Replacing a parameter by a copy, or by one of another size, is no flattening.
    """
    if any(param.ndim > 1 for group in optimizer.param_groups for param in group["params"]):
        return
    params = _parameters(optimizer)
    flat_parameter = getattr(sys.modules.get("torch.distributed.fsdp"), "FlatParameter", ())
    replaced = bool(params) and not any(id(param) in given for param in params)
    if any(isinstance(param, flat_parameter) for param in params):
        wrapper = FSDP1
    elif replaced and any(len(shape) > 1 or not shape.numel() for shape in given.values()):
        wrapper = "DeepSpeed (or a wrapper like it)"
    else:
        return
    raise RuntimeError(
        f"{name} needs the model's own weights, and {wrapper} has joined them into flat vectors. "
        "Use DDP or FSDP2 (torch.distributed.fsdp.fully_shard; in Lightning, "
        "ModelParallelStrategy), or keep the wrapper and use SingleBetaAdam."
    )


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def _has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _wrapper_of(params: Sequence[Tensor], kind: type, modules: Iterable[object] | None) -> Any:
    if modules is None:
        gc.collect()  # a discarded wrapper may linger on some ranks only
        modules = gc.get_objects()
    ours = set(params)
    wrappers: Iterable[Any] = (found for found in modules if issubclass(type(found), kind))
    return next((found for found in wrappers if not ours.isdisjoint(found.parameters())), None)


def reduction_device(group: "dist.ProcessGroup", device: torch.device) -> torch.device:
    """`device` if the group can communicate there, or else a device on which it can.

    NCCL cannot reduce what FSDP2 has offloaded to the CPU.
    """
    types = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return device if device.type in types else torch.device(types[0])


def sum_(tensor: Tensor, groups: Groups) -> Tensor:
    """Replace `tensor` by its sum over the ranks."""
    for group in groups:
        _all_reduce(tensor, dist.ReduceOp.SUM, group)
    return tensor


def mean_(tensor: Tensor, groups: Groups) -> Tensor:
    """Replace `tensor` by its mean over the ranks."""
    for group in groups:
        sum_(tensor, [group]).div_(dist.get_world_size(group))
    return tensor


def max_(tensor: Tensor, groups: Groups) -> Tensor:
    """Replace `tensor` by its maximum over the ranks. A NaN, which MAX may drop, becomes inf."""
    for group in groups:
        tensor.nan_to_num_(nan=torch.inf, posinf=torch.inf, neginf=-torch.inf)
        _all_reduce(tensor, dist.ReduceOp.MAX, group)
    return tensor


def _all_reduce(tensor: Tensor, operation: Any, group: "dist.ProcessGroup") -> None:
    sent = tensor.to(reduction_device(group, tensor.device))
    dist.all_reduce(sent, operation, group)
    if sent is not tensor:
        tensor.copy_(sent)

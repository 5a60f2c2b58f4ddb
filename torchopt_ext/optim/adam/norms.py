"""Norms of all gradients or all weights, in one pass, on the device, and equal on every rank."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from ..distributed import by_sharding, local, max_, shard_groups, sum_
from ..packing import flat, pack, runs
from .update import real, working_dtype

# On the CPU torch's own 1- and max-norms are not vectorised, and the 1-norm of a large float32
# tensor is off by several percent. Slices of this many entries stay in the cache.
_SLICE = 1 << 18


def l1_norm(params: Sequence[Tensor], zero: Tensor) -> Tensor:
    """The sum of the gradients' magnitudes, with the dtype and device of the 0-d `zero`."""
    parts = (sum_(_local_l1(alike, zero), groups) for groups, alike in by_sharding(params).items())
    return sum(parts, zero)


def weight_norm(params: Sequence[Tensor], zero: Tensor) -> Tensor:
    """The 2-norm of the parameters themselves."""
    squares = zero
    for groups, alike in by_sharding(params).items():
        norms = _norms([real(local(param.detach())) for param in alike], 2, zero)
        squares = squares + sum_(norms.square().sum(), groups)
    return squares.sqrt()


def inner_products(means: Mapping[Tensor, Tensor], zero: Tensor) -> Tensor:
    """Each parameter's gradient times its tensor in `means`, as a vector in no stated order."""
    found = []
    for groups, alike in by_sharding(means).items():
        by_shape = defaultdict(list)
        for param in alike:
            assert param.grad is not None
            by_shape[param.shape].append((real(local(param.grad)), real(local(means[param]))))
        parts = [
            _inner_products(*zip(*run, strict=True)).to(zero)
            for pairs in by_shape.values()
            for run in runs(pairs, lambda pair: pair[0])
        ]
        found.append(sum_(torch.cat(parts), groups))
    return torch.cat(found)


def _inner_products(grads: Sequence[Tensor], means: Sequence[Tensor]) -> Tensor:
    right = pack(means)
    left = pack(grads, means).to(right.dtype)
    if len(grads) == 1:
        return torch.dot(left, right)[None]
    return (left * right).view(len(grads), grads[0].numel()).sum(1)


def max_norm(params: Sequence[Tensor], zero: Tensor) -> Tensor:
    """The gradients' largest magnitude, or infinity if they hold a NaN."""
    grads = _gradients(params)
    parts = [end for grad in grads if grad.is_cpu for end in flat(grad).aminmax()]
    if others := [grad for grad in grads if not grad.is_cpu]:
        parts.append(get_total_norm(others, torch.inf))
    norm = _stack(parts, zero).abs().max().nan_to_num(nan=torch.inf, posinf=torch.inf)
    return max_(norm, shard_groups(params))


def _local_l1(params: Sequence[Tensor], zero: Tensor) -> Tensor:
    grads = _gradients(params)
    parts = [_norms([grad for grad in grads if not grad.is_cpu], 1, zero).sum()]
    scratch: dict[torch.dtype, Tensor] = {}  # new memory for each slice would cost page faults
    for grad in (grad for grad in grads if grad.is_cpu):
        if grad.dtype not in scratch:
            scratch[grad.dtype] = grad.new_empty(_SLICE)
        for piece in flat(grad).split(_SLICE):
            sizes = torch.abs(piece, out=scratch[grad.dtype][: len(piece)])
            parts.append(sizes.sum(dtype=working_dtype(grad)))
    return _stack(parts, zero).sum()


def _norms(tensors: Sequence[Tensor], order: float, zero: Tensor) -> Tensor:
    """The norms of some parts that make up `tensors`. Half precision could overflow in them."""
    half = [tensor for tensor in tensors if tensor.dtype != working_dtype(tensor)]
    full = [tensor for tensor in tensors if tensor.dtype == working_dtype(tensor)]
    parts = [get_total_norm(full, order)] if full else []
    for run in runs(half, lambda tensor: tensor):
        parts.append(torch.linalg.vector_norm(pack(run), order, dtype=torch.float32))
    return _stack(parts, zero)


def _gradients(params: Sequence[Tensor]) -> list[Tensor]:
    grads = (real(local(param.grad)) for param in params if param.grad is not None)
    return [grad for grad in grads if grad.numel()]


def _stack(parts: list[Tensor], zero: Tensor) -> Tensor:
    return torch.stack([zero, *(part.to(zero) for part in parts)])

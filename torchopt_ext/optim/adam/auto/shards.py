"""Which rows of a parameter's matrix a rank works on, and what it must hear from the others.

Under FSDP2 each rank updates its own rows, as in Distributed Shampoo. It borrows from its
neighbours the rows that complete a block of the rotation, so the result is that of one process.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ...distributed import Groups, is_sharded, local, reduction_device, shard_groups
from ...packing import copy_together
from ..update import real
from .state import matrix_shape


class Whole:
    """A parameter of which this rank has every row.

    Attributes:
        rows: Those that this rank works on.
        groups: Over which a sum over those rows is completed.
    """

    groups: Groups = ()

    def __init__(self, param: Tensor) -> None:
        self.rows = range(matrix_shape(param)[0])

    def read(self, tensor: Tensor) -> Tensor:
        """This rank's rows of a tensor that is laid out as the parameter is; a view if possible."""
        return real(local(tensor))

    def write(self, tensor: Tensor, value: Tensor) -> None:
        """Put back what `read` gave, unless that was a view."""


class RowShard(Whole):
    """A DTensor that is split along its first axis, over one group of ranks."""

    def __init__(self, param: Tensor) -> None:
        self.groups = (self.group,) = tuple(shard_groups([param]))
        ranks, total = dist.get_world_size(self.group), matrix_shape(param)[0]
        each = -(-len(param) // ranks) * (total // len(param))  # as `torch.chunk` splits
        ends = [min(rank * each, total) for rank in range(ranks + 1)]
        self.all_rows = list(map(range, ends, ends[1:]))
        self.rows = self.all_rows[dist.get_rank(self.group)]


class Gathered(Whole):
    """A DTensor that is split in any other way. Each rank works on all of it."""

    def read(self, tensor: Any) -> Tensor:
        from torch.distributed.tensor import DTensor  # slow to import

        mesh, part = tensor.device_mesh, local(tensor)
        there = part.to(reduction_device(mesh.get_group(0), part.device))
        layout = {"shape": tensor.shape, "stride": tensor.stride(), "run_check": False}
        whole = DTensor.from_local(there, mesh, tensor.placements, **layout).full_tensor()
        return whole.to(part.device).contiguous()  # uneven shards may leave gaps

    def write(self, tensor: Any, value: Tensor) -> None:
        from torch.distributed.tensor import distribute_tensor

        mesh, placements = tensor.device_mesh, tensor.placements
        local(tensor).copy_(local(distribute_tensor(value, mesh, placements, src_data_rank=None)))


def shard_of(param: Any) -> Whole:
    splits = (
        [how for how in param.placements if not how.is_replicate()] if is_sharded(param) else []
    )
    if not splits:
        return Whole(param)
    from torch.distributed.tensor import Shard

    by_rows = len(splits) == 1 and type(splits[0]) is Shard and splits[0].dim == 0
    return RowShard(param) if by_rows else Gathered(param)


def reduce_together(
    reduce_: Callable[[Tensor, Groups], Tensor], items: Iterable[tuple[Tensor, Groups]]
) -> None:
    """Reduce each tensor over its groups, in place, with one collective for all that are alike."""
    alike = defaultdict(list)
    for tensor, groups in items:
        if groups:
            alike[tuple(groups), tensor.dtype, tensor.device].append(tensor)
    for (groups, _, _), tensors in alike.items():
        packed = reduce_(torch.cat([tensor.flatten() for tensor in tensors]), groups)
        parts = packed.split([tensor.numel() for tensor in tensors])
        copy_together(tensors, (part.view_as(t) for part, t in zip(parts, tensors, strict=True)))


def whole_blocks(rows: range, block: int) -> range:
    """The rows of every block that `rows` touch."""
    if not rows:
        return rows
    return range(rows.start // block * block, -(-rows.stop // block) * block)


def overlap(a: range, b: range) -> range:
    start = max(a.start, b.start)
    return range(start, max(start, min(a.stop, b.stop)))


def take(matrices: Tensor, held: range, wanted: range) -> Tensor:
    """Those of the `wanted` rows that are in `matrices`, whose rows are `held`."""
    if wanted == held:
        return matrices
    common = overlap(held, wanted)
    return matrices[:, common.start - held.start : common.stop - held.start]


Borrowed = list[tuple[range, Tensor]]  # other ranks' rows, as (tensors, rows, columns)


class Loan(NamedTuple):
    """A rank's rows of several tensors, (1, rows, columns) each, whose blocks the shards split."""

    shard: RowShard
    block: int
    matrices: Sequence[Tensor]
    borrowed: Borrowed


def exchange(loans: Iterable[Loan]) -> None:
    """Give each loan the rows that complete this rank's blocks. One collective serves all alike."""
    alike = defaultdict(list)
    for loan in loans:
        loan.borrowed.clear()
        alike[loan.shard.group, loan.matrices[-1].dtype, loan.matrices[-1].device].append(loan)
    for (group, dtype, device), members in alike.items():
        ranks = dist.get_world_size(group)
        sent, expected = [torch.empty(0, dtype=dtype, device=device)], []
        sent_sizes, expected_sizes = [0] * ranks, [0] * ranks
        for rank in (rank for rank in range(ranks) if rank != dist.get_rank(group)):
            for shard, block, matrices, into in members:
                theirs, width = shard.all_rows[rank], len(matrices) * matrices[0].shape[2]
                if given := overlap(shard.rows, whole_blocks(theirs, block)):
                    sent += [take(each, shard.rows, given).flatten().to(dtype) for each in matrices]
                    sent_sizes[rank] += len(given) * width
                if taken := overlap(theirs, whole_blocks(shard.rows, block)):
                    expected.append(
                        (into, taken, (len(matrices), len(taken), matrices[0].shape[2]))
                    )
                    expected_sizes[rank] += len(taken) * width
        there = reduction_device(group, device)
        received = torch.empty(sum(expected_sizes), dtype=dtype, device=there)
        dist.all_to_all_single(
            received, torch.cat(sent).to(there), expected_sizes, sent_sizes, group
        )
        parts = received.to(device).split([math.prod(shape) for _, _, shape in expected])
        for (into, rows, shape), part in zip(expected, parts, strict=True):
            into.append((rows, part.view(shape)))

"""Parameters as matrices of a size that suits the device: small ones stacked, large ones cut up."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ....torch_compat import copy_each
from ...distributed import Groups, is_sharded
from ..update import real
from .apply import Weights
from .direction import Moments
from .eigenbasis import Rotation
from .shards import Borrowed, Loan, RowShard, overlap, shard_of, take, whole_blocks
from .state import BASES, COVARIANCES, MOMENTS, State, matrix_shape

# The most entries to work on at once. A CPU is fastest when they fit its cache; on a GPU this
# bounds the memory of a step's temporaries.
CPU_ENTRIES, GPU_ENTRIES = 1 << 17, 1 << 25
# For a larger tensor, the copies into a stack and back cost more than the launches that they save.
MOST_STACKED = 1 << 20

_LIKE_WEIGHTS = (*MOMENTS, "remainder", "average")


def most_entries(tensor: Tensor) -> int:
    return CPU_ENTRIES if tensor.is_cpu else GPU_ENTRIES


def stacks(params: Iterable[Tensor], states: Mapping[Tensor, State]) -> Iterator["Stack | Sheet"]:
    """`params`, which have one dtype and one device, in the form that suits each."""
    kinds = defaultdict(list)
    for param in params:
        if is_sharded(param) or param.numel() > min(MOST_STACKED, most_entries(param)):
            yield Sheet(param, states[param])
        else:
            kinds[param.shape].append(param)
    for members in kinds.values():
        count = most_entries(members[0]) // members[0].numel()
        for alike in (members[i : i + count] for i in range(0, len(members), count)):
            yield Stack(alike, [states[param] for param in alike])


class Joined:
    """Entries of several states, stacked. Each state keeps a view, and so is saved as usual."""

    def __init__(self, states: Sequence[State], names: Iterable[str]) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._views: list[tuple[State, str, int]] = []
        for name in names:
            self.tensors[name] = torch.stack([state[name] for state in states])
            for state, view in zip(states, self.tensors[name], strict=True):
                state[name] = view
                self._views.append((state, name, view.data_ptr()))

    def is_current(self) -> bool:
        """False once a trainer has moved an entry, whether by replacing it or through `.data`."""
        return not [name for state, name, at in self._views if state[name].data_ptr() != at]

    def release(self) -> None:
        """Copy out each entry that is still a view, which would keep the whole stack in memory."""
        for state, name, address in self._views:
            if name in state and state[name].data_ptr() == address:
                state[name] = state[name].clone()


class Panel(NamedTuple):
    """Whole blocks of rows. Under FSDP2 other ranks may hold some of them.

    Attributes:
        blocks: Which of the row basis they are; None for all.
        own: The rows that `weights` has, and this rank updates; None for all.
    """

    grad: Tensor
    moments: Moments
    weights: Weights
    blocks: slice | None = None
    own: slice | None = None

    def own_rows(self, matrices: Tensor) -> Tensor:
        return matrices if self.own is None else matrices[:, self.own]


class Stack:
    """Small parameters of one shape, as one panel, so that a few launches update them all."""

    groups: Groups = ()

    def __init__(self, params: Sequence[Tensor], states: Sequence[State]) -> None:
        self.params, self.shape = params, (len(params), *matrix_shape(params[0]))
        names = [name for name in (*_LIKE_WEIGHTS, *BASES, *COVARIANCES) if name in states[0]]
        self.joined = Joined(states, names)
        joined = self.joined.tensors
        self.basis, self.covariance = (
            Rotation(*map(joined.get, sides)).each(lambda blocks: blocks.flatten(0, 1))
            for sides in (BASES, COVARIANCES)
        )
        self._moments = Moments(*(joined[name].view(self.shape) for name in MOMENTS))
        self._kept = [
            joined[n].view(self.shape) if n in joined else None for n in _LIKE_WEIGHTS[2:]
        ]

    def panels(self, grads: Mapping[Tensor, Tensor]) -> Iterator[Panel]:
        """The one panel, to be changed in place."""
        grad = self._matrices([grads[param] for param in self.params])
        value = self._matrices(self.params)
        yield Panel(grad, self._moments, Weights(value, *self._kept))
        if value.data_ptr() != self.params[0].data_ptr():
            weights = list(map(real, self.params))
            copy_each(weights, value.view(-1, *weights[0].shape).unbind())

    def _matrices(self, tensors: Sequence[Tensor]) -> Tensor:
        joined = tensors[0] if len(tensors) == 1 else torch.stack(list(tensors))
        return real(joined).reshape(self.shape)


class Sheet:
    """This rank's rows of one large or sharded parameter, in panels that bound the temporaries."""

    def __init__(self, param: Tensor, state: State) -> None:
        self.params, self._state, self._shard = [param], state, shard_of(param)
        self.groups, self._rows = self._shard.groups, self._shard.rows
        self.shape = (1, len(self._rows), matrix_shape(param)[1])
        self._block = state[BASES[0]].shape[-1] if BASES[0] in state else 1
        self._borrowed: Borrowed = []

    @property
    def basis(self) -> Rotation:
        """Every rank has all of it, so that a checkpoint does not depend on their number."""
        return Rotation(*map(self._state.get, BASES))

    @property
    def covariance(self) -> Rotation:
        return Rotation(*map(self._state.get, COVARIANCES))

    def loan(self, grads: Mapping[Tensor, Tensor]) -> Loan | None:
        """What the ranks must exchange before `panels`, if the shards split a block."""
        shard = self._shard
        if not isinstance(shard, RowShard) or not any(
            r.start % self._block for r in shard.all_rows
        ):
            return None
        tensors = grads[self.params[0]], *(self._state[name] for name in MOMENTS)
        matrices = [shard.read(tensor).reshape(self.shape) for tensor in tensors]
        return Loan(shard, self._block, matrices, self._borrowed)

    def panels(self, grads: Mapping[Tensor, Tensor]) -> Iterator[Panel]:
        """Each panel in turn, to be changed in place."""
        shard, held, (param,) = self._shard, self._rows, self.params
        sources = {"value": param} | {n: self._state[n] for n in _LIKE_WEIGHTS if n in self._state}
        parts = {name: shard.read(source) for name, source in sources.items()}
        matrices = {name: part.reshape(self.shape) for name, part in parts.items()}
        matrices["grad"] = shard.read(grads[param]).reshape(self.shape)
        for rows in self._cuts():
            cut = {name: take(matrix, held, rows) for name, matrix in matrices.items()}
            weights = Weights(cut["value"], cut.get("remainder"), cut.get("average"))
            blocks = slice(rows.start // self._block, rows.stop // self._block)
            mine, own = [cut[name] for name in ("grad", *MOMENTS)], overlap(rows, held)
            if own == rows:
                yield Panel(mine[0], Moments(*mine[1:]), weights, blocks)
                continue
            grad, *moments = self._completed(mine, own, rows)
            within = slice(own.start - rows.start, own.stop - rows.start)
            yield Panel(grad, Moments(*moments), weights, blocks, within)
            for part, whole in zip(mine[1:], moments, strict=True):
                part.copy_(whole[:, within])
        self._borrowed.clear()
        if not parts["value"].is_contiguous():  # then `reshape` may have made a copy
            parts["value"].copy_(matrices["value"].view(parts["value"].shape))
        for name, source in sources.items():
            shard.write(source, parts[name])

    def _cuts(self) -> list[range]:
        """The rows of each panel. A block that is shared with another rank is a panel by itself."""
        held, block = self._rows, self._block
        outer = whole_blocks(held, block)
        start, stop = -(-held.start // block) * block, held.stop // block * block
        length = block * max(1, most_entries(self.params[0]) // (block * self.shape[2]))
        ends = {outer.start, *range(start, stop, length), stop, outer.stop}
        return [range(*pair) for pair in pairwise(sorted(ends))] if held else []

    def _completed(self, parts: list[Tensor], own: range, rows: range) -> Sequence[Tensor]:
        """`parts`, which have this rank's rows of a block, with the others' rows round them."""
        pieces = [(own, torch.cat([part.to(parts[-1].dtype) for part in parts])), *self._borrowed]
        pieces.sort(key=lambda piece: piece[0].start)
        return torch.cat([take(piece, held, rows) for held, piece in pieces], 1).split(1)

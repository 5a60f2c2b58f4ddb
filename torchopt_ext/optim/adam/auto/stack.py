"""Parameters as matrices of a size that suits the device: small ones stacked, large ones cut up."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributed import is_sharded
from ...packing import copy_together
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
STACKED_BELOW = 1 << 20

_STACKED = (*MOMENTS, "remainder", "average", *BASES, *COVARIANCES)


def most_entries(tensor: Tensor) -> int:
    return CPU_ENTRIES if tensor.is_cpu else GPU_ENTRIES


def stackable(params: Iterable[Tensor]) -> Iterator[Sequence[Tensor]]:
    """`params`, of one dtype and device, in lists that can share a `Stack`."""
    kinds = defaultdict(list)
    for param in params:
        kinds[param.shape].append(param)
    for members in kinds.values():
        first, entries = members[0], members[0].numel()
        alone = is_sharded(first) or entries >= STACKED_BELOW
        count = 1 if alone else max(1, most_entries(first) // entries)
        yield from (members[i : i + count] for i in range(0, len(members), count))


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
        return all(state[name].data_ptr() == address for state, name, address in self._views)

    def release(self) -> None:
        """Copy out each entry that is still a view, which would keep the whole stack in memory."""
        for state, name, address in self._views:
            if name in state and state[name].data_ptr() == address:
                state[name] = state[name].clone()


class Panel(NamedTuple):
    """Whole blocks of rows of a stack. Under FSDP2 some of them may be other ranks'.

    Attributes:
        rows: Those of `grad` and `moments`.
        own: Those of `weights`, which this rank updates.
    """

    rows: range
    own: range
    grad: Tensor
    moments: Moments
    weights: Weights


class Stack:
    """One parameter, or several of one shape that a GPU then updates in a few launches."""

    def __init__(self, params: Sequence[Tensor], states: Sequence[State]) -> None:
        self.params, self.states = params, states
        self.shard = shard_of(params[0])
        self.shape = (len(params), len(self.shard.rows), matrix_shape(params[0])[1])
        self.joined = Joined(states, [n for n in _STACKED if n in states[0] and len(params) > 1])
        self._block = states[0][BASES[0]].shape[-1] if BASES[0] in states[0] else 1
        self._splits_a_block = isinstance(self.shard, RowShard) and any(
            rows.start % self._block for rows in self.shard.all_rows
        )

    def blocks(self, names: Sequence[str]) -> Rotation:
        """The bases or the covariances, of which every rank has all."""
        first, joined = self.states[0], self.joined.tensors
        return Rotation(*(joined.get(n, first[n][None]) if n in first else None for n in names))

    def loan(self, grads: Mapping[Tensor, Tensor]) -> Loan | None:
        """What other ranks may need of this stack, if anything."""
        if not self._splits_a_block:
            return None
        assert isinstance(self.shard, RowShard)
        moments = [self.shard.read(self.states[0][name]).view(self.shape) for name in MOMENTS]
        return Loan(self.shard, self._block, [self._gradient(grads), *moments])

    def _gradient(self, grads: Mapping[Tensor, Tensor]) -> Tensor:
        own = [grads[param] for param in self.params]
        stacked = self.shard.read(own[0]) if len(own) == 1 else real(torch.stack(own))
        return stacked.reshape(self.shape)

    def panels(self, grads: Mapping[Tensor, Tensor], borrowed: Borrowed) -> Iterator[Panel]:
        """Each panel in turn, to be changed in place."""
        grad, held = self._gradient(grads), self.shard.rows
        first, single = self.states[0], len(self.params) == 1
        if single:
            sources = {name: first[name] for name in _STACKED[:4] if name in first}
            sources["value"] = self.params[0]
            parts = {name: self.shard.read(source) for name, source in sources.items()}
        else:
            parts = self.joined.tensors | {"value": real(torch.stack(list(self.params)))}
        value = parts["value"].reshape(self.shape)  # a copy, if the layout is not contiguous
        mean, square, remainder, average = (
            parts[name].reshape(self.shape) if name in parts else None for name in _STACKED[:4]
        )
        assert mean is not None and square is not None

        for rows in self._cuts(grad):
            own = overlap(rows, held)
            cut = [take(each, held, rows) for each in (grad, mean, square)]
            whole = cut if own == rows else _completed(cut, own, rows, borrowed)
            weights = (x if x is None else take(x, held, rows) for x in (remainder, average))
            yield Panel(
                rows, own, whole[0], Moments(*whole[1:]), Weights(take(value, held, rows), *weights)
            )
            if own != rows:
                for part, completed in zip(cut[1:], whole[1:], strict=True):
                    part.copy_(take(completed, rows, own))

        if not single:
            stacked = value.view(parts["value"].shape)
            copy_together([real(param) for param in self.params], stacked.unbind())
            return
        if not parts["value"].is_contiguous():
            parts["value"].copy_(value.view(parts["value"].shape))
        for name, source in sources.items():
            self.shard.write(source, parts[name])

    def _cuts(self, like: Tensor) -> list[range]:
        """The rows of each panel. A block that is shared with another rank is a panel by itself."""
        held, block, (count, _, columns) = self.shard.rows, self._block, self.shape
        outer = whole_blocks(held, block)
        start, stop = -(-held.start // block) * block, held.stop // block * block
        length = block * max(1, most_entries(like) // (count * block * columns))
        ends = {outer.start, *range(start, stop, length), stop, outer.stop}
        return [range(*pair) for pair in pairwise(sorted(ends))] if held else []


def _completed(parts: list[Tensor], own: range, rows: range, borrowed: Borrowed) -> list[Tensor]:
    """`parts`, which have this rank's rows of a block, with the others' rows round them."""
    pieces = [(own, torch.cat([part.to(parts[-1].dtype) for part in parts])), *borrowed]
    pieces.sort(key=lambda piece: piece[0].start)
    return list(torch.cat([take(piece, held, rows) for held, piece in pieces], 1).split(1))

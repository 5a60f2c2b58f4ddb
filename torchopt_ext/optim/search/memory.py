"""What an optimizer remembers between steps: flat for the algorithm, by parameter for torch."""

from collections.abc import Mapping, MutableMapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from .. import distributed
from ..objective import Layout, flat_size

State = MutableMapping[Tensor, Any]


class Memory:
    """Numbers and flat vectors that live inside `optimizer.state`.

    Each parameter's entry holds its part of every vector, as a view, so that checkpoints can be
    sharded like the model. The first parameter's entry also holds what belongs to none. Shapes
    never change, as `torch.distributed.checkpoint` requires. If the set of trainable parameters has
    changed, what was remembered describes another problem and is dropped.

    Attributes:
        shared: The numbers and small tensors, by name.
        vectors: The vectors, or stacks of them, by name. Write to them in place.
    """

    def __init__(
        self,
        state: State,
        layout: Layout,
        blank: Mapping[str, Any],
        stacks: Mapping[str, tuple[int, ...]],
    ) -> None:
        self.layout, self.stacks = layout, stacks
        params = layout.params
        entries: list[dict[str, Any]] = [
            {"place": (i, len(params)), "shape": tuple(param.shape)}
            for i, param in enumerate(params)
        ]
        saved = [dict(state.get(param, {})) for param in params]
        if not _fits(saved, params, blank, stacks):
            saved = [{} for _ in params]
        state.clear()

        # One at a time, and letting go of what has been copied, to keep the peak of memory low.
        self.vectors: dict[str, Tensor] = {}
        for name, leading in stacks.items():
            self.vectors[name] = layout.zeros(*leading)
            views = layout.split(self.vectors[name])
            for entry, old, param, view in zip(entries, saved, params, views, strict=True):
                if name in old:
                    view.copy_(distributed.local(old.pop(name)))
                entry[name] = _sharded_like(param, view) if layout.sharded else view
        self.shared = entries[0]
        self.shared.update(blank)
        for name, value in saved[0].items():
            if isinstance(blank.get(name), Tensor):
                blank[name].copy_(value)
            elif not isinstance(value, Tensor):
                self.shared[name] = deepcopy(value)
        state.update(zip(params, entries, strict=True))
        self._tensors = [
            (param, name, value, _address(value))
            for param, entry in zip(params, entries, strict=True)
            for name, value in entry.items()
            if name in stacks or isinstance(blank.get(name), Tensor)
        ]

    def follow(self, state: State, layout: Layout, stacks: Mapping[str, Any]) -> bool:
        """Go on with `state`, if it still holds this memory's own tensors.

        Loading a checkpoint replaces them, and so does a trainer that moves the state to another
        device and back. A move through `value.data` keeps each tensor, but not its memory.
        """
        first = layout.params[0]
        if layout is not self.layout or stacks != self.stacks or first not in state:
            return False
        for param, name, ours, address in self._tensors:
            if state.get(param, {}).get(name) is not ours or _address(ours) != address:
                return False
        self.shared = state[first]
        return True


def _address(tensor: Tensor) -> tuple[torch.device, int]:
    return tensor.device, distributed.local(tensor).data_ptr()


def describes(state: State, params: Sequence[Tensor]) -> bool:
    """Whether `state` was saved for just these parameters, at no higher precision than theirs."""
    entries = [state.get(param, {}) for param in params]
    saved = [value for value in entries[0].values() if isinstance(value, Tensor)]
    return _in_place(entries) and all(t.dtype.itemsize <= flat_size(params)[1] for t in saved)


def _in_place(entries: Sequence[dict[str, Any]]) -> bool:
    places = (tuple(entry.get("place", ())) for entry in entries)
    return all(place == (i, len(entries)) for i, place in enumerate(places))


def _fits(
    saved: Sequence[dict[str, Any]],
    params: Sequence[Tensor],
    blank: Mapping[str, Any],
    stacks: Mapping[str, tuple[int, ...]],
) -> bool:
    """Whether `saved` is of this problem. What an older release did not save starts blank."""
    first, ndim = saved[0], params[0].ndim + params[0].is_complex()
    return (
        _in_place(saved)
        and all(tuple(old["shape"]) == p.shape for old, p in zip(saved, params, strict=True))
        and all(
            first[name].shape[: first[name].ndim - ndim] == leading
            for name, leading in stacks.items()
            if name in first
        )
        and all(
            first[name].shape == value.shape
            for name, value in blank.items()
            if name in first and isinstance(value, Tensor)
        )
    )


def _sharded_like(param: Any, view: Tensor) -> Tensor:
    from torch.distributed.tensor import DTensor, Shard  # slow to import, and seldom needed

    extra = view.ndim - param.ndim
    placements = [Shard(p.dim + extra) if p.is_shard() else p for p in param.placements]
    whole = torch.empty(view.shape[:extra] + param.shape, device="meta")
    return DTensor.from_local(
        view, param.device_mesh, placements, shape=whole.shape, stride=whole.stride()
    )

"""Parameters that step together: they share a group, a device, a dtype, a sharding and an age."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ....torch_compat import max_norms
from ...distributed import is_sharded, local, shard_groups
from ...packing import flat
from ..update import real
from .rate import Geometry
from .stack import Joined, Stack, stacks
from .state import Scalars, State, fit_to

Group = dict[str, Any]


class Cohort:
    """Its scalars are vectors, so that the step rule takes a few launches for all of them."""

    def __init__(
        self, group: Group, params: Sequence[Tensor], states: Mapping[Tensor, State]
    ) -> None:
        for param in params:
            fit_to(param, states[param], group["average"])
        self.group = group
        self.stacks = list(stacks(params, states))
        self.params = [param for stack in self.stacks for param in stack.params]
        self.states = [states[param] for param in self.params]
        table = Joined(self.states, Scalars._fields)
        self.scalars = Scalars(**table.tensors)
        self.geometry = Geometry.of(self.params, self.scalars.rate)
        self.shard_groups = shard_groups(params[:1])
        self._counts = [len(stack.params) for stack in self.stacks]
        self._joined = [table, *(s.joined for s in self.stacks if isinstance(s, Stack))]

    def split(self, numbers: Tensor | None) -> Sequence[Any]:
        """A number for each parameter, cut into those of each stack."""
        if numbers is None:
            return [None] * len(self.stacks)
        return numbers.split_with_sizes(self._counts)

    def is_current(self, group: Group, all_states: Mapping[Tensor, State]) -> bool:
        """False once the state has been loaded anew, or moved by a trainer."""
        same = all(all_states[p] is s for p, s in zip(self.params, self.states, strict=True))
        return same and group is self.group and all(each.is_current() for each in self._joined)

    def release(self) -> None:
        for joined in self._joined:
            joined.release()

    def max_norms(self, grads: Mapping[Tensor, Tensor]) -> Tensor:
        """The largest magnitude in this rank's part of each gradient, as (count, 1, 1)."""
        parts = [grads[param] for param in self.params]
        if is_sharded(parts[0]):
            parts = [part if part.numel() else part.new_zeros(1) for part in map(local, parts)]
        if parts[0].is_complex():
            parts = list(map(real, parts))
        if parts[0].is_cpu:  # where torch's own max-norm is not vectorised
            ends = torch.stack([end for part in parts for end in _ends(part)])
            norms = ends.view(-1, 2, 1).abs_().amax(1, keepdim=True)
        else:
            norms = torch.stack(max_norms(parts)).view(-1, 1, 1)
        return norms.to(self.scalars.rate.dtype)


def _ends(tensor: Tensor) -> tuple[Tensor, Tensor]:
    return (tensor if tensor.is_contiguous() else flat(tensor)).aminmax()


def cohorts(
    groups: Iterable[Group], states: Mapping[Tensor, State], kept: dict[Any, Cohort]
) -> list[Cohort]:
    """The parameters that have gradients, in the same order on every rank.

    `kept` carries the cohorts from one step to the next.
    """
    wanted = {}
    for group in groups:
        kinds = defaultdict(list)
        for param in group["params"]:
            if param.grad is not None and param.numel():
                sharding = is_sharded(param) and (param.device_mesh, param.placements)
                kinds[param.device, param.dtype, sharding, states[param]["step"]].append(param)
        for (device, dtype, *_), params in kinds.items():
            wanted[device, dtype, group["average"], *map(id, params)] = group, params
    for key in list(kept):
        if key not in wanted or not kept[key].is_current(wanted[key][0], states):
            kept.pop(key).release()
    for key, (group, params) in wanted.items():
        if key not in kept:
            kept[key] = Cohort(group, params, states)
    return [kept[key] for key in wanted]

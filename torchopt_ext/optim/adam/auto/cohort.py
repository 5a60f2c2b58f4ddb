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
from .stack import Joined, Stack, stackable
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
        self.stacks = [Stack(alike, [states[p] for p in alike]) for alike in stackable(params)]
        self.counts = [len(stack.params) for stack in self.stacks]
        self.params = [param for stack in self.stacks for param in stack.params]
        self.states = [states[param] for param in self.params]
        table = Joined(self.states, Scalars._fields)
        self.scalars = Scalars(**table.tensors)
        self.geometry = Geometry.of(self.params, self.scalars.rate)
        self.shard_groups = shard_groups(params[:1])
        self._joined = [table, *(stack.joined for stack in self.stacks)]

    def is_current(self, group: Group, all_states: Mapping[Tensor, State]) -> bool:
        """False once the state has been loaded anew, or moved by a trainer."""
        same = all(all_states[p] is s for p, s in zip(self.params, self.states, strict=True))
        return same and group is self.group and all(each.is_current() for each in self._joined)

    def release(self) -> None:
        for joined in self._joined:
            joined.release()

    def max_norms(self, grads: Mapping[Tensor, Tensor]) -> Tensor:
        """The largest magnitude in this rank's part of each gradient, as (count, 1, 1)."""
        parts = [real(local(grads[param])) for param in self.params]
        parts = [part if part.numel() else part.new_zeros(1) for part in parts]
        if parts[0].is_cpu:  # where torch's own max-norm is not vectorised
            ends = torch.stack([end for part in parts for end in flat(part).aminmax()])
            norms = ends.view(-1, 2).abs().amax(1)
        else:
            norms = torch.stack(max_norms(parts))
        return norms.to(self.scalars.rate.dtype).view(-1, 1, 1)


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

"""Keeping a batch as it came, for a `training_step` that changes it and must run again."""

from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial
from typing import Any

from torch import Tensor

from ..torch_compat import version_of


class BatchKeeper:
    """Copies each batch's dicts and lists, and its tensors if the first batch showed the need."""

    def __init__(self) -> None:
        self._copies_tensors: bool | None = None

    def run(
        self, step: Callable[..., Any], batch: Any, *rest: Any
    ) -> tuple[Any, Callable[[], Any]]:
        """The output of `step` on `batch`, and a function that repeats it from the same input."""
        if isinstance(batch, Iterator):
            raise TypeError(
                "A line search runs each batch again, which a training_step(dataloader_iter) "
                "cannot do. Take the batch as the argument, or use AutoAdam."
            )
        shallow = _copied(batch, False)
        deep = None if self._copies_tensors is False else _copied(batch, True)
        versions = list(map(version_of, tensors_in(shallow)))
        output = step(batch, *rest)
        changed = versions != list(map(version_of, tensors_in(shallow)))
        if changed and self._copies_tensors is False:
            raise RuntimeError(
                "training_step has begun to change its batch's tensors in place, so the line "
                "search cannot run it again. Write x = x * 2 in place of x *= 2."
            )
        self._copies_tensors = copies = bool(self._copies_tensors) or changed
        kept = deep if copies else shallow
        return output, lambda: step(_copied(kept, copies), *rest)


def tensors_in(batch: Any) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping | list | tuple):
        for item in batch.values() if isinstance(batch, Mapping) else batch:
            yield from tensors_in(item)


def _copied(batch: Any, with_tensors: bool) -> Any:
    copied = partial(_copied, with_tensors=with_tensors)
    if isinstance(batch, Tensor):
        return batch.clone() if with_tensors and not batch.requires_grad else batch
    if isinstance(batch, dict | UserDict | list):
        twin = copy(batch)
        for key, item in list(batch.items() if isinstance(batch, Mapping) else enumerate(batch)):
            twin[key] = copied(item)
        return twin
    if type(batch) is tuple:
        return tuple(map(copied, batch))
    is_named_tuple = isinstance(batch, tuple) and hasattr(batch, "_make")
    return batch._make(map(copied, batch)) if is_named_tuple else batch

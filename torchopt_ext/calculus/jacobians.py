"""Jacobians read off a recorded graph.

Unlike `torch.func`, this calls the function once and never traces it, so the function may branch
on values, call `.item()`, write in place or draw random numbers. Vectors lie along the last
dimension. Any leading dimensions are a batch of functions that do not depend on each other.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .. import torch_compat

# Backward passes are merged into one while they hold fewer numbers than this together. Beyond it
# the arithmetic costs more than the calls.
_MERGED_NUMBERS = 2**15


def _nodes(y: Tensor) -> list[Any]:
    nodes: list[Any] = [y.grad_fn] if y.grad_fn else []
    seen = {None, *nodes}
    for node in nodes:  # which grows meanwhile
        for parent, _ in node.next_functions:
            if parent not in seen:
                seen.add(parent)
                nodes.append(parent)
    return nodes


def sources(y: Tensor) -> list[Tensor]:
    """The leaves that require a gradient, and that `y` was computed from."""
    return [leaf for leaf in map(torch_compat.leaf_of, _nodes(y)) if leaf is not None]


@contextmanager
def dtypes_behind(y: Tensor) -> Iterator[set[torch.dtype]]:
    """Collect the dtypes that a backward pass from `y` goes through, inside this context."""
    dtypes = {y.dtype}

    def note(gradients: tuple[Tensor | None, ...]) -> None:
        dtypes.update(gradient.dtype for gradient in gradients if gradient is not None)

    hooks = [node.register_prehook(note) for node in _nodes(y)]
    try:
        yield dtypes
    finally:
        for hook in hooks:
            hook.remove()


def pull_back(y: Tensor, x: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    """J'w, where J is the Jacobian of `y` with respect to `x`. The graph is kept."""
    if not y.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        y, x, weights, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def generic_weights(y: Tensor) -> Tensor:
    """A weight for each entry of a vector, such that no structure in J is likely to cancel them."""
    return torch.arange(1, y.shape[-1] + 1, dtype=y.dtype, device=y.device).sin()


def passes_merged(*tensors: Tensor) -> int:
    """How many backward passes through these tensors to run as one."""
    return max(1, _MERGED_NUMBERS // max(1, *map(Tensor.numel, tensors)))


def can_merge_passes(y: Tensor) -> bool:
    """Whether `vmap` may be trusted with the backward pass from `y`."""
    return not any(map(torch_compat.is_wrong_under_vmap, _nodes(y)))


def by_rows(y: Tensor, x: Tensor, merged: int | None = None) -> Tensor:
    """The Jacobian (..., m, n) of `y` with respect to `x`, in reverse mode."""
    m, merged, rows = y.shape[-1], merged or passes_merged(y, x), []
    for first in range(0, m, merged):
        units = y.new_zeros(min(merged, m - first), m)
        units.diagonal(first).fill_(1)
        units = units.view(-1, *[1] * (y.ndim - 1), m).expand(-1, *y.shape)
        rows.append(_pull_back_each(y, x, units))
    return (rows[0] if len(rows) == 1 else torch.cat(rows)).movedim(0, -2)


def _pull_back_each(y: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    if len(weights) == 1:
        return pull_back(y, x, weights[0])[None]
    if not can_merge_passes(y):
        return torch.stack([pull_back(y, x, row) for row in weights])
    try:
        with torch_compat.ignoring(torch_compat.VMAP_FALLBACK_WARNING):
            return torch.vmap(partial(pull_back, y, x))(weights)
    except RuntimeError:  # some backward passes cannot be batched; a real fault recurs here
        return torch.stack([pull_back(y, x, row) for row in weights])


def _derivative_of_product(
    y: Tensor, x: Tensor, weights: Tensor, by: Tensor, apart: bool = False
) -> tuple[Tensor, Tensor]:
    """J'w, and its Jacobian with respect to `by`.

    A parameter that is broadcast over data has a sum in its gradient. Each row concerns one
    parameter, and would push zeros through the sums of all the others; these are cut off.
    """

    def cut_zeros(gradients: tuple[Tensor | None, ...]) -> tuple[None] | None:
        return None if gradients[0] is None or gradients[0].any() else (None,)

    product, hooks = pull_back(y, x, weights, create_graph=True), []
    merged = 1 if apart else passes_merged(y, x)
    if apart or (x.is_cpu and merged == 1):  # looking at values syncs, and fails in a merged pass
        sums = filter(torch_compat.is_sum_node, _nodes(product))
        hooks = [node.register_prehook(cut_zeros) for node in sums]
    try:
        return product.detach(), by_rows(product, by, merged)
    finally:
        for hook in hooks:
            hook.remove()


def hessian_of_sum(y: Tensor, x: Tensor, weights: Tensor, *, apart: bool = False) -> Tensor:
    """The Jacobian of J'w with respect to `x`: for constant w, the Hessian of the weighted sum."""
    return _derivative_of_product(y, x, weights, x, apart)[1]


def gradient_and_hessian(y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the sum of `y`."""
    return _derivative_of_product(y, x, torch.ones_like(y), x)


def has_custom_backward(y: Tensor) -> bool:
    return any(isinstance(node, BackwardCFunction) for node in _nodes(y))


def by_columns(y: Tensor, x: Tensor, *, apart: bool = False) -> Tensor | None:
    """The transposed Jacobian (..., n, m), in forward mode.

    J'w is linear in w, so its own Jacobian is J', at the price of one pass for each entry of `x`.
    The answer is None if the backward pass cannot itself be differentiated. With `apart`, the
    passes are not merged, so that an infinity in one column puts no NaN in the others.
    """
    pattern = generic_weights(y)
    # Inside torch.func's transforms, a new tensor may be made a leaf, but not an old one.
    weights = (pattern + torch.zeros_like(pattern, requires_grad=True)).expand_as(y)
    try:
        product, transpose = _derivative_of_product(y, x, weights, weights, apart)
    except RuntimeError:
        return None
    # A custom backward pass that autograd cannot see drops its share of J without an error.
    if has_custom_backward(y):
        terms = transpose * pattern
        slack = torch.finfo(torch.float32).eps ** 0.5 * terms.abs().sum(-1)
        if ((terms.sum(-1) - product).abs() > slack).any():
            return None
    return transpose

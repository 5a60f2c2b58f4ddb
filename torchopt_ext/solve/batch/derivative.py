"""Derivatives of the user's function with respect to x, whatever the grad mode."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...calculus.jacobians import by_columns, by_rows, passes_merged, sources
from ...inputs import as_list
from .box import Box
from .loop import positions

Operator = Callable[[Tensor], Tensor]

NO_PATH = (
    "Autograd sees no path from x to the value of {}. Compute it from x with torch operations, or "
    "wrap the function in torchopt_ext.calculus.finite_differences."
)


def carries_derivative(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


class Record(NamedTuple):
    """A `value` at `x` with its graph, which leads back to `leaf`, and `fun` without it."""

    x: Tensor
    fun: Tensor
    value: Tensor
    leaf: Tensor

    def jacobian(self, *, apart: bool = False) -> Tensor:
        """J' for each row. With `apart`, a NaN in one entry does not spread to others."""
        _, _, value, leaf = self
        # Forward mode has a pass to prepare, and in a small problem one reverse pass does it all.
        forward = apart or value.shape[1] > max(leaf.shape[1], passes_merged(value, leaf))
        transposed = by_columns(value, leaf, apart=apart) if forward else None
        return (by_rows(value, leaf).mT if transposed is None else transposed).detach()

    def other_sources(self, name: str) -> bool:
        """Whether more than x wants a gradient. It is an error if autograd does not even see x."""
        leaves = sources(self.value)
        if not any(source is self.leaf for source in leaves):
            raise TypeError(NO_PATH.format(name))
        return len(leaves) > 1 or forward_ad.unpack_dual(self.value).tangent is not None


def record(f: Operator, x: Tensor) -> Record:
    # Inside torch.func's transforms, a new tensor may be made a leaf, but not an old one.
    leaf = torch.zeros(x.shape, dtype=x.dtype, device=x.device, requires_grad=True)
    with torch.enable_grad():
        value = f(x + leaf)
    return Record(x, value.detach(), value, leaf)


def with_autograd(run: Callable[[], list[Tensor]]) -> list[Tensor]:
    """`run()`, in which graphs can be recorded even if the caller is in inference mode.

    f may close over tensors made in that mode. Autograd refuses them, except inside torch.func.
    """
    if not torch.is_inference_mode_enabled():
        return run()
    with torch.inference_mode(False), torch.no_grad():
        nothing = torch.zeros((), device="cpu")
        outputs: Any = torch.func.vjp(lambda zero: (zero, run()), nothing, has_aux=True)
    return list(outputs[-1])


def with_slope(f: Operator, x: Tensor, *, create_graph: bool = False) -> tuple[Tensor, Tensor]:
    """An elementwise function's value and derivative."""

    def run() -> list[Tensor]:
        _, fun, value, leaf = record(f, x)
        slope = None
        if value.requires_grad:
            options = {"retain_graph": True, "create_graph": create_graph, "allow_unused": True}
            (slope,) = torch.autograd.grad(value, leaf, torch.ones_like(fun), **options)
        if slope is None:
            raise TypeError(f"{NO_PATH.format('f')} Or give newton_root an fprime.")
        return [value if create_graph else fun, slope]

    value, slope = with_autograd(run)
    return value, slope


def lacks_entries(transposed: Tensor, value: Tensor) -> Tensor:
    """Which parameters lack a derivative in some problem whose `value` is finite."""
    # Testing sums is several times as fast as testing every entry.
    return (value.sum(-1, keepdim=True).isfinite() & ~transposed.sum(-1).isfinite()).any(0)


def filled_by_differences(
    transposed: Tensor, f: Operator, x: Tensor, value: Tensor, fraction: float, box: Box | None
) -> Tensor:
    """Fill in what is not finite in f's Jacobian, by one-sided differences within the bounds.

    Autograd meets 0 * inf in a power of a zero dose or in a sigmoid that overflows, though the
    value is smooth in the parameters there. Each is moved by this `fraction` of itself.
    """
    transposed, reach = transposed.clone(), fraction * x.abs().where(x != 0, 1)
    for sign in 1, -1:
        for j in as_list(positions(lacks_entries(transposed, value))):
            moved = x.clone()
            moved[:, j] += sign * reach[:, j]
            moved = moved.clamp(box.lower, box.upper) if box else moved
            slope = (f(moved) - value) / (moved - x)[:, j, None]
            if box:  # equal bounds leave no room for a difference, and no need of one
                slope.masked_fill_((box.lower == box.upper)[:, j, None], 0)
            column = transposed[:, j]
            column.copy_(column.where(column.abs() < math.inf, slope))
    return transposed

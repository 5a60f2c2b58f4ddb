"""The scalar function that the user minimises, and its first two derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...calculus.jacobians import (
    generic_weights,
    gradient_and_hessian,
    has_custom_backward,
    pull_back,
)
from ...inputs import as_list
from ..batch.derivative import Operator, Record
from ..batch.loop import positions
from ..trust_region.cost import Cost, CostFunction

# Copies of the Hessian that are alive at once in a step, with its eigenvectors.
HESSIANS_HELD = 8
# Numbers that a CPU thread works on at a time, so that a Hessian's passes stay in its cache.
CHUNK_PER_THREAD = 2**17
# A problem counts as this many at least, and its data as that many at most.
_LEAST_DATA, _MOST_DATA = 16, 512


def hessian_product(recorded: Record) -> Operator:
    """v -> Hv for each problem, at the price of one backward pass."""
    _, fun, value, leaf = recorded
    with torch.enable_grad():
        gradient = pull_back(value, leaf, torch.ones_like(fun), create_graph=True)
    return lambda v: pull_back(gradient, leaf, v)


class ScalarFunction(CostFunction):
    """The user's function, with one value a problem.

    Attributes:
        sign: -1 to maximise.
        has_hessian: Whether autograd's second derivatives are right; None until that is known.
        on_call: Told of each call of the function.
    """

    batch_advice = (
        "With batched=True it must map x of shape (..., n) to one number a problem, of shape "
        "(...). Write x[..., 0] for a parameter, and reduce with sum(-1), without keepdim."
    )
    sign = 1
    has_hessian: bool | None = None
    on_call: Callable[[], None] | None = None

    def checked(self, value: Any, x: Tensor) -> Tensor:
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"f must return a tensor of real numbers, computed with torch, not {kind}."
            )
        if self.on_call:
            self.on_call()
        value = value.unsqueeze(-1) if self.batched else value.reshape(1)
        return (value if self.sign > 0 else -value).to(x)

    def shape_error(self, value: Tensor, x: Tensor) -> ValueError:
        return super().shape_error(value.squeeze(-1), x)

    def chunk_size(self) -> int:
        """How many problems a CPU takes at a time, judged by the size of each one's data."""
        data = max((arg[0].numel() for arg in (self.per_problem or {}).values()), default=1)
        numbers = max(min(data, _MOST_DATA), self.start.shape[1] ** 2 // 16, _LEAST_DATA)
        return max(1, CHUNK_PER_THREAD * torch.get_num_threads() // numbers)

    def batch(self, args: tuple[Any, ...], rows: Tensor) -> "ScalarCost":
        return ScalarCost(self, args, rows)


@dataclass(frozen=True)
class ScalarCost(Cost):
    """Some problems of the batch, and the derivatives of their values."""

    function: ScalarFunction

    def derivatives(self, recorded: Record, may_sync: bool = True) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian, by differences wherever autograd has none."""
        function, (x, fun, value, leaf) = self.function, recorded
        if self.has_hessian(recorded):
            gradient, hessian = gradient_and_hessian(value, leaf)
            if not (may_sync or x.is_cpu or function.needs_differences):
                return gradient, hessian
            if math.isfinite(hessian.sum() + gradient.sum()):
                return gradient, hessian
        else:
            hessian = x.new_full((*x.shape, x.shape[1]), math.nan)
        gradient = self.jacobian(recorded).squeeze(-1)
        lacking = (fun + gradient.sum(-1, keepdim=True)).isfinite() & ~hessian.sum(-1).isfinite()
        for j in as_list(positions(lacking.any(0))):
            direction = (torch.arange(x.shape[1], device=x.device) == j).to(x)
            step, change = self._difference(x, gradient, direction)
            row = (change / step[:, j, None]).masked_fill(step[:, j, None] == 0, 0)
            hessian[:, j] = hessian[:, j].where(hessian[:, j].isfinite(), row)
        return gradient, hessian

    def _difference(self, x: Tensor, gradient: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """A short step within the bounds, and the change of the gradient over it."""
        # The gradient may itself be a difference, with half its digits.
        fraction = self.eps ** (1 / 4 if self.function.needs_differences else 1 / 2)
        sizes = x.abs() + self.start.abs().where(self.start != 0, 1)
        moved = self.nudged(x, fraction * sizes * direction)
        return moved - x, self.gradient(moved, x.new_ones(())) - gradient

    def has_hessian(self, recorded: Record) -> bool:
        """Some operations have no second derivative, and a custom one may drop it silently."""
        if self.function.has_hessian is None:
            try:
                self.function.has_hessian = self._product_is_right(recorded)
            except NotImplementedError:
                self.function.has_hessian = False
        return self.function.has_hessian

    def _product_is_right(self, recorded: Record) -> bool:
        x, product = recorded.x, hessian_product(recorded)
        product(torch.ones_like(x))
        if not has_custom_backward(recorded.value):
            return True
        gradient = self.jacobian(recorded).squeeze(-1)
        step, change = self._difference(x, gradient, generic_weights(x))
        error, size = ((v * step).abs().sum(-1) for v in (product(step) - change, change))
        # A kink may lie within the step of a few problems.
        return bool((error > size / 16).sum() <= (error <= size / 16).sum())

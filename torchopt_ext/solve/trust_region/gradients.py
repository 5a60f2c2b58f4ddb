"""Derivatives of a minimum, by the implicit function theorem on the gradient of its cost."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...calculus.jacobians import by_columns, pull_back
from ...result import Status
from ..batch.derivative import Operator
from ..batch.implicit import EXACT_ORDERS, attach, shielded
from ..batch.products import combine, times
from .cost import Cost, CostFunction
from .model import LocalModel
from .newton import NewtonModel


def is_solved(status: Tensor) -> Tensor:
    return (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)


def prepare(f: Cost, point: LocalModel, status: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Hessian's factor, the active set, and which problems have a gradient to differentiate."""
    _, _, value, leaf = f.record(point.x)
    regular = torch.zeros_like(status, dtype=torch.bool)
    if (transposed := by_columns(value, leaf)) is not None:
        regular = is_solved(status) & transposed.isfinite().flatten(1).all(-1)
    newton = NewtonModel.at(f, point)
    return newton.factor.where(regular[:, None, None], 0), newton.active, regular


def attached(
    function: CostFunction,
    evaluate: Operator,
    slope: Operator,
    found: tuple[Tensor, Tensor, Tensor],
    prepared: Sequence[Any],
    inverse: Operator | None = None,
) -> tuple[Tensor, Tensor]:
    """x and the value as functions of the data and the bounds, for the whole batch.

    Args:
        evaluate: The function's value, with the graph of its data.
        slope: The derivative of the cost by that value.
        found: Each problem's x, value and status.
        prepared: What `prepare` gave for them.
        inverse: Applies the inverse Hessian, if that is too large to have a factor.
    """
    (x, fun, status), (factor, active, regular) = found, prepared
    if count := int((is_solved(status) & ~regular).sum()):
        which = "The answer carries" if len(x) == 1 else f"{count} of the answers carry"
        warnings.warn(
            f"{which} no gradients: autograd cannot differentiate {function.name} twice there. "
            "Use ordinary torch operations, keep the base of a power away from 0, or solve under "
            "torch.no_grad().",
            stacklevel=4,
        )
    if not (function.shape or regular.any()):
        return x, fun
    regular = regular.unsqueeze(-1)
    if function.box:
        x = function.box.nearer_bound(x).where(active & regular, x)
    # Dividing by the size of the Hessian's root keeps the gradient in range.
    size = 1 if factor is None else factor.abs().amax((1, 2))[:, None].reciprocal().nan_to_num(1, 1)

    def value(x: Tensor) -> Tensor:
        return shielded(lambda: evaluate(x)).where(regular, 0)

    def gradient(x: Tensor) -> Tensor:
        shift = torch.zeros_like(x, requires_grad=True)
        y = value(x + shift)
        weights = shielded(lambda: slope(y)) / size
        return shielded(lambda: pull_back(y, shift, weights, create_graph=True)).where(regular, 0)

    def solve(gradient: Tensor) -> Tensor:
        return combine(times(factor, gradient) * size, factor)

    x = attach(x, gradient, [inverse or solve] * EXACT_ORDERS)
    return x, value(x).where(regular, fun)

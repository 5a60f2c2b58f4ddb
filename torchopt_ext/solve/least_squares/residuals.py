"""The residuals that the user computes, and the cost that a loss makes of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...calculus.jacobians import pull_back
from ..batch.derivative import Record, record
from ..batch.function import Function
from ..batch.implicit import saving_finite_numbers
from ..trust_region.cost import Cost, CostFunction
from .losses import RobustLoss


class Residuals(CostFunction):
    """The user's function.

    Attributes:
        loss: None for the plain sum of squares. Its scale has one row a problem, if it varies.
        missing: Which residuals are left out, one row a problem, or None.
        has_nan_inside: Whether the missing data would spoil the derivatives of the rest.
    """

    name = "residuals"
    batch_advice = (
        "With batched=True it must keep the leading dimensions, and put each problem's residuals "
        "along the last. Write x[..., 0:1] for a parameter."
    )
    loss: RobustLoss | None = None
    missing: Tensor | None = None
    has_nan_inside = False

    def checked(self, value: Any, x: Tensor) -> Tensor:
        if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"residuals must return one tensor of real or complex numbers, not {kind}. Join "
                "parts with torch.stack or torch.cat, and convert NumPy arrays with "
                "torch.as_tensor before they meet x."
            )
        if value.is_complex():  # a NaN in either part makes the whole number missing
            parts = torch.view_as_real(value.resolve_conj())
            value = parts.masked_fill(value.isnan().unsqueeze(-1), math.nan)
            value = value.flatten(-2) if value.ndim > 1 else value
        value = value if self.batched or value.ndim == 1 else value.flatten()
        return value if (value.dtype, value.device) == (x.dtype, x.device) else value.to(x)

    def batch(self, args: tuple[Any, ...], rows: Tensor) -> "SumOfSquares":
        return SumOfSquares(self, args, rows)

    def omitting(self, missing: Tensor | None, evaluate: Callable[[], Tensor]) -> Tensor:
        """What `evaluate` gives, with zeros where it is `missing`."""
        if missing is None:
            return evaluate()
        with saving_finite_numbers(enabled=self.has_nan_inside):
            return evaluate().masked_fill(missing, 0)


@dataclass(frozen=True)
class SumOfSquares(Cost):
    """Half the sum of the squares of some problems' residuals, or of their robust losses."""

    function: Residuals

    @cached_property
    def loss(self) -> RobustLoss | None:
        loss = self.function.loss
        if loss and isinstance(loss.scale, Tensor):
            return replace(loss, scale=self.own(loss.scale))
        return loss

    @cached_property
    def missing(self) -> Tensor | None:
        return None if self.function.missing is None else self.own(self.function.missing)

    def graph(self, x: Tensor, other: Function | None = None) -> Tensor:
        if self.missing is None:
            return super().graph(x)
        return self.function.omitting(self.missing, lambda: Cost.graph(self, x))

    def slope(self, value: Tensor) -> Tensor:
        return self.loss.slope(value) if self.loss else value

    def omit_nans(self) -> tuple["SumOfSquares", Record]:
        """Leave out the residuals that are NaN at the start, unless that is all of a problem's."""
        function = self.function
        if function.missing is not None:  # these problems may have been deferred
            function.missing[self.rows] = False
        x, fun, value, leaf = replace(self).first_record()
        if function.missing is None:
            function.missing = fun.new_zeros(len(function.start), fun.shape[1], dtype=torch.bool)
        missing = fun.isnan() & ~fun.isnan().all(-1, keepdim=True)
        function.missing[self.rows], f = missing, replace(self)
        with torch.autograd.set_detect_anomaly(False):
            spoilt = pull_back(value, leaf, (~missing).to(fun)).isnan().any(-1) & missing.any(-1)
        if spoilt.any():
            function.has_nan_inside = True
            return f, f.first_record()
        return f, Record(x, fun.masked_fill(missing, 0), value.masked_fill(missing, 0), leaf)

    def omits_data(self, x: Tensor) -> Tensor:
        """Whether a residual that was left out is a number at x, so the start made it NaN."""
        assert self.missing is not None
        return (self.missing & ~record(lambda x: Cost.graph(self, x), x).fun.isnan()).any(-1)

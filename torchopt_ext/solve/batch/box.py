"""Bounds on the parameters of each problem."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...inputs import as_real, open_bound
from .arguments import broadcast_shape
from .loop import Rows


@dataclass
class Box(Rows):
    """The bounds of each parameter, infinite where there is none."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, lower: Any, upper: Any, start: Tensor, batched: bool) -> "Box | None":
        """The bounds as the user gave them. In a batch they may enlarge the start."""
        if lower is None and upper is None:
            return None
        box = cls(
            as_real("lower", open_bound(lower, -math.inf), start.dtype, start.device),
            as_real("upper", open_bound(upper, math.inf), start.dtype, start.device),
        )
        shapes = {"x0": start.shape, "lower": box.lower.shape, "upper": box.upper.shape}
        shape = broadcast_shape(shapes, "Give one bound for all parameters, or one for each.")
        if (shape[-1] != start.shape[-1]) if batched else (shape != start.shape):
            raise ValueError(
                f"The bounds have the shapes {tuple(box.lower.shape)} and "
                f"{tuple(box.upper.shape)}, which are larger than x0's {tuple(start.shape)}. "
                "Give one bound for each parameter."
            )
        empty = box.is_empty()
        # Bounds that were taken from one problem's bad data must not end the whole batch.
        is_own = batched and empty.ndim > 1
        if empty.any() and (not is_own or (box.lower > box.upper).any(-1).all()):
            raise ValueError(
                "lower must not exceed upper, and neither may be NaN. For no bound, use None, or "
                "-inf in lower and inf in upper."
            )
        return box

    def is_empty(self) -> Tensor:
        """For which parameters no number lies within the bounds."""
        return ~((self.lower <= self.upper) & (self.lower < math.inf) & (self.upper > -math.inf))

    def active_set(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Which parameters rest on a bound that the gradient presses them against."""
        low, high = x <= self.lower, x >= self.upper
        return torch.where(gradient > 0, low, high & (low | (gradient < 0)))

    def nearer_bound(self, x: Tensor) -> Tensor:
        return self.lower.where(x - self.lower < self.upper - x, self.upper)

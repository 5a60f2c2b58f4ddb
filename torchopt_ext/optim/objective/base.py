"""The function that the algorithms minimise: value, gradient and Hessian at a flat vector."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from .groups import GroupBounds, GroupVectors
from .layout import Layout

Scalars = Callable[[Tensor, Tensor | None], dict[str, Tensor]]

# In units of eps: how far a value moves when a GPU's atomic additions come in another order.
_REORDERING = 16
_EXTREME = 1e10  # its square leaves float32 room for a sum over any model's parameters


class Need(IntEnum):
    """What a call must deliver. Each level includes those before it."""

    VALUE = 0
    GRADIENT = 1
    GRAPH = 2


class OutOfEvaluations(Exception):
    """The step has used its `max_eval` calls."""


@dataclass(eq=False)
class Point:
    """One evaluation. `value` is infinite if it, or the gradient, is not a finite number.

    `grad_norm` leaves out the coordinates that a bound holds back.
    """

    x: Tensor
    value: float
    gradient: Tensor | None
    grad_norm: float
    scalars: dict[str, float]

    @property
    def grad(self) -> Tensor:
        assert self.gradient is not None, "evaluated with Need.VALUE"
        return self.gradient

    @cached_property
    def unit(self) -> float:
        """1, or the gradient's size if products of such vectors could leave the dtype's range."""
        is_extreme = self.grad_norm and not 1 / _EXTREME < self.grad_norm < _EXTREME
        return max(self.grad_norm, torch.finfo(self.x.dtype).tiny) if is_extreme else 1.0

    def in_units(self, vector: Tensor) -> Tensor:
        return vector if self.unit == 1 else vector / self.unit

    def repeats(self, value: float) -> bool:
        """Whether `value`, found earlier at the same `x`, is of the same batch."""
        slack = _REORDERING * torch.finfo(self.x.dtype).eps * abs(self.value)
        return abs(self.value - value) <= slack < math.inf


class HessianOperator(Protocol):
    """The Hessian at one point, as products with vectors or as a matrix."""

    def __call__(self, vector: Tensor) -> Tensor: ...
    def dense(self, chunk_size: int | None = None) -> Tensor: ...


class Objective(ABC):
    """The loss with weight decay, negated if it is to be maximised, inside its bounds.

    Attributes:
        point: The last accepted point.
        loss_eps: The precision of the loss's dtype.
        compute_eps: That of the coarsest dtype on the way to the loss, as under autocast.
    """

    point: Point
    vectors: GroupVectors

    def __init__(self, layout: Layout, groups: Sequence[dict[str, Any]]) -> None:
        """`groups` holds each parameter's group."""
        self.layout, self.groups = layout, groups
        self.sign = -1.0 if groups[0]["maximize"] else 1.0
        self.box = GroupBounds.of(layout, groups)
        self.loss_eps = self.compute_eps = layout.eps

    @property
    @abstractmethod
    def calls(self) -> int:
        """How often the user's function has been called."""

    @property
    def may_try_hessian(self) -> bool:
        """Whether a method that needs no Hessian may ask for one, and survive a RuntimeError."""
        return True

    @abstractmethod
    def begin(self, need: Need) -> bool:
        """Evaluate at the start, moved into the box. False if there is no loss to minimise."""

    @abstractmethod
    def evaluate(self, x: Tensor, need: Need, scalars: Scalars | None = None) -> Point:
        """The point at `x`, in one host sync, which also fetches `scalars(x, grad)`."""

    @abstractmethod
    def hessian(self) -> HessianOperator:
        """The Hessian at the accepted point, until the next evaluation."""

    def try_hessian(self) -> HessianOperator | None:
        """The same for a method that can do without: None if the loss has no second derivative."""
        try:
            hessian = self.hessian() if self.may_try_hessian else None
            if hessian:
                hessian(self.point.grad)  # some operations raise only now
        except RuntimeError:  # this includes a graph that does not fit the memory
            return None
        return hessian

    def accept(self, point: Point) -> None:
        self.point = point

    def project(self, x: Tensor) -> Tensor:
        return self.box.project(x) if self.box else x

    def movable_part(self, vector: Tensor) -> Tensor:
        """`vector` without the parameters that the loss does not use or whose `lr` is 0."""
        return vector if self.vectors.movable is None else vector * self.vectors.movable

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        """`direction` without the coordinates that may not move that way from `x`."""
        direction = self.movable_part(direction)
        return direction.masked_fill(self.box.blocks(x, direction), 0) if self.box else direction

    def free_part(self, vector: Tensor, x: Tensor, grad: Tensor) -> Tensor:
        """`vector` without the coordinates that the gradient presses against a bound."""
        return vector.masked_fill(self.box.blocks(x, -grad), 0) if self.box else vector

    def by_rate(self, vector: Tensor) -> Tensor:
        """`vector` times each group's learning rate, relative to the largest."""
        return vector if self.vectors.rates is None else vector * self.vectors.rates

    def _measure(
        self, x: Tensor, grad: Tensor | None, wanted: dict[str, Tensor], scalars: Scalars | None
    ) -> Point:
        """The point, from the signed gradient of `wanted["loss"]`. All scalars come in one sync."""
        layout, decay = self.layout, self.vectors.decay
        if decay is not None:
            pull = decay * x
            wanted["penalty"] = layout.dot(pull, x)
            grad = None if grad is None else grad.add_(pull)
        if grad is not None:
            if self.vectors.movable is not None:
                grad.masked_fill_(self.vectors.movable == 0, 0)
            if self.box:  # a bound may hold back an infinite slope, as of a square root at 0
                grad = torch.where(self.box.blocks(x, -grad) & grad.isinf(), grad.sign(), grad)
            wanted["grad_norm"] = layout.max_norm(self.free_part(grad, x, grad))
        if scalars:
            wanted |= scalars(x, grad)
        found = dict(zip(wanted, layout.fetch(wanted.values()), strict=True))
        value = self.sign * found["loss"] + found.get("penalty", 0.0) / 2
        if not (math.isfinite(value) and math.isfinite(found.get("grad_norm", 0.0))):
            value = math.inf
        return Point(x, value, grad, found.get("grad_norm", math.nan), found)

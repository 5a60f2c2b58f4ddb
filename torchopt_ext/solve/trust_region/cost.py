"""What is minimised: a cost computed from the user's function, with its bounds and budgets."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ...calculus.jacobians import generic_weights, pull_back
from ..batch.arguments import convert, iteration_limit, tolerance_value
from ..batch.box import Box
from ..batch.derivative import Record
from ..batch.function import Batch, BatchedFunction, Function, map_tensors
from ..batch.implicit import EXACT_ORDERS
from ..batch.products import times

MAX_ITER = 1000
# Gradients of the answer take a call for the Hessian, one to check it, one for each exact order,
# and one for the value.
_CALLS_TO_ATTACH = EXACT_ORDERS + 3
# A batch takes one call to find its shape, one to see whether it can be split, and one to start.
_CALLS_TO_START_A_BATCH = 3
# Problems may act on each other by this fraction, as through the shared step of an ODE solver.
_COUPLING = 1e-3


@dataclass(frozen=True)
class Stopping:
    """The budgets and tolerances that the user gave."""

    max_iter: int
    max_eval: float
    tolerance_grad: float | None
    tolerance_change: float | None

    @classmethod
    def of(
        cls,
        max_iter: Any,
        max_eval: Any = None,
        grad: Any = None,
        change: Any = None,
        batched: bool = False,
    ) -> "Stopping":
        least = _CALLS_TO_START_A_BATCH if batched else 1
        if max_eval is not None and (not isinstance(max_eval, Integral) or max_eval < least):
            raise ValueError(
                f"max_eval must be a whole number, {least} or more, or None, not {max_eval!r}."
            )
        tolerance_value("tolerance_grad", grad, 0)
        tolerance_value("tolerance_change", change, 0)
        return cls(iteration_limit(max_iter, MAX_ITER), float(max_eval or math.inf), grad, change)

    @property
    def has_tolerance(self) -> bool:
        return self.tolerance_grad is not None or self.tolerance_change is not None


class CostFunction(BatchedFunction):
    """A function of n parameters a problem, from whose values a cost is computed.

    Use it inside `session`.

    Attributes:
        recording: Whether the caller has gradients enabled.
        without_room: Which problems have bounds that are NaN or that cross, or None.
        is_independent: Whether the problems are known not to depend on each other.
    """

    batch_advice = ""

    def __init__(
        self,
        function: Function,
        x0: Any,
        args: Sequence[Any],
        bounds: tuple[Any, Any],
        batched: bool,
        stopping: Stopping,
    ) -> None:
        (start,), args = convert(args, x0=x0)
        _check_start(start, batched)
        super().__init__(function, start, args)
        self.box, self.batched = Box.of(*bounds, start, batched), batched
        self.stopping, self.max_calls = stopping, stopping.max_eval
        self.recording, self.is_independent = torch.is_grad_enabled(), False
        self.without_room: Tensor | None = None

    @contextmanager
    def autograd_on(self) -> Iterator[None]:
        """Turn autograd on and autocast off, whatever the caller has set."""
        full_precision = torch.autocast(self.start.device.type, enabled=False)
        with torch.inference_mode(False), torch.enable_grad(), full_precision:
            yield

    @contextmanager
    def session(self) -> Iterator[None]:
        """Turn autograd on, and lay out the batch and its bounds."""
        with self.autograd_on():
            self.args = map_tensors(lambda a: a.clone() if a.is_inference() else a, self.args)
            start, box, empty = self.start.clone().view(self.event), self.box, None
            if box:
                empty = box.is_empty()
                box = box.map(lambda bound: bound.where(~empty, start))
                start = start.clamp(box.lower.detach(), box.upper.detach())
                self.tracked |= box.lower.requires_grad or box.upper.requires_grad
            self.start, self.box = start.reshape(1, -1), None
            if self.batched:
                self._find_batch(start)
            if box and empty is not None:
                self.box, self.without_room = (
                    box.map(self.flatten),
                    self.flatten(empty).any(-1, True),
                )
            yield

    @contextmanager
    def saving_calls_for_gradients(self) -> Iterator[bool]:
        """Whether the answer is to carry gradients. Their calls are then kept out of the budget."""
        budget = self.stopping.max_eval
        wanted = self.recording and self.tracked and budget > self.calls + _CALLS_TO_ATTACH
        self.max_calls = budget - wanted * _CALLS_TO_ATTACH
        yield wanted
        self.max_calls = budget

    def _find_batch(self, start: Tensor) -> None:
        self.advice = self.batch_advice
        with torch.no_grad():
            try:
                first = self.first_call(start)
            except IndexError:  # x[:, 0:1] needs a batch dimension, which a shared start lacks
                if start.ndim > 1:
                    raise
                start = start[None]
                first = self.first_call(start)
            self.find_batch(start, first, event_dims=1)
            if len(self.start) > 1:
                self.try_to_separate(first)

    def batch(self, args: tuple[Any, ...], rows: Tensor) -> "Cost":
        return Cost(self, args, rows)

    def require_independence(self, recorded: Record) -> None:
        """One backward pass serves the whole batch, so coupled problems would get wrong slopes."""
        x, fun, value, leaf = recorded
        weights = torch.zeros_like(fun)
        weights[-1] = generic_weights(fun)
        effects = (pull_back(value, leaf, weights) * x.where(x != 0, 1)).nan_to_num(0, 0, 0).abs()
        others = effects[:-1].sum()
        if others > _COUPLING * effects[-1].sum():
            raise ValueError(
                f"What {self.name} returns for one problem depends on the parameters of another. "
                "Reduce over the last dimension only, as in sum(-1, keepdim=True), and write "
                "x[..., 0:1] for a parameter. If the problems do share parameters, leave out "
                "batched=True."
            )
        self.is_independent, self.is_coupled = True, bool(others > 0)


def _check_start(start: Tensor, batched: bool) -> None:
    if start.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"This solver cannot work in {start.dtype}. Use float32 or float64.")
    if batched and not (start.ndim and start.shape[-1]):
        raise ValueError(
            f"x0 has shape {tuple(start.shape)}, but batched=True needs at least one parameter "
            "along its last dimension."
        )
    if not batched and not (start.numel() and start.isfinite().all()):
        raise ValueError("x0 must hold at least one number, and no NaN or infinity.")


@dataclass(frozen=True)
class Cost(Batch):
    """The cost of some problems of a batch. A number for each has the shape (problems, 1)."""

    function: CostFunction
    careful: bool = False  # whether these problems are in doubt, and so worth more calls

    def slope(self, value: Tensor) -> Tensor:
        """The derivative of the cost by the function's value, which by default is the cost."""
        return torch.ones_like(value)

    def __call__(self, x: Tensor) -> Tensor:
        return self.record(x).fun

    def gradient(self, x: Tensor, unit: Tensor) -> Tensor:
        """The gradient of the cost, over `unit`."""
        recorded = self.record(x)
        weights = self.slope(recorded.fun) / unit
        if self.function.needs_differences:
            return times(self.jacobian(recorded), weights)
        return pull_back(recorded.value, recorded.leaf, weights).detach()

    def first_record(self) -> Record:
        """The value at the start, which shows what the function is computed from."""
        function = self.function
        recorded = self.record(self.start)
        function.tracked |= recorded.other_sources(function.name)
        if len(self.rows) > 1 and not function.is_independent:
            function.require_independence(recorded)
        if function.without_room is None:
            return recorded
        return recorded._replace(
            fun=recorded.fun.masked_fill(self.own(function.without_room), math.nan)
        )

    @property
    def stopping(self) -> Stopping:
        return self.function.stopping

    def active_set(self, x: Tensor, gradient: Tensor) -> Tensor:
        if self.box:
            return self.box.active_set(x, gradient)
        return torch.zeros_like(x, dtype=torch.bool)

    def sizes(self, x: Tensor) -> Tensor:
        """How large each parameter is, or was at the start."""
        return x.abs().maximum(self.start.abs())

    def nudged(self, x: Tensor, step: Tensor) -> Tensor:
        """x + `step`, or x - `step` for a parameter that a bound would keep still."""
        moved = self.project(x + step)
        return moved.where(moved != x, self.project(x - step))

    def satisfied(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        """Whether a tolerance that the user gave is met, if the undamped step is `step`."""
        met = torch.zeros_like(x[:, :1], dtype=torch.bool)
        if (limit := self.stopping.tolerance_grad) is not None:
            free = gradient.masked_fill(self.active_set(x, gradient), 0)
            met |= free.abs().amax(-1, keepdim=True) <= limit
        if (limit := self.stopping.tolerance_change) is not None:
            met |= step.abs().amax(-1, keepdim=True) <= limit
        return met

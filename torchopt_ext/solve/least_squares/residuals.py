"""The user's function, as the solver sees it: a map on rows of a flat batch, within a budget."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...calculus.jacobians import generic_weights, pull_back, sources
from ...inputs import explain_dtype, explain_numpy
from ...memory_guard import require_memory
from ..batch.chunks import set_aside
from ..batch.loop import Rows
from ..batch.problem import map_tensors
from .losses import RobustLoss

# Copies of the Jacobian that are alive at once in a step, with its singular value decomposition.
JACOBIANS_HELD = 6

_BATCH_ADVICE = (
    " With batched=True it must keep the leading dimensions, and put each problem's residuals "
    "along the last. Write x[..., 0:1] for a parameter."
)


@dataclass(frozen=True)
class Options:
    """The checked options of `least_squares` that the iteration reads."""

    max_iter: int
    loss: RobustLoss | None = None
    tolerance_grad: float | None = None
    tolerance_change: float | None = None
    max_memory: float | None = None

    @property
    def has_tolerance(self) -> bool:
        return self.tolerance_grad is not None or self.tolerance_change is not None


class Residuals:
    """`function(x, *args)`, with its answers checked, and what they have shown about it.

    Attributes:
        start: One row of parameters a problem.
        shape: The batch shape, which is empty for one problem.
        event: The shape of one problem's parameters.
        size: The number of residuals of a problem, once known.
        per_problem: The positions in `args` of the tensors with one entry a problem; None if the
            function cannot be called on a part of the batch.
        precision: That of the coarsest dtype between x and the residuals.
        tracked: Whether anything that the function depends on wants a gradient.
        calls: Calls of the function, or the most that any chunk took.
        exhausted: Whether a call has been turned down because of `max_calls`.
        needs_mending: Whether autograd's Jacobian has been seen to fail.
        is_independent: Whether the problems have been seen not to depend on each other.
        advice: What to add to an error about shapes.
    """

    def __init__(self, function: Callable[..., Any], start: Tensor, args: Sequence[Any]) -> None:
        self.function, self.args = function, tuple(args)
        self.detached_args = map_tensors(Tensor.detach, args)
        self.start, self.shape, self.event = start.reshape(1, -1), torch.Size(), start.shape
        self.size = 0
        self.per_problem: list[int] | None = None
        self.precision = torch.finfo(start.dtype)
        self.tracked = any(isinstance(arg, Tensor) and arg.requires_grad for arg in args)
        self.calls, self.max_calls, self.exhausted = 0, math.inf, False
        self.needs_mending = self.is_independent = False
        self.advice = ""

    def find_batch(self) -> None:
        """Read the start's leading dimensions as a batch, which the data may enlarge."""
        start, self.advice = self.start.view(self.event), _BATCH_ADVICE
        with torch.no_grad():
            try:
                first = self._call(start, self.args)
            except IndexError:  # x[:, 0:1] needs a batch dimension, which a shared start lacks
                if start.ndim > 1:
                    raise
                start = start[None]
                first = self._call(start, self.args)
        given, got = start.shape[:-1], first.shape[:-1]
        sizes = zip(reversed(given), reversed(got), strict=False)
        if first.ndim < start.ndim or any(size not in (1, other) for size, other in sizes):
            raise ValueError(
                f"residuals returned shape {tuple(first.shape)} for x of shape "
                f"{tuple(start.shape)}.{self.advice}"
            )
        self.shape, self.event = got, start.shape[-1:]
        self.start = self.flatten(start)
        self._note_size(first.shape[-1])
        if len(self.start) > 1:
            self.per_problem = self._find_per_problem(first.flatten(0, -2)[-1:])

    def _find_per_problem(self, expected: Tensor) -> list[int] | None:
        """Guess from shapes which `args` follow the batch, and try that on the last problem."""
        if self.shape == (self.size,):  # one entry a problem, or one a residual?
            return None
        depth = len(self.shape)
        tensors = {i: arg.shape for i, arg in enumerate(self.args) if isinstance(arg, Tensor)}
        alike = {i for i, shape in tensors.items() if shape[:depth] == self.shape}
        alike |= {
            i
            for i, shape in tensors.items()
            if len(shape) == depth + 1
            and all(own in (1, size) for own, size in zip(shape, self.shape, strict=False))
        }
        try:
            args = self._rows_of_args(sorted(alike), slice(-1, None))
            with torch.no_grad():
                last = self._call(self.start[-1:].view(*[1] * depth, -1), args).reshape(1, -1)
        except Exception:  # data of the batch's shape inside the function
            return None
        slack = torch.finfo(last.dtype).eps ** 0.5 * expected.nan_to_num().abs().max()
        same = last.shape == expected.shape and not ((last - expected).abs() > slack).any()
        return sorted(alike) if same else None

    def _rows_of_args(self, chosen: Sequence[int], rows: slice | Tensor) -> tuple[Any, ...]:
        """The arguments for a batch of shape (rows, 1, ..., 1), which has as many dimensions."""
        args, depth = list(self.detached_args), len(self.shape)
        for i in chosen:
            own = args[i].shape[depth:]
            args[i] = args[i].expand(self.shape + own).reshape(-1, *[1] * (depth - 1), *own)[rows]
        return tuple(args)

    def _call(self, x: Tensor, args: Sequence[Any]) -> Tensor:
        try:
            r = self.function(x.clone(), *args)  # a copy, which it is free to overwrite
        except Exception as error:
            explain_numpy(error)
            explain_dtype(error, x)
            error.add_note(
                f"residuals was called with {x.dtype} x of shape {tuple(x.shape)}.{self.advice}"
            )
            raise
        self.calls += 1
        if not isinstance(r, Tensor) or not r.is_floating_point():
            kind = r.dtype if isinstance(r, Tensor) else type(r).__name__
            raise TypeError(
                f"residuals must return one real tensor, not {kind}. Join parts with torch.stack "
                "or torch.cat, split complex values with torch.view_as_real, and convert NumPy "
                "arrays with torch.as_tensor before they meet x."
            )
        return r

    def _note_size(self, size: int) -> None:
        if size == 0 or self.size not in (0, size):
            raise ValueError(
                "residuals must return the same number of values every time, and at least one, "
                f"but returned {f'{self.size} and ' if self.size else ''}{size}."
            )
        self.size = size

    def evaluate(self, x: Tensor, shape: Sequence[int], args: Sequence[Any]) -> Tensor:
        """The residuals of the rows of x, with their graph. The function sees a batch `shape`."""
        r = self._call(x.view((*shape, *self.event)), args).reshape(len(x), -1)
        self._note_size(r.shape[1])
        return r.to(x)

    def whole(self, x: Tensor) -> Tensor:
        """The residuals of all problems, with the graph of `args`."""
        return self.evaluate(x, self.shape, self.args)

    def inspect(self, r: Tensor, leaf: Tensor) -> None:
        """See what the residuals `r` were computed from."""
        leaves = sources(r)
        if not any(source is leaf for source in leaves):
            raise TypeError(
                "Autograd sees no path from x to the residuals. Compute them from x with torch "
                "operations, or wrap the function in torchopt_ext.calculus.finite_differences."
            )
        self.tracked |= len(leaves) > 1
        if len(leaf) > 1 and not self.is_independent:
            self._require_independence(r, leaf)

    def _require_independence(self, r: Tensor, leaf: Tensor) -> None:
        """One pass serves the whole batch, so coupled problems would get wrong Jacobians."""
        weights = torch.zeros_like(r)
        weights[-1] = generic_weights(r)
        if pull_back(r, leaf, weights)[:-1].nan_to_num(0, 0, 0).any():
            raise ValueError(
                "The residuals of one problem depend on the parameters of another. Reduce over the "
                "last dimension only, as in sum(-1, keepdim=True), and write x[..., 0:1] for a "
                "parameter. If the problems do share parameters, leave out batched=True."
            )
        self.is_independent = True

    def require_memory(self, at_once: int, max_memory: float | None) -> None:
        """Check that all Jacobians fit, and the work on `at_once` problems."""
        count, n = self.start.shape
        numbers = (count + JACOBIANS_HELD * at_once) * self.size * n
        require_memory(
            numbers * self.start.itemsize,
            max_memory,
            self.start.device,
            what=f"{count:,} dense Jacobian{'s' * (count > 1)} of {self.size:,} x {n:,} numbers",
            remedy="Fit the batch in parts."
            if count > 1
            else "Give the sum of squares to minimize, which forms no Jacobian.",
        )

    def flatten(self, tensor: Tensor) -> Tensor:
        """One row a problem, from what broadcasts to the shape of x."""
        full = tensor.expand(self.shape + self.event)
        return full.reshape(self.shape.numel(), self.event.numel())

    def part(
        self, options: Options, box: "Box | None", rows: slice | Tensor, deferred: Tensor | None
    ) -> "Fits":
        start = self.start[rows]
        args = self._rows_of_args(self.per_problem or [], rows)
        numbers = torch.arange(len(start), device=start.device)
        box = box and box.map(lambda bound: bound[rows])
        return Fits(self, options, args, numbers, start, box, deferred)


@dataclass
class Box(Rows):
    """The bounds of each parameter, infinite where there is none."""

    lower: Tensor
    upper: Tensor

    def nearer_bound(self, x: Tensor) -> Tensor:
        return self.lower.where(x - self.lower < self.upper - x, self.upper)


@dataclass(frozen=True)
class Fits:
    """The function on some rows of a batch.

    One that cannot be given those rows alone sees the whole batch, with the others at their starts.
    """

    residuals: Residuals
    options: Options
    args: tuple[Any, ...]
    rows: Tensor
    start: Tensor
    box: Box | None
    deferred: Tensor | None

    @property
    def eps(self) -> float:
        return self.residuals.precision.eps

    def select(self, index: Tensor) -> "Fits":
        chosen = self.residuals.per_problem or []
        return replace(
            self,
            args=tuple(
                a.index_select(0, index) if i in chosen else a for i, a in enumerate(self.args)
            ),
            rows=self.rows.index_select(0, index),
            start=self.start.index_select(0, index),
            box=self.box and self.box.select(index),
        )

    def defer(self) -> bool:
        return set_aside(self.rows, self.deferred)

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(self.box.lower, self.box.upper) if self.box else x

    def held(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Which parameters rest on a bound that the gradient presses them against."""
        if not self.box:
            return torch.zeros_like(x, dtype=torch.bool)
        low, high = x <= self.box.lower, x >= self.box.upper
        return (low & (high | (gradient > 0))) | (high & (gradient < 0))

    def satisfied(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        """Whether a tolerance that the user gave is met."""
        met = torch.zeros_like(x[:, :1], dtype=torch.bool)
        if (limit := self.options.tolerance_grad) is not None:
            free = gradient.masked_fill(self.held(x, gradient), 0)
            met |= free.abs().amax(-1, keepdim=True) <= limit
        if (limit := self.options.tolerance_change) is not None:
            met |= step.abs().amax(-1, keepdim=True) <= limit
        return met

    def record(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals at x with their graph, and its leaf. They are NaN once out of calls."""
        residuals, leaf = self.residuals, x.detach().requires_grad_()
        if residuals.calls >= residuals.max_calls:
            residuals.exhausted = True
            return x.new_full((len(x), residuals.size), math.nan), leaf
        if residuals.per_problem is not None:
            shape = len(x), *[1] * (len(residuals.shape) - 1)
            return residuals.evaluate(leaf, shape, self.args), leaf
        if len(x) == len(residuals.start):
            return residuals.evaluate(leaf, residuals.shape, self.args), leaf
        whole = residuals.start.index_copy(0, self.rows, leaf)
        return residuals.evaluate(whole, residuals.shape, self.args)[self.rows], leaf

    def __call__(self, x: Tensor) -> Tensor:
        return self.record(x)[0].detach()

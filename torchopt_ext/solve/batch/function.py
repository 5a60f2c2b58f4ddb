"""The user's function, as every solver sees it: a map on the rows of a flat batch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ...calculus.jacobians import sources
from ...inputs import explain_dtype, explain_numpy
from ...memory_guard import require_memory
from .box import Box
from .derivative import Record, carries_derivative, filled_by_differences, lacks_entries, record

Function = Callable[..., Any]

# A chunk leaves at most this fraction of its problems, the slowest, to be pooled with others: a
# step costs much the same for ten rows as for a thousand.
STRAGGLERS = 1 / 16
# Copies of a Jacobian that are alive at once while it is factorized.
_JACOBIANS_HELD = 6


def map_tensors(change: Callable[[Tensor], Tensor], args: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(change(arg) if isinstance(arg, Tensor) else arg for arg in args)


class BatchedFunction(ABC):
    """`function(x, *args)`, with its answers checked, and what they have shown about it.

    It begins as one problem. `find_batch` reads leading dimensions as a batch.

    Attributes:
        start: One row a problem.
        shape: The batch shape.
        event: The shape of one problem's x. Unless it is empty, its value is a vector.
        size: The length of that vector, once known.
        box: The bounds, one row a problem, or None.
        per_problem: The `args` that have an entry for each problem, flattened, by position. It is
            None if the function cannot be called on a part of the batch.
        is_coupled: Whether the problems act on each other faintly, as through an ODE solver's step.
        chunk: The rows that are being solved.
        precision: That of the coarsest dtype that the function is known to compute in.
        tracked: Whether anything that the function depends on wants a derivative.
        calls: Calls of the function, or the most that any chunk took.
        exhausted: Whether a call has been turned down because of `max_calls`.
        differentiates: Whether the function calls autograd itself, and so needs x in a graph.
        needs_differences: Whether autograd has given NaN for the derivative of a finite value.
    """

    name: ClassVar[str] = "f"
    advice = ""  # what to add to an error about shapes

    def __init__(self, function: Function, start: Tensor, args: Sequence[Any]) -> None:
        if not callable(function):
            raise TypeError(
                f"{self.name} must be a function, called as {self.name}(x, *args), not "
                f"{type(function).__name__}."
            )
        self.function, self.args = function, tuple(args)
        self.start, self.shape, self.event = (
            start.detach().flatten()[None],
            torch.Size(),
            start.shape,
        )
        self.size = 0
        self.box: Box | None = None
        self.per_problem: dict[int, Tensor] | None = None
        self.precision = torch.finfo(start.dtype)
        self.tracked = any(carries_derivative(arg) for arg in args if isinstance(arg, Tensor))
        self.calls, self.max_calls, self.exhausted = 0, math.inf, False
        self.differentiates = self.needs_differences = self.is_coupled = False

    @cached_property
    def resting(self) -> Tensor:
        """Where the problems that are not asked for are evaluated, if they must be."""
        return self.start

    @property
    def narrows(self) -> bool:
        """Whether the function is given only the problems that are asked for."""
        return self.per_problem is not None and not self.is_coupled

    @abstractmethod
    def checked(self, value: Any, x: Tensor) -> Tensor:
        """What the function returned for `x`, as a tensor like x with the batch in front."""

    def call(self, x: Tensor, args: Sequence[Any], function: Function | None = None) -> Tensor:
        """The value at x, with its graph. The function gets a copy, which it may overwrite."""

        def at(x: Tensor) -> Tensor:
            return self.checked((function or self.function)(x, *args), x)

        needs_graph = self.differentiates and not (x.requires_grad and torch.is_grad_enabled())
        try:
            value = record(at, x).value if needs_graph else at(x.clone())
        except Exception as error:
            explain_numpy(error)
            explain_dtype(error, x)
            error.add_note(
                f"{self.name} was called with {x.dtype} x of shape {tuple(x.shape)} on {x.device}. "
                f"{self.advice}"
            )
            raise
        self.calls += function is None
        return value.detach() if needs_graph and len(sources(value)) < 2 else value

    def first_call(self, x: Tensor) -> Tensor:
        """A function that calls `autograd.grad` shows it by failing on a plain tensor."""
        args = map_tensors(Tensor.detach, self.args)
        try:
            return self.call(x, args)
        except RuntimeError as error:
            self.differentiates = True
            try:
                return self.call(x, args)
            except Exception:
                raise error from None

    def find_batch(self, start: Tensor, value: Tensor, event_dims: int) -> None:
        """Take the batch shape from the `value` at `start`, since data may have enlarged it."""
        given, got = (t.shape[: t.ndim - event_dims] for t in (start, value))
        sizes = zip(reversed(given), reversed(got), strict=False)
        if value.ndim < start.ndim or any(size not in (1, other) for size, other in sizes):
            raise self.shape_error(value, start)
        self.shape, self.event = got, start.shape[len(given) :]
        full = start.detach().to(value.device).expand(got + self.event)
        self.start = full.reshape(got.numel(), *self.event)
        self.size = value.shape[len(got) :].numel()

    def shape_error(self, value: Tensor, x: Tensor) -> ValueError:
        return ValueError(
            f"{self.name} returned shape {tuple(value.shape)} for x of shape {tuple(x.shape)}. "
            f"{self.advice}"
        )

    def try_to_separate(self, value: Tensor) -> None:
        """Guess from shapes which `args` follow the batch, and try that on the last problem."""
        shape, depth = self.shape, len(self.shape)
        if self.event and shape == (self.size,):  # one entry a problem, or one an equation?
            return

        def follows(own: torch.Size) -> bool:
            spreads = all(each in (1, size) for each, size in zip(own, shape, strict=False))
            return own[:depth] == shape or (len(own) == depth + 1 and spreads)

        def flat(arg: Tensor) -> Tensor:
            own = arg.shape[depth:]
            return arg.detach().expand(shape + own).reshape(shape.numel(), *[1] * (depth - 1), *own)

        tensors = {i: arg for i, arg in enumerate(self.args) if isinstance(arg, Tensor)}
        self.per_problem = {i: flat(arg) for i, arg in tensors.items() if follows(arg.shape)}
        expected = value.detach().reshape(len(self.start), -1)[-1]
        slack = self.precision.eps**0.5 * expected.nan_to_num(0, 0, 0).abs().max()
        try:
            last = self.part(slice(-1, None))(self.start[-1:]).view_as(expected)
            same = not (((last - expected).abs() > slack) | (last.isnan() ^ expected.isnan())).any()
        except Exception:  # data of the batch's shape inside the function
            same = False
        self.per_problem = self.per_problem if same else None

    def evaluate(
        self, x: Tensor, args: Sequence[Any], function: Function | None = None, whole: bool = True
    ) -> Tensor:
        """The value for rows of x. A part of the batch has as many dimensions as the `whole`."""
        shape = self.shape if whole else (x.shape[0], *[1] * (len(self.shape) - 1))
        shaped = x.view((*shape, *self.event))
        value = self.call(shaped, args, function)
        if value.shape[: value.ndim - (x.ndim - 1)] != shape:
            raise self.shape_error(value, shaped)
        if x.ndim > 1 and (not value.shape[-1] or self.size not in (0, value.shape[-1])):
            raise ValueError(
                f"{self.name} must return the same number of values every time, and at least one, "
                f"but returned {f'{self.size} and ' if self.size else ''}{value.shape[-1]}."
            )
        own = value.shape[len(shape) :]
        self.size = own.numel()
        return value.reshape(x.shape[0], *own)

    def require_memory(self, at_once: int, max_memory: float | None) -> None:
        """Check that all Jacobians fit, and the work on `at_once` problems."""
        (count, n), m = self.start.shape, self.size
        require_memory(
            (count + _JACOBIANS_HELD * at_once) * m * n * self.start.itemsize,
            max_memory,
            self.start.device,
            what=f"{count:,} dense Jacobian{'s' * (count > 1)} of {m:,} x {n:,} numbers",
            remedy="Solve the batch in parts."
            if count > 1
            else "Give the sum of squares to minimize, which forms no Jacobian, or use newton_root "
            "if each equation has one unknown.",
        )

    def flatten(self, tensor: Tensor) -> Tensor:
        """One row a problem, from what broadcasts to the shape of x."""
        return tensor.expand(self.shape + self.event).reshape(self.start.shape)

    def unflatten(self, rows: Tensor) -> Tensor:
        return rows.reshape(self.shape + rows.shape[1:])

    def batch(self, args: tuple[Any, ...], rows: Tensor) -> "Batch":
        return Batch(self, args, rows)

    def part(self, rows: slice | Tensor = slice(None)) -> Any:
        """The function on these rows."""
        args = list(map_tensors(Tensor.detach, self.args))
        for i, arg in (self.per_problem or {}).items():
            args[i] = arg[rows]
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self.start)), device=self.start.device)
        self.chunk = rows
        return self.batch(tuple(args), rows)

    def in_chunks(
        self, run: Callable[[Any, slice | Tensor], Sequence[Tensor | None]], most: int
    ) -> list[Any]:
        """Join what `run(part, rows)` finds, for chunks that fit a CPU's cache if there can be any.

        The problems that a chunk defers are solved afresh at the end.
        """
        count = len(self.start)
        if self.per_problem is None or not self.start.is_cpu or count <= most:
            return list(run(self.part(), slice(None)))
        chunk = math.ceil(count / math.ceil(count / most))
        before, most_calls, whole = self.calls, 0, list[Any]()
        deferred: list[Tensor] = []

        def solve(rows: slice | Tensor, stragglers: "Stragglers | None") -> None:
            nonlocal whole, most_calls
            self.calls, self.exhausted = before, False
            found = run(replace(self.part(rows), stragglers=stragglers), rows)
            most_calls = max(most_calls, self.calls)
            whole = whole or [
                None if f is None else f.new_empty(count, *f.shape[1:]) for f in found
            ]
            for field, piece in zip(whole, found, strict=True):
                if field is not None:
                    field[rows] = piece

        for begin in range(0, count, chunk):
            solve(slice(begin, begin + chunk), (STRAGGLERS * chunk, deferred))
        for rows in torch.cat(deferred).split(chunk) if deferred else ():
            solve(rows, None)
        self.calls = most_calls
        return whole


# How few rows count as stragglers, and the list in which to leave them.
Stragglers = tuple[float, list[Tensor]]


@dataclass(frozen=True)
class Batch:
    """The function on some rows of a batch.

    One that cannot be given those rows alone sees the whole batch, with the others at rest.
    """

    function: BatchedFunction
    args: tuple[Any, ...]
    rows: Tensor
    stragglers: Stragglers | None = None

    def select(self, index: Tensor) -> Self:
        own = (self.function.narrows and self.function.per_problem) or {}
        args = (a.index_select(0, index) if i in own else a for i, a in enumerate(self.args))
        return replace(self, args=tuple(args), rows=self.rows.index_select(0, index))

    def defer(self) -> bool:
        if not self.stragglers or len(self.rows) > self.stragglers[0]:
            return False
        self.stragglers[1].append(self.rows)
        return True

    def own(self, tensor: Tensor) -> Tensor:
        """These rows of a tensor that has one for each problem of the whole batch."""
        return tensor.detach().index_select(0, self.rows)

    @cached_property
    def start(self) -> Tensor:
        return self.own(self.function.start)

    @cached_property
    def box(self) -> Box | None:
        return self.function.box and self.function.box.map(self.own)

    @property
    def eps(self) -> float:
        return self.function.precision.eps

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.box.lower, self.box.upper) if self.box else x

    def rest_at(self, x: Tensor) -> None:
        """Keep these problems at x while others go on. To a coupled one, a move would be noise."""
        if (function := self.function).is_coupled:
            function.resting = function.resting.index_copy(0, self.rows, x)

    def graph(self, x: Tensor, other: Function | None = None) -> Tensor:
        """The value of the function, or of an `other` like it. It is NaN once out of calls."""
        function = self.function
        if function.calls >= function.max_calls:
            function.exhausted = True
            return x.new_full((len(x), function.size), math.nan)
        whole = function.per_problem is None
        if function.narrows or x.shape == function.start.shape:
            return function.evaluate(x, self.args, other, whole)
        every, rows = function.resting.index_copy(0, self.rows, x), self.rows
        if not whole:
            every, rows = every[function.chunk], torch.searchsorted(function.chunk, rows)
        return function.evaluate(every, self.args, other, whole).index_select(0, rows)

    def __call__(self, x: Tensor) -> Tensor:
        value = self.graph(x)
        self.function.tracked |= carries_derivative(value)
        return value.detach()

    def record(self, x: Tensor) -> Record:
        return record(self.graph, x)

    def jacobian(self, recorded: Record, *, may_sync: bool = True) -> Tensor:
        """J', with differences where autograd gives NaN.

        Unless it `may_sync`, a GPU looks for NaN only if there has been one before.
        """
        function, fun = self.function, recorded.fun
        known = function.needs_differences
        transposed = recorded.jacobian(apart=known)
        if not (may_sync or fun.is_cpu or known) or math.isfinite(transposed.sum()):
            return transposed
        if not lacks_entries(transposed, fun).any():
            return transposed
        function.needs_differences = True
        transposed = transposed if known else recorded.jacobian(apart=True)
        return filled_by_differences(transposed, self, recorded.x, fun, self.eps**0.5, self.box)

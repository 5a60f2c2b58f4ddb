"""The user's equations, one for each element or in square systems, and their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inputs import as_real
from ...result import Result, status_fields
from .arguments import broadcast_shape
from .derivative import carries_derivative, with_slope
from .function import Batch, BatchedFunction, Function, map_tensors

# Up to this size a batch is never taken apart: the call that tests f would not pay for itself.
SMALL_BATCH = 1024
# Numbers that a CPU thread works on at a time, so that an iteration stays in its cache.
CHUNK_PER_THREAD = 65536


@dataclass(frozen=True, kw_only=True, eq=False)
class BracketResult(Result):
    """The result of a solver that keeps an interval.

    Attributes:
        bracket: The lower and upper ends of the last interval round `x`.
    """

    bracket: tuple[Tensor, Tensor]


class Found(NamedTuple):
    """What an algorithm found, one row a problem."""

    x: Tensor
    fun: Tensor
    status: Tensor
    nit: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None

    @property
    def bracket(self) -> tuple[Tensor, Tensor]:
        assert self.lower is not None and self.upper is not None
        return self.lower, self.upper


class Equations(BatchedFunction):
    """A function whose value has the shape of x, and by default works on each element alone.

    Attributes:
        first: The value at the start, one row a problem.
        in_torch: False once f has returned something other than a tensor.
    """

    advice = "It must work elementwise, and return the shape that it is given."
    event_dims = 0

    def __init__(
        self, f: Function, start: Tensor, args: Sequence[Any], fprime: Function | None = None
    ) -> None:
        super().__init__(f, start, args)
        self.in_torch = True
        self.fprime = fprime and (lambda x, *args: self._spread_slope(fprime(x, *args), x))
        start = self._spread(start.detach())
        first = self.first_call(start)
        self.find_batch(start, first, self.event_dims)
        if (first.shape, first.device) != (start.shape, start.device):  # f closes over a batch
            start = self._spread(self.unflatten(self.start))
            first = self.call(start, map_tensors(Tensor.detach, self.args))
        if first.shape != start.shape:
            raise self.shape_error(first, start)
        self.tracked |= carries_derivative(first)
        self.first = self.flatten(first.detach())
        if len(self.start) > SMALL_BATCH:
            self.try_to_separate(first)
            try:
                if self.fprime and self.per_problem is not None:
                    self.part(slice(-1, None)).graph(self.start[-1:], self.fprime)
            except Exception:  # it closes over data of the batch's shape
                self.per_problem = None

    def _spread(self, x: Tensor) -> Tensor:
        """Give x and the tensors in `args` one shape, unless this is a system."""
        if self.event_dims:
            return x
        shapes = {f"args[{i}]": a.shape for i, a in enumerate(self.args) if isinstance(a, Tensor)}
        remedy = "Let f close over data that is not one number a problem."
        shape = broadcast_shape({"x": x.shape, **shapes}, remedy)
        self.args = map_tensors(lambda arg: arg.to(x.device).expand(shape), self.args)
        return x.expand(shape)

    def _spread_slope(self, slope: Any, x: Tensor) -> Tensor:
        slope = self.checked(slope, x)
        try:
            return slope.expand(x.shape)
        except RuntimeError:
            raise ValueError(
                f"fprime returned shape {tuple(slope.shape)} for x of shape {tuple(x.shape)}. "
                "It must work elementwise."
            ) from None

    def checked(self, value: Any, x: Tensor) -> Tensor:
        if not isinstance(value, Tensor) or value.is_complex():
            self.in_torch = False
            value = as_real("What f returns", value, x.dtype, x.device)
        if value.ndim == 0 and x.numel() == 1:  # f squeezed a batch of one
            value = value.expand(x.shape)
        if value.dtype == x.dtype:
            return value
        if value.dtype == torch.bool:
            raise TypeError("f returned booleans. Return a number, such as lhs - rhs.")
        if value.is_floating_point() and torch.finfo(value.dtype).eps > self.precision.eps:
            self.precision = torch.finfo(value.dtype)
        rounded = value.to(x.dtype)
        # A small value must not become a root by underflow.
        lost = (rounded == 0) & (value != 0)
        return rounded + (lost * value.detach().sign()).to(x.dtype) * torch.finfo(x.dtype).tiny

    def batch(self, args: tuple[Any, ...], rows: Tensor) -> "Elements":
        return Elements(self, args, rows)

    def solve(self, algorithm: Callable[..., Found], *points: Tensor) -> Found:
        """Run `algorithm(f, start, first, *points)` on the flat batch, in chunks if that helps."""
        device = self.start.device
        data = [self.start, self.first, *(self.flatten(p.detach().to(device)) for p in points)]
        most = max(1, CHUNK_PER_THREAD * torch.get_num_threads() // self.size)
        return Found(*self.in_chunks(lambda f, rows: algorithm(f, *(d[rows] for d in data)), most))

    def _fields(self, found: Found) -> dict[str, Any]:
        return {
            "x": self.unflatten(found.x),
            "fun": self.unflatten(found.fun),
            "nfev": self.calls,
            **status_fields(self.unflatten(found.status.long()), self.unflatten(found.nit)),
        }

    def result(self, found: Found) -> Result:
        return Result(**self._fields(found))

    def bracket_result(self, found: Found) -> BracketResult:
        lower, upper = map(self.unflatten, found.bracket)
        return BracketResult(**self._fields(found), bracket=(lower, upper))


@dataclass(frozen=True)
class Elements(Batch):
    """An elementwise function, or with `derivative` its slope, on some rows."""

    function: Equations
    derivative: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        return self.with_slope(x)[1] if self.derivative else super().__call__(x)

    def with_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if fprime := self.function.fprime:
            return self(x), self.graph(x, fprime).detach()
        value, slope = with_slope(self.graph, x)
        return value, slope.detach()

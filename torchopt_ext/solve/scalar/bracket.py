"""Searching outward from a point for an interval that holds a root or a minimum."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...inputs import open_bound
from ...result import Status
from ..batch.arguments import Tolerance, convert, iteration_limit
from ..batch.function import Function
from ..batch.loop import State, iterate, settle, statuses
from ..batch.problem import BracketResult, Elements, Equations, Found
from .intervals import split

# Enough to cross the range of float64, and then to close in on the edge of f's domain.
MAX_ITER = 200
# After so many doublings the growth itself doubles, to reach any float in about 45 more.
DOUBLINGS = 20


def _column(pair: Tensor, side: int, mask: Tensor, new: Tensor | bool) -> Tensor:
    """`pair` with `new` on one side, in the rows of `mask`."""
    pair = pair.clone()
    pair[:, side] = torch.where(mask, new, pair[:, side])
    return pair


@dataclass
class Widening(State):
    """Probes on both sides of `origin`, ever further out. Pairs hold (left, right).

    A NaN is taken for the outside of f's domain: it becomes a wall, which is approached by
    bisection.
    """

    origin: Tensor
    stride: Tensor
    x: Tensor
    fun: Tensor
    frontier: Tensor  # pair: the furthest probes that had a value
    limit: Tensor  # pair
    walled: Tensor  # pair: whether the limit is a NaN that was met
    open: Tensor  # pair: whether to go on probing
    ends: Tensor  # pair: the bracket
    values: Tensor  # pair: f at the ends

    @classmethod
    def search(
        cls,
        f: Elements,
        x: Tensor,
        fun: Tensor,
        lower: Tensor,
        upper: Tensor,
        stride: Tensor | None = None,
        max_iter: int = MAX_ITER,
    ) -> tuple["Widening", Found]:
        if stride is None:
            stride = x.abs().clamp(min=1) / 8
        ends, values = torch.stack([x, x], 1), torch.stack([fun, fun], 1)
        limit = torch.stack([lower, upper], 1)
        valid = x.isfinite() & ~fun.isnan() & (lower <= upper)
        is_open = (ends != limit) & (valid & ~cls.is_final(fun))[:, None]
        walled = torch.zeros_like(is_open)
        state = cls(x, stride, x, fun, ends, limit, walled, is_open, ends, values)
        state, nit = iterate(f, state, max_iter)
        status = settle(statuses(x), ~valid, Status.NOT_FINITE)
        status = state.judge(settle(status, state.running(), Status.MAX_ITER))
        status = settle(status, valid, Status.BAD_BRACKET)
        return state, Found(state.x, state.fun, status, nit, *state.ends.unbind(1))

    def running(self) -> Tensor:
        return self.open.any(1)

    def step(self, f: Elements, iteration: int) -> None:
        largest = torch.finfo(self.x.dtype).max
        for side, sign in enumerate((-1, 1)):
            active, frontier = self.open[:, side], self.frontier[:, side]
            if not active.any():
                continue
            limit, walled = self.limit[:, side].clamp(-largest, largest), self.walled[:, side]
            x = self.origin + sign * self.stride
            x = x.minimum(limit) if side else x.maximum(limit)
            floor = Tolerance.of(x.dtype).atol
            x = split(frontier, limit, iteration, floor).where(walled, x).where(active, frontier)
            value = f(x)
            lost = active & value.isnan()
            exhausted = torch.where(walled, (x == frontier) | (x == limit), (x == limit) & ~lost)
            self.limit = _column(self.limit, side, lost, x)
            self.walled = _column(self.walled, side, lost, True)
            self.frontier = _column(self.frontier, side, ~lost, x)
            self.open = _column(self.open, side, exhausted, False)
            self.take(side, x, value, active & ~lost)
        self.stride = self.stride * 2.0 ** min(max(iteration - DOUBLINGS, 1), 64)

    def set_end(self, side: int, mask: Tensor, x: Tensor, value: Tensor) -> None:
        self.ends = _column(self.ends, side, mask, x)
        self.values = _column(self.values, side, mask, value)

    @staticmethod
    @abstractmethod
    def is_final(value: Tensor) -> Tensor:
        """Whether a start with this value leaves nothing to search for."""

    @abstractmethod
    def take(self, side: int, x: Tensor, value: Tensor, valid: Tensor) -> None:
        """Learn from a probe, in the `valid` rows."""

    @abstractmethod
    def judge(self, status: Tensor) -> Tensor:
        """Settle the searches that have ended, except those that found nothing."""


class RootWidening(Widening):
    """Widens until the sign changes."""

    @staticmethod
    def is_final(value: Tensor) -> Tensor:
        return value == 0

    def take(self, side: int, x: Tensor, value: Tensor, valid: Tensor) -> None:
        agreement = value.sign() * self.fun.sign()
        # Short of a limit a zero is passed over: it may be a tail that has underflowed.
        crossed = valid & ((agreement < 0) | ((value == 0) & (x == self.limit[:, side])))
        self.set_end(1 - side, crossed, self.ends[:, side], self.values[:, side])
        self.set_end(side, crossed | (valid & (agreement > 0)), x, value)
        self.open = self.open & ~crossed[:, None]
        nearer = self.values.abs().argmin(1, keepdim=True)
        self.x, self.fun = self.ends.gather(1, nearer)[:, 0], self.values.gather(1, nearer)[:, 0]

    def judge(self, status: Tensor) -> Tensor:
        return settle(status, self.values.sign().prod(1) <= 0, Status.CONVERGED)


class MinimumWidening(Widening):
    """Walks downhill until f has risen, or a limit is reached, on both sides of the best point."""

    @staticmethod
    def is_final(value: Tensor) -> Tensor:
        return value.isneginf()

    def take(self, side: int, x: Tensor, value: Tensor, valid: Tensor) -> None:
        fell, rose = valid & (value < self.fun), valid & (value > self.fun)
        self.set_end(1 - side, fell, self.x, self.fun)
        self.set_end(side, valid, x, value)
        self.x, self.fun = x.where(fell, self.x), value.where(fell, self.fun)
        self.open = _column(self.open, 1 - side, fell, False)
        self.open = _column(self.open, side, rose | self.is_final(self.fun), False)

    def judge(self, status: Tensor) -> Tensor:
        ran_off = self.is_final(self.fun) | (self.x.abs() == torch.finfo(self.x.dtype).max)
        closed = (self.values > self.fun[:, None]) | ((self.ends == self.limit) & ~self.walled)
        status = settle(status, ran_off, Status.UNBOUNDED)
        status = settle(status, closed.all(1) & self.fun.isfinite(), Status.CONVERGED)
        return settle(status, (self.walled & ~closed).any(1), Status.NOT_FINITE)


def _bracket(
    method: type[Widening],
    f: Function,
    x0: Any,
    args: Any,
    step: Any,
    lower: Any,
    upper: Any,
    max_iter: int | None,
) -> BracketResult:
    limit = iteration_limit(max_iter, MAX_ITER)
    (x0, lower, upper, *stride), args = convert(
        args,
        x0=x0,
        lower=open_bound(lower, -torch.inf),
        upper=open_bound(upper, torch.inf),
        **({} if step is None else {"step": step}),
    )
    if (lower > upper).any():
        raise ValueError("lower is above upper. Swap them.")
    if stride and not (stride[0] > 0).all():
        raise ValueError("step must be positive: the search goes both ways.")

    def search(f: Elements, x: Tensor, fun: Tensor, a: Tensor, b: Tensor, *stride: Tensor) -> Found:
        return method.search(f, x, fun, a, b, stride[0] if stride else None, limit)[1]

    problem = Equations(f, x0.clamp(lower, upper), args)
    return problem.bracket_result(problem.solve(search, lower, upper, *stride))


def bracket_root(
    f: Function,
    x0: Any,
    *,
    args: Any = (),
    step: Any = None,
    lower: Any = None,
    upper: Any = None,
    max_iter: int | None = None,
) -> BracketResult:
    """Widen outward from `x0` until `f(x, *args)` changes sign, for each element of a batch.

    Probes lie at x0 - step * 2**k and x0 + step * 2**k; after 20 doublings they spread faster, so
    that any float is soon reached. A side that meets NaN closes in on the edge of f's domain. Two
    roots between neighbouring probes go unseen: a smaller `step` or another start may find them.

    Args:
        f: An elementwise function of a tensor.
        x0: Where to start. It is moved inside the limits.
        args: Further arguments of f, which broadcast with `x0` as in `find_root`.
        step: The first distance; max(|x0|, 1) / 8 by default.
        lower, upper: Limits outside which f is never evaluated.
        max_iter: The most widenings, each of up to two evaluations.

    Returns:
        `bracket`, ready for `find_root`, and as `x` its end with the smaller |f|. Neither carries
        a gradient. The status is `BAD_BRACKET` where no sign change was found.

    Example:
        >>> from torchopt_ext import bracket_root
        >>> [end.item() for end in bracket_root(lambda x: x**3 - 100, 0.0).bracket]
        [4.0, 8.0]
    """
    return _bracket(RootWidening, f, x0, args, step, lower, upper, max_iter)


def bracket_minimum(
    f: Function,
    x0: Any,
    *,
    args: Any = (),
    step: Any = None,
    lower: Any = None,
    upper: Any = None,
    max_iter: int | None = None,
) -> BracketResult:
    """Walk downhill from `x0` until `f(x, *args)` rises again, for each element of a batch.

    Probes lie at x0 - step * 2**k and x0 + step * 2**k, as in `bracket_root`. It stops when each
    end of the bracket is either higher than the best point or on a limit.

    Args:
        f: An elementwise function of a tensor.
        x0: Where to start. It is moved inside the limits.
        args: Further arguments of f, which broadcast with `x0` as in `find_root`.
        step: The first distance; max(|x0|, 1) / 8 by default.
        lower, upper: Limits outside which f is never evaluated.
        max_iter: The most widenings, each of up to two evaluations.

    Returns:
        `bracket`, ready for `find_minimum`, and as `x` the lowest point seen. Neither carries a
        gradient. The status is `UNBOUNDED` where f falls without end, `NOT_FINITE` where it falls
        up to the edge of its domain, and `BAD_BRACKET` where it levels off and never rises.

    Example:
        >>> from torchopt_ext import bracket_minimum
        >>> found = bracket_minimum(lambda x: (x - 5) ** 2, 0.0)
        >>> found.bracket[0].item(), found.x.item(), found.bracket[1].item()
        (2.0, 4.0, 8.0)
    """
    return _bracket(MinimumWidening, f, x0, args, step, lower, upper, max_iter)

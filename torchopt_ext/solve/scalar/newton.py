"""Newton's method on one equation an element."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...result import Result, Status
from ..batch.arguments import Tolerance, convert, iteration_limit
from ..batch.function import Function
from ..batch.implicit import attach_roots
from ..batch.loop import Judged, iterate, on_rows, statuses
from ..batch.problem import Elements, Equations, Found
from ..batch.root_criteria import (
    LOOK_AHEAD_EVERY,
    is_flat,
    is_minute,
    is_noise,
    is_rounding,
    is_touching,
    leap_to_multiple_root,
    size,
)
from .chandrupatla import MAX_ITER as MAX_ITER_BRACKETED
from .chandrupatla import Bisection, finite_end, solve_interval

# Converging linearly, as on x**2 or from very far, Newton can take hundreds of good steps. So the
# default limit is high, and an iteration that wanders is ended by its steps that raise |f|.
MAX_ITER = 2000
MAX_SETBACKS = 50
MAX_HALVINGS = 40


def shorten(step: Tensor, x: Tensor) -> Tensor:
    """The factor by which to cut a step that failed: a half, or less if it dwarfs x."""
    return (64 * size(x).clamp(min=1) / size(step)).clamp(max=0.5)


@dataclass
class NewtonIteration(Judged):
    """The plain iteration, shortened only where it would leave f's domain."""

    x: Tensor
    fun: Tensor
    slope: Tensor
    moved: Tensor
    setbacks: Tensor
    tolerance: Tolerance
    max_setbacks: int

    def step(self, f: Elements, iteration: int) -> None:
        step = self.fun / self.slope
        if (iteration + 1) % LOOK_AHEAD_EVERY == 0:
            step = leap_to_multiple_root(f, self.x, step, self.moved)
        for _ in range(MAX_HALVINGS):
            x = self.x - step
            value, slope = f.with_slope(x)
            usable = x.isfinite() & value.isfinite() & (slope.isfinite() | (value == 0))
            if usable.all():
                break
            step = step.where(usable, step * shorten(step, self.x))
        previous = self.fun
        self.x, self.fun = x.where(usable, self.x), value.where(usable, previous)
        self.slope, self.moved = slope, step
        self.end(~usable, Status.NOT_FINITE)
        self.judge(f, previous, step)

    def judge(self, f: Elements, previous: Tensor, moved: Tensor) -> None:
        """Settle what can be settled at x. Before the step that it `moved`, f was `previous`."""
        x, fun, step = self.x, self.fun, self.fun / self.slope
        reach = self.tolerance.at(x)
        small = step.abs() <= reach
        setback = fun.abs() >= previous.abs()
        self.setbacks = self.setbacks + setback

        zero, level = fun == 0, ~(self.slope.abs() >= torch.finfo(x.dtype).tiny)
        self.end(on_rows(zero & level, is_flat, f, x), Status.SINGULAR)
        self.end(zero, Status.CONVERGED)
        self.end(~(fun.isfinite() & x.isfinite()) | self.slope.isnan(), Status.NOT_FINITE)
        erratic = self.running() & (step.abs() >= moved.abs())
        self.end(on_rows(erratic, is_noise, f, x, fun, previous), Status.CONVERGED)
        self.end(~(step.isfinite() & self.slope.isfinite()), Status.SINGULAR)
        self.end(small & (fun.abs() <= previous.abs() / 16), Status.CONVERGED)

        # A small step proves nothing by itself: look round x.
        beyond = x - reach.copysign(step)
        self.end(on_rows(small & self.running(), _changes_sign, f, beyond, fun), Status.CONVERGED)
        stuck = self.running() & (step.abs() <= Tolerance.of(x.dtype).at(x))
        self.end(on_rows(stuck, is_touching, f, x, fun, step), Status.CONVERGED)
        stalled = self.running() & (setback | stuck) & is_minute(step, x)
        self.end(on_rows(stalled, is_rounding, f, x, fun, step), Status.CONVERGED)
        self.end(stuck, Status.NOT_A_ROOT)
        self.end(self.setbacks > self.max_setbacks, Status.MAX_ITER)


def _changes_sign(f: Elements, x: Tensor, value: Tensor) -> Tensor:
    return f(x).sign() * value.sign() < 0


def _first_slope(f: Elements, x: Tensor) -> tuple[Tensor, Tensor]:
    """Where autograd gives NaN for a finite value, as for a norm at 0, a difference must do."""
    value, slope = f.with_slope(x)
    if (lost := slope.isnan() & value.isfinite()).any():
        step = f.eps**0.5 * x.abs().where(x != 0, 1) * lost
        slope = ((f(x + step) - value) / step).where(lost, slope)
    return value, slope


def _solve_open(
    f: Elements, x: Tensor, _: Tensor, *, tolerance: Tolerance, max_iter: int | None
) -> Found:
    limit = iteration_limit(max_iter, MAX_ITER)
    setbacks = torch.zeros_like(x, dtype=torch.int32)
    patience = MAX_SETBACKS if max_iter is None else limit
    unknown = torch.full_like(x, torch.nan)
    state = NewtonIteration(
        statuses(x), x, *_first_slope(f, x), unknown, setbacks, tolerance, patience
    )
    state.judge(f, previous=unknown, moved=unknown)
    state, nit = iterate(f, state, limit)
    state.end(state.running(), Status.MAX_ITER)
    return Found(state.x, state.fun, state.status, nit)


@dataclass
class BracketedNewton(Bisection):
    """Newton's step if it stays in the bracket and is half the step before last; else bisection."""

    start: Tensor
    slope: Tensor
    last: Tensor
    before_last: Tensor

    @classmethod
    def starting_at(cls, start: Tensor, *bracket: Any) -> "BracketedNewton":
        return cls(*bracket, start, *[torch.full_like(start, torch.inf)] * 3)  # type: ignore[call-arg]

    def propose(self, middle: Tensor, iteration: int) -> Tensor:
        if iteration == 0:
            return self.start.where(self.start.isfinite(), middle)
        step = self.fa / self.slope
        x = self.a - step
        inside = (self.a.minimum(self.b) <= x) & (x <= self.a.maximum(self.b))
        return x.where(inside & self.slope.isfinite() & (2 * step.abs() < self.before_last), middle)

    def evaluate(self, f: Elements, x: Tensor) -> Tensor:
        value, self.slope = f.with_slope(x)
        return value

    def step(self, f: Elements, iteration: int) -> None:
        previous = self.a.clone()
        super().step(f, iteration)
        if iteration:
            self.before_last, self.last = self.last, (self.a - previous).abs()


def _solve_bracketed(
    f: Elements, a: Tensor, fa: Tensor, lower: Tensor, upper: Tensor, x0: Tensor, **options: Any
) -> Found:
    method = partial(BracketedNewton.starting_at, x0)
    return solve_interval(f, a, fa, lower, upper, method, **options)


def newton_root(
    f: Function,
    x0: Any,
    *,
    args: Any = (),
    fprime: Function | None = None,
    bracket: tuple[Any, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
) -> Result:
    """Solve f(x, *args) = 0 by Newton's iteration x <- x - f(x) / f'(x), for each element.

    A step is halved only if it lands where f is not finite. The iteration stops when f is zero, or
    when the next step is within `atol + rtol * |x|` or lost in the rounding of f. A small step is
    not enough for success: |f| must just have fallen 16-fold, change sign within the tolerance, or
    grow away from x as it does from a root. So a multiple root can take dozens of iterations even
    with a loose tolerance: x^2 must be told from x^2 + 1e-20.

    Args:
        f: An elementwise function of a tensor. It may close over tensors and modules.
        x0: The start.
        args: Further arguments of f, which broadcast with `x0` as in `find_root`.
        fprime: The derivative, called as f is. By default autograd finds it.
        bracket: Two ends at which f has opposite signs. A step that would leave the bracket, or
            that gains too little, gives way to bisection, so the iteration cannot cycle or
            diverge. The stopping rule and the result are then those of `find_root`.
        rtol: The relative error allowed in x; two epsilons of the dtype by default.
        atol: The absolute error allowed besides; 0 by default.
        max_iter: The most iterations. By default 2000, of which 50 may fail to lower |f|.

    Returns:
        `x`, differentiable as for `find_root`. The status is `SINGULAR` where the slope is zero or
        infinite, and `MAX_ITER` where the iteration cycles or wanders.

    Example:
        >>> from torchopt_ext import newton_root
        >>> newton_root(lambda x: x**3 - 2, [1.0, 2.0, 0.0]).success
        tensor([ True,  True, False])
        >>> round(newton_root(lambda x: x**3 - 2 * x + 2, 0, bracket=(-3, 0)).x.item(), 6)
        -1.769292
    """
    if fprime is not None and not callable(fprime):
        raise TypeError("fprime must be a function, called as fprime(x, *args), or None.")
    if bracket is None:
        (x0,), args = convert(args, x0=x0)
        tolerance = Tolerance.of(x0.dtype, rtol, atol)
        problem = Equations(f, x0, args, fprime)
        found = problem.solve(partial(_solve_open, tolerance=tolerance, max_iter=max_iter))
        return problem.result(attach_roots(problem, found))

    try:
        a, b = bracket
    except (TypeError, ValueError):
        raise TypeError(f"bracket must be a pair of ends (a, b), not {bracket!r}.") from None
    (x0, a, b), args = convert(args, x0=x0, a=a, b=b)
    algorithm = partial(
        _solve_bracketed,
        tolerance=Tolerance.of(x0.dtype, rtol, atol),
        max_iter=iteration_limit(max_iter, MAX_ITER_BRACKETED),
    )
    interval = a.minimum(b).detach(), a.maximum(b).detach()
    problem = Equations(f, finite_end(*interval), args, fprime)
    found = problem.solve(algorithm, *interval, x0)
    return problem.bracket_result(attach_roots(problem, found, interval))
